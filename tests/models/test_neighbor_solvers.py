"""The Vecchia and local solvers, against the exact one and closed forms."""

import math
import pickle

import pytest
import torch
from gpytorch.kernels import ConstantKernel, LinearKernel, MaternKernel, RBFKernel, ScaleKernel
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import gpytorch_constraints as gpc
from gpytorch_constraints.domains import Box
from gpytorch_constraints.exceptions import UnsupportedError
from gpytorch_constraints.kernels import SmoothMaternKernel, SplineKernel
from gpytorch_constraints.kernels.vecchia import regression
from gpytorch_constraints.kernels.vecchia.metric import neighbor_scales
from gpytorch_constraints.kernels.vecchia.radial import RadialSum
from gpytorch_constraints.likelihoods import BetaLikelihood
from gpytorch_constraints.models import LocalOptions, VecchiaOptions
from gpytorch_constraints.models.training import neighbors as training
from gpytorch_constraints.operators import D, Identity, Integral, Laplacian
from gpytorch_constraints.operators.rows import Rows

F64 = torch.float64
SQUARE = Box([0, 0], [1, 1])


@pytest.fixture(autouse=True)
def _small_low_rank_part(monkeypatch):
    """With so few rows the low-rank part would do all the work, and leave the sparse factor untested."""
    monkeypatch.setattr(regression, "_MOST_RANK", 12)


def surface(X):
    return (5 * X[..., 0]).sin() * (4 * X[..., 1]).cos()


def data(n, seed=0, noise=0.05):
    generator = torch.Generator().manual_seed(seed)
    X = torch.rand(n, 2, dtype=F64, generator=generator)
    return X, surface(X) + noise * torch.randn(n, dtype=F64, generator=generator)


def fixed(X, y, constraints=(), *, nu=2.5, lengthscale=(0.2, 0.3), **options):
    kernel = ScaleKernel(MaternKernel(nu, ard_num_dims=2)).double()
    kernel.base_kernel.lengthscale = torch.tensor(lengthscale)
    options = {"train_Yvar": 0.0025, "domain": SQUARE} | options
    return gpc.ConstrainedGP(X, y, constraints, covar_module=kernel, **options)


def slopes(n, seed):
    X = data(n, seed)[0].requires_grad_()
    gradient = torch.autograd.grad(surface(X).sum(), X)[0]
    return [gpc.Observed(D(i), X.detach(), gradient[:, i], 0.01) for i in range(2)]


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(1, 25), st.sampled_from([None, 0, 1]), st.sampled_from([VecchiaOptions, LocalOptions]))
def test_all_neighbours_give_the_exact_posterior_and_likelihood(n, seed, options):
    """Slopes at the data's own points (seed 0) share their neighbourhoods; those elsewhere have their own."""
    known, Z = [] if seed is None else slopes(n, seed), data(6, 2)[0].reshape(2, 3, 2)
    results = []
    for solver in (options(num_neighbors=99), "exact"):
        model = fixed(*data(n), known, solver=solver, train_Yvar=None)
        (gp,) = model.gps
        evidence = gp.log_evidence()
        terms = gp.conditioned().read([Rows(Z), Rows(Z, D(1))])
        gradient = torch.autograd.grad(evidence, gp.learned())
        results.append([evidence, gradient, terms.offset, terms.variance(), terms.covariance()[0]])
    assert_close(*results, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize(("solver", "shift", "wider"), [("vecchia", 0.15, 1.1), ("local", 0.2, 1.1)])
@pytest.mark.parametrize("has_slopes", [False, True])
def test_few_neighbours_are_close_to_exact(solver, shift, wider, has_slopes):
    (X, y), Z, known = data(500), data(60, 1)[0], slopes(100, 3) if has_slopes else []
    found, right = (fixed(X, y, known, solver=each).posterior(Z) for each in (solver, "exact"))
    slack = 3 if has_slopes else 1
    assert ((found.mean - right.mean) ** 2 / right.variance).mean().sqrt() < slack * shift
    assert (found.variance / right.variance).min() > 0.99
    assert (found.variance / right.variance).median() < 1 + slack * (wider - 1)


def test_a_gap_is_bridged_from_all_sides():
    X, y = data(1200)
    outside = (X - 0.5).norm(dim=1) > 0.3
    vecchia, local, exact = (
        fixed(X[outside], y[outside], nu=0.5, solver=solver).posterior(X[~outside]).mean
        for solver in (
            VecchiaOptions(num_neighbors=15),
            LocalOptions(num_neighbors=15, selection="nearest"),
            "exact",
        )
    )
    assert (vecchia - exact).norm() < 0.3 * (local - exact).norm()


def test_greedy_neighbours_leave_less_variance_than_the_nearest():
    (X, y), Z = data(400), data(50, 1)[0]
    greedy, nearest = (
        fixed(X, y, train_Yvar=1e-6, solver=LocalOptions(num_neighbors=count, selection=each))
        .posterior(Z)
        .variance
        for each, count in (("greedy", 6), ("nearest", 5))  # the nearest have one more, which fades
    )
    assert (greedy / nearest).log().mean() < -0.1


def test_neighbours_follow_the_lengthscales():
    (X, y), Z = data(400), data(50, 1)[0]
    local = LocalOptions(num_neighbors=10, selection="nearest")
    found, right = (
        fixed(X, y, lengthscale=(0.02, 5), solver=s).posterior(Z).variance for s in (local, "exact")
    )
    assert (found / right).median() < 1.2


@pytest.mark.parametrize("solver", [VecchiaOptions(num_neighbors=8), LocalOptions(num_neighbors=8)])
def test_draws_and_paths_have_the_posterior_moments(solver):
    torch.manual_seed(0)
    model, Z = fixed(*data(150), solver=solver), 0.4 + 0.2 * data(5, 1)[0]
    posterior, paths = model.posterior(Z), model.sample_paths(1500)
    deviation = posterior.variance.sqrt()[:, 0]
    joint, whole = (
        ((v - posterior.mean)[..., 0] / deviation) for v in (posterior.rsample(torch.Size([4000])), paths(Z))
    )
    assert whole.mean(0).abs().max() < 0.1
    assert_close(joint.var(0), torch.ones(5, dtype=F64), atol=0.08, rtol=0)
    assert_close(whole.T.cov(), joint.T.cov(), atol=0.2, rtol=0)
    assert_close(paths(Z[2:3]), paths(Z)[:, 2:3])


def test_gradients_and_operators_are_those_of_the_mean():
    model, Z = fixed(*data(200), solver="vecchia"), data(4, 1)[0].requires_grad_()
    (gradient,) = torch.autograd.grad(model.posterior(Z).mean.sum(), Z)
    step = torch.tensor([0, 1e-6], dtype=F64)
    assert_close(
        (model.posterior(Z + step).mean - model.posterior(Z - step).mean)[:, 0] / 2e-6,
        gradient[:, 1],
        atol=1e-5,
        rtol=0,
    )
    slope = model.posterior(Z, operator=D(1))  # which leaves out the fading of the furthest neighbours
    assert ((slope.mean - gradient[:, 1:]).abs() < 0.25 * slope.variance.sqrt()).all()
    found = model.posterior(Z.detach(), operator=Integral(0, 0.0, 1.0))
    right = (1 - math.cos(5)) / 5 * (4 * Z[:, 1:]).cos()
    assert ((found.mean - right).abs() < 3 * found.variance.sqrt()).all()


@pytest.mark.parametrize("solver", ["vecchia", "local"])
def test_bounds_hold_everywhere_and_virtual_points_at_their_points(solver):
    at = data(4, 2)[0] * 0.1 + 0.26  # where the slope is near zero
    known = [gpc.Bounded(lower=-1.0), gpc.Increasing(0, at=at)]
    model, exact = (fixed(*data(120), known, solver=each) for each in (solver, "exact"))
    paths = model.sample_paths(20)
    assert paths(data(200, 1)[0]).min() >= -1
    assert paths(at, operator=D(0)).min() > -1e-6
    found, right = model.posterior(at), exact.posterior(at)
    assert ((found.mean - right.mean).abs() < 0.5 * right.variance.sqrt()).all()


@pytest.mark.parametrize(
    "solver", [VecchiaOptions(num_neighbors=4), LocalOptions(num_neighbors=4, selection="nearest")]
)
def test_predictions_do_not_step_where_neighbours_change(solver):
    """The largest change over a step along a line shrinks with the step."""
    model = fixed(*data(150), solver=solver)
    paths, changes = model.sample_paths(1), []
    for count in (500, 4000):
        Z = torch.linspace(0.3, 0.5, count, dtype=F64)[:, None].expand(-1, 2)
        posterior = model.posterior(Z)
        values = torch.cat([posterior.mean, posterior.variance, paths(Z)[0]], 1)
        changes.append(values.diff(dim=0).abs().amax(0))
    assert (changes[1] < 0.3 * changes[0]).all()


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(2, 8), st.integers(0, 99), st.sampled_from([VecchiaOptions, LocalOptions]))
def test_replicates_count_as_one_neighbour(points, seed, options):
    X, (Z, y) = data(points, seed)[0], data(60, seed + 1)
    X, weights, results = X[(points * Z[:, 0]).long()], 0.5 + Z[:, 1], []
    for solver in (options(num_neighbors=8), "exact"):
        model = fixed(X, y, solver=solver, train_Yvar=None, weights=weights)
        evidence, posterior = model.gps[0].log_evidence(), model.posterior(Z[:5])
        gradient = torch.autograd.grad(evidence, model.gps[0].learned())
        results.append([evidence, gradient, posterior.mean, posterior.variance])
    assert_close(*results, atol=1e-5, rtol=1e-5)


def test_variances_under_an_equation_are_about_the_exact_ones():
    known = [
        gpc.Equation(Laplacian(), lambda X: -41 * surface(X), num_points=400),
        gpc.Equation(Identity(), surface, where=SQUARE.boundary, num_points=80),
    ]
    torch.manual_seed(0)
    X, Z, kernel = data(0)[0], data(100, 1)[0], ScaleKernel(SmoothMaternKernel(3.5))
    model, exact = (
        gpc.ConstrainedGP(X, X[:, 0], known, covar_module=kernel, domain=SQUARE, solver=solver)
        for solver in (VecchiaOptions(num_neighbors=20), "exact")
    )
    variance, right = model.posterior(Z).variance, exact.posterior(Z).variance
    assert 0.6 < (variance / right).median() < 2
    for draws in (model.sample_paths(400)(Z[:5]), model.posterior(Z[:5]).rsample(torch.Size([400]))):
        assert_close(draws.var(0), variance[:5], atol=0, rtol=0.4)


@pytest.mark.parametrize("nu", [0.5, 2.5, math.inf])
def test_shared_differences_give_the_kernel(nu):
    radial = RBFKernel(active_dims=[1]) if math.isinf(nu) else MaternKernel(nu, ard_num_dims=2)
    kernel = (ScaleKernel(radial + ConstantKernel()) + LinearKernel() + MaternKernel(1.5)).double()
    torch.manual_seed(0)
    for parameter in kernel.parameters():
        parameter.data.normal_()
    X = data(12)[0]
    split, batch = RadialSum.of(kernel, X), X.reshape(3, 4, 2)
    assert len(split.others) == 1
    assert_close(split.within(batch), kernel(batch).to_dense())
    assert_close(split.between(X[:5], X[5:]), kernel(X[:5], X[5:]).to_dense())


def test_a_term_finer_than_the_data_does_not_decide_who_is_a_neighbour():
    stripes, smooth = ScaleKernel(MaternKernel(ard_num_dims=2)), ScaleKernel(MaternKernel())
    stripes.base_kernel.lengthscale, stripes.outputscale = torch.tensor([0.01, 1e-4]), 0.1
    smooth.base_kernel.lengthscale, smooth.outputscale = 0.05, 1.0
    scales = neighbor_scales((stripes + smooth).double(), data(2000)[0])
    assert 1 <= scales[0] / scales[1] < 1.3


def test_repeated_and_noise_free_rows():
    X, y = data(60, noise=0)
    posterior = fixed(X.repeat(3, 1), y.repeat(3), train_Yvar=0.0, solver="vecchia").posterior(X)
    assert_close(posterior.mean[:, 0], y, atol=1e-5, rtol=0)
    assert posterior.variance.max() < 1e-9


def test_a_nonlinear_equation(monkeypatch):
    monkeypatch.setattr(training, "_PILOT_POINTS", 40)

    def solution(X):
        return (math.pi * X).sin().prod(-1)

    known = [
        gpc.NonlinearEquation(
            lambda X, u, laplacian: u**3 - laplacian,
            [Identity(), Laplacian()],
            lambda X: 2 * math.pi**2 * solution(X) + solution(X) ** 3,
            num_points=200,
        ),
        gpc.Equation(Identity(), where=SQUARE.boundary, num_points=60),
    ]
    X, Z = data(0)[0], data(100, 1)[0]
    model = gpc.ConstrainedGP(X, X[:, 0], known, domain=SQUARE, solver=VecchiaOptions(num_neighbors=20)).fit()
    assert len(model.gps[0].equations[0]) == 200
    assert (model.posterior(Z).mean[:, 0] - solution(Z)).abs().max() < 2e-3


def test_a_minibatch_estimates_the_whole_likelihood():
    (gp,) = fixed(*data(3000), solver=VecchiaOptions(num_neighbors=5)).gps
    with torch.no_grad():
        whole = gp.log_evidence()
        gp.solver.minibatch = batch = gp.solver.draw_minibatch(gp.observations, 600, 5)
        assert 500 < len(batch.weights) < 700
        assert_close(gp.log_evidence(), whole, rtol=0.1, atol=0)


def test_a_fit_does_not_depend_on_units_and_survives_saving():
    (X, y), Z, stretch = data(200), data(10, 1)[0], torch.tensor([1e3, 1e-2])
    options = {"solver": VecchiaOptions(num_neighbors=10), "noise": "constant"}
    model, other = (
        gpc.ConstrainedGP(X, y, **options).fit(),
        gpc.ConstrainedGP(X * stretch, 50 * y + 7, **options).fit(),
    )
    mean = model.posterior(Z).mean
    assert (mean[:, 0] - surface(Z)).abs().max() < 0.1
    assert_close(other.posterior(Z * stretch).mean, 50 * mean + 7, atol=0.01, rtol=0)
    assert_close(pickle.loads(pickle.dumps(model)).posterior(Z).mean, mean)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"likelihood": BetaLikelihood()}, "Gaussian likelihood"),
        ({"covar_module": SplineKernel(RBFKernel(), SQUARE, knots=3)}, "finitely many"),
        ({"constraints": gpc.Observed(Integral(0, 0.0, 1.0), [[0.5, 0.5]], [0.4], 0.1)}, "no neighbours"),
        ({"constraints": gpc.Equation(torch.nn.Parameter(torch.ones(())) * D(0), 1.0)}, "coefficients"),
    ],
)
def test_what_has_no_neighbourhoods_is_refused(options, message):
    X = data(9)[0]
    with pytest.raises(UnsupportedError, match=message):
        gpc.ConstrainedGP(X, X[:, 0], solver="vecchia", domain=SQUARE, **options)


def test_bad_options():
    with pytest.raises(ValueError, match="num_neighbors"):
        VecchiaOptions(num_neighbors=0)
    with pytest.raises(ValueError, match="selection"):
        LocalOptions(selection="best")
    with pytest.raises(ValueError, match="init_process_group"):
        gpc.ConstrainedGP(*data(9), solver=VecchiaOptions(distributed=True)).fit()


@pytest.mark.parametrize("solver", ["vecchia", "local"])
def test_no_points_and_batches_of_new_observations(solver):
    (X, y), (Z, new) = data(40), data(6, 1)
    model, exact = (fixed(X, y, solver=each) for each in (solver, "exact"))
    assert model.posterior(Z[:0]).variance.shape == (0, 1)
    given = Z.reshape(3, 2, 2).requires_grad_(), new.reshape(3, 2, 1)
    found, right = (
        each.condition_on_observations(*given, noise=torch.full((3, 2, 1), 0.0025, dtype=F64))
        .posterior(Z + 0.01)
        .mean
        for each in (model, exact)
    )
    assert_close(found, right, atol=0.01, rtol=0)
