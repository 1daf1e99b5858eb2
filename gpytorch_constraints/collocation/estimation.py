"""Solving a problem, and learning its coefficients, noise levels and the priors of its free outputs."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpytorch_constraints._utils.linalg import gaussian_log_density
from gpytorch_constraints._utils.priors import log_prior
from gpytorch_constraints._utils.sizes import spread
from gpytorch_constraints.collocation.least_squares import LeastSquares, Linearisation, free_covariance
from gpytorch_constraints.collocation.marching import extended
from gpytorch_constraints.collocation.problem import Problem
from gpytorch_constraints.collocation.refinement import refine, suitable_slack
from gpytorch_constraints.collocation.smoothing import smooth
from gpytorch_constraints.collocation.solution import Solution
from gpytorch_constraints.collocation.start import first_guess
from gpytorch_constraints.mlls.optimizer import HyperparameterOptimizer
from gpytorch_constraints.operators import Identity

_MOST_SEARCHED = 400  # rows of each set of measurements, while a start is sought
# The slack of the equations, step by step. With much of it the function follows the data, and the coefficients
# only have to match its derivatives, which is a problem with few local optima.
_SLACKS = (1e-2, 2e-3, 5e-4, 1e-4, 2e-5, 4e-6, 4e-7, 2e-8)
_VISCOSITIES = (1000, 100, 30, 10, 4, 2)
_RESOLVED = 1.0  # the shortest lengthscale of a free output, over the mean spacing of its nodes
_ROUNDS = 4  # of learning noise levels and priors


def solve(problem: Problem, *, learn: bool) -> Solution:
    """From scratch. With `learn`, coefficients, noise variances and kernels are updated in place."""
    alone = {}
    for data in reversed(problem.data):
        if data.operator == Identity() and len(data.y) > 2:
            alone[data.output] = smooth(data.X, data.y, data.variance, learn_noise=learn and data.is_learned)
            data.variance = alone[data.output].noise * data.variance
    solution = first_guess(problem, alone)
    if problem.data:
        solution = _search(problem.thinned(_MOST_SEARCHED), solution, learn)
    elif not problem.is_linear and all(each.equation.start is None for each in problem.equations):
        solution = _by_continuation(problem, solution)
    return polish(problem, solution, learn=learn)


def polish(problem: Problem, solution: Solution, *, learn: bool) -> Solution:
    """From a solution that is close, on all of the domain or on a part."""
    enough = (
        0.1 if problem.structure.free else 3e-3
    )  # a fall in the sum of squares, which has more terms then

    def on_one_mesh(system: LeastSquares, solution: Solution) -> Solution:
        for _ in range(_ROUNDS):
            if learn and problem.coefficients.size and problem.domain.dim == 1:
                # Tight equations are a narrow, curved valley, along which the coefficients could only creep.
                solution = system.minimise(solution, _SLACKS[-4], learn=True, steps=10, tolerance=0.05)[0]
            solution, linear = system.minimise(
                solution, suitable_slack(system, solution), learn=learn, tolerance=enough
            )
            if (
                not learn
                or max(_update_noise(system, linear), _update_kernels(system, solution, linear)) < 0.1
            ):
                break
        return solution

    solution = refine(problem, solution, _tolerance(problem), on_one_mesh)
    if problem.domain.dim == 1 and (whole := extended(problem, solution)) is not solution:
        solution = refine(problem, whole, _tolerance(problem), on_one_mesh)
    return solution


def _by_continuation(problem: Problem, solution: Solution) -> Solution:
    """Follow the solution as the weight of the highest derivatives falls to its true value, like a viscosity.

    While they dominate, the equations are nearly linear and have one solution. Where there are several in the end,
    this leads to the smoothest, which Gauss-Newton from a constant can miss.
    """
    for factor in _VISCOSITIES:
        system = LeastSquares(problem, solution.space)
        for rows in system.equations:
            rows.amplify_highest_derivatives(factor)
        slack = max(suitable_slack(system, solution), _SLACKS[-3])
        try:
            found = system.minimise(solution, slack, learn=False, steps=10, tolerance=1)[0]
        except ValueError:  # the true equations may well be defined where these are not
            break
        solution = found if found.converged else solution
    return solution


def _tolerance(problem: Problem) -> float:
    """The relative error to aim at: one that is negligible beside the noise, or else as small as is cheap."""
    noise = min((data.variance.mean().sqrt() / spread(data.y) for data in problem.data), default=0.0)
    if problem.domain.dim == 1:
        return min(max(1e-4 * float(noise), 1e-9), 1e-6)
    return min(max(0.1 * float(noise), 1e-5), 1e-2)


@dataclass(frozen=True, eq=False)
class _Candidate:
    solution: Solution
    position: Tensor
    cost: float


def _search(problem: Problem, start: Solution, learn: bool) -> Solution:
    """Tighten the equations step by step, with the coefficients free from the first step, and held for a while.

    The first way finds them from afar. The second keeps a good start, which noisy derivatives can lead away from.
    """
    learned = problem.coefficients
    origin, candidates, failure = learned.get(), list[_Candidate](), None
    for held in (0, 3, 1) if learn and learned.size else (len(_SLACKS),):
        system, solution = LeastSquares(problem, start.space, only_tighten=True), start
        try:
            for k, slack in enumerate(_SLACKS):
                if k < 4 or slack > suitable_slack(system, solution):
                    solution = system.minimise(solution, slack, learn=k >= held, steps=20, tolerance=0.05)[0]
                    solution = solution.rescaled(problem)
            candidates.append(_Candidate(solution, learned.get(), _cost(system, solution)))
        except ValueError as error:
            failure = error
        if learn:
            learned.set(origin)
        if len(candidates) == 2 and abs(candidates[0].cost - candidates[1].cost) < 0.1:
            break
    if not candidates:
        assert failure is not None
        raise failure
    best = min(candidates, key=lambda candidate: candidate.cost)
    if learn:
        learned.set(best.position)
    return best.solution


def _cost(system: LeastSquares, solution: Solution) -> float:
    """The negative log posterior, with the learned noise levels at their best."""
    problem = system.problem
    weights = system.weights(system.tangents(solution, learn=False), 1e-6)
    squares = [(own * rows(solution)).square().sum() for rows, own in zip(system.sets, weights, strict=True)]
    for k, data in enumerate(problem.data, len(squares) - len(problem.data)):
        squares[k] = len(data.y) * (squares[k] + 1e-6).log() if data.is_learned else squares[k]
    squares.append((system.prior_matrix(solution) @ solution.coefficients).square().sum())
    return (
        torch.stack(squares).sum() / 2 - problem.coefficients.log_prior(problem.coefficients.get())
    ).item()


def _update_noise(system: LeastSquares, linear: Linearisation) -> float:
    """Set each learned variance from its residuals and their degrees of freedom. Returns the largest log change."""
    start, change = system.num_exact, 0.0
    for data in system.problem.data:
        rows, start = slice(start, start + len(data.y)), start + len(data.y)
        if data.is_learned:
            leverages = torch.linalg.solve_triangular(
                linear.factor, linear.jacobian[rows], upper=True, left=False
            )
            left = (len(data.y) - leverages.square().sum()).clamp_min(0)
            residuals = linear.residuals[rows] + linear.jacobian[rows] @ linear.solve(-linear.residuals)
            # The posterior mean of the variance, so that intervals are about as wide as Student's. Data with
            # no degrees of freedom to spare leave it as it was.
            weight = (1 - left).clamp_min(0)
            factor = (residuals.square().sum() + weight) / (left + weight - (left / 2 - 1).clamp(0, 2))
            least = (1e-7 * spread(data.y)) ** 2 / data.variance.mean()
            factor = (factor * least.clamp_min(1)).maximum(least)
            data.variance, change = factor * data.variance, max(change, factor.log().abs().item())
    return change


def _update_kernels(system: LeastSquares, solution: Solution, linear: Linearisation) -> float:
    """Maximise the linearised marginal likelihood in the free outputs' hyperparameters. Returns the gain."""
    problem, space = system.problem, system.space
    kernels = torch.nn.ModuleList(problem.kernels[j] for j in problem.structure.free)
    if not problem.data or not any(parameter.requires_grad for parameter in kernels.parameters()):
        return 0.0
    height, width = linear.jacobian.shape
    is_free = torch.zeros(width, dtype=torch.bool, device=problem.like.device)
    for j in problem.structure.free:
        is_free[space.slices[j]] = True
    # Without their own prior rows, and with all else eliminated, they have a Gaussian likelihood.
    kept = torch.cat([is_free.new_ones(height - width), ~is_free])
    table = torch.cat(
        [linear.jacobian[:, ~is_free], linear.jacobian[:, is_free], linear.residuals[:, None]], 1
    )
    corner = torch.linalg.qr(table[kept], mode="r").R[int((~is_free).sum()) : width, int((~is_free).sum()) :]
    design = corner[:, :-1]
    targets = design @ solution.coefficients[is_free[: space.size]] - corner[:, -1]

    def objective() -> Tensor:
        prior = torch.block_diag(*(free_covariance(problem, solution, j) for j in problem.structure.free))
        covariance = design @ prior @ design.T + torch.ones_like(targets).diag()
        return gaussian_log_density(targets, covariance) + log_prior(kernels)

    search = HyperparameterOptimizer(kernels, objective, {})
    # A field that is rougher than its polynomials would be represented by another, with aliased variance.
    counts = problem.like.new_tensor(space.bases[problem.structure.free[0]].shape)
    shortest = (_RESOLVED * problem.domain.bounds.diff(dim=0).to(counts) / counts).log()
    lengthscales = {p for name, p in kernels.named_parameters() if name.endswith("raw_lengthscale")}
    for axis in (axis for axis in search.axes if axis.parameter in lengthscales):
        axis.low = axis.encode(shortest.minimum(axis.parameter.detach()))
    before = search.value(search.encode())
    search.run([search.encode()], 1, 15)
    return search.value(search.encode()) - before
