"""One peak, or one valley, whose place is unknown."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from gpytorch_constraints._utils.checks import require_flag
from gpytorch_constraints.constraints.base import Inequality, Restriction, as_indices
from gpytorch_constraints.operators import D


@dataclass(frozen=True, eq=False)
class SignChange(Inequality):
    """The slope `operator` along input `dim` has the sign `sign` up to some point, and the other from there on.

    That is no linear inequality, so `lower` and `upper` are infinite.
    """

    dim: int = 0
    sign: int = 1


class Unimodal(Restriction):
    """The function rises and then falls as input `dim` grows. Either part may be flat, or missing.

    Every draw obeys it everywhere in the domain, with a peak of its own. With several inputs, the peak may
    move with the others.

    Args:
        dim: One input.
        valley: Whether the function falls and then rises instead.
        output: See `Constraint`.
    """

    def __init__(
        self,
        dim: int | str = 0,
        *,
        valley: bool = False,
        output: int | str | Iterable[int] | Iterable[str] | None = None,
    ) -> None:
        super().__init__(output=output, at=None, where=None, num_points=None)
        self.dims = as_indices(dim, "dim")
        if len(self.dims) > 1:
            raise ValueError(f"Unimodal takes one input as dim, not {list(self.dims)}.")
        require_flag(valley, "valley")
        self.valley = valley

    def inequalities(self) -> list[Inequality]:
        (dim,) = self.dims
        return [SignChange(self, D(dim), -math.inf, math.inf, dim=dim, sign=-1 if self.valley else 1)]

    def _arguments(self) -> list[str]:
        return [repr(self.dims[0]), *["valley=True"] * self.valley]
