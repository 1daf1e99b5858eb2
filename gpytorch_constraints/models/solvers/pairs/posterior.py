"""The posterior of a pair process: Gaussian for each set of hyperparameters, then projected onto the shapes."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from gpytorch_constraints._utils.memory import require_memory
from gpytorch_constraints._utils.random import uniforms
from gpytorch_constraints.bases.pair_cone import DerivativeBound, PairCone
from gpytorch_constraints.inference.pair_projection import ConeProjector
from gpytorch_constraints.models.observations.base import Observations
from gpytorch_constraints.models.solvers.base import Conditioned, PredictiveTerms
from gpytorch_constraints.models.solvers.pairs.fantasies import update
from gpytorch_constraints.models.solvers.pairs.functions import PairFunctions, Scales
from gpytorch_constraints.models.solvers.pairs.gaussian import WeightPosterior, white_noise
from gpytorch_constraints.models.solvers.pairs.outcome import Outcome
from gpytorch_constraints.models.solvers.pairs.weights import Weights, spaced
from gpytorch_constraints.operators.rows import Rows

_DRAWS_AT_ONCE = 512
_POOL, _LARGE_POOL, _PROJECTED_FANTASY_POOL = 256, 1024, 32
_FEW_COEFFICIENTS = 260  # for which the large pool costs little
_PILOT, _PILOT_TOLERANCE = 64, 0.02  # draws that measure the bias of the projection, and how closely
_COMPARED = 64  # training rows, at and between which projected and Gaussian draws are compared


class PairConditioned(Conditioned):
    """It has no vector `c`. `read` gives the moments of fixed Gaussian draws, and `functions` projects new ones.

    Args:
        gaussian: The weights given the data, at `S` sets of hyperparameters.
        outcome: The warp at the same sets.
        scales: The user's units.
        bounds: The shapes, in the unit box.
        t: The `n x d` training inputs in the unit box.
        variances: Their `S x n` noise variances on the scale of the Gaussian function.
        noise: `S x 1`, the variance of a new measurement, in scaled units.
        learns_noise: Whether that variance was estimated, and so may be raised.
        num_draws: The size of the pool. The default suits the size of the basis.
        seed: Fixes the pool.
    """

    interpolates = False

    def __init__(
        self,
        gaussian: WeightPosterior,
        outcome: Outcome,
        scales: Scales,
        bounds: Sequence[DerivativeBound],
        t: Tensor,
        variances: Tensor,
        noise: Tensor,
        *,
        learns_noise: bool,
        num_draws: int | None,
        seed: int,
    ) -> None:
        self._gaussian, self._space, self._t, self._variances = gaussian, gaussian.space, t, variances
        self._num_picked = num_draws or _POOL
        num_draws = num_draws or (_LARGE_POOL if self._space.basis.size <= _FEW_COEFFICIENTS else _POOL)
        self._noise, self._learns_noise, self.num_draws, self._seed = noise, learns_noise, num_draws, seed
        self.loc, self.root, self.nugget = t.new_zeros(1, 0), t.new_zeros(1, 0, 0), 0.0
        self._cone = PairCone(self._space.basis, bounds, t.device, self._space.process.direction)
        self._each = 2 * math.ceil(num_draws / (2 * len(noise)))
        weights = gaussian.draw(self._each, seed, mirrored=True)
        every = torch.arange(num_draws, device=t.device) * (self._each * len(noise)) // num_draws
        self._unprojected = PairFunctions(
            self._space, outcome, scales, *outcome.noises(noise), weights, every
        )
        self._typical_rows = (
            t[spaced(len(t), _COMPARED, t.device)] if len(t) else self._space.process.prior.quantiles
        )

    @cached_property
    def _projector(self) -> tuple[ConeProjector, Tensor]:
        """With the mean of the basis over the data, which a repair keeps."""
        projector = ConeProjector(self._cone, self._space.roots, self._gaussian.design, self._gaussian.factor)
        return projector, self._space.linear(self._typical_rows)[0].mean(1)

    def _project(self, weights: Weights) -> tuple[Weights, Tensor]:
        projector, centring = self._projector
        steps, gap = projector(weights.coefficients)
        coefficients = self._cone.repair(weights.coefficients + projector.coefficients(steps), centring)
        return Weights(coefficients, weights.others + steps[:, self._space.constrained :]), gap

    @cached_property
    def _offset(self) -> Weights:
        """What is added to Gaussian draws, so that the mean of their projections is near the projection of their mean.

        A projection raises the slopes that are too low and keeps those that are too high. Where the data say little,
        the mean would then climb too steeply. Of a shift across a condition, about half survives the projection.
        """
        projector, count = self._projector[0], 2 * max(_PILOT // (2 * len(self._noise)), 2)
        mean, draws = self._gaussian.mean(), self._gaussian.draw(count, self._seed - 1, mirrored=True)
        steps, _ = projector(Weights.joined([mean, draws]).coefficients, tolerance=_PILOT_TOLERANCE)
        shift = 2 * (steps[..., :1] - steps[..., 1:].mean(-1, keepdim=True))
        return Weights(projector.coefficients(shift), shift[:, self._space.constrained :])

    def _project_draws(self, draws: Weights) -> tuple[Weights, Tensor]:
        offset = self._offset
        return self._project(Weights(draws.coefficients + offset.coefficients, draws.others + offset.others))

    @cached_property
    @torch.inference_mode(False)
    @torch.no_grad()
    def _pool(self) -> tuple[PairFunctions, Tensor, Tensor]:
        """The projected pool, the standard deviation of each draw's random constant, and the projection's gap.

        Projection narrows the draws and moves them, and that is no evidence about the function. What it moves at
        the data becomes a random constant in each draw, which keeps every shape. The rest joins the noise.
        """
        free, rows = self._unprojected, self._typical_rows
        weights, gap = self._project_draws(free.weights)
        # New rows fall both between the old ones and outside them.
        towards = 0.3 * (1 - 2 * (torch.arange(len(rows), device=rows.device)[:, None] % 2)).to(rows)
        moves = (rows.lerp(rows.roll(1, 0), towards).clamp(0, 1) - rows) * self._space.process.prior.numeric
        points = torch.stack([rows, rows + moves])
        both = Weights.joined([free.weights, weights])
        before, after = self._space.values(points, both).chunk(2, -1)
        moved = (after - before).mean(-1).square()
        displacement = moved[:, 0].mean(-1, keepdim=True) * bool(len(self._t))
        lost = (before.var(-1) - after.var(-1) + moved)[:, 1].mean(-1, keepdim=True)
        inner, outer = free.outcome.widened(self._noise, (lost - displacement).relu() * self._learns_noise)
        constant = (displacement + free.outcome.discrepancy).sqrt()[..., None]
        weights = weights.shifted(constant * self._white(1, self._each, self._seed + 1, mirrored=True))
        return replace(free, weights=weights, inner_noise=inner, outer_noise=outer), constant, gap

    @property
    def pooled(self) -> PairFunctions:
        """The fixed functions that summaries are taken from."""
        return self._pool[0]

    @property
    def picked(self) -> PairFunctions:
        """Those among which base samples pick. They may be fewer, as an acquisition function reads them often."""
        pooled = self.pooled
        return (
            pooled
            if len(pooled.chosen) <= self._num_picked
            else pooled.first(self._num_picked // len(self._noise))
        )

    @property
    def gap(self) -> Tensor:
        """What the projection of the pool left to the final repair, in posterior standard deviations."""
        return self._pool[2]

    def _white(self, size: int, count: int, seed: int, *, mirrored: bool) -> Tensor:
        return white_noise(len(self._noise), size, count, seed, self.loc, mirrored=mirrored)

    def functions(self, draws: Tensor, seed: int) -> PairFunctions:
        sets, count, (pooled, constant, _) = len(self._noise), len(draws), self._pool
        size = 3 * count * self._gaussian.design.shape[-1]
        require_memory(size, f"Drawing {count:,} functions", "Draw fewer at a time.", draws.device)
        each, most = max(math.ceil(count / sets), 1), _DRAWS_AT_ONCE // sets
        parts = [
            self._project_draws(
                self._gaussian.draw(min(most, each - start), seed + 2 + start, mirrored=False)
            )[0]
            for start in range(0, each, most)
        ]
        weights = Weights.joined(parts).shifted(constant * self._white(1, each, seed + 1, mirrored=False))
        return replace(
            pooled, weights=weights, chosen=uniforms(sets * each, seed=seed, like=draws).argsort()[:count]
        )

    @cached_property
    @torch.inference_mode(False)
    @torch.no_grad()
    def mode(self) -> PairFunctions:
        """The projection of the Gaussian mean, at the most probable hyperparameters."""
        return replace(
            self.pooled, weights=self._project(self._gaussian.mean())[0], chosen=self.pooled.chosen[:1]
        )

    def read(self, rows: Sequence[Rows]) -> PredictiveTerms:
        values = self._unprojected(rows).movedim(0, -1)
        mean = values.mean(-1)
        root = (values - mean[..., None]) / math.sqrt(values.shape[-1])

        def variance() -> Tensor:
            return root.square().sum(-1)

        return PredictiveTerms(mean, root[..., :0], variance, lambda: (root @ root.mT, variance()))

    def leverages(self, data: Observations, index: Tensor) -> tuple[Tensor, Tensor]:
        free = self._unprojected
        leverages = self._gaussian.leverages(self._t, self._variances, index).mean(0)
        variances = data.noise()[index] / free.scales.amplitude**2
        inner, outer = free.outcome.noises(variances * self._relative_noise)
        _, spread = free.outcome.moments(
            free.latent(data.X[index]).mean(-1), inner + free.outcome.discrepancy
        )
        return leverages, free.scales.amplitude**2 * (spread + outer).mean(0).clamp_min(1e-12)

    @property
    def _relative_noise(self) -> Tensor:
        """`S x 1`: each set's noise variance over the likelihood's, which is their median."""
        return (self._noise / self._noise.flatten().sort().values[len(self._noise) // 2]).nan_to_num(1)

    def given(self, X: Tensor, y: Tensor, noise: Tensor, *, project: bool) -> "PairConditioned":
        """A batch of posteriors given `... x q` more values and their variances.

        A few of the pooled functions are updated as Gaussian ones would be, differentiably in all three. They keep
        their shapes only if they are then projected. `PairCone.repair` alone would move them by several standard
        deviations, far from the new points.
        """
        batch, q = torch.broadcast_shapes(X.shape[:-2], y.shape[:-1], noise.shape[:-1]), X.shape[-2]
        sets, pooled, scales = len(self._noise), self.pooled, self.pooled.scales
        count = min(max((_PROJECTED_FANTASY_POOL if project else _POOL) // sets, 2), self._each)
        size = 8 * batch.numel() * sets * (count if project else 1) * self._space.basis.size
        require_memory(size, f"A batch of {batch.numel():,} fantasy models", "Use a smaller batch.", X.device)
        z, variances, _ = pooled.outcome.gaussian(
            ((y - scales.level) / scales.amplitude).expand(*batch, q).flatten(),
            self._relative_noise * (noise / scales.amplitude**2).expand(*batch, q).flatten(),
        )
        few, white = pooled.first(count), self._white(q, count, self._seed + 2, mirrored=True)
        z, variances = z.reshape(sets, *batch, q), variances.reshape(sets, *batch, q)
        functions = update(few, self._gaussian, X, z, variances, white)
        updated = copy.copy(self)
        updated._pool = (
            replace(few, weights=self._project_batch(functions.summed())) if project else functions,
            *self._pool[1:],
        )
        return updated

    def _project_batch(self, weights: Weights) -> Weights:
        """Project `S x ... x size x N` weights, as so many more draws of this posterior."""
        sets, *batch, _, count = weights.others.shape
        pieces = (
            part.movedim(-2, 1).flatten(2).split(_DRAWS_AT_ONCE // sets, -1)
            for part in (weights.coefficients, weights.others)
        )
        joined = Weights.joined([self._project(Weights(*piece))[0] for piece in zip(*pieces, strict=True)])
        return Weights(
            *(
                part.unflatten(2, (*batch, count)).movedim(1, -2)
                for part in (joined.coefficients, joined.others)
            )
        )
