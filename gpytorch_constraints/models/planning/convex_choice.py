"""The default prior for a function that is jointly convex or concave."""

from collections.abc import Mapping, Sequence
from functools import partial

from gpytorch.kernels import Kernel, PolynomialKernel, ScaleKernel
from gpytorch.means import Mean
from torch import Tensor

from gpytorch_constraints._utils.priors import add_normal_prior, log_positive
from gpytorch_constraints.constraints.base import Constraint
from gpytorch_constraints.inference.projection import Projection
from gpytorch_constraints.kernels.base.rescaled import RescaledKernel
from gpytorch_constraints.models.mechanisms.convex_projection import ConvexPrior, ConvexShape
from gpytorch_constraints.models.planning import defaults
from gpytorch_constraints.models.planning.categorical import with_categories
from gpytorch_constraints.models.planning.output_spec import Built, OutputSpec, kernel_prior
from gpytorch_constraints.models.planning.trials import try_modules
from gpytorch_constraints.models.solvers.kernel import KernelSolver

_MOST_INPUTS = 12  # beyond which the points of the projection no longer fill the domain


def _convex_kernel(
    categorical: Mapping[int, int],
    bounds: Tensor,
    X: Tensor,
    scale: Tensor,
    constraints: Sequence[Constraint],
) -> Kernel:
    """A quadratic, and a Matérn process for what that leaves."""
    widths, d = bounds.diff(dim=0), bounds.shape[1]
    polynomial = PolynomialKernel(power=2).to(scale).requires_grad_(False)
    quadratic = ScaleKernel(polynomial, outputscale_constraint=log_positive()).to(scale)
    add_normal_prior(quadratic, "raw_outputscale", scale.new_zeros(()), 1.5)
    # Under wide priors few rows switch the process off along some inputs, and intervals then miss the truth.
    rest = defaults.stationary_kernel(bounds, scale)
    add_normal_prior(rest.kernels[0], "raw_outputscale", 2 * scale.log(), 1.0)
    add_normal_prior(rest.kernels[0].base_kernel, "raw_lengthscale", (0.5 * d**0.5 * widths).log(), 0.4)
    rest = with_categories(rest, categorical, scale) if categorical else rest
    return rest + RescaledKernel(quadratic, bounds.mean(0), widths[0] * (d / 12) ** 0.5, scale)


def reason_for_convex(spec: OutputSpec, kernel: Kernel | None) -> str | None:
    inequalities = [each for constraint in spec.constraints for each in constraint.inequalities()]
    suits = (
        spec.policy.joint_convexity
        and kernel is None
        and spec.basis is None
        and spec.domain.dim <= _MOST_INPUTS
        and isinstance(spec.inference, Projection | None)
        and all(observed.is_measured for observed in spec.observations)
        and ConvexShape.of(inequalities, spec.domain) is not None
    )
    return "the function is jointly convex or concave, so a quadratic explains much of it" if suits else None


def build_convex(spec: OutputSpec, kernel: Kernel | None, mean: Mean | None) -> Built:
    prior, kernel, mean = kernel_prior(spec, kernel, mean, partial(_convex_kernel, spec.categorical))
    prior = ConvexPrior(prior.mean_module, prior.covar_module, list(spec.categorical))
    try_modules(prior, spec.domain, spec.data.X)
    return Built(KernelSolver(prior, spec.domain), kernel, mean)
