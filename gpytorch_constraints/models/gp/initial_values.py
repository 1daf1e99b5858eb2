"""What the data suggest for hyperparameters, and trying other values for a while."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import torch
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ConstantMean, LinearMean, Mean
from torch import Tensor

from gpytorch_constraints._utils.sizes import spread
from gpytorch_constraints.kernels import HeatKernel, KroneckerKernel, NeuralNetworkKernel


@dataclass(eq=False)
class InitialValues:
    """What the data suggest for modules that a user gave, whose initial values know nothing of them.

    Attributes:
        starts: Raw values to start from: a smooth, noisy fit and a rough, precise one.
        steps: The size of a moderate change in a parameter that has no bounds.
        defaults_only: Whether the user gave no kernel or mean.
    """

    starts: tuple[dict[Tensor, Tensor], ...] = field(default_factory=lambda: ({}, {}))
    steps: dict[Tensor, Tensor] = field(default_factory=dict)
    defaults_only: bool = True

    def _suggest(self, module: torch.nn.Module, name: str, *values: Tensor) -> None:
        parameter, constraint = getattr(module, name), getattr(module, f"{name}_constraint", None)
        for start, value in zip(self.starts, values, strict=True):
            raw = value.expand_as(parameter)
            if constraint is not None:
                raw = constraint.inverse_transform(raw) if constraint.check(raw) else parameter
            start[parameter] = torch.where(raw.isfinite(), raw, parameter).detach().clone()

    def add_kernel(self, kernel: Kernel, bounds: Tensor, scale: Tensor) -> None:
        """`bounds` is the `2 x d` box of the inputs, and `scale` the spread of the outcomes, as the kernel sees them."""
        self.defaults_only = False

        def visit(module: torch.nn.Module, bounds: Tensor, scaled: bool) -> None:
            if isinstance(module, KroneckerKernel):
                if not scaled:
                    self._suggest(module, "raw_outputscale", scale**2, scale**2)
                bounds = bounds if module.active_dims is None else bounds[:, module.active_dims]
                for child, own in zip(module.kernels, bounds.split(1, -1), strict=True):
                    visit(child, own, True)
                return
            if isinstance(module, ScaleKernel):
                if not scaled:
                    self._suggest(module, "raw_outputscale", scale**2, scale**2)
                scaled = True  # its active_dims are those of its base kernel
            elif isinstance(module, Kernel):
                bounds = bounds if module.active_dims is None else bounds[:, module.active_dims]
                if module.has_lengthscale and not hasattr(module, "raw_period_length"):
                    self._add_lengthscale(module, bounds)
            for child in module.children():
                visit(child, bounds, scaled)

        visit(kernel, bounds, False)

    def _add_lengthscale(self, kernel: Kernel, bounds: Tensor) -> None:
        if isinstance(kernel, HeatKernel) and bounds.shape[1] > 1:  # its lengthscale is that of space
            bounds = bounds[:, [j for j in range(bounds.shape[1]) if j != kernel.time_dim]]
        width, middle = bounds[1] - bounds[0], bounds.mean(0)
        if kernel.ard_num_dims != bounds.shape[1]:
            width, middle = width.max(), middle.mean()
        reach = width * bounds.shape[1] ** 0.5
        self._suggest(kernel, "raw_lengthscale", 0.4 * reach, 0.1 * reach)
        if isinstance(kernel, NeuralNetworkKernel):
            self._suggest(kernel, "center", middle, middle)
            self.steps[kernel.center] = width / 4

    def add_mean(self, mean: Mean, width: Tensor, level: Tensor, scale: Tensor) -> None:
        if isinstance(mean, ConstantMean):
            self._suggest(mean, "raw_constant", level, level)
            self.steps[mean.raw_constant] = scale
        elif isinstance(mean, LinearMean) and len(mean.weights) == len(width):
            self._suggest(mean, "weights", 0 * level, 0 * level)
            self.steps[mean.weights] = scale / width[:, None]
            if mean.bias is not None:
                self._suggest(mean, "bias", level, level)
                self.steps[mean.bias] = scale

    def add_likelihood(self, likelihood: GaussianLikelihood, y: Tensor) -> None:
        self._suggest(likelihood.noise_covar, "raw_noise", 0.1 * spread(y) ** 2, 1e-3 * spread(y) ** 2)


@contextmanager
def substituted(parameters: Sequence[Tensor], values: Tensor) -> Iterator[None]:
    """Give the parameters other values for a while: `P` values, or `s x P` for a leading batch dimension."""
    saved = [parameter.data for parameter in parameters]
    try:
        for parameter, part in zip(parameters, values.split([p.numel() for p in saved], -1), strict=True):
            parameter.data = part.reshape((*values.shape[:-1], *parameter.shape))
        yield
    finally:
        for parameter, data in zip(parameters, saved, strict=True):
            parameter.data = data
