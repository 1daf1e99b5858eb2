"""The two steps of a fit that only the default prior in one input has: the outcome's warp, and the forecast."""

import math
from collections.abc import Callable
from contextlib import nullcontext

import numpy as np
import torch
from torch import Tensor

from gpytorch_constraints._utils.random import even_normals
from gpytorch_constraints._utils.warn import silenced
from gpytorch_constraints.distributions.numerics.arrays import host
from gpytorch_constraints.exceptions import ConvergenceWarning
from gpytorch_constraints.inference.factors import absorbed
from gpytorch_constraints.models.gp.enforcement import with_likelihoods
from gpytorch_constraints.models.gp.fine_structure import residual_correlation
from gpytorch_constraints.models.gp.initial_values import substituted
from gpytorch_constraints.models.gp.output_gp import OutputGP
from gpytorch_constraints.models.observations.base import gaussian_only
from gpytorch_constraints.models.observations.skewed import SkewedObservations
from gpytorch_constraints.models.priors.curve import CurveKernel
from gpytorch_constraints.models.priors.transforms import WarpedKernel
from gpytorch_constraints.models.solvers.basis.curve import CurveSolver
from gpytorch_constraints.models.training.fitting import GPOptimizer
from gpytorch_constraints.models.training.forecast import POINTS, forecast_tables, recent_rise
from gpytorch_constraints.models.training.outcome_warp import choose_strength
from gpytorch_constraints.operators.rows import Rows

_DRAWS = 256
_MANY_COEFFICIENTS = 60
_DOUBT = 0.5  # of a shortfall, which puts it at the edge of a 95% interval
_SHARP = 100  # rows, from which the hyperparameters for no warp are a poor start for sampling those with one


def _search_at_all_scales(gp: OutputGP, search: Callable[[], None]) -> None:
    """If the fit leaves detail that the knots resolve, also start from a lengthscale of a few knots."""
    search()
    solver, kernel = gp.solver, gp.parts.covar_module
    if not (isinstance(solver, CurveSolver) and isinstance(kernel, CurveKernel)):
        return
    if solver.size < _MANY_COEFFICIENTS or len(gp.data) < gp.policy.min_rows_for_scales or not gp.learned():
        return
    with torch.no_grad():
        if not (
            gp.data.is_gaussian
            and residual_correlation(solver.condition(gp.observations), gp.data).is_significant
        ):
            return
    optimizer = GPOptimizer([gp], gp.log_posterior)
    present, like = optimizer.encode(), kernel.log_lengthscale
    starts = [
        optimizer.encode(
            {
                kernel.log_lengthscale: torch.full_like(like, math.log(knots / solver.size)),
                kernel.log_roughness: (gp.data.level() / kernel.variance).log() / 2 - kernel.log_amplitude,
                kernel.log_width: torch.ones_like(like),
            }
        ).detach()
        for knots in (3, 8)
    ]
    level = optimizer.value(present)
    with silenced(ConvergenceWarning):
        optimizer.run(starts, 1)
    if optimizer.value(optimizer.encode()) < level:
        optimizer.move(present)


def search_curve(gp: OutputGP, search: Callable[[], None], *, may_warp: bool) -> None:
    """Run a cold `search` for the hyperparameters, and again if the outcome turns out to need a warp."""
    solver, kernel, data = gp.solver, gp.parts.covar_module, gp.data
    if isinstance(kernel, CurveKernel):
        kernel.reset_forecast()
    if not (isinstance(solver, CurveSolver) and isinstance(data, SkewedObservations)):
        # Exact data make the evidence ragged with rounding. Its maximum only starts the importance sampling.
        is_ragged = isinstance(kernel, CurveKernel) and gp.takes_mixtures and not data.is_noisy
        with silenced(ConvergenceWarning) if is_ragged else nullcontext():
            _search_at_all_scales(gp, search)
        return
    strength = data.values.new_zeros(())
    for remaining in reversed(range(2 if len(data) < _SHARP else 3)):
        if strength != data.warp.strength:
            data.warp.set_strength(data.values, strength)
            gp.forget()
        _search_at_all_scales(gp, search)
        if not (remaining and may_warp and gp.takes_batches):
            return
        strength = choose_strength(gp, solver, data)
        if strength == data.warp.strength:
            return


def _coefficient_draws(gp: OutputGP) -> Tensor:
    """Fixed draws of the spline's coefficients, given the data and not the inequalities."""
    if gp.takes_mixtures and len(gp.particles):
        with substituted(gp.learned(), gp.particles):
            conditioned = gp.solver.condition(gp.observations)
    else:
        conditioned = gp.solver.condition(gaussian_only(gp.observations))
    gaussian = absorbed(with_likelihoods(conditioned, gp.observations)[1])
    sets, _, rank = gaussian.root.shape
    white = even_normals(sets * (_DRAWS // sets), rank, seed=5, like=gaussian.loc).reshape(sets, -1, rank)
    return (gaussian.loc[:, None] + white @ gaussian.root.mT).flatten(0, 1)


@torch.no_grad()
def fit_forecast(gp: OutputGP) -> None:
    """Set how a `CurveKernel` goes on beyond the data, from the posterior within them."""
    solver, kernel = gp.solver, gp.parts.covar_module
    if not (isinstance(solver, CurveSolver) and isinstance(kernel, CurveKernel)):
        return
    kernel.reset_forecast()
    positions = torch.linspace(0, 1, POINTS + 1, device=kernel.bounds.device).to(kernel.bounds)
    x = kernel.input_at(positions)
    if isinstance(outer := solver.prior.covar_module, WarpedKernel):  # undo the user's input_transform
        nodes = solver.basis.nodes
        seen, order = outer.warp(nodes)[:, 0].sort()
        x = x.new_tensor(np.interp(host(x), host(seen), host(nodes[order, 0])))
    x = x.clamp(*solver.basis.domain.bounds[:, 0].tolist())
    draws = _coefficient_draws(gp) @ solver.features(Rows(x[:, None])).T
    tables = []
    for side in (draws.flip(-1), draws):
        gain, spread = forecast_tables(side, kernel.variance.sqrt())
        if isinstance(gp.data, SkewedObservations):
            # The warp's straight tail keeps the mean modest. The interval must still reach a power law.
            spread = spread.hypot(_DOUBT * gp.data.warp.shortfall(gain * recent_rise(side).mean()))
        tables.append((gain, spread))
    kernel.gain, kernel.spread = (torch.stack(pair) for pair in zip(*tables, strict=True))
