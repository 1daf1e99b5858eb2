"""The sums over many rows, against dense algebra, and what a model does with them."""

import copy

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel
from hypothesis import given
from hypothesis import strategies as st

import gpytorch_constraints as gpc
from gpytorch_constraints.bases import SplineBasis
from gpytorch_constraints.kernels import HilbertKernel, SplineKernel
from gpytorch_constraints.models.observations.statistics import (
    Design,
    Sums,
    differentiable_summary,
    merged,
    summarise,
)
from gpytorch_constraints.models.solvers.basis.spline import SplineSolver


def rand(*shape):
    return torch.rand(*shape, dtype=torch.float64)


def squares(summary, c):
    return (summary.targets - summary.design @ c).square().sum() + summary.misfit


@given(
    d=st.integers(1, 3),
    n=st.integers(1, 400),
    degree=st.integers(1, 3),
    reach=st.sampled_from([0.05, 1.0]),
    sparse=st.booleans(),
    seed=st.integers(0, 99),
)
def test_sums_give_the_squared_error_of_any_coefficients(d, n, degree, reach, sparse, seed):
    torch.manual_seed(seed)
    basis = SplineBasis([[0.0] * d, [1.0] * d], knots=3, degree=degree)
    X, y, variances, c = reach * rand(n, d), rand(n), (20 * rand(n) - 10).exp(), rand(basis.size)
    parts = []
    for rows in torch.arange(n).split(150):
        sums = Sums(Design.of_splines(basis) if sparse else Design(basis.size, basis))
        sums.add(X[rows], y[rows], variances[rows])
        parts.append(sums.summary())
    summary = merged(parts)
    torch.testing.assert_close(
        squares(summary, c), ((y - basis(X) @ c) ** 2 / variances).sum(), rtol=1e-6, atol=0
    )
    assert summary.count == n
    torch.testing.assert_close(summary.log_weights, variances.log().sum())


@pytest.mark.parametrize("sparse", [True, False])
def test_a_large_offset_keeps_the_misfit(sparse):
    basis, X = SplineBasis((0, 1), knots=12), rand(5000, 1).sort(0).values
    y = X[:, 0].sin() + 0.01 * torch.randn(5000)
    design = Design.of_splines(basis) if sparse else Design(basis.size, basis)
    expected = np.linalg.lstsq(basis(X).numpy(), y.numpy(), rcond=None)[1][0]
    assert summarise(design, X, y + 1e9, torch.ones_like(y)).misfit.item() == pytest.approx(
        expected, rel=1e-3
    )


def test_nearly_exact_rows_do_not_round_the_others_away():
    basis, X, y = SplineBasis((0, 1), knots=8), rand(3000, 1), rand(3000)
    variances = torch.ones_like(y).index_fill(0, torch.arange(3), 1e-15)
    summary = summarise(Design.of_splines(basis), X, y, variances)
    scale = variances.rsqrt()
    expected = np.linalg.lstsq(basis(X) * scale[:, None], y * scale, rcond=None)[0]
    assert np.allclose(np.linalg.lstsq(summary.design, summary.targets, rcond=None)[0], expected, atol=1e-5)


def test_a_badly_conditioned_basis_keeps_its_small_directions():
    X = 1000 + rand(3000, 1)
    y = (X[:, 0] - 1000.5) ** 2 - 1 / 12
    assert summarise(Design(3, lambda X: X ** torch.arange(3)), X, y, torch.ones_like(y)).misfit < 1e-10


def test_rotated_rows_have_the_likelihood_and_gradient_of_the_rows():
    X, y, found = rand(40, 1), rand(40), []
    for rotate in (False, True):
        a = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
        features = (a * X * torch.tensor([1, 2, 2])).sin()  # not of full rank
        summary = differentiable_summary(features, y**a, a + y, rotate=rotate)
        covariance = summary.design @ summary.design.T + torch.eye(len(summary.targets))
        value = summary.targets @ covariance.inverse() @ summary.targets + covariance.logdet()
        found.append(torch.stack([value, *torch.autograd.grad(value, a)]))
    assert len(summary.targets) == 4
    torch.testing.assert_close(*found)


@pytest.mark.parametrize("kind", [SplineKernel, HilbertKernel])
def test_many_rows_match_dense_algebra(kind):
    X, T = rand(2100, 1), rand(5, 1)
    y, noise = 3 + (5 * X[:, 0]).sin() + 0.1 * torch.randn(2100), 0.01 + 0.01 * rand(2100)
    kernel = kind(ScaleKernel(MaternKernel()), (-1, 2))
    model = gpc.ConstrainedGP(X, y, train_Yvar=noise, covar_module=kernel)
    with torch.no_grad():
        root = torch.linalg.cholesky(kernel(X).to_dense() + noise.diag())
        process = torch.distributions.MultivariateNormal(model.mean_module(X), scale_tril=root)
        weights = torch.cholesky_solve((y - process.mean)[:, None], root)
        assert model.gps[0].log_evidence().item() == pytest.approx(process.log_prob(y).item(), abs=1e-4)
        expected = model.mean_module(T)[:, None] + kernel(T, X).to_dense() @ weights
    torch.testing.assert_close(model.posterior(T).mean, expected)


def test_each_row_is_read_once(monkeypatch):
    X, seen, add = rand(6000, 1), [], Sums.add
    y, kernel = X[:, 0] + 0.1 * torch.randn(6000), SplineKernel(ScaleKernel(MaternKernel()), (0, 1), knots=8)
    monkeypatch.setattr(Sums, "add", lambda self, X, *rest: (seen.append(len(X)), add(self, X, *rest)))
    model = gpc.ConstrainedGP(X[:3500], y[:3500], [gpc.Increasing()], covar_module=kernel).fit()
    assert model.check().ok
    later = model.condition_on_observations(X[3500:], y[3500:])
    mode = later.mode(X[:9])
    assert seen == [3500, 2500]
    assert len(later.train_X) == 6000
    whole = gpc.ConstrainedGP(X, y, [gpc.Increasing()], covar_module=copy.deepcopy(kernel))
    whole.load_state_dict(model.state_dict())
    torch.testing.assert_close(mode, whole.mode(X[:9]))


@pytest.mark.parametrize(
    ("d", "constraint"),
    [
        (3, gpc.Increasing(1, at=[[0.5] * 3])),
        (2, gpc.Increasing(0, softness=0.1)),
        (1, gpc.Convex()),
    ],
    ids=repr,
)
def test_many_rows_take_splines(d, constraint):
    X = rand(2500, d)
    model = gpc.ConstrainedGP(X, X.square().sum(-1) + 0.1 * torch.randn(2500), [constraint])
    assert isinstance(model.gps[0].solver, SplineSolver)
    assert (model.mode(X[:50])[:, 0] - X[:50].square().sum(-1)).abs().mean() < 0.05


def test_knots_grow_with_the_data():
    X = rand(100_000, 1)
    y = (320 * X[:, 0]).sin() + torch.randn(100_000)
    known = gpc.Bounded(-2, 2, where=(0.5, 1))
    few, many = (gpc.ConstrainedGP(X[:n], y[:n], known, domain=(0, 1)).gps[0].solver.size for n in (60, None))
    assert few < 40
    assert many > 200
