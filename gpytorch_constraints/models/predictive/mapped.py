"""Predictions that are not linear in the Gaussian function: through a link, a likelihood, or whole paths."""

from collections.abc import Callable
from functools import cached_property

import torch
from gpytorch.likelihoods import Likelihood
from torch import Tensor

from gpytorch_constraints._utils.random import even_normals
from gpytorch_constraints.likelihoods import measurement
from gpytorch_constraints.models.observations.counts import RatioLikelihood
from gpytorch_constraints.models.observations.links import WarpLink
from gpytorch_constraints.models.predictive.prediction import Prediction, deviation, representatives
from gpytorch_constraints.models.predictive.quantiles import grouped
from gpytorch_constraints.models.warps.tails import warn_if_tail_dominates
from gpytorch_constraints.operators.quadrature import gauss_hermite

POOL = 384  # the functions that summaries are taken from
_PICKED = 128  # fewer, as an acquisition function reads them thousands of times
_NODES = 96


def hermite(like: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes and weights for a standard normal, along a new axis before those of `like`."""
    nodes, weights = (each.view(-1, *[1] * like.ndim) for each in gauss_hermite(_NODES, like))
    return nodes, weights


def _quadrature(prediction: Prediction) -> tuple[Tensor, Tensor]:
    """`k x ... x n` values of each row, and weights that broadcast with them."""
    centers, variance = prediction.components()
    if variance is None or len(centers) > 1:
        values = representatives(prediction)
        return values, values.new_tensor(1 / len(values))
    nodes, weights = hermite(centers[0])
    return centers + deviation(variance) * nodes, weights


class Linked(Prediction):
    """A prediction passed through an increasing map, whose values lie in `support`."""

    def __init__(
        self, inner: Prediction, link: Callable[[Tensor], Tensor], support: tuple[float, float]
    ) -> None:
        self.inner, self.link, self.support, self.width = inner, link, support, inner.width

    def _map(self, f: Tensor) -> Tensor:
        return self.link(f).clamp(*self.support)

    def mean(self) -> Tensor:
        values, weights = _quadrature(self.inner)
        values = self._map(values)
        mean = (weights * values).sum(0).clamp(*self.support)
        # Quantiles are costly, so they are only asked for if most values lie on one side.
        if isinstance(self.link, WarpLink) and ((weights * (values - mean).sign()).sum(0).abs() > 0.4).any():
            warn_if_tail_dominates(mean, self.quantile, self.link)
        return mean

    def variance(self) -> Tensor:
        values, weights = _quadrature(self.inner)
        values = self._map(values)
        return (weights * (values - (weights * values).sum(0)) ** 2).sum(0)

    def components(self) -> tuple[Tensor, Tensor | None]:
        return self._map(representatives(self.inner)), None

    def quantile(self, levels: Tensor) -> Tensor:
        return self._map(self.inner.quantile(levels))

    def transform(self, pick: Tensor, white: Tensor) -> Tensor:
        return self._map(self.inner.transform(pick, white))

    def sample(self, count: int) -> Tensor:
        return self._map(self.inner.sample(count))


class Measured(Prediction):
    """New observations under a likelihood, given the distribution of the function that it acts on."""

    def __init__(self, inner: Prediction, likelihood: Likelihood) -> None:
        self.inner, self.likelihood, self.width = inner, likelihood, inner.width + 1
        self._expected = Linked(
            inner, lambda f: measurement.conditional_mean(likelihood, f), measurement.support(likelihood)
        )

    def _observe(self, f: Tensor, white: Tensor) -> Tensor:
        f, levels = torch.broadcast_tensors(f, torch.special.ndtr(white).clamp(1e-15, 1 - 1e-15))
        return measurement.observation_quantile(self.likelihood, f, levels)

    def mean(self) -> Tensor:
        return self._expected.mean()

    def variance(self) -> Tensor:
        values, weights = _quadrature(self.inner)
        return self._expected.variance() + (
            weights * measurement.conditional_variance(self.likelihood, values)
        ).sum(0)

    def quantile(self, levels: Tensor) -> Tensor:
        if not isinstance(self.likelihood, RatioLikelihood):
            return super().quantile(levels)
        f, _, shares = grouped(representatives(self.inner).detach().movedim(0, -1))
        return self.likelihood.mixture_quantile(f, shares, levels)

    def components(self) -> tuple[Tensor, Tensor | None]:
        f = representatives(self.inner)
        return self._observe(
            f, even_normals(len(f), 2, seed=1, like=f)[:, 1].reshape(-1, *[1] * (f.ndim - 1))
        ), None

    def transform(self, pick: Tensor, white: Tensor) -> Tensor:
        return self._observe(self.inner.transform(pick, white[..., :-1]), white[..., -1])

    def sample(self, count: int) -> Tensor:
        f = self.inner.sample(count)
        return self._observe(f, torch.randn_like(f))


class Pathwise(Prediction):
    """Values read off whole functions.

    Args:
        read: Gives the `count x ... x n` values of `count` functions: fixed ones, or else new ones.
        sizes: How many fixed functions give the summaries, and how many base samples pick from.
    """

    width = 0

    def __init__(self, read: Callable[[int, bool], Tensor], sizes: tuple[int, int] = (POOL, _PICKED)) -> None:
        self.read, self.sizes = read, sizes

    @cached_property
    @torch.inference_mode(False)
    @torch.enable_grad()
    def _pool(self) -> Tensor:
        return self.read(self.sizes[0], True)

    def mean(self) -> Tensor:
        return self._pool.mean(0).clamp(self._pool.detach().amin(0), self._pool.detach().amax(0))

    def variance(self) -> Tensor:
        return self._pool.var(0)

    def components(self) -> tuple[Tensor, Tensor | None]:
        return self._pool, None

    def transform(self, pick: Tensor, white: Tensor) -> Tensor:
        index = (pick * self.sizes[1]).long().clamp(0, self.sizes[1] - 1)
        return self.read(self.sizes[1], True).take_along_dim(index[..., None], 0)

    def sample(self, count: int) -> Tensor:
        return self.read(count, False)
