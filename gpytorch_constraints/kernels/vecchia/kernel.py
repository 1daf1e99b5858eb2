"""Vecchia's approximation inside a stock `ExactGP`."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.likelihoods import Likelihood
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator import LinearOperator
from torch import Tensor
from torch.nn.functional import pad

from gpytorch_constraints._utils.checks import as_integer
from gpytorch_constraints.exceptions import UnsupportedError
from gpytorch_constraints.kernels.base.arguments import are_same
from gpytorch_constraints.kernels.operator import OperatorKernel
from gpytorch_constraints.kernels.vecchia.metric import neighbor_scales
from gpytorch_constraints.kernels.vecchia.regression import Regression, vecchia_regression
from gpytorch_constraints.kernels.vecchia.table import RowTable, is_local
from gpytorch_constraints.linalg import VecchiaLinearOperator
from gpytorch_constraints.operators import Operator
from gpytorch_constraints.operators.rows import Rows
from gpytorch_constraints.operators.tags import select, split_rows


class VecchiaKernel(Kernel):
    """Lets an `ExactGP` train and predict in time linear in its rows, by a sparse inverse Cholesky factor.

    It must be the whole of `covar_module`, with one output and no batch. In training it gives a
    `linalg.VecchiaLinearOperator`, with neighbours in the metric of the present lengthscales. Importing BoTorch makes
    GPyTorch's marginal likelihood dense; train inside `gpytorch.settings.fast_computations(log_prob=True)`.

    Args:
        base_kernel: The covariance, with its `ScaleKernel`. It may be an `OperatorKernel` of derivatives.
        num_neighbors: How many points each conditional uses.

    Example:
        >>> covar_module = VecchiaKernel(ScaleKernel(MaternKernel(nu=0.5, ard_num_dims=2)))
    """

    def __init__(self, base_kernel: Kernel, *, num_neighbors: int = 30) -> None:
        if not isinstance(base_kernel, Kernel):
            raise TypeError(f"base_kernel must be a GPyTorch kernel, not {base_kernel!r}.")
        if base_kernel.batch_shape:
            raise UnsupportedError("A VecchiaKernel takes a base_kernel with no batch shape.")
        super().__init__()
        self.base_kernel = base_kernel
        self.num_neighbors = as_integer(num_neighbors, "num_neighbors", minimum=1)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor | LinearOperator:
        """In training and for equal inputs, the approximate covariance; otherwise that of `base_kernel`."""
        if diag:
            return self.base_kernel(x1, x2, diag=True, **params)
        if not (self.training and x1.ndim == 2 and are_same(x1, x2)):
            return LazyEvaluatedKernelTensor(x1, x2, kernel=self.base_kernel, **params)
        return VecchiaLinearOperator.from_covariance(
            self.base_kernel,
            x1,
            num_neighbors=self.num_neighbors,
            lengthscale=self._scales(x1),
        )

    def _scales(self, X: Tensor) -> Tensor:
        kernel, operators = _untagged(self.base_kernel)
        if operators is None:
            return neighbor_scales(kernel, X)
        return pad(
            neighbor_scales(kernel, X[:, :-1]), (0, 1), value=math.inf
        )  # rows of all tags are neighbours

    def prediction_strategy(self, *args: Any, **kwargs: Any) -> DefaultPredictionStrategy:
        return _VecchiaStrategy(self, *args, **kwargs)


def _untagged(kernel: Kernel) -> tuple[Kernel, Sequence[Operator] | None]:
    """The kernel of the function; and if the rows carry tags, as for an `OperatorKernel`, what those stand for."""
    if type(kernel) is ScaleKernel and kernel.active_dims is None:
        base, operators = _untagged(kernel.base_kernel)
        if operators is None:
            return kernel, None
        scaled = ScaleKernel(base, outputscale_constraint=kernel.raw_outputscale_constraint)
        scaled.raw_outputscale = kernel.raw_outputscale
        return scaled, operators
    if type(kernel) is not OperatorKernel:
        return kernel, None
    if not all(map(is_local, kernel.operators)):
        raise UnsupportedError(
            "A VecchiaKernel takes operators that are sums of derivatives at one point. Others, such as integrals, "
            "have no neighbours."
        )
    return kernel.base_kernel, kernel.operators


def _split(X: Tensor, operators: Sequence[Operator] | None) -> tuple[list[Rows], Tensor]:
    """The rows that `... x n` inputs stand for, and the place of each input among them."""
    if operators is None:
        return [Rows(X.double())], torch.arange(X.shape[-2], device=X.device)
    return split_rows(X.double(), operators)


class _PosteriorKernel(Kernel):
    """The posterior covariance as a kernel, so that variances need no more than its diagonal."""

    def __init__(self, regression: Regression, operators: Sequence[Operator] | None) -> None:
        super().__init__()
        self.regression, self.operators = regression, operators

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        left, down = _split(x1, self.operators)
        if diag and torch.equal(x1, x2):
            return select(self.regression.variance(left), down, -1).to(x1)
        right, across = (left, down) if are_same(x1, x2) else _split(x2, self.operators)
        covariance = select(self.regression.covariance(left, right), down[..., None], -2)
        covariance = select(covariance, across[..., None, :], -1).to(x1)
        return covariance.diagonal(dim1=-2, dim2=-1) if diag else covariance


class _VecchiaStrategy(DefaultPredictionStrategy):
    """The default would multiply exact covariances by the approximate inverse, which magnifies its error."""

    @torch.no_grad()
    def __init__(
        self,
        kernel: VecchiaKernel,
        train_inputs: list[Tensor],
        train_prior_dist: MultivariateNormal,
        train_labels: Tensor,
        likelihood: Likelihood,
    ) -> None:
        super().__init__(train_inputs, train_prior_dist, train_labels, likelihood)
        prior = train_prior_dist.lazy_covariance_matrix
        if prior.kernel is not kernel or train_labels.ndim != 1:
            raise UnsupportedError(
                "A VecchiaKernel must be the whole of covar_module, in a model with one output and no batch. Put "
                "the ScaleKernel inside it."
            )
        X, residual = prior.x1.detach().double(), (train_labels - train_prior_dist.mean).double()
        noise = likelihood._shaped_noise_covar(train_labels.shape, train_inputs).diagonal().double()
        base, self.operators = _untagged(copy.deepcopy(kernel.base_kernel).double().requires_grad_(False))
        rows, places = _split(X, self.operators)
        table, sizes = RowTable.of(rows, 1), [len(each) for each in rows]
        residual, noise = (table.arrange(each[places.argsort()].split(sizes)) for each in (residual, noise))
        self.regression = vecchia_regression(
            base, table, residual, noise, kernel.num_neighbors, simulates=False
        )
        self.regression.warn_if_inaccurate()

    def exact_prediction(
        self, test_mean: Tensor, test_test_covar: LinearOperator, test_train_covar: LinearOperator
    ) -> tuple[Tensor, LinearOperator]:
        X = test_test_covar.x1
        rows, places = _split(X, self.operators)
        mean = test_mean + select(self.regression.mean(rows), places, -1).to(test_mean)
        return mean, LazyEvaluatedKernelTensor(X, X, kernel=_PosteriorKernel(self.regression, self.operators))

    def get_fantasy_strategy(self, *args: Any, **kwargs: Any) -> DefaultPredictionStrategy:
        raise UnsupportedError(
            "A VecchiaKernel has no fantasy models. Use set_train_data, or a ConstrainedGP."
        )
