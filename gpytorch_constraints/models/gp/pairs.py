"""The posterior process of a `PairSolver`. All its predictions are read off whole functions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import torch
from torch import Tensor

from gpytorch_constraints._utils.random import even_normals, fresh_seed
from gpytorch_constraints.inference.factors import ABSORBED
from gpytorch_constraints.models.gp.process import PosteriorProcess
from gpytorch_constraints.models.predictive.composed import Paths
from gpytorch_constraints.models.predictive.mapped import Linked, Pathwise
from gpytorch_constraints.models.predictive.prediction import Prediction
from gpytorch_constraints.models.predictive.quantiles import deviation
from gpytorch_constraints.models.solvers.base import Expansions, Functions
from gpytorch_constraints.models.solvers.pairs.functions import PairFunctions
from gpytorch_constraints.models.solvers.pairs.posterior import PairConditioned
from gpytorch_constraints.operators import Identity, Operator
from gpytorch_constraints.operators.rows import Rows

_MEASUREMENTS = 1024  # that quantiles are taken from


@dataclass(frozen=True, eq=False)
class PairPosterior(PosteriorProcess):
    """`is_batch` says that it stands for a batch of fantasy models, which have no functions beyond their pool."""

    conditioned: PairConditioned
    is_batch: bool = False

    @classmethod
    def of(cls, process: PosteriorProcess) -> "PairPosterior":
        own = {field.name: getattr(process, field.name) for field in fields(process)}
        method = f"{ABSORBED}, then " * (process.likelihood is not None) + "projection of each draw"
        text = f"{method}; means, variances and quantiles are those of {own['conditioned'].num_draws:,} fixed draws"
        return cls(**{**own, "result": replace(own["result"], description=text)})

    def needs_paths(self, operator: Operator) -> bool:
        return True

    def obeying(self, functions: Functions, *, raw: bool = False) -> Paths:
        """The function at the centre of the Gaussian posterior becomes the mean of the projected ones."""
        if not isinstance(functions, Expansions):
            return super().obeying(functions, raw=raw)
        return super().obeying(lambda rows: self.conditioned.pooled(rows).mean(0, keepdim=True), raw=raw)

    @torch.inference_mode(False)
    @torch.no_grad()
    def drawn(self, count: int) -> PairFunctions:
        """`count` new functions."""
        pooled = self.conditioned.pooled
        if self.is_batch:
            return replace(
                pooled, chosen=torch.randint(len(pooled.chosen), (count,), device=pooled.chosen.device)
            )
        return self.conditioned.functions(self.conditioned.loc.expand(count, 0), fresh_seed())

    def _pathwise(self, rows: Sequence[Rows], linked: bool) -> Prediction:
        pooled, picked = self.conditioned.pooled, self.conditioned.picked

        def read(count: int, fixed: bool) -> Tensor:
            paths = self.obeying(
                (pooled if count == len(pooled.chosen) else picked) if fixed else self.drawn(count)
            )
            return (self._linked(paths) if linked else paths)(rows[0])

        return Pathwise(read, (len(pooled.chosen), len(picked.chosen)))

    def predict(self, X: Tensor, operator: Operator, noisy: bool = False) -> Prediction:
        is_mixture = self.new_noise is not None and not self.conditioned.pooled.outcome.has_inner_noise
        if not noisy or self.likelihood is not None or is_mixture:
            return super().predict(X, operator, noisy)
        relative = X.new_ones(X.shape[:-1])
        if self.new_noise is not None:
            multipliers, chances = self.new_noise(X, super().predict(X, operator).mean())
            relative = (multipliers * chances).sum(-1)
        measured = _Measured(self, X, relative)
        return measured if self.link is None else Linked(measured, self.link, self.link.support)

    def mode(self, X: Tensor) -> Tensor:
        return self._linked(self.obeying(self.conditioned.mode))(Rows(X, Identity()))[0][..., None]

    def given(self, X: Tensor, y: Tensor, noise: Tensor, *, project: bool) -> "PairPosterior":
        """A batch of posteriors; see `PairConditioned.given`."""
        return replace(self, conditioned=self.conditioned.given(X, y, noise, project=project), is_batch=True)


class _Terms:
    """What a measurement of each of some functions at `... x n x d` points is made of, all `count x ... x n`."""

    def __init__(self, process: PairPosterior, functions: PairFunctions, X: Tensor, relative: Tensor) -> None:
        self._functions, self._amplitude, self._outcome = (
            functions,
            functions.scales.amplitude,
            functions.outcome,
        )
        self.latent = functions.latent(X)
        inner, outer = (each * relative[..., None] for each in functions.noises(self.latent))
        self._inner, self._outer = deviation(inner), deviation(outer)
        self._expected, spread = self._outcome.moments(self.latent, inner)
        values = functions.listed(functions.scales.level + self._amplitude * self._expected)
        self.mean = process.obeying(lambda rows: values)(Rows(X))
        self.variance = functions.listed(self._amplitude**2 * (spread + outer))

    def measured(self, inner: Tensor, outer: Tensor) -> Tensor:
        """The measurements for standard normal errors that broadcast with `S x ... x n x N`."""
        errors = (
            self._outcome.inverse(self.latent + self._inner * inner) - self._expected + self._outer * outer
        )
        return self.mean + self._amplitude * self._functions.listed(errors)

    def picked(self, index: Tensor, white: Tensor) -> Tensor:
        """Measurements of the functions with `count x ...` numbers, for `count x ... x n x 2` standard normals."""
        sets, each = self.latent.shape[0], self.latent.shape[-1]

        def pick(values: Tensor) -> Tensor:
            return self._functions.listed(values.expand_as(self.latent)).take_along_dim(index[..., None], 0)

        g = pick(self.latent) + pick(self._inner) * white[..., 0]
        owner = (self._functions.chosen[index] // each)[None, ..., None]
        values = self._outcome.inverse(g.expand(sets, *g.shape)).take_along_dim(owner, 0)[0]
        errors = values - pick(self._expected) + pick(self._outer) * white[..., 1]
        return self.mean.take_along_dim(index[..., None], 0) + self._amplitude * errors


class _Measured(Prediction):
    """New measurements, whose noise enters before and after the outcome's warp. `relative` scales its variance."""

    width = 2

    def __init__(self, process: PairPosterior, X: Tensor, relative: Tensor) -> None:
        self.process, self.X, self.relative = process, X, relative

    @cached_property
    @torch.inference_mode(False)
    @torch.enable_grad()
    def _terms(self) -> _Terms:
        return _Terms(self.process, self.process.conditioned.pooled, self.X, self.relative)

    def mean(self) -> Tensor:
        return self._terms.mean.mean(0)

    def variance(self) -> Tensor:
        return self._terms.mean.var(0) + self._terms.variance.mean(0)

    def components(self) -> tuple[Tensor, Tensor | None]:
        sets, each = self._terms.latent.shape[0], self._terms.latent.shape[-1]
        white = even_normals(
            sets * each * 2 * math.ceil(_MEASUREMENTS / (2 * sets * each)), 2, seed=1, like=self.X
        )
        # Mirrored errors would follow the mirrored functions of the pool, so each pair goes to the same function.
        white = white.view(sets, each, -1, 2).permute(2, 3, 0, 1)
        white = white.reshape(*white.shape[:3], *[1] * (self.X.ndim - 1), -1)
        return torch.cat([self._terms.measured(*pair) for pair in white]), None

    def transform(self, pick: Tensor, white: Tensor) -> Tensor:
        terms = _Terms(self.process, self.process.conditioned.picked, self.X, self.relative)
        return terms.picked((pick * len(terms.mean)).long().clamp(0, len(terms.mean) - 1), white)

    def sample(self, count: int) -> Tensor:
        functions = self.process.drawn(count)
        terms = _Terms(self.process, functions, self.X, self.relative)
        if self.process.is_batch:  # its functions repeat, and their errors must not
            index = torch.arange(count, device=self.X.device).view(-1, *[1] * (self.X.ndim - 2))
            return terms.picked(
                index, torch.randn(*terms.mean.shape, 2, dtype=self.X.dtype, device=self.X.device)
            )
        return terms.measured(torch.randn_like(terms.latent), torch.randn_like(terms.latent))
