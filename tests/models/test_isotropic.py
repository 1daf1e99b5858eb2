"""Isotropic functions of symmetric matrices."""

import pickle

import pytest
import torch
from gpytorch.kernels import RBFKernel
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from gpytorch_constraints import Bounded, ConstrainedGP, Isotropic
from gpytorch_constraints.exceptions import ConflictWarning, UnsupportedError
from gpytorch_constraints.operators import D
from gpytorch_constraints.operators.rows import Rows


def rotations(n, d):
    return torch.linalg.qr(torch.randn(n, d, d, dtype=torch.float64)).Q


def matrices(n, d):
    R = rotations(n, d)
    return R * (0.5 + torch.rand(n, 1, d, dtype=torch.float64)) @ R.mT


def material(X):
    return torch.linalg.matrix_exp(X) / X.det()[:, None, None]


def model_of(X, Y=None, **options):
    return ConstrainedGP(X.flatten(1), (material(X) if Y is None else Y).flatten(1), Isotropic(), **options)


def mean_at(model, X):
    return model.posterior(X.flatten(1)).mean.reshape(X.shape)


@pytest.fixture(scope="module", params=[2, 3])
def fitted(request):
    torch.manual_seed(0)
    return model_of(matrices(40, request.param)).fit(), request.param


def test_a_matrix_function_is_learned_at_repeated_eigenvalues_too(fitted):
    model, d = fitted
    R, identity = rotations(2, d), torch.eye(d, dtype=torch.float64)
    X = torch.cat([matrices(50, d), R @ (identity + 0.3 * identity[0].diag()) @ R.mT, identity[None]])
    assert (mean_at(model, X) - material(X)).norm() < 0.02 * material(X).norm()
    slope, expected = (
        torch.autograd.functional.jvp(function, X[-3:], torch.ones_like(X[-3:]))[1]
        for function in (lambda X: mean_at(model, X), material)
    )
    assert (slope - expected).norm() < 0.05 * expected.norm()


@settings(max_examples=3)
@given(st.integers(0, 1000), st.sampled_from([1.0, 5.0]))
def test_means_and_draws_turn_with_the_input(fitted, seed, reach):
    model, d = fitted
    torch.manual_seed(seed)
    X, R = reach * matrices(3, d), rotations(3, d)
    paths = model.sample_paths(2)
    for function in (lambda X: mean_at(model, X), lambda X: paths(X.flatten(1)).reshape(-1, *X.shape)):
        plain = function(X)
        assert_close(function(R @ X @ R.mT), R @ plain @ R.mT, rtol=0, atol=1e-7 * plain.abs().max())


def test_check_and_the_variance_of_paths(fitted):
    model, d = fitted
    report = model.check(num_points=50, num_draws=4)
    assert report.findings[0].ok
    X = (1.5 * matrices(4, d)).flatten(1)
    assert_close(
        model.sample_paths(2000)(X).var(0).sum(), model.posterior(X).variance.sum(), rtol=0.35, atol=0
    )


def test_principal_values_give_the_posterior_of_all_the_entries():
    X, new = matrices(6, 3), matrices(2, 3).flatten(1)
    X[0], X[1] = torch.eye(3), torch.tensor([1.0, 1, 2]).diag()
    Y = material(X) + 0.1 * torch.randn_like(X)
    model = model_of(X, Y, train_Yvar=0.01)
    prior = model.gps[0].solver.prior
    known, asked = ([Rows(points, output=j) for j in range(9)] for points in (X.flatten(1), new))
    with torch.no_grad():
        gain = torch.linalg.solve(
            prior.covariance(known, known) + 0.01 * torch.eye(54).double(), prior.covariance(known, asked)
        )
        mean = prior.mean(asked) + (Y.flatten(1).T.flatten() - prior.mean(known)) @ gain
        variance = prior.variance(asked) - (prior.covariance(known, asked) * gain).sum(0)
    assert_close(model.posterior(new).mean, mean.reshape(9, 2).T, rtol=1e-5, atol=1e-6)
    assert_close(model.posterior(new).variance, variance.reshape(9, 2).T, rtol=1e-5, atol=1e-6)


def test_uniaxial_tests_in_other_units_predict_a_turned_specimen():
    stretch = torch.linspace(0.8, 1.6, 15, dtype=torch.float64)[:, None]
    X = torch.cat([stretch**2, 1 / stretch, 1 / stretch], -1).diag_embed()
    R = rotations(15, 3)
    model = model_of(1e-3 * X, 1e6 * material(X)).fit()
    assert_close(mean_at(model, 1e-3 * R @ X @ R.mT), 1e6 * R @ material(X) @ R.mT, rtol=0, atol=2e4)


def test_more_data_and_pickling():
    X = matrices(12, 2)
    model = model_of(X[:8], train_Yvar=1e-6)
    noise = torch.full((4, 4), 1e-6, dtype=torch.float64)
    more = model.condition_on_observations(X[8:].flatten(1), material(X[8:]).flatten(1), noise=noise)
    assert_close(mean_at(more, X), material(X), rtol=0, atol=0.01)
    assert_close(mean_at(pickle.loads(pickle.dumps(more)), 1.1 * X), mean_at(more, 1.1 * X))


def test_an_anisotropic_material_is_reported():
    X = matrices(20, 2)
    Y = material(X) + torch.tensor([3.0, 0]).diag()
    with pytest.warns(ConflictWarning, match="contradicts"):
        model_of(X, Y, train_Yvar=1e-4).posterior(X[:1].flatten(1))


def test_what_does_not_fit_is_named():
    X = matrices(5, 2)
    rows = X.flatten(1)
    with pytest.raises(ValueError, match="4 or 9 columns"):
        ConstrainedGP(rows[:, :3], rows[:, :3], Isotropic())
    with pytest.raises(ValueError, match="row 0 of train_X"):
        model_of(X.triu(), X)
    with pytest.raises(ValueError, match="train_Y are far from it"):
        model_of(X, X - X.flip(-1).triu(1) * 9)
    with pytest.raises(UnsupportedError, match="no other constraint"):
        ConstrainedGP(rows, rows, [Isotropic(), Bounded(0)])
    with pytest.raises(UnsupportedError, match="covar_module"):
        model_of(X, covar_module=RBFKernel())
    with pytest.raises(UnsupportedError, match="autograd"):
        model_of(X).posterior(rows, operator=D(0))


def test_a_law_that_yields_at_small_strains_is_learned():
    def strains(n):
        E = torch.randn(n, 2, 2, dtype=torch.float64) * torch.rand(n, 1, 1)
        return 1e-3 * (E + E.mT - E.diagonal(0, -2, -1).sum(-1)[:, None, None] * torch.eye(2))

    def stress(E):
        norm = E.norm(dim=(-2, -1), keepdim=True)
        return 2e8 * (norm / 1e-3).tanh() * E / norm

    X, new = strains(25), strains(100)
    model = model_of(X, stress(X), train_Yvar=1e12).fit()
    assert (mean_at(model, new) - stress(new)).norm() < 0.02 * stress(new).norm()


def test_an_entry_that_was_copied_across_the_diagonal_counts_once():
    # The principal axes are at 45 degrees, so half the difference of the principal values is the shear entry.
    X, Y = (torch.tensor([[[0, shear], [shear, 0]]], dtype=torch.float64) for shear in (1.0, 50.0))
    variance = model_of(X, Y, train_Yvar=1e-2).posterior(X.flatten(1)).variance[0]
    assert variance[1] + variance[0] == pytest.approx(1.5e-2, rel=0.05)  # the prior takes off a little
