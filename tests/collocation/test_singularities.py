"""Finding where the values on a rectangle's boundary jump."""

import pytest
import torch

from gpytorch_constraints import Equation
from gpytorch_constraints.collocation.singularities import singular_points
from gpytorch_constraints.domains import Box
from gpytorch_constraints.operators import Identity

LIKE = torch.zeros((), dtype=torch.float64)


@pytest.mark.parametrize("seed", range(4))
def test_jumps_are_found_in_any_units_and_nothing_else_is(seed):
    torch.manual_seed(seed)
    (x, y), (width, height, size) = torch.randn(2).tolist(), (3 * torch.randn(3)).exp().tolist()
    box, cut = Box([x, y], [x + width, y + height]), x + width * (0.1 + 0.8 * torch.rand(()).item())
    west, south = Box([x, y], [x, y + height]), Box([x, y], [x + width, y])

    def found(*sides):
        return singular_points(
            [Equation(Identity(), value, where=where) for value, where in sides], box, LIKE
        )

    def ramp(X):
        return size * (300 + (X[..., 0] - x) / width + ((X[..., 1] - y) / height) ** 2)

    assert found((ramp, box.boundary)) == found((ramp, west), (ramp, south)) == []
    assert found((ramp, west), (301 * size, south)) == [[x, y]]
    at_cut = [[pytest.approx(cut, abs=1e-6 * width), y]]
    assert found((lambda X: size * (X[..., 0] > cut), south)) == at_cut
    assert found((0.0, Box([x, y], [cut, y]))) == at_cut
