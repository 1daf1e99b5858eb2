"""Systems with unknown coefficients or fields, with default settings, on simulated data sets.

    python benchmarks/inverse_problems.py [--sets N] [CASE ...]

The set-ups of fitzhugh_nagumo and hes1 are those of Yang, Wong and Kou's MAGI, and so is the error: that of the
system solved again from the estimated coefficients and initial state.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from math import nan, pi

import numpy as np
import scipy.integrate
import skfem
import torch
from skfem.helpers import dot, grad
from skfem.models.poisson import unit_load
from torch import Tensor
from torch.distributions import LogNormal
from torch.nn import Parameter

import gpytorch_constraints as gpc
from gpytorch_constraints.domains import Box
from gpytorch_constraints.operators import D, Identity, Laplacian, Output

Figures = dict[str, Tensor]
HES1 = (0.022, 0.3, 0.031, 0.028, 0.5, 20.0, 0.3)


def trajectory(rates: Callable[[Tensor, Tensor], Tensor], theta: Tensor, start: Tensor, t: Tensor) -> Tensor:
    def slope(_: float, x: np.ndarray) -> np.ndarray:
        return rates(torch.from_numpy(x), theta.detach()).numpy()

    options = {"t_eval": t.numpy(), "method": "DOP853", "rtol": 1e-8, "atol": 1e-10}
    return torch.from_numpy(scipy.integrate.solve_ivp(slope, (t[0], t[-1]), start.numpy(), **options).y.T)


def covers(mean: Tensor, deviation: Tensor, truth: Tensor) -> Tensor:
    return ((mean - truth).abs() <= 1.96 * deviation).double()


def fitzhugh_nagumo() -> Figures:
    def rates(x: Tensor, theta: Tensor) -> Tensor:
        (V, R), (a, b, c) = x.unbind(-1), theta
        return torch.stack([c * (V - V**3 / 3 + R), -(V - a + b * R) / c], -1)

    t, true, theta = torch.linspace(0, 20, 41), torch.tensor([0.2, 0.2, 3.0]), Parameter(torch.ones(3))
    truth = trajectory(rates, true, torch.tensor([-1.0, 1.0]), t)
    model = gpc.ConstrainedGP(
        t, truth + 0.2 * torch.randn(41, 2), [gpc.ODE(lambda _, x: rates(x, theta))]
    ).fit()
    found, again = model.posterior_of(theta), trajectory(rates, theta, model.posterior([0.0]).mean[0], t)
    return {
        "RMSE": (again - truth).square().mean(0).sqrt(),
        "coverage": covers(found.mean, found.stddev, true),
    }


def hes1(*, logarithms: bool = True, afar: bool = False, priors: bool = False) -> Figures:
    """H is never measured. The search starts about 30% from the truth, or from `afar` at round numbers.

    The noise is normal in the logarithms, so raw states get variances in proportion to their squares.
    """

    def of_states(x: Tensor, theta: Tensor) -> Tensor:
        (P, M, H), (a, b, c, d, e, f, g) = x.unbind(-1), theta
        return torch.stack(
            [b * M - a * P * H - c * P, e / (1 + P**2) - d * M, f / (1 + P**2) - a * P * H - g * H], -1
        )

    def of_logarithms(x: Tensor, theta: Tensor) -> Tensor:
        return of_states(x.exp(), theta) / x.exp()

    t, true = torch.linspace(0, 240, 33), torch.tensor(HES1)
    truth = trajectory(of_states, true, torch.tensor([1.439, 2.037, 17.904]), t)
    Y = truth * (0.15 * torch.randn(33, 3)).exp()
    Y[1::2, 0] = Y[::2, 1] = Y[:, 2] = nan
    start = torch.tensor([0.1, 0.1, 0.1, 0.1, 1, 10, 0.1]) if afar else true * (0.3 * torch.randn(7)).exp()
    theta, rates = Parameter(start.clone()), of_logarithms if logarithms else of_states
    system = gpc.ODE(
        lambda _, x: rates(x, theta), priors={theta: LogNormal(start.log(), 1.0)} if priors else None
    )
    Y, Yvar = (Y.log(), 0.15**2) if logarithms else (Y, (0.15 * Y) ** 2)
    model = gpc.ConstrainedGP(t, Y, [system], train_Yvar=Yvar).fit()
    found, again = model.posterior_of(theta), trajectory(rates, theta, model.posterior([0.0]).mean[0], t)
    low, high = found.icdf(torch.tensor([[0.025], [0.975]]))
    return {
        "RMSE": ((again.exp() if logarithms else again) - truth).square().mean(0).sqrt(),
        "coverage": ((low <= true) & (true <= high)).double(),
        "relative standard deviation": found.stddev / found.mean.abs(),
    }


def forecast() -> Figures:
    """u'' + k u = 0 from 15 readings on (0, 3), forecast to 10."""
    t, later, k = torch.linspace(0, 3, 15), torch.linspace(3, 10, 100), Parameter(torch.tensor(3.0))
    spring = gpc.Equation(D(0, order=2) + k * Identity())
    model = gpc.ConstrainedGP(t, (2 * t).sin() + 0.1 * torch.randn(15), [spring], domain=(0, 10)).fit()
    posterior = model.posterior(later)
    return {
        "coverage": covers(posterior.mean[:, 0], posterior.variance[:, 0].sqrt(), (2 * later).sin()).mean()
    }


def darcy(d: int) -> Figures:
    """-∇·(a ∇u) = 1 with a = 2 cosh(Σ sin 2πx), from 30 d readings of u. The outputs are u and log a."""

    def permeability(x: np.ndarray) -> np.ndarray:
        return 2 * np.cosh(np.sin(2 * pi * x).sum(0))

    if d == 1:
        basis = skfem.Basis(skfem.MeshLine().refined(9), skfem.ElementLineP2())
    else:
        basis = skfem.Basis(skfem.MeshTri().refined(5), skfem.ElementTriP2())
    stiffness = skfem.BilinearForm(lambda u, v, w: permeability(w.x) * dot(grad(u), grad(v))).assemble(basis)
    u = skfem.solve(*skfem.condense(stiffness, unit_load.assemble(basis), D=basis.get_dofs()))
    inner = torch.from_numpy(basis.complement_dofs(basis.get_dofs()))
    seen, unseen = inner[torch.randperm(len(inner))[: 30 * d + 500]].split([30 * d, 500])
    X, truth = (
        torch.tensor(basis.doflocs.T),
        torch.tensor(np.stack([u, np.log(permeability(basis.doflocs))], -1)),
    )
    Y = (truth[seen] + 1e-3 * torch.randn(len(seen), 1)) * torch.tensor([1, nan])

    def divergence(X: Tensor, log_a: Tensor, laplacian: Tensor, *slopes: Tensor) -> Tensor:
        return log_a.exp() * (laplacian + sum(slopes[i] * slopes[d + i] for i in range(d)))

    operators = [Output(1), Laplacian() @ Output(0), *(D(i) @ Output(j) for j in (0, 1) for i in range(d))]
    known, options = [gpc.Dirichlet(output=0)], {"train_Yvar": 1e-6, "domain": Box([0] * d, [1] * d)}
    alone = gpc.ConstrainedGP(X[seen], Y[:, 0], known, **options).fit().posterior(X[unseen]).mean[:, 0]
    known.append(gpc.NonlinearEquation(divergence, operators, -1.0))
    posterior = gpc.ConstrainedGP(X[seen], Y, known, **options).fit().posterior(X[unseen])
    return {
        "RMSE": (posterior.mean - truth[unseen]).square().mean(0).sqrt(),
        "RMSE of u without the equation": (alone - truth[unseen, 0]).square().mean().sqrt(),
        "coverage": covers(posterior.mean, posterior.variance.sqrt(), truth[unseen]).mean(0),
    }


CASES = {
    "fitzhugh_nagumo": fitzhugh_nagumo,
    "hes1": hes1,
    "hes1_raw": partial(hes1, logarithms=False),
    "hes1_priors": partial(hes1, priors=True),
    "hes1_from_afar": partial(hes1, afar=True),
    "hes1_raw_priors_from_afar": partial(hes1, logarithms=False, afar=True, priors=True),
    "forecast": forecast,
    "darcy_1d": partial(darcy, 1),
    "darcy_2d": partial(darcy, 2),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--sets", type=int, default=20)
    options = parser.parse_args()
    torch.set_default_dtype(torch.float64)
    np.set_printoptions(formatter={"float": "{:.3g}".format}, linewidth=200)
    for name in options.cases or CASES:
        results, seconds = [], []
        for seed in range(options.sets):
            torch.manual_seed(seed)
            start = time.process_time()
            results.append(CASES[name]())
            seconds.append(time.process_time() - start)
        means = {key: torch.stack([each[key] for each in results]).mean(0).numpy() for key in results[0]}
        print(f"{name}: {means}, {np.mean(seconds):.1f} s a set and at most {max(seconds):.1f} s", flush=True)


if __name__ == "__main__":
    main()
