"""A user's own kernel solves equations at points only, and its intervals must allow for that."""

import math

import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel

from gpytorch_constraints import ConstrainedGP, Equation
from gpytorch_constraints.domains import Box
from gpytorch_constraints.exceptions import ApproximationWarning
from gpytorch_constraints.kernels import SplineKernel
from gpytorch_constraints.operators import D, Identity

F64 = {"dtype": torch.float64}
GROWTH = [Equation(D(0) - Identity(), num_points=100), Equation(Identity(), 1.0, at=[0.0])]


def solved(known, end, kernel):
    nothing = torch.zeros(0, 1, **F64)
    return ConstrainedGP(nothing, nothing, known, domain=(0, end), covar_module=ScaleKernel(kernel)).fit()


def errors(model, truth):
    """The relative error and standard deviation, and the coverage of the 95% intervals."""
    X = model.domain.sample(200, seed=3)
    posterior, expected = model.posterior(X), truth(X)
    error, deviation = (posterior.mean - expected).abs(), posterior.variance.sqrt()
    covered = (error <= 1.96 * deviation).double().mean()
    return error.norm() / expected.norm(), deviation.norm() / expected.norm(), covered


def test_a_kernel_that_is_too_smooth_allows_for_its_error():
    error, deviation, covered = errors(
        solved([Equation(D(0) - Identity()), GROWTH[1]], 10, RBFKernel()), torch.exp
    )
    assert covered > 0.9
    assert deviation < 30 * error


def test_a_spline_allows_for_its_error_and_reports_it():
    known = [Equation(D(0, 2) + 100 * Identity()), Equation(Identity(), [0.0, math.sin(10)], at=[0.0, 1.0])]
    model = solved(known, 1, SplineKernel(RBFKernel(), Box(0, 1)))
    with pytest.warns(ApproximationWarning, match="discretisation error of about 5e-02"):
        error, _, covered = errors(model, lambda X: (10 * X).sin())
    assert error > 0.01
    assert covered > 0.9


def test_a_matern_kernel_does_not_collapse():
    error, _, covered = errors(solved(GROWTH, 5, MaternKernel(2.5)), torch.exp)
    assert error < 1e-2
    assert covered > 0.9
