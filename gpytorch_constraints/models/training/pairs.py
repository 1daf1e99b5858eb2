"""Fitting a `PairSolver`: the most probable hyperparameters, the pairs that matter, and sets to average over."""

from collections.abc import Callable

import torch
from torch import Tensor

from gpytorch_constraints._utils.memory import require_memory
from gpytorch_constraints._utils.priors import raw_priors
from gpytorch_constraints.bases.warps import away_from_ends
from gpytorch_constraints.inference.short_chains import (
    find_mode,
    laplace_covariance,
    run_chains,
    with_normal_prior,
)
from gpytorch_constraints.kernels.pair import rounded
from gpytorch_constraints.kernels.pair_prior import heavy_tailed, light_tailed
from gpytorch_constraints.models.gp.output_gp import OutputGP
from gpytorch_constraints.models.solvers.pairs import outcome
from gpytorch_constraints.models.solvers.pairs.evidence import log_density
from gpytorch_constraints.models.solvers.pairs.solver import FITTED_ROWS, PairSolver
from gpytorch_constraints.models.training.fitting import GPOptimizer
from gpytorch_constraints.models.training.schedule import train

_NOISE = (
    -1.3
)  # the prior median of the logarithm of the noise's standard deviation, for outcomes of variance 1
_NOISE_SCALE = 1.3
_EVALUATIONS, _WARM_EVALUATIONS = 50, 15
_FEW_ROWS, _SOME_ROWS = 40, 160
_CURVATURE_WORK = 6e7  # beyond which the chains take L-BFGS's estimate of the curvature


class _Likelihood:
    """The log marginal likelihood of many sets of hyperparameters at once.

    A point has the solver's learned hyperparameters. With the default likelihood, the noise level follows them.
    """

    def __init__(self, solver: PairSolver, gp: OutputGP) -> None:
        self.solver, data = solver, gp.data
        self.likelihood = data.likelihood if data.is_gaussian else None
        self.learns_noise = self.likelihood is not None and any(
            each.requires_grad for each in raw_priors(self.likelihood)
        )
        self.prior, self.outcomes = solver.priors(data)
        scaled = solver.scaled(data, FITTED_ROWS)
        self.t, self.y = rounded(scaled.t), rounded(scaled.y)
        self.inner = None if self.outcomes.quantiles is None else away_from_ends(self.y)
        self.level = data.level().mean() / solver.scales.amplitude**2
        self.variance = (
            (scaled.variance / self.level if self.learns_noise else scaled.variance).float().double()
        )
        self.present = torch.cat(solver.hyperparameters)
        flags = [each.new_full(each.shape, each.requires_grad) for each in solver.hyperparameters]
        self.learned = torch.cat(flags).nonzero()[:, 0]

    def start(self, *, warm: bool) -> Tensor:
        point = self.present[self.learned]
        if self.learns_noise:
            slope = self.outcomes.at(self.present[None, -outcome.SIZE :]).slope[0]
            point = torch.cat(
                [point, light_tailed(((self.level.sqrt() * slope).log() - _NOISE) / _NOISE_SCALE)]
            )
        return rounded(point) if warm else torch.zeros_like(point)

    def _split(self, points: Tensor) -> tuple[Tensor, outcome.Outcome, Tensor]:
        """The hyperparameters, the outcome's warp, and the `S x 1` factors on `variance`."""
        white = self.present.expand(len(points), -1).index_copy(
            1, self.learned, points[:, : len(self.learned)]
        )
        warp = self.outcomes.at(white[:, -outcome.SIZE :])
        if not self.learns_noise:
            return white, warp, torch.ones_like(warp.slope)
        return (
            white,
            warp,
            ((_NOISE + _NOISE_SCALE * heavy_tailed(points[:, -1:])).exp() / warp.slope).square(),
        )

    def __call__(self, points: Tensor) -> Tensor:
        white, warp, level = self._split(points)
        z, variances, slopes = warp.gaussian(self.y, level * self.variance, self.inner)
        features = self.prior.at(white[:, : -outcome.SIZE]).features(self.t, inside=self.solver.is_default)
        return log_density(self.prior.adjacency, features, z, variances) + slopes.log().sum(-1)

    def install(self, points: Tensor) -> Tensor:
        """Give the parameters the first of some points, and the noise their median; return the solver's particles."""
        white, _, levels = self._split(points)
        for parameter, values in zip(
            self.solver.hyperparameters, white[0].tensor_split([-outcome.SIZE]), strict=True
        ):
            parameter.copy_(values)
        typical = levels.flatten().sort().values[len(levels) // 2]
        if self.learns_noise:
            assert self.likelihood is not None
            self.likelihood.noise = typical * self.solver.scales.amplitude**2
        return torch.cat([white, (levels / typical).log()], 1)

    def pair_importance(self, point: Tensor) -> Tensor:
        """`d x d`: about the posterior mean square of each pair term over the data."""
        white, warp, level = self._split(point[None])
        z, variances, _ = warp.gaussian(self.y, level * self.variance, self.inner)
        process = self.prior.at(white[:, : -outcome.SIZE])
        features = process.features(self.t)
        covariance = process.covariance(features, features)[0] + variances[0].diag()
        alpha, factors = torch.linalg.solve(covariance, (z - features.mean)[0]), features.factors[0]
        weights = torch.einsum("jna,n,knb->jkab", factors, alpha, factors)
        grams = factors.mT @ factors / len(alpha)
        sizes = grams.diagonal(dim1=-2, dim2=-1).sum(-1)
        unexplained = (sizes[:, None] * sizes).minimum(variances.mean() / len(alpha))
        tie_break = 1e-6 * sizes[:, None] * sizes
        return (grams[:, None] @ weights @ grams * weights).sum((-2, -1)) + unexplained + tie_break


def _keep_pairs(solver: PairSolver, importance: Tensor, count: int) -> None:
    layout = solver.kernel.layout
    scores = (importance * layout.candidates()).triu().flatten()
    kept = torch.zeros_like(scores).index_fill(0, scores.topk(count).indices, 1).view_as(importance)
    layout.adjacency = (kept + kept.T) * layout.candidates()


@train.register
@torch.no_grad()
def _train(solver: PairSolver, gp: OutputGP, fit: Callable[[], None], warm_start: bool) -> None:
    (n, d), layout = gp.data.X.shape, solver.kernel.layout
    chains, iterations, kept = (16, 10, 1) if n <= _FEW_ROWS else (8, 6, 2) if n <= _SOME_ROWS else (4, 4, 1)
    way_out = "Use fewer inputs, or an AdditiveSplineKernel."
    require_memory(
        3 * chains * d * min(n, FITTED_ROWS) ** 2, f"Fitting pairs of {d:,} inputs", way_out, gp.data.X.device
    )
    warm_start, solver.particles = warm_start and solver.is_averaged, solver.particles.new_zeros(0, 0)
    solver.rescale(gp.data)
    layout.adjacency = layout.candidates()
    for parameter in solver.hyperparameters:
        if parameter.requires_grad and not warm_start:
            parameter.zero_()

    def search(evaluations: int, *, warm: bool) -> tuple[_Likelihood, Tensor, Tensor | None]:
        likelihood = _Likelihood(solver, gp)
        own = len(likelihood.learned) + likelihood.learns_noise
        if own and gp.data.is_gaussian and own == sum(each.numel() for each in gp.learned()):
            mode, covariance = find_mode(
                with_normal_prior(likelihood), likelihood.start(warm=warm), evaluations
            )
            likelihood.install(mode[None])
            return likelihood, mode, covariance
        # The likelihood, the mean or a transform has parameters too, or the evidence is that of EP.
        with torch.enable_grad():
            optimizer = GPOptimizer([gp], gp.log_posterior)
            optimizer.tolerances["ftol"] = 1e-4
            optimizer.run([optimizer.encode()], 1, evaluations)
        likelihood = _Likelihood(solver, gp)
        return likelihood, likelihood.start(warm=True), None

    likelihood, mode, covariance = search(_WARM_EVALUATIONS if warm_start else _EVALUATIONS, warm=warm_start)
    if (count := layout.most_pairs(n)) < len(likelihood.prior.pairs):
        _keep_pairs(solver, likelihood.pair_importance(mode), count)
        if n > _SOME_ROWS:
            likelihood, mode, covariance = search(_WARM_EVALUATIONS, warm=True)
        else:
            likelihood = _Likelihood(solver, gp)
    if n > gp.policy.max_averaged_rows or not len(mode):
        solver.particles = likelihood.install(mode[None])
        return
    density = with_normal_prior(likelihood)
    if covariance is None or len(mode) * d * n**2 <= _CURVATURE_WORK:
        covariance = laplace_covariance(density, mode, 4 * chains if n <= _FEW_ROWS else chains)
    states = run_chains(density, mode, covariance, chains, iterations)
    solver.particles = likelihood.install(
        torch.cat([mode[None], states.flip(0)[: 2 * kept : 2].flatten(0, 1)[:-1]])
    )
