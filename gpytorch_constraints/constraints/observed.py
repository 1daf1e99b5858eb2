"""Measurements of an operator applied to the function."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpytorch_constraints._utils.checks import (
    Indices,
    Table,
    as_float_tensor,
    as_table,
    as_variances,
)
from gpytorch_constraints.constraints.base import Constraint, as_operator
from gpytorch_constraints.constraints.equations import coupled_columns, require_named_outputs
from gpytorch_constraints.domains.base import Domain
from gpytorch_constraints.operators import Operator
from gpytorch_constraints.tables.cells import Frame, is_table, read_table, require_same_order
from gpytorch_constraints.tables.schema import Schema
from gpytorch_constraints.tables.training import select_rows


def _as_numbers(value: Any, name: str, headers: Sequence[str]) -> Tensor:
    """A float64 copy in which a vector is one column. A table with these headers is put in their order."""
    if isinstance(value, Frame):
        order = [value.names.index(each) for each in headers] if set(value.names) == set(headers) else None
        value = Schema(name).encode(value, name, may_be_missing=True)
        value = value if order is None else np.take(value, order, 1)
    numbers = as_float_tensor(value, name).detach().to("cpu", torch.float64, copy=True)
    return numbers[:, None] if numbers.ndim == 1 else numbers


class Observed(Constraint):
    """Noisy measurements `Y` of `operator f` at `X`, such as one partial derivative at some points.

    Args:
        operator: What was measured.
        X: `k x d` points or a table of them, which need not be those of the training data.
        Y: `k` values, or one column for each output that it applies to. NaN means not measured.
        Yvar: Their noise variances: a number or like `Y`, with 0 for exact values. The default is to learn one.
        output: See `Constraint`.
    """

    _headers: tuple[str, ...] = ()  # of Y, if it is a table

    def __init__(
        self,
        operator: Operator,
        X: Table,
        Y: Table,
        Yvar: Table | float | None = None,
        *,
        output: Indices | None = None,
    ) -> None:
        self.operator = as_operator(operator)
        given = {"X": X, "Y": Y, "Yvar": Yvar}
        tables = {name: read_table(value, name) for name, value in given.items() if is_table(value)}
        require_same_order({name: table.index for name, table in tables.items()})
        self._headers = tuple(tables["Y"].names) if "Y" in tables else ()
        points = tables["X"] if "X" in tables else as_float_tensor(X, "X")
        values = _as_numbers(tables.get("Y", Y), "Y", self._headers)
        missing = values.isnan()
        count = len(as_table(values.masked_fill(missing, 0), "Y"))
        if isinstance(points, Tensor) and points.ndim == 0:
            as_table(points, "X")  # raises
        if len(points) != count:
            raise ValueError(f"X has {len(points)} rows and Y has {count}. Give one of each for each point.")
        rows = (~missing).any(1).nonzero()[:, 0].numpy()
        self.Y, self.Yvar = values[rows], None
        if Yvar is not None:
            variances = _as_numbers(tables.get("Yvar", Yvar), "Yvar", self._headers)
            if variances.ndim == 2 and len(variances) == count and variances.shape[1] in (1, values.shape[1]):
                variances = variances.expand_as(values).masked_fill(missing, 0)
            self.Yvar = as_variances(variances, values, "Yvar")[rows]
        super().__init__(output=output, at=select_rows(points, rows, count) if len(rows) else None)

    def for_outputs(self, outputs: Schema) -> list[Constraint]:
        """With the columns of `Y` matched by name, and one `Observed` for each column if some have gaps.

        :meta private:
        """
        if coupled_columns(self):
            return [self] if len(self.Y) else []
        gaps, columns = self.Y.isnan(), self.output
        if outputs.is_named and len(outputs.columns) > 1 and set(self._headers or [""]) <= set(outputs.names):
            named = tuple(outputs.position(header, self) for header in self._headers)
            columns = named if columns is None or set(columns) == set(named) else columns
        if len(self.Y) and columns == self.output and not gaps.any():
            return [self]
        columns = columns or tuple(range(self.Y.shape[1]))
        if len(columns) != self.Y.shape[1]:
            return [self]  # `validate` says what is wrong
        parts = []
        for k, output in enumerate(columns):
            if self.at is not None and (kept := ~gaps[:, k]).any():
                parts.append(part := copy.copy(self))
                part.output, part.at, part.Y = (output,), self.at[kept], self.Y[kept, k, None]
                part.Yvar = None if self.Yvar is None else self.Yvar[kept, k, None]
                part.at_table, part._headers = None, ()
        return list(parts)

    def applies_to(self, output: int) -> bool:
        """One that couples outputs counts for the first that it names.

        :meta private:
        """
        return columns[0] == output if (columns := coupled_columns(self)) else super().applies_to(output)

    def column(self, output: int) -> int:
        """The column of `Y` that measures an output."""
        if coupled_columns(self):
            return 0
        return output if self.output is None else self.output.index(output)

    def used_operators(self) -> list[Operator]:
        return [self.operator]

    def validate(self, domain: Domain, num_outputs: int) -> None:
        super().validate(domain, num_outputs)
        require_named_outputs(self, num_outputs)
        count = 1 if coupled_columns(self) else num_outputs if self.output is None else len(self.output)
        if self.Y.shape[1] != count:
            raise ValueError(
                f"{self}: Y has {self.Y.shape[1]} column(s) for {count} output(s). Give one Observed for each "
                "operator, and say with output= which outputs were measured."
            )

    def _arguments(self) -> list[str]:
        return [repr(self.operator)]
