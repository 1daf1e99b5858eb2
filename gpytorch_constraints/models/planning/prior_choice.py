"""The one place where the prior of an independent output is chosen."""

from gpytorch.kernels import Kernel
from gpytorch.means import Mean

from gpytorch_constraints.models.planning import defaults
from gpytorch_constraints.models.planning.boundary_choice import boundary_prior, conditions_in
from gpytorch_constraints.models.planning.categorical import build_categorical, reason_for_categorical
from gpytorch_constraints.models.planning.convex_choice import build_convex, reason_for_convex
from gpytorch_constraints.models.planning.curve_choice import build_curve, reason_for_curve
from gpytorch_constraints.models.planning.free_choice import (
    build_warped_inputs,
    default_kernel,
    reason_for_warped_inputs,
)
from gpytorch_constraints.models.planning.grid_choice import build_grid, reason_for_grid
from gpytorch_constraints.models.planning.output_spec import Built, OutputSpec, PriorKind, kernel_prior
from gpytorch_constraints.models.planning.pair_choice import build_pairs, reason_for_pairs
from gpytorch_constraints.models.planning.periodic_choice import build_periodic, reason_for_periodic
from gpytorch_constraints.models.planning.spline_choice import build_spline, reason_for_spline
from gpytorch_constraints.models.planning.structured_prior import is_structured, solver_for, structured_prior
from gpytorch_constraints.models.planning.trials import try_modules
from gpytorch_constraints.models.policy import SAVED, Decision
from gpytorch_constraints.models.priors.additive_prior import additive_terms
from gpytorch_constraints.models.solvers.additive.solver import additive_solver
from gpytorch_constraints.models.solvers.kernel import KernelSolver


def _reason_for_structured(spec: OutputSpec, kernel: Kernel | None) -> str | None:
    if conditions_in(spec.constraints):
        return "it can meet the boundary conditions by construction"
    return "covar_module has low rank, or vanishes on the boundary" if is_structured(kernel) else None


def _build_structured(spec: OutputSpec, kernel: Kernel | None, mean: Mean | None) -> Built | None:
    if conditions_in(spec.constraints):
        prior, kernel, mean = boundary_prior(spec, kernel, mean)
    elif kernel is not None:
        prior, kernel, mean = structured_prior(spec, kernel, mean)
    else:
        return None
    try_modules(prior, spec.domain, spec.data.X)
    return Built(solver_for(prior, spec), kernel, mean)


def _is_additive(spec: OutputSpec, kernel: Kernel | None) -> bool:
    return (
        kernel is not None
        and additive_terms(spec.units.kernel(kernel.to(spec.data.X), spec.output)) is not None
    )


def _reason_for_additive(spec: OutputSpec, kernel: Kernel | None) -> str | None:
    return "covar_module is a sum of splines on separate inputs" if _is_additive(spec, kernel) else None


def _build_additive(spec: OutputSpec, kernel: Kernel | None, mean: Mean | None) -> Built | None:
    if not _is_additive(spec, kernel):
        return None
    prior, kernel, mean = kernel_prior(spec, kernel, mean, defaults.many_input_kernel)
    solver = additive_solver(prior, spec.domain, spec.data.y, spec.policy)
    spec.suggest(kernel)
    return Built(solver, kernel, mean)


def _reason_for_kernel(spec: OutputSpec, kernel: Kernel | None) -> str:
    return "nothing calls for a prior with more structure"


def _build_kernel(spec: OutputSpec, kernel: Kernel | None, mean: Mean | None) -> Built:
    prior, shown, mean = kernel_prior(spec, kernel, mean, lambda *_: default_kernel(spec))
    try_modules(prior, spec.domain, spec.data.X)
    if kernel is not None:
        spec.suggest(kernel)
    return Built(KernelSolver(prior, spec.domain), shown, mean)


#: The first that gives a reason, and can be built, is taken. The keys are part of the saved format.
PRIORS = {
    "periodic": PriorKind(reason_for_periodic, build_periodic, enforces=True),
    "structured": PriorKind(_reason_for_structured, _build_structured, enforces=True),
    "pairs": PriorKind(reason_for_pairs, build_pairs),
    "additive": PriorKind(_reason_for_additive, _build_additive),
    "convex": PriorKind(reason_for_convex, build_convex),
    "categorical": PriorKind(reason_for_categorical, build_categorical),
    "curve": PriorKind(reason_for_curve, build_curve),
    "spline": PriorKind(reason_for_spline, build_spline),
    "grid": PriorKind(reason_for_grid, build_grid),
    "warped inputs": PriorKind(reason_for_warped_inputs, build_warped_inputs),
    "kernel": PriorKind(_reason_for_kernel, _build_kernel),
}


def choose_prior(
    spec: OutputSpec, kernel: Kernel | None, mean: Mean | None, saved: str | None
) -> tuple[Built, Decision]:
    """The prior for the user's kernel and mean, if any. A `saved` choice replaces the default one."""
    reasons = {name: kind.reason(spec, kernel) for name, kind in PRIORS.items()}
    names = [name for name in PRIORS if reasons[name]]
    is_given = kernel is not None or spec.basis is not None or spec.is_approximate
    is_free = not (is_given or any(PRIORS[name].enforces for name in names))
    for name in [saved, *names] if is_free and saved in PRIORS else names:
        if (built := PRIORS[name].build(spec, kernel, mean)) is not None:
            return built, Decision("prior", name, reasons[name] or SAVED)
    raise AssertionError("The last prior always applies.")
