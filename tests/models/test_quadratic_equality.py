"""Quadratic equalities across the outputs."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from gpytorch_constraints import Bounded, ConstrainedGP, LinearEquality, QuadraticEquality
from gpytorch_constraints.exceptions import ConflictWarning, InfeasibleError, UnsupportedError
from gpytorch_constraints.operators import D

X = torch.linspace(0, 1, 15, dtype=torch.float64)[:, None]
NEW = torch.tensor([[0.13], [0.52], [0.9], [1.6], [30.0]], dtype=torch.float64)
UNIT = QuadraticEquality(torch.eye(2), 1)


def circle(angle):
    return torch.cat([angle.cos(), angle.sin()], -1)


def noisy(Y, sd=0.03):
    return Y + sd * torch.randn_like(Y)


def forms(Q, y):
    return torch.einsum("...ij,ni,nj->n...", Q.to(y), *[y.reshape(-1, y.shape[-1])] * 2)


def assert_obeys(model, Q, b):
    draws = [model.posterior(NEW).rsample(torch.Size([50])), model.sample_paths(5)(NEW), model.mode(NEW)]
    for values in draws:
        assert_close(
            forms(Q, values), torch.as_tensor(b).double().expand_as(forms(Q, values)), rtol=1e-9, atol=1e-9
        )


@pytest.fixture(scope="module")
def direction():
    torch.manual_seed(0)
    return ConstrainedGP(X, noisy(circle(5 * X)), UNIT).fit()


def test_draws_and_the_mode_are_unit_vectors_and_the_mean_is_short_by_the_variance(direction):
    assert_obeys(direction, torch.eye(2), 1.0)
    posterior = direction.posterior(NEW)
    assert_close((posterior.mean**2 + posterior.variance).sum(-1), torch.ones(5).double())
    assert_close(posterior.mean[:3], circle(5 * NEW[:3]), rtol=0, atol=0.06)
    assert posterior.mean[-1].norm() < 0.7
    (finding,) = direction.check(num_points=50, num_draws=8).findings
    assert finding.ok
    assert finding.everywhere


def test_derivatives_of_paths_are_those_of_their_values(direction):
    paths, h = direction.sample_paths(3), 1e-4
    before, here, after = (paths(NEW[:3] + step) for step in (-h, 0, h))
    assert_close(paths(NEW[:3], operator=D(0)), (after - before) / (2 * h), rtol=1e-4, atol=1e-4)
    assert_close(
        paths(NEW[:3], operator=D(0, order=2)), (after - 2 * here + before) / h**2, rtol=0.02, atol=0.2
    )
    assert torch.autograd.gradcheck(
        lambda x: direction.posterior(x).mean, NEW[:2].clone().requires_grad_(), atol=1e-4
    )


def test_the_links_of_a_chain_keep_their_lengths_far_from_the_origin():
    first = 100 + torch.cat([X, X**2], -1)
    second = first + 2 * circle(3 * X)
    Y = torch.cat([first, second, second + 0.5 * circle(-4 * X), X], -1)
    links = torch.eye(6).double()[2:].reshape(2, 2, 6) - torch.eye(6).double()[:4].reshape(2, 2, 6)
    model = ConstrainedGP(X, noisy(Y, 0.01), QuadraticEquality(links.mT @ links, [4, 0.25], output=range(6)))
    assert_obeys(model, torch.nn.functional.pad(links.mT @ links, (0, 1, 0, 1)), [4, 0.25])
    assert_close(model.mode(X), Y, rtol=0, atol=0.3)


def test_a_rotation_matrix_has_repeated_and_indefinite_equalities():
    Y = torch.cat([circle(2 * X), circle(2 * X + torch.pi / 2)], -1)
    pairs = torch.tensor([[[1.0, 0], [0, 0]], [[0, 0], [0, 1]], [[0, 1], [0, 0]], [[1, 0], [0, 1]]])
    Q, b = torch.stack([torch.kron(pair, torch.eye(2)) for pair in pairs]), [1.0, 1, 0, 2]
    assert_obeys(ConstrainedGP(X, noisy(Y), QuadraticEquality(Q, b)), Q, b)


def test_with_a_linear_equality():
    Y = circle(4 * X) @ torch.tensor([[1, -1, 0], [1 / 3**0.5, 1 / 3**0.5, -2 / 3**0.5]]).double() + 1
    model = ConstrainedGP(X, noisy(Y), [QuadraticEquality(torch.eye(3), 5), LinearEquality([1, 1, 1], 3)])
    assert_obeys(model, torch.eye(3), 5.0)
    assert (model.posterior(NEW).rsample(torch.Size([20])).sum(-1) - 3).abs().max() < 1e-9


@settings(max_examples=4)
@given(st.floats(-6, 6), st.floats(-6, 6))
def test_units_do_not_matter(first, second):
    units, Y = 10 ** torch.tensor([first, second], dtype=torch.float64), circle(5 * X) + 0.03 * (99 * X).sin()
    scaled = ConstrainedGP(X, Y * units, QuadraticEquality((units**-2).diag(), 1))
    assert_close(scaled.mode(NEW) / units, ConstrainedGP(X, Y, UNIT).mode(NEW), rtol=0, atol=1e-6)


def test_the_mode_leaves_the_center():
    model = ConstrainedGP(X[:0], torch.zeros(0, 2).double(), UNIT, domain=[[0.0], [1.0]])
    assert_close(model.mode(NEW).norm(dim=-1), torch.ones(5).double())


def test_data_of_another_length_are_reported():
    with pytest.warns(ConflictWarning, match="contradicts"):
        ConstrainedGP(X, 2 * circle(5 * X), UNIT, train_Yvar=1e-4).posterior(NEW)


@pytest.mark.parametrize(
    ("constraints", "error", "message"),
    [
        (lambda: QuadraticEquality(torch.ones(2, 3), 1), ValueError, "m x m"),
        (lambda: QuadraticEquality(torch.eye(2), [1, 2]), ValueError, "one number"),
        (lambda: QuadraticEquality(torch.eye(2), torch.nan), ValueError, "NaN"),
        (lambda: QuadraticEquality(torch.eye(2), -1), InfeasibleError, "never has this sign"),
        (lambda: QuadraticEquality(torch.ones(2, 2), 0), ValueError, "LinearEquality"),
        (lambda: QuadraticEquality(torch.eye(3), 1), ValueError, "3 column"),
        (lambda: [UNIT, QuadraticEquality(torch.eye(2), 2)], InfeasibleError, "agree with one another"),
        (lambda: [UNIT, LinearEquality([1, 1], 5)], InfeasibleError, "No values"),
        (lambda: [UNIT, Bounded(0)], UnsupportedError, "cannot be combined"),
    ],
)
def test_bad_input_is_named(constraints, error, message):
    with pytest.raises(error, match=message):
        ConstrainedGP(X, circle(X), constraints())


def test_a_precise_output_corrects_a_noisy_one_and_is_not_spoilt_by_it():
    t = torch.linspace(0, 1, 25, dtype=torch.float64)[:, None]
    truth, noise = (
        torch.cat([(0.4 + t).cos(), (0.4 + t).sin()], -1),
        t.new_tensor([0.001, 0.15]).expand(25, 2),
    )
    Y = truth + noise * torch.randn_like(truth)
    model = ConstrainedGP(t, Y, QuadraticEquality(torch.eye(2), 1), train_Yvar=noise**2).fit()
    # The noisy output alone cannot be known better than 0.15 / sqrt(25) = 0.03.
    assert (model.posterior(t).mean - truth).square().mean(0).sqrt().max() < 0.005
    draws = model.posterior(t[:3] + 5).rsample([200])
    torch.testing.assert_close(draws.norm(dim=-1), torch.ones(200, 3, dtype=torch.float64))
