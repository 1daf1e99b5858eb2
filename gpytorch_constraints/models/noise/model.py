"""How the noise of one output's measurements differs from row to row, and from a normal distribution."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import torch
from torch import Tensor

from gpytorch_constraints.bases.precision import Float64Module
from gpytorch_constraints.models.noise import outliers
from gpytorch_constraints.models.noise.variance_function import VarianceFunction
from gpytorch_constraints.operators.quadrature import gauss_hermite

NoiseKind = Literal["auto", "constant", "varying", "robust"]

_NODES = 5
_MOST_UNCERTAIN = 1.5  # variance of a log variance; beyond, its mean would be ruled by the farthest node


def check_noise_kind(given: object) -> None:
    """Raise unless `given` is a value of `noise=`."""
    if not isinstance(given, str) or given not in get_args(NoiseKind):
        error = ValueError if isinstance(given, str) else TypeError
        hint = "" if isinstance(given, str) else " Known variances go in train_Yvar."
        raise error(f"noise must be one of {list(get_args(NoiseKind))}, not {given!r}.{hint}")


class NoiseModel(Float64Module):
    """A measurement's variance is the likelihood's, times `variance_function`, times a random multiplier.

    Attributes:
        kind: The value of `noise=`.
        probabilities: Of the multipliers 1, 16, 256 and so on. Only robust noise has any but the first.
        unconstrained: If the constraints raised the noise: the share of it that there is without them, and
            the leave-one-out error there. Otherwise 1 and 0.
    """

    probabilities: Tensor
    unconstrained: Tensor

    def __init__(self, kind: NoiseKind, d: int, like: Tensor) -> None:
        super().__init__()
        self.kind, self.variance_function = kind, VarianceFunction(d, like)
        self.register_buffer("probabilities", like.new_zeros(outliers.COMPONENTS))
        self.register_buffer("unconstrained", like.new_zeros(2))
        self.reset()

    def reset(self) -> None:
        """Forget what was learned."""
        self.variance_function.adopt(None)
        first = torch.zeros_like(self.probabilities)
        first[0] = 1
        self.probabilities = outliers.initial_probabilities(first) if self.is_robust else first
        self.unconstrained = first.new_tensor([1.0, 0.0])

    @property
    def is_robust(self) -> bool:
        return self.kind == "robust"

    @property
    def is_plain(self) -> bool:
        """Whether all rows have the same Gaussian noise."""
        return self.variance_function.is_constant and not self.is_robust

    def distribution(self, X: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
        """What the likelihood's variance is multiplied by for a new measurement: `... x n x j`, and `j` chances.

        They take in both the outliers and the uncertainty about the variance function.
        """
        used = int(self.probabilities.nonzero()[-1]) + 1
        values, chances = outliers.multipliers(level)[:used], self.probabilities[:used]
        if self.variance_function.is_constant:
            return values.expand(*level.shape, -1), chances
        mean, variance = self.variance_function(X, level)
        nodes, weights = gauss_hermite(_NODES, level)
        spread = variance.clamp(1e-300, _MOST_UNCERTAIN).sqrt()[..., None] * nodes
        values = (mean[..., None] + spread).exp()[..., None] * values
        return values.flatten(-2), torch.outer(weights, chances).flatten()


@dataclass(frozen=True, eq=False)
class NewNoise:
    """The noise of new measurements of some outputs, fixed when the posterior was made."""

    models: Sequence[NoiseModel | None]

    @classmethod
    def of(cls, models: Sequence[NoiseModel | None]) -> "NewNoise | None":
        """`None` if each output has one Gaussian noise."""
        copies = [None if model is None or model.is_plain else copy.deepcopy(model) for model in models]
        return cls(copies) if any(copies) else None

    def typical(self, X: Tensor, levels: Tensor) -> Tensor:
        """The variance functions alone. `levels` and the result have the `q` points of one output after another's."""
        columns = levels.unflatten(-1, (len(self.models), X.shape[-2])).unbind(-2)
        logs = [
            torch.zeros_like(level) if model is None else model.variance_function(X, level)[0]
            for model, level in zip(self.models, columns, strict=True)
        ]
        return torch.cat(logs, -1).exp()

    def __call__(self, X: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
        """Multipliers of the variance and their chances, for `... x q x d` points: each `... x (q outputs) x j`."""
        columns = levels.unflatten(-1, (X.shape[-2], len(self.models))).unbind(-1)
        pairs = [
            (torch.ones_like(level)[..., None], level.new_ones(1))
            if model is None
            else model.distribution(X, level)
            for model, level in zip(self.models, columns, strict=True)
        ]
        if len(pairs) == 1:
            return pairs[0]
        pad, most = torch.nn.functional.pad, max(len(chances) for _, chances in pairs)
        values = torch.stack([pad(each, (0, most - each.shape[-1]), value=1) for each, _ in pairs], -2)
        chances = torch.stack([pad(each, (0, most - len(each))) for _, each in pairs])
        return values.flatten(-3, -2), chances.repeat(X.shape[-2], 1)
