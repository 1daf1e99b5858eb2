"""The default warp of an outcome: a shifted logarithm within the range of the data, and straight beyond it.

On `t = (y - min) / (max - min)` it is `log(1 + (exp(k) - 1) t) / k`. The strength `k` is 0 for the identity,
large for noise that is proportional to the level, and negative for the mirror image. No choice of units matters.
"""

import math

import torch
from torch import Tensor

from gpytorch_constraints._utils.sizes import spread
from gpytorch_constraints.bases.warps import away_from_ends, mirrored
from gpytorch_constraints.likelihoods.interval import Interval
from gpytorch_constraints.models.warps.columns import WarpColumn

_MOST_SHORTFALL = 4.0  # as a multiple of the rise


def _size(strength: Tensor) -> Tensor:
    return strength.abs().clamp_min(1e-12)


def skew_log_slope(t: Tensor, strength: Tensor) -> Tensor:
    """The logarithm of the slope of `skew_warp`."""
    size = _size(strength)
    return (size.expm1() / size).log() - (size.expm1() * mirrored(t, strength).clamp(0, 1)).log1p()


def skew_warp(t: Tensor, strength: Tensor) -> Tensor:
    """An increasing map of the whole line, with 0 and 1 fixed. The arguments broadcast."""
    size, s = _size(strength), mirrored(t, strength)
    inside = s.clamp(0, 1)
    w = (size.expm1() * inside).log1p() / size + (s - inside) * skew_log_slope(t, strength).exp()
    return mirrored(w, strength)


def skew_unwarp(w: Tensor, strength: Tensor) -> Tensor:
    """The inverse of `skew_warp`."""
    size, s = _size(strength), mirrored(w, strength)
    inside = s.clamp(0, 1)
    t = ((size * inside).expm1() + (s - inside) * size * (size * inside).exp()) / size.expm1()
    return mirrored(t, strength)


def skew_candidates(y: Tensor, strengths: Tensor) -> tuple[Tensor, Tensor]:
    """`n` values under each of `k` strengths, with their own mean and spread: `k x n`; and `k` log Jacobians."""
    t, strengths = (y - y.min()) / (y.max() - y.min()), strengths[:, None]
    w = skew_warp(t, strengths)
    stretch = spread(y) / spread(w)[:, None]
    log_slopes = skew_log_slope(away_from_ends(t), strengths) + (stretch / (y.max() - y.min())).log()
    return y.mean() + stretch * (w - w.mean(-1, keepdim=True)), log_slopes.sum(-1)


class SkewColumn(WarpColumn):
    """`skew_warp` for one output. The warped data keep their mean and spread, and so their units.

    It starts as the identity, which it is exactly while `strength` is 0.
    """

    strength: Tensor
    ends: Tensor

    def __init__(self, y: Tensor) -> None:
        super().__init__(Interval(-math.inf, math.inf), y)
        self.set_strength(y, y.new_zeros(()))

    def _adapt(self, y: Tensor) -> None:
        self.register_buffer("strength", y.new_zeros(()))
        self.register_buffer("ends", y.new_tensor([0.0, 1.0]))

    @property
    def is_identity(self) -> bool:
        return bool(self.strength == 0)

    def set_strength(self, y: Tensor, strength: Tensor) -> None:
        """Take on a strength, relative to the range of the `n` values `y`."""
        self._adapt(y)
        self.centre, self.scale = y.new_zeros(()), y.new_ones(())
        if strength != 0:
            self.strength, self.ends = strength.clone(), torch.stack([y.min(), y.max()])
            w = self._warp(y)
            self.scale = spread(w) / spread(y)
            self.centre = w.mean() - self.scale * y.mean()

    def _unit(self, y: Tensor) -> Tensor:
        return (y.double() - self.ends[0]) / (self.ends[1] - self.ends[0])

    def _warp(self, y: Tensor) -> Tensor:
        return y if self.is_identity else skew_warp(self._unit(y), self.strength)

    def _unwarp(self, w: Tensor) -> Tensor:
        return w if self.is_identity else self.ends[0].lerp(self.ends[1], skew_unwarp(w, self.strength))

    def _log_slope(self, y: Tensor) -> Tensor:
        if self.is_identity:
            return torch.zeros_like(y)
        return skew_log_slope(self._unit(y), self.strength) - (self.ends[1] - self.ends[0]).log()

    def _bends(self) -> list[Tensor]:
        return list(self.ends.new_tensor([0.0, 1.0]))

    def shortfall(self, rise: Tensor) -> Tensor:
        """How much larger a warped `rise` beyond the data would have to be, to stand for a logarithm that went on."""
        growth = (self.strength * self.scale * rise).clamp_min(1e-9)
        return rise.abs() * (growth.expm1() / growth - 1).clamp_max(_MOST_SHORTFALL)
