"""How measurements depend on the Gaussian function: through a learned warp, with noise before and after it.

With outcomes `t` scaled to about the unit interval, `t = warp⁻¹(g + inner noise) + outer noise`. The outer noise is
carried to the scale of `g` by the slope of the warp at each measurement. The function that the user sees is the
mean of a measurement, which is an increasing function of `g`.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from gpytorch_constraints.bases.warps import OutcomeWarp, centring_bend
from gpytorch_constraints.kernels.pair_prior import heavy_tailed
from gpytorch_constraints.operators.quadrature import gauss_hermite

SIZE = 4  # hyperparameters
_JITTER = 1e-8


@dataclass(frozen=True, eq=False)
class OutcomePrior:
    """What is fixed before the hyperparameters are learned.

    Attributes:
        quantiles: Evenly spaced ones of the outcomes, from 0 to 1. `None` stands for no warp.
        has_discrepancy: Whether the noise is known, so that the inner noise stands for what the model cannot fit.
            Otherwise the two noises share one variance.
        has_inner_noise: If not, all of that variance is the outer noise's.
    """

    quantiles: Tensor | None
    has_discrepancy: bool
    has_inner_noise: bool

    @cached_property
    def warp_centre(self) -> Tensor:
        """The prior centre of the warp's parameters, which takes away some of the skew."""
        assert self.quantiles is not None
        bend = centring_bend(self.quantiles[1:-1, None]).clamp(0.3, 8)
        return torch.cat([0.5 - bend.expm1().log(), bend.new_tensor([1.5, 0])])

    def at(self, white: Tensor) -> "Outcome":
        """For `S x SIZE` standard normal variables."""
        return Outcome(self, white)


class Outcome:
    """The warp at `S` sets of hyperparameters. It gives the outcomes mean 0 and variance 1.

    Attributes:
        slope: `S x 1`, the geometric mean of its slope over the outcomes.
        discrepancy: `S x 1`, the variance on the scale of `g` of what the model cannot fit.
    """

    def __init__(self, prior: OutcomePrior, white: Tensor) -> None:
        first, self.warp = white[:, :1], None
        self.has_inner_noise = prior.has_inner_noise and prior.quantiles is not None
        self.slope = torch.ones_like(first)
        self._outer_share = (1.5 * first - 1).sigmoid() if self.has_inner_noise else self.slope
        self.discrepancy = (3 * heavy_tailed(first) - 7).clamp_max(2).exp() * prior.has_discrepancy
        if prior.quantiles is None:
            return
        raw = torch.cat([1.3 * white[:, 1:3], 0.5 * heavy_tailed(white[:, 3:])], -1)
        self.warp = OutcomeWarp(*(prior.warp_centre + raw).clamp(-10, 10)[..., None].unbind(1))
        z, slopes = self.warp.inside(prior.quantiles)
        self._centre = torch.trapezoid(z)[:, None] / (z.shape[-1] - 1)
        self._spread = (torch.trapezoid((z - self._centre).square())[:, None] / (z.shape[-1] - 1)).sqrt()
        self.slope = slopes[:, 1:-1].log().mean(-1, keepdim=True).exp() / self._spread

    def noises(self, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The inner and the outer variance for a measurement with this variance at a typical level."""
        return variance * (1 - self._outer_share) * self.slope**2, variance * self._outer_share

    def widened(self, variance: Tensor, extra: Tensor) -> tuple[Tensor, Tensor]:
        """The `noises`, with an `extra` variance on the scale of `g`."""
        inner, outer = self.noises(variance)
        return (inner + extra, outer) if self.has_inner_noise else (inner, outer + extra / self.slope**2)

    def gaussian(
        self, t: Tensor, variance: Tensor, inner: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """`n` outcomes with these variances on the scale of `g`: `S x n` values, variances and slopes of the warp.

        Args:
            t: The outcomes.
            variance: `n` or `S x n`.
            inner: If `t` lies in [0, 1], the points at which to take the slopes.
        """
        if self.warp is None:
            z, slopes = t.expand(len(self.slope), -1), self.slope
        else:
            both, slopes = self.warp(t) if inner is None else self.warp.inside(torch.cat([t, inner]))
            count = t.shape[-1]
            z, slopes = (both[:, :count] - self._centre) / self._spread, slopes[:, -count:] / self._spread
        before, after = self.noises(variance)
        return z, before + after * slopes**2 + self.discrepancy + _JITTER, slopes.expand_as(z)

    def inverse(self, g: Tensor) -> Tensor:
        """The outcomes for `S x ...` values of the Gaussian function."""
        if self.warp is None:
            return g
        return self.warp.inverse(torch.addcmul(self._centre, g.flatten(1), self._spread)).view(g.shape)

    def _quadrature(self, g: Tensor, inner: Tensor) -> tuple[Tensor, Tensor]:
        nodes, weights = gauss_hermite(4, g)
        return self.inverse(g[..., None] + inner.clamp_min(1e-300).sqrt()[..., None] * nodes), weights

    def mean(self, g: Tensor, inner: Tensor) -> Tensor:
        """That of the outcome given `S x ...` values, under inner noise of variance `inner`."""
        return torch.matmul(*self._quadrature(g, inner)) if self.has_inner_noise else self.inverse(g)

    def moments(self, g: Tensor, inner: Tensor) -> tuple[Tensor, Tensor]:
        """That mean, and the variance."""
        values, weights = self._quadrature(g, inner)
        mean = values @ weights
        return mean, (values - mean[..., None]).square() @ weights
