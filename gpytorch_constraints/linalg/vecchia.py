"""Vecchia's approximation of a covariance matrix, as a `LinearOperator`."""

from collections.abc import Callable
from functools import cached_property

import torch
from linear_operator import to_dense
from linear_operator.operators import DiagLinearOperator, LinearOperator
from torch import Tensor

from gpytorch_constraints._utils.checks import as_integer
from gpytorch_constraints._utils.linalg import cholesky, report_nugget
from gpytorch_constraints._utils.memory import require_memory
from gpytorch_constraints.linalg.neighbors import maximin_order, previous_neighbors
from gpytorch_constraints.linalg.sparse_cholesky import SparseInverseCholesky, regress_last

_COPIES = 12  # of the small covariances, with those that the backward pass keeps


class VecchiaLinearOperator(LinearOperator):
    """The `n x n` covariance in which each variable, given a few neighbours, is independent of all before it.

    Its inverse has a sparse Cholesky factor. Products, solves, the log determinant and draws take time linear in
    `n`. They are exact for this matrix, deterministic and differentiable. Adding a diagonal gives the same
    approximation of the sum. Build one with `from_covariance`, or use `kernels.VecchiaKernel`.

    Args:
        blocks: `n x (m + 1) x (m + 1)` exact covariances of each variable's neighbours and, last, itself.
        neighbors: `n x m` indices, padded with -1.
        order: A permutation in which each variable comes after its neighbours.
    """

    def __init__(self, blocks: Tensor, neighbors: Tensor, order: Tensor) -> None:
        size = (len(order), neighbors.shape[-1] + 1, neighbors.shape[-1] + 1)
        if blocks.shape != size or neighbors.shape[:-1] != order.shape:
            raise ValueError(
                "blocks, neighbors and order must be n x (m + 1) x (m + 1), n x m and n, with no batch, not "
                f"{tuple(blocks.shape)}, {tuple(neighbors.shape)} and {tuple(order.shape)}."
            )
        neighbors, order = neighbors.long(), order.long()  # `to` casts every argument
        super().__init__(blocks, neighbors, order)
        self.blocks, self.neighbors, self.order = blocks, neighbors, order

    @classmethod
    def from_covariance(
        cls,
        covariance: Callable[[Tensor], Tensor | LinearOperator],
        X: Tensor,
        *,
        num_neighbors: int = 30,
        lengthscale: Tensor | float = 1.0,
    ) -> "VecchiaLinearOperator":
        """The approximation of `covariance(X)` in maximin order.

        Args:
            covariance: Maps `b x k x d` points to `b x k x k` covariances, as a GPyTorch kernel does.
            X: `n x d` points.
            num_neighbors: How many earlier points each is conditioned on. With `n - 1` the matrix is exact.
            lengthscale: Neighbours are the nearest in `X / lengthscale`.
        """
        if X.ndim != 2 or not X.numel() or not X.isfinite().all():
            raise ValueError(
                f"X must be n x d finite points with no batch, but its shape is {tuple(X.shape)}."
            )
        count = min(as_integer(num_neighbors, "num_neighbors", minimum=1), len(X) - 1)
        require_memory(
            _COPIES * len(X) * (count + 1) ** 2,
            f"Conditioning {len(X):,} points on {count:,} neighbours each",
            'Use fewer neighbours, or ConstrainedGP(solver="vecchia"), which works in chunks.',
            X.device,
        )
        scaled = (X / lengthscale).detach()
        order = maximin_order(scaled)
        neighbors = previous_neighbors(scaled, order, count)[order.argsort()]
        return cls(to_dense(covariance(X[_with_self(neighbors)])), neighbors, order)

    @cached_property
    @torch.enable_grad()  # it is kept, so it needs its gradient even if its first use does not
    def factor(self) -> SparseInverseCholesky:
        """The sparse factor of the inverse. It is computed in float64.

        :meta private:
        """
        is_real = _with_self(self.neighbors) >= 0
        blocks = self.blocks.double() * (is_real[:, :, None] & is_real[:, None, :])
        root, nugget = cholesky(blocks + (~is_real).to(blocks).diag_embed())
        report_nugget(nugget)
        weights, deviations = regress_last(root, 1)
        return SparseInverseCholesky(self.order, self.neighbors, weights[:, 0], deviations[:, 0])

    def _by_columns(self, function: Callable[[Tensor], Tensor], rhs: Tensor) -> Tensor:
        """Apply a map of `n x k` matrices to a vector, or to `... x n x k` matrices."""
        columns = rhs if rhs.ndim == 1 else rhs.movedim(-2, 0)
        if len(columns) != len(self.order):
            raise ValueError(f"The right side has {len(columns):,} rows, and the matrix {len(self.order):,}.")
        result = function(columns.reshape(len(columns), -1).double()).reshape(columns.shape).to(rhs)
        return result if rhs.ndim == 1 else result.movedim(0, -2)

    def _size(self) -> torch.Size:
        return torch.Size([len(self.order)] * 2)

    def _transpose_nonbatch(self) -> "VecchiaLinearOperator":
        return self

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self._by_columns(self.factor.covariance_matmul, rhs)

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        if other.numel() > 1 or not other > 0:
            return super()._mul_constant(other)
        return VecchiaLinearOperator(self.blocks * other.reshape(()), self.neighbors, self.order)

    def __add__(self, other: Tensor | LinearOperator | float) -> LinearOperator | Tensor:
        if not isinstance(other, DiagLinearOperator) or other.batch_shape:
            return super().__add__(other)
        added = other.diagonal()[_with_self(self.neighbors)].diag_embed()
        return VecchiaLinearOperator(self.blocks + added, self.neighbors, self.order)

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        """The approximation of the covariance plus a diagonal: one value, or one for each row."""
        return self + DiagLinearOperator(diag.expand(*diag.shape[:-1], len(self.order)))

    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        """The inverse times `right_tensor`, after `left_tensor` if that is given."""
        solution = self._by_columns(self.factor.precision_matmul, right_tensor)
        return solution if left_tensor is None else left_tensor @ solution

    def inv_quad(self, inv_quad_rhs: Tensor, reduce_inv_quad: bool = True) -> Tensor:
        """The quadratic form of the inverse in each column, or with `reduce_inv_quad` their sum."""
        columns = inv_quad_rhs[:, None] if inv_quad_rhs.ndim == 1 else inv_quad_rhs
        forms = self._by_columns(self.factor.whiten, columns).square().sum(-2)
        return forms.sum(-1) if reduce_inv_quad else forms

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor | None, Tensor | None]:
        """`inv_quad` and the log determinant, each `None` unless it is asked for."""
        return (
            None if inv_quad_rhs is None else self.inv_quad(inv_quad_rhs, reduce_inv_quad),
            self.factor.logdet().to(self.dtype) if logdet else None,
        )

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        """`num_samples x n` draws."""
        white = torch.randn(len(self.order), num_samples, dtype=self.dtype, device=self.device)
        return self._by_columns(self.factor.color, white).T


def _with_self(neighbors: Tensor) -> Tensor:
    return torch.cat([neighbors, torch.arange(len(neighbors), device=neighbors.device)[:, None]], 1)
