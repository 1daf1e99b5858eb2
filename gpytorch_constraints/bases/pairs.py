"""Sums of cubic splines in single inputs and in pairs of inputs, on the unit box."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

from gpytorch_constraints.bases.bspline import BSplines, spread


@dataclass(frozen=True, eq=False)
class UnitSplines:
    """`size` clamped cubic B-splines with equally spaced knots on [0, 1]. Get them from `unit_splines`.

    They are evaluated as combinations of truncated cubes, which takes few tensor operations.

    Attributes:
        knots: `size` points, at each of which a truncated cube begins.
        from_cubes: `size x size`; the truncated cubes times this matrix are the B-splines.
        nodes: The coefficients of the identity.
        derivatives: For orders 1 and 2, the `(size - order) x size` map to the derivative's coefficients.
        modes: `size x (size - 1)` coefficients of the line, the parabola and ever rougher functions. On the
            interval they are uncorrelated, with mean 0 and variance 1.
    """

    knots: Tensor
    from_cubes: Tensor
    nodes: Tensor
    derivatives: dict[int, Tensor]
    modes: Tensor

    def cubes(self, u: Tensor) -> Tensor:
        """`... x size` truncated cubes at `...` points of [0, 1]."""
        return (u[..., None] - self.knots).relu() ** 3

    def __call__(self, u: Tensor) -> Tensor:
        """`... x size` values, which stay constant beyond the interval."""
        return self.cubes(u.clamp(0, 1)) @ self.from_cubes

    def tails(self, u: Tensor) -> Tensor:
        """What to add to the values so that they go on straight beyond the interval."""
        beyond, slopes = (u - u.clamp(0, 1))[..., None], self.derivatives[1]
        return beyond * torch.where(beyond < 0, slopes[0], slopes[-1])


@cache
@torch.inference_mode(False)
@torch.no_grad()
def unit_splines(size: int, device: torch.device) -> UnitSplines:
    """The splines of this size, which is at least 4, in float64."""
    breakpoints = torch.linspace(0, 1, size - 2, dtype=torch.float64, device="cpu")
    splines = BSplines(breakpoints, 3)
    knots = torch.cat([breakpoints.new_tensor([-1.5, -1.0, -0.5]), breakpoints[:-1]])
    from_cubes = torch.linalg.solve(
        (splines.nodes[:, None] - knots).relu() ** 3, spread(*splines.local(splines.nodes, 0), size)
    )
    derivatives = {order: splines.hull(order, 0.0, 1.0, 0.0) for order in (1, 2, 3)}
    grid = (torch.arange(16 * size, dtype=torch.float64, device="cpu") + 0.5) / (16 * size)
    values = spread(*splines.local(grid, 0), size)
    whiten = torch.linalg.inv(torch.linalg.cholesky(values.T @ values / len(grid))).T
    roughness = derivatives.pop(3) @ whiten
    rough = whiten @ torch.linalg.eigh(roughness.T @ roughness).eigenvectors[:, 3:]
    centred = 2 * grid - 1
    legendre = torch.stack([3**0.5 * centred, 5**0.5 * (3 * centred**2 - 1) / 2], 1)
    smooth = whiten @ (values @ whiten).T @ legendre / len(grid)
    modes = torch.cat([smooth, rough], 1)
    return UnitSplines(
        knots.to(device),
        from_cubes.to(device),
        splines.nodes.to(device),
        {order: rows.to(device) for order, rows in derivatives.items()},
        (modes * modes[-1].sign()).to(device),
    )


def coarsened(size: int, factor: int) -> int:
    """How many cubic B-splines there are on every `factor`-th knot of `size` of them."""
    return (size - 3) // factor + 3


@dataclass(frozen=True)
class PairBasis:
    """The functions `Σ f_j(u_j) + Σ f_jk(u_j, u_k) + g(index) + Σ u_j h_j(z)`, where the index is linear in `u`.

    The coefficients are those of the four kinds of term, in this order; the last two are optional. Beyond the unit
    interval, main effects and `g` go on straight, and pair terms stay constant. A varying slope `h_j` is any
    function of unconstrained inputs `z` that stays between its least and its greatest coefficient.

    Attributes:
        dim: The number of inputs.
        resolution: The B-splines of each main effect.
        pairs: The inputs `(j, k)` of each pair term.
        index_resolution: The B-splines of `g`, or 0 for none.
        varying: The inputs that have a varying slope.
        anchors: The number of coefficients of each varying slope.
        refinement: How many intervals between a main effect's knots make one of a pair term's.
    """

    dim: int
    resolution: int
    pairs: Sequence[tuple[int, int]]
    index_resolution: int = 0
    varying: Sequence[int] = ()
    anchors: int = 0
    refinement: int = 1

    @property
    def pair_resolution(self) -> int:
        """The B-splines of a pair term along each of its inputs."""
        return coarsened(self.resolution, self.refinement)

    @property
    def shapes(self) -> list[tuple[int, int]]:
        """For each kind of term: how many there are, and the number of coefficients of each."""
        index = self.index_resolution
        return [
            (self.dim, self.resolution),
            (len(self.pairs), self.pair_resolution**2),
            (min(index, 1), index),
            (len(self.varying), self.anchors),
        ]

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return sum(count * size for count, size in self.shapes)

    def split(self, coefficients: Tensor) -> list[Tensor]:
        """Views of `... x size x draws` coefficients, `... x terms x coefficients x draws` for each of `shapes`."""
        parts = coefficients.split([count * size for count, size in self.shapes], -2)
        return [part.unflatten(-2, shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def __call__(self, u: Tensor, index: Tensor | None = None) -> Tensor:
        """The functions of all terms but the varying slopes, at `... x n x dim` float64 points and their indices."""
        splines = unit_splines(self.resolution, u.device)
        values = splines(u)
        coarse = values if self.refinement == 1 else unit_splines(self.pair_resolution, u.device)(u)
        first, second = (coarse[..., [pair[side] for pair in self.pairs], :] for side in (0, 1))
        parts = [
            (values + splines.tails(u)).flatten(-2),
            (first[..., None] * second[..., None, :]).flatten(-3),
        ]
        if self.index_resolution and index is not None:
            along = unit_splines(self.index_resolution, u.device)
            parts.append(along(index) + along.tails(index))
        return torch.cat(parts, -1)
