"""Where the classes that earlier releases pickled are now. A pickle names each class by its module and its name.

When a class that can be in a pickle moves, or is renamed, it gets an entry here.
"""

import importlib
import sys
from collections.abc import Callable
from functools import cache
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, Self

import torch

_PACKAGE = "gpytorch_constraints"
_STORED = (
    None  # the classes only hold their attributes, from which `models.saving.migration` builds a new model
)

#: From an old module, or "module:name" for one of its classes, to the new one.
MOVED: dict[str, str | None] = {
    "constraints.equations:Observed": "constraints.observed:Observed",
    "distributions.chains": _STORED,
    "distributions.chains_numba": _STORED,
    "distributions.hmc": _STORED,
    "distributions.hmc_numba": _STORED,
    "distributions.hmc_torch": _STORED,
    "distributions.interior": _STORED,
    "distributions.polytope": "distributions.polytopes.polytope",
    "distributions.propagation": "distributions.approximations.propagation",
    "distributions.rejection": _STORED,
    "distributions.sampling": _STORED,
    "distributions.sampling:Diagnostics": "distributions.samplers.sampling:Diagnostics",
    "distributions.sites": "distributions.approximations.sites",
    "distributions.sites:Factor": "distributions.approximations.sites:LikelihoodFactor",
    "distributions.support": "distributions.polytopes.support",
    "distributions.tilting": _STORED,
    "distributions.whitening": _STORED,
    "domains.boundary:BoundaryPart": "domains.parts:BoundaryPart",
    "kernels.deferred": "kernels.structure.deferred",
    "kernels.grid_covariance": "kernels.structure.grid_covariance",
    "kernels.grid_smoother": "kernels.structure.grid_smoother",
    "kernels.rescaled": "kernels.base.rescaled",
    "kernels.trend": "models.priors.trend",
    "kernels.woodbury": "kernels.structure.woodbury",
    "mlls.points:Imposed": "mlls.points:Points",
    "models.blocks.base": _STORED,
    "models.blocks.equations": _STORED,
    "models.blocks.responses": _STORED,
    "models.blocks.streamed": _STORED,
    "models.coupled": _STORED,
    "models.head": _STORED,
    "models.laws.plane:Plane": "models.priors.affine_subspace:AffineSubspace",
    "models.likelihood_views": "models.observations.likelihood_views",
    "models.planning.boundary_prior": _STORED,
    "models.planning.boundary_prior:_Shifted": "models.priors.boundary:ShiftedLifting",
    "models.planning.lifting": "models.priors.lifting",
    "models.planning.outcome_warps": "models.priors.outcome_warps",
    "models.planning.slots": _STORED,
    "models.planning.transforms": "models.priors.transforms",
    "models.report": "models.checking.report",
    "models.routes.additive": _STORED,
    "models.routes.additive_algebra": _STORED,
    "models.routes.features": _STORED,
    "models.routes.field_prior": "models.priors.field_prior",
    "models.routes.grid": _STORED,
    "models.routes.inducing": _STORED,
    "models.routes.kernel": _STORED,
    "models.routes.prior": _STORED,
    "models.routes.spline": _STORED,
    "models.routes.summaries": _STORED,
    "models.training.coordinates": _STORED,
}


class Stored(torch.nn.Module):
    """The attributes of an object whose class is gone. `stored_as` is the name that the class had."""

    stored_as: str

    def __new__(cls, *fields: object) -> Self:
        return super().__new__(cls)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)

    def describe(self) -> None:
        """One solver held this method of another."""


@cache
def _stored(name: str) -> type[Stored]:
    return type(name, (Stored,), {"stored_as": name})


def moved_from(module: str) -> Callable[[str], Any]:
    """The `__getattr__` of a module, which finds the classes that were in it."""
    old = module.removeprefix(f"{_PACKAGE}.")

    def find(name: str) -> Any:
        key = f"{old}:{name}" if f"{old}:{name}" in MOVED else old
        if key not in MOVED or name.startswith("__"):
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        if (target := MOVED[key]) is None:
            return _stored(name)
        new, _, renamed = target.partition(":")
        return getattr(importlib.import_module(f"{_PACKAGE}.{new}"), renamed or name)

    return find


class _Finder:
    """Stands in for the modules that are gone. It comes last, so it is not asked for those that exist."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if any(f"{_PACKAGE}.{key.partition(':')[0]}.".startswith(f"{name}.") for key in MOVED):
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        """The default will do."""

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = moved_from(module.__name__)


sys.meta_path.append(_Finder())
