"""A variational Gaussian process whose mean and posterior draws obey bounds and shapes everywhere."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.posteriors import Posterior
from gpytorch.distributions import MultivariateNormal
from gpytorch.means import ConstantMean
from gpytorch.models import ApproximateGP
from torch import Tensor

from gpytorch_constraints._utils.checks import Table, as_integer
from gpytorch_constraints._utils.threads import lock_of
from gpytorch_constraints.constraints.base import Constraint
from gpytorch_constraints.domains.base import DomainLike
from gpytorch_constraints.domains.box import Box, as_domain
from gpytorch_constraints.models.checking.inequalities import measure_constraint
from gpytorch_constraints.models.checking.probe import SEED
from gpytorch_constraints.models.checking.report import Report
from gpytorch_constraints.models.gp.process import PosteriorProcess
from gpytorch_constraints.models.inputs.queries import InputSpec, check_noise, check_operator, check_outputs
from gpytorch_constraints.models.mechanisms.guarantees import Guarantee
from gpytorch_constraints.models.paths import SamplePaths
from gpytorch_constraints.models.planning.options import check_constraints
from gpytorch_constraints.models.posterior import ConstrainedPosterior, transformed
from gpytorch_constraints.models.predictive.chunked import MOST_AT_ONCE, Chunked
from gpytorch_constraints.models.predictive.prediction import Noisy, Prediction
from gpytorch_constraints.models.variational.features import ShapedFeatures
from gpytorch_constraints.models.variational.process import variational_process
from gpytorch_constraints.models.variational.shapes import Shapes
from gpytorch_constraints.models.variational.strategy import ShapedVariationalStrategy
from gpytorch_constraints.operators.base import Operator
from gpytorch_constraints.operators.rows import Rows


class ConstrainedVariationalGP(ApproximateGP):
    """A GPyTorch `ApproximateGP` for a training loop of one's own, with any likelihood and `VariationalELBO`.

    `model(X)` is the Gaussian variational distribution. Its mean has the shapes, and in evaluation mode is within
    the bounds too. Draws that obey the constraints come from `posterior` and `sample_paths`. All of these are of the
    latent function, before the likelihood. As with any GPyTorch model, outcomes should be of about unit size.

    Args:
        constraints: `Bounded`, `Increasing`, `Decreasing`, `Convex` and `Concave`, on any number of inputs, and
            limits on slopes.
        domain: `2 x d` bounds, or a `domains` object, which must hold the inputs. `model(X)` does not check that,
            and moves any other point to the edge; `posterior` raises.
        natural: Whether the variational parameters are natural ones, for `gpytorch.optim.NGD`. The default suits Adam.
            Natural gradients train the unconstrained Gaussian, so the mean has the shapes in evaluation mode only.

    Example:
        >>> model = ConstrainedVariationalGP([Increasing([0, 1])], domain=bounds)
        >>> elbo = VariationalELBO(likelihood, model, num_data=len(Y))
        >>> (-elbo(model(X_batch), Y_batch)).backward()
    """

    num_outputs, batch_shape = 1, torch.Size()

    def __init__(
        self,
        constraints: Constraint | Sequence[Constraint] | None = (),
        *,
        domain: DomainLike,
        natural: bool = False,
    ) -> None:
        known, region = check_constraints(constraints), as_domain(domain, "domain")
        if (flat := region.bounds[0] == region.bounds[1]).any():
            raise ValueError(
                f"The domain {region} has no width along input {flat.nonzero()[0, 0]}. Widen it."
            )
        features = ShapedFeatures(Shapes.of(known, region), Box(*region.bounds))
        super().__init__(ShapedVariationalStrategy(features, natural=natural))
        self.constraints, self.domain = known, region
        self._cache: tuple[Tensor, PosteriorProcess] | None = None

    @property
    def mean_module(self) -> ConstantMean:
        """The level of the latent function. If that is far from 0, set its `constant` before training."""
        return self.variational_strategy.features.mean_module

    def forward(self, x: Tensor) -> MultivariateNormal:
        """The prior at `... x n x d` points, which does not obey the constraints.

        :meta private:
        """
        return self(x, prior=True)

    def __call__(self, inputs: Tensor, prior: bool = False) -> MultivariateNormal:
        """The variational distribution, or the `prior`, at `... x n x d` points."""
        points = inputs[:, None] if inputs.ndim == 1 else inputs
        if points.shape[-1] != self.domain.dim:
            raise ValueError(
                f"X must have {self.domain.dim} column(s), as domain has, not shape {tuple(inputs.shape)}."
            )
        is_projected = self.variational_strategy.is_natural and not (self.training or prior)
        return super().__call__(
            points, prior=prior, weights=self._process().result.mean if is_projected else None
        )

    @property
    def _input_spec(self) -> InputSpec:
        like = next(self.parameters())
        return InputSpec(self.domain, like.device, like.dtype, like.dtype)

    def _process(self) -> PosteriorProcess:
        """It is kept until a parameter changes."""
        key = torch.cat([parameter.detach().reshape(-1) for parameter in self.parameters()])
        with lock_of(self):
            if (
                self._cache is None
                or self._cache[0].device != key.device
                or not torch.equal(self._cache[0], key)
            ):
                self._cache = key, variational_process(self.variational_strategy, self.domain)
            return self._cache[1]

    def posterior(
        self,
        X: Table,
        output_indices: Sequence[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
        *,
        operator: Operator | None = None,
    ) -> Posterior:
        """The constrained posterior at `batch x q x d` points; see `ConstrainedGP.posterior`.

        The model does not hold the likelihood, so `observation_noise` can only be a tensor of variances.
        """
        if observation_noise is True:
            raise ValueError(
                "The model does not hold its likelihood. Pass observation_noise=likelihood.noise."
            )
        spec, wanted = self._input_spec, check_outputs(output_indices, 1)
        points, chosen, process = spec.points(X), check_operator(operator, self.domain.dim), self._process()
        self.domain.require_inside(points, "X")
        prediction: Prediction = Chunked(
            lambda part: process.predict(part, chosen), points, 1, False, MOST_AT_ONCE
        )
        if isinstance(noise := check_noise(observation_noise, points, wanted, 1, chosen), Tensor):
            prediction = Noisy(prediction, noise.flatten(-2))
        posterior = ConstrainedPosterior([prediction], [1], wanted, points, spec.dtype)
        return transformed(posterior, posterior_transform, points.to(spec.dtype))

    def sample_paths(self, n: int) -> Callable[..., Tensor]:
        """Draw `n` whole functions that obey the constraints; see `ConstrainedGP.sample_paths`."""
        with torch.inference_mode(False), torch.no_grad():
            return SamplePaths(
                [self._process().paths(as_integer(n, "n", minimum=1))], [[0]], self._input_spec
            )

    @torch.no_grad()
    def check(self, *, num_points: int = 1000, num_draws: int = 64) -> Report:
        """Measure each constraint on `num_draws` functions at `num_points` fresh points, and list the approximations."""
        num_points, process = as_integer(num_points, "num_points", minimum=1), self._process()
        paths = process.paths(as_integer(num_draws, "num_draws", minimum=1), SEED, raw=True)
        values = paths(Rows(self.domain.sample(64, seed=SEED).to(process.noise)))
        size, guarantee = (
            values.std() + 1e-4 * values.abs().mean(),
            Guarantee(f"everywhere in {self.domain}", True),
        )
        findings = [
            measure_constraint(each.inequalities(), guarantee, paths, self.domain, size, num_points)
            for each in self.constraints
        ]
        return Report(tuple(findings), (f"inference by {process.result.description}", *process.notes))

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_cache": None}
