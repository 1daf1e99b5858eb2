"""Refining the mesh until the equations hold between their points."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from gpytorch_constraints._utils.progress import progress
from gpytorch_constraints._utils.sizes import rms
from gpytorch_constraints.collocation.least_squares import LeastSquares
from gpytorch_constraints.collocation.mesh import by_element
from gpytorch_constraints.collocation.points import fresh_points
from gpytorch_constraints.collocation.problem import Problem
from gpytorch_constraints.collocation.residuals import Residuals
from gpytorch_constraints.collocation.solution import Solution, Space
from gpytorch_constraints.domains import Box

GAUSS_POINTS = 8  # in an element along one input, to begin with
MOST_UNKNOWNS = 2600
LARGEST_ON_A_LINE, _LARGEST_ON_A_BOX, _LARGEST = 12, 24, 34  # Gauss points along one input, before halving
_MOST_LEVELS = 50


def fresh_residuals(problem: Problem, solution: Solution) -> tuple[Tensor, Tensor]:
    """Points between the collocation points, and each equation's relative residuals there."""
    X = fresh_points(problem, solution.space.mesh)
    sets = (Residuals.of_equation(relation, X, solution.space) for relation in problem.equations)
    return X, torch.stack([each.relative(solution) for each in sets])


def least_slack(problem: Problem) -> float:
    """Data call for more, since their own rows must keep some digits beside the heavy ones."""
    return 1e-12 if not problem.data else 1e-9 if problem.domain.dim == 1 else 1e-7


def suitable_slack(system: LeastSquares, solution: Solution) -> float:
    """The least, or where the equations cannot be met exactly, about the residual that they are left with.

    With less, whatever the equations leave open would be decided by their discretisation error.
    """
    problem = system.problem
    if problem.is_square:
        return least_slack(problem)
    left = rms(torch.cat([each.relative(solution) for each in system.equations])).item()
    return max(least_slack(problem), min(left if problem.data else 1e-2 * left, 1e-5))


def _indicators(problem: Problem, solution: Solution) -> list[Tensor]:
    """For each input and element along it, an estimate of the relative error that the element causes."""
    mesh = solution.space.mesh
    if len(mesh) == 1:
        X, residuals = fresh_residuals(problem, solution)
        widths = X.new_tensor(mesh[0].widths)
        # An error in a derivative grows with the distance from the element.
        reach = (widths.sum() / widths) ** max(int(problem.structure.orders.max()) - 1, 0)
        return [by_element(mesh, X, residuals.amax(0), "amax") * reach]
    if not isinstance(
        problem.domain, Box
    ):  # coefficients say little where the elements reach beyond the domain
        return [solution.level.new_ones(len(partition.sizes)) for partition in mesh]
    terms = [
        basis.highest_terms(solution.coefficients[own] / scale)
        for j, (basis, own, scale) in enumerate(
            zip(solution.space.bases, solution.space.slices, solution.scale, strict=True)
        )
        if j not in problem.structure.free
    ]
    return [torch.stack(along).amax(0) for along in zip(*terms, strict=True)]


def _finer(problem: Problem, space: Space, indicators: list[Tensor], tolerance: float) -> Space | None:
    """The space with its worst elements refined, unless all are good enough or it would be too large."""
    is_box, worst = isinstance(problem.domain, Box), max(each.max().item() for each in indicators)
    largest = LARGEST_ON_A_LINE if problem.domain.dim == 1 else _LARGEST_ON_A_BOX if is_box else _LARGEST
    for share in (1e-3 if problem.domain.dim == 1 else 0.03, 0.3):
        marks = [
            [
                error > max(tolerance, share * worst)
                and width > 1e-9 * own.widths.sum()
                and (is_box or size < largest)
                for error, width, size in zip(errors.tolist(), own.widths, own.sizes, strict=True)
            ]
            for errors, own in zip(indicators, space.mesh, strict=True)
        ]
        inputs = zip(space.mesh, marks, problem.singular.T.tolist(), strict=True)
        mesh = tuple(own.refined(marked, largest, singular) for own, marked, singular in inputs)
        if mesh != space.mesh and (finer := Space.on(problem, mesh, space.free_mesh)).size <= MOST_UNKNOWNS:
            return finer
    return None


def refine(
    problem: Problem,
    solution: Solution,
    tolerance: float,
    solve: Callable[[LeastSquares, Solution], Solution],
) -> Solution:
    """Solve on ever finer meshes, until the relative error is about `tolerance` or the mesh is as fine as allowed."""
    coarser: Solution | None = None
    # Least squares leaves errors that the residuals understate, so they are estimated from two meshes.
    failures, compares, change = 0, not problem.is_square, math.inf
    with progress("Solving", "meshes") as advance:
        for _ in range(_MOST_LEVELS):
            advance(1)
            system = LeastSquares(problem, solution.space)
            for _ in range(4):  # the weights and the prior suit a solution of about the expected scale
                before, solution = solution.scale, solve(system, solution).rescaled(problem)
                if (solution.scale / before).log().abs().max() < math.log(30):
                    break
            failures = 0 if solution.converged else failures + 1
            if failures > (1 if problem.data else 4):  # a finer mesh is not what Gauss-Newton lacks
                break
            if coarser is not None and compares:
                step = solution.coefficients - coarser.coefficients
                earlier, change = change, estimated_error(problem, replace(solution, correction=step))
                # If the changes shrink slowly, those that are still to come add up to more than the last.
                ratio = min(max(change / (earlier + 1e-300), 0.5), 0.75)
                solution = replace(solution, correction=ratio / (1 - ratio) * step)
                if max(change, rms(fresh_residuals(problem, solution)[1]).item()) < tolerance:
                    break
            is_first = coarser is None and compares
            finer = _finer(
                problem, solution.space, _indicators(problem, solution), -1 if is_first else tolerance
            )
            if finer is None:
                break
            coarser = solution = solution.moved_to(finer)
    return solution


def estimated_error(problem: Problem, solution: Solution) -> float:
    """The largest relative error of an output: in several inputs, what the last refinement changed."""
    if solution.correction is None:
        return max(each.max().item() for each in _indicators(problem, solution))
    return (replace(solution, coefficients=solution.correction).sizes(problem) / solution.scale).max().item()
