"""Condition the Gaussian on the constraints: sections 4.2 and 4.4 of Swiler et al. (2020)."""

from dataclasses import dataclass

from gpytorch_constraints._utils.checks import require_flag
from gpytorch_constraints.distributions.polytopes.quadrics import Cones
from gpytorch_constraints.distributions.samplers.quadric_sampling import QuadricSampler
from gpytorch_constraints.distributions.samplers.sampling import TruncatedSampler
from gpytorch_constraints.inference.base import ConstrainedGaussian, Gaussian, Inference, Result
from gpytorch_constraints.inference.factors import ABSORBED, absorbed
from gpytorch_constraints.inference.split_chains import SplitSampler


@dataclass(frozen=True, kw_only=True)
class Truncation(Inference):
    """The Bayesian posterior given that the constraints hold, sampled by exact Hamiltonian Monte Carlo.

    A draw is almost never on a constraint, which suits a strictly rising function and pushes a flat
    stretch apart. Any factors are first absorbed by EP. See `Inference` for `num_draws`.

    Args:
        distributed: Whether to split the chains over the ranks of a `torch.distributed` job, which all get
            the same draws. Every rank must then ask the same things of the posterior, in the same order.
            A process that has joined no job runs all the chains itself.
    """

    distributed: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require_flag(self.distributed, "distributed")

    def __call__(self, gaussian: ConstrainedGaussian) -> Result:
        loc, root = absorbed(gaussian).single(self)
        if gaussian.factors and len(gaussian.polytope.A) == 0:
            return Gaussian(loc, root, ABSORBED, gaussian)
        method = f"{ABSORBED}, then " * bool(gaussian.factors) + "truncation, sampled by exact HMC"
        sampler: TruncatedSampler
        if gaussian.cones:
            cones = Cones.stack(gaussian.cones, len(loc))
            sampler = QuadricSampler(loc, root, gaussian.polytope, cones.quadrics(), cones.inscribed(loc))
        else:
            sampler = TruncatedSampler(loc, root, gaussian.polytope)
        return self._draws(
            SplitSampler(sampler, loc, root, gaussian.polytope) if self.distributed else sampler,
            gaussian,
            method,
        )
