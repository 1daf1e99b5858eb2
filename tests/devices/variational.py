"""The variational model on a device."""

from functools import partial

import gpytorch
import torch

import gpytorch_constraints as gpc
from gpytorch_constraints.models import ConstrainedVariationalGP
from tests.devices.models import require_moved, require_on
from tests.kinds import cube, data, rise


def trainer(natural, device):
    """A model, and a function that takes one training step."""
    X, Y = data(rise, 16, 4, device, torch.float32)
    known = [gpc.Increasing([0, 1]), gpc.Concave([1, 2]), gpc.Bounded(upper=1)]
    model = ConstrainedVariationalGP(known, domain=cube(4), natural=natural).to(device)
    elbo = gpytorch.mlls.VariationalELBO(
        gpytorch.likelihoods.GaussianLikelihood().to(device), model, num_data=16
    )
    optimiser = torch.optim.SGD(model.parameters(), 0.01)

    def step():
        optimiser.zero_grad()
        (-elbo(model(X), Y[:, 0])).backward()
        optimiser.step()

    return model, step


def trained_there(natural, device):
    (model, step), (twin, on_host) = trainer(natural, device), trainer(natural, torch.device("cpu"))
    step(), on_host()
    require_moved(model, device)
    X = data(rise, 3, 4, device, torch.float32)[0]
    torch.testing.assert_close(model.eval()(X).mean.cpu(), twin.eval()(X.cpu()).mean, rtol=1e-3, atol=1e-3)
    require_on(device, torch.float32, model.posterior(X).rsample(), model.sample_paths(2)(X))


CASES = {
    "variational adam": partial(trained_there, False),
    "variational natural": partial(trained_there, True),
}
