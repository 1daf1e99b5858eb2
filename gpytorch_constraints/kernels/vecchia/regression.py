"""The posterior of a zero-mean process given many rows, from neighbourhoods alone or with a sparse global solve."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn.functional import pad
from torch.quasirandom import SobolEngine

from gpytorch_constraints._utils.linalg import SMOOTH_NUGGET, cholesky, concatenate, solve_lower
from gpytorch_constraints._utils.memory import require_memory
from gpytorch_constraints._utils.random import normals
from gpytorch_constraints._utils.warn import warn
from gpytorch_constraints.exceptions import ConvergenceWarning
from gpytorch_constraints.kernels.calculus.covariances import operator_covariance
from gpytorch_constraints.kernels.vecchia.kriging import Functions, Kriging, LowRankPart, Weights
from gpytorch_constraints.kernels.vecchia.metric import neighbor_scales
from gpytorch_constraints.kernels.vecchia.radial import RadialSum
from gpytorch_constraints.kernels.vecchia.system import MAX_ITERATIONS, SparseSystem
from gpytorch_constraints.kernels.vecchia.table import Column, RowTable, chunk_size
from gpytorch_constraints.linalg.neighbors import (
    NearestNeighbors,
    maximin_order,
    previous_neighbors,
    typical_spacing,
)
from gpytorch_constraints.operators import Identity
from gpytorch_constraints.operators.rows import Rows

_LOADINGS = 2**25  # the most that are held, which limits the rank of the low-rank part
_LEAST_RANK, _MOST_RANK = 32, 256
_LATENT_NOISE = (
    1e-4  # the share of the noise that is counted as part of the latent rows, so that repeats factorise
)
_GAP = 2.0  # how far a point must be from the data to count as in a gap, in typical distances between them
_ACCEPTED = 1e-4  # the relative residual of conjugate gradients


@dataclass(frozen=True, eq=False)
class Regression:
    """A posterior mean, and a Gaussian process for its error.

    Attributes:
        interpolator: Gives the mean from `fitted`.
        fitted: `n x p` values at its table.
        coefficients: The posterior mean of those of the low-rank part.
        errors: The regression on the observations whose errors are taken for those of the mean.
        inducing: The rows whose whitened values are the coefficients of its low-rank part, if it has one.
        inducing_root: The Cholesky factor of their prior covariance.
        posterior_root: A root of the posterior covariance of the coefficients.
        unsolved: The relative residual that conjugate gradients left.
        system: If given, `errors` is the interpolator, and the errors of `fitted` are simulated from this.
    """

    interpolator: Kriging
    fitted: Tensor
    coefficients: Tensor
    errors: Kriging
    inducing: list[Rows]
    inducing_root: Tensor
    posterior_root: Tensor
    unsolved: float = 0.0
    system: SparseSystem | None = None

    @cached_property
    def _roots(self) -> tuple[Tensor | None, Tensor]:
        """A joint root of the covariance of the errors of `fitted`, if they count, and of `coefficients`."""
        if self.system is None:
            return None, self.posterior_root
        at_table, of_coefficients = self.system.simulated_errors()
        return at_table.unflatten(0, self.fitted.shape), of_coefficients

    def _shared_root(self, weights: Weights) -> Tensor:
        """A `... x q x s` root of the covariance of that part of the errors which is not local."""
        at_table, of_coefficients = self._roots
        root = weights.loadings @ of_coefficients
        if at_table is None:
            return root
        return root + torch.einsum("...mp,...mps->...s", weights.values, at_table[weights.index])

    @property
    def nugget(self) -> float:
        return max(self.interpolator.nugget, self.errors.nugget)

    def warn_if_inaccurate(self) -> list[str]:
        """Warn if conjugate gradients stopped far from the solution, and return the note on that."""
        if self.unsolved <= _ACCEPTED:
            return []
        note = f"conjugate gradients left a relative residual of {self.unsolved:.1e} after {MAX_ITERATIONS} steps"
        warn(f"The mean may be inaccurate: {note}. Raise num_neighbors.", ConvergenceWarning)
        return [note]

    def moments(self, rows: Sequence[Rows]) -> tuple[Tensor, Callable[[], Tensor]]:
        """`... x n` means, and what gives their variances."""
        found = [self.interpolator.weights(each) for each in rows]
        mean = concatenate([w.predict(self.fitted) + w.loadings @ self.coefficients for w in found], -1)
        if self.errors is self.interpolator:
            return mean, partial(self._variance, found)
        return mean, partial(self.variance, rows)

    def mean(self, rows: Sequence[Rows]) -> Tensor:
        """`... x n` values."""
        return self.moments(rows)[0]

    def _variance(self, found: Iterable[Weights]) -> Tensor:
        return concatenate([w.variance + self._shared_root(w).square().sum(-1) for w in found], -1)

    def variance(self, rows: Sequence[Rows]) -> Tensor:
        """`... x n` values."""
        return self._variance(map(self.errors.weights, rows))

    def covariance(self, left: Sequence[Rows], right: Sequence[Rows]) -> Tensor:
        """`... x n1 x n2` values. The cost is that of the prior covariance between all their neighbours."""
        sizes = [sum(map(len, side)) for side in (left, right)]
        batch = torch.broadcast_shapes(*(rows.X.shape[:-2] for rows in (*left, *right)))
        if not math.prod([*batch, *sizes]):
            return self.fitted.new_zeros(*batch, *sizes)
        if left is right and sizes[0] == 1:
            return self.variance(left)[..., None]
        first = [self.errors.weights(rows) for rows in left]
        second = first if left is right else [self.errors.weights(rows) for rows in right]
        members = [
            self.errors.error_covariance(*([_member(w, batch, at) for w in side] for side in (first, second)))
            for at in itertools.product(*map(range, batch))
        ]
        a, b = (concatenate([w.loadings for w in side], -2) for side in (first, second))
        # The coefficients have their posterior covariance in place of the prior's.
        roots = [concatenate([self._shared_root(w) for w in side], -2) for side in (first, second)]
        change = roots[0] @ roots[1].mT - a @ b.mT
        total = torch.stack(members).reshape(*batch, *sizes) + change
        return (total + total.mT) / 2 if left is right else total

    def error_functions(self, prior: Functions, count: int, seed: int) -> Functions:
        """Draws of the error, from `count` functions of the prior."""
        rank, like = len(self.posterior_root), self.fitted
        shared = normals(self._roots[1].shape[1], count, seed=seed + 1, like=like)
        drawn = like.new_zeros(0, count)  # the coefficients of these functions
        if rank:
            deviations = (SMOOTH_NUGGET * self.inducing_root.square().sum(1, keepdim=True)).sqrt()
            values = prior(self.inducing).T + deviations * normals(rank, count, seed=seed + 2, like=like)
            drawn = solve_lower(self.inducing_root, values)
        return partial(self._errors, prior, shared, drawn, seed)

    def _errors(
        self, prior: Functions, shared: Tensor, drawn: Tensor, seed: int, rows: Sequence[Rows]
    ) -> Tensor:
        draws = [
            self.errors.error_draws(w, prior, shared.shape[1], seed)
            + (self._shared_root(w) @ shared - w.loadings @ drawn).movedim(-1, 0)
            for w in map(self.errors.weights, rows)
        ]
        return concatenate(draws, -1)


def _member(weights: Weights, batch: torch.Size, at: tuple[int, ...]) -> Weights:
    """One member of a batch of predictors, to which they are first broadcast."""
    own = weights.variance.ndim - 1
    if not own:
        return weights

    def pick(values: Tensor) -> Tensor:
        return values.expand(*batch, *values.shape[own:])[at]

    X = weights.rows.X
    numbers = torch.arange(X.shape[:-1].numel(), device=X.device).reshape(X.shape[:-1])
    rows = Column.of(weights.rows).rows(pick(X), pick(numbers))
    return Weights(rows, *map(pick, (weights.index, weights.values, weights.loadings, weights.variance)))


def local_regression(
    kernel: Kernel, table: RowTable, residual: Tensor, noise: Tensor, num_neighbors: int, is_greedy: bool
) -> Regression:
    """Each prediction from its own neighbours. `residual` and `noise` are `n x p`."""
    scales, none = neighbor_scales(kernel, table.X), noise.new_zeros(0, 0)
    kriging = Kriging(kernel, table, noise, scales, num_neighbors, is_greedy=is_greedy)
    return Regression(kriging, residual, noise.new_zeros(0), kriging, [], none, none)


def vecchia_regression(
    kernel: Kernel, table: RowTable, residual: Tensor, noise: Tensor, num_neighbors: int, *, simulates: bool
) -> Regression:
    """The posterior under a sparse factor of the prior precision.

    The prior is split into a low-rank part, which is kept exact, and a remainder. The remainder's factor is for
    the noise-free rows, with the function's values at every point and in the gaps between points, since it is those
    that screen one another. Conjugate gradients then give their posterior mean, as in Chen, Owhadi and Schäfer
    (2023), "Sparse Cholesky factorization for solving nonlinear PDEs via Gaussian processes". Variances, and the
    preconditioner, come from a second factor: that of the remainder plus the noise.

    Args:
        kernel: The prior covariance.
        table: The observed rows.
        residual: Their `n x p` differences from the prior mean.
        noise: Their `n x p` noise variances.
        num_neighbors: How many points each conditional uses.
        simulates: Whether variances come from solving for draws of the prior instead. That is dearer, but sees what
            equations carry over long distances.
    """
    scales, outputs = neighbor_scales(kernel, table.X), 1 + max(column.output for column in table.columns)
    n, p = noise.shape
    require_memory(
        8 * n * p**2 * num_neighbors + 2 * n * p * _LEAST_RANK + 200 * (p * num_neighbors) ** 2,
        f"A sparse factor for {n:,} points with {num_neighbors:,} neighbours",
        'Use fewer neighbours, or solver="local".',
        noise.device,
    )
    latent = table.with_values(outputs, _in_gaps(table.X, scales))
    order = maximin_order(latent.X / scales)
    neighbors = _neighbors(latent.X / scales, order, num_neighbors)
    rank = min(max(_LOADINGS // (n * p), _LEAST_RANK), _MOST_RANK)
    inducing = [Rows(latent.X[order[: math.ceil(rank / outputs)]], output=k) for k in range(outputs)]
    low_rank, inducing_root = _low_rank_part(kernel, latent, inducing)
    extra = (0, 0, 0, len(latent.X) - n)
    interpolator = Kriging(kernel, latent, pad(_LATENT_NOISE * noise, extra), scales, num_neighbors, low_rank)
    prior = interpolator.sparse_factor(order, neighbors)

    errors = Kriging(kernel, table, noise, scales, num_neighbors, low_rank)
    order = order[order < n]
    if len(latent.X) > n or not table.is_present[:, 0].all():
        # Values screen derivatives better than the reverse, so the points that have them come first.
        order = order[(~table.is_present[order, 0]).byte().argsort(stable=True)]
        neighbors = _neighbors(table.X / scales, order, num_neighbors)
    if p == 1:  # values alone are preconditioned well enough by the nearer half
        neighbors = neighbors[:, : math.ceil(num_neighbors / 2)].contiguous()
    remainder = errors.sparse_factor(order, neighbors)
    system = SparseSystem(
        low_rank.at_table.flatten(0, 1),
        prior,
        remainder,
        table.is_present.reshape(-1, 1),
        (1 - _LATENT_NOISE) * noise.reshape(-1, 1),
    )
    fitted, coefficients, unsolved = system.means(residual.reshape(-1, 1))
    return Regression(
        interpolator,
        fitted.reshape(-1, p),
        coefficients[:, 0],
        interpolator if simulates else errors,
        inducing,
        inducing_root,
        system.coefficient_root,
        unsolved,
        system if simulates else None,
    )


def _neighbors(X: Tensor, order: Tensor, count: int) -> Tensor:
    return previous_neighbors(X, order, min(count, len(X) - 1))[order.argsort()]


def _in_gaps(X: Tensor, scales: Tensor) -> Tensor:
    """Even points of the box of `X` that are much further from `X` than those are from one another."""
    unit = SobolEngine(X.shape[1]).draw(math.ceil(len(X) / 4), dtype=torch.float64).to(X)
    candidates, is_whole = X.amin(0).lerp(X.amax(0), unit), (X.round() == X).all(0)
    nearest = X[NearestNeighbors(X / scales)(candidates / scales, 1)[:, 0]]
    # Tags and codes of categories have nothing between their values.
    candidates = candidates.where(~is_whole, candidates.round())
    gaps = ((nearest - candidates) / scales).norm(dim=1)
    return candidates[(gaps > _GAP * typical_spacing(X / scales)).nonzero()[:, 0]]


def _features(kernel: Kernel, inducing: Sequence[Rows], root: Tensor, rows: Sequence[Rows]) -> Tensor:
    if len(rows) == len(inducing) == 1 and rows[0].operator == Identity():
        cross = RadialSum.of(kernel, rows[0].X).between(rows[0].X, inducing[0].X)
    else:
        cross = operator_covariance(kernel, rows, inducing)
    return solve_lower(root, cross.mT).mT


def _low_rank_part(kernel: Kernel, table: RowTable, inducing: list[Rows]) -> tuple[LowRankPart, Tensor]:
    """What the values at `inducing` explain, and the Cholesky factor of their covariance."""
    covariance = operator_covariance(kernel, inducing, inducing)
    root = cholesky(covariance + (SMOOTH_NUGGET * covariance.diagonal()).diag())[0]
    features = partial(_features, kernel, inducing, root)
    (n, p), device = table.is_present.shape, root.device
    at_table = root.new_empty(n, p, len(root))
    for points in torch.arange(n, device=device).split(chunk_size(2 * p * len(root), device)):
        found = table.by_point(features(table.rows(points)), -2) * table.mask(points)[:, None]
        at_table[points] = found.unflatten(0, (-1, p))
    return LowRankPart(features, at_table), root
