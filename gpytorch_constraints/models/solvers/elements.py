"""The solver for differential equations that fill the domain: spectral elements, with Laplace's approximation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.means import ZeroMean
from torch import Tensor

from gpytorch_constraints._utils.warn import warn
from gpytorch_constraints.collocation.estimation import solve
from gpytorch_constraints.collocation.expansions import Expansions
from gpytorch_constraints.collocation.laplace import posterior_root, profile_likelihood
from gpytorch_constraints.collocation.least_squares import LeastSquares
from gpytorch_constraints.collocation.mesh import as_table, from_table
from gpytorch_constraints.collocation.problem import Measurements, Problem, Relation, Structure
from gpytorch_constraints.collocation.refinement import estimated_error, suitable_slack
from gpytorch_constraints.collocation.solution import Solution, Space
from gpytorch_constraints.constraints.side_conditions import PeriodicEquation
from gpytorch_constraints.domains.base import Domain
from gpytorch_constraints.exceptions import ApproximationWarning, ConvergenceWarning
from gpytorch_constraints.models.observations.base import Observations
from gpytorch_constraints.models.observations.equations import EquationObservations, learned_coefficients
from gpytorch_constraints.models.priors.prior import Prior
from gpytorch_constraints.models.solvers.base import Conditioned, Functions, PredictiveTerms, Solver
from gpytorch_constraints.models.solvers.uncertain_coefficients import UncertainCoefficients
from gpytorch_constraints.operators.rows import Rows

_NOTABLE_ERROR = 3e-2  # of an output's variation
_RESIZED = ("mesh", "free_mesh", "expansion", "correction", "typical")


def _relations(observations: Sequence[Observations]) -> list[Relation]:
    return [
        Relation(each.equation, each.output)
        for each in observations
        if isinstance(each, EquationObservations)
    ]


class ElementSolver(Solver):
    """Holds the solution that the last fit found. See the package `collocation`.

    Attributes:
        kernels: The prior of each output that the equations leave free, for an output of unit spread.
        sizes: The level, the spread and the scale of each output, `3 x m`.
        typical: The size of each learned coefficient.
    """

    is_structured = True
    includes_coefficients = True
    points_at_once = 1024
    mesh: Tensor
    free_mesh: Tensor
    expansion: Tensor
    correction: Tensor
    typical: Tensor
    sizes: Tensor

    def __init__(
        self, observations: Sequence[Observations], kernels: Sequence[Kernel], domain: Domain
    ) -> None:
        super().__init__()
        self.domain, self.kernels, like = domain, torch.nn.ModuleList(kernels), observations[0].y
        self.prior = Prior(ZeroMean(), kernels[0])
        equations = [each for each in _relations(observations) if each.equation.fills(domain)]
        measured = [len(each) > 0 for each in observations[: len(kernels)]]
        self.structure = Structure.of(equations, measured, domain, like)
        for name in _RESIZED:
            self.register_buffer(name, like.new_zeros((0, 4) if name.endswith("mesh") else 0))
        self.register_buffer("sizes", like.new_zeros(3, len(kernels)))

    def measured(self, observations: Sequence[Observations]) -> list[tuple[Observations, Tensor]]:
        """Those with data in the domain, each with the rows that are."""
        bounds = self.domain.bounds.to(self.sizes)
        data = [
            (each, (each.X.clamp(*bounds) == each.X).all(-1)) for each in observations if each.is_measured
        ]
        return [(each, inside) for each, inside in data if inside.any()]

    def problem(self, observations: Sequence[Observations]) -> Problem:
        data = []
        for each, rows in self.measured(observations):
            is_learned = each.likelihood is not None and each.likelihood.raw_noise.requires_grad
            y, variance = each.targets().detach()[rows], each.noise().detach()[rows]
            data.append(Measurements(each.X[rows], each.operator, each.output, y, variance, is_learned))
        relations, coefficients = _relations(observations), learned_coefficients(observations)
        if len(self.typical) == coefficients.size:
            coefficients.typical = coefficients.typical.maximum(self.typical)
        equations = [each for each in relations if each.equation.fills(self.domain)]
        conditions = [each for each in relations if not each.equation.fills(self.domain)]
        kernels: list[Any] = list(self.kernels)
        return Problem(
            self.domain, equations, conditions, data, coefficients, self.structure, kernels, self.sizes
        )

    def keep(self, problem: Problem, solution: Solution) -> None:
        space = solution.space
        self.mesh, self.free_mesh = (as_table(mesh, self.sizes) for mesh in (space.mesh, space.free_mesh))
        self.expansion, self.typical = solution.coefficients, problem.coefficients.typical
        self.correction = self.correction[:0] if solution.correction is None else solution.correction
        self.sizes = torch.stack([solution.level, solution.spread, solution.scale])

    def kept(self, problem: Problem) -> Solution | None:
        if not len(self.mesh):
            return None
        space = Space.on(problem, from_table(self.mesh), from_table(self.free_mesh))
        if space.size != len(self.expansion):
            raise ValueError(
                "The loaded solution is of other equations. Call fit(), or load the matching state."
            )
        level, spread, scale = self.sizes.clone()
        correction = self.correction.clone() if len(self.correction) else None
        return Solution(space, self.expansion.clone(), level, spread, scale, correction)

    @torch.no_grad()
    def _solution(self, problem: Problem) -> Solution:
        """For the present data and coefficients, which may have changed since the fit."""
        if (solution := self.kept(problem)) is None:
            return solve(problem, learn=False)
        system = LeastSquares(problem, solution.space)
        return system.minimise(solution, suitable_slack(system, solution), learn=False)[0]

    def log_evidence(self, observations: Sequence[Observations]) -> Tensor:
        problem = self.problem(observations)
        return profile_likelihood(problem, self._solution(problem))

    @torch.no_grad()
    def condition(self, observations: Sequence[Observations]) -> Conditioned:
        problem, m, d = self.problem(observations), len(self.kernels), self.domain.dim
        solution = self._solution(problem)
        size, root = solution.space.size, posterior_root(problem, solution, learned=len(self.mesh) > 0)
        repeating = {
            (r.output, r.equation.source.dim)
            for r in problem.conditions
            if isinstance(r.equation, PeriodicEquation)
        }
        expansions = Expansions.of(
            problem, solution, [[(j, dim) in repeating for dim in range(d)] for j in range(m)]
        )
        columns = [
            root[:size, :size],
            *([] if solution.correction is None else [solution.correction[:, None]]),
        ]
        far = torch.cat([root.new_zeros(m, m), root.new_ones(m).diag()])
        mean = torch.cat([solution.coefficients, solution.level, root.new_zeros(m)])[:, None]
        given = _Solved(
            expansions, mean, torch.block_diag(torch.cat(columns, 1), far), _notes(problem, solution)
        )
        if len(root) == size:
            return given
        sensitivity = partial(expansions, torch.nn.functional.pad(root[:size, size:], (0, 0, 0, 2 * m)))
        return UncertainCoefficients(given, sensitivity, len(root) - size)

    def require_smooth(self, rows: Rows) -> None:
        """Polynomials have every derivative within an element."""

    def assess(self, conditioned: Conditioned, observations: Sequence[Observations]) -> list[str]:
        assert isinstance(conditioned, _Solved)
        notes = list(conditioned.notes)
        used = sum(int(rows.sum()) for _, rows in self.measured(observations))
        if unused := sum(len(each) for each in observations if each.is_measured) - used:
            text = f"{unused} added row(s) lie outside the domain of the equations, and are left out"
            notes.append((text, ApproximationWarning, "Build the model with a wider domain=."))
        for text, category, way_out in notes:
            if category is not None:
                warn(f"{text[0].upper()}{text[1:]}. {way_out}", category)
        return [text for text, *_ in notes]

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        for name in _RESIZED:
            own = getattr(self, name)
            setattr(
                self,
                name,
                own.new_zeros(state_dict.get(f"{prefix}{name}", own).shape)
                if f"{prefix}{name}" in state_dict
                else own,
            )
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


#: What to report, the warning that it deserves if any, and what to do about it.
Note = tuple[str, type[Warning] | None, str]


def _notes(problem: Problem, solution: Solution) -> list[Note]:
    shape = " x ".join(str(len(partition.sizes)) for partition in solution.space.mesh)
    error = estimated_error(problem, solution)
    text = (
        f"the solution has {solution.space.size:,} coefficients on {shape} element(s), and its intervals include a "
        f"discretisation error of about {error:.0e} of its variation"
    )
    way_out = "It has a singularity, or more detail than the largest mesh resolves: try a smaller domain."
    notes: list[Note] = [(text, None if error < _NOTABLE_ERROR else ApproximationWarning, way_out)]
    if problem.structure.fluxes:
        places = sorted(
            {(jump.dim, round(jump.position, 9)) for own in problem.structure.broken for jump in own}
        )
        text = ", ".join(f"input {dim} is {position:.6g}" for dim, position in places)
        notes.append((f"a coefficient jumps, and the flux is continuous, where {text}", None, ""))
    if len(problem.singular):
        points = ", ".join(
            f"({x:.6g}, {y:.6g})" for x, y in dict.fromkeys(map(tuple, problem.singular.tolist()))
        )
        notes.append(
            (
                f"boundary values jump or end at {points}, and no equation is checked in line with those",
                None,
                "",
            )
        )
    if not problem.is_linear:
        notes.append(("nonlinear equations are linearised about the solution for its uncertainty", None, ""))
    if not solution.converged or not math.isfinite(error):
        notes.append(
            ("Gauss-Newton did not converge", ConvergenceWarning, "Call fit(), or give a better start=.")
        )
    return notes


@dataclass(eq=False)
class _Solved(Conditioned):
    """The function `centre + factor c`, as tables of `expansions`, for standard normal `c`."""

    expansions: Expansions
    centre: Tensor
    factor: Tensor
    notes: Sequence[Note]
    nugget: float = 0.0

    def __post_init__(self) -> None:
        self.loc = self.factor.new_zeros(1, self.factor.shape[1])
        self.root = torch.ones_like(self.loc).diag_embed()

    def mean(self, rows: Sequence[Rows]) -> Tensor:
        return self.expansions(self.centre, rows)[..., 0]

    def read(self, rows: Sequence[Rows]) -> PredictiveTerms:
        return PredictiveTerms(self.mean(rows), self.expansions(self.factor, rows))

    def functions(self, draws: Tensor, seed: int) -> Functions:
        return _Drawn(self.expansions, self.centre + self.factor @ draws.T)


@dataclass(frozen=True, eq=False)
class _Drawn:
    expansions: Expansions
    table: Tensor

    def __call__(self, rows: Sequence[Rows]) -> Tensor:
        return self.expansions(self.table, rows).movedim(-1, 0)
