"""A posterior given many alternative sets of new data at once, differentiably in those data.

Look-ahead acquisition functions cannot afford to run inference again for each set. The Gaussian function
is updated exactly, and bounds and shapes are then restored. A truncated distribution is first replaced by the
Gaussian with its moments, and a likelihood by its best linear approximation.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import torch
from gpytorch.likelihoods import Likelihood
from torch import Tensor

from gpytorch_constraints._utils.linalg import cholesky, concatenate
from gpytorch_constraints._utils.random import even_normals
from gpytorch_constraints.inference.base import Gaussian
from gpytorch_constraints.likelihoods import measurement
from gpytorch_constraints.models.gp.pairs import PairPosterior
from gpytorch_constraints.models.gp.process import PosteriorProcess
from gpytorch_constraints.models.predictive.mapped import hermite
from gpytorch_constraints.models.predictive.prediction import Prediction
from gpytorch_constraints.models.predictive.quantiles import deviation
from gpytorch_constraints.models.solvers.base import Conditioned, Functions, PredictiveTerms
from gpytorch_constraints.operators import Identity, Operator
from gpytorch_constraints.operators.rows import Rows


def _linearised(likelihood: Likelihood, y: Tensor, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Gaussian values and noise variances that say as much about `f` as a linear estimate can learn from `y`."""
    nodes, weights = hermite(mean)
    f = mean + deviation(variance) * nodes
    expected = measurement.conditional_mean(likelihood, f)
    center = (weights * expected).sum(0)
    slope = ((weights * nodes * expected).sum(0) / deviation(variance)).clamp_min(1e-100)
    total = (weights * ((expected - center) ** 2 + measurement.conditional_variance(likelihood, f))).sum(0)
    return mean + (y - center) / slope, (total / slope**2 - variance).maximum(1e-10 * variance)


class _Updated(Conditioned):
    """`process`'s Gaussian function given `... x k` new values `y` at `rows`. It has no coefficients of its own."""

    def __init__(self, process: PosteriorProcess, rows: Sequence[Rows], y: Tensor, noise: Tensor) -> None:
        self.process, self.rows, self.start, self.nugget = process, rows, process.unprojected, 0.0
        self.loc, self.root = y.new_zeros(1, 0), y.new_zeros(1, 0, 0)
        _, mean, self._loadings = self._moments(rows)
        covariance, reference = self._covariance(process.conditioned.read(rows), self._loadings)
        if process.likelihood is not None:
            y, noise = _linearised(process.likelihood, y, mean, covariance.diagonal(dim1=-2, dim2=-1))
        elif process.new_noise is not None:
            noise = noise * process.new_noise.typical(rows[0].X, mean)
        self.y, self.noise = y, noise
        self._factor = cholesky(covariance + noise.diag_embed(), (reference + noise).detach())[0]
        self._white = self._whiten((y - mean)[..., None])

    def _whiten(self, right: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._factor, right, upper=False)

    def _moments(self, rows: Sequence[Rows]) -> tuple[PredictiveTerms, Tensor, Tensor]:
        predictive = self.process.conditioned.read(rows)
        return (
            predictive,
            predictive.offset + predictive.features @ self.start.mean,
            predictive.features @ self.start.root,
        )

    @staticmethod
    def _covariance(predictive: PredictiveTerms, loadings: Tensor) -> tuple[Tensor, Tensor]:
        residual, reference = predictive.covariance() if predictive.covariance else (0.0, 0.0)
        return residual + loadings @ loadings.mT, reference + loadings.square().sum(-1)

    def _gain(self, rows: Sequence[Rows], loadings: Tensor) -> Tensor:
        """`... x n x k` covariances with the whitened new values."""
        return self._whiten(
            self.process.conditioned.between(self.rows, rows) + self._loadings @ loadings.mT
        ).mT

    def read(self, rows: Sequence[Rows]) -> PredictiveTerms:
        predictive, mean, loadings = self._moments(rows)
        gain = self._gain(rows, loadings)

        def variance() -> Tensor:
            before = loadings.square().sum(-1) + (predictive.variance() if predictive.variance else 0)
            return (before - gain.square().sum(-1)).clamp_min(0)

        def covariance() -> tuple[Tensor, Tensor]:
            before, reference = self._covariance(predictive, loadings)
            return before - gain @ gain.mT, reference.expand(gain.shape[:-1])

        return PredictiveTerms(mean + (gain @ self._white)[..., 0], gain[..., :0], variance, covariance)

    def functions(self, draws: Tensor, seed: int) -> Functions:
        """Matheron's rule. The rows that these are read at must have the batch dimensions of the new values."""
        count = len(draws) + len(draws) % 2
        before = self.process.conditioned.pool(self.start.sample(count, seed=seed), seed + 1)
        errors = (
            even_normals(count, self.y.shape[-1], seed=seed + 2, like=self.y).T
            * deviation(self.noise)[..., None]
        )
        white = self._whiten(self.y[..., None] - before(self.rows).movedim(0, -1) - errors)

        def after(rows: Sequence[Rows]) -> Tensor:
            values = before(rows).movedim(0, -1) + self._gain(rows, self._moments(rows)[2]) @ white
            return values.movedim(-1, 0)[: len(draws)]

        return after


@dataclass(frozen=True, eq=False)
class _UpdatedProcess(PosteriorProcess):
    def predict(self, X: Tensor, operator: Operator, noisy: bool = False) -> Prediction:
        if operator != Identity() and (self.needs_paths(operator) or self.link):
            raise ValueError(
                f"{operator} is not available while looking ahead under these constraints. "
                "Condition on one set of observations at a time."
            )
        return super().predict(X, operator, noisy)


def updated(
    process: PosteriorProcess, X: Tensor, y: Tensor, noise: Tensor, *, looks_ahead: bool
) -> PosteriorProcess:
    """`process` given `... x q x outputs` values and noise variances, on the Gaussian scale, at `... x q x d` points.

    While an acquisition function `looks_ahead`, the shapes of a pair process are not restored. That takes an
    iterative projection, which is slow and has no gradient.
    """
    rows = [Rows(X, output=k) for k in range(y.shape[-1])]
    if isinstance(process, PairPosterior):
        y, noise = y[..., 0], noise[..., 0]
        if process.likelihood is not None:
            draws = process.conditioned.pooled(rows)
            y, noise = _linearised(process.likelihood, y, draws.mean(0), draws.var(0))
        return process.given(X, y, noise, project=not looks_ahead)
    conditioned = _Updated(process, rows, concatenate(y.unbind(-1), -1), concatenate(noise.unbind(-1), -1))
    own = {field.name: getattr(process, field.name) for field in fields(PosteriorProcess)}
    maps = process.maps
    if process.look_ahead is not None:
        maps = [process.look_ahead(process.unprojected.root.norm(dim=-1).clamp_min(1e-100)), *maps]
    own["maps"] = [each.for_look_ahead(conditioned) for each in maps]
    empty = Gaussian(conditioned.loc[0], conditioned.root[0])
    return _UpdatedProcess(**{**own, "conditioned": conditioned, "result": empty, "pinned": ()})
