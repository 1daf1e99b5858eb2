"""Fitting by Vecchia's likelihood, on a fixed minibatch of its terms so that L-BFGS can be used."""

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial

import torch
from gpytorch.kernels import ScaleKernel
from torch import Tensor

from gpytorch_constraints._utils.priors import log_prior
from gpytorch_constraints._utils.ranks import has_group, together
from gpytorch_constraints.kernels.vecchia.likelihood import Minibatch
from gpytorch_constraints.kernels.vecchia.metric import neighbor_scales
from gpytorch_constraints.linalg.neighbors import maximin_order, typical_spacing
from gpytorch_constraints.models.gp.output_gp import OutputGP
from gpytorch_constraints.models.mechanisms.slices import choose_slices
from gpytorch_constraints.models.observations.equations import EquationObservations
from gpytorch_constraints.models.policy import Decision
from gpytorch_constraints.models.priors.scales import add_scale, scales_of
from gpytorch_constraints.models.solvers.gauss_newton import linearised
from gpytorch_constraints.models.solvers.neighbors.solver import NeighborSolver
from gpytorch_constraints.models.training.fitting import GPOptimizer
from gpytorch_constraints.models.training.inducing import pilot_fit
from gpytorch_constraints.models.training.schedule import train
from gpytorch_constraints.models.training.starts import shorter, suggested

Values = dict[Tensor, Tensor]  # for some parameters

_SEARCH_TERMS, _SEARCH_NEIGHBORS, _FINAL_NEIGHBORS = 2000, 14, 20
_TRIAL_STEPS, _SEARCH_STEPS, _FINAL_STEPS = 10, 20, 25
_TOLERANCE = 0.05  # nats that a step must gain
_UNIT = 50.0  # nats: up to this total gain, the optimiser's tolerance is absolute
_SIGNIFICANT = 2.0  # nats that another scale must gain, after paying for its priors
_PILOT_POINTS = 500  # of one equation


class _Objective:
    """The log posterior given only as much data as a minibatch holds, in units of `_UNIT`."""

    def __init__(self, gp: OutputGP, solver: NeighborSolver, batch: Minibatch) -> None:
        self.gp, self.solver, self.batch, self.terms = gp, solver, batch, len(batch.weights)

    def __call__(self) -> Tensor:
        self.solver.minibatch = self.batch
        try:
            evidence = self.solver.log_evidence(self.gp.observations) + self.gp.data.log_jacobian()
        finally:
            self.solver.minibatch = None
        return (evidence * self.terms / self.batch.weights.sum() + log_prior(self.gp)) / _UNIT

    def maximise(self, starts: Callable[[GPOptimizer], list[Tensor]], steps: int) -> float:
        """Move to the maximum near the best of the starts, and return its height in nats."""
        optimizer = GPOptimizer([self.gp], self)
        optimizer.tolerances = {"ftol": _TOLERANCE / _UNIT, "gtol": _TOLERANCE / _UNIT, "maxls": 6}
        optimizer.has_cliffs = True  # which keeps the first step moderate, however many terms there are
        optimizer.run(starts(optimizer), 1, steps)
        return _UNIT * optimizer.value(optimizer.encode())


def _present(optimizer: GPOptimizer) -> list[Tensor]:
    return [optimizer.encode()]


def _encoded(starts: list[Values], optimizer: GPOptimizer) -> list[Tensor]:
    return [optimizer.encode(start) for start in starts]


def _search_objective(gp: OutputGP, solver: NeighborSolver) -> _Objective:
    """A small minibatch. With equal weights, differences between its values are log likelihood ratios."""
    batch = solver.draw_minibatch(
        gp.observations, min(_SEARCH_TERMS, solver.options.batch_size), _SEARCH_NEIGHBORS
    )
    return _Objective(gp, solver, replace(batch, weights=batch.weights.mean().expand_as(batch.weights)))


def is_guaranteed_on_kernel(gp: OutputGP) -> bool:
    """Whether clipping and slices would guarantee its inequalities. Virtual points cannot follow fine scales."""
    inequalities = gp.inequalities()
    sliced = choose_slices(inequalities, gp.domain, gp.policy.max_slice_inputs)[1]
    return all(each.bounds_values or each in sliced for each in inequalities)


def can_add_scales(gp: OutputGP) -> bool:
    """Whether the kernel is a default one that is being learned, and its constraints hold at any scale."""
    scales = scales_of(gp.parts.covar_module) if gp.initial_values.defaults_only else []
    return (
        0 < len(scales) < gp.policy.max_scales
        and all(parameter.requires_grad for scale in scales for parameter in scale.parameters())
        and all(observed.is_gaussian and observed.is_measured for observed in gp.observations)
        and is_guaranteed_on_kernel(gp)
    )


def _log_lengthscale(scale: ScaleKernel) -> Tensor:
    return scale.base_kernel.raw_lengthscale.data


def _starts(gp: OutputGP, scales: list[ScaleKernel], new: ScaleKernel) -> list[list[Values]]:
    """Ways to place a `new` term, each with its candidates: in the noise, above all, between two, or as half of one."""

    def placed(term: ScaleKernel, like: ScaleKernel, ratio: float, variance: Tensor) -> Values:
        lengthscale = _log_lengthscale(like) + math.log(ratio)
        return {term.base_kernel.raw_lengthscale: lengthscale, term.raw_outputscale: variance.detach().log()}

    ordered = sorted(scales, key=lambda scale: _log_lengthscale(scale).mean().item())
    finest, coarsest = ordered[0], ordered[-1]
    data, X = gp.data, gp.data.X / neighbor_scales(finest, gp.data.X)
    # From a third of the finest lengthscale down to the spacing of the data, below which a term is just noise.
    shortest = min(max(2 * typical_spacing(X).item(), 1e-5), 0.25)
    ratios = [shortest ** (1 - k / 4) * 3 ** (-k / 4) for k in range(5)]
    hidden = 0.7 * data.noise().median() + 1e-6 * finest.outputscale
    is_default = data.noise_model is not None and data.noise_parameter.requires_grad
    quieter = {data.noise_parameter: data.noise_parameter.data + math.log(0.3)} if is_default else {}
    between = [
        placed(new, fine, 1, 0.3 * fine.outputscale.minimum(coarse.outputscale))
        | {new.base_kernel.raw_lengthscale: (_log_lengthscale(fine) + _log_lengthscale(coarse)) / 2}
        for fine, coarse in itertools.pairwise(ordered)
    ]
    return [
        [placed(new, finest, ratio, hidden) | quieter for ratio in ratios],
        [placed(new, coarsest, ratio, coarsest.outputscale) for ratio in (4, 16)],
        *([start] for start in between[::-1]),
        [
            placed(new, scale, 0.5, 0.2 * scale.outputscale) | placed(scale, scale, 2, scale.outputscale)
            for scale in scales
        ],
    ]


def _gains_by_a_scale(gp: OutputGP, objective: _Objective) -> bool:
    """Try one more term. Keep it if the data ask for it; else change nothing."""
    kernel, before = gp.parts.covar_module, {parameter: parameter.data for parameter in gp.learned()}
    level, scales = objective.maximise(_present, _SEARCH_STEPS), scales_of(kernel)
    fitted = {parameter: parameter.data for parameter in before}
    for starts in _starts(gp, scales, add_scale(kernel)):
        found = objective.maximise(partial(_encoded, [fitted | start for start in starts]), _TRIAL_STEPS)
        if found > level + _SIGNIFICANT:
            reason = f"the last raised the log posterior of {objective.terms:,} points by {found - level:.0f}"
            gp.record(Decision("scales", str(len(scales) + 1), reason))
            return True
    del kernel.kernels[-1]
    for parameter, data in before.items():
        parameter.data = data
    return False


def learn_scales(gp: OutputGP, solver: NeighborSolver) -> bool:
    """Add Matérn terms to a fitted default kernel for as long as they raise the likelihood. Say whether any did."""
    if not can_add_scales(gp):
        return False
    objective, count = _search_objective(gp, solver), 0
    while can_add_scales(gp) and _gains_by_a_scale(gp, objective):
        count += 1
    return count > 0


def search_by_neighbors(gp: OutputGP, solver: NeighborSolver) -> None:
    """A cold fit on a small minibatch, with as many scales as that asks for."""
    _search_objective(gp, solver).maximise(
        lambda each: [*suggested(gp, each), *shorter(gp, each)], _SEARCH_STEPS
    )
    learn_scales(gp, solver)


def fit_by_neighbors(gp: OutputGP, solver: NeighborSolver, warm_start: bool) -> None:
    """Search on a small minibatch, and finish on the solver's own, with neighbours in the learned metric."""
    if not warm_start:
        search_by_neighbors(gp, solver)
    batch = solver.draw_minibatch(gp.observations, solver.options.batch_size, _FINAL_NEIGHBORS)
    _Objective(gp, solver, batch).maximise(_present, _FINAL_STEPS)


@contextmanager
def _at_rows(observed: EquationObservations, index: Tensor | slice) -> Iterator[None]:
    """For a while, an equation holds at these of its points only."""
    whole = observed.X, observed.y, observed.known
    observed.X, observed.y, observed.known = observed.X[index], observed.y[index], 0 * observed.y[index]
    try:
        yield
    finally:
        observed.X, observed.y, observed.known = whole


def _fit_coarsely(gp: OutputGP, fit: Callable[[], None]) -> None:
    """Fit on a few even points of each large equation, and linearise at all its points about that solution."""
    large = [
        observed for observed in gp.equations if len(observed) > _PILOT_POINTS and not observed.is_adaptive
    ]
    with ExitStack() as stack:
        for observed in large:
            order = maximin_order(observed.X / neighbor_scales(gp.solver.prior.covar_module, observed.X))
            stack.enter_context(_at_rows(observed, order[:_PILOT_POINTS]))
        fit()
        with torch.no_grad():
            coarse = gp.solver.condition(gp.observations)
    for observed in linearised(large):
        parts = []
        for start in range(0, len(observed), _PILOT_POINTS):
            with _at_rows(observed, slice(start, start + _PILOT_POINTS)):
                parts.append(observed.values_under(coarse.mean))
        observed.around = torch.cat(parts, -1)


def _require_same_data(gp: OutputGP) -> None:
    if not has_group():
        raise ValueError("distributed=True needs a job: call torch.distributed.init_process_group first.")
    tensors = [*(t for observed in gp.observations for t in (observed.X, observed.y)), *gp.learned()]
    sums = together(lambda: [(t.numel(), t.detach().sum().item()) for t in tensors], "summing the data")
    if any(not torch.allclose(torch.tensor(each), torch.tensor(sums[0])) for each in sums):
        raise ValueError(
            "With distributed=True, every rank must build the same model on all the data, and the ranks differ. For "
            "data that are split between ranks, use ConstrainedGP.from_batches."
        )


@train.register
def _train(solver: NeighborSolver, gp: OutputGP, fit: Callable[[], None], warm_start: bool) -> None:
    if solver.options.distributed:
        _require_same_data(gp)
    if gp.equations:  # they tie together points that are far apart, which no term of the likelihood sees
        pilot_fit(gp, solver, partial(_fit_coarsely, gp, fit))
    else:
        fit_by_neighbors(gp, solver, warm_start)
