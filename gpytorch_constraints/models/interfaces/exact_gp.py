"""What BoTorch's algorithms read off an `ExactGP`, built on `posterior` and `condition_on_observations`."""

from typing import Any, NoReturn, Self

import torch
from botorch.models.model import Model
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from gpytorch_constraints.exceptions import UnsupportedError


class GPyTorchInterface(Model):
    """The methods and attributes of GPyTorch's `ExactGP`. All tensors are in the units of the data."""

    # Only a loop of the user's calls `train()` and then the model. A new module is in training mode regardless.
    _in_training_loop = False

    def _training_tables(self) -> tuple[Tensor, Tensor]:
        """`batch x n x d` inputs and `batch x n x m` outcomes."""
        raise NotImplementedError

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """The inputs as in a `SingleTaskGP`: one tensor, `n x d`, or `m x n x d` for several outputs.

        A model from `from_batches` gives the sample of rows that it keeps.
        """
        X, m = self._training_tables()[0], self.num_outputs
        return (X if m == 1 else X.unsqueeze(-3).expand(*X.shape[:-2], m, -1, -1),)

    @property
    def train_targets(self) -> Tensor:
        """The outcomes at `train_inputs`: `n` values, or `m x n` for several outputs."""
        return self._training_tables()[1].mT.squeeze(-2)

    def train(self, mode: bool = True) -> Self:
        self._in_training_loop = mode
        return super().train(mode)

    def __call__(self, X: Tensor) -> MultivariateNormal:
        """The Gaussian with the mean and covariance of `posterior(X)`, whose draws need not obey the constraints."""
        if self._in_training_loop and torch.is_grad_enabled() and self._are_training_inputs(X):
            raise UnsupportedError(
                "A ConstrainedGP cannot be trained in a loop of your own: call model.fit(), or model.eval() to predict."
            )
        posterior: Any = self.posterior(X)
        return posterior.distribution

    def _are_training_inputs(self, X: Tensor) -> bool:
        candidates = self.train_inputs[0], self._training_tables()[0]
        return isinstance(X, Tensor) and any(torch.equal(X.to(own), own) for own in candidates)

    def forward(self, *args: object) -> NoReturn:
        """:meta private:"""
        raise UnsupportedError(
            "A ConstrainedGP has no Gaussian prior to return from forward: use model(X) or model.posterior(X) to "
            "predict, and botorch.cross_validation.loo_cv(model) to cross-validate."
        )

    def set_train_data(self, *args: object, **kwargs: object) -> NoReturn:
        """:meta private:"""
        raise UnsupportedError(
            "A ConstrainedGP keeps its data: use condition_on_observations, or build a new model."
        )

    def get_fantasy_model(
        self, inputs: Tensor | list[Tensor], targets: Tensor, noise: Tensor | None = None
    ) -> Model:
        """`condition_on_observations`, with the shapes of `train_inputs` and `train_targets`.

        Args:
            inputs: `batch x q x d` points.
            targets: `batch x q` values, or `batch x m x q` for several outputs.
            noise: Their variances, shaped likewise, if the model has `train_Yvar`.
        """
        X, m = inputs if isinstance(inputs, Tensor) else inputs[0], self.num_outputs
        if m > 1 and X.ndim > targets.ndim and X.shape[-3] == m:  # a copy of the points for each output
            X = X.select(-3, 0)

        def as_table(values: Tensor) -> Tensor:
            return values[..., None] if m == 1 else values.mT

        return self.condition_on_observations(
            X, as_table(targets), noise=None if noise is None else as_table(noise)
        )
