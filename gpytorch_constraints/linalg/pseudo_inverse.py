"""The Moore–Penrose pseudo-inverse, which leaves out the small eigenvalues of a covariance."""

import torch
from linear_operator import LinearOperator
from torch import Tensor
from torch.nn.functional import pad

from gpytorch_constraints._utils.warn import warn
from gpytorch_constraints.exceptions import ApproximationWarning
from gpytorch_constraints.linalg.factorized import FactorizedLinearOperator, as_covariance, as_fraction, dense


class PseudoInverseLinearOperator(FactorizedLinearOperator):
    """A covariance whose solves ignore the eigenvectors with small eigenvalues. It may be singular.

    The log-determinant is the sum over the eigenvalues that are kept, so a marginal likelihood jumps where their
    number changes. Products and entries are those of `covariance`. The cost is that of a dense eigendecomposition.
    Eigenvalues depend on the units of the rows, so an `ApproximationWarning` says when a whole row is below the cutoff.

    Args:
        covariance: `... x n x n`, symmetric and positive semi-definite, such as `kernel(X)`.
        cutoff: Eigenvalues up to this share of the largest are left out. The default is `n` times the machine
            epsilon, as in `torch.linalg.pinv`.

    Example:
        >>> PseudoInverseLinearOperator(kernel(X), cutoff=1e-10).solve(y)
    """

    def __init__(self, covariance: LinearOperator | Tensor, *, cutoff: float | None = None) -> None:
        self.cutoff = None if cutoff is None else as_fraction(cutoff, "cutoff")
        super().__init__(as_covariance(covariance), cutoff=self.cutoff)

    def _factorize(self) -> "_Eigenvectors":
        matrix = dense(self.covariance, "The eigendecomposition", 5)
        return _Eigenvectors(matrix, self.cutoff or len(matrix) * torch.finfo(matrix.dtype).eps)


class _Eigenvectors:
    def __init__(self, matrix: Tensor, cutoff: float) -> None:
        values, vectors = torch.linalg.eigh(matrix.detach())
        if values[0] < -max(cutoff, torch.finfo(matrix.dtype).eps ** 0.5) * values[-1]:
            raise ValueError(
                f"covariance is not positive semi-definite: its eigenvalues run from {values[0]:.3g} to "
                f"{values[-1]:.3g}."
            )
        keep = values > cutoff * values[-1]
        self._root, self._logdet = vectors[:, keep] * values[keep].rsqrt(), values[keep].log().sum()
        variance = matrix.detach().diagonal()
        if count := int(((variance > 0) & (variance < cutoff * variance.max())).sum()):
            warn(
                f"The variances of {count:,} row(s) are below the cutoff of the pseudo-inverse, so solves all but "
                "ignore them. Scale the rows to like variances, or lower cutoff.",
                ApproximationWarning,
            )
        if matrix.requires_grad:
            # First-order perturbation, with a change whose value is zero. Autograd through `eigh` would divide
            # by the gaps among the kept eigenvalues too, and those may vanish.
            change = matrix - matrix.detach()
            moved = (change + change.T) @ self._root / 2
            within, dropped = self._root.T @ moved, vectors[:, ~keep]
            rotation = dropped.T @ moved / (values[keep] - values[~keep, None])
            self._root = self._root - self._root @ within / 2 + dropped @ rotation
            self._logdet = self._logdet + within.diagonal().sum()

    def solve(self, rhs: Tensor) -> Tensor:
        return self._root @ (self._root.T @ rhs)

    def logdet(self) -> Tensor:
        return self._logdet

    def inverse_root(self) -> Tensor:
        return pad(self._root, (0, len(self._root) - self._root.shape[1]))
