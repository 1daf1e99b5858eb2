"""The posterior distribution of a learned coefficient."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal, TransformedDistribution, constraints
from torch.distributions.transforms import identity_transform

from gpytorch_constraints.collocation.coefficients import LearnedCoefficients
from gpytorch_constraints.inference import NUTS
from gpytorch_constraints.models.gp.output_gp import OutputGP
from gpytorch_constraints.models.observations.equations import learned_coefficients
from gpytorch_constraints.models.training.coefficients import MOST_COEFFICIENTS, log_density
from gpytorch_constraints.operators.quadrature import gauss_hermite

_DRAWS, _WARMUP = 200, 30  # few, since each step solves the equations; Laplace's covariance whitens the chain
_NODES = 40  # of Gauss-Hermite quadrature


class TransformedNormal(TransformedDistribution):
    """A normal distribution mapped onto the support of a prior, with moments by quadrature."""

    def _moment(self, centre: Tensor | float, power: int) -> Tensor:
        base: Distribution = self.base_dist
        nodes, weights = gauss_hermite(_NODES, base.mean)
        values = base.mean + base.stddev * nodes.reshape(-1, *[1] * base.mean.ndim)
        for transform in self.transforms:
            values = transform(values)
        return ((values - centre) ** power).movedim(0, -1) @ weights

    @property
    def mean(self) -> Tensor:
        return self._moment(0.0, 1)

    @property
    def variance(self) -> Tensor:
        return self._moment(self.mean, 2)


class EmpiricalDistribution(Distribution):
    """That of some `draws`, which run along the first dimension."""

    arg_constraints = {}  # noqa: RUF012
    support = constraints.real

    def __init__(self, draws: Tensor) -> None:
        super().__init__(draws.shape[1:], validate_args=False)
        self.draws = draws

    @property
    def mean(self) -> Tensor:
        return self.draws.mean(0)

    @property
    def variance(self) -> Tensor:
        return self.draws.var(0)

    def cdf(self, value: Tensor) -> Tensor:
        return (self.draws.movedim(0, -1) <= value[..., None]).to(self.draws).mean(-1)

    def icdf(self, value: Tensor) -> Tensor:
        ordered, last = self.draws.movedim(0, -1).sort(-1).values, len(self.draws) - 1
        position = torch.as_tensor(value).to(ordered)[..., None] * last
        # Linear interpolation between the order statistics, as a weighted sum.
        weights = (1 - (position - torch.arange(last + 1, device=ordered.device)).abs()).clamp_min(0)
        return (weights * ordered).sum(-1)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.draws[torch.randint(len(self.draws), tuple(sample_shape), device=self.draws.device)]


def posterior_of(gps: Sequence[OutputGP], parameter: Tensor, method: str | NUTS | None) -> Distribution:
    """See `ConstrainedGP.posterior_of`."""
    if not isinstance(parameter, Tensor):
        raise TypeError(f"parameter must be the very Parameter that an equation holds, not {parameter!r}.")
    if not (method in (None, "laplace", "nuts") or isinstance(method, NUTS)):
        raise ValueError(f"method must be 'laplace', 'nuts' or a NUTS object, not {method!r}.")
    owners = [
        gp for gp in gps if any(p is parameter for p in learned_coefficients(gp.observations).parameters)
    ]
    if not owners:
        raise ValueError(
            "parameter is not a learned coefficient of this model. Pass the very Parameter that an equation or "
            "Observed uses, with requires_grad=True."
        )
    gp = owners[0]
    coefficients, root = learned_coefficients(gp.observations), gp.coefficient_root
    if root is None:
        raise ValueError(
            "This model was saved by release 0.1.0, without that posterior. Build it anew, and fit it."
        )
    if len(root) != coefficients.size:
        raise ValueError(
            f"Call fit() first: it finds the posterior of the coefficients (with a kernel, of up to {MOST_COEFFICIENTS})."
        )
    if method == "nuts" or isinstance(method, NUTS) or (method is None and isinstance(gp.inference, NUTS)):
        sampler = method if isinstance(method, NUTS) else NUTS(num_warmup=_WARMUP)
        draws = coefficients.part_of(_draws(owners, coefficients, root, sampler), parameter)
        return EmpiricalDistribution(coefficients.transform(parameter)(draws.cpu()).to(parameter))
    loc, scale = (
        coefficients.part_of(each, parameter).to(parameter) for each in (coefficients.get(), root.norm(dim=1))
    )
    normal, transform = (
        Normal(loc, scale.clamp_min(torch.finfo(scale.dtype).tiny)),
        coefficients.transform(parameter),
    )
    return normal if transform == identity_transform else TransformedNormal(normal, transform)


def _draws(gps: Sequence[OutputGP], coefficients: LearnedCoefficients, root: Tensor, sampler: NUTS) -> Tensor:
    """Joint draws of the positions. They are kept, so that those of different parameters belong together."""
    memory, key = gps[0]._memory, f"coefficient draws by {sampler!r}"
    if key not in memory:
        density, centre, vague = (
            log_density(gps, coefficients),
            coefficients.get(),
            coefficients.vague_deviations(),
        )

        def whitened(white: Tensor) -> Tensor:
            shift = root @ white
            return density(centre + shift) - (shift / vague).square().sum() / 2

        memory[key] = (
            centre + sampler.sample_hyperparameters(whitened, 0 * centre, _DRAWS, seed=0)[0] @ root.T
        )
    return memory[key]
