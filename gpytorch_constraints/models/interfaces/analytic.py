"""The warning for BoTorch's analytic acquisition functions, which take any posterior for a Gaussian."""

import math
from collections.abc import Sequence
from weakref import WeakSet

from botorch.acquisition import analytic

from gpytorch_constraints._utils.callers import calling_objects
from gpytorch_constraints._utils.warn import warn
from gpytorch_constraints.exceptions import ApproximationWarning
from gpytorch_constraints.models.gp.output_gp import OutputGP

_MODULES = (analytic.__name__, "botorch.acquisition.multi_objective.analytic")
_EXACT = (analytic.PosteriorMean, analytic.ScalarizedPosteriorMean, analytic.PosteriorStandardDeviation)
_WARNED: WeakSet[object] = WeakSet()


def _is_bounded(gp: OutputGP) -> bool:
    links = [link for observed in gp.training_data if (link := observed.link()) is not None]
    has_end = any(math.isfinite(end) for link in links for end in link.support)
    return has_end or any(inequality.bounds_values for inequality in gp.inequalities())


def warn_if_analytic(gps: Sequence[OutputGP]) -> None:
    """Warn once for each acquisition function that is now asking for the posterior of bounded outputs."""
    caller = next(calling_objects(*_MODULES), None)
    if caller is None or caller in _WARNED or isinstance(caller, _EXACT) or not any(map(_is_bounded, gps)):
        return
    _WARNED.add(caller)
    warn(
        f"{type(caller).__name__} sees only a mean and a variance, so it can expect values beyond the model's bounds. "
        "Use a Monte Carlo acquisition function, such as qLogExpectedImprovement or qUpperConfidenceBound.",
        ApproximationWarning,
    )
