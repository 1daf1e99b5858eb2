"""The methods of `ConstrainedGP` that predict."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.posteriors import Posterior
from gpytorch.kernels import Kernel
from torch import Tensor

from gpytorch_constraints._utils.checks import as_integer
from gpytorch_constraints.models.base import ModelBase
from gpytorch_constraints.models.gp.coupled import component_process
from gpytorch_constraints.models.paths import SamplePaths
from gpytorch_constraints.models.predictive.chunked import MOST_AT_ONCE, Chunked
from gpytorch_constraints.models.predictive.prediction import Prediction
from gpytorch_constraints.operators import Operator
from gpytorch_constraints.operators.derivatives import Identity


class Predicting(ModelBase):
    """Joins the results of the independent GPs into those of the model, in the order of its outputs."""

    def posterior(
        self,
        X: Any,
        output_indices: Sequence[int | str] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
        *,
        operator: Operator | None = None,
        component: Kernel | None = None,
    ) -> Posterior:
        """The posterior of the function at some points: its `mean`, `variance`, `quantile` and `rsample`.

        Args:
            X: `batch x q x d` points, or a table, which is matched by name.
                Results are `batch x q x m`, and differentiable in them.
            output_indices: The outputs to give. The default is all.
            observation_noise: Whether to add the noise of a new measurement, or its `batch x q x m` variance.
            posterior_transform: A BoTorch transform of the result.
            operator: What to apply to the function first, such as `D(0)` for its slope.
            component: One term of a multi-output `covar_module`, whose share of the function is wanted.
        """
        points = self._input_spec.points(X)

        def predict(k: int, chosen: Operator, noisy: bool) -> Prediction:
            return self._predict(k, points, chosen, noisy, component)

        return self._posterior(
            points, predict, output_indices, observation_noise, posterior_transform, operator
        )

    def _predict(
        self, k: int, points: Tensor, operator: Operator, noisy: bool, component: Kernel | None = None
    ) -> Prediction:
        """That of the `k`th independent GP."""
        gp = self._gps[k]
        process = gp.process() if component is None else component_process(gp, component)
        if points.shape[-2] <= MOST_AT_ONCE:
            return process.predict(points, operator, noisy)
        is_dense = gp.solver.has_residual and not process.needs_paths(Identity())
        sizes = len(gp.outputs), is_dense, gp.solver.points_at_once
        return Chunked(lambda part: process.predict(part, operator, noisy), points, *sizes)

    def mode(self, X: Any) -> Tensor:
        """The most probable function that obeys the constraints, at `batch x q x d` points: `batch x q x m`."""
        points = self._input_spec.points(X)
        given = [j for gp in self._gps for j in gp.outputs]
        table = torch.cat([gp.process().mode(points) for gp in self._gps], -1)
        return table[..., [given.index(j) for j in sorted(given)]].to(self._like.dtype)

    def sample_paths(self, n: int) -> Callable[..., Tensor]:
        """Draw `n` whole functions.

        Returns:
            A callable from `batch x q x d` points (and optionally `operator=`) to `n x batch x q x m` values.
            It is differentiable, gives the same functions at each call, and outlives a refit.
        """
        n = as_integer(n, "n", minimum=1)
        with torch.inference_mode(False), torch.no_grad():
            return SamplePaths(
                [gp.process().paths(n) for gp in self._gps],
                [gp.outputs for gp in self._gps],
                self._input_spec,
            )
