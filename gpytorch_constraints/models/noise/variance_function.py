"""The logarithm of the noise variance, as a function of the inputs and of the function's level.

Squared studentized residuals follow a gamma regression with a log link, weighted by one minus the leverage.
Several priors for that regression (constant, a trend or a curve along one covariate, a sum over all) are fitted
by Laplace's approximation, and averaged by their evidence.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from gpytorch_constraints.bases.precision import Float64Module

_KNOTS = 17  # quantiles, through which a covariate is mapped to its rank
_TERMS = 9  # of each covariate: its rank, and cosines of that
_POWER_LAWS = 4  # logarithms of the level's distance from its two ends, with two offsets each
_RANK = 16  # of the coefficients' covariance, as it is kept
_TREND = 4.0  # prior deviation of the change in log variance from the lowest rank to the highest
_CURVE = 2.0  # likewise of the first cosine's coefficient
_REACH = 14.0  # the most that a log variance may differ from the typical one
_NEWTON_STEPS = 40
_MOST_INPUTS = 32  # among more, only the likeliest are tried, and no sum: its cost is cubic in their number


@dataclass(frozen=True)
class VarianceFit:
    """What `VarianceFunction.estimate` found.

    Attributes:
        knots: `(d + 1) x k` quantiles of each input, and last of the level.
        mean: The coefficients of the log variance. It averages zero over the rows.
        root: A root of their covariance.
        log_bayes_factor: For varying noise against constant noise.
        ratio: Of the noise's standard deviation between the noisiest and the quietest twentieth of the rows.
        typical: The geometric mean of the variance over the rows.
    """

    knots: Tensor
    mean: Tensor
    root: Tensor
    log_bayes_factor: float
    ratio: float
    typical: Tensor


class VarianceFunction(Float64Module):
    """A multiplier of the noise variance at `d` inputs and a level. It is 1 until `adopt` is called."""

    knots: Tensor
    mean: Tensor
    root: Tensor

    def __init__(self, d: int, like: Tensor) -> None:
        super().__init__()
        size = 1 + _TERMS * (d + 1) + _POWER_LAWS
        self.register_buffer("knots", like.new_zeros(d + 1, _KNOTS))
        self.register_buffer("mean", like.new_zeros(size))
        self.register_buffer("root", like.new_zeros(size, _RANK))

    @property
    def is_constant(self) -> bool:
        return not bool(self.root.any())

    def adopt(self, fit: VarianceFit | None) -> None:
        """Become the function that `fit` describes, or with `None`, constant."""
        for name in ("knots", "mean", "root"):
            setattr(self, name, torch.zeros_like(getattr(self, name)) if fit is None else getattr(fit, name))

    def forward(self, X: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean and variance of the log multiplier, at `... x n x d` points and `... x n` levels."""
        features = _features(self.knots, X, level)
        return (features @ self.mean).clamp(-_REACH, _REACH), (features @ self.root).square().sum(-1)


def estimate_variance(X: Tensor, level: Tensor, squares: Tensor, freedom: Tensor) -> VarianceFit:
    """Fit the variance function to `n` rows.

    Args:
        X: `n x d` inputs.
        level: The fitted function there.
        squares: Squared residuals, each scaled so that its expectation is the row's noise variance.
        freedom: The degrees of freedom of each, between 0 and 1.
    """
    steps = torch.linspace(0, 1, _KNOTS, dtype=X.dtype, device=X.device)
    knots = torch.stack([column.unique().quantile(steps) for column in X.T] + [level.quantile(steps)])
    features = _features(knots, X, level)
    centre = features.mean(0).index_fill(0, steps.new_zeros(1, dtype=torch.long), 0)
    unit = ((freedom * squares).sum() / freedom.sum()).clamp_min(1e-300)
    squares = (squares / unit).clamp_min(math.exp(-_REACH - 6))
    priors = _priors(X.shape[-1], _likeliest_inputs(features - centre, freedom * (squares - 1)), X)
    fits = [_gamma_regressions(features - centre, roots, squares, freedom / 2) for roots, _ in priors]
    means, roots = torch.cat([fit[0] for fit in fits]), [root for fit in fits for root in fit[1]]
    evidence, log_prior = torch.cat([fit[2] for fit in fits]), torch.cat([each for _, each in priors])

    # Heavy tails mimic a varying variance. As in quasi-likelihood, they count against the evidence.
    best = (features - centre) @ means[(evidence + log_prior).argmax()]
    pearson = (freedom * (squares / best.exp() - 1).square()).sum() / (2 * freedom.sum())
    scores = (evidence - evidence[0]) / pearson.clamp_min(1) + log_prior
    weights = scores.softmax(0)
    mean = weights @ means
    spread = [
        weight.sqrt() * torch.cat([root, (own - mean)[:, None]], -1)
        for weight, root, own in zip(weights, roots, means, strict=True)
        if weight > 1e-4
    ]
    vectors, sizes, _ = torch.linalg.svd(torch.cat(spread, -1), full_matrices=False)
    root = torch.nn.functional.pad(vectors * sizes, (0, _RANK))[:, :_RANK]
    typical = unit * mean[0].exp()
    # Fold the centring into the constant term.
    mean = torch.cat([-(centre @ mean)[None], mean[1:]])
    root = torch.cat([(root[0] - centre @ root)[None], root[1:]])
    low, high = (features @ mean).quantile(X.new_tensor([0.025, 0.975]))
    log_bayes_factor = (scores[1:].logsumexp(0) - scores[0]).item()
    return VarianceFit(knots, mean, root, log_bayes_factor, ((high - low) / 2).exp().item(), typical)


def _features(knots: Tensor, X: Tensor, level: Tensor) -> Tensor:
    """A constant, the terms of each covariate, and the power laws. Beyond the data only the last still change."""
    covariates = torch.cat([X.expand(*level.shape, -1), level[..., None]], -1)
    gaps = knots.diff(dim=-1)
    is_open = gaps > 1e-9 * gaps.sum(-1, keepdim=True)
    passed = ((covariates[..., None] - knots[:, :-1]) / gaps.where(is_open, 1)).clamp(0, 1)
    ranks = (passed * is_open).sum(-1) / is_open.sum(-1).clamp_min(1)
    frequencies = math.pi * torch.arange(1, _TERMS, device=X.device).to(ranks)
    terms = torch.cat([ranks[..., None] - 0.5, (ranks[..., None] * frequencies).cos()], -1)

    ends, width = knots[-1, [0, -1]], (knots[-1, -1] - knots[-1, 0]).clamp_min(1e-150)
    distances = (torch.stack([level - ends[0], ends[1] - level], -1) / width).clamp_min(0)
    nearest = ((knots[-1, [2, -3]] - ends).abs() / width).clamp(1e-3, 0.05)
    powers = [(distances + offset).log() for offset in (nearest, 0.2)]
    return torch.cat([torch.ones_like(level)[..., None], terms.flatten(-2), *powers], -1)


def _likeliest_inputs(features: Tensor, excess: Tensor) -> list[int]:
    """Up to `_MOST_INPUTS` inputs, whose terms correlate most with the `n` squares' `excess` over their mean."""
    slopes = (excess @ features[:, 1 : -_TERMS - _POWER_LAWS]).view(-1, _TERMS)
    scores = slopes[:, :3].square().sum(-1)  # of the smoothest terms, which the priors favour
    return sorted(scores.topk(min(len(scores), _MOST_INPUTS)).indices.tolist())


def _priors(d: int, inputs: list[int], like: Tensor) -> list[tuple[Tensor, Tensor]]:
    """Groups of priors: `c x size` standard deviations of the coefficients, and `c` log prior probabilities.

    The very first is constant noise. It has as much prior probability as all the others together.
    """
    size = 1 + _TERMS * (d + 1) + _POWER_LAWS
    trend = like.new_tensor([_TREND] + [0] * (_TERMS - 1))
    curve = like.new_tensor([_TREND / 2] + [_CURVE / k**1.5 for k in range(1, _TERMS)])

    def prior(terms: dict[int, Tensor], power: int | None = None) -> Tensor:
        deviations = like.new_zeros(size)
        deviations[0] = 5.0
        for j, each in terms.items():
            deviations[1 + _TERMS * j : 1 + _TERMS * (j + 1)] = each
        if power is not None:
            deviations[size - _POWER_LAWS + power] = 1.5
        return deviations

    single = [(prior({}), 1.0), (prior({d: trend}), 0.1), (prior({d: curve}), 0.1)]
    single += [(prior({}, power), 0.3 / _POWER_LAWS) for power in range(_POWER_LAWS)]
    single += [(prior({j: terms}), 0.2 / d) for j in inputs for terms in (trend, curve)]
    sums = [(prior(dict.fromkeys(range(d + 1), each / (d + 1) ** 0.5)), 0.05) for each in (trend, curve)]
    return [
        (torch.stack([each for each, _ in group]), like.new_tensor([share for _, share in group]).log())
        for group in ((single, sums) if len(inputs) == d else (single,))
    ]


def _gamma_regressions(
    features: Tensor, deviations: Tensor, squares: Tensor, shapes: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """For each of `c` priors: the mode of the coefficients, a root of their covariance, and the log evidence."""
    width = int((deviations > 0).sum(-1).max())
    scales, columns = deviations.topk(width, -1)
    design = features[:, columns].movedim(0, 1) * scales[:, None]
    eye = torch.eye(width, dtype=design.dtype, device=design.device)
    white = design.new_zeros(len(design), width, 1)
    for _ in range(_NEWTON_STEPS):
        ratios = squares * (-(design @ white)[..., 0]).exp()
        gradient = design.mT @ (shapes * (ratios - 1))[..., None] - white
        factor = torch.linalg.cholesky(eye + design.mT @ ((shapes * ratios)[..., None] * design))
        step = torch.cholesky_solve(gradient, factor)
        change = (design @ step).abs().amax(-2, keepdim=True)
        # Where the density is nearly linear, steps overshoot.
        white = white + step / (change / 2).clamp_min(1)
        if change.max() < 1e-4:
            break
    fitted = (design @ white)[..., 0]
    height = -(shapes * (fitted + squares * (-fitted).exp())).sum(-1) - white.square().sum((-2, -1)) / 2
    loadings = design.new_zeros(*deviations.shape, width).scatter(1, columns[:, None], scales[:, None])
    root = torch.linalg.solve_triangular(factor.mT, loadings, upper=True, left=False)
    return (loadings @ white)[..., 0], root, height - factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
