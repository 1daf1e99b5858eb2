"""BoTorch's `loo_cv` for a `ConstrainedGP`.

BoTorch's closed form holds for a Gaussian posterior only, and would ignore the constraints. It has no hook, so
importing this module wraps the function that `loo_cv` calls. Other models run BoTorch's code unchanged.
"""

import copy
import functools
from collections.abc import Callable

import torch
from botorch import cross_validation
from botorch.cross_validation import CVResults
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from gpytorch_constraints._utils.progress import progress
from gpytorch_constraints.models.constrained_gp import ConstrainedGP
from gpytorch_constraints.models.interfaces.gaussian_moments import GaussianMoments
from gpytorch_constraints.operators import Identity


def _held_out(model: ConstrainedGP, row: int, noisy: bool) -> tuple[Tensor, Tensor]:
    """The `1 x m` mean and variance at one training row, given the others and the same hyperparameters."""
    rest, X = copy.deepcopy(model), model._data[0].X[row : row + 1]
    for observed in rest._data.values():
        observed.drop(row)
    for gp in rest._gps:
        gp.forget()
        gp.solver.absorb(gp.observations)
    known = _known_variances(model)
    noise = noisy if known is None or not noisy else known[row]
    posterior = rest._posterior(
        X, lambda k, _, with_noise: rest._predict(k, X, Identity(), with_noise), None, noise, None, None
    )
    assert isinstance(posterior, GaussianMoments)
    return posterior.mean, posterior.variance


def _known_variances(model: ConstrainedGP) -> Tensor | None:
    if model._usual_noise() is None:
        return None
    return torch.stack([model._data[j].known for j in range(model.num_outputs)], -1)


@torch.no_grad()
def leave_one_out(model: ConstrainedGP, observation_noise: bool) -> CVResults:
    """Run inference once without each row. The result has the Gaussians with the `n x 1 x m` moments."""
    Y, moments = model.train_Y, []
    with progress("Leaving one out", "rows", len(Y)) as advance:
        for row in range(len(Y)):
            moments.append(_held_out(model, row, observation_noise))
            advance(1)
    mean, variance = map(torch.stack, zip(*moments, strict=True))
    covariance, known = DiagLinearOperator(variance[:, 0]), _known_variances(model)
    if model.num_outputs == 1:
        gaussian = MultivariateNormal(mean[..., 0], covariance)
    else:
        gaussian = MultitaskMultivariateNormal(mean, covariance)
    return CVResults(
        model, GPyTorchPosterior(gaussian), Y[:, None], None if known is None else known[:, None].to(Y)
    )


_closed_form: Callable[..., CVResults] = cross_validation.efficient_loo_cv


@functools.wraps(_closed_form)
def _efficient_loo_cv(model: Model, observation_noise: bool = True, untransform: bool = True) -> CVResults:
    if isinstance(model, ConstrainedGP):  # its results are always in the units of the data
        return leave_one_out(model, observation_noise)
    return _closed_form(model, observation_noise, untransform)


cross_validation.efficient_loo_cv = _efficient_loo_cv
