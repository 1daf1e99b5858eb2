"""Priors on raw parameters. Fitting reads a parameter's scale and range off such a prior."""

from typing import Any

import torch
from gpytorch import Module
from gpytorch.constraints import Positive
from gpytorch.priors import NormalPrior, Prior
from torch import Tensor
from torch.distributions import Distribution, StudentT, constraints


class HeavyTailedPrior(Prior):
    """Student's t with two degrees of freedom: firm near `loc`, and quick to yield to data that disagree."""

    arg_constraints = {"loc": constraints.real, "scale": constraints.positive}  # noqa: RUF012
    support, has_rsample = constraints.real, True
    loc: Tensor
    scale: Tensor

    def __init__(self, loc: Tensor, scale: Tensor) -> None:
        torch.nn.Module.__init__(self)
        Distribution.__init__(self, loc.shape, validate_args=False)
        self.register_buffer("loc", loc.clone())
        self.register_buffer("scale", scale.clone())

    def expand(self, batch_shape: Any, _instance: Any = None) -> "HeavyTailedPrior":
        return HeavyTailedPrior(self.loc.expand(batch_shape), self.scale.expand(batch_shape))

    def log_prob(self, x: Tensor) -> Tensor:
        return -1.5 * (2 + ((x - self.loc) / self.scale) ** 2).log() - self.scale.log()

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return StudentT(2.0, self.loc, self.scale).rsample(sample_shape)


class JointNormalPrior(NormalPrior):
    """Independent normals as one density, for a vector that is no batch.

    `ExactMarginalLogLikelihood` takes the leading axes of a prior's `log_prob` for the model's batch.
    """

    def log_prob(self, x: Tensor) -> Tensor:
        return super().log_prob(x).reshape(*x.shape[: x.ndim - self.loc.ndim], -1).sum(-1)


def log_positive() -> Positive:
    """The constraint under which a raw parameter is the logarithm of its value, so that units only shift it."""
    return Positive(transform=torch.exp, inv_transform=torch.log)


def add_prior(module: Module, name: str, prior: NormalPrior | HeavyTailedPrior) -> None:
    """Give the raw parameter `name` a prior of its own shape, in place of any other, and start it at its centre."""
    getattr(module, name).data = prior.loc.clone()
    module.register_prior(f"{name}_prior", prior, _Get(name), _Set(name))


def add_normal_prior(module: Module, name: str, loc: Tensor, scale: float) -> None:
    loc = loc.expand_as(getattr(module, name)).clone()
    add_prior(module, name, NormalPrior(loc, torch.full_like(loc, scale)))


def add_normal_parameter(
    module: Module, name: str, loc: Tensor, scale: float, *, joint: bool = False
) -> None:
    """Register a new parameter with a normal prior, or with `joint` a `JointNormalPrior`."""
    module.register_parameter(name, torch.nn.Parameter(loc.clone()))
    add_prior(
        module, name, (JointNormalPrior if joint else NormalPrior)(loc.clone(), torch.full_like(loc, scale))
    )


def raw_priors(module: torch.nn.Module) -> dict[Tensor, NormalPrior | HeavyTailedPrior]:
    """The priors that `add_prior` gave anywhere in `module`, by parameter."""
    return {
        closure(owner): prior
        for owner in module.modules()
        for prior, closure, _ in getattr(owner, "_priors", {}).values()
        if isinstance(closure, _Get)
    }


def width(prior: NormalPrior | HeavyTailedPrior) -> Tensor:
    """The standard deviation of a normal distribution that covers about the same range."""
    return 2 * prior.scale if isinstance(prior, HeavyTailedPrior) else prior.scale


def log_prior(module: torch.nn.Module) -> Tensor | float:
    """The log density of all GPyTorch priors in `module`, each counted once."""
    return sum(
        prior.log_prob(closure(owner)).sum()
        for owner in module.modules()
        for prior, closure, _ in getattr(owner, "_priors", {}).values()
    )


# Classes, not lambdas, so that modules can be pickled.
class _Get:
    def __init__(self, name: str) -> None:
        self.name = name

    def __call__(self, module: Module) -> Tensor:
        return getattr(module, self.name)


class _Set:
    def __init__(self, name: str) -> None:
        self.name = name

    def __call__(self, module: Module, value: Tensor) -> None:
        module.initialize(**{self.name: value})
