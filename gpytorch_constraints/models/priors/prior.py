"""The means and covariances of a Gaussian process under linear operators."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor

from gpytorch_constraints._utils.linalg import concatenate
from gpytorch_constraints.kernels.calculus.covariances import operator_covariance, operator_variance
from gpytorch_constraints.operators.derivatives import derivative_of
from gpytorch_constraints.operators.output import outputs_in
from gpytorch_constraints.operators.rows import Rows, summed_over_outputs

_CANCELLED = 1e-10  # of the variance of an operator's terms


class Prior(torch.nn.Module):
    """A mean and a kernel, both in the user's units."""

    def __init__(self, mean: Mean, kernel: Kernel) -> None:
        super().__init__()
        self.mean_module, self.covar_module = mean, kernel

    def mean(self, rows: Sequence[Rows]) -> Tensor:
        """`... x n` values."""
        return summed_over_outputs(lambda parts: concatenate([self._mean(part) for part in parts], -1), rows)

    def _mean(self, rows: Rows) -> Tensor:
        if len(rows) == 0:
            return rows.X.new_zeros(rows.X.shape[:-1])
        mean: Any = self.mean_module
        # A mean with no `output_at` describes each output alike.
        function = partial(mean.output_at, output=rows.output) if hasattr(mean, "output_at") else mean
        return rows.operator.apply(function, rows.X)

    def covariance(self, left: Sequence[Rows], right: Sequence[Rows]) -> Tensor:
        """`... x n1 x n2` values."""
        return operator_covariance(self.covar_module, left, right)

    def variance(self, rows: Sequence[Rows]) -> Tensor:
        """The `... x n` diagonal of `covariance(rows, rows)`."""
        return operator_variance(self.covar_module, rows)

    def uncancelled(self, rows: Sequence[Rows], variance: Tensor) -> Tensor:
        """The `variance` of the rows, except where an operator's terms cancel: there, the sum of theirs.

        Under a kernel whose draws solve an equation, the variance of its residual is rounding error of either
        sign. That error is relative to the terms, so jitter must be too.
        """
        parts = variance.split([len(each) for each in rows], -1)
        return torch.cat([self._uncancelled(*pair) for pair in zip(rows, parts, strict=True)], -1)

    def _uncancelled(self, rows: Rows, variance: Tensor) -> Tensor:
        if not rows.operator.is_differential or outputs_in(rows.operator):
            return variance
        with torch.no_grad():
            if len(terms := rows.operator.expand(rows.X)) < 2:
                return variance
            total = sum(
                coefficient**2 * self.variance([Rows(rows.X, derivative_of(orders), rows.output)])
                for orders, coefficient in terms.items()
            )
        return variance.where(variance >= _CANCELLED * total, total)
