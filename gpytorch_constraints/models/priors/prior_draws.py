"""Whole functions drawn from a zero-mean prior, one term of its kernel at a time.

RBF and Matérn terms use random Fourier features, and constants and lines their own. Any other term is
interpolated from its values at pivot points (the Nyström method), which is exact for kernels of low rank. A
vector field is its operators applied to such draws of its potentials, so it obeys its constraint whatever the error of
their features.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from gpytorch.kernels import ConstantKernel, LinearKernel
from gpytorch.means import ZeroMean
from torch import Tensor

from gpytorch_constraints._utils.linalg import concatenate, pivoted_cholesky, solve_lower
from gpytorch_constraints._utils.random import normals
from gpytorch_constraints._utils.warn import warn
from gpytorch_constraints.bases.fourier import Waves
from gpytorch_constraints.domains.base import Domain
from gpytorch_constraints.exceptions import ApproximationWarning
from gpytorch_constraints.kernels.base.rescaled import RescaledKernel
from gpytorch_constraints.kernels.calculus.spectral import random_frequencies
from gpytorch_constraints.kernels.categorical import MixedInputKernel, MixedInputWaves
from gpytorch_constraints.kernels.transformed import PotentialKernel
from gpytorch_constraints.kernels.vanishing import VanishingKernel
from gpytorch_constraints.models.priors.field_prior import FieldSum
from gpytorch_constraints.models.priors.prior import Prior
from gpytorch_constraints.models.priors.terms import Term, columns_of, terms
from gpytorch_constraints.operators import Identity
from gpytorch_constraints.operators.autodiff import Orders
from gpytorch_constraints.operators.matrices import Column, through
from gpytorch_constraints.operators.rows import Lattice, Rows, summed_over_outputs

_CANDIDATES, _PIVOTS = 2048, 1024
_MOST_MOVED = 2**22  # weights that are kept for the steps of a lattice

Features = Callable[[Rows], Tensor]


def draw_prior(
    prior: Prior, domain: Domain, known: Sequence[Rows], count: int, seed: int, frequencies: int = 1024
) -> "_Sum":
    """`count` functions. They share their features, and so the error of that approximation."""
    origin = domain.bounds.mean(0).to(known[0].X)
    if isinstance(prior.covar_module, FieldSum):
        return _Sum(list(_field_terms(prior.covar_module, domain, known, count, seed, frequencies)))
    if isinstance(whole := prior.covar_module, VanishingKernel):
        drawn = draw_prior(Prior(ZeroMean(), whole.base_kernel), domain, known, count, seed, frequencies)
        return _Sum([(_Through(f, (whole.factor * Identity(),), len(w)), w) for f, w in drawn.terms])
    drawn_terms: list[tuple[Features, Tensor]] = []
    for i, term in enumerate(terms(prior.covar_module)):
        features, size = _features(term, domain, known, origin, frequencies, seed + 10 * i + 2)
        drawn_terms.append((features, normals(size, count, seed=seed + 10 * i + 4, like=origin)))
    return _Sum(drawn_terms)


def _features(
    term: Term, domain: Domain, known: Sequence[Rows], origin: Tensor, frequencies: int, seed: int
) -> tuple[Features, int]:
    """Functions whose weights are standard normal under one term, and their number."""
    (offset, scale), amplitude = term.units, (term.variance * origin.new_ones(())).sqrt()
    scale = torch.ones_like(origin) if scale is None else scale
    if (spectrum := random_frequencies(term.kernel, origin, frequencies, seed)) is not None:
        waves = Waves(spectrum[0] / scale, amplitude * spectrum[1].sqrt(), origin)
        return _Fourier(waves), waves.size
    if type(term.kernel) is MixedInputKernel and term.units[1] is None:
        spectrum = random_frequencies(
            term.kernel.embedded_kernel(), term.kernel.embed(origin), frequencies, seed
        )
        assert spectrum is not None
        waves = MixedInputWaves(term.kernel, spectrum[0], amplitude * spectrum[1].sqrt(), origin)
        return _Fourier(waves), waves.size
    if type(term.kernel) is ConstantKernel:
        level = amplitude * term.kernel.constant.sqrt().reshape(1)
        return _Affine(level, origin.new_zeros(len(origin), 1), origin), 1
    if type(term.kernel) is LinearKernel:
        slopes = (amplitude / scale).diag()[:, columns_of(term.kernel) or slice(None)]
        slopes = slopes * term.kernel.variance.sqrt()
        return _Affine((origin - offset) @ slopes, slopes, origin), slopes.shape[1]
    kernel = RescaledKernel(term.kernel, offset + torch.zeros_like(origin), scale, amplitude)
    pivoted = _Nystrom(Prior(ZeroMean(), kernel), domain, known)
    return pivoted, pivoted.size


def _field_terms(
    field: FieldSum, domain: Domain, known: Sequence[Rows], count: int, seed: int, frequencies: int
) -> Iterator[tuple[Features, Tensor]]:
    like, seeds = known[0].X, itertools.count(seed, 1009)
    for term in field.terms:
        kernel, amplitude = term.kernel, (term.variance * like.new_ones(())).sqrt()
        if isinstance(kernel, PotentialKernel):
            for base, column in kernel.potentials(domain.dim):
                drawn = draw_prior(Prior(ZeroMean(), base), domain, known, count, next(seeds), frequencies)
                yield from ((_Through(f, column, len(w)), amplitude * w) for f, w in drawn.terms)
        else:
            features = _Nystrom(Prior(ZeroMean(), kernel), domain, known, field.count)
            yield features, amplitude * normals(features.size, count, seed=next(seeds) + 4, like=like)


@dataclass(frozen=True, eq=False)
class _Through:
    """The `size` features of a potential, under its column of operators."""

    features: Features
    column: Column
    size: int

    def __call__(self, rows: Rows) -> Tensor:
        inner = through(rows, self.column)
        return rows.X.new_zeros(*rows.X.shape[:-1], self.size) if inner is None else self.features(inner)


class _Fourier:
    def __init__(self, waves: Waves) -> None:
        self.waves = waves

    def __call__(self, rows: Rows) -> Tensor:
        return self.waves(rows.X, rows.operator)


@dataclass(frozen=True, eq=False)
class _Affine:
    """The `k` functions `levels + (x - origin) slopes`."""

    levels: Tensor
    slopes: Tensor
    origin: Tensor

    def _partial(self, X: Tensor, orders: Orders) -> Tensor:
        if not any(orders):
            return self.levels + (X - self.origin) @ self.slopes
        return (self.slopes[orders.index(max(orders))] * (sum(orders) == 1)).expand(*X.shape[:-1], -1)

    def __call__(self, rows: Rows) -> Tensor:
        # A fractional Laplacian of a constant is zero. That of a line has been refused by then.
        stencils = rows.operator.stencils(rows.X)
        first, *rest = (each.read_in_chunks(self._partial) * (each.fraction is None) for each in stencils)
        return sum(rest, first)


def _each_output(X: Tensor, outputs: int) -> list[Rows]:
    return [Rows(X, output=k) for k in range(outputs)]


class _Nystrom:
    def __init__(self, prior: Prior, domain: Domain, known: Sequence[Rows], outputs: int = 1) -> None:
        X = torch.cat([domain.sample(_CANDIDATES, seed=0).to(known[0].X), *(rows.X for rows in known)])
        n, candidates = len(X), _each_output(X, outputs)
        variance = prior.variance(candidates)
        # Outputs may differ in their units, and each must be resolved.
        unit = variance.reshape(outputs, n).amax(1).sqrt().clamp_min(1e-150).repeat_interleave(n)

        def column(i: Tensor) -> Tensor:
            return (
                prior.covariance(candidates, _each_output(X[i % n], outputs))[:, i // n][:, 0]
                / unit
                / unit[i]
            )

        pivots, root = pivoted_cholesky(column, variance / unit**2, _PIVOTS, 1e-10)
        self.prior, self.pivots, self.size = prior, _each_output(X[pivots % n], outputs), len(pivots)
        self.factor = unit[pivots, None] * root[pivots]
        self.columns = pivots // n * self.size + torch.arange(self.size, device=X.device)

    def __call__(self, rows: Rows) -> Tensor:
        features = solve_lower(
            self.factor, self.prior.covariance([rows], self.pivots)[..., self.columns].mT
        ).mT
        with torch.no_grad():
            variance = self.prior.variance([rows])
            missed = (variance.sum() - features.square().sum()) / self.prior.uncancelled(
                [rows], variance
            ).sum()
        if missed > 1e-2:
            warn(
                f"Sample paths miss about {missed:.0%} of this kernel's prior variance at these points. If they "
                "lie outside the domain, pass a wider domain=. posterior(X).rsample() is exact, and RBF and "
                "Matérn kernels have no such limit.",
                ApproximationWarning,
            )
        return features


class _Sum:
    """Features times their `size x count` weights, over some terms."""

    def __init__(self, terms: list[tuple[Features, Tensor]]) -> None:
        self.terms, self._moved = terms, dict[int, tuple[Tensor, Tensor]]()

    def _term(self, i: int, rows: Rows) -> Tensor:
        features, weights = self.terms[i]
        if not (
            isinstance(rows, Lattice)
            and isinstance(features, _Fourier)
            and len(rows.steps) * weights.numel() <= _MOST_MOVED
        ):
            return features(rows) @ weights
        # A step only turns each wave, so the sines are needed at the anchors alone.
        if i not in self._moved or self._moved[i][0] is not rows.steps:
            with torch.inference_mode(False):
                self._moved[i] = rows.steps, features.waves.moved(weights, rows.steps).flatten(1)
        return (features(Rows(rows.anchors, rows.operator)) @ self._moved[i][1]).reshape(len(rows), -1)

    def __call__(self, rows: Sequence[Rows]) -> Tensor:
        return summed_over_outputs(self._values, rows)

    def _values(self, rows: Sequence[Rows]) -> Tensor:
        parts = [
            functools.reduce(torch.add, (self._term(i, block) for i in range(len(self.terms))))
            for block in rows
        ]
        return concatenate(parts, -2).movedim(-1, 0)
