"""The objects that `solver=` takes in place of `"vecchia"` and `"local"`."""

from dataclasses import dataclass
from typing import ClassVar

from gpytorch_constraints._utils.checks import as_integer, require_flag


@dataclass(frozen=True, kw_only=True)
class NeighborOptions:
    """What both solvers take. Both learn hyperparameters by Vecchia's likelihood."""

    solver_name: ClassVar[str]
    num_neighbors: int = 30
    batch_size: int = 4096
    distributed: bool = False

    def __post_init__(self) -> None:
        for name in ("num_neighbors", "batch_size"):
            object.__setattr__(self, name, as_integer(getattr(self, name), name, minimum=1))
        require_flag(self.distributed, "distributed")


@dataclass(frozen=True, kw_only=True)
class VecchiaOptions(NeighborOptions):
    """`solver="vecchia"`, a sparse inverse Cholesky factor, with other settings than its defaults.

    Args:
        num_neighbors: How many points each conditional uses. Time grows about as its square.
        batch_size: About how many rows' terms of the likelihood `fit` uses.
        distributed: Whether the ranks of a `torch.distributed` job share those terms. All must hold the same data
            and call `fit` together.
    """

    solver_name: ClassVar[str] = "vecchia"


@dataclass(frozen=True, kw_only=True)
class LocalOptions(NeighborOptions):
    """`solver="local"`, each prediction from its own neighbours, with other settings than its defaults.

    Args:
        num_neighbors: How many points each prediction uses.
        selection: `"greedy"` takes the points that most reduce the prediction's variance, from six times as many
            near ones. `"nearest"` takes the nearest, and a fifth more that fade out, so that predictions are continuous.
        batch_size: As for `VecchiaOptions`.
        distributed: Likewise.
    """

    solver_name: ClassVar[str] = "local"
    num_neighbors: int = 50
    selection: str = "greedy"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.selection not in ("greedy", "nearest"):
            raise ValueError(f"selection must be 'greedy' or 'nearest', not {self.selection!r}.")
