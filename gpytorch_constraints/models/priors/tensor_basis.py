"""The prior of an isotropic function of a symmetric matrix: a tensor basis, times processes on the invariants.

Frankel, Jones and Swiler (2019), "Tensor basis Gaussian process models of hyperelastic materials". The basis and the
invariants are smooth in the matrix, so nothing is singular where eigenvalues repeat.
"""

from collections.abc import Sequence

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpytorch_constraints._utils.linalg import concatenate
from gpytorch_constraints._utils.sizes import rms, spread
from gpytorch_constraints.constraints.isotropic import as_matrices
from gpytorch_constraints.exceptions import UnsupportedError
from gpytorch_constraints.kernels.calculus.covariances import operator_covariance, operator_variance
from gpytorch_constraints.kernels.transformed import FieldKernel
from gpytorch_constraints.operators import Identity
from gpytorch_constraints.operators.rows import Rows

_SOFTENING = 0.6  # of a typical deviator's norm


def split_trace(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The mean eigenvalue of the symmetric part of `... x d x d` matrices, and its deviator: what that leaves."""
    diagonal = matrices.diagonal(0, -2, -1)
    mean = diagonal.mean(-1)
    return mean, (matrices + matrices.mT) / 2 - mean[..., None].expand_as(diagonal).diag_embed()


def _expansion(X: Tensor, unit: Tensor) -> tuple[Tensor, Tensor]:
    """The `... x n x d` invariants of `... x n x d²` points, and their `... x n x d² x d` basis matrices.

    For the deviator D in this `unit`, let r be its norm, softened at 0. The invariants are the mean eigenvalue, r and
    tr D³ / r². The basis is I, D and the deviator of D² / r. In two dimensions the last of each vanishes. All grow
    in proportion to the matrix: the traces of its powers would crowd small deviators together, where yield stresses
    and power laws change fastest.
    """
    mean, deviator = split_trace(as_matrices(X / unit))
    (second, square), d = split_trace(deviator @ deviator), deviator.shape[-1]
    norm = (d * second + _SOFTENING**2).sqrt()
    invariants = [mean, norm, d * (square * deviator).sum((-2, -1)) / norm**2]
    basis = [torch.ones_like(deviator[..., 0]).diag_embed(), deviator, square / norm[..., None, None]]
    return torch.stack(invariants[:d], -1), torch.stack(basis[:d], -1).flatten(-3, -2)


class TensorBasis(torch.nn.Module):
    """The invariants and the basis, in units that give them a size of about 1 on the `n x d²` points `X`."""

    center: Tensor
    scale: Tensor
    unit: Tensor

    def __init__(self, X: Tensor) -> None:
        super().__init__()
        mean, deviator = split_trace(as_matrices(X))
        # Data may vary in one invariant only, as under pure shear. The others then take their unit from it.
        unit = torch.stack([rms(deviator) * deviator.shape[-1] ** 0.5, 0.1 * spread(mean)]).max()
        invariants = _expansion(X, unit)[0]
        self.register_buffer("unit", unit)
        self.register_buffer("center", invariants.mean(0))
        self.register_buffer("scale", invariants.std(0, correction=0).clamp_min(0.1))

    def forward(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """See `_expansion`."""
        invariants, basis = _expansion(X, self.unit)
        return (invariants - self.center) / self.scale, basis

    def at(self, rows: Sequence[Rows]) -> tuple[Tensor, Tensor, Tensor]:
        """The invariants of the distinct sets of points; for each row, its index in those; and its basis values."""
        expansions: dict[int, tuple[Tensor, Tensor]] = {}
        starts, indices, values = {}, [], []
        for each in rows:
            if each.operator != Identity():
                raise UnsupportedError(
                    f"{each.operator} is not available under Isotropic(). For a tangent stiffness, differentiate "
                    "posterior(X).mean or sample_paths with autograd."
                )
            if (key := id(each.X)) not in expansions:
                starts[key] = sum(invariants.shape[-2] for invariants, _ in expansions.values())
                expansions[key] = self(each.X)
            indices.append(starts[key] + torch.arange(len(each), device=each.X.device))
            values.append(expansions[key][1][..., each.output, :])
        invariants = concatenate([invariants for invariants, _ in expansions.values()], -2)
        return invariants, torch.cat(indices), concatenate(values, -2)


class TensorBasisKernel(FieldKernel):
    """The sum over the basis matrices of each, times an independent process with its own kernel on the invariants."""

    def __init__(self, basis: TensorBasis, kernels: Sequence[Kernel]) -> None:
        super().__init__()
        self.basis, self.kernels = basis, torch.nn.ModuleList(kernels)

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        return len(self.kernels) ** 2

    def rows_covariance(self, left: Sequence[Rows], right: Sequence[Rows]) -> Tensor:
        (here, down, first), (there, across, second) = self.basis.at(left), self.basis.at(right)
        points = [Rows(here)]
        others = points if left is right else [Rows(there)]
        total, *rest = (
            operator_covariance(kernel, points, others).index_select(-2, down).index_select(-1, across)
            * (first[..., k, None] * second[..., None, :, k])
            for k, kernel in enumerate(self.kernels)
        )
        return sum(rest, total)

    def rows_variance(self, rows: Sequence[Rows]) -> Tensor:
        invariants, index, values = self.basis.at(rows)
        variances = torch.stack(
            [operator_variance(kernel, [Rows(invariants)]) for kernel in self.kernels], -1
        )
        return (variances.index_select(-2, index) * values**2).sum(-1)
