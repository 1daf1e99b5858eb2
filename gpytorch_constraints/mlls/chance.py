"""The chance-constrained marginal likelihood, for a model that the user trains."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import Likelihood
from gpytorch.means import ConstantMean
from torch import Tensor

from gpytorch_constraints._utils.checks import as_positive
from gpytorch_constraints._utils.sizes import spread
from gpytorch_constraints._utils.warn import warn
from gpytorch_constraints.constraints.base import Constraint
from gpytorch_constraints.domains.base import DomainLike
from gpytorch_constraints.exceptions import ConvergenceWarning
from gpytorch_constraints.mlls.base import RestrictedLikelihood
from gpytorch_constraints.mlls.optimizer import HyperparameterOptimizer, in_float64
from gpytorch_constraints.mlls.points import MARGINAL, at_points
from gpytorch_constraints.mlls.slack import EPSILON, SAFETY, Chances, check_options, default_tolerance
from gpytorch_constraints.mlls.solver import as_objective, require_solved
from gpytorch_constraints.mlls.stock import Stock

# A penalty is only felt once it is broken, so it starts early: by a share of the deviation, and of a typical value.
_EARLY_SAFETY, _EARLY_SLACK = 1.05, 1e-3


class ChanceConstrainedMarginalLogLikelihood(RestrictedLikelihood):
    """The marginal likelihood per datum, less a penalty where the posterior is too likely to break a constraint.

    The posterior stays Gaussian, so the model predicts as it always did. `solve` finds the constrained optimum.
    A loop of one's own maximises an augmented Lagrangian, and may end outside: `is_feasible` tells, and `eval` warns.

    Args:
        likelihood: The model's own, which is Gaussian.
        model: An `ExactGP` or `SingleTaskGP` with one output; or for `fit_gpytorch_mll`, a `ConstrainedGP`.
        constraints: Inequalities, in the units of the data before `Normalize` and `Standardize`. Leave them
            out for a `ConstrainedGP`.
        domain: Where they are meant. The default is that of the spline, or the box of the data and `Normalize`.
        epsilon: The chance of a violation that each point may have. The default is 2.3%, or 2 deviations.
        tolerance: How far the mean may be from each outcome. By default `solve` suits it to the noise of the
            plain fit, and the penalty has no such term.
        penalty: The weight of squared violations, which are measured in typical values.

    Example:
        >>> mll = ChanceConstrainedMarginalLogLikelihood(model.likelihood, model, [Bounded(lower=0)]).solve()
    """

    objective = "chance"
    multipliers: Tensor
    penalty: float

    def __init__(
        self,
        likelihood: Likelihood,
        model: torch.nn.Module,
        constraints: Constraint | Sequence[Constraint] | None = None,
        *,
        domain: DomainLike | None = None,
        epsilon: float = EPSILON,
        tolerance: float | None = None,
        penalty: float = 1e4,
    ) -> None:
        epsilon, tolerance = check_options(epsilon, tolerance)
        penalty = as_positive(penalty, "penalty")
        super().__init__(likelihood, model, constraints, domain, {"epsilon": epsilon, "tolerance": tolerance})
        self.penalty = penalty
        if self._inequalities:
            self._lay_out(stock := self._stock())
            with torch.no_grad():
                self.register_buffer("multipliers", torch.zeros_like(stock.widened(self._early_slack)))

    def _lay_out(self, stock: Stock) -> None:
        imposed = at_points(self._inequalities, self._domain, MARGINAL, stock.X)
        self._chances = Chances(imposed, [spread(stock.y)], self._domain, self.options["epsilon"])

    def _posterior(self, stock: Stock) -> tuple[Tensor, Tensor, Tensor]:
        """The means and variances at the constraint points, and the misfits of the mean at the data."""
        if self._chances.rows[0].X.device != stock.X.device:
            self._lay_out(stock)
        mean, cross, misfit = stock.condition(self._chances.rows)
        return mean, (stock.variance(self._chances.rows) - cross.square().sum(0)).clamp_min(0), misfit

    def _slacks(self, stock: Stock, safety: float, tolerance: Tensor | float | None) -> tuple[Tensor, Tensor]:
        mean, variance, misfit = self._posterior(stock)
        slack = self._chances.slack(mean, variance, safety)
        if tolerance is None or (isinstance(tolerance, float) and math.isinf(tolerance)):
            return slack, misfit[:0]
        return slack, (tolerance - misfit.abs()) / spread(stock.y)

    def _early_slack(self, stock: Stock) -> Tensor:
        """One for each constraint point, and the least of the data's, whose number may change."""
        slack, near = self._slacks(stock, _EARLY_SAFETY, self.options["tolerance"])
        return torch.cat([slack.amin(0), torch.cat([near, slack.new_ones(1)]).amin(0, True)]) - _EARLY_SLACK

    def forward(
        self, function_dist: MultivariateNormal, target: Tensor, *params: Any, **kwargs: Any
    ) -> Tensor:
        """The penalised objective, from `model(X)` in training mode and the `n` training targets."""
        slack, multipliers = self._stock(target).widened(self._early_slack), self.multipliers.double()
        forces = (multipliers - self.penalty * slack).clamp_min(0)
        plain = self._plain(function_dist, target, *params, **kwargs)
        return plain - ((forces.square() - multipliers.square()).sum() / (2 * self.penalty)).to(plain)

    @torch.no_grad()
    def update_multipliers(self) -> None:
        """Press harder where constraints are still broken. Call it whenever your optimiser has settled."""
        slack = self._stock().widened(self._early_slack)
        self.multipliers = (self.multipliers - self.penalty * slack).clamp_min(0)

    @torch.no_grad()
    def _shortfall(self, tolerance: Tensor | float | None) -> str:
        slacks = self._stock().widened(lambda stock: self._slacks(stock, 1.0, tolerance))
        return self._chances.shortfall(*slacks)

    def is_feasible(self) -> bool:
        """Whether the hyperparameters as they stand meet every chance constraint, and a given tolerance."""
        return not self._shortfall(self.options["tolerance"])

    def solve(self) -> Self:
        """Maximise the marginal likelihood under the constraints, from several starts, and go to evaluation mode.

        Raises:
            InfeasibleError: If no hyperparameters are found that meet them. The model is left as it was.
        """
        stock, tolerance = self._stock(), self.options["tolerance"]
        learned = [parameter for parameter in stock.parameters() if parameter.requires_grad]
        mean = stock.mean_module.base_mean
        steps = (
            {mean.raw_constant: spread(stock.y) / stock.amplitude} if isinstance(mean, ConstantMean) else {}
        )

        def optimizer(job: Callable[[Stock], Tensor]) -> HyperparameterOptimizer:
            return HyperparameterOptimizer(stock, lambda: stock.widened(job), steps)

        with in_float64(learned):
            if learned:
                plain = optimizer(Stock.log_posterior)
                plain.run([plain.encode()], 1)
            if tolerance is None:
                with torch.no_grad():
                    misfit = stock.widened(self._posterior)[2]
                    tolerance = default_tolerance(misfit, stock.noise(), spread(stock.y))

            def objective(widened: Stock) -> Tensor:
                return as_objective(widened.log_posterior(), *self._slacks(widened, SAFETY, tolerance))

            require_solved(optimizer(objective) if learned else None, lambda: self._shortfall(tolerance))
        self.model.train()  # which drops what it has cached for predictions
        return self.eval()

    def train(self, mode: bool = True) -> Self:
        """Set the mode. At the end of training, as in `fit_gpytorch_mll`, warn unless the constraints are met."""
        if self.training and not mode and self._inequalities:
            missed = self._shortfall(self.options["tolerance"])
            if missed:
                warn(f"Training has ended, but {missed}. Call mll.solve().", ConvergenceWarning)
        super().train(mode)
        return self
