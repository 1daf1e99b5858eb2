"""Constraints, priors, likelihoods, inference, dtypes and scales, drawn together.

Each combination either works and passes `check()`, or is refused at construction with the reason.
"""

import os
import warnings

import pytest
import torch
from botorch.models.transforms import Normalize, Standardize
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import StudentTLikelihood
from hypothesis import example, given, settings
from hypothesis import strategies as st

import gpytorch_constraints as gpc
from gpytorch_constraints.domains import Box
from gpytorch_constraints.exceptions import ConstraintWarning, UnsupportedError
from gpytorch_constraints.kernels import AdditiveSplineKernel, HilbertKernel, SplineKernel
from gpytorch_constraints.likelihoods import BetaLikelihood, TruncatedGaussianLikelihood
from gpytorch_constraints.models import LearnedWarp, LogitWarp
from gpytorch_constraints.operators import D, Identity

EXAMPLES = int(os.environ.get("COMBINATIONS", 40))


class Units:
    """The function is `height` times one of the unit cube that lies in (0, 1), rises, and is concave in input 0."""

    def __init__(self, d, shift, width, height):
        self.d, self.width, self.height = d, width, height
        self.box = Box([shift * width] * d, [(shift + 1) * width] * d)
        self.points = self.box.sample(3, seed=1)
        self.face = Box(self.box.lower, torch.cat([self.box.lower[:1], self.box.upper[1:]]))
        self.half = Box(self.box.lower, torch.cat([self.box.bounds[:, :1].mean(0), self.box.upper[1:]]))

    def f(self, X):
        u = (X - self.box.lower.to(X)) / self.width
        return self.height * (
            0.1 + (u[..., 0] - 0.3 * u[..., 0] ** 2) * (0.5 + 0.6 * u[..., 1:].sum(-1) / self.d)
        )

    def slope(self, X):
        return D(0).apply(self.f, X)


CONSTRAINTS = {
    "bounds": lambda u: gpc.Bounded(0, u.height),
    "varying bound": lambda u: gpc.Bounded(upper=lambda X: u.f(X) + 0.3 * u.height),
    "local bound": lambda u: gpc.Bounded(upper=0.7 * u.height, where=u.half),
    "rising": lambda u: gpc.Increasing(0),
    "rising in all": lambda u: gpc.Increasing(range(u.d)),
    "rising at points": lambda u: gpc.Increasing(0, at=u.points),
    "softly rising": lambda u: gpc.Increasing(0, softness=1e-3 * u.height / u.width, at=u.points),
    "concave": lambda u: gpc.Concave(0),
    "slope limit": lambda u: gpc.Bounded(upper=2 * u.height / u.width, operator=D(0)),
    "observed": lambda u: gpc.Observed(D(0), u.points, u.slope(u.points), (0.05 * u.height / u.width) ** 2),
    "equation": lambda u: gpc.Equation(
        Identity() + u.width * D(0), lambda X: u.f(X) + u.width * u.slope(X), at=u.points
    ),
    "dirichlet": lambda u: gpc.Dirichlet(0.1 * u.height, where=u.face),
}
PRIORS = {
    "default": lambda u, box: None,
    "rbf": lambda u, box: ScaleKernel(RBFKernel(ard_num_dims=u.d)),
    "rough": lambda u, box: ScaleKernel(MaternKernel(1.5)),
    "spline": lambda u, box: SplineKernel(ScaleKernel(MaternKernel()), box, knots=5),
    "additive": lambda u, box: AdditiveSplineKernel(box),
    "hilbert": lambda u, box: HilbertKernel(ScaleKernel(RBFKernel()), box, num_basis=30, boundary="neumann"),
}
NOISES = {
    "learned": lambda u: {},
    "known": lambda u: {"train_Yvar": (0.02 * u.height) ** 2},
    "standardised": lambda u: {"outcome_transform": Standardize(1)},
    "beta": lambda u: {"likelihood": BetaLikelihood(0, u.height)},
    "truncated": lambda u: {"likelihood": TruncatedGaussianLikelihood(0, u.height)},
    "student": lambda u: {"likelihood": StudentTLikelihood()},
    "logit": lambda u: {"outcome_transform": LogitWarp(0, u.height)},
    "learned warp": lambda u: {"outcome_transform": LearnedWarp()},
}
# A refusal names a constraint or an option of the user's.


@settings(max_examples=EXAMPLES)
@given(st.integers(0, 2**31))
@example(258)  # an equation beside data that are not Gaussian
def test_every_combination_works_or_is_refused(seed):
    generator = torch.Generator().manual_seed(seed)

    def pick(options):
        return list(options)[torch.randint(len(options), (), generator=generator)]

    units = Units(pick([1, 1, 2, 4]), *pick([(0, 1.0, 1.0), (3, 1e-6, 1e7), (-0.5, 4e3, 1e-5)]))
    names = sorted({pick(CONSTRAINTS) for _ in range(pick([1, 2, 3]))})
    prior, noise = (
        pick([*PRIORS, "default", "default", "default"]),
        pick([*NOISES, "learned", "learned", "known"]),
    )
    inference = pick(["auto", "auto", "auto", "projection", "truncation", "ep", "laplace"])
    dtype, normalise = pick([torch.float64, torch.float32]), pick([False, False, True])
    print(seed, units.d, units.width, names, prior, noise, inference, dtype, normalise)
    X = units.box.sample(12, seed=2)
    Y = units.f(X) + 0.02 * units.height * torch.randn(12, generator=generator, dtype=torch.float64)
    torch.manual_seed(0)
    try:
        model = gpc.ConstrainedGP(
            X.to(dtype),
            Y.to(dtype),
            [CONSTRAINTS[name](units) for name in names],
            domain=units.box,
            covar_module=PRIORS[prior](units, Box(0, [1] * units.d) if normalise else units.box),
            inference=inference,
            input_transform=Normalize(units.d, bounds=units.box.bounds) if normalise else None,
            **NOISES[noise](units),
        )
    except UnsupportedError as error:
        refusal = error
    else:
        refusal = None
    if refusal is not None:
        assert (prior, noise) not in (("default", "learned"), ("default", "known"))
        return
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConstraintWarning)
        report = model.fit().check(num_points=40, num_draws=16)
        posterior = model.posterior(X[:4].to(dtype))
        results = [posterior.mean, posterior.variance, posterior.quantile(0.9), posterior.rsample([2])]
    assert all(result.isfinite().all() and result.dtype == dtype for result in results)
    assert (posterior.mean[:, 0] - Y[:4]).abs().max() < 0.25 * units.height
    assert {finding.constraint for finding in report.findings} == {
        constraint for constraint in model.constraints if not isinstance(constraint, gpc.Observed)
    }
    for finding in report.findings:
        spent = any(f"{finding.constraint} has spent" in str(each.message) for each in caught)
        assert finding.ok or (spent and not finding.everywhere), report


@pytest.mark.parametrize("shift", [0, 1.7e9])
def test_units_do_not_change_a_fit_with_many_inputs(shift):
    units = Units(4, 0, 1.0, 1.0)
    X, new = units.box.sample(15, seed=2), units.box.sample(6, seed=3)
    Y, known = units.f(X) + 0.02 * torch.randn(15), [gpc.Increasing([0, 1, 2], num_points=30)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConstraintWarning)
        plain = gpc.ConstrainedGP(X, Y, known, domain=units.box).fit().posterior(new)
        other = gpc.ConstrainedGP(
            shift + 1e3 * X, 1e7 * Y, known, domain=shift + 1e3 * units.box.bounds
        ).fit()
        assert (
            (other.posterior(shift + 1e3 * new).mean / 1e7 - plain.mean).abs() < 0.2 * plain.variance.sqrt()
        ).all()
