"""A posterior that includes the uncertainty of the learned coefficients of equations, to first order."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from gpytorch_constraints.collocation.coefficients import VAGUE, LearnedCoefficients
from gpytorch_constraints.models.observations.base import Observations
from gpytorch_constraints.models.solvers.base import Conditioned, Functions, PredictiveTerms
from gpytorch_constraints.operators.rows import Rows


@dataclass(eq=False)
class UncertainCoefficients(Conditioned):
    """`given` the coefficients, plus `sensitivity(rows)` times `count` standard normals, which come first in `c`.

    The coefficients are those that are learned, or those of an error in the right sides. See `discretisation`.
    """

    given: Conditioned
    sensitivity: Callable[[Sequence[Rows]], Tensor]
    count: int
    weight: float = 1.0

    def __post_init__(self) -> None:
        self.nugget, self.loc = self.given.nugget, torch.nn.functional.pad(self.given.loc, (self.count, 0))
        self.interpolates = self.given.interpolates
        self.root = torch.block_diag(self.loc.new_ones(self.count).diag(), self.given.root[0])[None]

    def _joined(self, rows: Sequence[Rows], features: Tensor) -> Tensor:
        return torch.cat([self.weight * self.sensitivity(rows), features], -1)

    def read(self, rows: Sequence[Rows]) -> PredictiveTerms:
        terms = self.given.read(rows)
        return replace(terms, features=self._joined(rows, terms.features))

    def mean(self, rows: Sequence[Rows]) -> Tensor:
        return self.given.mean(rows)

    def leverages(self, data: Observations, index: Tensor) -> tuple[Tensor, Tensor] | None:
        return self.given.leverages(data, index)

    def unexplained(self, rows: Sequence[Rows]) -> Tensor:
        return self.given.unexplained(rows)

    def between(self, left: Sequence[Rows], right: Sequence[Rows]) -> Tensor | float:
        return self.given.between(left, right)

    def functions(self, draws: Tensor, seed: int) -> Functions:
        return _Shifted(self.given.functions(draws[:, self.count :], seed), self, draws[:, : self.count])

    def pool(self, draws: Tensor, seed: int) -> Functions:
        return _Shifted(self.given.pool(draws[:, self.count :], seed), self, draws[:, : self.count])

    def extended(self, rows: Sequence[Rows]) -> tuple[Conditioned, Tensor, Tensor]:
        given, offset, features = self.given.extended(rows)
        return replace(self, given=given), offset, self._joined(rows, features)

    def at_fitted_coefficients(self) -> Self:
        return replace(self, given=self.given.at_fitted_coefficients(), weight=0.0)


@dataclass(frozen=True, eq=False)
class _Shifted:
    functions: Functions
    owner: UncertainCoefficients
    draws: Tensor

    def __call__(self, rows: Sequence[Rows]) -> Tensor:
        shift = (self.owner.sensitivity(rows) @ self.draws.T).movedim(-1, 0)
        return self.functions(rows) + self.owner.weight * shift


@dataclass(frozen=True, eq=False)
class _Differences:
    centre: Conditioned
    moved: Sequence[Conditioned]
    steps: Tensor

    def __call__(self, rows: Sequence[Rows]) -> Tensor:
        means = torch.stack([each.mean(rows) for each in self.moved], -1)
        return (means - self.centre.mean(rows)[..., None]) / self.steps


def given_coefficients(conditioned: Conditioned) -> Conditioned:
    """The posterior as its solver made it."""
    return (
        given_coefficients(conditioned.given)
        if isinstance(conditioned, UncertainCoefficients)
        else conditioned
    )


def by_finite_differences(
    given: Conditioned, condition: Callable[[], Conditioned], coefficients: LearnedCoefficients, root: Tensor
) -> UncertainCoefficients:
    """For any solver: `condition` again, a short way along each column of the `root` of their covariance."""
    position, sizes, moved = coefficients.get(), coefficients.vague_deviations() / VAGUE, []
    steps = (0.03 / (root / sizes[:, None]).abs().amax(0)).clamp_max(0.5)
    with coefficients.restored():
        for column in (root * steps).T:
            coefficients.set(position + column)
            moved.append(condition())
    return UncertainCoefficients(given, _Differences(given, moved, steps), len(moved))
