"""Maximin orderings and nearest neighbours, from SciPy's k-d tree. Only indices are computed, on the host.

Guinness (2018), "Permutation and grouping methods for sharpening Gaussian process approximations".
"""

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.spatial import KDTree
from torch import Tensor

_CANDIDATES = 4  # for each point that is already ordered
_LEAST_CANDIDATES = 512
_EXACT_DIMENSIONS = 4  # beyond, exact searches visit much of the tree
_QUERIES = 2**15  # at a time


def _on_host(X: Tensor) -> NDArray[np.float64]:
    return X.detach().cpu().double().numpy()


def _untied(X: Tensor) -> NDArray[np.float64]:
    """The points, moved slightly so that rounding does not choose between the equal distances of a grid."""
    points = _on_host(X)
    if not len(points):
        return points
    return points + 1e-9 * np.ptp(points, axis=0).max() * np.random.default_rng(0).normal(size=points.shape)


def _tree(points: NDArray[np.float64]) -> KDTree:
    return KDTree(points, balanced_tree=False, compact_nodes=False)


def _query(
    tree: KDTree, points: NDArray[np.float64], count: int
) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
    slack = 0.0 if tree.m <= _EXACT_DIMENSIONS else 1.0
    distances, indices = tree.query(points, count, eps=slack)
    return distances.reshape(len(points), count), indices.reshape(len(points), count)


def maximin_order(X: Tensor) -> Tensor:
    """A permutation of `n x d` points from coarse to fine: each is about the furthest from those before it.

    The order is approximate, so that it takes `O(n log n)` time: points are added in rounds, each from a random
    sample a few times as large as the ordered set. The same points always give the same order.
    """
    if len(X) == 0:
        return torch.zeros(0, dtype=torch.long, device=X.device)
    points = _untied(X)
    first = np.square(points - points.mean(0)).sum(1).argmin()
    position = np.argsort(_tree(points).indices)  # queries in this order stay in the processor's cache
    order, waiting = np.array([first]), np.random.default_rng(0).permutation(len(points))
    waiting = waiting[waiting != first]
    while len(waiting):
        count = min(max(_CANDIDATES * len(order), _LEAST_CANDIDATES), len(waiting))
        sample = np.argsort(position[waiting[:count]])
        gaps = _query(_tree(points[order]), points[waiting[sample]], 1)[0][:, 0]
        furthest = np.argsort(-gaps, kind="stable")[: len(order)]
        sample, gaps = sample[furthest], gaps[furthest]
        # A candidate waits if a better one of this round would fill its gap.
        candidates = points[waiting[sample]]
        apart, rivals = _query(_tree(candidates), candidates, min(8, len(sample)))
        is_beaten = (rivals < np.arange(len(sample))[:, None]) & (apart < 0.8 * gaps[:, None])
        taken = sample[~is_beaten.any(1)]
        order, waiting = np.concatenate([order, waiting[taken]]), np.delete(waiting, taken)
    return torch.from_numpy(order).to(X.device)


def previous_neighbors(X: Tensor, order: Tensor, count: int, positions: Tensor | None = None) -> Tensor:
    """For each point, the `count` nearest of those that come before it in `order`, nearest first.

    Args:
        X: `n x d` points.
        order: A permutation of them.
        count: How many neighbours.
        positions: Increasing places in `order`, if only these are wanted.

    Returns:
        `len(positions) x count` indices into `X`. The first few points have too few, and are padded with -1.
    """
    permutation = order.cpu().numpy()
    points = _untied(X)[permutation]
    wanted = np.arange(len(points)) if positions is None else positions.cpu().numpy()
    found = np.full((len(wanted), count), -1)
    start = 0
    while count and start < len(wanted):
        size = min(max(3 * wanted[start] // 2, 2 * count), len(points))
        tree, stop = _tree(points[:size]), int(np.searchsorted(wanted, size))
        by_place = start + np.argsort(np.argsort(tree.indices)[wanted[start:stop]])
        for rows in np.array_split(by_place, 1 + len(by_place) // _QUERIES):
            asked = 3 * count // 2 + 2
            while len(rows):  # later points are among the nearest too, so ask again where too few are left
                near = _query(tree, points[wanted[rows]], min(asked, size))[1]
                is_earlier = near < wanted[rows, None]
                kept = np.argsort(~is_earlier, axis=1, kind="stable")[:, :count]
                chosen = np.where(is_earlier, permutation[near], -1)
                found[rows, : kept.shape[1]] = np.take_along_axis(chosen, kept, 1)
                rows, asked = rows[is_earlier.sum(1) < np.minimum(count, wanted[rows])], 2 * asked
        start = stop
    return torch.from_numpy(found).to(X.device)


class NearestNeighbors:
    """An index of `n x d` points."""

    def __init__(self, X: Tensor) -> None:
        self._tree = _tree(_untied(X))

    @property
    def order(self) -> Tensor:
        """A permutation of the points, on the host, in which those that follow one another are close."""
        return torch.from_numpy(self._tree.indices)

    def __call__(self, X: Tensor, count: int) -> Tensor:
        """The `q x min(count, n)` indices of those nearest to `q x d` points, nearest first."""
        count = min(count, self._tree.n)
        if not count or not len(X):
            return torch.zeros(len(X), count, dtype=torch.long, device=X.device)
        return torch.from_numpy(_query(self._tree, _on_host(X), count)[1]).to(X.device)


def typical_spacing(X: Tensor) -> Tensor:
    """The median distance from one of `n x d` points to the second nearest of the others."""
    some = X[:: 1 + len(X) // 1024]
    return (X[NearestNeighbors(X)(some, 3)[:, -1]] - some).norm(dim=1).median()
