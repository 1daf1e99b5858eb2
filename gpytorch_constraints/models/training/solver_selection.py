"""What `solver="auto"` does with many rows: learn the kernel by Vecchia's likelihood, then score the solvers."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from gpytorch_constraints._utils.random import thinning
from gpytorch_constraints.kernels.vecchia.metric import neighbor_scales
from gpytorch_constraints.kernels.vecchia.table import is_local
from gpytorch_constraints.linalg.neighbors import NearestNeighbors
from gpytorch_constraints.models.gp.output_gp import OutputGP
from gpytorch_constraints.models.observations.base import Observations
from gpytorch_constraints.models.policy import Decision
from gpytorch_constraints.models.solvers.base import Solver
from gpytorch_constraints.models.solvers.inducing.solver import InducingSolver, Part, divide
from gpytorch_constraints.models.solvers.kernel import KernelSolver
from gpytorch_constraints.models.solvers.neighbors.options import VecchiaOptions
from gpytorch_constraints.models.solvers.neighbors.solver import NeighborSolver
from gpytorch_constraints.models.training.neighbors import fit_by_neighbors, learn_scales
from gpytorch_constraints.models.training.schedule import maximise_per_row, train

ASKED = "it was asked for"
_HELD_OUT = 500  # rows
_PATCHES, _PATCH = 32, 256  # how many patches of how many rows stand for a larger set
_WIDER = 1.1  # the ratio of variances beyond which an approximation is too cautious
_NEGLIGIBLE = 0.002  # nats for each row
_POLISHING_STEPS = 15


def is_free(gp: OutputGP) -> bool:
    """Whether the solver was left to `"auto"`, and each of those that it compares would suit this GP."""
    return (
        gp.policy.scores_solvers
        and gp.decisions["solver"].reason != ASKED
        and gp.decisions["prior"].choice == "kernel"
        and len(gp.data) > _HELD_OUT // 5
        and all(each.is_gaussian and each.is_measured and is_local(each.operator) for each in gp.observations)
    )


def _scored_rows(gp: OutputGP) -> tuple[list[Observations], Observations]:
    """What the solvers are conditioned on, and the training rows that are held out.

    Of very many rows, patches are kept. A random sample would be too sparse to show fine structure.
    """
    data, kept = gp.data, []
    scales = neighbor_scales(gp.solver.prior.covar_module, data.X)
    centers = data.X[thinning(len(data), _PATCHES, data.X)] / scales
    for observed in gp.observations:
        index = torch.arange(len(observed), device=data.X.device)
        if len(observed) > _PATCHES * _PATCH:
            index = NearestNeighbors(observed.X / scales)(centers, _PATCH).cpu().unique().to(index)
        kept.append(index)
    held = thinning(len(kept[0]), min(_HELD_OUT, math.ceil(len(data) / 5)), data.X)
    held_out = Part(data, kept[0][held]).as_observations()
    kept[0] = kept[0][torch.ones_like(kept[0]).index_fill(0, held, 0).nonzero()[:, 0]]
    return [Part(*pair).as_observations() for pair in zip(gp.observations, kept, strict=True)], held_out


def _held_out(solver: Solver, given: Sequence[Observations], held_out: Observations) -> tuple[Tensor, Tensor]:
    """The log predictive density of each held-out row, and the function's variance there."""
    terms = solver.condition(given).read([held_out.rows()])
    assert terms.variance is not None
    variance = terms.variance() + 1e-10 * solver.prior.variance([held_out.rows()])
    total = variance + held_out.noise()
    return -((held_out.y - terms.offset) ** 2 / total + (2 * math.pi * total).log()) / 2, variance


def _vecchia(gp: OutputGP) -> NeighborSolver:
    return NeighborSolver(KernelSolver(gp.solver.prior, gp.domain), 1, VecchiaOptions())


@torch.no_grad()
def choose_by_score(gp: OutputGP, inducing: InducingSolver | None = None) -> None:
    """Give `gp` the first of the low-rank, exact and sparse solvers that predicts held-out rows as well as any."""
    exact, rows = KernelSolver(gp.solver.prior, gp.domain), sum(map(len, gp.observations))
    if rows <= gp.policy.max_exact_rows:
        gp.solver = exact
        gp.record(Decision("solver", "exact", f"{rows:,} rows are few enough"))
        return
    if inducing is None:
        inducing = InducingSolver(exact, 1, gp.data.X[:0], True, gp.policy)
        inducing.is_precise = True
        inducing.adapt(gp.observations)
    solvers: dict[str, Solver] = {"inducing": inducing}
    if rows <= gp.policy.max_scored_exact_rows:
        solvers["exact"] = exact
    solvers["vecchia"] = _vecchia(gp)
    given, held_out = _scored_rows(gp)
    results = {name: _held_out(solver, given, held_out) for name, solver in solvers.items()}
    best = max(results, key=lambda name: results[name][0].mean().item())

    def is_as_good(name: str) -> bool:
        loss = results[best][0] - results[name][0]
        is_worse = loss.mean() > _NEGLIGIBLE + 2 * loss.std().nan_to_num() / math.sqrt(len(loss))
        # Noise hides a too wide variance of the function from the score, so that is compared directly.
        reference = results.get("exact", results["vecchia"])[1]
        return not is_worse and bool((results[name][1] / reference).median() <= _WIDER)

    name = next(filter(is_as_good, solvers), "exact" if "exact" in solvers else "vecchia")
    scores = ", ".join(f"{each} {score.mean():.3f}" for each, (score, _) in results.items())
    reason = (
        f"no other was clearly more accurate, or more certain, on {len(held_out):,} held-out rows (mean log "
        f"densities: {scores})"
    )
    gp.solver = solvers[name]
    gp.record(Decision("solver", name, reason))


def adapt_default(gp: OutputGP, *, is_saved: bool) -> None:
    """Place the inducing points of a new GP. If they cannot follow the user's own kernel, compare the solvers."""
    solver = gp.solver
    if not isinstance(solver, InducingSolver):
        solver.adapt(gp.observations)
        return
    solver.is_precise = gp.policy.scores_solvers
    solver.adapt(gp.observations)
    is_full = len(solver.inducing_points) >= gp.policy.least_inducing_limit
    if is_full and not (is_saved or gp.initial_values.defaults_only) and is_free(gp):
        choose_by_score(gp, solver)


def train_and_choose(gp: OutputGP, fit: Callable[[], None], warm_start: bool) -> None:
    """Train a GP whose solver was left to `"auto"`. `fit` is the usual search, with the solver it finds."""
    rows = sum(map(len, gp.observations))
    noisy = sum(len(part.X) for part in divide(gp.observations)[1])
    if noisy <= gp.policy.max_exact_rows < rows and isinstance(gp.solver, NeighborSolver):
        train(gp.solver, gp, fit, warm_start)  # most rows are free of noise, so there is nothing to compare
        return
    if type(gp.solver) is KernelSolver and noisy <= gp.policy.max_exact_rows:
        train(gp.solver, gp, fit, warm_start)
        if not warm_start and rows >= gp.policy.min_rows_for_scales and learn_scales(gp, _vecchia(gp)):
            maximise_per_row(gp, _POLISHING_STEPS)
        return
    if not warm_start:
        fit_by_neighbors(gp, _vecchia(gp), False)
        choose_by_score(gp)
    if isinstance(gp.solver, InducingSolver) and "scales" not in gp.decisions:
        # Its bound sees every row, and so settles the hyperparameters of a smooth function best.
        gp.solver.is_precise = False
        try:
            train(gp.solver, gp, fit, True)
        finally:
            gp.solver.is_precise = True
        gp.solver.adapt(gp.observations)
    elif warm_start:
        fit_by_neighbors(gp, _vecchia(gp), True)
        gp.solver.adapt(gp.observations)
