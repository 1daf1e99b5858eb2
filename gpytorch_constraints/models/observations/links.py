"""An increasing map from the Gaussian function to the one that the user sees, and constraints seen through it."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from gpytorch.likelihoods import Likelihood
from torch import Tensor

from gpytorch_constraints.constraints.base import Constraint, Inequality, Level
from gpytorch_constraints.exceptions import InfeasibleError, UnsupportedError
from gpytorch_constraints.likelihoods import measurement
from gpytorch_constraints.likelihoods.quantiles import bisect
from gpytorch_constraints.operators import Identity


def passes_through_link(constraint: Constraint, d: int) -> bool:
    """Whether it only bounds values or fixes the signs of slopes, which an increasing map preserves."""

    def survives(inequality: Inequality) -> bool:
        terms = inequality.operator.constant_terms(d)
        ends = {inequality.lower, inequality.upper}
        is_slope = terms is not None and all(sum(orders) == 1 for orders in terms)
        return inequality.operator == Identity() or (is_slope and ends <= {0, math.inf, -math.inf})

    return bool(constraint.inequalities()) and all(map(survives, constraint.inequalities()))


class Link(ABC):
    """The map, at fixed hyperparameters.

    Attributes:
        name: Of the option that it comes from.
        support: The ends of its range.
        allowed: The part of that which the bounds leave.
    """

    name: str
    support: tuple[float, float]
    allowed = (-math.inf, math.inf)

    def within(self, inequalities: Sequence[Inequality]) -> "Link":
        """Take note of the constant bounds, which rounding in the inverse must not break."""
        ends = [(i.lower, i.upper) for i in inequalities if i.bounds_values and i.source.where is None]
        lower, upper = (
            [end for end in side if not callable(end)] for side in zip(self.support, *ends, strict=True)
        )
        self.allowed = max(lower), min(upper)
        return self

    @abstractmethod
    def __call__(self, f: Tensor) -> Tensor:
        """Elementwise."""

    @abstractmethod
    def guess(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """A value of `f` near the inverse of `y`, and a step that matters there."""

    def inverse(self, y: Tensor) -> Tensor:
        """The `f` that gives `y`; infinite at the ends of the range and beyond."""
        lower, upper = self.support
        with torch.no_grad():
            center, step = self.guess(y)
            far = torch.full_like(y, 40)
            f = center + step * bisect(lambda u: self(center + step * u.sinh()), y, -far, far).sinh()
        if y.requires_grad:
            slope = (self(f + 1e-6 * step) - self(f - 1e-6 * step)) / (2e-6 * step)
            for _ in range(3):  # each step of Newton's method makes one more derivative right
                miss = self(f) - y.nan_to_num(0, 0, 0)
                f = f - (miss - miss.detach()) / slope.clamp_min(1e-100)
        return f.where(y > lower, -math.inf).where(y < upper, math.inf)

    def require_fits(self, constraint: Constraint, d: int) -> None:
        """Raise unless the constraint is linear in the Gaussian function too."""
        if not passes_through_link(constraint, d):
            raise UnsupportedError(
                f"{constraint} cannot be combined with {self.name}, which is nonlinear: only bounds on "
                "the values and monotonicity are supported with it. Leave that option out, and use Bounded for the range."
            )

    def translate(self, inequality: Inequality, like: Tensor) -> Inequality | None:
        """The same inequality for the Gaussian function, or `None` if the range implies it."""
        if inequality.operator != Identity():
            return inequality
        lower, upper = self._level(inequality.lower, like), self._level(inequality.upper, like)
        if lower == math.inf or upper == -math.inf:
            raise InfeasibleError(
                f"No function meets {inequality.source}: {self.name} keeps it inside {self.support}."
            )
        return (
            None if (lower, upper) == (-math.inf, math.inf) else replace(inequality, lower=lower, upper=upper)
        )

    def _level(self, level: Level, like: Tensor) -> Level:
        if callable(level):
            return lambda X: self.inverse(torch.as_tensor(level(X), device=X.device).to(X))
        return self.inverse(like.new_full((1,), level)).item()


class WarpLink(Link):
    """The inverse of one output's warp."""

    name = "outcome_transform"

    def __init__(self, warp: Any) -> None:
        self.warp, self.support = copy.deepcopy(warp).requires_grad_(False), warp.support

    def __call__(self, f: Tensor) -> Tensor:
        return self.warp.inverse(f)

    def guess(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(y), torch.ones_like(y)


class MeanLink(Link):
    """The mean of an observation. `f` is typically within `scale` of `level`."""

    def __init__(self, likelihood: Likelihood, level: Tensor, scale: Tensor) -> None:
        self.likelihood, self.level, self.scale = (
            copy.deepcopy(likelihood).requires_grad_(False),
            level,
            scale,
        )
        self.name, self.support = type(likelihood).__name__, measurement.support(likelihood)

    def __call__(self, f: Tensor) -> Tensor:
        return measurement.conditional_mean(self.likelihood, f)

    def guess(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return self.level, self.scale
