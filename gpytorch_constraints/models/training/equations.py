"""Fitting a GP that has equations: first estimates, new linearisations and more points."""

import math
from collections.abc import Callable, Iterable

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpytorch_constraints._utils.priors import log_prior
from gpytorch_constraints.models.gp.output_gp import OutputGP
from gpytorch_constraints.models.observations.equations import EquationObservations, linearised
from gpytorch_constraints.models.solvers.base import Conditioned
from gpytorch_constraints.models.solvers.gauss_newton import CONVERGED, relinearise
from gpytorch_constraints.models.solvers.residuals import SOLVED, function_size, relative_residual
from gpytorch_constraints.models.training.fitting import GPOptimizer
from gpytorch_constraints.models.training.identification import estimate
from gpytorch_constraints.models.training.starts import maximise, shorter, suggested
from gpytorch_constraints.operators.rows import Rows

Values = dict[Tensor, Tensor]  # for some parameters

_CHEAP = 500  # collocation points, up to which a fit may be repeated freely
_HALVINGS, _DOUBLINGS = 4, 7
_MOST_COLLOCATED = 2000  # rows
_MOST_COMPARED = 500  # rows
_NEGLIGIBLE = 0.25  # of the noise's standard deviation, which is 6% of its variance
_REFINEMENTS = 2
_ALTERNATIONS, _FEW_ITERATIONS = 6, 8


def fit_with_equations(gp: OutputGP) -> None:
    """Fit the data alone, estimate the unknowns from that, then fit everything on ever more points."""
    solver, data = gp.solver, [observed for observed in gp.observations if observed.is_measured]
    guess: Values = {}
    unknown = [observed for observed in gp.equations if any(p.requires_grad for p in observed.parameters())]
    if (count := sum(map(len, data))) > 2:
        maximise(gp, lambda: solver.log_evidence(data) + log_prior(gp), count)
        if unknown:
            with torch.no_grad():
                guess, steps = estimate(unknown, solver.condition(data), data[0])
            gp.initial_values.steps.update(steps)
    # Only noisy data gain by breaking an equation between its points, since they are not asked to bear it out.
    exploitable = count > 2 and any(observed.is_structural for observed in gp.equations)
    alone = {p: p.detach().clone() for p in _lengthscales(gp)} if exploitable else {}
    _solve_from_both(gp, guess)
    if solver.has_residual:
        _refine(gp, alone)
        if _lengthen_if_collapsed(gp):
            _solve(gp, floor={parameter: parameter.detach().clone() for parameter in _lengthscales(gp)})
        # A user's kernel has no prior, and its lengthscale can end any distance from all that solve them.
        if gp.initial_values.starts[-1] and _lengthen_if_collapsed(gp, gp.initial_values.starts[-1]):
            _solve(gp, held=True)


def _solve_from_both(gp: OutputGP, guess: Values) -> None:
    """From the estimate of the unknowns, and for nonlinear equations from the user's values too. The better stays.

    A linear equation needs no second fit, since its candidates can be compared before any is optimised.
    """
    if not guess or not linearised(gp.observations):
        _solve(gp, guess=guess)
        return
    start, fits = _snapshot(gp), list[tuple[float, Callable[[], None]]]()
    for values in (guess, {}):
        start()
        try:
            _solve(gp, guess=values)
        except ValueError:
            if not values and not fits:
                raise
            continue
        with torch.no_grad():
            fits.append((gp.log_posterior().item(), _snapshot(gp)))
    max(fits, key=lambda fit: fit[0])[1]()


def _snapshot(gp: OutputGP) -> Callable[[], None]:
    """A function that puts the parameters and the linearisations back as they are now."""
    values = {parameter: parameter.detach().clone() for parameter in gp.learned()}
    around = {observed: observed.around for observed in linearised(gp.observations)}

    def restore() -> None:
        for parameter, value in values.items():
            parameter.data = value.clone()
        for observed, value in around.items():
            observed.around = value

    return restore


@torch.no_grad()
def _lengthen_if_collapsed(gp: OutputGP, start: Values | None = None) -> bool:
    """If the equations do not hold between their points, take longer lengthscales where those mend that.

    With no data the likeliest function is often one that meets each point by a spike, and is flat between them.
    With `start`, the search begins a little below the lengthscales among those values.
    """
    filling = [observed for observed in gp.equations if observed.equation.fills(gp.domain)]
    kernels = [each for each in gp.solver.modules() if isinstance(each, Kernel) and each.has_lengthscale]
    if not filling or not kernels or any(observed.is_structural for observed in filling):
        return False

    def worst() -> float:
        relinearise(gp.solver, gp.observations, 20)
        conditioned = gp.solver.condition(gp.observations)
        sizes = [function_size(conditioned, data, gp.domain) for data in gp.training_data]
        return max(relative_residual(observed, conditioned, sizes) for observed in gp.equations)

    first = least = worst()
    best = _snapshot(gp)
    for parameter, value in (start or {}).items():
        parameter.data = (
            value.to(parameter).expand_as(parameter).clone() if parameter.requires_grad else parameter.data
        )
    for count in range(_DOUBLINGS if least > SOLVED else 0):
        for kernel in (each for each in kernels if each.raw_lengthscale.requires_grad):
            kernel.lengthscale = (1 / 4 if start and not count else 2) * kernel.lengthscale
        try:
            if (found := worst()) < least / 10:
                least, best = found, _snapshot(gp)
        except ValueError:
            break
    best()
    return least < first


def refit_with_equations(gp: OutputGP) -> None:
    """Optimise from the present values alone, and add points if the equations then need them."""
    floor = {parameter: parameter.detach().clone() for parameter in guarded_lengthscales(gp)}
    _solve(gp)
    if gp.solver.has_residual:
        _refine(gp, floor)


def guarded_lengthscales(gp: OutputGP) -> list[Tensor]:
    """Those that a fit could shorten in order to break an equation between its points."""
    return _lengthscales(gp) if any(observed.is_structural for observed in gp.equations) else []


def _lengthscales(gp: OutputGP) -> list[Tensor]:
    return [p for name, p in gp.named_parameters() if name.endswith("raw_lengthscale") and p.requires_grad]


def _halved(gp: OutputGP, optimizer: GPOptimizer) -> Tensor:
    """The present position with its lengthscales halved, as a new linearisation may have steeper fronts."""
    lengthscales = set(_lengthscales(gp))
    parts = zip(optimizer.axes, optimizer.encode().split(optimizer.sizes), strict=True)
    return torch.cat(
        [
            (part - math.log(2) * (axis.parameter in lengthscales)).maximum(axis.low.cpu())
            for axis, part in parts
        ]
    )


def _solve(
    gp: OutputGP, *, guess: Values | None = None, floor: Values | None = None, held: bool = False
) -> None:
    """Optimise; for nonlinear equations, in turn with new linearisations.

    Args:
        gp: What to fit.
        guess: Estimates of the unknowns. If given, even empty, several starts are tried.
        floor: The least values of some parameters.
        held: Whether the lengthscales stay as they are.
    """
    nonlinear = bool(linearised(gp.observations))
    relinearise(gp.solver, gp.observations, 0)
    optimizer = GPOptimizer([gp], gp.log_posterior)
    optimizer.has_cliffs = True  # a prior that is a little too smooth cannot meet the exact rows
    for axis in optimizer.axes:
        if floor and axis.parameter in floor:
            axis.low = axis.encode(floor[axis.parameter])
    optimizer.hold(set(_lengthscales(gp) if held else ()))
    candidates = [optimizer.encode()]
    if guess is not None:
        candidates = [*suggested(gp, optimizer), *shorter(gp, optimizer)]
        if guess:
            optimizer.move(optimizer.encode(guess))
            candidates = [candidates[0], *suggested(gp, optimizer), *shorter(gp, optimizer)]
    optimizer.run(candidates, 1, _FEW_ITERATIONS if nonlinear else None)
    for _ in range(_ALTERNATIONS if nonlinear else 0):
        change, before = relinearise(gp.solver, gp.observations, 4), optimizer.encode()
        optimizer.run([before, _halved(gp, optimizer)], 1, _FEW_ITERATIONS)
        if change < 10 * CONVERGED and (optimizer.encode() - before).abs().max() < 0.1:
            break
    relinearise(gp.solver, gp.observations, 20)


def _refine(gp: OutputGP, alone: Values) -> None:
    """Add points until the equations hold between them, and fit again whenever that shows beside the noise.

    Args:
        gp: Fitted on its present points.
        alone: The raw lengthscales that suit the data alone, if shorter ones are to be distrusted.
    """
    tolerance = SOLVED / 10
    for remaining in reversed(range(_REFINEMENTS)):
        if not any(map(_can_grow, gp.equations)):
            break
        with torch.no_grad():
            before = gp.solver.condition(gp.observations)
            coarse = _unsolved(gp, before, filter(_can_grow, gp.equations), tolerance)
            if not coarse or (total := sum(map(len, [*gp.equations, *coarse]))) > _MOST_COLLOCATED:
                break
            for observed in coarse:
                observed.resize(2 * len(observed))
            for observed in linearised(coarse):
                observed.around = observed.values_under(before.mean)
            matters = _matters(gp, before)
        limited = bool(alone) and (total > _CHEAP or not remaining)
        if matters:
            _solve(gp, floor=_resolved(gp, alone) if limited else None)
        if limited or not matters:
            tolerance = SOLVED
    if any((parameter < value).any() for parameter, value in alone.items()) and not _holds(gp, SOLVED):
        _solve(gp, floor=_resolved(gp, alone))


def _can_grow(observed: EquationObservations) -> bool:
    return observed.is_adaptive and len(observed) > 2


def _unsolved(
    gp: OutputGP, conditioned: Conditioned, observations: Iterable[EquationObservations], tolerance: float
) -> list[EquationObservations]:
    sizes = [function_size(conditioned, data, gp.domain) for data in gp.training_data]
    return [
        observed for observed in observations if relative_residual(observed, conditioned, sizes) > tolerance
    ]


@torch.no_grad()
def _holds(gp: OutputGP, tolerance: float) -> bool:
    """Whether the equations that are meant throughout a region hold between their points."""
    observations = [observed for observed in gp.equations if observed.equation.at is None]
    return not observations or not _unsolved(
        gp, gp.solver.condition(gp.observations), observations, tolerance
    )


def _resolved(gp: OutputGP, alone: Values) -> Values:
    """Lengthen the lengthscales until the equations hold, but not beyond those of the data alone.

    Where data stray from an equation, as biased sensors do, the likeliest lengthscale is one short enough to
    break it between the points, however many there are. These values are the floor that prevents it.
    """
    present = {parameter: parameter.data for parameter in alone}

    def move(share: float) -> Values:
        for parameter, value in present.items():
            parameter.data = value.lerp(alone[parameter].maximum(value), share)
        return {parameter: parameter.data.minimum(alone[parameter]) for parameter in alone}

    low, high = 0.0, 0.0 if _holds(gp, SOLVED / 3) else 1.0
    for _ in range(_HALVINGS if high else 0):
        move(middle := (low + high) / 2)
        low, high = (low, middle) if _holds(gp, SOLVED / 3) else (middle, high)
    return move(high)


def _matters(gp: OutputGP, before: Conditioned) -> bool:
    """Whether the new points move the posterior of anything measured by a fair share of its noise.

    The hyperparameters feel the points only through the data, so otherwise another fit would end where it began.
    """
    data = [observed for observed in gp.observations if observed.is_measured and len(observed)]
    if not data or not all(observed.is_noisy for observed in data):
        return True
    after = gp.solver.condition(gp.observations)
    for observed in data:
        part = slice(None, None, math.ceil(len(observed) / _MOST_COMPARED))
        rows = [Rows(observed.X[part], observed.operator, observed.output)]
        old, new = before.read(rows), after.read(rows)
        assert old.variance is not None
        assert new.variance is not None
        shift = (new.offset - old.offset).square() + (new.variance() - old.variance()).abs()
        if not (shift / (observed.level() * observed.weights())[part]).mean() <= _NEGLIGIBLE**2:
            return True
    return False
