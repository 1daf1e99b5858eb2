"""Warps on awkward data: values next to an end, long tails, and one warp for each output."""

import math

import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Standardize
from hypothesis import given, settings
from hypothesis import strategies as st

import gpytorch_constraints as gpc
from gpytorch_constraints.exceptions import ApproximationWarning
from gpytorch_constraints.models import LogitWarp, PositiveWarp, ProbitWarp
from gpytorch_constraints.models.priors.input_warp import asinh_unwarp, asinh_warp
from gpytorch_constraints.models.warps.skew import skew_log_slope, skew_unwarp, skew_warp

X = torch.linspace(0, 1, 20, dtype=torch.float64)[:, None]


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.floats(-12, 12))
def test_the_default_warps_rise_fix_the_ends_and_invert(strength):
    t, k = (
        torch.linspace(-3, 4, 71, dtype=torch.float64).add(0.003).requires_grad_(),
        torch.tensor(strength).double(),
    )
    for warp, unwarp in ((asinh_warp, asinh_unwarp), (skew_warp, skew_unwarp)):
        assert (warp(t, k).diff() > 0).all()
        torch.testing.assert_close(unwarp(warp(t, k), k), t)
        torch.testing.assert_close(warp(k.new_tensor([0, 1]), k), k.new_tensor([0, 1]))
    torch.testing.assert_close(torch.autograd.grad(skew_warp(t, k).sum(), t)[0].log(), skew_log_slope(t, k))


def test_rounding_errors_count_as_zeros():
    x = torch.linspace(0, 4 * math.pi, 33, dtype=torch.float64)
    model = gpc.ConstrainedGP(x, x.sin().clamp(min=0), outcome_transform=PositiveWarp()).fit()
    assert model.posterior(4 * math.pi * torch.linspace(0, 1, 200)).mean.max() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("warp", [PositiveWarp, ProbitWarp, LogitWarp])
@pytest.mark.parametrize("distance", [1e-16, 1e-9, 1e-4])
def test_a_value_next_to_an_end_is_warped_like_the_end(warp, distance):
    exact = torch.cat([0 * X[:1], 0.1 + 0.8 * X, 0 * X[:1] + 1])
    near = exact.clamp(distance, 1 - distance)
    torch.testing.assert_close(warp()(near)[0], warp()(exact)[0], atol=0.01, rtol=0)


@pytest.mark.parametrize(
    "y", [10 ** (-12 * X), (10 ** (-4 * X.mul(2.99).floor())) * (1 + X / 9)], ids=["even", "three levels"]
)
def test_values_that_truly_span_decades_keep_their_logarithm(y):
    torch.testing.assert_close(PositiveWarp()(y)[0], (y.log() - y.log().mean()) / y.log().std())


def test_a_mean_outside_its_interval_warns():
    y = (40 * X).sin().mul(8).exp()
    for model in (
        gpc.ConstrainedGP(X, y, outcome_transform=PositiveWarp()),
        SingleTaskGP(X, y, outcome_transform=PositiveWarp()),
    ):
        posterior = model.posterior(X[:1] + 50)
        with pytest.warns(ApproximationWarning, match="Use the median"):
            assert posterior.mean > posterior.quantile(0.975)


def test_a_mean_beyond_the_upper_quartile_warns():
    model = gpc.ConstrainedGP(X, (40 * X).sin().mul(2.0).exp(), outcome_transform=PositiveWarp())
    posterior = model.posterior(X[:1] + 50)
    with pytest.warns(ApproximationWarning, match="Use the median"):
        assert posterior.quantile(0.75) < posterior.mean < posterior.quantile(0.8)


def test_a_list_gives_each_output_its_own_transform():
    Y = torch.cat([0.1 + 0.8 * X**2, (3 * X).exp(), X.sin() - 5, 100 * X.cos()], -1)
    transforms, new = (lambda: [ProbitWarp(), PositiveWarp(), None, Standardize(1)]), 2 * X[::4]
    together = gpc.ConstrainedGP(X, Y, outcome_transform=transforms()).posterior(new).mean
    for j, transform in enumerate(transforms()):
        alone = gpc.ConstrainedGP(X, Y[:, j], outcome_transform=transform).posterior(new).mean
        np.testing.assert_allclose(together[:, j], alone[:, 0])
    with pytest.raises(ValueError, match="has 2 entries, but train_Y has 4"):
        gpc.ConstrainedGP(X, Y, outcome_transform=transforms()[:2])
    with pytest.raises(ValueError, match="For output 2"):
        gpc.ConstrainedGP(X, Y, outcome_transform=[None, None, PositiveWarp(), None])
