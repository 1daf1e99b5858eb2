"""The default kernel, mean and noise. They work in the user's units, with priors centred on the data.

Every parameter is a logarithm with a prior of fixed width, so a change of units only shifts the search.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from gpytorch.kernels import ConstantKernel, Kernel, LinearKernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ConstantMean
from torch import Tensor

from gpytorch_constraints._utils.priors import HeavyTailedPrior, add_normal_prior, add_prior, log_positive
from gpytorch_constraints.constraints.base import Constraint
from gpytorch_constraints.constraints.equations import Collocated
from gpytorch_constraints.kernels import KroneckerKernel, SmoothMaternKernel
from gpytorch_constraints.kernels.base.rescaled import RescaledKernel
from gpytorch_constraints.kernels.base.sums import SumKernel
from gpytorch_constraints.models.priors.trend import TrendKernel

_REACH = 0.5  # a typical lengthscale, as a share of the diagonal of the box
# With several inputs and no spline: the typical lengthscale, and the scale of its logarithm.
_ALONG_FREE, _ALONG_MONOTONE = (0.28, 0.5), (0.65, 1.2)


def default_likelihood(scale: Tensor) -> GaussianLikelihood:
    """Gaussian noise whose standard deviation is about a fifth of `scale`, give or take a factor of 4."""
    likelihood = GaussianLikelihood(noise_constraint=log_positive()).to(scale)
    add_normal_prior(likelihood.noise_covar, "raw_noise", 2 * (scale.log() - 1.5), 3.0)
    return likelihood


def default_mean(level: Tensor, *, learned: bool) -> ConstantMean:
    """A constant. The default kernels hold the uncertainty about it, so they need not learn it."""
    mean = ConstantMean().to(level)
    mean.raw_constant.data = level.clone()
    return mean.requires_grad_(learned)


def smoothness(constraints: Sequence[Constraint], d: int) -> float:
    """The Matérn `nu` that leaves a derivative to spare. Solutions of equations are smoother than any."""
    orders = [(operator.order(d), c) for c in constraints for operator in c.used_operators()]
    if any(order > 0 and isinstance(constraint, Collocated) for order, constraint in orders):
        return math.inf
    # What only virtual points can impose reaches further between them if it varies smoothly.
    sparse = {
        c for c in constraints if c.at is None and any(i.as_partial(d) is None for i in c.inequalities())
    }
    return max([1, *(math.ceil(order) + (order > 1 and c in sparse) for order, c in orders)]) + 1.5


def _radial(nu: float, widths: Tensor, d: int) -> Kernel:
    """Matérn, or for infinite `nu` RBF, along some of `d` inputs. The box has these widths along them."""
    options = {"ard_num_dims": len(widths), "lengthscale_constraint": log_positive()}
    if math.isinf(nu):
        kernel = RBFKernel(**options)
    else:
        kernel = (MaternKernel if nu <= 2.5 else SmoothMaternKernel)(nu, **options)
    add_normal_prior(kernel.to(widths), "raw_lengthscale", (_REACH * math.sqrt(d) * widths).log(), 1.0)
    return kernel


def grid_kernel(bounds: Tensor, scale: Tensor, nu: float) -> Kernel:
    """A product with one factor for each input."""
    widths = bounds.diff(dim=0)[0]
    factors = [_radial(nu, width[None], len(widths)) for width in widths]
    kernel = KroneckerKernel(factors, outputscale_constraint=log_positive()).to(scale)
    add_normal_prior(kernel, "raw_outputscale", 2 * scale.log(), 2.0)
    return kernel


def stationary_kernel(bounds: Tensor, scale: Tensor, nu: float = 2.5) -> Any:
    """A radial kernel with a lengthscale for each input of the box, plus an unknown constant."""
    base = _radial(nu, bounds.diff(dim=0)[0], bounds.shape[1])
    scaled = ScaleKernel(base, outputscale_constraint=log_positive()).to(scale)
    add_normal_prior(scaled, "raw_outputscale", 2 * scale.log(), 2.0)
    constant = ConstantKernel(constant_constraint=log_positive()).to(scale)
    constant.raw_constant.data = 2 * scale.log().expand_as(constant.raw_constant).clone()
    return SumKernel(scaled, constant.requires_grad_(False))


def shaped_inputs(constraints: Sequence[Constraint], d: int) -> tuple[set[int], set[int]]:
    """The inputs along which the function is monotone throughout, and the others along which it is curved one way."""
    signs: dict[int, set[int]] = {1: set(), 2: set()}
    for constraint in constraints:
        for inequality in constraint.inequalities() if constraint.where is constraint.at is None else ():
            orders, lower, upper = replace(inequality, softness=None).as_partial(d) or ((0,), 0, 0)
            if sum(orders) == max(orders) in signs and (lower >= 0 or upper <= 0):
                signs[max(orders)].add(orders.index(max(orders)))
    return signs[1], signs[2] - signs[1]


def many_input_kernel(bounds: Tensor, X: Tensor, scale: Tensor, constraints: Sequence[Constraint]) -> Kernel:
    """The default where there is no spline: stationary, plus a straight line along each monotone input."""
    d, widths = X.shape[1], bounds.diff(dim=0)
    nu, monotone = smoothness(constraints, d), sorted(shaped_inputs(constraints, d)[0])
    if math.isinf(nu) or (d == 1 and not monotone):
        return stationary_kernel(bounds, scale, nu)
    # What the lines leave is smaller, and smoother along their own inputs.
    kernel = stationary_kernel(bounds, 0.8 * scale if monotone else scale, nu)
    # A few rows always fit better with some input switched off, and an optimiser then never explores along it.
    # So lengthscales are short unless the data insist.
    table = scale.new_tensor([_ALONG_MONOTONE if i in monotone else _ALONG_FREE for i in range(d)]).T
    prior = HeavyTailedPrior((table[:1] * math.sqrt(d) * widths).log(), table[1:])
    add_prior(kernel.kernels[0].base_kernel, "raw_lengthscale", prior)
    if not monotone:
        return kernel
    line = LinearKernel(ard_num_dims=len(monotone), active_dims=monotone, variance_constraint=log_positive())
    # Where every input is monotone the lines carry the function, and as in `TrendKernel` are of about one size.
    leeway = 0.7 if len(monotone) == d > 1 else 2.0
    add_normal_prior(line.to(scale), "raw_variance", scale.new_tensor(1 - math.log(len(monotone))), leeway)
    return kernel + RescaledKernel(line, bounds.mean(0), widths[0], scale)


def spline_base_kernel(bounds: Tensor, X: Tensor, scale: Tensor, constraints: Sequence[Constraint]) -> Kernel:
    """The process that the default spline interpolates: with a trend wherever the shape is known throughout."""
    monotone, curved = shaped_inputs(constraints, X.shape[1])
    if not monotone | curved:
        return stationary_kernel(bounds, scale)
    # A trend explains most of a function that is monotone in every input, and less of any other.
    roughness = 0.27 if len(monotone) == X.shape[1] else 0.5
    return TrendKernel(bounds, X, scale**2, sorted(monotone | curved), sorted(curved), roughness)
