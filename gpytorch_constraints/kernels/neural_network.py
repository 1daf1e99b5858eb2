"""The covariance of an infinitely wide neural network with one hidden layer (Williams, 1998)."""

import math
from typing import Any

import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from torch import Tensor

from gpytorch_constraints.kernels.base.arguments import as_points
from gpytorch_constraints.kernels.registration import register_derivatives


class NeuralNetworkKernel(Kernel):
    """The arcsine kernel: the covariance of `erf(b + w · (x - center))` for Gaussian `b` and `w`.

    `w` has the standard deviation `1 / lengthscale`, and `b` the variance `bias_variance`. Every derivative is exact.
    Draws can hold steep fronts near `center`, and level off far from it. That parameter has the shape of the
    lengthscale, and starts at 0. `ConstrainedGP.fit` starts it amid the data; in another model, centre the inputs.

    Args:
        bias_variance_prior: A prior on `bias_variance`.
        bias_variance_constraint: Its bounds. The default keeps it positive.
        **kwargs: Those of `Kernel`: `ard_num_dims`, `batch_shape`, `active_dims`, and the lengthscale's prior and
            constraint.

    Example:
        >>> kernel = ScaleKernel(NeuralNetworkKernel(ard_num_dims=2))
    """

    has_lengthscale = True

    def __init__(
        self,
        *,
        bias_variance_prior: Prior | None = None,
        bias_variance_constraint: Interval | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.register_parameter("center", torch.nn.Parameter(torch.zeros_like(self.raw_lengthscale)))
        self.register_parameter("raw_bias_variance", torch.nn.Parameter(torch.zeros(*self.batch_shape, 1)))
        self.register_constraint("raw_bias_variance", bias_variance_constraint or Positive())
        if bias_variance_prior is not None:
            self.register_prior("bias_variance_prior", bias_variance_prior, "bias_variance")

    @property
    def is_stationary(self) -> bool:
        return False

    @property
    def bias_variance(self) -> Tensor:
        """The prior variance of a hidden unit's bias."""
        return self.raw_bias_variance_constraint.transform(self.raw_bias_variance)

    @bias_variance.setter
    def bias_variance(self, value: Tensor | float) -> None:
        value = torch.as_tensor(
            value, dtype=self.raw_bias_variance.dtype, device=self.raw_bias_variance.device
        )
        self.initialize(raw_bias_variance=self.raw_bias_variance_constraint.inverse_transform(value))

    def _features(self, X: Tensor) -> Tensor:
        """Vectors in the unit ball, whose inner products are the sines."""
        scaled = (X - self.center.to(X.dtype)) / self.lengthscale.to(X.dtype)
        bias = self.bias_variance.to(X.dtype).sqrt()[..., None].expand(*scaled.shape[:-1], 1)
        vectors = torch.cat([bias, scaled], -1)
        return vectors * (0.5 + vectors.square().sum(-1, keepdim=True)).rsqrt()

    def paired(self, x1: Tensor, x2: Tensor) -> Tensor:
        """The `... x n` covariances of two `... x n x d` sets of points, row by row.

        :meta private:
        """
        return _arcsine((self._features(x1) * self._features(x2)).sum(-1))

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor:
        """The `... x n1 x n2` covariance, or with `diag` its `... x n` diagonal."""
        x1, x2 = as_points(self, x1, x2, last_dim_is_batch)
        return self.paired(x1, x2) if diag else _arcsine(self._features(x1) @ self._features(x2).mT)


def _arcsine(sines: Tensor) -> Tensor:
    """Far from the center, rounding could take a sine to 1, where the slope is infinite."""
    edge = 1 - torch.finfo(sines.dtype).eps
    return 2 / math.pi * sines.clamp(-edge, edge).asin()


register_derivatives(NeuralNetworkKernel, formula=NeuralNetworkKernel.paired)
