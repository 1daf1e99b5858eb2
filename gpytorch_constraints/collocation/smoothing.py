"""A Gaussian process fitted to one set of measurements alone: a start, and a yardstick for the fit with equations."""

from dataclasses import dataclass

import torch
from gpytorch.kernels import Kernel, MaternKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor

from gpytorch_constraints._utils.linalg import cholesky, gaussian_log_density
from gpytorch_constraints._utils.priors import add_normal_prior, log_positive, log_prior
from gpytorch_constraints._utils.sizes import rms, spread
from gpytorch_constraints.kernels.calculus.covariances import operator_covariance
from gpytorch_constraints.mlls.optimizer import HyperparameterOptimizer
from gpytorch_constraints.operators.rows import Rows

_MOST_ROWS = 250


@dataclass(frozen=True, eq=False)
class Smooth:
    """The posterior mean, which is callable, and what the fit found.

    Attributes:
        lengthscale: The shortest.
        noise: The factor by which the given noise variances should be multiplied.
        error: The root mean square leave-one-out error.
    """

    kernel: Kernel
    X: Tensor
    weights: Tensor
    level: Tensor
    lengthscale: float
    noise: Tensor
    error: Tensor

    @torch.no_grad()
    def __call__(self, X: Tensor) -> Tensor:
        return self.level + operator_covariance(self.kernel, [Rows(X)], [Rows(self.X)]) @ self.weights


def smooth(X: Tensor, y: Tensor, variance: Tensor, *, learn_noise: bool) -> Smooth:
    """Fit a Matérn process to `n` values with these noise variances, or with `learn_noise`, a multiple of them."""
    order = X[:, 0].argsort(stable=True)[:: -(-len(y) // _MOST_ROWS)]
    X, level, scale = X[order], y.mean(), spread(y)
    z, given, rows = (y[order] - level) / scale, variance[order] / scale**2, [Rows(X)]
    base = MaternKernel(2.5, ard_num_dims=X.shape[1], lengthscale_constraint=log_positive())
    kernel = ScaleKernel(base, outputscale_constraint=log_positive()).to(y)
    factor = GaussianLikelihood(noise_constraint=log_positive()).to(y).noise_covar
    add_normal_prior(base, "raw_lengthscale", spread(X.T).log(), 1.5)
    add_normal_prior(kernel, "raw_outputscale", y.new_zeros(()), 2.0)
    add_normal_prior(factor, "raw_noise", -3 - given.mean().log() if learn_noise else y.new_zeros(()), 3.0)
    modules = torch.nn.ModuleList([kernel, factor.requires_grad_(learn_noise)])

    def covariance() -> Tensor:
        return operator_covariance(kernel, rows, rows) + (factor.noise * given + 1e-10).diag()

    search = HyperparameterOptimizer(
        modules, lambda: gaussian_log_density(z, covariance()) + log_prior(modules), {}
    )
    shorter = [search.encode({base.raw_lengthscale: base.raw_lengthscale - cut}) for cut in (0, 1, 2, 3)]
    search.run(shorter, 1, 20)
    with torch.no_grad():
        precision = torch.cholesky_inverse(cholesky(covariance())[0])
        weights = scale * (precision @ z)
        error = rms(weights / precision.diagonal())
        return Smooth(kernel, X, weights, level, base.lengthscale.min().item(), factor.noise[0], error)
