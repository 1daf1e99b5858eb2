"""The default knots: dense where the data are, and as many as the data can tell apart."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from gpytorch_constraints._utils.sizes import spread
from gpytorch_constraints.bases import SplineBasis
from gpytorch_constraints.bases.knots import place_knots
from gpytorch_constraints.constraints.base import Constraint
from gpytorch_constraints.domains import Box
from gpytorch_constraints.domains.base import Domain
from gpytorch_constraints.models.observations.statistics import (
    MANY_ROWS,
    Design,
    SufficientStatistics,
    summarise,
)

# Knots along each input, by the number of inputs. Later counts are used if the data call for them.
_COUNTS = {1: (32, 64, 128, 256), 2: (11, 18), 3: (5,)}
_COUNTS_FOR_MANY = {1: (512,), 2: (28,), 3: (7,)}
MOST_INTERPOLATED = 100


def default_basis(
    domain: Domain, X: Tensor, y: Tensor, Yvar: Tensor | None, constraints: Sequence[Constraint]
) -> SplineBasis:
    """Cubic splines for `n x d` points and their `n` values."""
    box = Box(*domain.bounds)
    fixed, columns = pinned_knots(domain, constraints), X.cpu().numpy().T
    precise = Yvar is not None and len(y) > 0 and Yvar.median().sqrt() <= 0.01 * spread(y)
    if precise and box.dim == 1 and len(np.unique(columns)) <= MOST_INTERPOLATED:
        fixed = np.concatenate([fixed, columns], 1)

    def build(count: int) -> SplineBasis:
        knots = [place_knots(x, pinned, count) for x, pinned in zip(columns, fixed, strict=True)]
        return SplineBasis(box, knots=knots).to(X.device)

    return refined(build, X, y)


def refined(build: Callable[[int], SplineBasis], X: Tensor, y: Tensor) -> SplineBasis:
    """The coarsest basis that resolves the data. `build` takes the number of knots along each input."""
    counts = knot_counts(X.shape[1], len(y))
    if len(counts) == 1:
        return build(counts[0])
    y, ones = (y - y.mean()) / spread(y), torch.ones_like(y)
    fits = ((basis, summarise(Design.of_splines(basis), X, y, ones)) for basis in map(build, counts))
    return finest_needed(fits, 1e-10 * len(y))[0]


def pinned_knots(domain: Domain, constraints: Sequence[Constraint]) -> np.ndarray:
    """`d x k` values that must be knots: the ends of the domain, and of the regions of constraints."""
    edges = [
        part.bounds for constraint in constraints for part in constraint.boxes(domain) if constraint.where
    ]
    return torch.cat([domain.bounds, *edges]).numpy().T


def knot_counts(d: int, n: int) -> list[int]:
    """The numbers of knots along each of `d` inputs that `n` rows may call for, rising."""
    first, *finer = _COUNTS[d]
    counts = [first, *(count for count in finer if n >= 1.2 * (count + 2) ** d)]
    return counts + [count for count in _COUNTS_FOR_MANY[d] if n > max(MANY_ROWS, 10 * (count + 2) ** d)]


def finest_needed(
    fits: Iterable[tuple[SplineBasis, SufficientStatistics]], negligible: float
) -> tuple[SplineBasis, SufficientStatistics]:
    """Refine whenever an F-test finds that a finer basis explains clearly more than noise would.

    One that gains nothing does not end the search, since the detail may be finer still.

    Args:
        fits: Ever finer bases, each with its summary of the same rows.
        negligible: A misfit that needs no improving.
    """
    rest = iter(fits)
    basis, summary = next(rest)
    while summary.misfit >= negligible and (candidate := next(rest, None)) is not None:
        fine, after = candidate
        extra, left = fine.size - basis.size, after.count - fine.size
        # From a ratio of 2 on, the bias that goes outweighs the variance that comes. Few rows need a margin.
        ratio = 2 if after.count > MANY_ROWS else 3
        if min(extra, left) > 0 and (summary.misfit - after.misfit) / extra > ratio * after.misfit / left:
            basis, summary = candidate
    return basis, summary
