"""Covariance tapering: an entrywise product with a correlation of compact support, and its sparse Cholesky factor."""

import itertools
from functools import cached_property

import torch
from linear_operator import LinearOperator
from linear_operator.operators import DenseLinearOperator
from torch import Tensor
from torch.linalg import solve_triangular

from gpytorch_constraints._utils.checks import as_positive
from gpytorch_constraints._utils.memory import require_memory
from gpytorch_constraints.linalg.factorized import (
    FactorizedLinearOperator,
    Index,
    Whitening,
    as_covariance,
    as_locations,
    cholesky,
    submatrix,
)

_SMALLEST_BLOCK = 128  # below this, a call of the kernel costs more than the zeros that it would skip


def wendland(squared: Tensor, d: int) -> Tensor:
    """Wendland's C⁴ correlation in `d` dimensions, of squared distances in units of its range."""
    r, j = squared.clamp(torch.finfo(squared.dtype).tiny, 1).sqrt(), d // 2 + 3
    return (1 - r) ** (j + 2) * (1 + (j + 2) * r + (j + 1) * (j + 3) / 3 * r * r)


class TaperedLinearOperator(FactorizedLinearOperator):
    """A covariance times a Wendland correlation, which is zero between points more than `radius` apart.

    The product is a valid covariance, but of another process: one that forgets beyond the radius. Rows that were
    derivatives of one another no longer are. Solves and the log-determinant are exact for the product. They come
    from a block-banded Cholesky factor, and entries outside the band are never computed.

    Args:
        covariance: `... x n x n`, symmetric, such as `kernel(X)`.
        points: `... x n x d`, where each row is measured. Scale the columns to taper them differently.
        radius: The range of the taper, in the units of `points`.

    Example:
        >>> TaperedLinearOperator(kernel(X), X, radius=0.2).add_jitter(0.01).solve(y)
    """

    points: Tensor
    radius: float

    def __init__(self, covariance: LinearOperator | Tensor, points: Tensor, *, radius: float) -> None:
        covariance = as_covariance(covariance)
        self.points, self.radius = as_locations(points, covariance), as_positive(radius, "radius")
        super().__init__(covariance, self.points, radius=self.radius)

    def _taper(self, first: Tensor, second: Tensor) -> Tensor:
        """The correlation of points whose shapes broadcast."""
        steps = [
            ((a - b) / self.radius) ** 2 for a, b in zip(first.unbind(-1), second.unbind(-1), strict=True)
        ]
        return wendland(sum(steps[1:], steps[0]), len(steps))

    def _block(self, rows: Tensor, columns: Tensor) -> Tensor:
        taper = self._taper(self.points[rows, None], self.points[columns])
        return submatrix(self.covariance, rows, columns) * taper

    def _slabs(self) -> list[Tensor]:
        """The rows, in slabs across the longest axis of the points. Only adjacent slabs are correlated."""
        centered = (self.points - self.points.mean(0)).detach().double()
        position, order = (centered @ torch.linalg.eigh(centered.T @ centered)[1][:, -1]).sort()
        edges = [0]
        while (start := edges[-1]) < len(order):
            reach = int(torch.searchsorted(position, position[max(start - 1, 0)] + self.radius))
            edges.append(min(max(reach, start + _SMALLEST_BLOCK), len(order)))
        return [order[start:stop] for start, stop in itertools.pairwise(edges)]

    def _factorize(self) -> "_BlockTridiagonal":
        slabs = self._slabs()
        copies = 24 if torch.is_grad_enabled() else 5
        job = f"The tapered covariance of {len(self.points):,} rows"
        require_memory(copies * sum(len(s) ** 2 for s in slabs), job, "Use a smaller radius.", self.device)
        below = [self._block(lower, upper) for upper, lower in itertools.pairwise(slabs)]
        return _BlockTridiagonal(slabs, [self._block(slab, slab) for slab in slabs], below)

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self._applied(lambda member, columns: member.matmul(columns), rhs)  # type: ignore[attr-defined]

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        first, second = (self.points[(*batch_indices, index)] for index in (row_index, col_index))
        return super()._get_indices(row_index, col_index, *batch_indices) * self._taper(first, second)

    def _part(self, row_index: Index, col_index: Index, *batch_indices: Index) -> LinearOperator:
        points = self.points[batch_indices]
        taper = self._taper(points[..., row_index, None, :], points[..., None, col_index, :])
        return DenseLinearOperator(super()._part(row_index, col_index, *batch_indices).to_dense() * taper)

    def to_dense(self) -> Tensor:
        return super().to_dense() * self._taper(self.points[..., None, :], self.points[..., None, :, :])


class _BlockTridiagonal(Whitening):
    """A symmetric matrix that is block tridiagonal once its rows are grouped into `slabs`."""

    def __init__(self, slabs: list[Tensor], diagonal: list[Tensor], below: list[Tensor]) -> None:
        self._slabs, self._diagonal, self._below = slabs, diagonal, below
        self._undo = torch.cat(slabs).argsort()
        self.like = diagonal[0].new_empty(len(self._undo))

    @cached_property
    def _factor(self) -> tuple[list[Tensor], list[Tensor]]:
        """The blocks of the Cholesky factor, on its diagonal and below."""
        pivots, below = [cholesky(self._diagonal[0])], []
        for diagonal, block in zip(self._diagonal[1:], self._below, strict=True):
            below.append(solve_triangular(pivots[-1], block.T, upper=False).T)
            pivots.append(cholesky(diagonal - below[-1] @ below[-1].T))
        return pivots, below

    def matmul(self, rhs: Tensor) -> Tensor:
        parts = [rhs[slab] for slab in self._slabs]
        sums = [block @ part for block, part in zip(self._diagonal, parts, strict=True)]
        for k, block in enumerate(self._below):
            sums[k], sums[k + 1] = sums[k] + block.T @ parts[k + 1], sums[k + 1] + block @ parts[k]
        return torch.cat(sums)[self._undo]

    def whiten(self, rhs: Tensor) -> Tensor:
        (pivots, below), parts = self._factor, list[Tensor]()
        for k, slab in enumerate(self._slabs):
            part = rhs[slab] - below[k - 1] @ parts[-1] if k else rhs[slab]
            parts.append(solve_triangular(pivots[k], part, upper=False))
        return torch.cat(parts)

    def whiten_transposed(self, rhs: Tensor) -> Tensor:
        (pivots, below), parts = self._factor, list(rhs.split([len(slab) for slab in self._slabs]))
        for k in reversed(range(len(parts))):
            part = parts[k] - below[k].T @ parts[k + 1] if k < len(below) else parts[k]
            parts[k] = solve_triangular(pivots[k].T, part, upper=True)
        return torch.cat(parts)[self._undo]

    def logdet(self) -> Tensor:
        return 2 * torch.cat([pivot.diagonal() for pivot in self._factor[0]]).log().sum()
