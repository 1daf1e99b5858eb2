"""The ordering, the neighbours and the sparse factor, against brute force and dense algebra."""

import math

import gpytorch
import pytest
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel
from hypothesis import given, settings
from hypothesis import strategies as st
from linear_operator.operators import DiagLinearOperator
from torch.testing import assert_close

from gpytorch_constraints.domains import Box
from gpytorch_constraints.exceptions import UnsupportedError
from gpytorch_constraints.kernels import OperatorKernel, SmoothMaternKernel, VecchiaKernel
from gpytorch_constraints.linalg import VecchiaLinearOperator
from gpytorch_constraints.linalg.neighbors import maximin_order, previous_neighbors
from gpytorch_constraints.operators import D, Identity, Laplacian
from gpytorch_constraints.operators.tags import stack_rows


def uniform(n, d, seed=0):
    return torch.rand(n, d, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def rough_kernel():
    kernel = ScaleKernel(MaternKernel(1.5, ard_num_dims=2)).double()
    kernel.base_kernel.lengthscale = torch.tensor([0.2, 0.4])
    return kernel


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(1, 100), st.integers(1, 4), st.integers(1, 12), st.booleans())
def test_neighbours_are_the_nearest_earlier_points(n, d, count, has_repeats):
    X = (4 * uniform(n, d, n)).round() if has_repeats else uniform(n, d, n)
    order = maximin_order(X)
    assert sorted(order.tolist()) == list(range(n))
    for place, near in enumerate(previous_neighbors(X, order, count)):
        near, distances = near[near >= 0], (X - X[order[place]]).norm(dim=1)
        assert set(near.tolist()) <= set(order[:place].tolist())
        assert_close(distances[near], distances[order[:place]].sort().values[:count], atol=1e-6, rtol=0)


def test_the_order_runs_from_coarse_to_fine():
    X = uniform(3000, 2) ** 2  # a random order would crowd one corner
    order = maximin_order(X)
    for count in (20, 100, 500):
        first = X[order[:count]]
        assert torch.cdist(X, first).amin(1).max() < 4 * torch.pdist(first).min()


def test_the_matrix_is_that_of_the_regressions():
    X, kernel = uniform(40, 2), rough_kernel()
    operator = VecchiaLinearOperator.from_covariance(kernel, X, num_neighbors=4)
    K, whitening = kernel(X).to_dense(), torch.eye(40, dtype=torch.float64)
    for i, near in enumerate(operator.neighbors):
        near = near[near >= 0]
        weights = torch.linalg.solve(K[near][:, near], K[near, i])
        whitening[i, near] = -weights
        whitening[i] = whitening[i] / (K[i, i] - weights @ K[near, i]).sqrt().detach()
    dense, right = (whitening.T @ whitening).inverse(), uniform(120, 2, 1).reshape(3, 40, 2)
    assert_close(operator.to_dense(), dense)
    assert_close(operator @ right[0, :, 0], dense @ right[0, :, 0])
    assert_close(operator.solve(right), torch.linalg.solve(dense, right))
    assert_close(operator.logdet(), dense.logdet())
    assert_close((operator * 3.0).inv_quad(right[0]), (right[0] * dense.inverse().mm(right[0])).sum() / 3)
    torch.manual_seed(0)
    assert_close(operator.zero_mean_mvn_samples(20_000).T.cov(), dense, atol=0.04, rtol=0)


def test_all_neighbours_give_the_exact_likelihood_and_gradient():
    X, y, noise, kernel = uniform(30, 2), uniform(30, 1, 1), 0.1 * uniform(30, 1, 2)[:, 0], rough_kernel()
    operator = VecchiaLinearOperator.from_covariance(kernel, X, num_neighbors=99) + DiagLinearOperator(noise)
    dense = kernel(X).to_dense() + noise.diag()
    found, right = (
        (value, torch.autograd.grad(value, list(kernel.parameters())))
        for value in (
            sum(operator.inv_quad_logdet(y, logdet=True)) + (operator @ y).sum(),
            (y * torch.linalg.solve(dense, y)).sum() + dense.logdet() + (dense @ y).sum(),
        )
    )
    assert_close(found, right)


class Stock(gpytorch.models.ExactGP):
    def __init__(self, X, y, kernel):
        super().__init__(X, y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module, self.covar_module = gpytorch.means.ConstantMean(), kernel
        self.to(X.dtype)
        self.likelihood.noise = 0.01

    def forward(self, X):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(X), self.covar_module(X))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_stock_model_agrees_with_the_exact_one(dtype):
    X, Z = uniform(600, 2).to(dtype), uniform(20, 2, 1).to(dtype)
    y = (9 * X).sin().prod(1) + 0.3 * uniform(600, 1, 2)[:, 0].to(dtype)
    results = []
    for model in (Stock(X, y, VecchiaKernel(rough_kernel())), Stock(X, y, rough_kernel())):
        with gpytorch.settings.fast_computations(log_prob=True):
            value = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(model(X), y)
        slopes = torch.cat([g.flatten() for g in torch.autograd.grad(value, list(model.parameters()))])
        posterior = model.eval()(Z)
        results.append([value, slopes, posterior.mean, posterior.stddev, 100 * posterior.covariance_matrix])
    assert_close(*results, atol=0.005, rtol=0.03)


def test_a_stock_model_trains_on_more_rows_than_a_dense_matrix_could_hold():
    X = uniform(70_000, 1)
    model = Stock(X, X[:, 0], VecchiaKernel(ScaleKernel(MaternKernel(0.5)), num_neighbors=2))
    with gpytorch.settings.fast_computations(log_prob=True):
        value = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(model(X), X[:, 0])
    assert 1 < value < 1.39  # the density of the noise alone, at zero


def test_a_wrapped_kernel_is_refused():
    model = Stock(uniform(9, 2), uniform(9, 1)[:, 0], ScaleKernel(VecchiaKernel(MaternKernel()))).eval()
    with pytest.raises(UnsupportedError, match="ScaleKernel inside"):
        model(uniform(2, 2, 1))


def test_a_stock_model_takes_tagged_derivative_rows():
    X, Z = uniform(120, 1), torch.tensor([[0.3, 0], [0.6, 1]], dtype=torch.float64)
    tags = (torch.arange(120) % 2).to(X)
    y = torch.where(tags == 0, (5 * X[:, 0]).sin(), 5 * (5 * X[:, 0]).cos())
    exact = OperatorKernel(ScaleKernel(MaternKernel()), [Identity(), D(0)])
    found, right = (
        Stock(torch.cat([X, tags[:, None]], 1), y, k).eval()(Z) for k in (VecchiaKernel(exact), exact)
    )
    assert_close((found.mean, found.stddev), (right.mean, right.stddev), atol=0.005, rtol=0.05)


@pytest.mark.parametrize("is_scaled_outside", [False, True])
def test_a_stock_model_predicts_values_from_laplacians_and_a_boundary(is_scaled_outside):
    inside, Z = uniform(500, 2), uniform(2 * 6, 2, 1).reshape(2, 6, 2)
    edge = Box([0, 0], [1, 1]).boundary.sample(80, seed=0)
    shuffled = uniform(580, 1, 2)[:, 0].argsort()
    X = stack_rows([edge, inside])[shuffled]
    y = torch.cat([0 * edge[:, 0], -2 * math.pi**2 * (math.pi * inside).sin().prod(1)])[shuffled]
    base, operators = SmoothMaternKernel(3.5), [Identity(), Laplacian()]
    exact = OperatorKernel(base if is_scaled_outside else ScaleKernel(base), operators)
    exact = ScaleKernel(exact) if is_scaled_outside else exact
    results = []
    for model in (Stock(X, y, VecchiaKernel(exact, num_neighbors=20)), Stock(X, y, exact)):
        model.mean_module = gpytorch.means.ZeroMean()
        with gpytorch.settings.fast_computations(log_prob=isinstance(model.covar_module, VecchiaKernel)):
            value = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(model(X), y)
        results.append((value, model.eval()(stack_rows([Z, Z[:, :2]]).flip(-2))))
    (value, found), (evidence, right) = results
    assert_close(value, evidence, atol=0.05, rtol=0)
    assert ((found.mean - right.mean).abs() < 0.5 * right.stddev).all()
    assert_close(found.stddev, right.stddev, atol=0, rtol=0.3)
    assert_close(found.covariance_matrix.diagonal(dim1=-2, dim2=-1), found.variance)
