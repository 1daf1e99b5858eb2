"""Exact conditioning of an isotropic function, on the principal values of each measurement.

An isotropic function shares its eigenvectors with its argument. In their frame only the diagonal of a measurement
says anything about the function, so n matrices of size d give n d rows, and not n d².
"""

import math
from collections.abc import Sequence

import torch
from gpytorch.means import ZeroMean
from torch import Tensor

from gpytorch_constraints._utils.sizes import rms
from gpytorch_constraints._utils.warn import warn
from gpytorch_constraints.constraints.isotropic import as_matrices
from gpytorch_constraints.domains import Box
from gpytorch_constraints.exceptions import ConflictWarning, UnsupportedError
from gpytorch_constraints.models.observations.base import Observations
from gpytorch_constraints.models.priors.prior import Prior
from gpytorch_constraints.models.priors.prior_draws import draw_prior
from gpytorch_constraints.models.priors.tensor_basis import TensorBasisKernel, split_trace
from gpytorch_constraints.models.solvers.base import Conditioned, Functions
from gpytorch_constraints.models.solvers.kernel import Factorised, KernelSolver, require_dense
from gpytorch_constraints.operators.rows import Rows


def _in_eigenframes(observations: Sequence[Observations]) -> tuple[Tensor, Tensor, Tensor]:
    """The `n x d` eigenvalues of the inputs, their `n x d x d` eigenvectors, and the measurements in that frame."""
    if len({len(observed) for observed in observations}) > 1:
        raise UnsupportedError(
            "Isotropic() needs every entry of each row of train_Y. Drop the rows with NaN."
        )
    X, Y = as_matrices(observations[0].X), as_matrices(torch.stack([each.y for each in observations], -1))
    values, vectors = torch.linalg.eigh((X + X.mT) / 2)
    return values, vectors, vectors.mT @ Y @ vectors


class IsotropicSolver(KernelSolver):
    """For a `TensorBasisKernel`, and one set of observations for each entry of the matrix."""

    is_dense = False
    is_structured = True
    points_at_once = 512

    def require_takes(self, X: Tensor, total: int) -> None:
        require_dense(
            total // math.isqrt(X.shape[-1]), X.device, "Use fewer rows: each informs every orientation."
        )

    def _system(self, observations: Sequence[Observations]) -> tuple[list[Rows], Tensor, Tensor, Tensor]:
        values, vectors, turned = _in_eigenframes(observations)
        d, points = values.shape[-1], values.diag_embed().flatten(-2)
        rows = [Rows(points, output=i * (d + 1)) for i in range(d)]
        variances = as_matrices(torch.stack([observed.noise() for observed in observations], -1))
        # An entry that was copied across the diagonal is one measurement, and not two.
        Y = as_matrices(torch.stack([observed.y for observed in observations], -1))
        is_copy = ((Y - Y.mT).abs() <= 1e-6 * Y.abs().amax((-2, -1), True)).triu(1)
        variances = variances * (1 + (is_copy | is_copy.mT))
        noise = ((vectors**2).mT @ variances @ vectors**2).diagonal(0, -2, -1).T.flatten()
        residual = turned.diagonal(0, -2, -1).T.flatten() - self.prior.mean(rows)
        return rows, residual, self.prior.covariance(rows, rows) + noise.diag(), noise

    def differentiable(self, observations: Sequence[Observations]) -> Factorised:
        found = super().differentiable(observations)
        return _Factorised(
            found.prior, found.domain, found.rows, found.factor, found.white, found.noise, found.nugget
        )

    def assess(self, conditioned: Conditioned, observations: Sequence[Observations]) -> list[str]:
        """Off the diagonal, a measurement in the eigenframe should be noise alone."""
        turned = _in_eigenframes(observations)[2]
        d, deviator = turned.shape[-1], split_trace(turned)[1]
        shear = rms(deviator.triu(1)) * (2 * d / (d - 1)) ** 0.5
        noise = torch.stack([observed.new_noise() for observed in observations]).mean().sqrt()
        if not (shear > 3 * noise and shear > 0.01 * rms(deviator)):
            return []
        note = (
            f"train_Y contradicts Isotropic(): along the principal axes of train_X it has off-diagonal entries of "
            f"about {shear:.3g}, where the noise is {noise:.3g}"
        )
        warn(f"{note}. The constraint was kept.", ConflictWarning)
        return [note]


class _Factorised(Factorised):
    def _draw(self, count: int, seed: int, frequencies: int) -> Functions:
        field = self.prior.covar_module
        assert isinstance(field, TensorBasisKernel)
        known, box = [Rows(field.basis.at(self.rows)[0])], Box(-1, [1] * len(field.kernels))
        coefficients = [
            draw_prior(Prior(ZeroMean(), kernel), box, known, count, seed + 1009 * k, frequencies)
            for k, kernel in enumerate(field.kernels)
        ]

        def read(rows: Sequence[Rows]) -> Tensor:
            invariants, index, values = field.basis.at(rows)
            drawn = torch.stack([each([Rows(invariants)]) for each in coefficients], -1)
            return (drawn.index_select(-2, index) * values).sum(-1)

        return read
