"""BoTorch's `fantasize`, for any model that can be conditioned on new observations."""

from typing import Any

from botorch.models.model import Model
from botorch.sampling import MCSampler
from torch import Tensor

from gpytorch_constraints.models.inputs.preprocessing import unperturbed
from gpytorch_constraints.models.interfaces.exact_gp import GPyTorchInterface


class Fantasizing(GPyTorchInterface):
    """`fantasize`, for a model that has `posterior` and `condition_on_observations`."""

    def _usual_noise(self) -> Tensor | None:
        """The `m` variances of a new measurement, if they are known and not learned."""
        raise NotImplementedError

    def fantasize(
        self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None, **kwargs: Any
    ) -> Model:
        """Draw observations at `batch x q x d` points, and condition on each draw.

        Args:
            X: The points.
            sampler: Its `sample_shape` is put before `batch` in the batch shape of the result.
            observation_noise: Their variances in the user's units, for a model with `train_Yvar`. The
                default is the mean of those.
            **kwargs: Multi-step look-ahead passes `propagate_grads`. With either value, the result takes the quick
                differentiable update, so that its values are the same with and without gradients.
        """
        if kwargs.get("evaluation_mask") is not None:
            raise ValueError(
                "A ConstrainedGP observes all its outputs together, so it takes no evaluation_mask=. Put a "
                "model for each output in a ModelList."
            )
        if (usual := self._usual_noise()) is None and observation_noise is not None:
            raise ValueError(
                "The model learns its noise level, so it takes no observation_noise=. To give variances, "
                "build it with train_Yvar."
            )
        noise = usual if observation_noise is None else observation_noise
        with unperturbed():
            posterior = self.posterior(
                X, observation_noise=True if observation_noise is None else observation_noise
            )
        Y = (
            sampler(posterior)
            if X.shape[-2]
            else X.new_zeros(posterior._extended_shape(sampler.sample_shape))
        )
        result = self._given_results(X, Y, noise)
        for part in result.modules() if "propagate_grads" in kwargs else ():
            if isinstance(part, Fantasizing):
                part._mark_as_look_ahead()
        return result

    def _mark_as_look_ahead(self) -> None:
        """Only a batch of fantasies computes differently for it."""

    def _given_results(self, X: Tensor, Y: Tensor, noise: Tensor | None) -> Model:
        """Condition on values in the units of the posterior, which for counts are rates."""
        return self.condition_on_observations(X, Y, noise=noise)
