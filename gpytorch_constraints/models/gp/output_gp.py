"""One Gaussian process of a model, with its data and constraints. Such GPs are independent of one another."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self, cast

import torch
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood
from gpytorch.means import Mean
from gpytorch.priors import NormalPrior
from torch import Tensor

from gpytorch_constraints._utils.priors import log_prior, raw_priors
from gpytorch_constraints._utils.sizes import spread
from gpytorch_constraints._utils.text import as_text
from gpytorch_constraints._utils.threads import lock_of
from gpytorch_constraints._utils.warn import Caught, recorded, silenced, warn
from gpytorch_constraints.bases.precision import Float64Module
from gpytorch_constraints.constraints.base import Constraint, Inequality
from gpytorch_constraints.domains.base import Domain
from gpytorch_constraints.exceptions import ConflictWarning, ConstraintWarning
from gpytorch_constraints.inference import NUTS, ExpectationPropagation, Inference, Projection, Truncation
from gpytorch_constraints.models.gp.chance import with_chances
from gpytorch_constraints.models.gp.enforcement import Enforcement, with_likelihoods
from gpytorch_constraints.models.gp.initial_values import InitialValues, substituted
from gpytorch_constraints.models.gp.mixture import MixtureProcess
from gpytorch_constraints.models.gp.process import PosteriorProcess
from gpytorch_constraints.models.gp.residuals import row_multipliers
from gpytorch_constraints.models.mechanisms.base import Context
from gpytorch_constraints.models.observations.base import Observations, gaussian_only, training_of
from gpytorch_constraints.models.observations.equations import EquationObservations, learned_coefficients
from gpytorch_constraints.models.policy import Decision, Policy
from gpytorch_constraints.models.solvers.base import Conditioned, Solver
from gpytorch_constraints.models.solvers.discretisation import with_discretisation_error
from gpytorch_constraints.models.solvers.gauss_newton import solve
from gpytorch_constraints.models.solvers.uncertain_coefficients import by_finite_differences


@dataclass(frozen=True, eq=False)
class VisibleModules:
    """The modules as the user gave them, or the defaults that stand in for them."""

    covar_module: Kernel
    mean_module: Mean
    likelihood: Likelihood | None


class OutputGP(Float64Module):
    """A prior for some columns of Y, the observations that it is conditioned on, and its other constraints.

    Attributes:
        particles: `s x P` sets of hyperparameters to average over; `s` may be 0. The first is the fitted
            set, and the others count only while the parameters still equal it.
        chain_note: If a chain drew them, how it mixed, as bytes.
        epsilon: That of a chance-constrained fit, after which the posterior is left Gaussian; or else 0.
        decisions: What was chosen for it and why, by topic.
        coefficient_root: A root of the covariance of its learned coefficients; `0 x 0` before a fit.
        made_for: The mean and the spread of each output's data when the defaults were chosen, `2 x outputs`.
    """

    particles: Tensor
    chain_note: Tensor
    epsilon: Tensor
    made_for: Tensor
    coefficient_root: Tensor | None

    def __init__(
        self,
        outputs: Sequence[int],
        solver: Solver,
        observations: Sequence[Observations],
        constraints: Sequence[Constraint],
        inference: Inference | None,
        domain: Domain,
        parts: VisibleModules,
        initial_values: InitialValues,
        policy: Policy,
    ) -> None:
        super().__init__()
        self.outputs, self.constraints = tuple(outputs), tuple(constraints)
        self.solver, self._observations = solver, torch.nn.ModuleList(observations)
        self.inference, self.domain, self.parts, self.initial_values = (
            inference,
            domain,
            parts,
            initial_values,
        )
        self.policy, self.decisions = policy, dict[str, Decision]()
        self.register_buffer("particles", self.data.y.new_zeros(0, 0))
        self.register_buffer("chain_note", self.data.y.new_zeros(0, dtype=torch.uint8))
        self.register_buffer("epsilon", self.data.y.new_zeros(()))
        self.register_buffer("made_for", self._level_and_spread())
        has_unknowns = policy.coefficient_posterior and any(each._parameters for each in observations)
        self.register_buffer("coefficient_root", self.data.y.new_zeros(0, 0) if has_unknowns else None)
        self._cache: tuple[Tensor, PosteriorProcess] | None = None
        self._held: Caught = []  # warnings of the cached posterior that have not been issued yet
        self._memory: dict[str, Any] = {}

    @property
    def observations(self) -> list[Observations]:
        """The training data come first, one entry for each output."""
        return cast(list[Observations], list(self._observations))

    @property
    def training_data(self) -> list[Observations]:
        """One for each output."""
        return self.observations[: len(self.outputs)]

    @property
    def data(self) -> Observations:
        """The training data of the first output, which is the only one unless outputs are coupled."""
        return training_of(self.observations)

    def record(self, decision: Decision) -> None:
        self.decisions[decision.topic] = decision

    @property
    def equations(self) -> list[EquationObservations]:
        return [observed for observed in self.observations if isinstance(observed, EquationObservations)]

    def _level_and_spread(self) -> Tensor:
        columns = [observed.measurements for observed in self.training_data]
        return torch.stack([torch.stack([y.mean().nan_to_num(), spread(y)]) for y in columns], -1)

    @property
    def is_outgrown(self) -> bool:
        """Whether the data are now so unlike those of `made_for` that the defaults would take them for noise."""
        (old_level, old_size), (level, size) = self.made_for, self._level_and_spread()
        most = self.policy.max_rescaling
        outgrown = (size.hypot(level - old_level) > most * old_size) | (most * size < old_size)
        return any(map(len, self.training_data)) and (
            bool(outgrown.any()) or self.solver.is_outgrown(self.data.X)
        )

    def learned(self) -> list[Tensor]:
        return [parameter for parameter in self.parameters() if parameter.requires_grad]

    def inequalities(self) -> list[Inequality]:
        return [
            replace(inequality, output=k)
            for constraint in self.constraints
            for k, output in enumerate(self.outputs)
            if constraint.applies_to(output)
            for inequality in constraint.inequalities()
        ]

    def enforcement(self) -> Enforcement:
        seed = 1000 * self.outputs[0]
        context = Context(
            self.solver, self.observations, len(self.outputs), self.inference, self.domain, self.policy, seed
        )
        return Enforcement(context, self.inequalities())

    def _conditioned_on(self) -> list[Observations]:
        """The observations that the solver conditions on."""
        return self.observations if self.solver.absorbs_likelihood else gaussian_only(self.observations)

    def log_gaussian_evidence(self) -> Tensor:
        return self.solver.log_evidence(self._conditioned_on()) + self.data.log_jacobian()

    def log_evidence(self) -> Tensor:
        """The log marginal likelihood. That of data which are not Gaussian is approximated."""
        total = self.log_gaussian_evidence()
        if self.data.is_gaussian or self.solver.absorbs_likelihood:
            return total
        _, gaussian = with_likelihoods(
            self.solver.differentiable(gaussian_only(self.observations)), self.observations
        )
        factors = [factor.pullback(gaussian.loc[0], gaussian.root[0]) for factor in gaussian.factors]
        return total + (self.inference or ExpectationPropagation()).log_evidence(factors, self._memory)

    def log_posterior(self) -> Tensor:
        total = self.log_evidence() + log_prior(self)
        if not any(observed.equation.priors for observed in self.equations):
            return total
        coefficients = learned_coefficients(self.observations)
        return total + coefficients.given_log_prior(coefficients.position())

    @property
    def takes_batches(self) -> bool:
        """Whether many sets of hyperparameters can be tried at once, as with the default spline prior."""
        priors = raw_priors(self)
        return (
            self.solver.takes_batches
            and self.initial_values.defaults_only
            and not self.equations
            and self.data.is_gaussian
            and self.data.is_static
            and all(isinstance(priors.get(parameter), NormalPrior) for parameter in self.learned())
        )

    @property
    def takes_mixtures(self) -> bool:
        """Whether one run of inference serves many sets of hyperparameters."""
        return self.takes_batches and (self.inference is None or isinstance(self.inference, Projection))

    def process(self) -> PosteriorProcess:
        """The posterior. It is kept until a parameter, or a buffer of the prior, changes."""
        process = self._current()
        for message, category in self._held:
            warn(message, category)
        self._held = []
        return process

    def _current(self) -> PosteriorProcess:
        # The parameters hold other values for a while as it is built, so other threads must wait.
        with lock_of(self), torch.inference_mode(False), torch.no_grad():
            operators = [inequality.operator for c in self.constraints for inequality in c.inequalities()]
            coefficients = [parameter for operator in operators for parameter in operator.parameters()]
            key = self._flat([*self.parameters(), *self.solver.buffers(), *coefficients])
            if self._cache is None or not torch.equal(self._cache[0], key):
                self.refresh_noise()
                with recorded() as caught:
                    self._cache = key, self._build()
                self._held = caught
            return self._cache[1]

    def prepare_process(self) -> PosteriorProcess | None:
        """The posterior, for use during a fit. Its warnings and errors wait until the user asks for it."""
        try:
            return self._current()
        except (ValueError, MemoryError):
            return None

    def conditioned(self) -> Conditioned:
        """The prior given all that is Gaussian, at the present hyperparameters."""
        if not self.inequalities() and (process := self.prepare_process()) is not None:
            return process.conditioned
        return self._solve()

    def _solve(self) -> Conditioned:
        with torch.no_grad(), silenced(ConstraintWarning):
            return solve(self.solver, self._conditioned_on())[0]

    def refresh_noise(self) -> None:
        """Apply the noise models to rows that they have not seen, which were added or came with a loaded state."""
        if not (stale := [data for data in self.training_data if data.needs_reweighting]):
            return
        # The variances depend on the fit, and the fit on them.
        for _ in range(6 if any(data.noise_model and data.noise_model.is_robust for data in stale) else 2):
            conditioned = self._solve()
            for data in stale:
                data.reweight(row_multipliers(conditioned, data))
            self.forget()

    def _flat(self, parameters: Sequence[Tensor]) -> Tensor:
        like = self.particles
        return torch.cat([like.new_zeros(0), *(p.detach().reshape(-1).to(like) for p in parameters)])

    @property
    def is_averaged(self) -> bool:
        """Whether the `particles` are current, and were found for the inference that this GP uses."""
        suit = isinstance(self.inference, NUTS) and self.inference.hyperparameters
        suit = suit if len(self.chain_note) else self.takes_mixtures
        return suit and len(self.particles) > 0 and torch.equal(self.particles[0], self._flat(self.learned()))

    def _build(self) -> PosteriorProcess:
        learned, enforcement = self.learned(), self.enforcement()
        if self.epsilon > 0 and enforcement.inequalities:
            free = self._single(replace(enforcement, declared=[]))
            return with_chances(free, enforcement, self.epsilon.item())
        if not self.is_averaged:
            return self._single(enforcement)
        distinct = len(self.particles[0 if self.takes_mixtures else 1 :].cpu().unique(dim=0))
        note = f"results are averaged over {distinct} sets of hyperparameters"
        if self.takes_mixtures:
            with substituted(learned, self.particles):
                conditioned = self.solver.condition(self.observations)
                noise = self.data.new_noise().detach()[None]
            process = enforcement.process(conditioned)
            process = replace(process, noise=noise) if self.policy.averages_noise else process
            return replace(process, notes=[*process.notes, f"{note}, found by importance sampling"])
        # Given the hyperparameters, exact HMC draws the same coefficients as NUTS, far faster.
        process, members = self._single(enforcement.by(Truncation())), []
        for k, particle in enumerate(self.particles[1:]):
            with substituted(learned, particle), silenced(ConflictWarning):
                members.append(self._single(enforcement.by(Truncation(num_draws=256), shift=k)))
        own = {field.name: getattr(process, field.name) for field in fields(process)}
        own["notes"] = [
            *process.notes,
            f"{note}: {as_text(self.chain_note)}",
        ]
        return MixtureProcess(**own, members=members)

    def _single(self, enforcement: Enforcement) -> PosteriorProcess:
        conditioned, notes = solve(self.solver, self._conditioned_on())
        if self.policy.discretisation_error:
            conditioned, added = with_discretisation_error(self.solver, conditioned, self._conditioned_on())
            notes += added
        root = self.coefficient_root
        if root is not None and len(root) and not len(self.particles):  # particles vary them themselves
            coefficients = learned_coefficients(self.observations)
            if not self.solver.includes_coefficients and len(root) == coefficients.size:
                conditioned = by_finite_differences(conditioned, self._solve, coefficients, root)
            notes.append("the uncertainty of the learned coefficients is included to first order")
        process = enforcement.process(conditioned)
        return replace(process, notes=[*process.notes, *notes])

    def forget(self) -> None:
        """Drop all that was computed from the data and the state."""
        self._cache, self._memory = None, {}
        self.solver.forget()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # Only the device can change here, and BoTorch's analytic acquisition functions call .to() at every evaluation.
        if fn(self.epsilon.detach()).device != self.epsilon.device:
            self.forget()
        return super()._apply(fn, recurse)

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        self.forget()
        if self.coefficient_root is not None and f"{prefix}coefficient_root" in state_dict:
            self.coefficient_root = self.coefficient_root.new_zeros(
                state_dict[f"{prefix}coefficient_root"].shape
            )
        for name in ("particles", "chain_note"):
            own, saved = getattr(self, name), state_dict.get(f"{prefix}{name}")
            setattr(self, name, own.new_zeros([0] * own.ndim if saved is None else saved.shape))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.particles.shape[1] != sum(
            p.numel() for p in self.learned()
        ):  # a parameter was fixed since the fit
            destination[f"{prefix}particles"] = self.particles.new_zeros(0, 0)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_cache": None, "_held": [], "_memory": {}}
