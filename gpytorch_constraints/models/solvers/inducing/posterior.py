"""The function given a Gaussian distribution for its inducing values, which hold all that the data have said."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpytorch_constraints._utils.random import normals
from gpytorch_constraints.distributions.approximations.sites import LikelihoodFactor, Sites
from gpytorch_constraints.models.solvers.base import Conditioned, Functions, PredictiveTerms
from gpytorch_constraints.models.solvers.kernel import Factorised, with_mirror
from gpytorch_constraints.operators.quadrature import gauss_hermite
from gpytorch_constraints.operators.rows import Rows

_CHUNK = 2048  # rows
_NODES, _SLIGHT = 7, 1.0  # nats, by which a site may change across that many nodes


class _Averaged(Sites):
    """`exp E log t(u + e)`, for the normal part `e` of the function that the inducing values leave open.

    These give the best variational distribution of those values: Hensman, Matthews, Filippone and Ghahramani (2015),
    "MCMC for variationally sparse Gaussian processes". `e` is small, so three Gauss-Hermite nodes do.
    """

    def __init__(self, sites: Sites, variance: Tensor) -> None:
        self.sites, self.step = sites, math.sqrt(3) * variance.clamp_min(1e-300).sqrt()

    def fixed(self) -> Self:
        averaged = super().fixed()
        averaged.sites = self.sites.fixed()
        return averaged

    def log_prob(self, u: Tensor) -> Tensor:
        below, middle, above = (self.sites.log_prob(u + side * self.step) for side in (-1, 0, 1))
        return (below + 4 * middle + above) / 6

    def tilted(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Where averaging changes the sites little, their own moments are reweighted, which is far quicker."""
        log_mass, center, spread = self.sites.tilted(mean, variance)
        nodes, weights = (part.view(-1, *[1] * center.ndim) for part in gauss_hermite(_NODES, center))
        u = center.detach() + spread.detach().sqrt() * nodes
        plain = self.sites.log_prob(u)
        change = self.log_prob(u) - plain
        if not (change.amax(0) - change.amin(0)).max() <= _SLIGHT:
            return super().tilted(mean, variance)
        # The second term is zero. Its gradient says how the sites' parameters move their tilted distribution.
        before = (weights.log() + (plain - plain.detach())).log_softmax(0)
        after = (before + change).softmax(0)
        center = (after * u).sum(0)
        return log_mass + (before + change).logsumexp(0), center, (after * (u - center) ** 2).sum(0)


@dataclass(eq=False, kw_only=True)
class Induced(Factorised):
    """A `Factorised` whose `M` latent entries are `center + shown c + hidden e`, with `e` integrated out.

    Inference thus sees no more entries than it would with an exact Gaussian process.

    Attributes:
        center: `M` values.
        shown: `M x k`.
        hidden: `M x h`.
    """

    center: Tensor
    shown: Tensor
    hidden: Tensor

    def __post_init__(self) -> None:
        k = self.shown.shape[1]
        self.loc, self.root = self.white.new_zeros(1, k), self.white.new_ones(1, k).diag_embed()

    def unexplained(self, rows: Sequence[Rows]) -> Tensor:
        """The `n` variances that would remain if the inducing values were known."""
        return (self.prior.variance(rows) - self._cross(rows).square().sum(-1)).clamp_min(0)

    def read(self, rows: Sequence[Rows]) -> PredictiveTerms:
        given = super().read(rows)
        rest, joint = given.variance, given.covariance
        assert rest is not None
        assert joint is not None

        def variance() -> Tensor:
            return rest() + (given.features @ self.hidden).square().sum(-1)

        def covariance() -> tuple[Tensor, Tensor]:
            (matrix, reference), loadings = joint(), given.features @ self.hidden
            return matrix + loadings @ loadings.mT, reference

        return PredictiveTerms(
            given.offset + given.features @ self.center, given.features @ self.shown, variance, covariance
        )

    def between(self, left: Sequence[Rows], right: Sequence[Rows]) -> Tensor:
        first, second, n = self._cross(left), self._cross(right), len(self.white)
        spread = (first[..., n:] @ self.hidden) @ (second[..., n:] @ self.hidden).mT
        return self.prior.covariance(left, right) - first @ second.mT + spread

    def extended(self, rows: Sequence[Rows]) -> tuple[Conditioned, Tensor, Tensor]:
        wider, offset, A = super().extended(rows)
        k = len(A)
        center, shown = pad(self.center, (0, k)), pad(self.shown, (0, 0, 0, k))
        hidden = torch.block_diag(self.hidden, torch.eye(k, dtype=A.dtype, device=A.device))
        # The directions of `e` that the rows depend on become the new entries of `c`.
        directions, corner = torch.linalg.qr((A @ hidden).T)
        directions = directions * torch.ones_like(offset).copysign(corner.diagonal().detach())
        moved = hidden @ directions
        shown = torch.cat([shown, moved], 1)
        wider = replace(
            cast(Induced, wider), center=center, shown=shown, hidden=hidden - moved @ directions.T
        )
        return wider, offset + A @ center, A @ shown

    def observing(self, rows: Rows, sites: Sites) -> tuple[Conditioned, LikelihoodFactor]:
        whole = replace(self, shown=torch.cat([self.shown, self.hidden], 1), hidden=self.hidden[:, :0])
        parts = []
        for X in rows.X.split(_CHUNK):
            predictive = whole.read([replace(rows, X=X)])
            assert predictive.variance is not None
            parts.append((predictive.features, predictive.offset, predictive.variance()))
        A, offset, variance = map(torch.cat, zip(*parts, strict=True))
        return whole, LikelihoodFactor(A, offset, _Averaged(sites, variance))

    def _entries(self, draws: Tensor, white: Tensor) -> Tensor:
        return self.center + draws @ self.shown.T + white @ self.hidden.T

    def functions(self, draws: Tensor, seed: int) -> Functions:
        white = normals(len(draws), self.hidden.shape[1], seed=seed + 3, like=draws)
        return super().functions(self._entries(draws, white), seed)

    def pool(self, draws: Tensor, seed: int) -> Functions:
        white = normals(len(draws) // 2, self.hidden.shape[1], seed=seed + 3, like=draws)
        return super().pool(self._entries(draws, with_mirror(white)), seed)
