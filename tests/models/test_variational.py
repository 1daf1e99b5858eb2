"""The variational model: its bound against dense algebra, and its guarantees for any parameters."""

import copy
import pickle

import gpytorch
import pytest
import torch
from gpytorch.likelihoods import BernoulliLikelihood, GaussianLikelihood
from gpytorch.mlls import VariationalELBO
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import gpytorch_constraints as gpc
from gpytorch_constraints import ConstrainedVariationalGP
from gpytorch_constraints.domains import Box
from gpytorch_constraints.exceptions import UnsupportedError
from gpytorch_constraints.operators import D
from tests.models.test_joint_convexity import chord_gaps, rises


def train(model, likelihood, X, y, steps=60, features=None):
    features = features or torch.nn.Identity()
    elbo = VariationalELBO(likelihood, model, num_data=len(y))
    optimiser = torch.optim.Adam([*elbo.parameters(), *features.parameters()], 0.05)
    for _ in range(steps):
        rows = torch.randint(len(y), (128,))
        optimiser.zero_grad()
        (-elbo(model(features(X[rows])), y[rows])).backward()
        optimiser.step()
    return model.eval()


def test_one_natural_step_reaches_the_marginal_likelihood():
    X = torch.rand(30, 2).double()
    y, likelihood = (3 * X.sum(-1)).sin(), GaussianLikelihood().double()
    model = ConstrainedVariationalGP(domain=Box([0, 0], [1, 1]), natural=True).double()
    elbo = VariationalELBO(likelihood, model, num_data=30)
    optimiser = gpytorch.optim.NGD(model.variational_parameters(), num_data=30, lr=1)
    (-elbo(model(X), y)).backward()
    optimiser.step()
    covariance = model(X, prior=True).covariance_matrix + likelihood.noise * torch.eye(30)
    exact = torch.distributions.MultivariateNormal(torch.zeros_like(y), covariance).log_prob(y)
    assert_close(30 * elbo(model(X), y), exact)
    assert_close(model.posterior(X).mean[:, 0], y - likelihood.noise * torch.linalg.solve(covariance, y))


@settings(max_examples=6)
@given(st.integers(0, 1000), st.sampled_from([3, 6]), st.booleans())
def test_any_parameters_give_functions_that_obey(seed, d, has_floor):
    torch.manual_seed(seed)
    box = Box([0, 10, -1, 0, 0, 0][:d], [1, 30, 1, 1, 1, 1][:d])
    known = [
        gpc.Increasing(0),
        gpc.Decreasing(1),
        gpc.Concave([1, 2] if seed % 2 else 1),
        gpc.Bounded(-1 if has_floor else None, 2),
    ]
    model = ConstrainedVariationalGP(known, domain=box).double().eval()
    for parameter in model.parameters():
        parameter.data += 0.3 * torch.randn_like(parameter)
    for function in (lambda X: model(X).mean, model.sample_paths(4)):
        values = function(box.sample(200, seed=0))
        assert values.max() <= 2
        assert values.min() >= (-1 if has_floor else -torch.inf)
        assert rises(function, box, 0).min() > -1e-9
        assert rises(function, box, 1).max() < 1e-9
        assert chord_gaps(function, box, list(known[2].dims)).max() < 1e-9


def test_adam_learns_a_monotone_function_in_float32():
    box, X = Box([0] * 3, [1] * 3), torch.rand(2000, 3)
    truth = (X[:, 0] - 0.5).relu() * 2 - X[:, 1] ** 2 + 0.5 * (5 * X[:, 2]).sin()
    model = ConstrainedVariationalGP([gpc.Increasing(0), gpc.Bounded(-2.5, 0, operator=D(1))], domain=box)
    train(model, GaussianLikelihood(), X, truth + 0.1 * torch.randn(2000), 120)
    posterior = model.posterior(X[:200])
    assert posterior.mean.dtype == torch.float32
    assert (posterior.mean[:, 0] - truth[:200]).square().mean().sqrt() < 0.08
    assert model.check(num_points=100, num_draws=8).ok
    other = ConstrainedVariationalGP(model.constraints, domain=box)
    other.load_state_dict(model.state_dict())
    for each in (other, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert torch.equal(each.posterior(X[:200]).mean, posterior.mean)


def test_jointly_convex_inputs_interact():
    box, X = Box([-1, -1], [1, 1]), 2 * torch.rand(2000, 2) - 1
    truth = X.sum(1) ** 2
    model = ConstrainedVariationalGP(gpc.Convex([0, 1]), domain=box)
    train(model, GaussianLikelihood(), X, truth + 0.1 * torch.randn(2000), 100)
    assert (model.posterior(X).mean[:, 0] - truth).square().mean().sqrt() < 0.2  # no sum beats 0.67
    assert model.check(num_points=100, num_draws=4).ok


@settings(max_examples=4)
@given(st.integers(0, 1000), st.sampled_from([1, -1]))
def test_large_interactions_keep_slopes_and_bounds(seed, sign):
    torch.manual_seed(seed)
    box, bound = Box([0, 0, 0], [1, 2, 3]), gpc.Bounded(upper=1) if sign > 0 else gpc.Bounded(lower=-1)
    known = [(gpc.Convex if sign > 0 else gpc.Concave)([0, 1, 2]), gpc.Decreasing(0), bound]
    model = ConstrainedVariationalGP([*known, gpc.Bounded(-1, 1, operator=D(1))], domain=box).double().eval()
    for parameter in model.variational_strategy.features.ridges.parameters():
        parameter.data += torch.randn_like(parameter)
    assert model.check(num_points=100, num_draws=4).ok
    assert chord_gaps(lambda X: sign * model(X).mean, box, [0, 1, 2]).min() > -1e-9


def test_natural_gradients_fit_large_counts_from_their_level():
    class Poisson(gpytorch.likelihoods._OneDimensionalLikelihood):
        def forward(self, f):
            return torch.distributions.Poisson(f.exp())

    def fitted(level):
        model = ConstrainedVariationalGP(gpc.Increasing(), domain=(0, 1), natural=True)
        model.mean_module.constant = level
        elbo = VariationalELBO(Poisson(), model, num_data=len(X))
        optimiser = gpytorch.optim.NGD(model.variational_parameters(), num_data=len(X), lr=0.3)
        for _ in range(25):
            optimiser.zero_grad()
            (-elbo(model(X), y)).backward()
            optimiser.step()
        return model.eval()(X).mean

    X = torch.rand(300, 1)
    y = torch.poisson((7 + X[:, 0]).exp())
    assert_close(fitted(y.mean().log()), 7 + X[:, 0], atol=0.05, rtol=0)
    with pytest.raises(RuntimeError, match=r"mean_module\.constant"):
        fitted(0.0)


def test_it_classifies_on_top_of_a_network():
    X = torch.randn(1000, 5)
    labels, network = (
        (X[:, 0] < X[:, 3]).float(),
        torch.nn.Sequential(torch.nn.Linear(5, 2), torch.nn.Sigmoid()),
    )
    model = ConstrainedVariationalGP(gpc.Increasing([0, 1]), domain=Box([0, 0], [1, 1]))
    train(model, BernoulliLikelihood(), X, labels, features=network)
    assert ((model(network(X)).mean > 0) == labels).float().mean() > 0.95


def test_bad_input_is_named():
    with pytest.raises(UnsupportedError, match="whole domain"):
        ConstrainedVariationalGP(gpc.Increasing(at=[0.5]), domain=(0, 1))
    with pytest.raises(UnsupportedError, match="Unimodal"):
        ConstrainedVariationalGP(gpc.Unimodal(), domain=(0, 1))
    with pytest.raises(UnsupportedError, match="hard limits"):
        ConstrainedVariationalGP(gpc.Increasing(softness=0.1), domain=(0, 1))
    model = ConstrainedVariationalGP(gpc.Increasing(), domain=(0, 1))
    with pytest.raises(ValueError, match="outside the domain"):
        model.posterior([1.5])
    with pytest.raises(ValueError, match="1 column"):
        model(torch.rand(3, 2))


def test_natural_gradients_follow_a_step_in_float32():
    X, likelihood = torch.rand(2000, 1), GaussianLikelihood()
    y = (X[:, 0] > 0.5) + 0.1 * torch.randn(2000)
    model = ConstrainedVariationalGP([gpc.Increasing(), gpc.Bounded(0, 1)], domain=(0, 1), natural=True)
    elbo, likelihood.noise = VariationalELBO(likelihood, model, num_data=2000), 0.01
    optimiser = gpytorch.optim.NGD(model.variational_parameters(), num_data=2000, lr=0.3)
    for rows in torch.randperm(2000).split(200):
        optimiser.zero_grad()
        (-elbo(model(X[rows]), y[rows])).backward()
        optimiser.step()
    mean = model.eval()(torch.linspace(0, 1, 51)).mean
    assert mean.diff().min() > -1e-6
    assert 0 <= mean[0] <= mean[20] < 0.1
    assert 0.9 < mean[30] <= mean[50] <= 1
