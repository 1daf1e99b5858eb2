"""Interactions among jointly convex inputs, as a sum of convex functions of learned linear indices."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import Parameter
from torch.nn.functional import softplus

from gpytorch_constraints._utils.random import normals
from gpytorch_constraints.bases.pair_cone import DerivativeBound

_COUNT, _FIRST_HEIGHT = 32, 0.01
_GAIN = 4.0  # of the indices over their parameters, so that steps of the usual size move them far enough


class Ridges(torch.nn.Module):
    """`±Σ height softplus(direction · u + offset)` on the unit box, which is convex or concave in the inputs `dims`.

    Its slope along each input has the sign that `bounds` limit from one side, and is zero if they limit both. So a
    function that meets them still does with this added.
    """

    def __init__(self, dims: Sequence[int], bounds: Sequence[DerivativeBound]) -> None:
        super().__init__()
        self.dims = list(dims)
        self.sign = next(each.sign for each in bounds if (each.input, each.order) == (dims[0], 2))
        sides = [[self.sign * b.sign for b in bounds if (b.input, b.order) == (j, 1)] for j in dims]
        self.register_buffer("is_free", torch.tensor([[not each] for each in sides]), persistent=False)
        self.register_buffer("sides", torch.tensor([[sum(each)] for each in sides]), persistent=False)
        white = normals(len(dims) + 1, _COUNT, seed=2, like=torch.zeros(0))
        self.directions, self.offsets = (
            Parameter(white[1:] / math.sqrt(len(dims))),
            Parameter(white[0] / _GAIN),
        )
        self.log_heights = Parameter(torch.zeros(_COUNT))

    def _slopes(self) -> Tensor:
        signed = self.get_buffer("sides") * self.directions.abs()
        return self.directions.where(self.get_buffer("is_free"), signed)

    def _total(self, indices: Tensor) -> Tensor:
        # Beyond its threshold softplus turns linear, with a step that must be below rounding.
        values = softplus(_GAIN * (indices + self.offsets), threshold=50)
        return self.sign * _FIRST_HEIGHT * values @ (2 * self.log_heights).exp()

    def forward(self, unit: Tensor) -> Tensor:
        """`... x n` values at `... x n x d` points."""
        return self._total((unit[..., self.dims] - 0.5) @ self._slopes())

    def least(self, sign: int) -> Tensor:
        """A lower bound on `sign` times the function."""
        return sign * self._total(-sign * self.sign * self._slopes().abs().sum(0) / 2)
