"""The pair basis, its cone and the projection onto it, against SciPy and finite differences."""

import numpy as np
import pytest
import torch
from scipy.interpolate import BSpline
from scipy.optimize import minimize

from gpytorch_constraints.bases.pair_cone import DerivativeBound, PairCone
from gpytorch_constraints.bases.pairs import PairBasis, unit_splines
from gpytorch_constraints.bases.warps import OutcomeWarp, warp_input
from gpytorch_constraints.inference.pair_projection import ConeProjector

CPU = torch.device("cpu")


def randn(*shape):
    return torch.randn(*shape, dtype=torch.float64)


@pytest.mark.parametrize("size", [4, 7, 18])
def test_splines_are_scipys(size):
    u = torch.linspace(0, 1, 41, dtype=torch.float64)
    knots = np.r_[0, 0, 0, np.linspace(0, 1, size - 2), 1, 1, 1]
    expected = BSpline.design_matrix(u.numpy(), knots, 3).toarray()
    np.testing.assert_allclose(unit_splines(size, CPU)(u), expected, atol=1e-10)


@pytest.mark.parametrize("refinement", [1, 3])
@pytest.mark.parametrize("seed", range(4))
def test_repaired_functions_meet_their_bounds_everywhere(seed, refinement):
    torch.manual_seed(seed)
    pairs, direction = [(0, 1), (0, 3), (1, 2), (2, 3)], 0.3 * randn(4)
    basis = PairBasis(4, 3 + 3 * refinement, pairs, 8, refinement=refinement)
    bounds = [(0, 1, -1, 0.0), (1, 1, 1, 0.5), (1, 1, -1, -2.0), (2, 2, 1, 0.0), (2, 1, 1, 0.0)]
    bounds = [DerivativeBound(*each) for each in bounds]
    for chosen in (bounds[:1], bounds):
        cone, given = PairCone(basis, chosen, CPU, direction), 0.05 * randn(basis.size, 20)
        assert cone.slack(given).min() < 0
        repaired = cone.repair(given)
        torch.testing.assert_close(cone.repair(repaired), repaired)
        for bound in chosen:
            u = (0.98 * torch.rand(500, 4, dtype=torch.float64)).repeat(3, 1, 1)
            u[..., bound.input] += torch.tensor([0, 0.01, 0.02], dtype=torch.float64)[:, None]
            values = basis(u, 0.5 + (u - 0.5) @ direction) @ repaired
            derivative = values.diff(n=bound.order, dim=0) / 0.01**bound.order
            assert (bound.sign * derivative).min() >= bound.bound - 1e-8


def test_projection_solves_the_quadratic_program():
    """With three inputs, the cone is an ordinary polytope with one row for each choice of the minima."""
    torch.manual_seed(0)
    basis = PairBasis(3, 4, [(0, 1), (0, 2)])
    cone = PairCone(basis, [DerivativeBound(0, 1, 1)], CPU)
    roots = [
        torch.eye(size).double().expand(count, -1, -1) / (1 + k)
        for k, (count, size) in enumerate(basis.shapes)
    ]
    design, start = randn(6, basis.size), 0.3 * randn(basis.size, 1)
    projector = ConeProjector(cone, roots, design)
    step, gap = projector(start, tolerance=1e-7, steps=400)

    mains, pairs = cone.entries(torch.eye(basis.size).double())
    rows = (mains[0, 0] + pairs[0, :, None] + pairs[1, None]).reshape(-1, basis.size)
    A, b = (
        (rows @ projector.coefficients(torch.eye(basis.size).double())).numpy(),
        (rows @ start)[:, 0].numpy(),
    )
    precision = np.eye(basis.size) + (design.T @ design).numpy()
    found = minimize(
        lambda w: (w @ precision @ w / 2, precision @ w),
        np.zeros(basis.size),
        jac=True,
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda w: A @ w + b, "jac": lambda w: A},
        tol=1e-12,
    )
    assert gap < 1e-4
    assert np.abs(found.x).max() > 0.1
    np.testing.assert_allclose(step[:, 0], found.x, atol=5e-3)


@pytest.mark.parametrize("seed", range(3))
def test_warps_rise_and_the_outcomes_is_invertible(seed):
    torch.manual_seed(seed)
    t = torch.linspace(-3, 4, 200, dtype=torch.float64).repeat(30, 1).requires_grad_()
    assert (warp_input(t, 4 * randn(30, 1)).diff() > 0).all()
    warp = OutcomeWarp(*2 * randn(3, 30, 1))
    z, slope = warp(t)
    torch.testing.assert_close(slope, torch.autograd.grad(z.sum(), t)[0])
    torch.testing.assert_close(warp.inverse(z), t)
    assert slope.min() > 0


def test_the_outcomes_warp_holds_the_logarithm():
    y = torch.linspace(2, 50, 9, dtype=torch.float64)
    warp = OutcomeWarp(*torch.tensor([np.log(2 / 48), 30, 0], dtype=torch.float64))
    torch.testing.assert_close(warp((y - 2) / 48)[0], (y / 2).log() / np.log(25), atol=1e-5, rtol=0)
