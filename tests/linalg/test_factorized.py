"""The four factorised operators against dense algebra, alone and inside a stock ExactGP."""

from functools import partial

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from gpytorch_constraints.exceptions import ApproximationWarning
from gpytorch_constraints.kernels import OperatorKernel, stack_rows
from gpytorch_constraints.linalg import (
    CLIMELinearOperator,
    HODLRLinearOperator,
    PseudoInverseLinearOperator,
    TaperedLinearOperator,
)
from gpytorch_constraints.linalg.clime import _column
from gpytorch_constraints.operators import D, Identity


def uniform(*shape, seed=0):
    return torch.rand(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def matern(lengthscale, nu=2.5):
    kernel = (RBFKernel() if nu is None else MaternKernel(nu)).double()
    kernel.lengthscale = lengthscale
    return kernel


def tapered_densely(covariance, x, radius):
    r = (torch.cdist(x, x, compute_mode="donot_use_mm_for_euclid_dist") / radius).clamp_max(1)
    return covariance.to_dense() * (1 - r) ** 6 * (35 * r**2 + 18 * r + 3) / 3


class Stock(gpytorch.models.ExactGP):
    def __init__(self, X, y, wrap):
        super().__init__(X, y, gpytorch.likelihoods.GaussianLikelihood())
        self.kernel, self.wrap = ScaleKernel(matern(0.2)), wrap
        self.likelihood.noise = 0.1
        self.double()

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(0 * x[..., 0], self.wrap(self.kernel(x), x))


def outcomes(model, fast):
    """The marginal likelihood, its gradient, predictions at a batch of points, and their gradient in those."""
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    with gpytorch.settings.fast_computations(True, True, True), gpytorch.settings.fast_pred_var(fast):
        loss = mll(model(*model.train_inputs), model.train_targets)
        gradient = torch.cat([each.flatten() for each in torch.autograd.grad(loss, list(model.parameters()))])
        new = uniform(2, 3, 2, seed=1).requires_grad_()
        found = model.eval()(new)
        slope = torch.autograd.grad(found.mean.sum() + found.variance.sum(), new)[0]
    return loss, gradient, found.mean, found.covariance_matrix, slope


@pytest.mark.parametrize("fast", [False, True])
@pytest.mark.parametrize(
    ("n", "wrap", "reference"),
    [
        (60, lambda K, x: PseudoInverseLinearOperator(K), None),
        (300, partial(HODLRLinearOperator, leaf_size=40, tolerance=1e-7), None),
        (30, lambda K, x: CLIMELinearOperator(K, tolerance=1e-7), None),
        (400, partial(TaperedLinearOperator, radius=0.2), partial(tapered_densely, radius=0.2)),
    ],
    ids=["pseudo-inverse", "hodlr", "clime", "tapered"],
)
def test_a_stock_exact_gp_trains_and_predicts_as_with_dense_algebra(n, wrap, reference, fast):
    X = uniform(n, 2)
    y = (4 * X).sin().sum(-1)
    expected = outcomes(Stock(X, y, reference or (lambda K, x: K)), fast)
    for found, wanted in zip(outcomes(Stock(X, y, wrap), fast), expected, strict=True):
        torch.testing.assert_close(found, wanted, rtol=1e-4, atol=1e-4)


class Counting(MaternKernel):
    entries = 0

    def forward(self, x1, x2, diag=False, **params):
        Counting.entries += x1.shape[-2] * (1 if diag else x2.shape[-2])
        return super().forward(x1, x2, diag=diag, **params)


@pytest.mark.parametrize("wrap", [HODLRLinearOperator, partial(TaperedLinearOperator, radius=0.01)])
def test_a_stock_exact_gp_never_computes_most_of_the_matrix(wrap):
    X = uniform(5000, 1)
    model = Stock(X, X[:, 0].sin(), wrap)
    model.kernel, Counting.entries = Counting().double(), 0
    with torch.no_grad(), gpytorch.settings.fast_computations(True, True, True):
        model.likelihood(model(X)).log_prob(model.train_targets)
        assert Counting.entries < 0.15 * len(X) ** 2
        assert model.eval()(uniform(5, 1, seed=1)).variance.max() < 0.1
    assert Counting.entries < 0.5 * len(X) ** 2


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    d=st.integers(1, 3),
    nu=st.sampled_from([1.5, 2.5, None]),
    lengthscale=st.sampled_from([0.003, 0.05, 0.5]),
    noise=st.sampled_from([1e-4, 1e-1]),
    tolerance=st.sampled_from([1e-2, 1e-4, 1e-6]),
    seed=st.integers(0, 100),
)
def test_hodlr_meets_its_tolerance_on_values_and_slopes(d, nu, lengthscale, noise, tolerance, seed):
    X = uniform(300, d, seed=seed) ** 2
    rows = stack_rows([X, X])
    with torch.no_grad():
        K = OperatorKernel(matern(lengthscale, nu), [Identity(), D(0)])(rows).to_dense()
    deviation = K.diagonal().sqrt()[:, None]
    K, rhs = K + noise * K.diagonal().diag(), deviation * (uniform(600, 2, seed=seed + 1) - 0.5)
    operator = HODLRLinearOperator(K, rows[:, :-1], tolerance=tolerance, leaf_size=64)
    exact = torch.linalg.solve(K, rhs)
    assert (deviation * (operator.solve(rhs) - exact)).norm() <= tolerance * (deviation * exact).norm()
    assert abs(operator.logdet() - K.logdet()) <= tolerance * len(K)


@pytest.mark.parametrize("radius", [0.01, 0.15, 5.0])
def test_tapering_is_exact_for_the_product_whatever_the_slabs(radius):
    X = torch.cat([uniform(400, 2), 0.02 * uniform(200, 2, seed=1), torch.ones(20, 2)]) + 1e4
    K, rhs = matern(0.3)(X).add_jitter(0.01), uniform(620, 2)
    operator, expected = TaperedLinearOperator(K, X, radius=radius), tapered_densely(K, X, radius)
    torch.testing.assert_close(operator @ rhs, expected @ rhs)
    torch.testing.assert_close(operator.solve(rhs), torch.linalg.solve(expected, rhs), rtol=1e-5, atol=1e-5)
    torch.testing.assert_close(operator.logdet(), expected.logdet())


def test_the_pseudo_inverse_is_numpys_and_has_its_gradient():
    K, rhs = matern(0.5, None)(uniform(20, 1).repeat(2, 1)).to_dense().detach(), uniform(40, 2)
    expected = np.linalg.pinv(K.numpy(), 1e-6, hermitian=True) @ rhs.numpy()
    np.testing.assert_allclose(PseudoInverseLinearOperator(K, cutoff=1e-6).solve(rhs), expected, rtol=1e-6)

    def terms(matrix):
        operator = PseudoInverseLinearOperator(matrix + matrix.T, cutoff=0.1)
        return operator.inv_quad_logdet(rhs[:4], logdet=True)

    repeated = torch.block_diag(*[torch.tensor([[1, 0.99], [0.99, 1]], dtype=torch.float64)] * 2)
    assert torch.autograd.gradcheck(terms, repeated.requires_grad_())


def test_clime_finds_the_tridiagonal_precision_of_a_markov_chain():
    K = matern(0.1, 0.5)(torch.linspace(0, 1, 40).double()).to_dense().detach()
    found = CLIMELinearOperator(K, tolerance=1e-4).precision().to_dense()
    assert found.triu(2).abs().max() < 1e-8
    torch.testing.assert_close(found, K.inverse(), rtol=0, atol=5e-3)


def test_climes_working_set_reaches_the_optimum_of_the_whole_program():
    C = (matern(0.3)(uniform(90, 2)).to_dense().detach().numpy() + 0.1 * np.eye(90)) / 1.1
    e, both = np.eye(90)[7], np.hstack([C, -C])
    whole = linprog(np.ones(180), A_ub=np.vstack([both, -both]), b_ub=np.r_[1e-3 + e, 1e-3 - e])
    column = _column(C, 7, 1e-3)
    assert np.abs(C @ column - e).max() < 1.001e-3
    assert np.abs(column).sum() == pytest.approx(whole.fun, rel=1e-6)


def test_a_poor_clime_solve_is_reported():
    K = matern(0.5)(uniform(30, 1)).add_jitter(1e-3)
    with pytest.warns(ApproximationWarning, match="residual"):
        CLIMELinearOperator(K, tolerance=0.1).solve(uniform(30))


ONES, POINTS = torch.ones(4, 4, dtype=torch.float64), torch.zeros(4, 1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: HODLRLinearOperator(ONES[:2]), "n x n"),
        (lambda: HODLRLinearOperator(ONES, POINTS[:2]), "one row for each"),
        (lambda: HODLRLinearOperator(ONES, tolerance=0), "tolerance"),
        (lambda: HODLRLinearOperator(ONES, leaf_size=1).logdet(), "not positive definite"),
        (lambda: HODLRLinearOperator(ONES * torch.nan).logdet(), "NaN"),
        (lambda: TaperedLinearOperator(ONES, POINTS, radius=-1), "radius"),
        (lambda: TaperedLinearOperator(ONES, POINTS / 0, radius=1), "points has NaN"),
        (lambda: TaperedLinearOperator(ONES, POINTS, radius=1).logdet(), "not positive definite"),
        (lambda: PseudoInverseLinearOperator(-ONES).logdet(), "not positive semi-definite"),
        (lambda: CLIMELinearOperator(ONES).logdet(), "singular"),
        (lambda: PseudoInverseLinearOperator(matern(1.0)(uniform(10**6, 1))).logdet(), "GB of memory"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_pseudo_inverse_that_drops_rows_in_small_units_warns():
    variances = torch.tensor([1e20, 1e20, 1.0], dtype=torch.float64)
    with pytest.warns(ApproximationWarning, match=r"1 row\(s\)"):
        PseudoInverseLinearOperator(variances.diag()).solve(variances[:, None])
