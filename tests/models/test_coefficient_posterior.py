"""Learned coefficients: their posterior, their priors, and the search for them."""

import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import torch
from torch.distributions import LogNormal, Normal
from torch.nn import Parameter
from torch.testing import assert_close

from gpytorch_constraints import ODE, ConstrainedGP, Equation
from gpytorch_constraints.exceptions import FitWarning
from gpytorch_constraints.inference import NUTS
from gpytorch_constraints.operators import D, Identity

F64 = {"dtype": torch.float64}
T = torch.linspace(0, 3, 15, **F64)
NOISE = torch.randn(41, 2, generator=torch.Generator().manual_seed(0), **F64)
DECAY = (-T).exp() + 0.05 * NOISE[:15, 0]


def unknown(value):
    return Parameter(torch.tensor(value, **F64))


@pytest.mark.parametrize("num_points", [None, 50])
def test_a_frequency_and_its_forecast_agree_with_nonlinear_least_squares(num_points):
    def wave(t, k, a, b):
        return a * np.sin(k**0.5 * t) + b * np.cos(k**0.5 * t)

    y, k = (2 * T).sin() + 0.05 * NOISE[:15, 0], unknown(3.0)
    best, covariance = scipy.optimize.curve_fit(
        wave, T.numpy(), y.numpy(), (4, 1, 0), np.full(15, 0.05), absolute_sigma=True
    )
    slopes = scipy.optimize.approx_fprime(best, lambda values: wave(8.0, *values))
    spring = Equation(D(0, order=2) + k * Identity(), num_points=num_points)
    model = ConstrainedGP(T, y, [spring], train_Yvar=0.05**2, domain=(0, 8)).fit()
    posterior, deviation = model.posterior_of(k), covariance[0, 0] ** 0.5
    assert posterior.mean.item() == pytest.approx(best[0], abs=0.3 * deviation)
    assert posterior.stddev.item() == pytest.approx(deviation, rel=0.1)
    assert model.posterior([8.0]).variance.sqrt().item() == pytest.approx(
        (slopes @ covariance @ slopes) ** 0.5, rel=0.1
    )
    assert model.check(num_points=20, num_draws=4).ok


@pytest.mark.parametrize("num_points", [None, 15])
def test_a_normal_prior_on_a_slope_is_conjugate(num_points):
    slope, y = unknown(1.0), 2 * T + NOISE[:15, 0]
    known = [
        Equation(D(0), slope, priors={slope: Normal(1.0, 0.1)}, num_points=num_points),
        Equation(Identity(), at=[0.0]),
    ]
    posterior = ConstrainedGP(T, y, known, train_Yvar=1.0, domain=(0, 3)).fit().posterior_of(slope)
    precision = 100 + T.square().sum().item()
    assert posterior.mean.item() == pytest.approx((100 + (T @ y).item()) / precision, abs=0.03)
    assert posterior.stddev.item() == pytest.approx(precision**-0.5, rel=0.05)


def test_a_prior_keeps_a_rate_positive():
    rate = unknown(1.0)
    decay = Equation(D(0) + rate * Identity(), priors={rate: LogNormal(-2.0, 1.0)})
    model = ConstrainedGP(T, 1 + 0.02 * T + 0.1 * NOISE[:15, 0], [decay], train_Yvar=0.01).fit()
    posterior = model.posterior_of(rate)
    draws = posterior.sample(torch.Size([20_000]))
    assert 0 < posterior.icdf(torch.tensor(1e-4, **F64)) < rate < 0.05
    assert_close(
        torch.stack([posterior.mean, posterior.stddev]),
        torch.stack([draws.mean(), draws.std()]),
        rtol=0.05,
        atol=0,
    )


def test_nuts_agrees_with_laplace_where_the_data_are_good(monkeypatch):
    monkeypatch.setattr("gpytorch_constraints.models.coefficient_posterior._DRAWS", 48)
    rate = unknown(0.5)
    model = ConstrainedGP(T[:6], DECAY[:6], [Equation(D(0) + rate * Identity())], train_Yvar=0.05**2).fit()
    fitted, laplace, chain = (
        rate.item(),
        model.posterior_of(rate),
        model.posterior_of(rate, method=NUTS(num_warmup=20)),
    )
    assert abs(chain.mean - laplace.mean) < 0.6 * laplace.stddev
    assert 0.6 < chain.stddev / laplace.stddev < 1.5
    levels = torch.tensor([0.1, 0.9], **F64)
    assert_close(chain.icdf(levels), chain.draws.quantile(levels))
    assert rate.item() == fitted


def test_a_product_of_coefficients_is_reported():
    first, second = unknown(1.0), unknown(2.0)
    with pytest.warns(FitWarning, match="do not identify"):
        model = ConstrainedGP(T, DECAY, [Equation(D(0) + (lambda X: first * second) * Identity())]).fit()
    assert (first * second).item() == pytest.approx(1, abs=0.15)
    assert model.posterior_of(first).stddev > 2


def test_an_equation_that_the_data_refute_is_reported():
    with pytest.warns(FitWarning, match="With its equations the model misses column 0"):
        ConstrainedGP(
            T, (3 * T).sin() + 0.02 * NOISE[:15, 0], [Equation(D(0) + unknown(1.0) * Identity())]
        ).fit()


@pytest.mark.parametrize("start", [(1.0, 1.0, 1.0), (0.2, 0.2, 3.0)])
def test_fitzhugh_nagumo_is_found_from_afar_and_from_the_truth(start):
    def rates(x, a, b, c):
        return [c * (x[0] - x[0] ** 3 / 3 + x[1]), -(x[0] - a + b * x[1]) / c]

    t, theta = np.linspace(0, 20, 41), unknown(start)
    truth = scipy.integrate.solve_ivp(
        lambda _, x: rates(x, 0.2, 0.2, 3), (0, 20), [-1, 1], t_eval=t, rtol=1e-9
    ).y.T
    system = ODE(lambda _, x: torch.stack(rates(x.T, *theta), -1))
    model = ConstrainedGP(t, truth + 0.1 * NOISE.numpy(), [system]).fit()
    posterior = model.posterior_of(theta)
    assert ((posterior.mean - torch.tensor([0.2, 0.2, 3])).abs() < 3 * posterior.stddev).all()
    assert posterior.stddev.max() < 0.06
    assert (model.posterior(t).mean - torch.from_numpy(truth)).square().mean().sqrt() < 0.05


def test_bad_requests_and_priors_are_named():
    rate = unknown(1.0)
    model = ConstrainedGP(T, DECAY, [Equation(D(0) + rate * Identity())])
    with pytest.raises(ValueError, match=r"fit\(\) first"):
        model.posterior_of(rate)
    with pytest.raises(ValueError, match="not a learned coefficient"):
        model.posterior_of(unknown(1.0))
    with pytest.raises(ValueError, match="method must be"):
        model.posterior_of(rate, method="exact")
    with pytest.raises(ValueError, match="not inside the support"):
        Equation(D(0), priors={unknown(-1.0): LogNormal(0.0, 1.0)})
    with pytest.raises(ValueError, match="does not use"):
        ConstrainedGP(T, DECAY, [Equation(D(0), priors={rate: LogNormal(0.0, 1.0)})])


def test_a_fast_state_that_is_never_measured_does_not_begin_with_a_spike():
    """Hes1, in logarithms. The data say next to nothing about the first value of H."""

    def rates(x, theta):
        (P, M, H), (a, b, c, d, e, f, g) = x.exp().unbind(-1), theta
        return torch.stack(
            [b * M / P - a * H - c, e / (1 + P**2) / M - d, f / (1 + P**2) / H - a * P - g], -1
        )

    true, t = torch.tensor([0.022, 0.3, 0.031, 0.028, 0.5, 20, 0.3], **F64), torch.linspace(0, 240, 33, **F64)
    path = scipy.integrate.solve_ivp(
        lambda _, x: rates(torch.tensor(x), true).numpy(),
        (0, 240),
        np.log([1.439, 2.037, 17.904]),
        t_eval=t,
        rtol=1e-6,
    )
    truth, theta = torch.tensor(path.y.T), Parameter(1.3 * true)
    Y = truth + 0.15 * torch.randn(33, 3, generator=torch.Generator().manual_seed(0), **F64)
    Y[1::2, 0] = Y[::2, 1] = Y[:, 2] = torch.nan
    model = ConstrainedGP(t, Y, [ODE(lambda _, x: rates(x, theta))], train_Yvar=0.15**2).fit()
    error = (model.posterior(t).mean - truth).abs()
    assert error[0, 2] < 0.5
    assert error.square().mean().sqrt() < 0.25


def test_the_mesh_follows_times_that_span_decades():
    t, rates = torch.logspace(-3, 1, 24, **F64), Parameter(torch.tensor([60.0, 0.5], **F64))
    y = (-200 * t).exp() + (-0.3 * t).exp() + 0.01 * torch.randn_like(t)
    both = Equation(D(0, order=2) + (lambda X: rates.sum()) * D(0) + (lambda X: rates.prod()) * Identity())
    found = ConstrainedGP(t, y, [both], train_Yvar=1e-4).fit().posterior_of(rates)
    assert ((found.mean - torch.tensor([200, 0.3])).abs() < 4 * found.stddev).all()
    assert (found.stddev < 0.1 * found.mean).all()
