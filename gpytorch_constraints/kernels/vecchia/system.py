"""The linear system of a sparse posterior: a low-rank part and a sparse factor, conditioned by conjugate gradients."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpytorch_constraints._utils.random import normals
from gpytorch_constraints.linalg.conjugate_gradients import conjugate_gradients
from gpytorch_constraints.linalg.sparse_cholesky import SparseInverseCholesky

MAX_ITERATIONS = 300
SIMULATIONS = 24  # which give a standard deviation to about 15%
_MEAN_TOLERANCE = 1e-7
_SIMULATION_TOLERANCE = 0.005  # of the residual, in the norm in which the draws have unit variance


@dataclass(frozen=True, eq=False)
class SparseSystem:
    """`N` latent rows `loadings c + remainder`, for standard normal `c`. Of the first `n`, some are observed.

    Attributes:
        loadings: `N x k`.
        remainder: The factor of the remainder's precision.
        noisy_remainder: That for the first `n` rows with their noise.
        is_observed: `n x 1` flags.
        noise: `n x 1` variances.
    """

    loadings: Tensor
    remainder: SparseInverseCholesky
    noisy_remainder: SparseInverseCholesky
    is_observed: Tensor
    noise: Tensor

    @cached_property
    def _seen(self) -> Tensor:
        first = self.loadings[: len(self.noise)]
        return first if self.is_observed.all() else first * self.is_observed

    @cached_property
    def coefficient_root(self) -> Tensor:
        """A root of the posterior covariance of `c`."""
        eye = torch.ones_like(self.loadings[0]).diag()
        # The precision is too ill-conditioned to form when rows are free of noise, so its factor comes from QR.
        triangle = eye
        for white in self.noisy_remainder.whiten_in_chunks(self._seen, 16 * len(eye)):
            triangle = torch.linalg.qr(torch.cat([triangle, white]), mode="r").R
        return torch.linalg.solve_triangular(triangle, eye, upper=True)

    def _spread(self, weights: Tensor) -> Tensor:
        """The covariance of the latent rows with the observed ones, times `weights`."""
        padded = pad(weights, (0, 0, 0, len(self.loadings) - len(weights)))
        return self.remainder.covariance_matmul(padded) + self.loadings @ (self._seen.T @ weights)

    def _matmul(self, weights: Tensor) -> Tensor:
        return self._spread(weights)[: len(weights)] * self.is_observed + self.noise * weights

    def _precondition(self, x: Tensor) -> Tensor:
        """By Woodbury's identity."""
        root, inverse = self.coefficient_root, self.noisy_remainder.precision_matmul
        return inverse(x - self._seen @ (root @ (root.T @ (self._seen.T @ inverse(x)))))

    def means(self, observed: Tensor, tolerance: float = _MEAN_TOLERANCE) -> tuple[Tensor, Tensor, float]:
        """Those of the latent rows and of `c`, given `n x s` observations; and the relative residual left."""
        weights, unsolved = conjugate_gradients(
            self._matmul, self._precondition, observed, tolerance, MAX_ITERATIONS
        )
        return self._spread(weights), self._seen.T @ weights, unsolved

    @torch.inference_mode(False)
    @torch.no_grad()
    def simulated_errors(self) -> tuple[Tensor, Tensor]:
        """`N x s` and `k x s` errors of those means on draws of the prior, scaled to be a root of their covariance.

        An error left by conjugate gradients only adds to them.
        """
        n, sizes = len(self.noise), [*self.loadings.shape, len(self.noise)]
        white, c, noise = normals(sum(sizes), SIMULATIONS, seed=0, like=self.noise).split(sizes)
        latent = self.remainder.color(white) + self.loadings @ c
        observed = (latent[:n] + self.noise.sqrt() * noise) * self.is_observed
        fitted, coefficients, _ = self.means(observed, _SIMULATION_TOLERANCE / n**0.5)
        return (latent - fitted) / SIMULATIONS**0.5, (c - coefficients) / SIMULATIONS**0.5
