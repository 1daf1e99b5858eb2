"""Rows of several operators, arranged by point so that a neighbourhood's covariance takes one kernel call."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn.functional import pad

from gpytorch_constraints.kernels.calculus.covariances import operator_covariance
from gpytorch_constraints.kernels.vecchia.radial import RadialSum
from gpytorch_constraints.operators import Identity, Operator
from gpytorch_constraints.operators.autodiff import Orders
from gpytorch_constraints.operators.base import Sum
from gpytorch_constraints.operators.derivatives import derivative_of
from gpytorch_constraints.operators.output import outputs_in
from gpytorch_constraints.operators.rows import Rows
from gpytorch_constraints.operators.tabulated import Weighted

_HOST_CHUNK, _DEVICE_CHUNK = 2**18, 2**23  # matrix entries at a time: to stay in cache, and to fill a GPU


def is_local(operator: Operator) -> bool:
    """Whether it is a sum of derivatives of one output at one point, as the rows of a table must be."""
    return operator.is_differential and not outputs_in(operator)


def chunk_size(entries: int, device: torch.device) -> int:
    """How many neighbourhoods to work on at once, if each has this many matrix entries."""
    return max((_HOST_CHUNK if device.type == "cpu" else _DEVICE_CHUNK) // max(entries, 1), 16)


@dataclass(frozen=True, eq=False)
class Column:
    """A differential operator on one output at each of `n` points: one for all, or `n` coefficients for each term."""

    output: int
    operator: Operator | dict[Orders, Tensor]

    @classmethod
    def of(cls, rows: Rows) -> "Column":
        """That of rows, whose points are numbered across any batch."""
        if not is_local(rows.operator) or rows.operator.constant_terms(rows.X.shape[-1]) is not None:
            return cls(rows.output, rows.operator)
        terms = rows.operator.expand(rows.X)
        return cls(rows.output, {k: c.expand(rows.X.shape[:-1]).flatten() for k, c in terms.items()})

    def rows(self, X: Tensor, index: Tensor) -> Rows:
        """The rows at the points `X`, which are those numbered `index`."""
        if isinstance(self.operator, Operator):
            # As a sum, even values take the formulas for derivatives, which are quicker on small batched matrices.
            return Rows(X, Sum((self.operator,)) if X.ndim > 2 else self.operator, self.output)
        terms = (Weighted(values[index], derivative_of(orders)) for orders, values in self.operator.items())
        return Rows(X, Sum(tuple(terms)), self.output)


@dataclass(frozen=True, eq=False)
class RowTable:
    """Up to `p` rows at each of `n` points. The first columns are the values of the outputs.

    Attributes:
        X: `n x d` points. Blocks of rows with equal points share them.
        columns: The `p` operators.
        is_present: `n x p` flags for the rows that exist.
        places: For each of the blocks that it was made of, its first point, its length and its column.
    """

    X: Tensor
    columns: list[Column]
    is_present: Tensor
    places: list[tuple[int, int, int]]

    @classmethod
    def of(cls, blocks: Sequence[Rows], outputs: int) -> "RowTable":
        """The table of these rows, which all have differential operators."""
        groups: list[tuple[int, Tensor, set[int]]] = []  # the first point, the points, the columns in use
        members: list[list[tuple[int, Rows]]] = [[] for _ in range(outputs)]
        column_outputs, places, n = list(range(outputs)), [], 0
        for rows in blocks:
            is_value = rows.operator == Identity()
            taken = rows.output if is_value else None
            group = next((g for g in groups if taken not in g[2] and torch.equal(g[1], rows.X)), None)
            if group is None:
                groups.append(group := (n, rows.X, set()))
                n += len(rows)
            free = (j for j, k in enumerate(column_outputs) if j >= outputs and k == rows.output)
            column = rows.output if is_value else next((j for j in free if j not in group[2]), len(members))
            if column == len(members):
                members.append([])
                column_outputs.append(rows.output)
            group[2].add(column)
            members[column].append((group[0], rows))
            places.append((group[0], len(rows), column))
        X = torch.cat([points for _, points, _ in groups])
        columns = [Column(k, Identity()) for k in range(outputs)]
        columns += [_joined(own, n) for own in members[outputs:]]
        table = cls(X, columns, X.new_zeros(0), places)
        return replace(table, is_present=table.arrange([X.new_ones(len(rows)) for rows in blocks]) > 0)

    def arrange(self, values: Sequence[Tensor]) -> Tensor:
        """The `n x p` table of one vector for each block, with zeros elsewhere."""
        table = self.X.new_zeros(len(self.X), len(self.columns))
        for (start, length, column), own in zip(self.places, values, strict=True):
            table[start : start + length, column] = own
        return table

    def with_values(self, outputs: int, extra: Tensor) -> "RowTable":
        """The table that also has each output's value at every point, and at the further points `extra`."""
        is_present = torch.cat([self.is_present, self.is_present.new_zeros(len(extra), len(self.columns))])
        is_present[:, :outputs] = True
        columns = self.mapped(lambda values: pad(values, (0, len(extra)))).columns
        return RowTable(torch.cat([self.X, extra]), columns, is_present, self.places)

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "RowTable":
        """The table with `function` applied to each vector of coefficients."""
        columns = [
            replace(each, operator={k: function(c) for k, c in each.operator.items()})
            if isinstance(each.operator, dict)
            else each
            for each in self.columns
        ]
        return replace(self, columns=columns)

    def tensors(self) -> list[Tensor]:
        """All the numbers that it holds."""
        varying = (each.operator for each in self.columns if isinstance(each.operator, dict))
        return [self.X, self.is_present, *(values for terms in varying for values in terms.values())]

    def rows(self, index: Tensor) -> list[Rows]:
        """Those at the `... x m` points `index`, one column after another."""
        X = self.X[index]
        return [column.rows(X, index) for column in self.columns]

    def mask(self, index: Tensor) -> Tensor:
        """`... x (m p)` flags for the rows that exist, one point after another. An index of -1 has none."""
        return (self.is_present[index] & (index >= 0)[..., None]).flatten(-2)

    def by_point(self, values: Tensor, dim: int = -1) -> Tensor:
        """Reorder a negative `dim` from the order of `rows` to that of `mask`."""
        if len(self.columns) == 1:
            return values
        return values.unflatten(dim, (len(self.columns), -1)).transpose(dim - 1, dim).flatten(dim - 1, dim)

    def cross_covariance(self, kernel: Kernel, rows: Sequence[Rows], index: Tensor) -> Tensor:
        """The `... x q x (m p)` covariances of other rows with those at `index`; zero for the missing ones."""
        return (
            self.by_point(operator_covariance(kernel, rows, self.rows(index)))
            * self.mask(index)[..., None, :]
        )

    def covariance(self, kernel: Kernel, index: Tensor, noise: Tensor) -> Tensor:
        """That of the rows at `b x m` points, plus their `n x p` noise. Missing rows are standard normals."""
        if len(self.columns) == 1:
            matrix = RadialSum.of(kernel, self.X).within(self.X[index])
        else:
            rows = self.rows(index)
            matrix = self.by_point(self.by_point(operator_covariance(kernel, rows, rows)), -2)
        mask = self.mask(index)
        if not mask.all():
            matrix = matrix * (mask[..., :, None] & mask[..., None, :])
        return matrix + noise[index].flatten(-2).where(mask, 1).diag_embed()


def _joined(members: Sequence[tuple[int, Rows]], n: int) -> Column:
    """One column for blocks that start at different points."""
    first = Column.of(members[0][1])
    if isinstance(first.operator, Operator) and all(rows.operator == first.operator for _, rows in members):
        return first
    terms: dict[Orders, Tensor] = {}
    for start, rows in members:
        for orders, values in rows.operator.expand(rows.X).items():
            terms[orders] = terms.get(orders, 0) + pad(
                values.expand(len(rows)), (start, n - start - len(rows))
            )
    return Column(first.output, terms)
