"""Replacing a default spline, pair or grid prior by a kernel with several scales, if that predicts better.

Those priors have one lengthscale for each input, or finitely many coefficients, and take all finer detail for noise.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from gpytorch_constraints._utils.sizes import rms, spread
from gpytorch_constraints._utils.warn import silenced
from gpytorch_constraints.constraints.base import Constraint
from gpytorch_constraints.exceptions import ConstraintWarning
from gpytorch_constraints.models.gp.fine_structure import residual_correlation
from gpytorch_constraints.models.gp.output_gp import OutputGP
from gpytorch_constraints.models.gp.residuals import constrained_residuals, leave_one_out
from gpytorch_constraints.models.inputs.data import Data
from gpytorch_constraints.models.planning.options import ModelOptions
from gpytorch_constraints.models.planning.planner import plan_gps
from gpytorch_constraints.models.planning.rebuilding import keep_fixed
from gpytorch_constraints.models.policy import Decision, Plan
from gpytorch_constraints.models.solvers.kernel import KernelSolver
from gpytorch_constraints.models.solvers.neighbors.options import LocalOptions
from gpytorch_constraints.models.solvers.neighbors.solver import NeighborSolver
from gpytorch_constraints.models.training.neighbors import is_guaranteed_on_kernel, search_by_neighbors
from gpytorch_constraints.models.training.objectives import Objective
from gpytorch_constraints.models.training.solver_selection import choose_by_score
from gpytorch_constraints.models.training.stages import fit_gps

_COMPARED = 4000  # rows
_NEGLIGIBLE = 2e-3  # of the outcome's spread: errors that are not worth another fit
_LEVERAGE = 0.02  # the mean, at which a fit averages over about 50 rows
_LEAST_GAIN = 0.02  # as a share of the mean squared error


def _may_be_rough(gp: OutputGP) -> bool:
    """Whether a kernel prior could stand in for that of a fitted GP, and might resolve more."""
    prior = gp.decisions["prior"].choice
    if not (
        gp.policy.scores_solvers
        and prior in ("spline", "pairs", "grid")
        and len(gp.data) >= gp.policy.min_rows_for_scales
        and gp.initial_values.defaults_only
        and any(parameter.requires_grad for parameter in gp.parts.covar_module.parameters())
        and all(each.is_gaussian and each.is_measured for each in gp.observations)
        and is_guaranteed_on_kernel(gp)
    ):
        return False
    if (process := gp.prepare_process()) is None:
        return False
    rows = constrained_residuals(process, gp.data)
    if rms(rows.free_errors) < _NEGLIGIBLE * spread(rows.targets):
        return False
    # On a grid the fit can follow single rows, and its residuals then show nothing.
    is_close = prior == "grid" and bool(1 - rows.freedom.mean() > _LEVERAGE)
    return is_close or residual_correlation(process.conditioned, gp.data).is_significant


def _gains(errors: Tensor, rival: Tensor, weights: Tensor) -> Tensor:
    """By how much each row's squared error falls, as a share of their mean."""
    return (errors.square() - rival.square()) / weights / (errors.square() / weights).mean()


def _is_promising(gp: OutputGP, rival: OutputGP) -> bool:
    """Whether a quick fit of `rival` predicts each row from its neighbours clearly better than `gp` does from all."""
    local = NeighborSolver(
        KernelSolver(rival.solver.prior, rival.domain), 1, LocalOptions(selection="nearest")
    )
    search_by_neighbors(rival, local)
    process = gp.prepare_process()
    assert process is not None
    ours = leave_one_out(process.conditioned, gp.data, _COMPARED)
    theirs = leave_one_out(local.condition(rival.observations), rival.data, _COMPARED)
    gains = _gains(ours.errors, theirs.errors, gp.data.weights()[ours.index])
    return bool(gains.mean() > max(2 * gains.std().item() / math.sqrt(len(gains)), _LEAST_GAIN))


def _is_better(gp: OutputGP, rival: OutputGP, objective: Objective) -> bool:
    """Whether it still is after a full fit, and under the inequalities. If so, `rival` records that."""
    choose_by_score(rival)
    fit_gps([rival], replace(objective, warm_start=True))
    first, second = gp.prepare_process(), rival.prepare_process()
    if first is None or second is None:
        return False
    ours, theirs = constrained_residuals(first, gp.data), constrained_residuals(second, rival.data)
    gain = _gains(ours.errors, theirs.errors, gp.data.weights()[ours.index]).mean().item()
    if gp.inequalities() and not gain > _LEAST_GAIN:
        return False
    reason = (
        f"the {gp.decisions['prior'].choice} prior took fine structure for noise: left-out errors were "
        f"{rms(ours.errors):.3g}, and are {rms(theirs.errors):.3g}"
    )
    rival.record(Decision("prior", "kernel", reason))
    return True


@torch.inference_mode(False)
def refit_if_rough(
    gps: Sequence[OutputGP],
    data: Data | None,
    constraints: Sequence[Constraint],
    options: ModelOptions,
    objective: Objective,
) -> list[OutputGP] | None:
    """New fitted GPs in place of the fitted `gps`, if some of those need a kernel prior."""
    is_default = options.covar_module is options.likelihood is None and options.solver == "auto"
    is_default = is_default and options.inducing_points is None
    if (
        data is None
        or data.categorical
        or not is_default
        or objective.warm_start
        or objective.name != "marginal"
    ):
        return None

    def planned(rough: Sequence[int]) -> list[OutputGP]:
        choices = {gp.outputs[0]: {"prior": gp.decisions["prior"].choice} for gp in gps}
        # The fit chooses the solver again. Any other would place inducing points, or factorise, for nothing.
        choices |= {gps[k].outputs[0]: {"prior": "kernel", "solver": "vecchia"} for k in rough}
        with silenced(ConstraintWarning):  # the model gave these when it was first built
            new = plan_gps(data.to(gps[0].data.X.device), constraints, options, Plan(gps[0].policy, choices))[
                1
            ]
        keep_fixed(gps, new)
        return new

    if not (rough := [k for k, gp in enumerate(gps) if _may_be_rough(gp)]):
        return None
    new = planned(rough)
    if not (
        better := [
            k for k in rough if _is_promising(gps[k], new[k]) and _is_better(gps[k], new[k], objective)
        ]
    ):
        return None
    if others := [
        k for k in range(len(gps)) if k not in better
    ]:  # all GPs of a model are planned on the same rows
        again = new if better == rough else planned(better)
        fit_gps([again[k] for k in others], objective)
        return [new[k] if k in better else gp for k, gp in enumerate(again)]
    return new
