"""What is to be solved: equations throughout the domain, side conditions, and measurements."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.optimize
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpytorch_constraints.collocation.coefficients import LearnedCoefficients
from gpytorch_constraints.collocation.corners import CornerFunctions
from gpytorch_constraints.collocation.jumps import Jump, find_jumps, integrated, interfaces
from gpytorch_constraints.collocation.singularities import singular_points
from gpytorch_constraints.constraints.equations import Collocated, Equation
from gpytorch_constraints.domains import Box, Polygon
from gpytorch_constraints.domains.base import Domain
from gpytorch_constraints.operators import Identity, Operator, Output
from gpytorch_constraints.operators.coefficients import evaluate
from gpytorch_constraints.operators.difference import Difference, moved_to
from gpytorch_constraints.operators.output import by_output


@dataclass(frozen=True)
class Relation:
    """An equation, and the output that its operators act on unless they name one."""

    equation: Collocated
    output: int

    @cached_property
    def terms(self) -> list[tuple[int, Operator]]:
        """Each operator's part for each output."""
        return [term for op in self.equation.operators for term in by_output(op, self.output).items()]


@dataclass(eq=False)
class Measurements:
    """`n` values `y` of `operator` at `X`, with `n` noise variances, whose common factor may be learned."""

    X: Tensor
    operator: Operator
    output: int
    y: Tensor
    variance: Tensor
    is_learned: bool


def derivative_orders(equations: Sequence[Relation], num_outputs: int, X: Tensor) -> np.ndarray:
    """The highest derivative in each equation, of each output, along each input; -1 where an output is absent."""
    orders = np.full((len(equations), num_outputs, X.shape[-1]), -1)
    for k, relation in enumerate(equations):
        for j, operator in relation.terms:
            orders[k, j] = np.max([orders[k, j], *operator.expand(X)], 0)
    return orders


@dataclass(frozen=True, eq=False)
class Structure:
    """What the equations imply for the discretisation.

    Attributes:
        orders: For each output and input, the highest derivative that the equations take.
        free: The outputs that no equation is left to determine, such as an unknown source.
        jumps: Where a coefficient or a right side is discontinuous.
        broken: For each output, those of `jumps` at which a flux is continuous in place of its derivatives.
        fluxes: The conditions that say so.
    """

    orders: np.ndarray
    free: tuple[int, ...]
    jumps: tuple[Jump, ...]
    broken: tuple[frozenset[Jump], ...]
    fluxes: tuple[Relation, ...]
    corners: CornerFunctions | None

    @classmethod
    def of(
        cls, equations: Sequence[Relation], measured: Sequence[bool], domain: Domain, like: Tensor
    ) -> "Structure":
        m = len(measured)
        orders = derivative_orders(equations, m, domain.sample(4, seed=0).to(like))
        # Each equation determines one output: the one that it differentiates most, or else one that is measured.
        scores = np.where(orders.max(-1) < 0, -100.0, orders.max(-1) + 0.5 * np.array(measured))
        matched = zip(*scipy.optimize.linear_sum_assignment(scores, maximize=True), strict=True)
        determined = {int(j) for k, j in matched if scores[k, j] >= 0}
        jumps, fluxes, broken = list[Jump](), list[Relation](), [set[Jump]() for _ in range(m)]
        parameters = [
            p for each in equations for p in each.equation.unknowns(domain.sample(2, seed=0).to(like))
        ]
        coefficients = LearnedCoefficients(list(dict.fromkeys(parameters)), {}, like)
        with coefficients.restored(), torch.no_grad():
            # Learned values on the two sides of an interface may well start out equal.
            shifts = 0.01 * torch.arange(1, coefficients.size + 1).to(like).sqrt().sin()
            coefficients.set(coefficients.get() + shifts * coefficients.vague_deviations() / 10)
            for relation, highest in zip(equations, orders, strict=True):
                for j, operator in relation.terms:
                    for jump in interfaces(relation.equation, operator, domain, like):
                        jump = next((each for each in jumps if each.is_at(jump)), jump)
                        if not any(each.is_at(jump) for each in broken[j]) and highest[j, jump.dim] > 0:
                            broken[j].add(jump)
                            fluxes += _flux_conditions(relation, j, operator, jump, domain)
                        jumps.append(jump)
                jumps += _other_jumps(relation, domain, like)
        return cls(
            orders.max(0).clip(0),
            tuple(j for j in range(m) if j not in determined),
            tuple(jump for k, jump in enumerate(jumps) if not any(map(jump.is_at, jumps[:k]))),
            tuple(map(frozenset, broken)),
            tuple(fluxes),
            CornerFunctions(domain) if isinstance(domain, Polygon) else None,
        )


def _flux_conditions(
    relation: Relation, j: int, operator: Operator, jump: Jump, domain: Domain
) -> list[Relation]:
    plane, found = Box(*moved_to(domain.bounds, jump.dim, jump.position)), []
    # The first integral of a linear equation also takes in what its other outputs carry across.
    terms = relation.terms if isinstance(relation.equation, Equation) else [(j, operator)]
    while any(k == j for k, _ in terms):
        terms = [(k, flux) for k, term in terms if (flux := integrated(term, jump, domain.dim)) is not None]
        if any(k == j for k, _ in terms):
            first, *rest = (
                Difference(flux, jump.dim, jump.below, jump.above) @ Output(k) for k, flux in terms
            )
            found.append(Relation(Equation(sum(rest, first), where=plane), j))
    return found


def _other_jumps(relation: Relation, domain: Domain, like: Tensor) -> list[Jump]:
    """Those of the residual at fixed values of the derivatives, where elements should end."""
    equation = relation.equation

    def residual(X: Tensor) -> Tensor:
        values = []
        for operator in equation.operators:
            terms = [term for part in by_output(operator, 0).values() for term in part.expand(X).values()]
            values.append(sum((0.7 ** (k + 1) * term for k, term in enumerate(terms)), 0 * X[:, 0]))
        return equation.left_side(X, values) - evaluate(equation.rhs, X)

    return find_jumps(residual, domain, like)[0]


@dataclass(frozen=True, eq=False)
class Problem:
    """A system for `len(kernels)` outputs.

    Attributes:
        kernels: The prior of each free output, in units of its `Solution.spread`. The others' are not used.
        like: Gives the device.
    """

    domain: Domain
    equations: Sequence[Relation]
    conditions: Sequence[Relation]
    data: Sequence[Measurements]
    coefficients: LearnedCoefficients
    structure: Structure
    kernels: Sequence[Kernel]
    like: Tensor = field(repr=False)

    @property
    def num_outputs(self) -> int:
        return len(self.kernels)

    @property
    def is_linear(self) -> bool:
        return all(isinstance(each.equation, Equation) for each in (*self.equations, *self.conditions))

    @property
    def is_square(self) -> bool:
        """Whether there are just enough collocation points, so that the equations can be met at them exactly.

        Otherwise there are more, and they are met by least squares. That is the more stable way for partial
        differential equations, but a residual that cannot vanish would pull on whatever the data are to decide.
        """
        is_scalar = len(self.equations) == 1 and isinstance(self.domain, Box) and not len(self.singular)
        return self.domain.dim == 1 or (is_scalar and bool(self.data))

    @cached_property
    def unobserved(self) -> list[int]:
        """In one input, the states of differential equations of which no value is measured or given."""
        known = {j for each in self.data for j in by_output(each.operator, each.output)}
        known.update(j for each in self.conditions for j, _ in each.terms)
        states = np.flatnonzero(self.structure.orders[:, 0]).tolist() if self.domain.dim == 1 else []
        return [j for j in states if self.data and j not in known and j not in self.structure.free]

    def prescribing(self, output: int) -> list[Collocated]:
        """The conditions that give values of an output itself."""
        own = (each for each in self.conditions if dict(each.terms) == {output: Identity()})
        return [each.equation for each in own if isinstance(each.equation, Equation)]

    @cached_property
    def singular(self) -> Tensor:
        """The `k x d` points that the mesh should shrink towards."""
        points = []
        if isinstance(self.domain, Box) and self.domain.dim == 2:
            for j in range(self.num_outputs):
                points += singular_points(self.prescribing(j), self.domain, self.like)
        return self.like.new_tensor(points).reshape(-1, self.domain.dim)

    def thinned(self, most: int) -> "Problem":
        """With at most `most` rows of each set of measurements."""
        data = []
        for each in self.data:
            rows = slice(None, None, -(-len(each.y) // most))
            data.append(replace(each, X=each.X[rows], y=each.y[rows], variance=each.variance[rows]))
        return replace(self, data=data)
