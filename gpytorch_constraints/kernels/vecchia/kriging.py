"""Predicting each row from its own neighbours, and the joint distribution of the errors that this makes.

With weights `w(x)` on the observations `y`, the error `f(x) - w(x) · y` is a Gaussian process under the prior.
Its covariance is positive semi-definite whichever neighbours are chosen, and a draw of the prior gives a draw of
it. Greedy neighbours are those of Gramacy and Apley (2015), "Local Gaussian process approximation for large
computer experiments".
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpytorch_constraints._utils.linalg import NUGGET, cholesky
from gpytorch_constraints._utils.random import keyed_normals
from gpytorch_constraints.kernels.calculus.covariances import operator_covariance, operator_variance
from gpytorch_constraints.kernels.vecchia.radial import RadialSum
from gpytorch_constraints.kernels.vecchia.table import Column, RowTable, chunk_size
from gpytorch_constraints.linalg.neighbors import NearestNeighbors
from gpytorch_constraints.linalg.sparse_cholesky import SparseInverseCholesky, regress_last
from gpytorch_constraints.operators.rows import Rows

_CANDIDATES = 6  # for each greedy neighbour
_FADING = 0.2  # further neighbours whose weights fall to zero, as a share of the others
_POINTS_AT_ONCE = 512  # against all the neighbours of a set of rows

#: Maps rows to `count x ... x n` values.
Functions = Callable[[Sequence[Rows]], Tensor]


@dataclass(frozen=True, eq=False)
class LowRankPart:
    """The share of the prior that `k` standard normal coefficients explain.

    Attributes:
        features: Maps rows to their `... x n x k` loadings.
        at_table: The `n x p x k` loadings of a table's rows.
    """

    features: Callable[[Sequence[Rows]], Tensor]
    at_table: Tensor


@dataclass(frozen=True, eq=False)
class Weights:
    """The predictors of `... x q` rows.

    Attributes:
        rows: What is predicted.
        index: `... x q x m` neighbours.
        values: `... x q x m x p` weights on their rows.
        loadings: The `... x q x k` loadings of the errors on the coefficients of the low-rank part.
        variance: The `... x q` variances of the errors, given those coefficients.
    """

    rows: Rows
    index: Tensor
    values: Tensor
    loadings: Tensor
    variance: Tensor

    def predict(self, observations: Tensor) -> Tensor:
        """The `... x q` predictions from `n x p` observations."""
        return (self.values * observations[self.index]).sum((-2, -1))

    def matrix(self) -> tuple[Tensor, Tensor]:
        """With no batch: the `u` distinct neighbours, and the `q x (u p)` weights on their rows."""
        points, place = _distinct(self.index)
        zeros = self.values.new_zeros(len(place), len(points), self.values.shape[-1])
        return points, zeros.scatter_add(1, place[..., None].expand_as(self.values), self.values).flatten(1)


def _distinct(index: Tensor) -> tuple[Tensor, Tensor]:
    points, place = index.cpu().unique(return_inverse=True)
    return points.to(index.device), place.to(index.device)


@dataclass(eq=False)
class Kriging:
    """Regression on the neighbouring rows of a table.

    Attributes:
        kernel: The prior covariance.
        table: The rows.
        noise: Their `n x p` noise variances.
        scales: The `d` lengths in which distances are measured.
        num_neighbors: How many points a prediction uses.
        low_rank: If given, the regression is for what this leaves of the prior.
        is_greedy: Whether each neighbour is the one that most reduces the variance, and not the nearest.
        nugget: The largest share of a variance that has been added to factorise a neighbourhood.
    """

    kernel: Kernel
    table: RowTable
    noise: Tensor
    scales: Tensor
    num_neighbors: int
    low_rank: LowRankPart | None = None
    is_greedy: bool = False
    nugget: float = 0.0

    @cached_property
    def _nearest(self) -> NearestNeighbors:
        return NearestNeighbors(self.table.X / self.scales)

    def _factorise(self, index: Tensor) -> tuple[Tensor, Tensor]:
        """The Cholesky factors of `b x m` neighbourhoods, and the `b x (m p) x k` loadings of their rows."""
        covariance = self.table.covariance(self.kernel, index, self.noise)
        reference, loadings = covariance.diagonal(dim1=-2, dim2=-1), covariance[..., :0]
        if self.low_rank is not None:
            loadings = self.low_rank.at_table.index_select(0, index.flatten().clamp_min(0))
            loadings = loadings.view(*covariance.shape[:2], loadings.shape[-1])
            if not (mask := self.table.mask(index)).all():
                loadings = loadings * mask[..., None]
            covariance = covariance.baddbmm(loadings, loadings.mT, alpha=-1)
        root, nugget = cholesky(covariance, reference)
        self.nugget = max(self.nugget, nugget)
        return root, loadings

    def sparse_factor(self, order: Tensor, neighbors: Tensor) -> SparseInverseCholesky:
        """That of the table's `n p` rows, given an order of the points and the `n x m` earlier neighbours of each."""
        (n, m), p = neighbors.shape, len(self.table.columns)
        weights, deviations = self.noise.new_empty(n, p, (m + 1) * p - 1), self.noise.new_empty(n, p)
        # Points that are close share their neighbours, which then stay in the processor's cache.
        for chunk in self._nearest.order.to(order.device).split(chunk_size(((m + 1) * p) ** 2, order.device)):
            root = self._factorise(torch.cat([neighbors[chunk], chunk[:, None]], 1))[0]
            weights[chunk], deviations[chunk] = regress_last(root, p)
        if p > 1:  # a row depends on all rows of its neighbours, and on the earlier ones of its own point
            columns = torch.arange(p, device=order.device)
            index = torch.cat([neighbors, torch.arange(n, device=order.device)[:, None]], 1)
            rows = (index[..., None] * p + columns).clamp_min(-1).flatten(1)[:, None, :-1]
            is_earlier = torch.arange(rows.shape[-1], device=order.device) < m * p + columns[:, None]
            order, neighbors = (
                (order[:, None] * p + columns).flatten(),
                rows.where(is_earlier, -1).flatten(0, 1),
            )
        return SparseInverseCholesky(order, neighbors, weights.flatten(0, 1), deviations.flatten())

    def weights(self, rows: Rows) -> Weights:
        """The best linear predictors of `rows` from their neighbours, differentiable in their points."""
        shape, p = rows.X.shape[:-1], len(self.table.columns)
        X, column = rows.X.reshape(-1, rows.X.shape[-1]), Column.of(rows)
        step = chunk_size((self.num_neighbors * p) ** 2, X.device)
        parts = []
        for points in torch.arange(len(X), device=X.device).split(step):
            own = [column.rows(X[points, None], points[:, None])]
            index, fade = self._neighbors(X[points], rows.output)
            fade = fade.repeat_interleave(p, 1)[..., None]
            root, known = self._factorise(index)
            cross = self.table.cross_covariance(self.kernel, own, index)
            loadings = (
                cross[..., :0]
                if self.low_rank is None
                else self.low_rank.features([column.rows(X[points], points)])[:, None]
            )
            white = torch.linalg.solve_triangular(root, (cross - loadings @ known.mT).mT, upper=False)
            values = torch.linalg.solve_triangular(root.mT, fade * white, upper=True).mT
            explained = loadings.square().sum((1, 2)) + (fade * (2 - fade) * white.square()).sum((1, 2))
            variance = (operator_variance(self.kernel, own)[:, 0] - explained).clamp_min(0)
            parts.append(
                (
                    index,
                    values[:, 0].unflatten(1, (index.shape[1], p)),
                    (loadings - values @ known)[:, 0],
                    variance,
                )
            )
        joined = map(torch.cat, zip(*parts, strict=True))
        return Weights(rows, *(each.reshape(*shape, *each.shape[1:]) for each in joined))

    def _neighbors(self, X: Tensor, output: int) -> tuple[Tensor, Tensor]:
        """Those of `b x d` points, and the share that counts of what each adds to those before it.

        Beyond the nearest `num_neighbors`, a few more count less and less with their distance. That averages the
        predictors from the nearest k points, with weights that vanish wherever the kth and the next change places,
        so that predictions are continuous.
        """
        m, scaled = self.num_neighbors, X / self.scales
        count = m * _CANDIDATES if self.is_greedy else m + math.ceil(_FADING * m) + 1
        near = self._nearest(scaled, count)
        if self.is_greedy and near.shape[1] > m:
            near = self._greedy(X.detach(), output, near)
        if near.shape[1] < count:
            return near, X.new_ones(near.shape)
        squares = (self.table.X[near] / self.scales - scaled[:, None]).square().sum(-1)
        inner, outer = squares[:, m - 1, None], squares[:, -1:]
        width = (outer - inner).clamp_min(0) + 1e-6 * outer + 1e-100  # distances may tie, as on a grid
        return near[:, :-1], (1 - (squares[:, :-1] - inner) / width).clamp(0, 1)

    @torch.no_grad()
    def _greedy(self, X: Tensor, output: int, candidates: Tensor) -> Tensor:
        """Choose among `b x c` candidates by how much the function's value at each would say about that at `X`."""
        points, each = Rows(self.table.X[candidates], output=output), torch.arange(len(X), device=X.device)
        kernel = RadialSum.of(self.kernel, X)
        cross = kernel.between(X[:, None], points.X, output)[:, 0]
        prior = operator_variance(self.kernel, [points])
        variance, floor = prior + self.noise[candidates, output], NUGGET * prior + 1e-300
        root, chosen = X.new_zeros(len(X), self.num_neighbors, candidates.shape[1]), []
        is_free = torch.ones_like(candidates, dtype=torch.bool)
        for step in range(self.num_neighbors):
            best = (cross**2 / variance.maximum(floor)).where(is_free, -1).argmax(1)
            column = (
                kernel.between(points.X[each, best, None], points.X, output)
                - root[each, :step, best][:, None] @ root[:, :step]
            )
            deviation = variance.maximum(floor)[each, best, None].sqrt()
            root[:, step] = column[:, 0] / deviation
            cross = cross - root[:, step] * cross[each, best, None] / deviation
            variance, is_free = variance - root[:, step] ** 2, is_free.scatter(1, best[:, None], False)
            chosen.append(candidates[each, best])
        return torch.stack(chosen, 1)

    def error_covariance(self, left: Sequence[Weights], right: Sequence[Weights]) -> Tensor:
        """The `q1 x q2` prior covariance of the errors of two lists of predictors, which have no batch."""
        (points1, weights1), (points2, weights2) = (_stacked(side).matrix() for side in (left, right))
        rows1, rows2 = ([each.rows for each in side] for side in (left, right))
        table, p = self.table, len(self.table.columns)
        total = operator_covariance(self.kernel, rows1, rows2)
        for points, own in zip(
            points2.split(_POINTS_AT_ONCE), weights2.split(_POINTS_AT_ONCE * p, 1), strict=True
        ):
            total = total - table.cross_covariance(self.kernel, rows1, points) @ own.T
        step = chunk_size(len(points2) * p**2 // 4, points1.device)
        against = []
        for points in points1.split(step):
            known, noise = table.rows(points), self.noise[points].flatten()
            between = table.by_point(table.cross_covariance(self.kernel, known, points2), -2)
            is_same = _row_numbers(points, p)[:, None] == _row_numbers(points2, p)
            direct = table.cross_covariance(self.kernel, rows2, points).T
            against.append((between + is_same * noise[:, None]) @ weights2.T - direct)
        return total + weights1 @ torch.cat(against)

    def error_draws(self, weights: Weights, prior: Functions, count: int, seed: int) -> Tensor:
        """The `count x ... x q` errors for as many functions of the prior. `seed` fixes the noise on the table."""
        index, values = weights.index.flatten(0, -2), weights.values.flatten(0, -3)
        step, p = chunk_size(values.shape[1:].numel() * count // 32, index.device), len(self.table.columns)
        points, place = _distinct(index)
        observed = []
        for some in points.split(_POINTS_AT_ONCE):
            white = keyed_normals(_row_numbers(some, p), count, seed=seed, like=values)
            noise = white * self.noise[some].reshape(-1, 1).sqrt()
            observed.append(
                (self.table.by_point(prior(self.table.rows(some))).T + noise).unflatten(0, (-1, p))
            )
        table = torch.cat(observed)
        predicted = [
            (own.flatten(1)[:, None] @ table[near].flatten(1, 2))[:, 0]
            for own, near in zip(values.split(step), place.split(step), strict=True)
        ]
        return prior([weights.rows]) - torch.cat(predicted).T.reshape(count, *weights.variance.shape)


def _row_numbers(points: Tensor, p: int) -> Tensor:
    return (points[:, None] * p + torch.arange(p, device=points.device)).flatten()


def _stacked(parts: Sequence[Weights]) -> Weights:
    fields = zip(*((each.index, each.values, each.loadings, each.variance) for each in parts), strict=True)
    return Weights(parts[0].rows, *map(torch.cat, fields))
