"""The first mesh and the first guess at a solution."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from gpytorch_constraints._utils.sizes import rms, spread
from gpytorch_constraints.collocation.least_squares import LeastSquares
from gpytorch_constraints.collocation.mesh import Mesh, Partition
from gpytorch_constraints.collocation.points import condition_points
from gpytorch_constraints.collocation.problem import Problem
from gpytorch_constraints.collocation.refinement import GAUSS_POINTS, MOST_UNKNOWNS
from gpytorch_constraints.collocation.smoothing import Smooth
from gpytorch_constraints.collocation.solution import Solution, Space
from gpytorch_constraints.operators import Identity
from gpytorch_constraints.operators.coefficients import evaluate
from gpytorch_constraints.operators.output import by_output


def informed_interval(problem: Problem) -> tuple[float, float]:
    """With one input, an interval that holds all data and conditions, beyond which the equations alone decide."""
    low, high = problem.domain.bounds[:, 0].tolist()
    conditions = [each.equation for each in problem.conditions]
    is_local = all(operator.is_differential for each in conditions for operator in each.operators)
    points = [data.X for data in problem.data]
    points += [condition_points(problem, (Partition((low, high), (1,)),), each) for each in conditions]
    if problem.structure.free or problem.structure.fluxes or not is_local or not points:
        return low, high
    first, last, margin = torch.cat(points).min().item(), torch.cat(points).max().item(), (high - low) / 128
    if last - first < margin:
        return max(first - margin, low), min(last + margin, high)
    # A short remainder, as the default domain has around the data, is not worth stepping through.
    return low if first - low < 0.1 * (last - first) else first, high if high - last < 0.1 * (
        last - first
    ) else last


def _graded(partition: Partition, singular: Sequence[float]) -> Partition:
    """With two layers of short elements at each singular point."""
    for _ in range(2):
        partition = partition.refined([any(ends) for ends in partition.ends_at(singular).T], 0, singular)
    return partition


def _medians(breakpoints: np.ndarray, times: np.ndarray) -> list[float]:
    """Points that split the elements with far more than their share of the data, where change is probably fast."""
    most = max(4, 3 * len(times) / len(breakpoints))

    def of(own: np.ndarray) -> list[float]:
        half = len(own) // 2
        return [*of(own[:half]), float(own[half]), *of(own[half:])] if len(own) > most else []

    return [point for own in np.split(times, times.searchsorted(breakpoints)) for point in of(own)]


def _meshes(problem: Problem, smooth: Mapping[int, Smooth]) -> tuple[Mesh, Mesh]:
    """Those of the determined outputs and of the free ones."""
    d, jumps = problem.domain.dim, problem.structure.jumps
    count = max((len(data.y) for data in problem.data), default=0)
    if d > 1:
        singular = problem.singular.T.tolist()
        ends = [
            [*own, *(j.position for j in jumps if j.dim == dim), *singular[dim]]
            for dim, own in enumerate(problem.domain.bounds.T.tolist())
        ]
        size, free_size = (12 if count else GAUSS_POINTS, 12) if d == 2 else (5, 4)
        return tuple(
            _graded(Partition.through(e, size), s) for e, s in zip(ends, singular, strict=True)
        ), tuple(Partition.through(e, free_size) for e in ends)
    low, high = informed_interval(problem)
    needed = max(
        [min(count / 3, 16), 2, *((high - low) / (2 * each.lengthscale) for each in smooth.values())]
    )
    if problem.structure.free or (high - low > problem.domain.bounds.diff(dim=0).item() / 16 and not count):
        needed = max(needed, 16 if problem.structure.free else 8)
    elements = math.ceil(
        min(needed, max(count / 2, 16), MOST_UNKNOWNS / (4 * GAUSS_POINTS * problem.num_outputs))
    )
    inner = [jump.position for jump in jumps if low < jump.position < high]
    points = [low, high, *inner, *np.linspace(low, high, elements + 1).tolist()]
    if count:
        points += _medians(
            np.sort(points), torch.cat([data.X for data in problem.data]).unique().cpu().numpy()
        )
    return (Partition.through(points, GAUSS_POINTS),), (Partition.through(points, 4),)


def _known_values(problem: Problem, mesh: Mesh, output: int) -> Tensor:
    """All measurements and prescribed values of an output itself."""
    found = [data.y for data in problem.data if by_output(data.operator, data.output) == {output: Identity()}]
    for each in problem.prescribing(output):
        found.append(each.right_side(condition_points(problem, mesh, each)).detach())
    return torch.cat([problem.like.new_zeros(0), *found])


def first_guess(problem: Problem, smooth: Mapping[int, Smooth]) -> Solution:
    """For each output the user's `start`, or else the fit to its data alone, or else a constant."""
    space = Space.on(problem, *_meshes(problem, smooth))
    known = [_known_values(problem, space.mesh, j) for j in range(problem.num_outputs)]
    guesses: dict[int, Callable[[Tensor], Tensor]] = dict(smooth)
    for relation in problem.equations:
        for j in dict(relation.terms):
            if (start := relation.equation.start_of(j)) is not None:
                guesses[j] = lambda X, start=start: evaluate(start, X).detach().expand(len(X))  # type: ignore[misc]
                known[j] = known[j] if len(known[j]) else guesses[j](space.bases[j].nodes)
    level = torch.stack([values.mean().nan_to_num() for values in known])
    sizes = torch.stack([spread(values) * values.any() for values in known])
    system = LeastSquares(problem, space)

    def guess(fallback: float) -> Solution:
        def function(X: Tensor, j: int) -> Tensor:
            return (
                guesses[j](X)
                if j in guesses
                else (level[j] if len(known[j]) else 0 * level[j] + fallback).expand(len(X))
            )

        blank = Solution(space, level, level, sizes, torch.ones_like(level))
        return _with_spreads(system, blank.interpolating(space, function))

    try:
        return guess(0.0)
    except ValueError:  # zero is a singular point of many equations, as of a logarithm or a quotient
        return guess(1.0)


def _with_spreads(system: LeastSquares, solution: Solution) -> Solution:
    """Fill in the spreads that are zero, so that each such output could balance the other terms of an equation."""
    problem, sizes = system.problem, solution.spread.clone()
    lengths = sizes.new_tensor([partition.widths.sum() for partition in solution.space.mesh]) / 3
    tangents, balances = system.tangents(replace(solution, spread=solution.scale), learn=True), []
    for rows, tangent in zip(system.sets, tangents, strict=True):
        if rows in system.equations and not tangent.norms.any():
            raise ValueError(f"{rows.name} has no non-zero slope at the first guess. Give a better start=.")
        gains = torch.zeros_like(sizes)
        for (j, _, orders), slopes in tangent.partials.items():
            gains[j] += rms(slopes) / (lengths ** lengths.new_tensor(orders)).prod()
        balances.append((rms(tangent.values), gains))
    for _ in range(len(sizes)):
        needs = torch.stack([(residual + gains @ sizes) / gains for residual, gains in balances]).nan_to_num(
            0, 0
        )
        least = needs.where(needs > 0, torch.inf).amin(0).nan_to_num(posinf=0)
        sizes = torch.where(sizes > 0, sizes, least)
    sizes = torch.where(sizes > 0, sizes, 1.0)
    if (learned := problem.coefficients).size:  # likewise for a coefficient that starts at zero
        terms = [
            (residual + gains @ sizes) / each.learned.square().mean(0).sqrt()
            for (residual, gains), each in zip(balances, tangents, strict=True)
        ]
        least = torch.stack(terms).nan_to_num(torch.inf, torch.inf).amin(0).nan_to_num(posinf=1.0)
        learned.typical = torch.where(learned.typical > 0, learned.typical, least)
    return replace(solution, spread=sizes, scale=sizes)
