"""Moving a GP from its plain fit to hyperparameters that know its inequalities."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass

import torch
from torch import Tensor

from gpytorch_constraints._utils.checks import require_flag
from gpytorch_constraints._utils.priors import log_prior
from gpytorch_constraints._utils.sizes import spread
from gpytorch_constraints.exceptions import UnsupportedError
from gpytorch_constraints.mlls.probability import check_method
from gpytorch_constraints.mlls.slack import EPSILON, SAFETY, check_options, default_tolerance
from gpytorch_constraints.mlls.solver import as_objective, require_solved
from gpytorch_constraints.models.gp.chance import chances_of, moments
from gpytorch_constraints.models.gp.output_gp import OutputGP
from gpytorch_constraints.models.observations.base import Observations
from gpytorch_constraints.models.observations.responses import WarpedObservations
from gpytorch_constraints.models.training.equations import guarded_lengthscales
from gpytorch_constraints.models.training.evidence import ConstrainedEvidence
from gpytorch_constraints.models.training.fitting import GPOptimizer

_OPTIONS = {"marginal": (), "constrained": ("method",), "chance": ("epsilon", "tolerance")}
_MOST_ITERATIONS = 50


@dataclass(frozen=True)
class Objective:
    """The arguments of `ConstrainedGP.fit`."""

    name: str = "marginal"
    warm_start: bool = False
    method: str = "ep"
    epsilon: float = EPSILON
    tolerance: float | None = None

    @classmethod
    def checked(cls, name: str, warm_start: bool, **options: object) -> "Objective":
        """From a user's arguments, where an option of `None` was not given."""
        if not isinstance(name, str) or name not in _OPTIONS:
            raise ValueError(f"objective must be 'marginal', 'constrained' or 'chance', not {name!r}.")
        require_flag(warm_start, "warm_start")
        given = {key: value for key, value in options.items() if value is not None}
        for key in given.keys() - _OPTIONS[name]:
            owner = next(other for other, keys in _OPTIONS.items() if key in keys)
            raise ValueError(f"{key} belongs to objective={owner!r}, not {name!r}. Leave it out.")
        epsilon, tolerance = check_options(given.get("epsilon", EPSILON), given.get("tolerance"))
        return cls(name, warm_start, check_method(given.get("method", "ep")), epsilon, tolerance)

    def require_fits(self, gp: OutputGP) -> None:
        if self.name == "chance":
            gp.data.require_whole("objective='chance'")
        if self.name == "chance" and not gp.data.is_gaussian and gp.enforcement().inequalities:
            raise UnsupportedError(
                "objective='chance' needs a Gaussian posterior, which this likelihood does not give. "
                "Use objective='constrained', or a warp as outcome_transform."
            )


def _search(gp: OutputGP, objective: Callable[[], Tensor], shared: Collection[Tensor]) -> GPOptimizer:
    optimizer, data = GPOptimizer([gp], objective), gp.data
    optimizer.hold(set(guarded_lengthscales(gp)), may_grow=True)
    # The bounds were passed through the warp as it stands.
    optimizer.hold({*shared, *(data.warp.parameters() if isinstance(data, WarpedObservations) else ())})
    return optimizer


def fit_constrained(gp: OutputGP, objective: Objective, shared: Collection[Tensor]) -> None:
    """Maximise the constrained marginal likelihood times the priors. `shared` parameters stay as they are."""
    evidence = ConstrainedEvidence(gp, objective.method)
    optimizer = _search(gp, lambda: evidence() + log_prior(gp), shared)
    # Each step is costly, and the estimate is not good to a hundredth of a nat.
    optimizer.tolerances = {"ftol": 2e-3, "gtol": 2e-2, "maxls": 6}
    optimizer.run([optimizer.encode()], 1, _MOST_ITERATIONS)
    with torch.no_grad():
        evidence()  # the search is silent, and this warns if the estimate is unsound where it ended


def _allowed(observed: Observations, mean: Tensor, tolerance: float | None) -> Tensor:
    """The `2 x n` least and greatest means at the data, in the units of the Gaussian function."""
    sides, y = mean.new_tensor([[-1.0], [1.0]]), observed.targets()
    if tolerance is None:
        return y + sides * default_tolerance(mean - y, observed.noise(), spread(y))
    ends, link = observed.measurements + sides * tolerance, observed.link()
    return ends if link is None else link.inverse(ends)


def fit_chance(
    gp: OutputGP, objective: Objective, shared: Collection[Tensor], warm: dict[Tensor, Tensor] | None
) -> None:
    """Solve the chance-constrained problem, or raise `InfeasibleError`. `warm` values are tried first."""
    chances, data = chances_of(gp.enforcement(), objective.epsilon), gp.training_data
    rows = [*chances.rows, *(observed.rows() for observed in data)]
    k, counts = sum(map(len, chances.rows)), [len(observed) for observed in data]
    with torch.no_grad():
        means = moments(gp.solver.differentiable(gp.observations), rows)[0][k:].split(counts)
        ends = torch.cat([_allowed(*each, objective.tolerance) for each in zip(data, means, strict=True)], -1)
        sizes = torch.cat([spread(observed.y).expand(len(observed)) for observed in data])

    def slacks(safety: float) -> tuple[Tensor, Tensor]:
        mean, variance = moments(gp.solver.differentiable(gp.observations), rows)
        near = torch.stack([mean[k:] - ends[0], ends[1] - mean[k:]]) / sizes
        return chances.slack(mean[:k], variance[:k], safety), near.masked_fill(ends.isinf(), math.inf)

    optimizer = None
    if gp.learned():
        optimizer = _search(gp, lambda: as_objective(gp.log_posterior(), *slacks(SAFETY)), shared)
    start = optimizer.encode(warm) if optimizer and warm else None
    require_solved(optimizer, lambda: chances.shortfall(*slacks(1.0)), start)
    gp.epsilon = gp.epsilon.new_tensor(objective.epsilon)
