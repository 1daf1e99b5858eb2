"""What a model holds, and the read-only properties that show it."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self, cast

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.posteriors import Posterior
from torch import Tensor

from gpytorch_constraints.constraints.base import Constraint
from gpytorch_constraints.domains.base import Domain
from gpytorch_constraints.models.gp.named_outputs import as_one_column
from gpytorch_constraints.models.gp.output_gp import OutputGP
from gpytorch_constraints.models.inputs.data import Data
from gpytorch_constraints.models.inputs.names import Names
from gpytorch_constraints.models.inputs.preprocessing import Preprocessing
from gpytorch_constraints.models.inputs.queries import InputSpec, check_noise
from gpytorch_constraints.models.inputs.row_options import like_rows_of
from gpytorch_constraints.models.interfaces.analytic import warn_if_analytic
from gpytorch_constraints.models.interfaces.fantasizing import Fantasizing
from gpytorch_constraints.models.observations.likelihood_views import as_one, fixed_noise
from gpytorch_constraints.models.planning.options import ModelOptions
from gpytorch_constraints.models.posterior import ConstrainedPosterior, transformed
from gpytorch_constraints.models.predictive.prediction import Noisy, Prediction
from gpytorch_constraints.operators.base import Operator
from gpytorch_constraints.operators.output import outputs_in


class ModelBase(Fantasizing):
    """The GPs of a `ConstrainedGP`, and all that they can be built from again.

    Attributes:
        _training_data: As they were checked, with any that were added later. `None` for a model from batches.
        _planned_rows: How many of the first of those rows the GPs were built on.
        _names: The columns of the training data, if they came as tables.
        _initial_checksum: Of the hyperparameters before any fit.
    """

    gps: torch.nn.ModuleList
    _like: Tensor
    _constraints: tuple[Constraint, ...]
    _domain: Domain
    _precision: torch.dtype
    _preprocessing: Preprocessing | None = None
    _options: ModelOptions
    _training_data: Data | None
    _planned_rows: int
    _names = Names()
    _initial_checksum: float | None = None

    def __setattr__(self, name: str, value: Any) -> None:
        # torch would register a module under the name of a property, and the model would never use it.
        if isinstance(part := getattr(type(self), name, None), property) and part.fset is None:
            raise AttributeError(f"{name} is fixed at construction. Build a new ConstrainedGP to change it.")
        super().__setattr__(name, value)

    @property
    def _gps(self) -> list[OutputGP]:
        return cast(list[OutputGP], list(self.gps))

    @property
    def _data(self) -> dict[int, Any]:
        """The observations of each column of `train_Y`."""
        return {
            j: observed for gp in self._gps for j, observed in zip(gp.outputs, gp.training_data, strict=True)
        }

    @property
    def _input_spec(self) -> InputSpec:
        return InputSpec(
            self._domain,
            self._like.device,
            self._like.dtype,
            self._precision,
            self._preprocessing,
            self._names,
        )

    def _queries(self, X: Any, *, is_test: bool = True) -> Tensor:
        """The checked float64 points at which the function is wanted, or has been observed."""
        return self._input_spec.points(X, is_test=is_test)

    def _training_tables(self) -> tuple[Tensor, Tensor]:
        Y = torch.stack([self._data[j].measurements for j in range(self.num_outputs)], -1)
        return self._data[0].X.to(self._like, copy=True), Y.to(self._like)

    def _are_independent(self, outputs: Sequence[int]) -> bool:
        """Whether these outputs are independent of the others."""
        return all(set(gp.outputs) <= set(outputs) or set(gp.outputs).isdisjoint(outputs) for gp in self._gps)

    @property
    def constraints(self) -> tuple[Constraint, ...]:
        """What the model was told about the function."""
        return self._constraints

    @property
    def domain(self) -> Domain:
        """Where the constraints are meant."""
        return self._domain

    @property
    def num_outputs(self) -> int:
        return sum(len(gp.outputs) for gp in self._gps)

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    @property
    def train_X(self) -> Tensor:
        """The `n x d` training inputs."""
        self._data[0].require_whole("train_X")
        return (self._training_data or self._gps[0].data).X.to(self._like, copy=True)

    @property
    def train_Y(self) -> Tensor:
        """The `n x m` training outcomes."""
        self._data[0].require_whole("train_Y")
        if self._training_data is not None and self._training_data.Y.isnan().any():
            return self._training_data.Y.to(self._like, copy=True)
        return torch.stack([self._data[j].measurements for j in range(self.num_outputs)], -1).to(self._like)

    def _part(self, name: str) -> Any:
        parts = [getattr(gp.parts, name) for gp in self._gps]
        return parts[0] if len(parts) == 1 else parts

    @property
    def covar_module(self) -> Any:
        """The kernel, or for independent outputs a list of them."""
        return self._part("covar_module")

    @property
    def mean_module(self) -> Any:
        """The mean, or for independent outputs a list of them."""
        return self._part("mean_module")

    @property
    def likelihood(self) -> Any:
        """The likelihood, or for several outputs a sequence of them. With `train_Yvar` it is a copy of those."""
        members = {
            j: observed.response
            if not observed.is_gaussian
            else observed.likelihood or fixed_noise(observed.known / observed.unit**2)
            for j, observed in self._data.items()
        }
        return as_one([members[j] for j in sorted(members)])

    @property
    def inducing_points(self) -> Any:
        """A copy of the `m x d` inducing points or `None`, or for independent outputs a list of those."""
        found = [gp.solver.support_points() for gp in self._gps]
        found = [None if points is None else points.to(self._like, copy=True) for points in found]
        return found[0] if len(found) == 1 else found

    @property
    def _typical_weight(self) -> Tensor | None:
        """The weight of a new measurement, if weights scale the noise."""
        return self._data[0].typical_weight if self._data[0].is_gaussian else None

    def _usual_noise(self) -> Tensor | None:
        observations = [self._data[j] for j in range(self.num_outputs)]
        if not all(observed.is_gaussian and observed.known is not None for observed in observations):
            return None
        return torch.stack([observed.known.mean().nan_to_num() for observed in observations])

    def _posterior(
        self,
        points: Tensor,
        predict: Callable[[int, Operator, bool], Prediction],
        output_indices: Sequence[int | str] | None,
        observation_noise: bool | Tensor,
        transform: PosteriorTransform | None,
        operator: Operator | None,
    ) -> Posterior:
        """`predict` takes the number of a GP, the operator, and whether to add the model's own noise."""
        spec = self._input_spec
        chosen, wanted = (
            spec.operator(operator, takes_output=True),
            spec.outputs(output_indices, self.num_outputs),
        )
        if outputs_in(chosen):
            chosen, wanted = as_one_column(chosen, output_indices, self._gps)
        noise = check_noise(observation_noise, points, wanted, self.num_outputs, chosen)
        gps = {k: gp.outputs for k, gp in enumerate(self._gps) if set(gp.outputs) & set(wanted)}
        warn_if_analytic([self._gps[k] for k in gps])
        with self._names.in_errors():
            predictions = [predict(k, chosen, noise is True) for k in gps]
        if isinstance(noise, Tensor):
            pairs = zip(predictions, gps.values(), strict=True)
            predictions = [Noisy(prediction, noise[..., list(own)].flatten(-2)) for prediction, own in pairs]
        given = [j for own in gps.values() for j in own]
        counts, columns = [len(own) for own in gps.values()], [given.index(j) for j in wanted]
        posterior = ConstrainedPosterior(predictions, counts, columns, points, self._like.dtype)
        return transformed(posterior, transform, points.to(self._like.dtype))

    @torch.inference_mode(False)
    def _snapshot(self) -> Self:
        """A copy that later fits do not reach. It shares the posteriors, which never change."""
        model = copy.deepcopy(self)
        for own, other in zip(self._gps, model._gps, strict=True):
            other._cache, other._held = own._cache, own._held
        return model

    @torch.inference_mode(False)
    def _with(
        self,
        X: Tensor,
        Y: Tensor,
        noise: Tensor | None,
        weights: Tensor | None = None,
        sizes: Tensor | None = None,
    ) -> Self:
        """A copy with more training data, in the units of the results. Rows are typical ones unless described."""
        model = copy.deepcopy(self)
        new = Data(X.clone(), Y.clone(), None if noise is None else noise.clone(), Y.dtype, X.dtype)
        with self._names.in_errors():
            model._append(like_rows_of(self._training_data, new, weights, sizes))
        return model

    def _append(self, new: Data) -> None:
        for j, observed in self._data.items():
            own = new.measured(j)
            observed.append(own.X, own.Y[:, 0], None if own.Yvar is None else own.Yvar[:, 0])
            observed.describe_new_rows(own.weights, None if own.sizes is None else own.sizes[:, 0])
        for gp in self._gps:
            gp.forget()
            gp.solver.require_takes(new.X, sum(map(len, gp.observations)))
            gp.solver.extend(gp.observations, new.X)
            gp.solver.absorb(gp.observations)
        if self._training_data is not None:
            self._training_data = self._training_data.joined(new)
