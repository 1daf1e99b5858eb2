"""The residuals of one equation or one set of measurements at some points, and their derivatives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from gpytorch_constraints.collocation.coefficients import LearnedCoefficients
from gpytorch_constraints.collocation.elements import SparseRows
from gpytorch_constraints.collocation.problem import Measurements, Relation
from gpytorch_constraints.collocation.solution import Solution, Space
from gpytorch_constraints.operators import Identity, Operator
from gpytorch_constraints.operators.autodiff import Orders
from gpytorch_constraints.operators.coefficients import evaluate
from gpytorch_constraints.operators.output import by_output
from gpytorch_constraints.operators.stencil import Stencil

#: An output, a set of points (`None` for the rows' own), and a partial derivative.
Partial = tuple[int, tuple[int, int] | None, Orders]


@dataclass(frozen=True, eq=False)
class Tangent:
    """`n` residuals and their derivatives.

    Attributes:
        partials: Those in each partial derivative that the residuals read.
        entries: Those in the basis coefficients, as sparse rows for some outputs.
        learned: The `n x p` in the learned coefficients.
        norms: The length of each row, with the basis coefficients in units of their output's size nearby.
    """

    values: Tensor
    partials: dict[Partial, Tensor]
    entries: list[tuple[int, SparseRows]]
    learned: Tensor
    norms: Tensor

    def write(self, matrix: Tensor, weights: Tensor, space: Space) -> None:
        """Add the weighted rows to an `n x (space.size + p)` matrix."""
        for j, (columns, values) in self.entries:
            matrix.scatter_add_(1, columns + space.slices[j].start, weights[:, None] * values)
        matrix[:, space.size :] = weights[:, None] * self.learned


class Residuals:
    """`function` of the values of some operators at `X`, for solutions in `space`."""

    def __init__(
        self,
        name: object,
        X: Tensor,
        operators: Sequence[Operator],
        output: int,
        function: Callable[[Sequence[Tensor]], Tensor],
        space: Space,
    ) -> None:
        self.name, self.X, self.function = name, X, function
        self._parts = [by_output(operator, output) for operator in operators]
        self._is_static = [not operator.parameters(X) for operator in operators]
        with torch.no_grad():
            self._fixed = [self._stencils(i) for i in range(len(operators))]
        self._rows: dict[Partial, SparseRows] = {}
        for stencils in self._fixed:
            for j, where, stencil in stencils:
                for orders in stencil.terms:
                    if (j, where, orders) not in self._rows:
                        self._rows[j, where, orders] = space.bases[j].rows(stencil.points, orders)

    @classmethod
    def of_equation(cls, relation: Relation, X: Tensor, space: Space) -> "Residuals":
        equation = relation.equation
        fixed = (
            None
            if equation.rhs is not None and (Identity() * equation.rhs).parameters(X)
            else equation.right_side(X).detach()
        )

        def function(values: Sequence[Tensor]) -> Tensor:
            return equation.left_side(X, values) - (evaluate(equation.rhs, X) if fixed is None else fixed)

        return cls(equation, X, equation.operators, relation.output, function, space)

    @classmethod
    def of_data(cls, data: Measurements, space: Space) -> "Residuals":
        return cls(
            data.operator, data.X, [data.operator], data.output, lambda values: values[0] - data.y, space
        )

    def __len__(self) -> int:
        return len(self.X)

    def amplify_highest_derivatives(self, factor: float) -> None:
        highest = max(sum(orders) for *_, orders in self._rows)
        for key, (columns, values) in self._rows.items():
            if sum(key[-1]) == highest > 0:
                self._rows[key] = columns, factor * values

    def _stencils(self, i: int) -> list[tuple[int, tuple[int, int] | None, Stencil]]:
        return [
            (j, None if stencil.points is self.X else (i, k), stencil)
            for j, part in self._parts[i].items()
            for k, stencil in enumerate(part.stencils(self.X))
        ]

    def _partials(self, solution: Solution) -> dict[Partial, Tensor]:
        found = {}
        for (j, where, orders), (columns, values) in self._rows.items():
            expansion = (values * solution.coefficients[solution.space.slices[j]][columns]).sum(-1)
            found[j, where, orders] = expansion if any(orders) else expansion + solution.level[j]
        return found

    def _from(self, partials: dict[Partial, Tensor]) -> Tensor:
        values = []
        for i, is_static in enumerate(self._is_static):
            terms = [
                stencil.total(factor * partials[j, where, orders])
                for j, where, stencil in (self._fixed[i] if is_static else self._stencils(i))
                for orders, factor in stencil.terms.items()
            ]
            values.append(sum(terms[1:], terms[0]))
        return self.function(values)

    @torch.no_grad()
    def __call__(self, solution: Solution) -> Tensor:
        return self._from(self._partials(solution))

    def relative(self, solution: Solution) -> Tensor:
        """Each residual over the length of its row: about the error of a coefficient, as a share of the scale."""
        tangent = self.tangent(solution)
        return (tangent.values / tangent.norms).abs().nan_to_num(0, 0)

    def tangent(self, solution: Solution, learned: LearnedCoefficients | None = None) -> Tangent:
        with torch.enable_grad():
            partials = {key: value.requires_grad_() for key, value in self._partials(solution).items()}
            values = self._from(partials)
            if not values.requires_grad:
                raise ValueError(
                    f"{self.name}: function must compute its result from its arguments, in torch."
                )
            # A residual depends on its own row alone, so one backward pass gives all these derivatives.
            slopes = torch.autograd.grad(
                values.sum(), list(partials.values()), retain_graph=True, materialize_grads=True
            )
            jacobian = _parameter_jacobian(values, learned)
        entries: dict[tuple[int, tuple[int, int] | None], SparseRows] = {}
        for ((j, where, _), (columns, basis)), slope in zip(self._rows.items(), slopes, strict=True):
            term = (slope[:, None] * basis).reshape(len(self), -1)
            entries[j, where] = columns.reshape(term.shape), term + entries.get((j, where), (0, 0))[1]
        rows = [(j, own) for (j, _), own in entries.items()]
        norms = torch.stack([_size_near(solution, j, own[0]) * own[1].norm(dim=-1) for j, own in rows]).norm(
            dim=0
        )
        return Tangent(values.detach(), dict(zip(partials, slopes, strict=True)), rows, jacobian, norms)


def _size_near(solution: Solution, output: int, columns: Tensor) -> Tensor:
    """The output's scale, or less in elements where it is small, so that exponential growth keeps its digits."""
    local = solution.coefficients[solution.space.slices[output]][columns].abs().amax(-1)
    return local.maximum(solution.spread[output]).minimum(solution.scale[output])


def _parameter_jacobian(values: Tensor, learned: LearnedCoefficients | None) -> Tensor:
    """Column by column, by differentiating a vector-Jacobian product in its vector."""
    if learned is None or not learned.size:
        return values.new_zeros(len(values), 0)
    vector = torch.zeros_like(values, requires_grad=True)
    products = torch.autograd.grad(values, learned.parameters, vector, create_graph=True, allow_unused=True)
    columns = []
    for product, size in zip(products, learned.sizes, strict=True):
        for k in range(size):
            if product is None or not product.requires_grad:
                columns.append(torch.zeros_like(values))
            else:
                entry = product.reshape(-1)[k]
                columns += torch.autograd.grad(entry, vector, retain_graph=True, materialize_grads=True)
    return torch.stack(columns, -1).detach() * learned.slopes()
