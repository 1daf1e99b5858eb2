"""Rational functions that resolve the singularities at the corners of a polygon.

Poles are clustered exponentially outside each corner, as in Gopal and Trefethen (2019), "Solving Laplace problems
with corner singularities via rational functions".
"""

import math

import numpy as np
import torch
from torch import Tensor

from gpytorch_constraints.domains import Polygon
from gpytorch_constraints.operators.autodiff import Orders

_POLES_REENTRANT, _POLES_CONVEX, _MOST_POLES = 40, 10, 300
_CLUSTERING = 4.0
_LEAST_TURN = math.radians(20)  # smaller turns of the outline are taken for a polygonal curve


class CornerFunctions:
    """The real and imaginary parts of `distance / (z - pole)`, which are harmonic inside the polygon.

    Attributes:
        edge_points: Points of the boundary that cluster at the corners as the poles do.
        inner_points: Likewise inside.
    """

    def __init__(self, polygon: Polygon) -> None:
        corners = []
        for ring in (polygon.vertices, *polygon.holes):
            z = ring.numpy() @ [1, 1j]
            for here, back, forth in zip(z, np.roll(z, 1) - z, np.roll(z, -1) - z, strict=True):
                angle = np.angle(back / forth) % (2 * math.pi)  # the interior lies to the left of each side
                if abs(angle - math.pi) > _LEAST_TURN:
                    corners.append((here, back, forth, angle))
        counts = [_POLES_REENTRANT if angle > math.pi else _POLES_CONVEX for *_, angle in corners]
        share = min(1.0, _MOST_POLES / max(sum(counts), 1))
        poles, distances, edge, inner = ([np.zeros(0)] for _ in range(4))
        for (here, back, forth, angle), wanted in zip(corners, counts, strict=True):
            count, length = max(int(share * wanted), 2), min(abs(back), abs(forth))
            along = forth / abs(forth)
            distances.append(0.4 * length * _clustered(count, 1))
            poles.append(here - along * np.exp(0.5j * angle) * distances[-1])
            near = 0.9 * length * _clustered(count, 3)
            edge += [here + near * along, here + near * back / abs(back)]
            inner += [here + near[::3] * along * np.exp(1j * part * angle) for part in (0.2, 0.5, 0.8)]
        outside = ~polygon.contains(_as_points(poles)).numpy()
        self.poles, self.distances = (
            _as_points(poles)[outside],
            torch.from_numpy(np.concatenate(distances)[outside]),
        )
        self.edge_points, self.inner_points = _as_points(edge), _as_points(inner)
        self.size = 2 * len(self.poles)

    def __call__(self, X: Tensor, orders: Orders) -> Tensor:
        """One partial derivative at `... x n x 2` points: `... x n x size`."""
        total = sum(orders)
        offsets = torch.view_as_complex((X[..., None, :] - self.poles.to(X)).contiguous())
        factor = (-1) ** total * math.factorial(total) * 1j ** orders[1]
        values = factor * self.distances.to(X) / offsets ** (total + 1)
        return torch.cat([values.real, values.imag], -1)


def _clustered(count: int, density: int) -> np.ndarray:
    steps = np.arange(1, density * count + 1) / density
    return np.exp(-_CLUSTERING * (math.sqrt(count) - np.sqrt(steps)))


def _as_points(parts: list[np.ndarray]) -> Tensor:
    z = np.concatenate(parts)
    return torch.from_numpy(np.stack([z.real, z.imag], -1))
