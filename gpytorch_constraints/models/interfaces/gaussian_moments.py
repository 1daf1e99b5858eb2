"""The Gaussian with the moments of a posterior, for the parts of BoTorch and GPyTorch that need a Gaussian."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property

import torch
from botorch.acquisition.objective import (
    ExpectationPosteriorTransform,
    PosteriorTransform,
    ScalarizedPosteriorTransform,
)
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.sampling import IIDNormalSampler, MCSampler, SobolQMCNormalSampler
from botorch.sampling.get_sampler import GetSampler
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator import LinearOperator, to_linear_operator
from torch import Tensor
from torch.quasirandom import SobolEngine

from gpytorch_constraints._utils.memory import require_memory
from gpytorch_constraints._utils.random import even_normals
from gpytorch_constraints.models.predictive.prediction import deviation

_FEWEST_DRAWS, _MOST_DRAWS = 512, 4096
_MOST_EAGER = 256  # values, beyond which a covariance is computed only when more than its diagonal is needed


class GaussianMoments(Posterior):
    """Gives `distribution` and `mvn` to a posterior that has a mean, a variance and standard normal base samples."""

    @property
    @abstractmethod
    def mean(self) -> Tensor:
        """`batch x q x m`."""

    @property
    @abstractmethod
    def variance(self) -> Tensor:
        """`batch x q x m`."""

    def _independent_groups(self) -> list[int]:
        """A label for each output. Outputs with different labels are independent."""
        return [0] * self._extended_shape()[-1]

    def _fixed_draws(self) -> Tensor:
        """`count x batch x q x m` draws. Their base samples have exactly unit covariance, if they are few enough."""
        size, like = self.base_sample_shape[-1], torch.zeros(0, dtype=torch.float64, device=self.device)
        count = min(max(_FEWEST_DRAWS, 4 * size), _MOST_DRAWS)
        job = f"The covariance of a posterior of shape {tuple(self._extended_shape())}"
        require_memory(6 * count * self._extended_shape().numel(), job, "Pass fewer points.", self.device)
        white = even_normals(count, size, seed=0, like=like)
        if 4 * size <= count:
            factor = torch.linalg.cholesky(white.T @ white / count)
            white = torch.linalg.solve_triangular(factor, white.T, upper=False).T
        base = white.to(self.dtype).reshape(count, *[1] * (len(self.base_sample_shape) - 1), size)
        return self.rsample_from_base_samples(
            torch.Size([count]), base.expand(count, *self.base_sample_shape)
        )

    def _covariance(self, variance: Tensor) -> Tensor:
        """`batch x (m q) x (m q)` values with this diagonal, all points of the first output first."""
        if (size := variance.shape[-1]) <= 1:
            return variance[..., None]
        job = f"The covariance of {size:,} values"
        require_memory(4 * variance.numel() * size, job, "Pass fewer points.", self.device)
        draws = self._fixed_draws().double().mT.flatten(-2).movedim(0, -1)
        draws = draws - draws.mean(-1, keepdim=True)
        root = draws * (deviation(variance.double()) / deviation(draws.square().sum(-1)))[..., None]
        groups = torch.tensor(self._independent_groups(), device=self.device)
        groups = groups.repeat_interleave(size // len(groups))
        covariance = (root @ root.mT * (groups[:, None] == groups)).to(variance.dtype)
        # A value that is at its bound in every draw still has its variance.
        return covariance.diagonal_scatter(variance, dim1=-2, dim2=-1)

    @cached_property
    def distribution(self) -> MultivariateNormal:
        """The Gaussian with this posterior's mean and covariance. **Its own draws need not obey the constraints.**

        The means and variances are `mean` and `variance`. The correlations are estimated from fixed draws, and
        are exact for a Gaussian posterior of up to 500 values. Several outputs give a `MultitaskMultivariateNormal`.
        """
        mean, variance = self.mean, self.variance.mT.flatten(-2)
        if variance.shape[-1] > _MOST_EAGER and not variance.requires_grad:
            covariance = _OnDemand(variance, compute=_Once(lambda: self._covariance(variance)))
        else:
            covariance = to_linear_operator(self._covariance(variance))
        if mean.shape[-1] == 1:
            return MultivariateNormal(mean[..., 0], covariance)
        return MultitaskMultivariateNormal(mean, covariance, interleaved=False)

    @property
    def mvn(self) -> MultivariateNormal:
        """Another name for `distribution`."""
        return self.distribution


class _Once:
    """A value that copies of a linear operator share."""

    def __init__(self, compute: Callable[[], Tensor]) -> None:
        self._compute = compute

    @cached_property
    def value(self) -> Tensor:
        return self._compute()


class _OnDemand(LinearOperator):
    """A covariance whose diagonal is at hand, and whose other entries are computed on first use."""

    def __init__(self, variance: Tensor, compute: _Once) -> None:
        super().__init__(variance, compute=compute)
        self._variance, self._compute = variance, compute

    def to_dense(self) -> Tensor:
        return self._compute.value.to(self._variance)

    def _diagonal(self) -> Tensor:
        return self._variance

    def _size(self) -> torch.Size:
        return torch.Size([*self._variance.shape, self._variance.shape[-1]])

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self.to_dense() @ rhs

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def __getitem__(self, index: object) -> LinearOperator | Tensor:
        return to_linear_operator(self.to_dense())[index]

    def _getitem(self, *indices: object) -> LinearOperator:
        return to_linear_operator(self.to_dense())._getitem(*indices)

    def _expand_batch(self, batch_shape: torch.Size) -> LinearOperator:
        return to_linear_operator(self.to_dense().expand(*batch_shape, -1, -1))

    def _unsqueeze_batch(self, dim: int) -> LinearOperator:
        return to_linear_operator(self.to_dense().unsqueeze(dim))

    def _permute_batch(self, *dims: int) -> LinearOperator:
        return to_linear_operator(self.to_dense().permute(*dims, -2, -1))


class LinearlyTransformed(GaussianMoments):
    """A posterior after an affine `PosteriorTransform`, which BoTorch itself would apply to `distribution` alone."""

    def __init__(self, inner: GaussianMoments, transform: PosteriorTransform, X: Tensor) -> None:
        self._inner, self._transform, self._X = inner, transform, X

    def _apply(self, Y: Tensor) -> Tensor:
        values = self._transform.evaluate(Y=Y.contiguous(), X=self._X)
        return values if values.ndim == Y.ndim else values[..., None]

    device = property(lambda self: self._inner.device)
    dtype = property(lambda self: self._inner.dtype)
    batch_shape = property(lambda self: self._inner.batch_shape)
    batch_range = property(lambda self: self._inner.batch_range)
    base_sample_shape = property(lambda self: self._inner.base_sample_shape)

    def _extended_shape(self, sample_shape: torch.Size = torch.Size()) -> torch.Size:  # noqa: B008
        zeros = torch.zeros(self._inner._extended_shape(), dtype=self.dtype, device=self.device)
        return sample_shape + self._apply(zeros).shape

    @property
    def mean(self) -> Tensor:
        return self._apply(self._inner.mean)

    @property
    def variance(self) -> Tensor:
        return self._transform(posterior=GPyTorchPosterior(self._inner.distribution), X=self._X).variance

    def quantile(self, value: Tensor | float) -> Tensor:
        """Marginal quantiles, from fixed draws."""
        draws = self._fixed_draws()
        return draws.quantile(torch.as_tensor(value).to(draws).squeeze(), dim=0)

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        return self._apply(self._inner.rsample(sample_shape))

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        return self._apply(self._inner.rsample_from_base_samples(sample_shape, base_samples))


def is_affine(transform: PosteriorTransform) -> bool:
    """Whether it is one of BoTorch's own affine transforms."""
    return type(transform).forward in (
        ScalarizedPosteriorTransform.forward,
        ExpectationPosteriorTransform.forward,
    )


@GetSampler.register(GaussianMoments)
def normal_sampler(posterior: Posterior, sample_shape: torch.Size, *, seed: int | None = None) -> MCSampler:
    fits = posterior.base_sample_shape[-1] <= SobolEngine.MAXDIM
    return (SobolQMCNormalSampler if fits else IIDNormalSampler)(sample_shape, seed=seed)
