"""Some of a model's outputs, as a model."""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.posteriors import Posterior
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood
from gpytorch.means import Mean
from torch import Tensor

from gpytorch_constraints.exceptions import UnsupportedError
from gpytorch_constraints.models.inputs.preprocessing import unperturbed
from gpytorch_constraints.models.inputs.queries import check_outputs
from gpytorch_constraints.models.interfaces.fantasizing import Fantasizing
from gpytorch_constraints.models.observations.likelihood_views import as_one


class OutputSubset(Fantasizing):
    """The `outputs` of `whole`, which keep what the other outputs' data say about them.

    Args:
        whole: A model, or a batch of them.
        outputs: Its columns to keep, in order.
        is_independent: Whether these are independent of the others, and so can be observed without them.
    """

    def __init__(self, whole: Fantasizing, outputs: Sequence[int], is_independent: bool) -> None:
        super().__init__()
        self.whole: Any = whole
        self._outputs, self._is_independent = list(outputs), is_independent

    @property
    def num_outputs(self) -> int:
        return len(self._outputs)

    @property
    def batch_shape(self) -> torch.Size:
        return self.whole.batch_shape

    @property
    def likelihood(self) -> Likelihood | list[Likelihood]:
        every = self.whole.likelihood
        return every if self.whole.num_outputs == 1 else as_one([every[j] for j in self._outputs])

    @property
    def covar_module(self) -> Kernel | list[Kernel]:
        return self._own(self.whole.covar_module)

    @property
    def mean_module(self) -> Mean | list[Mean]:
        return self._own(self.whole.mean_module)

    def _own(self, parts: Any) -> Any:
        """Of one module for each output of `whole`, those of these outputs. Coupled outputs share one."""
        if not isinstance(parts, list) or len(parts) != self.whole.num_outputs:
            return parts
        return parts[self._outputs[0]] if self.num_outputs == 1 else [parts[j] for j in self._outputs]

    def _training_tables(self) -> tuple[Tensor, Tensor]:
        X, Y = self.whole._training_tables()
        return X, Y[..., self._outputs]

    def _usual_noise(self) -> Tensor | None:
        noise = self.whole._usual_noise()
        return None if noise is None else noise[..., self._outputs]

    def _columns(self, indices: Sequence[int] | None) -> list[int]:
        return [self._outputs[j] for j in check_outputs(indices, self.num_outputs)]

    def posterior(
        self,
        X: Tensor,
        output_indices: Sequence[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
        **options: Any,
    ) -> Posterior:
        """See `ConstrainedGP.posterior`."""
        if isinstance(observation_noise, Tensor) and observation_noise.shape[-1:] == (self.num_outputs,):
            observation_noise = self._widened(observation_noise, observation_noise.new_zeros(()))
        return self.whole.posterior(
            X, self._columns(output_indices), observation_noise, posterior_transform, **options
        )

    def _widened(self, own: Tensor, others: Tensor) -> Tensor:
        """A table with a column for each output of `whole`."""
        shape = torch.broadcast_shapes((*own.shape[:-1], self.whole.num_outputs), others.shape)
        table = others.to(own).expand(shape).clone()
        table[..., self._outputs] = own
        return table

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> Model:
        """See `ConstrainedGP.condition_on_observations`."""
        if not self._is_independent:
            raise UnsupportedError(
                "These outputs are coupled to others: condition the whole model, then subset its outputs."
            )
        if Y.shape[-1:] != (self.num_outputs,):
            raise ValueError(f"Y must be ... x q x {self.num_outputs}, not {tuple(Y.shape)}.")
        # The other outputs are independent and never shown, so any possible value can stand in for them.
        with torch.no_grad(), unperturbed():
            others = self.whole.posterior(X, observation_noise=True).quantile(0.5)
        if noise is not None:
            noise = self._widened(noise.expand(*noise.shape[:-1], self.num_outputs), noise.new_ones(()))
        whole: Any = self.whole.condition_on_observations(X, self._widened(Y, others), noise=noise)
        return OutputSubset(whole, self._outputs, True)

    def subset_output(self, idcs: list[int]) -> Model:
        columns = self._columns(idcs)
        return self.whole.subset_output(columns)

    def sample_paths(self, n: int) -> Callable[..., Tensor]:
        """See `ConstrainedGP.sample_paths`."""
        paths = self.whole.sample_paths(n)
        return lambda X, **options: paths(X, **options)[..., self._outputs]

    def fit(self, *args: object, **kwargs: object) -> NoReturn:
        raise UnsupportedError(
            "A subset of outputs cannot be fitted: fit the whole model, then call subset_output."
        )

    custom_fit = fit
