"""What `solver="auto"` makes of rough and smooth data. The thresholds are lowered so that few rows will do."""

import pickle

import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel
from torch.testing import assert_close

import gpytorch_constraints as gpc
from gpytorch_constraints.models.training import solver_selection
from gpytorch_constraints.operators import D

F64 = torch.float64


@pytest.fixture(autouse=True)
def _low_thresholds(set_policy):
    limits = {"least_inducing_limit": 60, "most_inducing_limit": 60, "min_rows_for_scales": 200}
    set_policy(max_exact_rows=300, max_scored_exact_rows=400, learns_noise=False, **limits)


def data(n, ripple, seed=0):
    """A slow wave with a quick ripple on it, and noise of 0.01."""
    generator = torch.Generator().manual_seed(seed)
    X = torch.rand(n, 1, dtype=F64, generator=generator)
    f = (4 * X[:, 0]).sin() + ripple * (300 * X[:, 0]).sin()
    return X, f + 0.01 * torch.randn(n, dtype=F64, generator=generator), f


def choice(model, topic="solver"):
    decision = model.gps[0].decisions.get(topic)
    return decision and decision.choice


@pytest.mark.parametrize(("n", "solver"), [(300, "exact"), (301, "exact"), (500, "vecchia")])
def test_fine_structure_is_not_taken_for_noise_on_either_side_of_a_threshold(n, solver):
    (X, y, _), (Z, _, f) = data(n, 0.05), data(200, 0.05, 1)
    model = gpc.ConstrainedGP(X, y).fit()
    assert (choice(model), choice(model, "scales")) == (solver, "2")
    assert (model.posterior(Z).mean[:, 0] - f).square().mean().sqrt() < 0.02  # the ripple alone is 0.035

    loaded = gpc.ConstrainedGP(X, y)
    loaded.load_state_dict(model.state_dict())
    for other in (loaded, pickle.loads(pickle.dumps(model))):
        assert choice(other) == solver
        assert_close(other.posterior(Z).mean, model.posterior(Z).mean)
    model.load_state_dict(gpc.ConstrainedGP(X, y).state_dict())
    assert choice(model, "scales") is None


def test_a_smooth_function_keeps_its_kernel_and_takes_inducing_points():
    model = gpc.ConstrainedGP(*data(500, 0.0)[:2]).fit()
    assert (choice(model), choice(model, "scales")) == ("inducing", None)


def test_a_rough_kernel_of_the_users_needs_no_fit_to_get_its_solver():
    assert (
        choice(gpc.ConstrainedGP(*data(500, 0.05)[:2], covar_module=MaternKernel(0.5), train_Yvar=1e-4))
        == "vecchia"
    )


def test_a_failed_fit_leaves_the_kernel_and_the_solver_as_they_were(monkeypatch):
    def interrupted(gp):
        assert len(gp.parts.covar_module.kernels) == 3
        raise KeyboardInterrupt

    model = gpc.ConstrainedGP(*data(400, 0.05)[:2])
    before = {key: value.clone() for key, value in model.state_dict().items()}
    monkeypatch.setattr(solver_selection, "choose_by_score", interrupted)
    with pytest.raises(KeyboardInterrupt):
        model.fit()
    assert_close(dict(model.state_dict()), before)


def test_variances_do_not_jump_when_inducing_points_take_over(set_policy):
    set_policy(max_exact_rows=1000, least_inducing_limit=512, most_inducing_limit=1024)
    torch.manual_seed(0)
    X, Z = torch.rand(334, 2, dtype=F64), torch.rand(50, 2, dtype=F64)
    known = [gpc.Observed(D(i), X, X[:, 1 - i], 0.0025) for i in range(2)]
    auto, exact = (
        gpc.ConstrainedGP(X, X.prod(1), known, train_Yvar=0.0025, covar_module=RBFKernel(), solver=solver)
        for solver in ("auto", "exact")
    )
    assert choice(auto) == "inducing"
    assert_close(auto.posterior(Z).variance, exact.posterior(Z).variance, rtol=0.1, atol=0)
