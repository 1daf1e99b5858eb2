"""The solver for a `PairKernel`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import torch
from gpytorch import Module
from torch import Tensor

from gpytorch_constraints._utils.priors import add_normal_parameter
from gpytorch_constraints._utils.sizes import rms, spread
from gpytorch_constraints._utils.warn import warn
from gpytorch_constraints.bases.pair_cone import DerivativeBound
from gpytorch_constraints.bases.warps import away_from_ends
from gpytorch_constraints.constraints.base import Inequality
from gpytorch_constraints.distributions.approximations.propagation import Propagation, propagate
from gpytorch_constraints.distributions.approximations.sites import LikelihoodFactor
from gpytorch_constraints.domains.base import Domain
from gpytorch_constraints.exceptions import ApproximationWarning
from gpytorch_constraints.kernels.pair import PairKernel, quantiles_of, rounded
from gpytorch_constraints.kernels.pair_prior import PairPrior
from gpytorch_constraints.models.observations.base import Observations, some_rows, training_of
from gpytorch_constraints.models.observations.responses import LikelihoodObservations
from gpytorch_constraints.models.priors.prior import Prior
from gpytorch_constraints.models.solvers.base import Conditioned, Solver
from gpytorch_constraints.models.solvers.pairs import outcome
from gpytorch_constraints.models.solvers.pairs.batches import absorb_rows, fingerprint, smoothed_sample
from gpytorch_constraints.models.solvers.pairs.evidence import log_density
from gpytorch_constraints.models.solvers.pairs.functions import Scales
from gpytorch_constraints.models.solvers.pairs.gaussian import WeightPosterior, scaled_rows
from gpytorch_constraints.models.solvers.pairs.outcome import OutcomePrior
from gpytorch_constraints.models.solvers.pairs.posterior import PairConditioned
from gpytorch_constraints.models.solvers.pairs.weights import WeightSpace, spaced
from gpytorch_constraints.operators.rows import Rows

FITTED_ROWS = 512  # from which the hyperparameters are learned
_QUANTILES = 33
_FEW_VALUES = 6  # which say too little about a warp
_LARGE_GAP = 0.05  # posterior standard deviations
_LARGE_MISS = 0.05  # of the outcomes' spread


@dataclass(frozen=True, eq=False)
class ScaledData:
    """`n x d` inputs in the unit box, with `n` scaled outcomes and their variances at a typical level."""

    t: Tensor
    y: Tensor
    variance: Tensor


class PairSolver(Solver):
    """Conditions on the data in weight space, for several sets of hyperparameters, and projects each draw.

    Args:
        prior: In the user's units.
        kernel: Its `PairKernel`.
        domain: Where the constraints are meant.
        shapes: The inequalities on derivatives.
        data: The training data.
        seen: For a kernel of the user's, how the values that it sees relate to the user's units. It is then taken
            as it is, and the outcome is not warped.
        latent: The level and the scale of the Gaussian function, for data that are not Gaussian.
        num_draws: The size of the pool of draws, if the user gave one.
        seed: Fixes that pool.

    Attributes:
        particles: `S x (P + 1)` sets of hyperparameters, each with the logarithm of its noise variance relative to the
            likelihood's. They count only while the parameters still equal the first.
        outcome_ends: The values of the outcome that are scaled to 0 and to 1.
        outcome_quantiles: Those of the scaled outcomes, or zeros if they are not warped.
    """

    absorbs_likelihood = True
    widens_noise = True
    particles: Tensor
    outcome_ends: Tensor
    outcome_quantiles: Tensor
    seen_origin: Tensor
    seen_width: Tensor
    seen_level: Tensor
    seen_amplitude: Tensor

    def __init__(
        self,
        prior: Prior,
        kernel: PairKernel,
        domain: Domain,
        shapes: Sequence[Inequality],
        data: Observations,
        seen: Scales | None,
        latent: tuple[Tensor, Tensor],
        num_draws: int | None,
        seed: int,
    ) -> None:
        super().__init__()
        self.prior, self.domain, self.shapes, self.seed = prior, domain, list(shapes), seed
        self.num_draws = num_draws
        self.is_default = seen is None
        partials = [each.as_partial(domain.dim) for each in shapes]
        self._partials = [each for each in partials if each is not None]
        self._may_warp = (
            self.is_default and data.is_gaussian and data.link() is None and not kernel.layout.linear
        )
        kind = None if data.noise_model is None else data.noise_model.kind
        self._may_warp &= kind != "robust"
        self._has_inner_noise = data.known is None and kind in (None, "auto")
        self._has_discrepancy = data.is_gaussian and data.known is not None
        self.warp = Module()
        add_normal_parameter(self.warp, "raw_hyperparameters", data.y.new_zeros(outcome.SIZE), 1.0)
        self.register_buffer("particles", data.y.new_zeros(0, 0))
        self.register_buffer("outcome_ends", torch.stack([latent[0], latent[0] + latent[1]]))
        self.register_buffer("outcome_quantiles", data.y.new_zeros(_QUANTILES))
        for name in ("origin", "width", "level", "amplitude"):
            self.register_buffer(f"seen_{name}", None if seen is None else getattr(seen, name).clone())
        self._sites: Tensor | None = None
        self.rescale(data)

    @property
    def kernel(self) -> PairKernel:
        return next(each for each in self.prior.modules() if isinstance(each, PairKernel))

    @property
    def hyperparameters(self) -> list[Tensor]:
        """Those of the kernel, then those of the outcome."""
        return [self.kernel.raw_hyperparameters, self.warp.raw_hyperparameters]

    @torch.no_grad()
    def rescale(self, data: Observations) -> None:
        """Take the scales of the inputs and of the outcome from the data."""
        if not self.is_default:
            return
        y, orientation = data.typical_targets(), 1
        self.outcome_quantiles = torch.zeros_like(self.outcome_quantiles)
        if data.is_gaussian and len(y):
            centre, size = y.mean(), spread(y)
            orientation = -1 if ((y - centre) / size).pow(3).mean() < -1e-9 else 1
            self.outcome_ends = torch.stack([centre, centre + orientation * size])
            if self._may_warp and len(rounded((y - centre) / size).unique()) >= _FEW_VALUES:
                self.outcome_ends = torch.stack([y.min(), y.max()][::orientation])
                levels = torch.linspace(0, 1, _QUANTILES, dtype=y.dtype, device=y.device)
                scaled = (y[:, None] - self.outcome_ends[0]) / self.outcome_ends.diff()
                self.outcome_quantiles = rounded(quantiles_of(scaled, levels)[:, 0])
            self.kernel.layout.scale = size
        self.kernel.layout.adapt(data.X, orientation)

    @property
    def scales(self) -> Scales:
        layout = self.kernel.layout
        origin, width = layout.ends[0].clone(), layout.ends.diff(dim=0)[0]
        if self.is_default:
            return Scales(origin, width, self.outcome_ends[0].clone(), self.outcome_ends.diff()[0])
        level = self.prior.mean([Rows(self.domain.bounds[:1].to(origin))])[0]
        return Scales(
            self.seen_origin + self.seen_width * origin,
            self.seen_width * width,
            level,
            self.seen_amplitude * layout.scale,
        )

    def priors(self, data: Observations) -> tuple[PairPrior, OutcomePrior]:
        quantiles = self.outcome_quantiles.clone() if self.outcome_quantiles.any() else None
        return self.kernel.layout.prior(is_signed=self.is_default), OutcomePrior(
            quantiles, self._has_discrepancy, self._has_inner_noise and data.is_whole
        )

    def _bounds(self, scales: Scales) -> list[DerivativeBound]:
        """The shapes in scaled units, with the tightest alone of each kind."""
        tightest: dict[tuple[int, int, int], float] = {}
        for orders, lower, upper in self._partials:
            order, j = max(orders), orders.index(max(orders))
            factor = (scales.width[j] ** order / scales.amplitude).item()
            for sign, end in zip((1, -1), sorted([lower * factor, upper * factor]), strict=True):
                if math.isfinite(end):
                    tightest[j, order, sign] = max(sign * end, tightest.get((j, order, sign), -math.inf))
        return [DerivativeBound(*key, bound) for key, bound in sorted(tightest.items())]

    def _white(self) -> Tensor:
        return torch.cat([each.double() for each in self.hyperparameters])[None]

    def _propagate(self, data: Observations, rows: Tensor, mean: Tensor, root: Tensor) -> Propagation:
        """Expectation propagation for some rows, whose scaled latent values have this mean and root."""
        scales, start = self.scales, self._sites
        sites = cast(LikelihoodObservations, some_rows(data, rows)).sites()
        factor = LikelihoodFactor(scales.amplitude * root, scales.level + scales.amplitude * mean, sites)
        found = propagate([factor], start=start, tolerance=1e-3, quiet=torch.is_grad_enabled())
        self._sites = found.natural
        return found

    def _prior_root(self, t: Tensor) -> tuple[Tensor, Tensor]:
        process = self.kernel.layout.prior(is_signed=self.is_default).at(self._white()[:, : -outcome.SIZE])
        features = process.features(t)
        covariance = process.covariance(features, features)[0]
        return features.mean[0], torch.linalg.cholesky(
            covariance + (1e-8 * covariance.diagonal().detach()).diag()
        )

    def scaled(self, data: Observations, most: int | None = None) -> ScaledData:
        """At most `most` rows. Data that are not Gaussian are replaced by the sites of expectation propagation."""
        rows, scales = spaced(len(data), most or len(data), data.X.device), self.scales
        t = scales.unit(data.X[rows])
        if data.is_gaussian or not len(rows):
            y = (data.targets()[rows] - scales.level) / scales.amplitude
            return ScaledData(t, y, data.noise()[rows] / scales.amplitude**2)
        if len(rows) <= FITTED_ROWS:
            mean, root = self._prior_root(t)
        else:
            space = WeightSpace(
                self.kernel.layout.prior(is_signed=self.is_default).at(self._white()[:, : -outcome.SIZE]), t
            )
            parts = [space.features(part) for part in t.split(space.step)]
            mean, root = (torch.cat(each, 1)[0] for each in zip(*parts, strict=True))
        found = self._propagate(data, rows, mean, root)
        # A site whose precision is not positive keeps its pull on the function, with a small precision.
        fitted, (precision, shift) = mean + root @ found.mean, found.natural
        pull = scales.amplitude * (shift - precision * (scales.level + scales.amplitude * fitted))
        precision = (precision * scales.amplitude**2).clamp_min(1e-3)
        return ScaledData(t, fitted + pull / precision, 1 / precision)

    def log_evidence(self, observations: Sequence[Observations]) -> Tensor:
        data, white = training_of(observations), self._white()
        if not len(data):
            return 0 * white.sum()
        if not data.is_gaussian:
            rows = spaced(len(data), FITTED_ROWS, white.device)
            return self._propagate(
                data, rows, *self._prior_root(self.scales.unit(data.X[rows]))
            ).log_evidence()
        scaled, (prior, outcomes) = self.scaled(data, FITTED_ROWS), self.priors(data)
        z, variances, slopes = self._gaussian(outcomes.at(white[:, -outcome.SIZE :]), scaled)
        features = prior.at(white[:, : -outcome.SIZE]).features(scaled.t)
        jacobian = (slopes / self.scales.amplitude.abs()).log().sum()
        return log_density(prior.adjacency, features, z, variances)[0] + jacobian

    @staticmethod
    def _gaussian(warp: outcome.Outcome, scaled: ScaledData) -> tuple[Tensor, Tensor, Tensor]:
        is_inside = (
            warp.warp is not None and len(scaled.y) > 0 and bool(((scaled.y - 0.5).abs() <= 0.5 + 1e-9).all())
        )
        return warp.gaussian(
            scaled.y, scaled.variance, away_from_ends(rounded(scaled.y)) if is_inside else None
        )

    @property
    def is_averaged(self) -> bool:
        return len(self.particles) > 0 and torch.equal(self.particles[:1, :-1], self._white())

    def condition(self, observations: Sequence[Observations]) -> PairConditioned:
        data, scales = training_of(observations), self.scales
        prior, outcomes = self.priors(data)
        sets = self.particles if self.is_averaged else torch.nn.functional.pad(self._white(), (0, 1))
        white, warp_white, log_noise = sets.detach().tensor_split([-1 - outcome.SIZE, -1], 1)
        scaled, warp = self.scaled(data), outcomes.at(warp_white)
        if not data.is_whole:
            values, stands_for = smoothed_sample(data, self.domain.bounds.to(data.X))
            scaled = ScaledData(
                scaled.t, (values - scales.level) / scales.amplitude, scaled.variance / stands_for
            )
        z, variances, _ = self._gaussian(warp, replace(scaled, variance=log_noise.exp() * scaled.variance))
        space = WeightSpace(prior.at(white), scaled.t)
        gaussian = WeightPosterior(space, scaled_rows(space, scaled.t, z, variances))
        noise = log_noise.exp() * data.new_noise().detach() / scales.amplitude**2 * data.is_gaussian
        bounds, learns_noise = self._bounds(scales), data.is_gaussian and data.known is None
        return PairConditioned(
            gaussian,
            warp,
            scales,
            bounds,
            scaled.t,
            variances,
            noise,
            learns_noise=learns_noise,
            num_draws=self.num_draws,
            seed=self.seed,
        )

    def absorb(self, observations: Sequence[Observations]) -> None:
        if not (data := training_of(observations)).is_whole:
            absorb_rows(data, self.domain.bounds.to(data.X))

    def fingerprint(self, observed: Observations, count: int) -> Tensor:
        """What the statistics of batches depend on."""
        return fingerprint(self.domain.bounds.to(observed.X))

    def guarantees(self, inequality: Inequality) -> bool:
        key = inequality.source, inequality.operator
        return any((each.source, each.operator) == key for each in self.shapes)

    def describe(self) -> list[str]:
        layout = self.kernel.layout
        kept, possible = (int(each.sum()) // 2 for each in (layout.adjacency, layout.candidates()))
        notes = [
            f"the function is a sum of splines with {int(layout.resolution)} coefficients in each input, in {kept} of "
            f"{possible} pairs of inputs and along one learned direction"
            + ", and a Gaussian process in the free inputs" * bool(layout.free)
            + ", through a learned warp of the outcome" * bool(self.outcome_quantiles.any())
        ]
        if self.is_averaged and len(self.particles) > 1:
            notes.append(
                f"results are averaged over {len(self.particles)} sets of hyperparameters, from chains of Hamiltonian "
                "Monte Carlo that are too short to check for mixing"
            )
        return notes

    def assess(self, conditioned: Conditioned, observations: Sequence[Observations]) -> list[str]:
        assert isinstance(conditioned, PairConditioned)
        data, notes = training_of(observations), []
        if len(data) > FITTED_ROWS:
            notes.append(f"hyperparameters are learned from {FITTED_ROWS} of the rows")
        if not data.is_whole and (kept := data.kept()) is not None and kept[0].count > len(data):
            notes.append(
                f"the {kept[0].count:,} rows of the batches act through their least-squares fit by fixed splines, "
                f"at a sample of {len(data):,}"
            )
        if conditioned.gap > _LARGE_GAP:
            notes.append(
                f"the projection stopped {conditioned.gap:.2f} standard deviations short of the constraints, and the "
                "draws were steepened or flattened by that much"
            )
        if data.is_gaussian and data.known is not None and len(exact := (data.known == 0).nonzero()[:, 0]):
            exact = exact[spaced(len(exact), FITTED_ROWS, exact.device)]
            error = rms(data.targets()[exact] - conditioned.pooled.values(data.X[exact]).mean(0))
            notes.append(
                f"noise-free values are missed by {error:.2g} on average, which the intervals include"
            )
            if self.is_averaged and error > _LARGE_MISS * spread(data.targets()):
                warn(f"The {notes[-1]}. To interpolate, pass a covar_module.", ApproximationWarning)
        return notes

    def forget(self) -> None:
        self._sites = None

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        if (saved := state_dict.get(f"{prefix}particles")) is not None:
            if len(saved) and saved.shape[1] != self._white().shape[1] + 1:
                raise ValueError(f"{prefix}particles has shape {tuple(saved.shape)}.")
            self.particles = self.particles.new_zeros(saved.shape)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
