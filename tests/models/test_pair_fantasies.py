"""Batches of fantasy models under the default prior for shapes in several inputs."""

import functools

import pytest
import torch
from botorch import settings
from botorch.acquisition import qMultiStepLookahead
from botorch.sampling import SobolQMCNormalSampler
from torch.testing import assert_close

from gpytorch_constraints import ConstrainedGP, Increasing

F64 = {"dtype": torch.float64}
POINTS = torch.tensor([[1.0] * 3, [0.0] * 3, [0.5] * 3, [1.0, 0.0, 1.0], [1.0, 0.8, 0.8]], **F64)


@functools.cache
def fitted(monotone):
    generator = torch.Generator().manual_seed(1)
    X = torch.rand(20, 3, generator=generator, **F64)
    Y = torch.sigmoid(X.sum(-1, True) - 1.5) + 0.02 * torch.randn(20, 1, generator=generator, **F64)
    return ConstrainedGP(X, Y, [Increasing(range(monotone))], domain=[[0, 0, 0], [1, 1, 1]]).fit()


def sampler(count):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


@pytest.mark.parametrize("monotone", [1, 3])
def test_looking_ahead_from_a_corner_agrees_with_conditioning_in_full(monotone):
    model = fitted(monotone)
    fantasies, deviation = model.fantasize(POINTS[1:2], sampler(4)), model.posterior(POINTS).variance.sqrt()
    expected = fantasies.posterior(POINTS).mean
    with settings.propagate_grads(True):
        errors = (fantasies.posterior(POINTS).mean - expected) / deviation
    assert errors.square().mean(0).sqrt().max() < 0.5


@pytest.mark.parametrize("monotone", [1, 3])
def test_a_large_batch_keeps_the_shapes_and_averages_to_the_present_mean(monotone):
    model = fitted(monotone)
    fantasies, present = model.fantasize(POINTS[1:2], sampler(66)), model.posterior(POINTS)
    assert (
        (fantasies.posterior(POINTS).mean.mean(0) - present.mean).abs() < 0.5 * present.variance.sqrt()
    ).all()
    lines = torch.rand(4, 1, 1, 3, **F64).repeat(1, 1, 9, 1)
    lines[..., 0] = torch.linspace(0, 1, 9)
    assert sampler(16)(fantasies.posterior(lines)).diff(dim=-2).min() >= 0


@pytest.mark.parametrize("batch", [(), (1,), (3,), (2, 1), (2, 3)], ids=str)
def test_each_member_of_a_batch_looks_ahead_as_it_would_alone(batch):
    model, new = fitted(1), torch.rand(*batch, 2, 3, **F64)
    Y = sampler(2)(model.posterior(new, observation_noise=True))
    points = torch.rand(4, 2, *batch, 5, 3, **F64)
    last = (-1,) * len(batch)
    with settings.propagate_grads(True):
        together = model.condition_on_observations(new, Y).posterior(points).mean
        alone = (
            model.condition_on_observations(new[last], Y[1][last][None]).posterior(points[3, 1][last]).mean
        )
    assert_close(together[3, 1][last], alone[0])


def test_multi_step_look_ahead_has_the_same_values_with_and_without_gradients():
    acquisition = qMultiStepLookahead(fitted(1), [1, 1], num_fantasies=[2, 2])
    X = torch.rand(2, acquisition.get_augmented_q_batch_size(1), 3, **F64)
    with torch.no_grad():
        expected = acquisition(X)
    assert_close(acquisition(X.requires_grad_()), expected)
