"""Convexity in several inputs at once, judged on chords between random points."""

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import RBFKernel
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import gpytorch_constraints as gpc
from gpytorch_constraints.bases.convex import ConvexBasis
from gpytorch_constraints.domains import Box
from gpytorch_constraints.operators import D


def chord_gaps(function, box, dims):
    """The mean of the values at the ends of chords along `dims`, less the value at their middles."""
    a, b = box.sample(200, seed=1), box.sample(200, seed=1)
    b[:, dims] = box.sample(200, seed=2).flip(0)[:, dims]
    return (function(a) + function(b)) / 2 - function((a + b) / 2)


def rises(function, box, j):
    a, b = box.sample(200, seed=3), box.sample(200, seed=3)
    b[:, j] = (a[:, j] + 0.02 * (box.upper - box.lower)[j]).clamp_max(box.upper[j])
    return function(b) - function(a)


@settings(max_examples=10)
@given(st.integers(0, 1000), st.integers(2, 4), st.lists(st.sampled_from([-1, 0, 1]), min_size=4, max_size=4))
def test_each_function_of_the_basis_has_the_shape(seed, count, signs):
    torch.manual_seed(seed)
    box, dims = Box([-1, 0, 5, 0], [1, 100, 6, 1e-3]), list(range(count))
    X, signs = box.sample(300, seed=0), torch.tensor(signs).double()
    basis = ConvexBasis(box, dims, signs, X, torch.randn(300).double(), torch.randn_like(X))
    gaps = chord_gaps(basis, box, dims)
    assert gaps.min() > -1e-10
    assert gaps[:, basis.is_signed].abs().max() < 1e-10
    for j in signs.nonzero()[:, 0]:
        steps = signs[j] * rises(basis, box, j)
        assert steps.min() > -1e-10
        assert steps[:, basis.is_signed].abs().max() < 1e-10


def production(X):
    return (X[..., 0] + 0.1) ** 0.3 * (X[..., 1] + 0.1) ** 0.5 * (1 + 0.3 * (4 * X[..., 2]).sin())


@pytest.fixture(scope="module")
def fitted():
    box = Box([0] * 3, [1] * 3)
    X = box.sample(40, seed=0)
    y = production(X) + 0.02 * torch.randn(40, generator=torch.Generator().manual_seed(0))
    known = [gpc.Concave([0, 1]), gpc.Increasing(0), gpc.Bounded(lower=0.1, operator=D(1))]
    return gpc.ConstrainedGP(X, y, known, domain=box).fit(), gpc.ConstrainedGP(X, y, domain=box).fit()


def test_draws_mean_and_mode_are_concave_and_monotone_beside_a_free_input(fitted):
    model, box = fitted[0], fitted[0].domain
    for function in (model.sample_paths(8), lambda X: model.posterior(X).mean, model.mode):
        assert chord_gaps(function, box, [0, 1]).max() < 1e-10
        assert rises(function, box, 0).min() > -1e-10
    assert model.sample_paths(8)(box.sample(50, seed=0), operator=D(1)).min() > 0.1 - 1e-10
    report = model.check(num_points=50, num_draws=8)
    assert report.ok
    assert all(finding.everywhere for finding in report.findings)


def test_the_constraint_does_not_raise_the_error(fitted):
    X = fitted[0].domain.sample(300, seed=5)
    ours, free = ((model.posterior(X).mean[:, 0] - production(X)).norm() for model in fitted)
    assert ours < free


def test_projection_leaves_the_intervals_wide_enough(fitted):
    X = fitted[0].domain.sample(300, seed=5)
    low, high = fitted[0].posterior(X).quantile([0.025, 0.975])[..., 0]
    assert ((low < production(X)) & (production(X) < high)).double().mean() > 0.9


def test_the_slope_is_that_of_the_mean(fitted):
    X = fitted[0].domain.sample(5, seed=5).requires_grad_()
    (slopes,) = torch.autograd.grad(fitted[0].posterior(X).mean.sum(), X)
    assert_close(fitted[0].posterior(X.detach(), operator=D(1)).mean[:, 0], slopes[:, 1])


@pytest.mark.parametrize(
    "options",
    [
        {"covar_module": RBFKernel()},
        {"inference": "truncation"},
        {"constraints": gpc.Convex([0, 1], num_points=9)},
    ],
)
def test_other_requests_keep_their_virtual_points(options):
    X = Box([0, 0], [1, 1]).sample(10, seed=0)
    model = gpc.ConstrainedGP(X, X.square().sum(-1), **{"constraints": gpc.Convex([0, 1]), **options})
    assert "virtual points" in [each.choice for each in model.gps[0].decisions.values()]


def test_each_category_has_its_own_convex_function():
    points = Box([-1, -1], [1, 1]).sample(140, seed=0).numpy()
    table = pd.DataFrame(
        {"a": points[:, 0], "b": points[:, 1], "site": np.random.default_rng(0).choice(list("xyz"), 140)}
    )
    truth = table.a**2 + table.b**2 + (table.site == "y") * 1.0
    model = gpc.ConstrainedGP(
        table[:40], truth[:40] + 0.03 * torch.randn(40).numpy(), gpc.Convex(["a", "b"])
    ).fit()
    assert np.abs(model.posterior(table[40:]).mean[:, 0].numpy() - truth[40:]).mean() < 0.04
    assert model.check(num_points=50, num_draws=4).findings[0].ok
