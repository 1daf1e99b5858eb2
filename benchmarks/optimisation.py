"""Bayesian optimisation against SingleTaskGP: the time to optimise acquisition functions, and regret on six problems.

python benchmarks/optimisation.py speed [--seeds 20] [qLogNEI] [qKG]
python benchmarks/optimisation.py regret [--seeds 20] [--noisy] [--jobs 1] [--keep FOLDER] [--plot FILE] [PROBLEM ...]
"""

import argparse
import itertools
import multiprocessing
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from botorch.acquisition import qKnowledgeGradient, qLogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from common import single_task_gp
from torch.quasirandom import SobolEngine

import gpytorch_constraints as gpc
from gpytorch_constraints.operators import D

STEPS = 16
RESOLUTION = 1e-6  # of a regret, since the optimum itself is found by a search


def cube(d: int) -> torch.Tensor:
    return torch.tensor([[0.0] * d, [1.0] * d])


@dataclass(frozen=True)
class Problem:
    """Maximise the first column of `f` on the unit cube, while any second column is at most 0.

    With a `target`, bring the first column as near to it as possible instead. If the outcome `is_positive`, a
    `SingleTaskGP` of its logarithm is a second control. The noise is a share of the outcome if `is_relative`.
    """

    f: Callable
    d: int
    known: Callable
    noise: float
    start: int
    is_positive: bool = False
    is_relative: bool = False
    target: float | None = None

    def objective(self, Y: torch.Tensor, X: torch.Tensor | None = None) -> torch.Tensor:
        return Y[..., 0] if self.target is None else -(Y[..., 0] - self.target).abs()

    def feasible_value(self, Y: torch.Tensor) -> torch.Tensor:
        return self.objective(Y).where((Y[:, 1:] <= 0).all(-1), -torch.inf)


def budgeted(X):
    gain = (torch.tensor([1.0, 0.7, 0.5, 0.8]) * (4 * X).log1p()).sum(-1)
    cost = (torch.tensor([1.0, 1.5, 0.8, 1.2]) * X**2).sum(-1) + X[..., 0] * X[..., 2] - 1
    return torch.stack([gain, cost], -1)


def loss(X):
    shifted = X - torch.tensor([0.3, 0.65, 0.45])
    return -((torch.tensor([6.0, 3.0, 9.0]) * shifted**2).sum(-1) + 2 * shifted[..., :2].sum(-1) ** 2)[
        ..., None
    ].log1p()


def reaction_yield(X):
    peak = (-2 * (X[..., 2:] - torch.tensor([0.3, 0.7, 0.55, 0.4])).square().sum(-1)).exp()
    return (torch.sigmoid(5 * X[..., 0] - 1.5) * (1 - 0.7 * (-3 * X[..., 1]).exp()) * peak)[..., None]


def bumpy(X):
    return ((5 * X + torch.tensor([0.0, 1.0, 2.0])).sin().sum(-1) - 3 * (X - 0.4).square().sum(-1))[..., None]


def throughput(X):
    """Three stages in series, less two losses, times the effect of two settings."""
    capacities = torch.stack(
        [0.3 + X[..., 0], 0.5 + 1.5 * X[..., 1] ** 2, 0.2 + (X[..., 2] + 0.01).sqrt()], -1
    )
    losses = (1 - 0.4 * X[..., 3] ** 2) / (1 + 0.8 * X[..., 4] * (1.2 - X[..., 0]))
    settings = (-3 * (X[..., 5:] - torch.tensor([0.65, 0.3])).square().sum(-1)).exp()
    return (losses * settings / capacities.reciprocal().sum(-1))[..., None]


def potency(X):
    """A Hill curve in a mixture of three doses, two of which act together."""
    dose = X[..., 0] ** 2 + 0.6 * X[..., 1] + 0.3 * X[..., 2].sqrt() + 1.5 * X[..., 0] * X[..., 1]
    return (0.05 + dose**4 / (dose**4 + 1.8**4))[..., None]


def gradients(X):
    (slopes,) = torch.autograd.grad(bumpy(leaf := X.clone().requires_grad_()).sum(), leaf)
    return [gpc.Observed(D(i), X, slopes[:, i], 1e-6) for i in range(X.shape[1])]


PROBLEMS = {
    "budget": Problem(budgeted, 4, lambda X: [gpc.Increasing(range(4))], 0.02, 5),
    "loss": Problem(loss, 3, lambda X: [gpc.Bounded(upper=0)], 0.01, 5),
    "yield": Problem(
        reaction_yield, 6, lambda X: [gpc.Increasing([0, 1]), gpc.Bounded(0, 1)], 0.01, 6, is_positive=True
    ),
    "gradients": Problem(bumpy, 3, gradients, 0.01, 3),
    "throughput": Problem(
        throughput, 7, lambda X: [gpc.Increasing([0, 1, 2]), gpc.Decreasing([3, 4])], 0.03, 7, True, True
    ),
    "target": Problem(potency, 3, lambda X: [gpc.Increasing([0, 1, 2])], 0.01, 4, True, True, target=0.7),
}
STOCK, LOGARITHMIC, OURS = "SingleTaskGP", "SingleTaskGP, log outcome", "ConstrainedGP"
COLOURS = {STOCK: "C0", OURS: "C1", LOGARITHMIC: "C2"}


def surrogate(name: str, problem: Problem, X: torch.Tensor, Y: torch.Tensor):
    bounds = cube(problem.d)
    if name == OURS:
        return gpc.ConstrainedGP(X, Y, problem.known(X), domain=bounds).fit()
    if name == STOCK:
        return single_task_gp(X, Y, bounds)
    # Additive noise can make a measurement negative.
    return single_task_gp(X, (Y if problem.is_relative else Y.clamp_min(problem.noise)).log(), bounds)


def optimum(problem: Problem) -> float:
    best = torch.full((problem.d,), 0.5)
    for k in range(40):  # a shrinking random search
        X = torch.cat([best[None], best + 0.8**k * (2 * torch.rand(20_000, problem.d) - 1)]).clamp(0, 1)
        best = X[problem.feasible_value(problem.f(X)).argmax()]
    return problem.objective(problem.f(best)).item()


def run(problem: Problem, seed: int, name: str, noisy: bool) -> torch.Tensor:
    """The best true feasible value after the start and after each step."""
    torch.manual_seed(seed)
    X, bounds = SobolEngine(problem.d, scramble=True, seed=seed).draw(problem.start), cube(problem.d)
    errors = problem.noise * torch.randn(problem.start + STEPS, problem.f(X).shape[1])
    for _ in range(STEPS):
        Y = problem.f(X) * errors[: len(X)].exp() if problem.is_relative else problem.f(X) + errors[: len(X)]
        model, undo = surrogate(name, problem, X, Y), torch.exp if name == LOGARITHMIC else torch.clone
        acquisition = (qLogNoisyExpectedImprovement if noisy else qLogExpectedImprovement)(
            model,
            X if noisy else problem.feasible_value(Y).max().clamp_min(problem.objective(Y).min()),
            sampler=SobolQMCNormalSampler(torch.Size([256])),
            objective=GenericMCObjective(lambda draws, X=None, undo=undo: problem.objective(undo(draws))),
            constraints=[lambda y: y[..., 1]] if Y.shape[1] > 1 else None,
        )
        options = {"maxiter": 25}
        new, _ = optimize_acqf(acquisition, bounds, q=1, num_restarts=3, raw_samples=96, options=options)
        X = torch.cat([X, new])
    values = problem.f(X)
    return (
        problem.feasible_value(values)
        .clamp_min(problem.objective(problem.f(0 * X[0])).clamp_max(problem.objective(values).min()))
        .cummax(0)
        .values[problem.start - 1 :]
    )


def prepare() -> None:
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore")


def surrogates(name: str) -> list[str]:
    return [STOCK, LOGARITHMIC, OURS] if PROBLEMS[name].is_positive else [STOCK, OURS]


def regrets(name: str, seed: int, model: str, noisy: bool, keep: Path | None) -> np.ndarray:
    """The `STEPS + 1` regrets of one model. Each model has its own folder in `keep`, and a kept run is not repeated."""
    file = keep and keep / model.replace(", ", "-").replace(" ", "-") / f"{name}-{seed}{'-noisy' * noisy}.npy"
    if file and file.exists():
        return np.load(file)
    prepare()
    torch.manual_seed(0)
    found = optimum(PROBLEMS[name]) - run(PROBLEMS[name], seed, model, noisy).numpy()
    if file:
        file.parent.mkdir(parents=True, exist_ok=True)
        np.save(file, found)
    return found


def regret(options: argparse.Namespace) -> None:
    names, seeds = options.problems or list(PROBLEMS), options.seeds
    rows = -(-len(names) // 3)
    figure, axes = plt.subplots(rows, 3, figsize=(10, 3 * rows), squeeze=False, layout="constrained")
    for name, axis in zip(names, axes.flat, strict=False):
        jobs = itertools.product([name], range(seeds), surrogates(name), [options.noisy], [options.keep])
        if options.jobs == 1:
            runs = np.stack(list(itertools.starmap(regrets, jobs)))
        else:
            with multiprocessing.get_context("spawn").Pool(options.jobs) as pool:
                runs = np.stack(pool.starmap(regrets, jobs, chunksize=1))
        *controls, ours = runs.clip(RESOLUTION).reshape(seeds, -1, STEPS + 1).swapaxes(0, 1)
        counts = PROBLEMS[name].start + np.arange(STEPS + 1)
        for label, found in zip(surrogates(name), [*controls, ours], strict=True):
            low, median, high = np.quantile(found, [0.25, 0.5, 0.75], axis=0)
            axis.semilogy(counts, median, label=label, color=COLOURS[label])
            axis.fill_between(counts, low, high, alpha=0.2, color=COLOURS[label])
        axis.set(title=name, xlabel="evaluations", xticks=counts[::4])
        for k, (label, stock) in itertools.product(
            (STEPS // 2, STEPS), zip(surrogates(name), controls, strict=False)
        ):
            own, other = np.median(ours[:, k]), np.median(stock[:, k])
            print(
                f"{name}, {counts[k]} evaluations: median regret {own:.3g} against {other:.3g} "
                f"of {label} ({own / other:.2f}); lower in {(ours[:, k] < stock[:, k]).sum()} of {seeds} seeds",
                flush=True,
            )
    figure.supylabel("regret (median and quartiles)")
    lines = {line.get_label(): line for axis in axes.flat for line in axis.lines}
    figure.legend(lines.values(), lines.keys(), loc="outside upper center", ncols=3)
    figure.savefig(options.plot, dpi=90)


# Each gives an acquisition function, and the arguments of its optimiser.
ACQUISITIONS = {
    "qLogNEI": lambda model, X: (
        qLogNoisyExpectedImprovement(model, X),
        {"q": 2, "num_restarts": 10, "raw_samples": 512},
    ),
    "qKG": lambda model, X: (
        qKnowledgeGradient(model, num_fantasies=16),
        {"q": 1, "num_restarts": 4, "raw_samples": 64, "options": {"maxiter": 50}},
    ),
}


def speed(acquisitions: list[str], seeds: int) -> None:
    cases = {
        "SingleTaskGP": None,
        "bounded": [gpc.Bounded(0, 1)],
        "monotone in one input, bounded": [gpc.Increasing(0), gpc.Bounded(0, 1)],
        "monotone in two, bounded": [gpc.Increasing([0, 1]), gpc.Bounded(0, 1)],
        "monotone in three, bounded": [gpc.Increasing([0, 1, 2]), gpc.Bounded(0, 1)],
        "monotone in all four, bounded": [gpc.Increasing(range(4)), gpc.Bounded(0, 1)],
    }
    times = {(acquisition, name): [] for acquisition in acquisitions for name in cases}

    def seconds(acquisition: str, model, X: torch.Tensor) -> float:
        start = time.process_time()
        function, options = ACQUISITIONS[acquisition](model, X)
        optimize_acqf(function, cube(4), **options)
        return time.process_time() - start

    for seed in range(seeds):
        torch.manual_seed(seed)
        X = torch.rand(25, 4)
        Y = torch.sigmoid(X.sum(-1, True) - 2 + 0.3 * (3 * X[:, 3:]).sin()) + 0.02 * torch.randn(25, 1)
        for name, known in cases.items():
            model = (
                single_task_gp(X, Y, cube(4))
                if known is None
                else gpc.ConstrainedGP(X, Y, known, domain=cube(4)).fit()
            )
            _ = model.posterior(X).mean
            for acquisition in acquisitions:
                if seed == 0 and known is None:  # what BoTorch loads on first use is not timed
                    seconds(acquisition, model, X)
                times[acquisition, name].append(seconds(acquisition, model, X))
        print(f"Means over {seed + 1} data set(s)")
        for (acquisition, name), found in times.items():
            ratio = np.mean(found) / np.mean(times[acquisition, STOCK])
            print(f"  {acquisition}, {name}: {np.mean(found):.2f} s ({ratio:.1f} times)", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=["speed", "regret"])
    parser.add_argument("problems", nargs="*")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--noisy", action="store_true", help="use qLogNEI in place of qLogEI")
    parser.add_argument("--plot", default="regret.png")
    parser.add_argument("--jobs", type=int, default=1, help="how many seeds run at once")
    parser.add_argument("--keep", type=Path, help="a folder for each run's result, from which a run resumes")
    options = parser.parse_intermixed_args()
    prepare()
    if options.what == "speed":
        speed(options.problems or list(ACQUISITIONS), options.seeds)
    else:
        regret(options)


if __name__ == "__main__":
    main()
