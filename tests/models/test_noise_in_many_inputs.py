"""The search for varying noise among very many inputs."""

import pytest
import torch

from gpytorch_constraints.models.noise.variance_function import VarianceFunction, estimate_variance


@pytest.mark.parametrize("slope", [0.0, 4.0])
def test_the_one_input_that_matters_is_found_and_none_is_invented(slope):
    X, level = torch.rand(400, 500, dtype=torch.float64), torch.rand(400, dtype=torch.float64)
    truth = slope * (X[:, 321] - 0.5)
    fit = estimate_variance(X, level, truth.exp() * torch.randn_like(level) ** 2, torch.ones_like(level))
    assert (fit.log_bayes_factor > 2) == (slope > 0)
    function = VarianceFunction(500, X)
    function.adopt(fit)
    assert (function(X, level)[0] - truth).square().mean().sqrt() < 0.3
