"""What any one-dimensional likelihood, ours or stock, says about y given f.

Every function is elementwise: `f`, `y` and `u` are `... x n` and broadcast together.
"""

import math

import torch
from gpytorch import likelihoods as stock
from gpytorch.constraints import Positive
from gpytorch.likelihoods import Likelihood
from torch import Tensor
from torch.distributions import Distribution

from gpytorch_constraints._utils.priors import add_normal_prior, log_positive
from gpytorch_constraints._utils.sizes import spread
from gpytorch_constraints.likelihoods.base import ElementwiseLikelihood, MeasurementDistribution, require_rows
from gpytorch_constraints.likelihoods.probit import ProbitDistribution, probit_scale
from gpytorch_constraints.likelihoods.quantiles import bisect, quantile


def _is_probit(likelihood: Likelihood) -> bool:
    return type(likelihood).forward is stock.BernoulliLikelihood.forward


def _distribution(likelihood: Likelihood, f: Tensor) -> Distribution:
    # The stock Bernoulli rounds its probabilities, which stops the log density at -36.
    distribution = ProbitDistribution(f) if _is_probit(likelihood) else likelihood.forward(f)
    if distribution.event_shape:
        raise TypeError(
            f"likelihood must give one observation for each latent value, which {type(likelihood).__name__} "
            "does not. Use a one-dimensional likelihood."
        )
    return distribution


def _probe(likelihood: Likelihood) -> Tensor:
    """A few latent values, on the likelihood's device."""
    like = next(likelihood.parameters(), next(likelihood.buffers(), torch.zeros(())))
    return torch.tensor([-2.5, 0.25, 50.0], dtype=torch.float64, device=like.device).view(3, 1, 1)


def log_density(likelihood: Likelihood, y: Tensor, f: Tensor) -> Tensor:
    """log p(y | f): a log probability where y is discrete or censored."""
    return _distribution(likelihood, f).log_prob(y).to(f.dtype)


def conditional_mean(likelihood: Likelihood, f: Tensor) -> Tensor:
    """E[y | f]. For our likelihoods it is increasing, smooth, and never outside the range."""
    return _distribution(likelihood, f).mean.to(f.dtype)


def conditional_variance(likelihood: Likelihood, f: Tensor) -> Tensor:
    """Var[y | f]."""
    return _distribution(likelihood, f).variance.to(f.dtype)


def observation_quantile(likelihood: Likelihood, f: Tensor, u: Tensor) -> Tensor:
    """The `u` quantile of y given f, so a draw if `u` is uniform. Differentiable in f where y is continuous."""
    distribution = _distribution(likelihood, f)
    if isinstance(distribution, MeasurementDistribution):
        return distribution.icdf(u)
    return quantile(distribution, u.double().clamp(2**-53, 1 - 2**-53)).to(f.dtype)


def mean_is_latent(likelihood: Likelihood) -> bool:
    """Whether E[y | f] = f."""
    if isinstance(likelihood, ElementwiseLikelihood):
        return False
    f = _probe(likelihood)
    return bool((conditional_mean(likelihood, f) == f).all())


def support(likelihood: Likelihood) -> tuple[float, float]:
    """The ends of the range of y, which may be infinite."""
    if isinstance(likelihood, ElementwiseLikelihood):
        return likelihood.support
    allowed = _distribution(likelihood, _probe(likelihood)).support
    if allowed is torch.distributions.constraints.boolean:
        return 0.0, 1.0
    lower = torch.as_tensor(getattr(allowed, "lower_bound", -math.inf), dtype=torch.float64)
    upper = torch.as_tensor(getattr(allowed, "upper_bound", math.inf), dtype=torch.float64)
    return lower.min().item(), upper.max().item()


def require_supported(likelihood: Likelihood, y: Tensor, name: str) -> None:
    """Raise a `ValueError` that names the first row of `y` (`... x n`) that `likelihood` cannot give."""
    if isinstance(likelihood, ElementwiseLikelihood):
        likelihood._require_supported(y, name)
        return
    kind = type(likelihood).__name__
    with torch.no_grad():
        distribution = _distribution(likelihood, torch.full_like(y, 0.25))
        allowed = distribution.support
        assert allowed is not None
        values = "0 and 1" if allowed is torch.distributions.constraints.boolean else f"values in {allowed}"
        rule = f"{kind} gives only {values}. Correct that row, or choose another likelihood."
        require_rows(~(allowed.check(y) & y.isfinite()), y, name, rule)
        rule = f"{kind} has no density there. The likelihoods of gpytorch_constraints take exact ends."
        require_rows(~distribution.log_prob(y).isfinite(), y, name, rule)


def latent_scale(likelihood: Likelihood, y: Tensor) -> tuple[Tensor, Tensor]:
    """A level and a scale (both of shape `...`) that centre a default prior for f, from `... x n` data."""
    y = y.detach()
    if isinstance(likelihood, ElementwiseLikelihood):
        return likelihood._latent_scale(y)
    if _is_probit(likelihood):
        return probit_scale(y)
    if y.shape[-1] == 0:
        return y.new_zeros(y.shape[:-1]), y.new_ones(y.shape[:-1])
    if mean_is_latent(likelihood):
        return y.mean(-1), spread(y)
    # Invert the mean at the data, drawn in a little, since no f has an end of the range as its mean.
    goal = y.double().lerp(y.double().mean(-1, keepdim=True), 1 / min(y.shape[-1] + 1, 20))
    low, high = torch.full_like(goal, -6.0), torch.full_like(goal, 6.0)
    with torch.no_grad():
        for _ in range(60 if support(likelihood)[1] == math.inf else 0):
            is_short = conditional_mean(likelihood, high) < goal
            if not is_short.any():
                break
            high = torch.where(is_short, 2 * high, high)
    f = bisect(lambda f: conditional_mean(likelihood, f), goal, low, high).to(y.dtype)
    return f.mean(-1), f.std(-1, correction=0).clamp(min=1.0)


def start_from_data(likelihood: Likelihood, y: Tensor) -> None:
    """Centre an untouched default noise on the data `y`, where no interval gives it a scale.

    The noise of a stock Student or Laplace likelihood also moves to a log scale and gets a weak prior.
    A noise that was set, trained, constrained or given a prior is left alone.
    """
    if y.numel() == 0:
        return
    if isinstance(likelihood, ElementwiseLikelihood):
        likelihood.start_from_data(y.detach())
    elif isinstance(likelihood, stock.StudentTLikelihood | stock.LaplaceLikelihood):
        raw = likelihood.raw_noise
        has_prior = any("noise" in name for name in likelihood._priors)
        if (
            raw.requires_grad
            and not (raw.any() or has_prior)
            and type(likelihood.raw_noise_constraint) is Positive
        ):
            likelihood.register_constraint("raw_noise", log_positive().to(raw))
            add_normal_prior(
                likelihood, "raw_noise", 2 * (0.2 * spread(y.detach().flatten())).log().to(raw), 3.0
            )
