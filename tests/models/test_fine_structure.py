"""Default spline, pair and grid priors must not take the detail of a rough function for noise in silence."""

import pickle

import pytest
import torch
from torch.testing import assert_close

import gpytorch_constraints as gpc
from gpytorch_constraints.exceptions import FitWarning
from gpytorch_constraints.kernels import SplineKernel
from gpytorch_constraints.operators import D

F64, NOISE = torch.float64, 0.02


@pytest.fixture(autouse=True)
def _low_thresholds(set_policy):
    limits = {"max_rows_without_spline": 200, "max_dense_grid_rows": 200, "min_rows_for_scales": 200}
    set_policy(max_scales=2, learns_noise=False, max_averaged_rows=0, **limits)
    torch.manual_seed(0)


def noisy(f, X):
    return f(X) + NOISE * torch.randn(len(X), dtype=F64)


def prior_of(model, k=0):
    return model.gps[k].decisions["prior"].choice


def error(model, f, Z):
    return (model.posterior(Z).mean[:, 0] - f(Z)).square().mean().sqrt()


def ripple(X):
    return X[:, 0] + 0.2 * (90 * X[:, -1]).sin()


def test_a_monotone_input_beside_a_rough_one():
    X, Z = torch.rand(300, 2, dtype=F64), 0.1 + 0.8 * torch.rand(40, 2, dtype=F64)
    Y = torch.stack([noisy(ripple, X), noisy(lambda X: X.sum(1), X)], 1)
    model = gpc.ConstrainedGP(X, Y, gpc.Increasing(0))
    before = prior_of(model)
    model.fit()
    assert (prior_of(model, 0), prior_of(model, 1)) == ("kernel", before) != ("kernel", "kernel")
    assert error(model, ripple, Z) < 2 * NOISE  # the ripple alone is 0.14
    assert model.sample_paths(8)(Z, operator=D(0)).min() > -1e-9
    assert_close(pickle.loads(pickle.dumps(model)).posterior(Z).mean, model.posterior(Z).mean)


def test_a_bound_that_is_never_active_changes_nothing():
    X = torch.rand(300, 1, dtype=F64)
    y = noisy(ripple, X)
    free, bounded = (gpc.ConstrainedGP(X, y, each).posterior(X).mean for each in ((), gpc.Bounded(lower=-9)))
    assert_close(bounded, free)


@pytest.mark.parametrize(("height", "prior"), [(0.0, "grid"), (0.14, "kernel")])
def test_a_grid_is_kept_unless_the_surface_has_several_scales(height, prior):
    axis = torch.linspace(0, 1, 18, dtype=F64)
    X = torch.cartesian_prod(axis, axis)
    ripples = torch.linalg.cholesky((-((torch.cdist(X, X) / 0.08) ** 2)).exp() + 1e-9 * torch.eye(len(X)))
    y = 3 * (3 * X).sin().sum(1) + height * ripples @ torch.randn(len(X), dtype=F64)
    assert prior_of(gpc.ConstrainedGP(X, y + NOISE * torch.randn_like(y)).fit()) == prior


def test_a_monotone_curve_with_many_steps():
    def stairs(X):
        return X[:, 0] + 0.8 * (130 * X[:, 0]).sin() / 130

    X = torch.rand(1000, 1, dtype=F64)
    model = gpc.ConstrainedGP(X, stairs(X) + 1e-3 * torch.randn(1000), gpc.Increasing()).fit()
    assert (model.mode(X)[:, 0] - stairs(X)).square().mean().sqrt() < 1e-3  # the steps alone are 0.004


def test_a_prior_of_the_users_is_kept_with_a_warning():
    X = torch.rand(300, 1, dtype=F64)
    kernel = SplineKernel(gpc.kernels.SmoothMaternKernel(), gpc.domains.Box([0], [1]), knots=6)
    with pytest.warns(FitWarning, match="closest rows have correlation"):
        gpc.ConstrainedGP(X, noisy(ripple, X), covar_module=kernel).fit()


def test_copied_rows_are_not_fine_structure():
    X = torch.rand(100, 1, dtype=F64)
    kernel = SplineKernel(gpc.kernels.SmoothMaternKernel(), gpc.domains.Box([0], [1]), knots=6)
    model = gpc.ConstrainedGP(
        X.repeat(3, 1), noisy(lambda X: X[:, 0] / 3, X).repeat(3), covar_module=kernel
    ).fit()
    assert next(each for each in model.check().diagnostics if each.name == "resolution").ok
