"""Comparing a model with its own data, by leave-one-out errors.

Each test asks for both statistical significance and an effect that matters, so that neither few rows nor very
many raise false alarms.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from scipy import stats
from torch import Tensor

from gpytorch_constraints._utils.sizes import spread
from gpytorch_constraints.models.checking.report import Diagnostic
from gpytorch_constraints.models.gp.fine_structure import residual_correlation
from gpytorch_constraints.models.gp.output_gp import OutputGP
from gpytorch_constraints.models.gp.process import PosteriorProcess
from gpytorch_constraints.models.gp.residuals import Residuals, constrained_residuals, tail_probabilities
from gpytorch_constraints.models.noise import outliers
from gpytorch_constraints.models.noise.variance_function import estimate_variance
from gpytorch_constraints.models.observations.base import Observations
from gpytorch_constraints.models.solvers.base import Conditioned
from gpytorch_constraints.models.solvers.neighbors.solver import NeighborSolver

_SIGNIFICANT, _CERTAIN = 5e-3, 1e-5  # p-values: for a finding, and for a warning
_LEAST_FREEDOM = 0.05  # a row that the fit passes through says nothing about the noise
_LEAST_ROWS = 6
_NEGLIGIBLE = 5e-3  # errors below this share of the outcome's spread are not examined
_FAR = 5.0  # robust standard deviations
_NEIGHBOURS = 2


def diagnose(gp: OutputGP, process: PosteriorProcess, *, severe_only: bool = False) -> list[Diagnostic]:
    """The tests that the training data of each output allow. `severe_only` leaves out those that never warn."""
    found = []
    for output, data in zip(gp.outputs, gp.training_data, strict=True):
        if gp.data.is_fitted and len(data) >= _LEAST_ROWS:
            tests = _Tests(output, data, constrained_residuals(process, data), _names(gp, output))
            # The sparse factor follows every row, and its means are dear.
            has_room = len(data) >= gp.policy.min_rows_for_scales and not isinstance(
                gp.solver, NeighborSolver
            )
            results = tests.run(severe_only, process.conditioned if has_room else None)
            found += [each for each in results if each.is_severe or not severe_only]
    return found


def _names(gp: OutputGP, output: int) -> str:
    """The constraints that are inequalities on this output, in words."""
    return " and ".join(
        repr(each) for each in gp.constraints if each.inequalities() and each.applies_to(output)
    )


def describe_noise(gp: OutputGP) -> Iterator[str]:
    """What was learned about the noise, beyond one variance."""
    for data in gp.training_data:
        if (model := data.noise_model) is None or not len(data):
            continue
        if not model.variance_function.is_constant:
            rows = constrained_residuals(gp.process(), data)
            deviations = (data.level() * model.variance_function(rows.X, rows.fitted)[0].exp()).sqrt()
            scale = " after the warp" * (data.link() is not None)
            low, high = deviations.aminmax()
            yield f"the noise varies, with standard deviations from {low:.3g} to {high:.3g}{scale}"
        if model.is_robust:
            share = model.probabilities[1:].sum()
            yield f"{share:.0%} of measurements are outliers; each row counts as Gaussian, with its own variance"
        if model.unconstrained[1] > 0:
            factor = model.unconstrained[0].rsqrt()
            yield f"what the constraints remove counts as noise, and makes that {factor:.2g} times as large"


@dataclass(frozen=True, eq=False)
class _Tests:
    output: int
    data: Observations
    all_rows: Residuals
    inequalities: str

    @cached_property
    def rows(self) -> Residuals:
        return self.all_rows.part(self.all_rows.freedom > _LEAST_FREEDOM)

    @cached_property
    def scores(self) -> Tensor:
        """Errors in units of their predicted deviation. Those of outliers that the model allows for are small."""
        return self.rows.errors / (self.rows.variances + self.rows.noise).sqrt()

    @property
    def _kind(self) -> str | None:
        return None if self.data.noise_model is None else self.data.noise_model.kind

    @property
    def _size(self) -> Tensor:
        return spread(self.data.typical_targets() if self.data.is_gaussian else self.all_rows.targets)

    @property
    def _error(self) -> Tensor:
        """The typical error, as a share of the outcome's spread."""
        return self.rows.typical(self.rows.errors, self.data) / self._size

    def _result(
        self, name: str, measured: str, advice: str, fails: object, severe: object = False
    ) -> Diagnostic:
        return Diagnostic(
            name, self.output, measured, advice if fails else "", not fails, bool(fails and severe)
        )

    def run(self, severe_only: bool, conditioned: Conditioned | None) -> Iterator[Diagnostic]:
        """With `conditioned`, the closest of all rows are compared too."""
        if self.inequalities and self.data.is_gaussian:
            yield self._constraints()
        if len(self.rows.X) < _LEAST_ROWS or self._error < _NEGLIGIBLE:
            return
        if (tails := tail_probabilities(self.rows, self.data)) is not None:
            yield self._coverage(tails)
        yield self._structure()
        if self.data.is_gaussian:
            if conditioned is not None:
                yield self._resolution(conditioned)
            yield from self._replicates()
            if not severe_only:
                yield from self._shape_of_noise()

    def _coverage(self, tails: Tensor) -> Diagnostic:
        missed, n = int((tails < 0.025).sum()), len(tails)
        chance = stats.binom.sf(missed - 1, n, 0.05)
        if not self.data.is_gaussian:
            advice = (
                "The data scatter more than the likelihood allows. Try the ratios as train_Y with weights=."
            )
        elif self.data.known is not None:
            advice = "train_Yvar may be too small: it takes variances. Leave it out to learn the noise."
        else:
            advice = 'Try noise="varying" or noise="robust", and check the constraints.'
        measured = f"95% intervals hold {1 - missed / n:.0%} of {n:,} left-out rows"
        fails, severe = chance < _SIGNIFICANT and missed > 0.12 * n, chance < _CERTAIN and missed > 0.4 * n
        return self._result("coverage", measured, advice, fails, severe)

    def _structure(self) -> Diagnostic:
        """Whether neighbouring rows err alike: in all inputs together, or along one."""
        X, scores = self.rows.X / spread(self.rows.X.T), self.scores.clamp(-3, 3)
        views = {"neighbouring rows": X}
        if X.shape[1] > 1:
            views |= {f"rows that are close in input {j}": X[:, [j]] for j in range(X.shape[1])}
        found = {name: _autocorrelation(points, scores) for name, points in views.items()}
        name, (correlation, chance) = min(found.items(), key=lambda item: item[1][1])
        chance *= len(views)
        advice = "The fit misses a pattern. Try a log scale for a skewed input, or a rougher covar_module"
        advice += ", and check that the constraints are true." if self.inequalities else "."
        fails = chance < _SIGNIFICANT and correlation > 0.3
        severe = chance < _CERTAIN and correlation > 0.7 and self._error > 0.5
        return self._result(
            "structure", f"the errors of {name} have correlation {correlation:.2f}", advice, fails, severe
        )

    def _resolution(self, conditioned: Conditioned) -> Diagnostic:
        found = residual_correlation(conditioned, self.data)
        where = "" if found.input is None else f" in input {found.input}"
        measured = f"the residuals of the closest rows{where} have correlation {found.value:.2f}"
        advice = "Detail that the prior cannot follow is taken for noise, so intervals of the function are too narrow. "
        advice += 'Try solver="vecchia"' + (
            ", and check that the constraints are true." if self.inequalities else "."
        )
        fails = found.is_significant and found.value > 0.6
        return self._result("resolution", measured, advice, fails, found.value > 0.75 and self._error > 0.02)

    def _replicates(self) -> Iterator[Diagnostic]:
        rows = self.all_rows
        group, precisions = rows.X.unique(dim=0, return_inverse=True)[1], rows.noise.reciprocal()

        def total(values: Tensor) -> Tensor:
            return torch.zeros_like(values).index_add(0, group, values)[group]

        deviations = rows.targets - total(precisions * rows.targets) / total(precisions)
        # Rows that were merely copied are no replicates.
        differs = total(deviations.abs()) > 1e-9 * self._size
        freedom = round((1 - 1 / total(torch.ones_like(precisions)))[differs].sum().item())
        if freedom < 2:
            return
        scatter = (precisions * deviations.square())[differs].sum().item()
        ratio, chance = math.sqrt(freedom / scatter), stats.chi2.cdf(scatter, freedom)
        if self.data.known is not None:
            advice = "train_Yvar may be too large: it takes variances. Leave it out to learn the noise."
        else:
            advice = (
                "Signal is taken for noise. Try a log scale for a skewed input, and check any constraints."
            )
        measured = f"the noise is {ratio:.2g} times the scatter of replicates"
        fails, severe = chance < _SIGNIFICANT and ratio > 2, chance < _CERTAIN and ratio > 4
        yield self._result("replicates", measured, advice, fails, severe and self.data.known is None)

    def _shape_of_noise(self) -> Iterator[Diagnostic]:
        rows, scores, n = self.rows, self.scores, len(self.scores)
        fit = estimate_variance(rows.X, rows.fitted, scores.square(), rows.freedom)
        is_uneven = fit.log_bayes_factor > 5 and fit.ratio > 2.5
        measured = f"standardised errors are {fit.ratio:.2g} times as large in some places as in others"
        advice = 'Try noise="varying", or a warp of the outcome'
        if self._kind != "robust":  # a few wrong values make their surroundings look noisy too
            advice += f'; or noise="robust" if row {int(rows.index[scores.abs().argmax()])} may be a mistake'
        yield self._result("evenness", measured, f"{advice}.", is_uneven)
        if is_uneven or self._kind == "robust":
            return
        sizes = scores.abs() / (outliers.MAD * scores.abs().median()).clamp_min(0.05)
        # The median's efficiency is 37%.
        is_far = sizes > max(_FAR, stats.t.isf(_SIGNIFICANT / 2 / n, 0.37 * rows.freedom.sum().item() + 2))
        worst = f"row {int(rows.index[sizes.argmax()])} is {sizes.max():.1f} robust standard deviations off"
        measured = (
            f"{int(is_far.sum())} of {n:,} rows lie far out; {worst}"
            if is_far.any()
            else f"at worst, {worst}"
        )
        fails = scores[is_far].square().sum() > 0.2 * scores.square().sum()
        yield self._result("outliers", measured, 'Check those rows, or try noise="robust".', fails)

    def _constraints(self) -> Diagnostic:
        rows, model = self.all_rows, self.data.noise_model
        ours, free = rows.typical(rows.errors, self.data), rows.typical(rows.free_errors, self.data)
        if model is not None and model.unconstrained[1] > 0:
            free = model.unconstrained[1]
        if self.data.known is not None:  # the data may happen to be smoother than their variances say
            free = free.maximum(rows.typical(rows.noise.sqrt(), self.data))
        least = _NEGLIGIBLE * self._size
        ratio = (ours.clamp_min(least) / free.clamp_min(least)).item()
        chance = stats.f.sf(ratio**2, len(rows.X), len(rows.X))
        measured = f"left-out errors are {ratio:.3g} times those without {self.inequalities}"
        advice = "The data contradict a constraint. Check its direction, its units, and where it holds."
        fails = chance < _SIGNIFICANT and ratio > 1.75
        return self._result("constraints", measured, advice, fails, ratio > 3 and ours > 0.1 * self._size)


def _autocorrelation(points: Tensor, scores: Tensor) -> tuple[float, float]:
    """The correlation of scores between nearest neighbours, and its p-value if they were independent."""
    distances = torch.cdist(points, points, compute_mode="donot_use_mm_for_euclid_dist").fill_diagonal_(
        math.inf
    )
    nearest = distances.topk(_NEIGHBOURS, largest=False).indices
    own = torch.arange(len(points), device=points.device)[:, None].expand_as(nearest)
    pairs = torch.stack([own.minimum(nearest).flatten(), own.maximum(nearest).flatten()], -1).unique(dim=0)
    products = scores[pairs].prod(-1)
    correlation = products.mean() / scores[pairs].square().mean().clamp_min(1e-300)
    return correlation.item(), stats.norm.sf(correlation.item() * len(pairs) ** 0.5)
