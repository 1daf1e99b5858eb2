"""A Gaussian distribution of whitened weights whose mean meets the constraints, as a GPyTorch variational strategy."""

import math
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.variational import NaturalVariationalDistribution, _VariationalDistribution
from linear_operator.operators import CholLinearOperator, RootLinearOperator, TriangularLinearOperator
from torch import Tensor
from torch.nn import Parameter

from gpytorch_constraints.bases.precision import Float64Module
from gpytorch_constraints.models.mechanisms.clipping import limits
from gpytorch_constraints.models.variational.features import ShapedFeatures

_FIRST_DEVIATION = 0.05  # of a whitened weight


class ScaledCholeskyDistribution(_VariationalDistribution):
    """Its Cholesky factor is a unit triangular matrix between logarithmic scales.

    Adam takes steps of one size, which here change each variance by a fixed share, however many rows there are.
    """

    def __init__(self, size: int) -> None:
        super().__init__(size)
        self.variational_mean = Parameter(torch.zeros(size))
        self.log_deviations = Parameter(torch.zeros(size))
        self.correlations = Parameter(torch.zeros(size, size))

    def forward(self) -> MultivariateNormal:
        scales, size = _FIRST_DEVIATION * (3 * self.log_deviations).exp(), self.num_inducing_points
        root = (self.correlations.tril(-1) * (3 / math.sqrt(size))).diagonal_scatter(
            torch.ones_like(scales)
        ) * scales
        return MultivariateNormal(self.variational_mean, CholLinearOperator(TriangularLinearOperator(root)))

    def initialize_variational_distribution(self, prior_dist: MultivariateNormal) -> None:
        """It starts narrow and at zero, whatever the prior."""


class NaturalDistribution(Float64Module, NaturalVariationalDistribution):
    """In float64 whatever the model's dtype: beside the precision of many rows, float32 rounds the prior's away."""

    def __init__(self, size: int) -> None:
        super().__init__(size)
        for parameter in self.parameters():
            parameter.data = parameter.data.double()

    def forward(self) -> MultivariateNormal:
        try:
            return super().forward()
        except RuntimeError as error:
            raise RuntimeError(
                "The natural parameters are no longer those of a Gaussian. Train them with gpytorch.optim.NGD alone. "
                "If you did, its steps overshot: start a new model with mean_module.constant near the level of the "
                "latent function (for counts, the logarithm of their mean), or lower the learning rate."
            ) from error


class ShapedVariationalStrategy(gpytorch.Module):
    """q(w) = N(feasible(m), L Lᵀ) for weights w with a standard normal prior.

    Natural gradients diverge through that map, so with them q(w) = N(m, L Lᵀ), and only its draws are projected.
    """

    def __init__(self, features: ShapedFeatures, *, natural: bool) -> None:
        super().__init__()
        kind = NaturalDistribution if natural else ScaledCholeskyDistribution
        self.features, self._variational_distribution = features, kind(sum(features.sizes))
        self.is_natural = natural
        self._latest: tuple[Tensor, Tensor, Tensor] | None = None

    def moments(self) -> tuple[Tensor, Tensor, Tensor]:
        """m, the mean of q, and L."""
        distribution = self._variational_distribution()
        raw, root = distribution.mean, distribution.lazy_covariance_matrix.root.to_dense()
        if self.is_natural:
            return raw, raw, root
        deviations = self.features.deviations().double()
        return raw, (self.features.feasible((deviations * raw)[:, None])[:, 0] / deviations).to(root), root

    def forward(self, x: Tensor, prior: bool = False, weights: Tensor | None = None) -> MultivariateNormal:
        """The marginal of q at `x`. `weights`, which are not whitened, replace its mean."""
        values, deviations = self.features(x), self.features.deviations()
        level = self.features.mean(x)
        if prior:
            return MultivariateNormal(level, RootLinearOperator(values * deviations))
        _, mean, root = moments = self.moments()
        self._latest = moments if self.training else None
        function = level + values @ (deviations * mean if weights is None else weights).to(values)
        if not self.training and self.features.shapes.clipped:
            function = function.clamp(*limits(self.features.shapes.clipped, x.to(function), 0))
        return MultivariateNormal(
            function, RootLinearOperator((values.to(root) @ (deviations[:, None] * root)).to(values))
        )

    def kl_divergence(self) -> Tensor:
        """That of q from the prior, plus half the squared distance by which the mean was moved.

        The second term only lowers the bound, and is zero at its maximum. It leads a mean back that has strayed
        far outside the constraints, where the data no longer act on it.
        """
        (raw, mean, root), self._latest = self._latest or self.moments(), None
        squares = root.square().sum() + mean.square().sum() + (raw - mean).square().sum()
        return ((squares - len(mean)) / 2 - root.diagonal().abs().log().sum()).to(self.features.constant)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_latest": None}
