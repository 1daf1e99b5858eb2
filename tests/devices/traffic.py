"""What only the simulated device can tell: how much goes to the host, and that planted faults are caught."""

import dataclasses
from functools import partial

import torch
from gpytorch.kernels import RBFKernel

import gpytorch_constraints as gpc
from gpytorch_constraints.distributions.approximations.propagation import propagate
from gpytorch_constraints.distributions.samplers.hmc_torch import TorchChains
from gpytorch_constraints.distributions.samplers.sampling import TruncatedSampler
from gpytorch_constraints.kernels import SplineKernel
from gpytorch_constraints.models.training.fitting import GPOptimizer
from gpytorch_constraints.operators import D
from tests.devices import parts, variational
from tests.kinds import KINDS, bump, cube, data, points


def traffic_of(work):
    from tests.devices.simulation import TRAFFIC

    TRAFFIC.copies = TRAFFIC.numbers = TRAFFIC.flags = 0
    work()
    return dataclasses.replace(TRAFFIC)


def counting(device):
    x = torch.ones(5, device=device)
    found = traffic_of(
        lambda: (x.cpu(), x.tolist(), torch.zeros(5).copy_(x), x.sum().item(), x[x > 0], x + 1)
    )
    assert dataclasses.astuple(found) == (3, 15, 2), found


def hmc(device):
    latent = parts.latent(device)
    chains = TorchChains(
        TruncatedSampler(latent.loc[0], latent.root[0], latent.polytope)._hmc_problem, 8, 0, device
    )
    found = traffic_of(lambda: chains.advance(0, 6, 1))
    assert found.copies == 0, found
    assert found.flags <= 3 * 6, found


def expectation_propagation(device):
    factors = parts.latent(device, 5).factors
    short, long = (
        traffic_of(partial(propagate, factors, tolerance=0, max_iterations=n, quiet=True)) for n in (1, 4)
    )
    # Two attempts of three more updates each, which ask whether they are proper, swing and have converged.
    assert long.copies == short.copies == 0, (short, long)
    assert long.flags - short.flags <= 2 * 3 * 4, (short, long)


def evaluation(name, device):
    model = KINDS[name](device, torch.float64)
    X = points(model)

    def read(X):
        posterior = model.posterior(X)
        return posterior.mean, posterior.variance

    read(X)
    few, many = traffic_of(partial(read, X)), traffic_of(partial(read, X.repeat(5, 1)))
    assert few == many, (few, many)
    assert many.copies == 0, (few, many)


def training_step(name, device):
    (gp,) = KINDS[name](device, torch.float64).gps
    search = GPOptimizer([gp], gp.log_posterior)
    position = search.encode().requires_grad_()

    def step():
        raws = search.move(position)
        search.gradient(search.evaluate(), raws, position)

    step()
    found = traffic_of(step)
    assert found.numbers == len(position), (found, len(position))  # the gradient, for L-BFGS


def variational_step(natural, device):
    step = variational.trainer(natural, device)[1]
    step()
    found = traffic_of(step)
    assert found.copies == 0, found


def projection(device):
    model = KINDS["spline_projection"](device, torch.float64)
    result = model.gps[0].process().result
    found = traffic_of(lambda: result.sample(8))
    assert found.copies == 0, found


def surface_projection(device):
    """Of a tensor-product spline's draws, none needs the host's quadratic programs."""
    kernel, known = SplineKernel(RBFKernel(), cube(2), knots=4), gpc.Increasing([0, 1])
    model = gpc.ConstrainedGP(
        *data(bump, 12, 2, device, torch.float64), known, covar_module=kernel, train_Yvar=0.1
    )
    result = model.gps[0].process().result
    found = traffic_of(lambda: result.sample(16))
    assert found.copies == 0, found
    assert model.sample_paths(4)(points(model), operator=D(0)).min() > -1e-8


FAULTS = {
    "identity": lambda K: K + torch.eye(len(K), dtype=K.dtype),
    "literal": lambda K: K * torch.tensor([1.0], dtype=K.dtype),
    "buffer": lambda K: torch.zeros(K.shape, dtype=K.dtype).add_(K),
    "index": lambda K: K + 0 * torch.ones(1)[K.new_zeros((1,), dtype=torch.long)].sum(),
    "numpy": lambda K: K + 0 * K.detach().numpy().sum(),
}


def planted(fault, device):
    """A kernel with a fault that the host forgives."""

    class Faulty(RBFKernel):
        def forward(self, *args, **kwargs):
            return fault(super().forward(*args, **kwargs))

    parts.module_agrees(lambda: (Faulty(), parts.X), device)


CASES = {
    "traffic counting": counting,
    "traffic hmc": hmc,
    "traffic projection": projection,
    "traffic projection of a surface": surface_projection,
    "traffic variational adam": partial(variational_step, False),
    "traffic variational natural": partial(variational_step, True),
    "traffic ep": expectation_propagation,
    **{
        f"traffic evaluation {name}": partial(evaluation, name)
        for name in ("plain", "spline_projection", "hard_virtual_points", "inducing_points")
    },
    **{
        f"traffic training {name}": partial(training_step, name)
        for name in ("plain", "spline_projection", "beta", "inducing_points")
    },
    **{f"planted {name}": partial(planted, fault) for name, fault in FAULTS.items()},
}
