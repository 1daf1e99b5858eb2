"""The default kernel for inputs of which some are unordered categories."""

import math
from collections.abc import Mapping, Sequence

from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.means import Mean
from torch import Tensor

from gpytorch_constraints._utils.priors import add_normal_prior, log_positive, raw_priors
from gpytorch_constraints.constraints.base import Constraint
from gpytorch_constraints.kernels.categorical import MixedInputKernel, SameCategoryKernel
from gpytorch_constraints.models.planning import defaults
from gpytorch_constraints.models.planning.output_spec import Built, OutputSpec, kernel_prior
from gpytorch_constraints.models.planning.trials import try_modules
from gpytorch_constraints.models.solvers.kernel import KernelSolver

# Of the logarithm of a categorical lengthscale. At the centre, two categories' functions have correlation 0.83.
_CENTRE, _SCALE = math.log(2.0), 1.0


def reason_for_categorical(spec: OutputSpec, kernel: Kernel | None) -> str | None:
    return "some inputs are unordered categories" if spec.categorical and kernel is None else None


def build_categorical(spec: OutputSpec, kernel: Kernel | None, mean: Mean | None) -> Built | None:
    if not spec.categorical or kernel is not None:
        return None

    def default(bounds: Tensor, X: Tensor, scale: Tensor, constraints: Sequence[Constraint]) -> Kernel:
        return with_categories(
            defaults.many_input_kernel(bounds, X, scale, constraints), spec.categorical, scale
        )

    prior, shown, mean = kernel_prior(spec, None, mean, default)
    try_modules(prior, spec.domain, spec.data.X)
    return Built(KernelSolver(prior, spec.domain), shown, mean)


def with_categories(kernel: Kernel, counts: Mapping[int, int], scale: Tensor) -> Kernel:
    """A default kernel, whose first term is stationary, made to suit categorical inputs.

    In that term all categories become equally far apart, so that each has a function of its own, and the data say
    how alike those are. Each category also gets an offset, which is all that a few rows can tell.

    Args:
        kernel: It is changed in place.
        counts: For each categorical input, how many categories it has.
        scale: By how much the function varies.
    """
    if not counts:
        return kernel
    scaled = kernel.kernels[0]
    stationary = scaled.base_kernel
    prior, dims = raw_priors(stationary)[stationary.raw_lengthscale], list(counts)
    prior.loc[..., dims], prior.scale[..., dims] = _CENTRE, _SCALE
    stationary.raw_lengthscale.data = prior.loc.clone()
    scaled.base_kernel = MixedInputKernel(stationary, counts)
    for dim, count in counts.items():
        offsets = ScaleKernel(SameCategoryKernel(dim, count), outputscale_constraint=log_positive()).to(scale)
        add_normal_prior(offsets, "raw_outputscale", 2 * (0.5 * scale).log(), 1.5)
        kernel = kernel + offsets
    return kernel
