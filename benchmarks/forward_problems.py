"""Differential equations with no data, with default settings: relative error, coverage of 95% intervals, and time.

python benchmarks/forward_problems.py [CASE ...]
"""

import sys
import time
from collections.abc import Callable, Iterator
from math import pi

import numpy as np
import scipy.integrate
import skfem
import torch
from skfem.models.poisson import laplace, unit_load
from torch import Tensor

import gpytorch_constraints as gpc
from gpytorch_constraints.constraints import Constraint
from gpytorch_constraints.domains import Box, Domain, Polygon
from gpytorch_constraints.operators import D, Identity, Laplacian, Output

LINE, SQUARE, ITSELF = Box(0, 1), Box([0, 0], [1, 1]), Identity()
WEST, EAST, SOUTH, NORTH = Box([0, 0], [0, 1]), Box([1, 0], [1, 1]), Box([0, 0], [1, 0]), Box([0, 1], [1, 1])

#: A name, what is known, the domain, and the solution: a function, or points and the values there.
Case = tuple[str, list[Constraint], Domain, Callable[[Tensor], Tensor] | tuple[Tensor, Tensor]]


def initial(*derivatives: float) -> list[Constraint]:
    return [gpc.Equation(D(0, order), value, at=[0.0]) for order, value in enumerate(derivatives)]


def initial_values() -> Iterator[Case]:
    yield "growth to t = 15", [gpc.Equation(D(0) - ITSELF), *initial(1)], Box(0, 15), torch.exp
    yield "cosine, 40 periods", [gpc.Equation(D(0, 2) + ITSELF), *initial(1, 0)], Box(0, 80 * pi), torch.cos
    logistic = gpc.NonlinearEquation(lambda X, u, ut: ut - u * (1 - u), [ITSELF, D(0)])
    yield "logistic from 0.01", [logistic, *initial(0.01)], Box(0, 10), lambda X: 1 / (1 + 99 * (-X).exp())
    pendulum = gpc.NonlinearEquation(lambda X, u, utt: utt + u.sin(), [ITSELF, D(0, 2)])
    options = {"method": "DOP853", "rtol": 1e-13, "atol": 1e-13, "dense_output": True}
    swing = scipy.integrate.solve_ivp(
        lambda t, z: [z[1], -np.sin(z[0])], (0, 10), [0.75 * pi, 0], **options
    ).sol
    yield (
        "pendulum",
        [pendulum, *initial(0.75 * pi, 0)],
        Box(0, 10),
        lambda X: torch.tensor(swing(X[:, 0].numpy())[0]),
    )


def layers() -> Iterator[Case]:
    for width in (0.003, 0.001):
        known = [gpc.Equation(D(0) - width * D(0, 2), 1.0), gpc.Dirichlet()]
        yield f"layer of width {width}", known, LINE, lambda X, width=width: X - ((X - 1) / width).exp()

    def source(X: Tensor) -> Tensor:
        return torch.distributions.Normal(0.4, 0.002).log_prob(X).exp()

    def sag(X: Tensor) -> Tensor:
        return 0.6 * X - (X - 0.4) * torch.special.ndtr((X - 0.4) / 0.002) - 0.002**2 * source(X)

    yield "source of width 0.002", [gpc.Equation(-D(0, 2), source), gpc.Dirichlet()], LINE, sag
    flux = (lambda X: torch.where(X < 0.5, 1.0, 10.0)) * D(0)
    known = [gpc.Equation(D(0) @ flux), gpc.Dirichlet(lambda X: X)]
    yield "two materials", known, LINE, lambda X: torch.where(X < 0.5, X, 0.45 + X / 10) / 0.55


def two_inputs() -> Iterator[Case]:
    def bowl(X: Tensor) -> Tensor:
        return 1 + X[..., 0] ** 2 + 2 * X[..., 1] ** 2

    def wave(X: Tensor) -> Tensor:
        return sum((k * pi * X[..., 0]).sin() * (10 * k * pi * X[..., 1]).cos() for k in (1, 2))

    def ripple(X: Tensor) -> Tensor:
        return (8 * pi * X).sin().prod(-1)

    mixed = [gpc.Dirichlet(bowl), gpc.Neumann(where=SOUTH), gpc.Neumann(4.0, where=NORTH)]
    yield "mixed conditions", [gpc.Equation(Laplacian(), 6.0), *mixed], SQUARE, bowl
    start = [gpc.Equation(ITSELF, wave, where=SOUTH), gpc.Equation(D(1), where=SOUTH)]
    walls = [gpc.Dirichlet(where=WEST), gpc.Dirichlet(where=EAST)]
    yield "wave at speed 10", [gpc.Equation(D(1, 2) - 100 * D(0, 2)), *start, *walls], SQUARE, wave
    helmholtz = gpc.Equation(-Laplacian() / (8 * pi) ** 2 - ITSELF, ripple)
    yield "Helmholtz, k = 8π", [helmholtz, gpc.Dirichlet()], SQUARE, ripple


def corners() -> Iterator[Case]:
    """Boundary values that disagree where they meet, against Fourier series."""
    k = pi * torch.arange(1, 2000, 2)

    def series(X: Tensor, decay: Tensor) -> Tensor:
        return (4 / k * (k * X[:, :1]).sin() * decay).sum(1)

    rod = [gpc.Equation(D(1) - 0.5 * D(0, 2)), gpc.Equation(ITSELF, 1.0, where=SOUTH)]
    rod += [gpc.Dirichlet(where=WEST), gpc.Dirichlet(where=EAST)]
    yield "hot rod with cold ends", rod, SQUARE, lambda X: series(X, (-0.5 * k**2 * X[:, 1:]).exp())

    def plate(X: Tensor) -> Tensor:
        return series(X, ((-k * X[:, 1:]).exp() - (k * (X[:, 1:] - 2)).exp()) / (1 - (-2 * k).exp()))

    known = [gpc.Equation(Laplacian()), gpc.Dirichlet(1.0, where=SOUTH), gpc.Dirichlet()]
    yield "plate with one hot side", known, SQUARE, plate


def l_shape() -> Iterator[Case]:
    """Against quadratic finite elements, on a mesh that is graded towards the reentrant corner."""
    mesh = skfem.MeshTri.init_lshaped().refined(5)
    for level in range(10):
        centres = mesh.p[:, mesh.t].mean(1)
        mesh = mesh.refined(np.flatnonzero(np.linalg.norm(centres, axis=0) < 0.4 * 0.6**level))
    basis = skfem.Basis(mesh, skfem.ElementTriP2())
    u = skfem.solve(*skfem.condense(laplace.assemble(basis), unit_load.assemble(basis), D=basis.get_dofs()))
    ell = Polygon([[0, 0], [1, 0], [1, -1], [-1, -1], [-1, 1], [0, 1]])
    X = ell.sample(300, seed=3)
    truth = torch.tensor(basis.probes(X.numpy().T) @ u)
    yield "L-shape", [gpc.Equation(-Laplacian(), 1.0), gpc.Dirichlet()], ell, (X, truth)


def kovasznay() -> Iterator[Case]:
    rate, domain = 10 - (100 + 4 * pi**2) ** 0.5, Box([-0.5, -0.5], [1, 1.5])

    def flow(X: Tensor) -> Tensor:
        decay, angle = (rate * X[..., 0]).exp(), 2 * pi * X[..., 1]
        return torch.stack(
            [1 - decay * angle.cos(), rate / (2 * pi) * decay * angle.sin(), (1 - decay**2) / 2], -1
        )

    known: list[Constraint] = [gpc.DivergenceFree(output=[0, 1]), gpc.Equation(Output(2), at=[[0.0, 0.0]])]
    for j in (0, 1):
        linear = D(j) @ Output(2) - Laplacian() @ Output(j) / 20
        operators = [Output(0), Output(1), D(0) @ Output(j), D(1) @ Output(j), linear]
        known.append(gpc.NonlinearEquation(lambda X, u, v, fx, fy, rest: u * fx + v * fy + rest, operators))
        known.append(gpc.Dirichlet(lambda X, j=j: flow(X)[..., j], output=j))
    yield "Kovasznay flow (u, v, p), Re = 20", known, domain, flow


def main() -> None:
    torch.set_default_dtype(torch.float64)
    for group in (initial_values, layers, two_inputs, corners, l_shape, kovasznay):
        for name, known, domain, solution in (
            group() if group.__name__ in sys.argv[1:] or not sys.argv[1:] else ()
        ):
            X, truth = (X := domain.sample(1000, seed=3), solution(X)) if callable(solution) else solution
            truth, build, start = truth.reshape(len(X), -1), gpc.ConstrainedGP, time.process_time()
            posterior = build(X[:0], truth[:0], known, domain=domain).fit().posterior(X)
            error, deviation = (posterior.mean - truth).abs(), posterior.variance.sqrt()
            print(
                f"| {name} | {error.norm() / truth.norm():.0e} | {deviation.norm() / truth.norm():.0e} | "
                f"{(error <= 1.96 * deviation).double().mean():.0%} | {time.process_time() - start:.1f} s |",
                flush=True,
            )


if __name__ == "__main__":
    main()
