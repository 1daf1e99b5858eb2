"""The Vecchia and local solvers on a device, beyond what their entries in the catalogue of models cover."""

from dataclasses import replace
from functools import partial
from unittest import mock

import gpytorch
import torch
from gpytorch.kernels import MaternKernel
from torch.testing import assert_close

import gpytorch_constraints as gpc
from gpytorch_constraints.kernels import OperatorKernel, VecchiaKernel
from gpytorch_constraints.linalg import VecchiaLinearOperator
from gpytorch_constraints.models import VecchiaOptions, policy
from gpytorch_constraints.models.planning import rough_choice as choice
from gpytorch_constraints.operators import D, Identity
from gpytorch_constraints.operators.tags import stack_rows
from tests.devices.models import require_moved, require_on
from tests.kinds import bump, cube, data, decay, points, spread

F64 = torch.float64


class Stock(gpytorch.models.ExactGP):
    def __init__(self, X, y, kernel):
        super().__init__(X, y, gpytorch.likelihoods.GaussianLikelihood())
        self.covar_module = kernel
        self.double()

    def forward(self, X):
        return gpytorch.distributions.MultivariateNormal(X.new_zeros(X.shape[:-1]), self.covar_module(X))


def operator_agrees(device):
    def evaluate(device):
        X, kernel = spread(8, 2).to(device), MaternKernel().to(device, F64)
        matrix = VecchiaLinearOperator.from_covariance(kernel, X, num_neighbors=3).add_diagonal(X[:, 0] + 0.1)
        value = sum(matrix.inv_quad_logdet(X, logdet=True))
        found = value, *torch.autograd.grad(value, kernel.raw_lengthscale), matrix @ X, matrix.solve(X[:, 0])
        require_on(device, F64, *found, matrix.zero_mean_mvn_samples(2))
        return [each.detach().cpu() for each in found]

    assert_close(evaluate(device), evaluate(torch.device("cpu")))


def predicts(model, device):
    require_moved(model, device)
    posterior = model.posterior(points(model))
    require_on(device, F64, posterior.mean, posterior.variance)


def nonlinear_equation(device):
    known = gpc.NonlinearEquation(lambda X, u, slope: slope + 2 * u**2, [Identity(), D(0)], num_points=5)
    X, Y = data(decay, 4, 1, device, F64)
    predicts(gpc.ConstrainedGP(X, Y, known, domain=cube(1), solver=VecchiaOptions(num_neighbors=4)), device)


def replicates(device):
    X, Y = data(bump, 5, 2, device, F64)
    predicts(gpc.ConstrainedGP(X.repeat(2, 1), torch.cat([Y, Y + 0.1]), solver="vecchia").fit(), device)


def stock_model(device):
    X = stack_rows([spread(5, 1), spread(4, 1)]).to(device)
    kernel = VecchiaKernel(OperatorKernel(MaternKernel(), [Identity(), D(0)]), num_neighbors=3)
    model = Stock(X, X[:, 0], kernel).to(device)
    posterior = model.eval()(X.flip(0)[3:6])
    require_on(device, F64, posterior.mean, posterior.variance, posterior.covariance_matrix)


def rough_choice(device):
    """The comparison of a grid prior with a rough kernel, made to run to its end."""
    limits = {"min_rows_for_scales": 10, "max_scales": 2, "max_averaged_rows": 0}
    is_better = mock.Mock(wraps=choice._is_better)
    with (
        mock.patch.object(policy, "DEFAULT", replace(policy.DEFAULT, max_dense_grid_rows=10, **limits)),
        mock.patch.multiple(
            choice, _is_promising=partial(_regardless, choice._is_promising), _is_better=is_better
        ),
    ):
        X = torch.cartesian_prod(*[torch.linspace(0, 1, 4, dtype=F64)] * 2).to(device)
        model = gpc.ConstrainedGP(X, (99 * X[:, 0] * X[:, 1]).sin(), noise="constant").fit()
    assert is_better.called
    predicts(model, device)


def _regardless(test, *arguments):
    test(*arguments)
    return True


def scored_choice(device):
    limits = {"max_exact_rows": 50, "least_inducing_limit": 4, "most_inducing_limit": 4, "max_scales": 2}
    with mock.patch.object(policy, "DEFAULT", replace(policy.DEFAULT, **limits)):
        model = gpc.ConstrainedGP(*data(bump, 101, 2, device, F64), noise="constant").fit()
    assert "held-out" in model.gps[0].decisions["solver"].reason
    predicts(model, device)


CASES = {
    "option vecchia operator": operator_agrees,
    "option vecchia equation": nonlinear_equation,
    "option vecchia replicates": replicates,
    "option vecchia stock model": stock_model,
    "option vecchia rough choice": rough_choice,
    "option vecchia choice": scored_choice,
}
