"""The Vecchia and local solvers: satellite temperatures, a nonlinear PDE, and up to a million rough rows.

    python -m benchmarks.neighbors satellite FOLDER [auto] [local] [gpboost] ...
    python -m benchmarks.neighbors pde POINTS ...
    python -m benchmarks.neighbors rough ROWS ...

Each solver or size gets a new process, so that the peak memory is its own. Times are CPU seconds on one thread, for
building, fitting and predicting. GPBoost needs `pip install gpboost`.

FOLDER holds `heaton_satellite.npz`: the arrays `lon`, `lat`, `temp`, `train` and `test` of
Heaton et al. (2019), "A case study competition among methods for analyzing large spatial data" (NASA MODIS data).
"""

import importlib
import math
import multiprocessing
import resource
import sys
import time
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import gpytorch_constraints as gpc
from gpytorch_constraints.domains import Box
from gpytorch_constraints.operators import Identity, Laplacian


def report(name: str, start: float, error: Tensor, deviation: Tensor) -> None:
    seconds, memory = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    coverage = (error.abs() <= 1.96 * deviation).double().mean()
    print(
        f"{name}: RMSE {error.square().mean().sqrt():#.3g}, mean deviation {deviation.mean():.3g}, "
        f"95% coverage {coverage:.3f}, {seconds:.0f} s, {memory:.2f} GB",
        flush=True,
    )


def fit_and_report(name: str, X: Tensor, y: Tensor, test_X: Tensor, test_y: Tensor, solver: str) -> None:
    start = time.process_time()
    model = gpc.ConstrainedGP(X, y, solver=solver).fit()
    print(
        f"fitted after {time.process_time() - start:.0f} s",
        *model.gps[0].decisions.values(),
        sep="\n",
        flush=True,
    )
    posterior = model.posterior(test_X, observation_noise=True)
    report(name, start, posterior.mean[:, 0] - test_y, posterior.variance[:, 0].sqrt())


def satellite(folder: str, solver: str) -> None:
    data = np.load(Path(folder) / "heaton_satellite.npz")
    X, y = torch.tensor(np.stack([data["lon"], data["lat"]], 1)), torch.tensor(data["temp"])
    train, test = data["train"], data["test"]
    if solver != "gpboost":
        fit_and_report(solver, X[train], y[train], X[test], y[test], solver)
        return
    import gpboost

    start, trend = time.process_time(), np.c_[np.ones(len(X)), X - X[train].mean(0)]
    options = {
        "cov_function": "exponential",
        "gp_approx": "vecchia",
        "num_neighbors": 20,
        "num_parallel_threads": 1,
    }
    peer = gpboost.GPModel(gp_coords=X[train].numpy(), **options)
    peer.fit(y=y[train].numpy(), X=trend[train])
    found = peer.predict(
        gp_coords_pred=X[test].numpy(), X_pred=trend[test], predict_var=True, predict_response=True
    )
    report("GPBoost", start, torch.tensor(found["mu"]) - y[test], torch.tensor(found["var"]).sqrt())


def series(X: Tensor, power: int) -> Tensor:
    k = torch.arange(1, 601, dtype=X.dtype)
    parts = [
        (math.pi * k * part[..., None]).sin().prod(-2) @ k**-power for part in X.reshape(-1, 2).split(2048)
    ]
    return torch.cat(parts).reshape(X.shape[:-1])


def pde(points: str) -> None:
    """-Δu + u³ = f on the unit square, with u = Σ sin(kπx) sin(kπy) / k⁶."""
    square, count = Box([0, 0], [1, 1]), int(points)
    known = [
        gpc.NonlinearEquation(
            lambda X, u, laplacian: u**3 - laplacian,
            [Identity(), Laplacian()],
            lambda X: 2 * math.pi**2 * series(X, 4) + series(X, 6) ** 3,
            num_points=count,
        ),
        gpc.Equation(Identity(), where=square.boundary, num_points=4 * round(count**0.5)),
    ]
    start, test_X = time.process_time(), square.sample(2000, seed=7)
    none = test_X[:0]
    model = gpc.ConstrainedGP(none, none[:, :1], known, domain=square).fit()
    print(
        f"fitted after {time.process_time() - start:.0f} s",
        *model.gps[0].decisions.values(),
        sep="\n",
        flush=True,
    )
    posterior = model.posterior(test_X)
    report(f"{count:,} points", start, posterior.mean[:, 0] - series(test_X, 6), posterior.variance.sqrt())


def rough(rows: str) -> None:
    """256 waves from 3 to 3,000 radians across the square, with the spectrum of a Brownian surface, plus noise."""
    torch.manual_seed(0)
    radii = torch.logspace(math.log10(3), math.log10(3000), 256, dtype=torch.float64)
    waves = torch.nn.functional.normalize(torch.randn(2, 256, dtype=torch.float64), dim=0) * radii
    phases, X = 2 * math.pi * torch.rand(256), torch.rand(int(rows) + 5000, 2, dtype=torch.float64)
    y = torch.cat([(part @ waves + phases).sin() @ radii**-0.5 for part in X.split(1024)]) / 2.5
    y += 0.05 * torch.randn_like(y)
    fit_and_report(f"{int(rows):,} rows", X[5000:], y[5000:], X[:5000], y[:5000], "auto")


def run(case: str, *arguments: str) -> None:
    torch.set_num_threads(1)
    importlib.import_module("gpytorch_constraints.models")  # before the clock starts
    {"satellite": satellite, "pde": pde, "rough": rough}[case](*arguments)


if __name__ == "__main__":
    shared = 3 if sys.argv[1] == "satellite" else 2
    for each in sys.argv[shared:] or ["auto", "gpboost"]:
        process = multiprocessing.get_context("spawn").Process(target=run, args=(*sys.argv[1:shared], each))
        process.start()
        process.join()
        if process.exitcode:
            sys.exit(f"The run for {each} failed.")
