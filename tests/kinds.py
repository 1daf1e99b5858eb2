"""The smallest model of each kind, for tests of what all models must do. A new kind adds a function.

`KINDS[name](device, dtype)` is an unfitted model. The data are formulas, so they are the same in every release,
and all functions are at module level, so the models pickle.
"""

import math
from collections.abc import Callable

import torch
from botorch.models.transforms import Normalize, Standardize
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import BernoulliLikelihood

import gpytorch_constraints as gpc
from gpytorch_constraints import ConstrainedGP
from gpytorch_constraints.bases import HarmonicBasis
from gpytorch_constraints.domains import Box, Polygon
from gpytorch_constraints.inference import Projection, Truncation
from gpytorch_constraints.kernels import AdditiveSplineKernel, EmpiricalKernel, KroneckerKernel, MercerKernel
from gpytorch_constraints.likelihoods import BetaLikelihood
from gpytorch_constraints.models import LearnedWarp, LocalOptions, VecchiaOptions
from gpytorch_constraints.operators import D, Identity, Output

KINDS: dict[str, Callable[[torch.device | str, torch.dtype], ConstrainedGP]] = {}


def kind(build):
    KINDS[build.__name__] = build
    return build


def spread(n, d, start=1):
    """`n x d` evenly spread points of the unit cube: the fractional parts of multiples of square roots."""
    steps = torch.tensor([2, 3, 7, 11][:d], dtype=torch.float64).sqrt()
    return (torch.arange(start, start + n, dtype=torch.float64)[:, None] * steps).frac()


def points(model):
    """`3 x d` test points near the middle of a model's domain, with the dtype and device of its results."""
    lower, upper = model.domain.bounds.cpu()
    return (lower + (0.25 + 0.5 * spread(3, len(lower), start=50)) * (upper - lower)).to(model._like)


def cube(d):
    return Box([0] * d, [1] * d)


def data(function, n, d, device, dtype, noise=0.02):
    """`n x d` inputs and `n x m` outcomes, with a fast wave for noise."""
    X = spread(n, d)
    Y = function(X).reshape(n, -1)
    Y = Y + noise * (2.4 * torch.arange(Y.numel(), dtype=Y.dtype) ** 2).sin().reshape(Y.shape)
    return X.to(device, dtype), Y.to(device, dtype)


def rise(X):
    return torch.sigmoid(4 * X.mean(-1) - 2)


def rise_slope(X):
    return 4 * rise(X) * (1 - rise(X))


def rise_and_fall(X):
    return torch.stack([10 * rise(X), 3 - X[..., 0] ** 2], -1)


def bowl(X):
    return (X - 0.4).square().sum(-1)


def bump(X):
    return (math.pi * X).sin().prod(-1)


def decay(X):
    return (-2 * X[..., 0]).exp()


def saddle(X):
    return X[..., 0] ** 2 - X[..., 1] ** 2


def gradient_field(X):
    return torch.stack([X[..., 1] + X[..., 0].cos(), X[..., 0]], -1)


def shares(X):
    return torch.stack([2 * X[..., 0], 1 - X[..., 0], 0 * X[..., 0]], -1).softmax(-1)


def logistic_residual(X, u, slope):
    return slope - 4 * u * (1 - u)


@kind
def plain(device, dtype):
    return ConstrainedGP(*data(bump, 8, 2, device, dtype), domain=cube(2))


@kind
def spline_projection(device, dtype):
    known, inference = [gpc.Increasing(), gpc.Bounded(0, 1)], Projection(num_draws=64)
    return ConstrainedGP(*data(rise, 8, 1, device, dtype), known, domain=cube(1), inference=inference)


@kind
def unimodal(device, dtype):
    known, inference = [gpc.Unimodal(), gpc.Bounded(upper=2)], Projection(num_draws=64)
    return ConstrainedGP(*data(rise, 8, 1, device, dtype), known, inference=inference)


@kind
def warped_inputs(device, dtype):
    X, Y = data(rise, 8, 1, device, dtype)
    return ConstrainedGP(X**8, Y, domain=cube(1))


@kind
def spline_truncation(device, dtype):
    known, inference = [gpc.Increasing(), gpc.Bounded(0, 1)], Truncation(num_draws=64)
    return ConstrainedGP(*data(rise, 8, 1, device, dtype), known, domain=cube(1), inference=inference)


@kind
def two_outputs_with_transforms(device, dtype):
    return ConstrainedGP(
        *data(rise_and_fall, 8, 1, device, dtype),
        [gpc.Increasing(output=0), gpc.Bounded(upper=3.1, output=1)],
        domain=cube(1),
        covar_module=[ScaleKernel(MaternKernel()), ScaleKernel(RBFKernel())],
        input_transform=Normalize(1),
        outcome_transform=Standardize(2),
    )


@kind
def hard_virtual_points(device, dtype):
    known = gpc.Increasing(0, at=spread(4, 2, start=20))
    return ConstrainedGP(*data(rise, 8, 2, device, dtype), known, domain=cube(2))


@kind
def soft_virtual_points(device, dtype):
    known = gpc.Increasing(0, softness=0.01, at=spread(4, 2, start=20))
    return ConstrainedGP(*data(rise, 8, 2, device, dtype), known, domain=cube(2))


@kind
def joint_convexity(device, dtype):
    known = gpc.Convex([0, 1], at=spread(2, 2, start=20))
    return ConstrainedGP(*data(bowl, 10, 2, device, dtype), known, domain=cube(2))


@kind
def slices(device, dtype):
    return ConstrainedGP(*data(rise, 10, 3, device, dtype), gpc.Increasing(0), domain=cube(3))


@kind
def clipped(device, dtype):
    return ConstrainedGP(*data(bump, 8, 2, device, dtype), gpc.Bounded(lower=0), domain=cube(2))


@kind
def beta(device, dtype):
    return ConstrainedGP(*data(rise, 8, 1, device, dtype), domain=cube(1), likelihood=BetaLikelihood())


@kind
def bernoulli(device, dtype):
    X, Y = data(rise, 10, 1, device, dtype, noise=0.3)
    labels, likelihood = (Y > 0.5).to(dtype), BernoulliLikelihood()
    return ConstrainedGP(X, labels, gpc.Increasing(), domain=cube(1), likelihood=likelihood)


@kind
def learned_warp(device, dtype):
    X, Y = data(rise, 10, 1, device, dtype)
    return ConstrainedGP(X, (3 * Y).exp(), domain=cube(1), outcome_transform=LearnedWarp())


@kind
def additive(device, dtype):
    known, kernel = gpc.Increasing(range(3)), AdditiveSplineKernel(cube(3), knots=3)
    return ConstrainedGP(*data(rise, 10, 3, device, dtype), known, domain=cube(3), covar_module=kernel)


@kind
def equation_with_parameter(device, dtype):
    rate = torch.nn.Parameter(torch.tensor(1.5, dtype=dtype).to(device))
    known = gpc.Equation(D(0) + rate * Identity(), num_points=6)
    return ConstrainedGP(*data(decay, 8, 1, device, dtype), known, domain=cube(1))


@kind
def nonlinear_equation(device, dtype):
    known = gpc.NonlinearEquation(logistic_residual, [Identity(), D(0)], num_points=6)
    return ConstrainedGP(*data(rise, 6, 1, device, dtype), known, domain=cube(1))


@kind
def observed(device, dtype):
    known = gpc.Observed(D(0), *data(rise_slope, 4, 1, device, dtype))
    return ConstrainedGP(*data(rise, 6, 1, device, dtype), known, domain=cube(1))


@kind
def dirichlet(device, dtype):
    return ConstrainedGP(*data(bump, 8, 2, device, dtype), gpc.Dirichlet(), domain=cube(2))


@kind
def neumann_on_polygon(device, dtype):
    domain = Polygon([[0, 0], [1, 0], [1.2, 0.5], [1, 1], [0, 1]])
    return ConstrainedGP(*data(rise, 8, 2, device, dtype), gpc.Neumann(num_basis=6), domain=domain)


@kind
def mercer(device, dtype):
    kernel = MercerKernel(HarmonicBasis(cube(2), degree=2))
    return ConstrainedGP(*data(saddle, 8, 2, device, dtype), domain=cube(2), covar_module=kernel)


@kind
def empirical(device, dtype):
    # It is known only on its grid, which must hold the data and the test points.
    grid = torch.cat([spread(6, 1), 0.25 + 0.5 * spread(3, 1, start=50), cube(1).bounds])[:, 0].sort().values
    runs = torch.sigmoid((2 + 4 * spread(5, 1)) * grid - 2)
    kernel = EmpiricalKernel(grid, runs, learn_scale=True)
    return ConstrainedGP(*data(rise, 6, 1, device, dtype), domain=cube(1), covar_module=kernel)


@kind
def curl_free(device, dtype):
    return ConstrainedGP(*data(gradient_field, 6, 2, device, dtype), gpc.CurlFree(), domain=cube(2))


@kind
def linear_equality_with_bounds(device, dtype):
    known = [gpc.LinearEquality([1, 1, 1], 1), gpc.Bounded(0, 1)]
    return ConstrainedGP(*data(shares, 6, 1, device, dtype), known, domain=cube(1))


@kind
def inducing_points(device, dtype):
    known = gpc.Bounded(lower=0)
    return ConstrainedGP(*data(bump, 20, 2, device, dtype), known, domain=cube(2), inducing_points=6)


@kind
def grid(device, dtype):
    X = torch.cartesian_prod(*(torch.linspace(0, 1, n, dtype=torch.float64) for n in (4, 3)))
    Y = rise(X) + 0.02 * (40 * X.sum(-1)).sin()
    kernel = KroneckerKernel([MaternKernel(), RBFKernel()])
    return ConstrainedGP(X.to(device, dtype), Y.to(device, dtype), domain=cube(2), covar_module=kernel)


@kind
def streamed(device, dtype):
    X, Y = data(rise, 24, 1, device, dtype)
    batches = list(zip(X.split(8), Y.split(8), strict=True))
    return ConstrainedGP.from_batches(batches, gpc.Increasing(), domain=cube(1))


@kind
def unit_vectors(device, dtype):
    X, Y = data(lambda X: torch.cat([(3 * X).cos(), (3 * X).sin()], -1), 8, 1, device, dtype)
    return ConstrainedGP(X, Y, gpc.QuadraticEquality([[1, 0], [0, 1]], 1), domain=cube(1))


@kind
def isotropic(device, dtype):
    X = spread(6, 3)[:, [0, 1, 1, 2]]
    Y = (X.view(6, 2, 2) @ X.view(6, 2, 2)).flatten(1) + 0.02 * (40 * X).sin()
    return ConstrainedGP(X.to(device, dtype), Y.to(device, dtype), gpc.Isotropic(), domain=cube(4))


@kind
def curvature_cones(device, dtype):
    known = gpc.Convex([0, 1], at=[[0.3, 0.4], [0.7, 0.6]])
    inference = Truncation(num_draws=256)
    return ConstrainedGP(*data(bowl, 10, 2, device, dtype), known, domain=cube(2), inference=inference)


@kind
def robust_noise(device, dtype):
    X, Y = data(rise, 14, 1, device, dtype)
    Y[5] += 1
    return ConstrainedGP(X, Y, gpc.Increasing(), domain=cube(1), noise="robust")


@kind
def varying_noise(device, dtype):
    X, Y = data(rise, 14, 1, device, dtype)
    return ConstrainedGP(X, Y, domain=cube(1), noise="varying", weights=1 + X[:, 0])


@kind
def binomial_counts(device, dtype):
    X, Y = data(rise, 8, 1, device, dtype)
    return ConstrainedGP(X, (10 * Y).round(), gpc.Increasing(), domain=cube(1), trials=10)


@kind
def table_with_categories(device, dtype):
    X, Y = data(rise, 9, 1, "cpu", dtype)
    table = {"dose": X[:, 0].numpy(), "site": list("abc") * 3}
    known = gpc.Bounded(lower=0, where={"dose": (0.1, None)})
    return ConstrainedGP(table, Y.to(device), known, domain={"dose": (0, 1)})


@kind
def vecchia(device, dtype):
    solver = VecchiaOptions(num_neighbors=3)
    return ConstrainedGP(
        *data(bump, 10, 2, device, dtype), gpc.Bounded(lower=0), domain=cube(2), solver=solver
    )


@kind
def local(device, dtype):
    solver = LocalOptions(num_neighbors=3)
    return ConstrainedGP(*data(bump, 10, 2, device, dtype), domain=cube(2), solver=solver)


@kind
def pairs(device, dtype):
    known, inference = [gpc.Increasing([0, 1]), gpc.Bounded(0, 1)], Projection(num_draws=32)
    return ConstrainedGP(*data(rise, 12, 4, device, dtype), known, domain=cube(4), inference=inference)


@kind
def convex_projection(device, dtype):
    known, inference = gpc.Convex([0, 1]), Projection(num_draws=16)
    return ConstrainedGP(*data(bowl, 10, 2, device, dtype), known, domain=cube(2), inference=inference)


@kind
def system_of_equations(device, dtype):
    rate = torch.nn.Parameter(torch.tensor(1.5, dtype=dtype).to(device))
    lines = D(0) @ Output(0) - Output(1), D(0) @ Output(1) + rate * Output(1)
    known = [
        gpc.Equation(lines[0]),
        gpc.Equation(lines[1], priors={rate: torch.distributions.LogNormal(0.0, 1.0)}),
    ]
    X, Y = data(decay, 8, 1, device, dtype)
    return ConstrainedGP(X, torch.cat([Y, Y * math.nan], -1), known, domain=cube(1))


@kind
def periodic(device, dtype):
    return ConstrainedGP(*data(bump, 8, 2, device, dtype), gpc.Periodic(0), domain=cube(2))
