"""Independent models on a batch of data sets, as `batch_cross_validation` builds."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, Self, cast

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.models.transforms import Normalize, Standardize
from botorch.posteriors import Posterior
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood
from gpytorch.means import LinearMean, Mean
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import GP
from torch import Tensor

from gpytorch_constraints._utils.checks import as_float_tensor
from gpytorch_constraints._utils.progress import progress
from gpytorch_constraints.exceptions import UnsupportedError
from gpytorch_constraints.models.fantasies import Stacked
from gpytorch_constraints.models.interfaces.fantasizing import Fantasizing
from gpytorch_constraints.models.observations.likelihood_views import GaussianList
from gpytorch_constraints.models.planning.domain_choice import default_domain
from gpytorch_constraints.models.predictive.prediction import Prediction
from gpytorch_constraints.operators import Operator

_MODULES = ("covar_module", "mean_module", "likelihood")


def is_batched(train_X: object) -> bool:
    return getattr(train_X, "ndim", 0) > 2


def _own_batch_shape(part: Any) -> tuple[int, ...]:
    """That of a module's own parameters. Noise models and `LinearMean` do not state theirs."""
    if isinstance(part, LinearMean):
        return tuple(part.weights.shape[:-2])
    return tuple(
        part.raw_noise.shape[:-1] if hasattr(part, "raw_noise") else getattr(part, "batch_shape", ())
    )


def member_of(module: Any, index: int, shape: Sequence[int]) -> Any:
    """A copy of a GPyTorch module, reduced to one member if it has the batch `shape`. `index` counts through that."""
    module = copy.deepcopy(module)
    parts = module.modules() if isinstance(module, torch.nn.Module) and len(shape) else ()
    batched = [part for part in parts if _own_batch_shape(part) == tuple(shape)]
    for part in batched:
        for parameter in part.parameters(recurse=False):
            parameter.data = parameter.data.flatten(0, len(shape) - 1)[index].clone()
    for part in batched:
        if hasattr(part, "batch_shape") and not isinstance(part, torch.distributions.Distribution):
            cast(Kernel, part).batch_shape = torch.Size()
    return module


def _unbatched(transform: Any) -> Any:
    """BoTorch's usual transforms are told the batch shape, and each member trains a copy of its own."""
    if isinstance(transform, Standardize) and transform._batch_shape:
        return Standardize(transform._m, None if transform._outputs is None else list(transform._outputs))
    if isinstance(transform, Normalize) and transform.batch_shape:
        transform = copy.deepcopy(transform)
        transform.batch_shape = torch.Size()
    return transform


class BatchedConstrainedGP(Fantasizing, GP):
    """What `ConstrainedGP` returns for `batch x n x d` data: one model for each data set, in `members`."""

    def __init__(self, members: Sequence[Any], shape: torch.Size) -> None:
        super().__init__()
        self.members, self._shape = torch.nn.ModuleList(members), shape

    @classmethod
    def build(
        cls, kind: Callable[..., Any], train_X: Any, train_Y: Any, constraints: Any = (), **options: Any
    ) -> Self:
        """One `kind` for each data set. The members share a domain, so each predicts at the others' points."""
        X, Y = as_float_tensor(train_X, "train_X"), as_float_tensor(train_Y, "train_Y")
        if Y.shape[:-1] != X.shape[:-1] or (shape := X.shape[:-2]).numel() == 0:
            raise ValueError(
                f"train_X has shape {tuple(X.shape)}, a batch of data sets, so train_Y must be "
                f"{' x '.join(map(str, X.shape[:-1]))} x m, not {tuple(Y.shape)}."
            )
        constraints, options["train_Yvar"] = split_positional(constraints, options.get("train_Yvar"))
        transform = options["input_transform"] = _unbatched(options.get("input_transform"))
        options["outcome_transform"] = _unbatched(options.get("outcome_transform"))
        has_own = hasattr(options.get("covar_module"), "domain") or not getattr(
            transform, "learn_bounds", True
        )
        if options.get("domain") is None and not has_own:
            options["domain"] = default_domain(X.detach().flatten(0, -2).double())
        members = []
        for i, (inputs, outcomes) in enumerate(zip(X.flatten(0, -3), Y.flatten(0, -3), strict=True)):
            own = {name: member_of(options.get(name), i, shape) for name in _MODULES}
            for name in ("train_Yvar", "weights", "trials", "exposure"):
                if getattr(rows := options.get(name), "shape", ())[: X.ndim - 1] == X.shape[:-1]:
                    own[name] = as_float_tensor(rows, name).flatten(0, len(shape) - 1)[i]
            members.append(kind(inputs, outcomes, constraints, **options | own))
        return cls(members, shape)

    @property
    def _members(self) -> list[Any]:
        return list(self.members)

    @property
    def num_outputs(self) -> int:
        return self._members[0].num_outputs

    @property
    def batch_shape(self) -> torch.Size:
        return self._shape

    @property
    def likelihood(self) -> Likelihood:
        """The likelihood of each member. Index it like a list."""
        return GaussianList([member.likelihood for member in self._members])

    @property
    def covar_module(self) -> list[Kernel]:
        return [member.covar_module for member in self._members]

    @property
    def mean_module(self) -> list[Mean]:
        return [member.mean_module for member in self._members]

    def _training_tables(self) -> tuple[Tensor, Tensor]:
        X, Y = zip(*(member._training_tables() for member in self._members), strict=True)
        return torch.stack(X).unflatten(0, self._shape), torch.stack(Y).unflatten(0, self._shape)

    def _usual_noise(self) -> Tensor | None:
        known = [noise for member in self._members if (noise := member._usual_noise()) is not None]
        return torch.stack(known).reshape(*self._shape, 1, -1) if known else None

    def _for_each(self, job: Callable[[Any], object]) -> None:
        with progress("Fitting the batch", "models", len(self.members)) as advance:
            for member in self._members:
                job(member)
                advance(1)

    def fit(self, *args: Any, **kwargs: Any) -> Self:
        """Fit each member; see `ConstrainedGP.fit`."""
        self._for_each(lambda member: member.fit(*args, **kwargs))
        return self

    def custom_fit(self, mll: MarginalLogLikelihood, **kwargs: Any) -> MarginalLogLikelihood:
        """What `fit_gpytorch_mll` calls."""
        self._for_each(lambda member: member.custom_fit(mll, **kwargs))
        return mll

    def posterior(
        self,
        X: Tensor,
        output_indices: Sequence[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
        *,
        operator: Operator | None = None,
    ) -> Posterior:
        """See `ConstrainedGP.posterior`. The batch shape of `X` broadcasts with the model's."""
        members = self._members
        points = members[0]._queries(X)
        points = points.expand(*torch.broadcast_shapes(points.shape[:-2], self._shape), -1, -1)

        def predict(k: int, chosen: Operator, noisy: bool) -> Prediction:
            return Stacked(self._shape, points, lambda i, own: members[i]._predict(k, own, chosen, noisy))

        return members[0]._posterior(
            points, predict, output_indices, observation_noise, posterior_transform, operator
        )

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> Model:
        """Give each member its own rows: `batch x q x d` points and `batch x q x m` values."""
        tables = [X, Y] if noise is None else [X, Y, noise.expand_as(Y)]
        if any(table.requires_grad or table.ndim > len(self._shape) + 2 for table in tables):
            raise UnsupportedError(
                "A batch of data sets cannot be fantasized: fantasize each of model.members."
            )
        rows = zip(*(table.expand(*self._shape, -1, -1).flatten(0, -3) for table in tables), strict=True)
        pairs = zip(self._members, rows, strict=True)
        members: list[Any] = [member.condition_on_observations(*own) for member, own in pairs]
        return BatchedConstrainedGP(members, self._shape)

    def _one_at_a_time(self, *args: object, **kwargs: object) -> NoReturn:
        raise UnsupportedError("A batch of data sets does not offer this: call it on each of model.members.")

    check = mode = sample_paths = subset_output = _one_at_a_time


def split_positional(constraints: Any, train_Yvar: Any) -> tuple[Any, Any]:
    """The constraints and the variances. `SingleTaskGP` takes its variances where we take constraints."""
    if not (hasattr(constraints, "shape") or isinstance(constraints, float)):
        return constraints, train_Yvar
    if train_Yvar is not None:
        raise TypeError("train_Yvar was given twice: as the third argument, and by name.")
    return (), constraints
