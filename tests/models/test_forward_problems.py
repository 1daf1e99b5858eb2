"""Equations with no data, against closed forms and SciPy."""

from math import pi

import numpy as np
import pytest
import scipy.integrate
import torch
from gpytorch.kernels import RBFKernel
from torch.testing import assert_close

from gpytorch_constraints import (
    ConstrainedGP,
    Dirichlet,
    Equation,
    Neumann,
    NonlinearEquation,
    Periodic,
    Robin,
)
from gpytorch_constraints.domains import Ball, Box, Polygon
from gpytorch_constraints.exceptions import UnsupportedError
from gpytorch_constraints.operators import D, Identity, Laplacian

F64 = {"dtype": torch.float64}
LINE, SQUARE = Box(0, 1), Box([0, 0], [1, 1])
WEST, EAST, SOUTH = Box([0, 0], [0, 1]), Box([1, 0], [1, 1]), Box([0, 0], [1, 0])


def solved(known, domain, **options):
    return ConstrainedGP(domain.sample(0), torch.zeros(0, 1, **F64), known, domain=domain, **options).fit()


def assert_solves(model, truth, tolerance=1e-6):
    """The error is small, and the intervals hold the truth without being much wider than the tolerance."""
    X = model.domain.sample(200, seed=3)
    posterior, expected = model.posterior(X), truth(X)
    error, deviation = (posterior.mean[:, 0] - expected).abs(), posterior.variance[:, 0].sqrt()
    assert error.norm() < tolerance * expected.norm()
    assert (error <= 1.96 * deviation).double().mean() >= 0.9
    assert deviation.norm() < 1e3 * tolerance * expected.norm()


def conductivity(X):
    return torch.where(X[..., 0] < 0.3, 1.0, 10.0)


def in_series(X):
    return torch.where(X[:, 0] < 0.3, X[:, 0], 0.3 + (X[:, 0] - 0.3) / 10) / 0.37


@pytest.mark.parametrize("end", [10, 30])
def test_growth_does_not_collapse(end):
    model = solved([Equation(D(0) - Identity()), Equation(Identity(), 1.0, at=[0.0])], Box(0, end))
    assert_solves(model, lambda X: X[:, 0].exp())
    assert model.posterior([1.0]).mean.item() == pytest.approx(np.e, rel=1e-6)


def test_a_pendulum_agrees_with_scipy():
    swing = NonlinearEquation(lambda X, u, utt: utt + u.sin(), [Identity(), D(0, order=2)])
    model = solved([swing, Equation(Identity(), 2.8, at=[0.0]), Equation(D(0), at=[0.0])], Box(0, 15))
    options = {"rtol": 1e-13, "atol": 1e-13, "dense_output": True, "method": "DOP853"}
    exact = scipy.integrate.solve_ivp(lambda t, z: [z[1], -np.sin(z[0])], (0, 15), [2.8, 0], **options).sol
    assert_solves(model, lambda X: torch.from_numpy(exact(X[:, 0].numpy())[0]))


@pytest.mark.parametrize("seed", range(4))
def test_a_thin_layer_is_resolved_in_any_units(seed):
    length, size, start = (10 ** np.random.default_rng(seed).uniform([-6, -9, -1], [6, 9, 1])).tolist()
    start, width = start * length, 0.003 * length
    known = [Equation(D(0) - width * D(0, order=2), size / length), Dirichlet(5 * size)]
    model = solved(known, Box(start, start + length))
    assert_solves(
        model, lambda X: size * (5 + (X[:, 0] - start) / length - ((X[:, 0] - start - length) / width).exp())
    )


def test_a_wave_whose_initial_values_meet_its_walls():
    def wave(X):
        return (pi * X[..., 0]).sin() * (4 * pi * X[..., 1]).cos()

    initial = [Equation(Identity(), wave, where=SOUTH), Equation(D(1), where=SOUTH)]
    known = [
        Equation(D(1, order=2) - 16 * D(0, order=2)),
        *initial,
        Dirichlet(where=WEST),
        Dirichlet(where=EAST),
    ]
    assert_solves(solved(known, SQUARE), wave, 1e-5)


def test_with_a_kernel_values_on_a_dirichlet_edge_do_not_stop_the_fit():
    def decay(X):
        return (pi * X[..., 0]).sin() * (-X[..., 1]).exp()

    heat = Equation(D(1) - D(0, order=2) / pi**2, num_points=60)
    known = [
        heat,
        Equation(Identity(), decay, where=SOUTH, num_points=12),
        Dirichlet(where=WEST),
        Dirichlet(where=EAST),
    ]
    model, X = solved(known, SQUARE), SQUARE.sample(50, seed=3)
    assert_close(model.posterior(X).mean[:, 0], decay(X), rtol=0, atol=1e-4)


@pytest.mark.parametrize("domain", [LINE, SQUARE])
def test_the_flux_is_continuous_where_a_coefficient_jumps(domain):
    operator = sum(D(dim) @ (conductivity * D(dim)) for dim in range(domain.dim))
    ends = (
        [Dirichlet(in_series)]
        if domain is LINE
        else [Dirichlet(where=WEST), Dirichlet(1.0, where=EAST), Neumann()]
    )
    model = solved([Equation(operator), *ends], domain)
    assert_solves(model, in_series)
    assert any("flux is continuous" in note for note in model.check(num_points=20, num_draws=2).notes)


def test_a_jump_outside_the_derivative_leaves_the_slope_continuous():
    model = solved([Equation(conductivity * D(0, order=2)), Dirichlet(lambda X: X[..., 0])], LINE)
    assert_solves(model, lambda X: X[:, 0])


def test_a_jump_that_cannot_be_followed_is_refused():
    def inclusion(X):
        return 1 + 9.0 * ((X - 0.5).norm(dim=-1) < 0.2)

    with pytest.raises(ValueError, match="jumps near.*not normal to an input"):
        solved([Equation(D(0) @ (inclusion * D(0)) + D(1) @ (inclusion * D(1)), 1.0), Dirichlet()], SQUARE)
    with pytest.raises(UnsupportedError, match="jumps where input 0 is 0.3"):
        solved([Equation(D(0) @ (conductivity * D(0))), Dirichlet(in_series)], LINE, covar_module=RBFKernel())


@pytest.mark.parametrize("num_points", [None, 40])
def test_mixed_conditions_are_as_good_as_points(num_points):
    def bowl(X):
        return 1 + X[..., 0] ** 2 + 2 * X[..., 1] ** 2

    known = [Equation(Laplacian(), 6.0, num_points=num_points), Dirichlet(bowl), Neumann(2.0, where=EAST)]
    model, X = solved(known, SQUARE), SQUARE.sample(20, seed=3)
    assert_close(model.posterior(X).mean[:, 0], bowl(X), rtol=0, atol=1e-5)
    assert model.check(num_points=20, num_draws=4).ok


def test_a_robin_condition_on_a_disk():
    model = solved([Equation(-Laplacian(), 1.0), Robin(1.0, 2.0)], Ball([0, 0], 1))
    assert_solves(model, lambda X: (5 - X.square().sum(-1)) / 4)


def test_a_reentrant_corner():
    def singular(X):
        angle = torch.atan2(-X[..., 1], X[..., 0]).add(1e-9).remainder(2 * pi)
        return X.norm(dim=-1) ** (2 / 3) * (2 * angle / 3).sin()

    ell = Polygon([[0, 0], [1, 0], [1, -1], [-1, -1], [-1, 1], [0, 1]])
    assert_solves(solved([Equation(Laplacian()), Dirichlet(singular)], ell), singular, 1e-4)


def test_a_periodic_solution_repeats_beyond_the_domain():
    model = solved([Equation(D(0) + Identity(), lambda X: X[..., 0].cos()), Periodic(0)], Box(0, 2 * pi))
    t = torch.linspace(-10, 20, 31, **F64)[:, None]
    assert_close(model.posterior(t).mean, (t.cos() + t.sin()) / 2, rtol=0, atol=1e-7)


def test_a_missing_condition_and_leaving_the_domain_give_wide_intervals():
    spring = Equation(D(0, order=2) + 4 * Identity())
    model = solved([spring, Equation(Identity(), 1.0, at=[0.0])], LINE)
    at_start, inside, outside = model.posterior([0.0, 0.7, -3.0]).variance[:, 0].sqrt()
    assert at_start < 1e-6
    assert min(inside, outside) > 0.5
    model = solved([Equation(Laplacian()), Dirichlet(where=WEST), Dirichlet(1.0, where=EAST)], SQUARE)
    assert model.posterior([[0.5, 0.1]]).variance.sqrt() > 0.1


def test_a_solution_that_blows_up_is_refused():
    square = NonlinearEquation(lambda X, u, ut: ut - u**2, [Identity(), D(0)])
    with pytest.raises(ValueError, match="blows up.*beyond 1,"):
        solved([square, Equation(Identity(), 1.0, at=[0.0])], Box(0, 2))


def test_boundary_values_may_disagree_in_a_corner(monkeypatch):
    monkeypatch.setattr("gpytorch_constraints.collocation.refinement.MOST_UNKNOWNS", 1400)
    rod = [Equation(D(1) - 0.5 * D(0, order=2)), Equation(Identity(), 1.0, where=SOUTH)]
    model = solved([*rod, Dirichlet(where=WEST), Dirichlet(where=EAST)], SQUARE)
    k = pi * torch.arange(1, 400, 2, **F64)
    assert_solves(
        model, lambda X: (4 / k * (k * X[:, :1]).sin() * (-0.5 * k**2 * X[:, 1:]).exp()).sum(1), 5e-3
    )
    assert "jump or end at (0, 0), (1, 0)" in str(model.check(num_points=50, num_draws=2))


def test_of_several_steady_states_the_smoothest_is_found():
    def front(X):
        return (X[..., 0] / (0.1 * 2**0.5)).tanh()

    allen_cahn = NonlinearEquation(lambda X, u, uxx: 0.01 * uxx + u - u**3, [Identity(), D(0, order=2)])
    model, X = solved([allen_cahn, Dirichlet(front)], Box(-1, 1)), Box(-1, 1).sample(50, seed=0)
    assert_close(model.posterior(X).mean[:, 0], front(X), atol=1e-3, rtol=0)
