"""The neural-network, heat and Poisson integral kernels, against their defining integrals and SymPy."""

import math

import numpy as np
import pytest
import sympy
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from hypothesis import given
from hypothesis import strategies as st

from gpytorch_constraints import ConstrainedGP, Equation, Increasing
from gpytorch_constraints.domains import Ball
from gpytorch_constraints.exceptions import ApproximationWarning
from gpytorch_constraints.kernels import (
    HeatKernel,
    NeuralNetworkKernel,
    OperatorKernel,
    PoissonIntegralKernel,
    stack_rows,
)
from gpytorch_constraints.operators import D, Identity, Laplacian

DISK = Ball([1.0, -2.0], 1.5)


def uniform(*shape, seed=0):
    return torch.rand(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def with_lengthscale(kernel, lengthscale):
    kernel = kernel.double().requires_grad_(False)
    kernel.lengthscale = torch.tensor(lengthscale, dtype=torch.float64)
    return kernel


def variance_of(operator, kernel, X):
    return OperatorKernel(kernel, [operator])(stack_rows([X])).to_dense().diagonal()


def test_the_arcsine_is_the_covariance_of_a_random_hidden_unit():
    kernel = with_lengthscale(NeuralNetworkKernel(ard_num_dims=2), [0.5, 2.0])
    kernel.bias_variance = 0.3
    X, normals = 2 * uniform(5, 2) - 1, torch.randn(3, 400_000, dtype=torch.float64)
    units = torch.erf(0.3**0.5 * normals[0] + (X / torch.tensor([0.5, 2.0])) @ normals[1:])
    torch.testing.assert_close(kernel(X).to_dense(), units @ units.T / 400_000, rtol=0, atol=5e-3)


def test_the_arcsines_derivatives_are_sympys_at_equal_points_too():
    x, y = sympy.symbols("x y")
    formula = 2 / sympy.pi * sympy.asin((0.6 + 8 * x * y) / sympy.sqrt((1.6 + 8 * x**2) * (1.6 + 8 * y**2)))
    kernel = with_lengthscale(NeuralNetworkKernel(), 0.5)
    kernel.bias_variance = 0.3
    X = torch.tensor([[-0.7], [0.0], [1.3]], dtype=torch.float64)
    blocks = [
        [sympy.lambdify((x, y), formula.diff(x, i, y, j))(X.numpy(), X.numpy().T) for j in range(3)]
        for i in range(3)
    ]
    found = OperatorKernel(kernel, [Identity(), D(0), D(0, order=2)])(stack_rows([X] * 3)).to_dense()
    np.testing.assert_allclose(found, np.block(blocks), rtol=1e-9, atol=1e-9)


def test_the_arcsine_takes_a_shape_constraint_and_fits_a_front():
    X = 2 * uniform(30, 1) - 1
    model = ConstrainedGP(
        X,
        (30 * X).tanh() + 0.02 * torch.randn_like(X),
        Increasing(0, at=torch.linspace(-0.9, 0.9, 7)[:, None]),
        covar_module=ScaleKernel(NeuralNetworkKernel()),
    ).fit()
    new = torch.tensor([[-0.8], [-0.3], [0.3], [0.8]], dtype=torch.float64)
    torch.testing.assert_close(model.posterior(new).mean, new.sign(), rtol=0, atol=0.05)


def test_the_heat_kernel_is_the_double_convolution():
    kernel = with_lengthscale(HeatKernel(0.3, time_dim=1, start=2.0), 0.4)
    X, y = uniform(4, 2) + torch.tensor([0, 2.1]), torch.linspace(-6, 7, 800, dtype=torch.float64)
    spread = 4 * 0.3 * (X[:, 1:] - 2)
    weights = (-((X[:, :1] - y) ** 2) / spread).exp() / (math.pi * spread).sqrt() * (y[1] - y[0])
    expected = weights @ with_lengthscale(RBFKernel(), 0.4)(y).to_dense() @ weights.T
    torch.testing.assert_close(kernel(X).to_dense(), expected)


@given(st.integers(1, 3), st.floats(0.01, 10), st.floats(0.1, 3))
def test_the_heat_equation_has_no_residual(d, diffusivity, lengthscale):
    kernel, X = with_lengthscale(HeatKernel(diffusivity), lengthscale), uniform(3, d + 1)
    residual = variance_of(D(0) - diffusivity * Laplacian(range(1, d + 1)), kernel, X)
    assert (residual.abs() < 1e-10 * variance_of(D(0), kernel, X)).all()


def test_the_diffusivity_is_learned_and_the_future_predicted():
    def solution(X):
        t, x = X.unbind(-1)
        return (-0.05 * 9 * t).exp() * (3 * x).sin() + 0.5 * (-0.05 * 49 * t).exp() * (7 * x).cos()

    X, kernel = uniform(60, 2) * torch.tensor([1, 3]), HeatKernel(0.2, learn_diffusivity=True)
    y = solution(X) + 0.005 * torch.randn(60)
    model = ConstrainedGP(X, y, covar_module=ScaleKernel(kernel)).fit()
    assert kernel.diffusivity.item() == pytest.approx(0.05, rel=0.05)
    later = torch.tensor([[1.5, 1.2], [2.0, 1.6]], dtype=torch.float64)
    torch.testing.assert_close(model.posterior(later).mean[:, 0], solution(later), rtol=0, atol=0.02)
    paths = model.sample_paths(3)
    residual = paths(X, operator=D(0)) - kernel.diffusivity * paths(X, operator=D(1, order=2))
    assert residual.abs().max() < 1e-6


def test_the_poisson_kernel_is_the_double_integral():
    base = with_lengthscale(MaternKernel(2.5, ard_num_dims=2), [0.7, 2.0])
    angles = torch.arange(700, dtype=torch.float64) * 2 * math.pi / 700
    edge = DISK.center + 1.5 * torch.stack([angles.cos(), angles.sin()], -1)
    X = torch.cat([DISK.center + 1.8 * (uniform(5, 2) - 0.5), DISK.center[None]])
    weights = (1.5**2 - (X - DISK.center).square().sum(-1, keepdim=True)) / torch.cdist(X, edge) ** 2 / 700
    kernel = PoissonIntegralKernel(base, DISK)
    expected = weights @ base(edge).to_dense() @ weights.T
    torch.testing.assert_close(kernel(X).to_dense(), expected, rtol=0, atol=1e-7)
    torch.testing.assert_close(kernel(edge[::50]).to_dense(), base(edge[::50]).to_dense(), rtol=0, atol=1e-5)


def test_poissons_derivatives_are_autograds_and_harmonic():
    kernel = PoissonIntegralKernel(with_lengthscale(MaternKernel(1.5), 0.8), DISK, degree=12)
    X = torch.cat([DISK.sample(4, seed=0), DISK.center[None]]).requires_grad_()
    slopes = torch.autograd.grad(kernel.basis.partial(X, (0, 1))[:, 3].sum(), X)[0]
    expected = torch.stack([kernel.basis.partial(X, orders)[:, 3] for orders in [(1, 1), (0, 2)]], -1)
    torch.testing.assert_close(slopes, expected)
    assert variance_of(Laplacian(), kernel, X).max() < 1e-20 < variance_of(D(0, order=2), kernel, X).min()


def test_boundary_data_give_the_harmonic_function_inside():
    def solution(X):
        return X[:, :1].exp() * X[:, 1:].sin()

    X, inside = DISK.boundary.sample(40, seed=0), DISK.sample(50, seed=1)
    kernel = PoissonIntegralKernel(ScaleKernel(RBFKernel()), DISK)
    model = ConstrainedGP(X, solution(X), covar_module=kernel, train_Yvar=1e-8).fit()
    torch.testing.assert_close(model.posterior(inside).mean, solution(inside), rtol=0, atol=2e-3)


def test_too_few_harmonics_are_reported():
    kernel = PoissonIntegralKernel(with_lengthscale(RBFKernel(), 0.1), DISK, degree=8).eval()
    with pytest.warns(ApproximationWarning, match="Raise degree"):
        kernel(DISK.center[None]).to_dense()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: HeatKernel(-1), "positive number"),
        (lambda: HeatKernel(1, ard_num_dims=2), "one lengthscale"),
        (lambda: HeatKernel(1)(uniform(3, 1)).to_dense(), "one input of space"),
        (lambda: HeatKernel(1, start=5)(uniform(3, 2)).to_dense(), "starts at time 5"),
        (lambda: PoissonIntegralKernel(RBFKernel(), Ball([0, 0, 0], 1)), "must be a disk"),
        (lambda: PoissonIntegralKernel(RBFKernel(), DISK)(torch.tensor([[9.0, 9.0]])), "outside"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def diffusing(n, duration, length, diffusivity, seed=0):
    """A warm spot and a cold one, and points at which to see them."""
    X = uniform(n, 2, seed=seed) * torch.tensor([duration, length])
    widths = (torch.tensor([0.1, 0.15]) * length) ** 2
    grown = widths + 2 * diffusivity * X[:, :1]
    spots = (widths / grown).sqrt() * (
        -((X[:, 1:] - torch.tensor([0.3, 0.7]) * length) ** 2) / 2 / grown
    ).exp()
    return X, 293 + 80 * spots[:, :1] - 50 * spots[:, 1:]


@pytest.mark.parametrize("sizes", [(30, 0.15, 1.2e-5), (1e3, 2e-4, 1e-12), (1e7, 2e4, 1.0)])
def test_the_heat_kernel_fits_in_any_units(sizes):
    (X, Y), (new, truth) = diffusing(40, *sizes), diffusing(50, *sizes, seed=1)
    model = ConstrainedGP(X, Y + torch.randn_like(Y), covar_module=ScaleKernel(HeatKernel(sizes[2]))).fit()
    assert (model.posterior(new).mean - truth).square().mean().sqrt() < 1.5


@pytest.mark.parametrize("is_told", [False, True])
def test_a_residual_that_the_prior_fixes_has_draws_of_zero(is_told):
    (X, Y), heat = diffusing(30, 1, 1, 0.02), 3.7 * D(0) - 3.7 * 0.02 * D(1, order=2)
    kernel, known = ScaleKernel(HeatKernel(0.02)), [Equation(heat, num_points=30)] * is_told
    model = ConstrainedGP(X, Y, known, train_Yvar=1.0, domain=[[0, 0], [1, 1]], covar_module=kernel).fit()
    assert (model.posterior(X).mean - Y).abs().max() < 1.5
    residuals, rates = (model.posterior(X, operator=each).rsample([8]) for each in (heat, D(0)))
    assert residuals.abs().max() < 1e-4 * rates.abs().max()
    assert model.sample_paths(2)(X, operator=heat).abs().max() < 1e-4 * rates.abs().max()


def test_the_arcsine_finds_a_front_far_from_the_origin():
    years, new = 1960 + 60 * uniform(40, 1), torch.tensor([[1970.0], [1994.0], [2004.0], [2015.0]]).double()
    Y = 1e5 + 3e3 * (years - 1999).tanh() + 60 * torch.randn_like(years)
    model = ConstrainedGP(years, Y, covar_module=ScaleKernel(NeuralNetworkKernel())).fit()
    torch.testing.assert_close(model.posterior(new).mean, 1e5 + 3e3 * (new - 1999).sign(), rtol=0, atol=200)
