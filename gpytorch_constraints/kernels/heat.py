"""A convolution kernel: a Gaussian process carried forward in time by the heat equation's fundamental solution."""

import math
import numbers
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpytorch_constraints._utils.checks import as_integer, as_positive
from gpytorch_constraints._utils.priors import log_positive
from gpytorch_constraints.kernels.base.arguments import as_points
from gpytorch_constraints.kernels.registration import register_derivatives


class HeatKernel(Kernel):
    """Every draw solves `∂u/∂t = a Δu` in all of space, from an initial state with an RBF kernel.

    Convolving both arguments of that kernel with the fundamental solution gives, in `d` inputs of space,
    `(ℓ² / s)^(d/2) exp(-|x - x'|² / 2s)` with `s = ℓ² + 2a (t + t' - 2 start)`. Every derivative is exact. The
    inputs of space must share one unit.

    Args:
        diffusivity: `a`, in the units that the kernel sees. It is fixed, unless `learn_diffusivity` is set.
        time_dim: Which of the kernel's inputs is time. The others are space.
        start: The time of the initial state. Earlier points are refused.
        learn_diffusivity: Whether to fit `a` with the other hyperparameters, from the value given.
        **kwargs: Those of `Kernel`: `batch_shape`, `active_dims`, and the prior and constraint of the initial
            state's lengthscale `ℓ`.

    Example:
        >>> kernel = ScaleKernel(HeatKernel(0.1, learn_diffusivity=True))  # X has the columns t, x
    """

    has_lengthscale = True
    time_dim: int
    start: float
    _given: float

    def __init__(
        self,
        diffusivity: float,
        *,
        time_dim: int = 0,
        start: float = 0.0,
        learn_diffusivity: bool = False,
        **kwargs: Any,
    ) -> None:
        given = as_positive(
            diffusivity, "diffusivity", "To learn it, give a first guess and learn_diffusivity=True."
        )
        if not (isinstance(start, numbers.Real) and math.isfinite(start)):
            raise ValueError(f"start must be a finite number, not {start!r}.")
        if kwargs.get("ard_num_dims") is not None:
            raise ValueError("HeatKernel has one lengthscale for all of space. Leave ard_num_dims out.")
        super().__init__(**kwargs)
        self.time_dim, self.start = as_integer(time_dim, "time_dim"), float(start)
        # The number stays a Python float, so that a kernel made in float32 solves the same equation in float64.
        self._given = given
        if learn_diffusivity:
            self.register_parameter("raw_diffusivity", torch.nn.Parameter(torch.zeros(*self.batch_shape, 1)))
            self.register_constraint("raw_diffusivity", log_positive())

    @property
    def is_stationary(self) -> bool:
        return False

    @property
    def diffusivity(self) -> Tensor:
        """`a`, as given or as learned."""
        if hasattr(self, "raw_diffusivity"):
            return self._given * self.raw_diffusivity.exp()
        return self.raw_lengthscale.new_full((*self.batch_shape, 1), self._given)

    def _split(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The `... x n` variances that diffusion has added, and the `... x n x d` places."""
        t = self.time_dim
        if X.shape[-1] < max(t + 1, 2):
            raise ValueError(
                f"HeatKernel needs time as input {t} (time_dim, numbered from 0) and at least one input of "
                f"space, but it gets {X.shape[-1]} input(s)."
            )
        age = X[..., t] - self.start
        # The solution reaches a little way back, which leaves room for a domain just wider than the data.
        added = 2 * self.diffusivity.to(X.dtype) * age
        if (added < -(self.lengthscale[..., 0] ** 2) / 4).any():
            raise ValueError(
                f"HeatKernel starts at time {self.start:g}, but gets the time {X[..., t].min():g}. Give an "
                "earlier start=, or a domain= that begins no earlier."
            )
        return added, torch.cat([X[..., :t], X[..., t + 1 :]], -1)

    def paired(self, x1: Tensor, x2: Tensor) -> Tensor:
        """The `... x n` covariances of two `... x n x d` sets of points, row by row.

        :meta private:
        """
        (first, here), (second, there) = self._split(x1), self._split(x2)
        initial = self.lengthscale[..., 0].to(x1.dtype) ** 2
        return _gaussian(initial, first + second, (here - there).square().sum(-1), here.shape[-1])

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor:
        """The `... x n1 x n2` covariance, or with `diag` its `... x n` diagonal."""
        x1, x2 = as_points(self, x1, x2, last_dim_is_batch)
        if diag:
            return self.paired(x1, x2)
        (first, here), (second, there) = self._split(x1), self._split(x2)
        steps = [
            (a[..., None] - b[..., None, :]) ** 2
            for a, b in zip(here.unbind(-1), there.unbind(-1), strict=True)
        ]
        added = first[..., None] + second[..., None, :]
        return _gaussian(self.lengthscale.to(x1.dtype) ** 2, added, sum(steps[1:], steps[0]), len(steps))


def _gaussian(initial: Tensor, added: Tensor, squared: Tensor, d: int) -> Tensor:
    total = initial + added
    return (initial / total) ** (d / 2) * (-squared / (2 * total)).exp()


register_derivatives(HeatKernel, formula=HeatKernel.paired)
