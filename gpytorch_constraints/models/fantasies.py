"""A batch of models that differ in some new observations, as BoTorch's look-ahead methods ask for."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NoReturn
from weakref import WeakKeyDictionary

import torch
from botorch import settings
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.posteriors import Posterior
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood
from gpytorch.means import Mean
from torch import Tensor

from gpytorch_constraints._utils.checks import as_float_tensor, require_finite
from gpytorch_constraints._utils.linalg import concatenate
from gpytorch_constraints.models.base import ModelBase
from gpytorch_constraints.models.gp.output_gp import OutputGP
from gpytorch_constraints.models.gp.process import PosteriorProcess
from gpytorch_constraints.models.gp.updates import updated
from gpytorch_constraints.models.interfaces.fantasizing import Fantasizing
from gpytorch_constraints.models.predictive.prediction import Prediction, representatives
from gpytorch_constraints.models.subsets import OutputSubset
from gpytorch_constraints.operators import Operator
from gpytorch_constraints.tables.training import encode_observations

_SNAPSHOTS: WeakKeyDictionary[ModelBase, ModelBase] = WeakKeyDictionary()
_SHARED = 512  # values that stand for each member where they must agree in number


def shared_snapshot(model: ModelBase) -> ModelBase:
    """A copy for fantasies to build on. Look-ahead asks at every step, so it is kept while the posterior stands."""
    kept = _SNAPSHOTS.get(model)
    is_current = kept is not None and kept._like.dtype == model._like.dtype
    if kept is None or not (is_current and all(map(_share_posterior, model._gps, kept._gps))):
        kept = _SNAPSHOTS[model] = model._snapshot()
    return kept


def _share_posterior(own: OutputGP, copy: OutputGP) -> bool:
    return own._cache is not None and copy._cache is not None and own.prepare_process() is copy._cache[1]


def check_observations(model: ModelBase, X: Any, Y: Any, noise: Any) -> tuple[Tensor, Tensor, Tensor | None]:
    """`... x q x d` points, `... x q x m` values and perhaps their variances, in float64."""
    Y, (noise,) = encode_observations(X, Y, {"noise": noise}, model._names.outputs)
    points, m = model._queries(X, is_test=False), model.num_outputs
    model._names.require_known(points)
    values = as_float_tensor(Y, "Y").to(points)
    values = values.reshape(-1, m) if values.ndim < 2 and values.numel() % m == 0 else values
    if values.shape[-2:] != (points.shape[-2], m):
        raise ValueError(
            f"Y must be ... x {points.shape[-2]} x {m} to match X and the model, not {tuple(values.shape)}."
        )
    # In one table of new rows, as in train_Y, NaN means not measured.
    is_table = values.ndim == points.ndim == 2 and not (values.requires_grad or points.requires_grad)
    missing = values.isnan() & ~values.isnan().all(-1, keepdim=True) & is_table
    require_finite(values.masked_fill(missing, 0), "Y")
    for j, observed in model._data.items():
        observed.require_takes((values[~missing[:, j], j] if is_table else values[..., j]).detach())
    # The update of a batch needs no likelihood for its new rows, so they may have variances of their own.
    is_updated = max(points.ndim, values.ndim) > 2 and all(each.is_gaussian for each in model._data.values())
    if (noise is None) != (model._usual_noise() is None) and not (noise is not None and is_updated):
        raise ValueError(
            "The model has train_Yvar, so give the variances of the new values as noise=."
            if noise is None
            else "The model learns its noise level, so it takes no noise=. To give variances, build it with train_Yvar."
        )
    try:
        shape = torch.broadcast_shapes(values.shape, (*points.shape[:-1], 1))
        given = None if noise is None else as_float_tensor(noise, "noise").to(points)
        given = given[:, None] if given is not None and m == 1 and given.ndim == 1 else given
        variances = None if given is None else given.expand(torch.broadcast_shapes(given.shape, shape[-2:]))
        torch.broadcast_shapes(shape, shape if variances is None else variances.shape)
    except RuntimeError:
        raise ValueError(
            f"The shapes of X, {tuple(points.shape)}, Y, {tuple(values.shape)}, and noise do not broadcast."
        ) from None
    if variances is not None and not (variances.isfinite() & (variances >= 0)).all():
        raise ValueError("noise has a negative value or NaN. Give variances.")
    return points, values.expand(shape), variances


class FantasyModel(Fantasizing):
    """`base` given each of a batch of new observations, with its hyperparameters.

    Up to 64 members are each conditioned in full. More, or any whose gradient in the new observations is
    wanted (as under `botorch.settings.propagate_grads`), get the quick update of `gp.updates`.
    """

    _is_look_ahead = False

    def __init__(self, base: ModelBase, X: Tensor, Y: Tensor, noise: Tensor | None) -> None:
        super().__init__()
        self.base, self._X, self._Y, self._noise = base, X, Y, noise

    @property
    def num_outputs(self) -> int:
        return self.base.num_outputs

    @property
    def batch_shape(self) -> torch.Size:
        return torch.broadcast_shapes(
            self._Y.shape[:-2], () if self._noise is None else self._noise.shape[:-2]
        )

    def _mark_as_look_ahead(self) -> None:
        self._is_look_ahead = True

    def _usual_noise(self) -> Tensor | None:
        return self.base._usual_noise()

    @property
    def likelihood(self) -> Likelihood | list[Likelihood]:
        return self.base.likelihood

    @property
    def covar_module(self) -> Kernel | list[Kernel]:
        return self.base.covar_module

    @property
    def mean_module(self) -> Mean | list[Mean]:
        return self.base.mean_module

    def _training_tables(self) -> tuple[Tensor, Tensor]:
        X, Y = self.base._training_tables()
        tables = concatenate([X, self._X.to(X)], -2), concatenate([Y, self._Y.to(Y)], -2)
        return tables[0].expand(*self.batch_shape, -1, -1), tables[1].expand(*self.batch_shape, -1, -1)

    def subset_output(self, idcs: list[int]) -> Model:
        return OutputSubset(self, idcs, self.base._are_independent(idcs))

    def sample_paths(self, n: int) -> NoReturn:
        raise TypeError(
            "A batch of fantasies has no sample paths: condition on one set of observations at a time."
        )

    def fit(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError(
            "This model was conditioned on a batch of observations, or on ones that need a gradient, and cannot be "
            "fitted. Give condition_on_observations q x d points and q x m values, both detached."
        )

    @cached_property
    def _members(self) -> list[ModelBase]:
        def members(table: Tensor) -> Tensor:
            return (
                table.detach()
                .expand(*self.batch_shape, -1, -1)
                .reshape(self.batch_shape.numel(), *table.shape[-2:])
            )

        noises = [None] * self.batch_shape.numel() if self._noise is None else members(self._noise)
        return [
            self.base._with(*data) for data in zip(members(self._X), members(self._Y), noises, strict=True)
        ]

    def _updated(self, gp: OutputGP, *, looks_ahead: bool) -> PosteriorProcess:
        data = gp.training_data
        pairs = [
            observed.as_gaussian(self._Y[..., j], None if self._noise is None else self._noise[..., j])
            for observed, j in zip(data, gp.outputs, strict=True)
        ]
        y, noise = (torch.stack(parts, -1) for parts in zip(*pairs, strict=True))
        return updated(gp.process(), self._X, y, noise, looks_ahead=looks_ahead)

    @cached_property
    @torch.inference_mode(False)
    @torch.no_grad()
    def _processes(self) -> list[PosteriorProcess]:
        """The updated posterior of each GP, where no gradient in the new observations is wanted."""
        return [self._updated(gp, looks_ahead=False) for gp in self.base._gps]

    def posterior(
        self,
        X: Any,
        output_indices: Sequence[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
        *,
        operator: Operator | None = None,
    ) -> Posterior:
        """See `ConstrainedGP.posterior`. The batch shape of `X` broadcasts with the model's."""
        points = self.base._queries(X)
        points = points.expand(*torch.broadcast_shapes(points.shape[:-2], self.batch_shape), -1, -1)
        is_too_many = self.batch_shape.numel() > self.base._gps[0].policy.max_rebuilt_fantasies
        is_updated = is_too_many or (self._noise is not None and self._usual_noise() is None)
        has_gradient = self._X.requires_grad or (is_updated and self._Y.requires_grad)
        looks_ahead = (
            self._is_look_ahead or settings.propagate_grads.on() or (has_gradient and torch.is_grad_enabled())
        )

        def predict(k: int, chosen: Operator, noisy: bool) -> Prediction:
            if looks_ahead:
                return self._updated(self.base._gps[k], looks_ahead=True).predict(points, chosen, noisy)
            if is_updated:
                return self._processes[k].predict(points, chosen, noisy)
            processes = [member._gps[k].process() for member in self._members]
            return Stacked(self.batch_shape, points, lambda i, own: processes[i].predict(own, chosen, noisy))

        return self.base._posterior(
            points, predict, output_indices, observation_noise, posterior_transform, operator
        )

    def condition_on_observations(self, X: Any, Y: Any, noise: Any = None, **kwargs: Any) -> Model:
        """See `ConstrainedGP.condition_on_observations`."""
        X, Y, noise = check_observations(self.base, X, Y, noise)
        if (noise is None) != (self._noise is None):
            raise ValueError("Give noise= with all of a batch's new observations, or with none.")
        noise = None if self._noise is None else concatenate([self._noise, noise], -2)
        return FantasyModel(self.base, concatenate([self._X, X], -2), concatenate([self._Y, Y], -2), noise)


class Stacked(Prediction):
    """The predictions of a batch of models, each at the `batch x q x d` points that broadcasting gives it."""

    def __init__(self, shape: torch.Size, X: Tensor, predict: Callable[[int, Tensor], Prediction]) -> None:
        self.batch = X.shape[:-2]
        owner = torch.arange(shape.numel(), device=X.device).reshape(shape).expand(self.batch).reshape(-1)
        order = owner.argsort(stable=True)
        self.places, self.back = order.reshape(shape.numel(), -1), order.argsort()
        flat = X.reshape(self.batch.numel(), *X.shape[-2:])
        self.members = [predict(i, flat[own]) for i, own in enumerate(self.places)]
        self.width = max(member.width for member in self.members)

    def _join(self, parts: Sequence[Tensor]) -> Tensor:
        joined = torch.cat(list(parts), -2)[..., self.back, :]
        return joined.reshape(*joined.shape[:-2], *self.batch, joined.shape[-1])

    def mean(self) -> Tensor:
        return self._join([member.mean() for member in self.members])

    def variance(self) -> Tensor:
        return self._join([member.variance() for member in self.members])

    def quantile(self, levels: Tensor) -> Tensor:
        return self._join([member.quantile(levels) for member in self.members])

    def components(self) -> tuple[Tensor, Tensor | None]:
        steps = torch.arange(_SHARED, device=self.back.device)
        return self._join(
            [(table := representatives(member))[steps % len(table)] for member in self.members]
        ), None

    def transform(self, pick: Tensor, white: Tensor) -> Tensor:
        count, size = len(pick), self.batch.numel()
        pick = pick.expand(count, *self.batch).reshape(count, size)
        white = white.expand(count, *self.batch, -1, -1).reshape(count, size, *white.shape[-2:])
        pairs = zip(self.members, self.places, strict=True)
        return self._join(
            [member.transform(pick[:, own], white[:, own, :, : member.width]) for member, own in pairs]
        )

    def sample(self, count: int) -> Tensor:
        return self._join([member.sample(count) for member in self.members])
