"""Training data that came as tables: their rows paired and checked, and their columns encoded."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from gpytorch_constraints._utils.checks import as_float_tensor
from gpytorch_constraints._utils.warn import warn
from gpytorch_constraints.exceptions import ConstraintWarning
from gpytorch_constraints.tables.cells import Frame, is_table, read_table, require_same_order
from gpytorch_constraints.tables.columns import Column
from gpytorch_constraints.tables.schema import Schema


@dataclass(frozen=True, eq=False)
class Encoded:
    """Numbers, with the schema that says what they stand for. A model takes one as `train_X` or `train_Y`."""

    values: Any
    schema: Schema


def read_training(
    X: Any, Y: Any, per_row: Mapping[str, Any], prefix: str = "train_"
) -> tuple[Encoded, Encoded, dict[str, Any]]:
    """Encode the arguments that are tables, and leave the others as they are.

    Args:
        X: The inputs.
        Y: The outcomes. A row may lack some of them, but not all.
        per_row: The other arguments that may have a value for each row, by name.
        prefix: Of the names of `X` and `Y` in messages.
    """
    x_name, y_name = f"{prefix}X", f"{prefix}Y"
    given = {x_name: X, y_name: Y, **per_row}
    given |= {name: read_table(value, name) for name, value in given.items() if is_table(value)}
    require_same_order({name: value.index for name, value in given.items() if isinstance(value, Frame)})
    given = _without_empty_rows(given, x_name, y_name)
    inputs, outcomes = _inputs(given[x_name], x_name), _outcomes(given[y_name], y_name)
    if isinstance(given[x_name], Frame) and isinstance(given[y_name], Frame):
        _warn_of_outcomes_among(inputs, outcomes)
    return inputs, outcomes, {name: encode_like(outcomes.schema, given[name], name) for name in per_row}


def _warn_of_outcomes_among(inputs: Encoded, outcomes: Encoded) -> None:
    """The name alone does not show it, since pandas passes a column's name on to what is computed from it."""
    names, source = inputs.schema.names, inputs.schema.source
    for k, name in enumerate(outcomes.schema.names if outcomes.schema.is_named else ()):
        if name in names and np.array_equal(inputs.values[:, names.index(name)], outcomes.values[:, k]):
            warn(f"{source} holds the outcome {name!r} itself. Drop that column from it.", ConstraintWarning)


def encode_like(outputs: Schema, value: Any, argument: str) -> Any:
    """Values that go with the outcomes. A table with a column for each output is matched to them by name."""
    if not is_table(value):
        return value
    table = read_table(value, argument)
    is_matched = outputs.is_named and set(outputs.names) <= set(table.names)
    schema = (
        Schema(outputs.source, tuple(map(Column, outputs.names)), True) if is_matched else Schema(argument)
    )
    values = schema.encode(table, argument, may_be_missing=values_may_lack(table))
    return values[:, 0] if values.shape[1] == 1 else values


def encode_observations(X: Any, Y: Any, per_row: Mapping[str, Any], outputs: Schema) -> tuple[Any, list[Any]]:
    """New outcomes `Y` at `X`, and the values in `per_row`, as numbers in the order of a model's outputs."""
    given = {"X": X, "Y": Y, **per_row}
    frames = {name: read_table(value, name) for name, value in given.items() if is_table(value)}
    require_same_order({name: frame.index for name, frame in frames.items()})
    if (frame := frames.get("Y")) is not None:
        if len(outputs.columns) == len(frame.columns) == 1:  # a single column needs no name
            outputs = replace(outputs, is_named=False)
        Y = outputs.encode(Y, "Y", may_be_missing=values_may_lack(frame))
    others = [encode_like(outputs, frames.get(name, value), name) for name, value in per_row.items()]
    return Y, others


def values_may_lack(table: Frame) -> bool:
    """Whether every row has a value, so that an empty cell can mean that one of several was not measured."""
    return not empty_rows(table).any()


def empty_rows(table: Frame) -> np.ndarray:
    return np.logical_and.reduce([column.missing for column in table.columns])


def _without_empty_rows(given: dict[str, Any], x_name: str, y_name: str) -> dict[str, Any]:
    X, Y = given[x_name], given[y_name]
    if not isinstance(X, Frame) or not (empty := empty_rows(X)).any():
        return given
    unmeasured = empty_rows(Y) if isinstance(Y, Frame) else as_float_tensor(Y, y_name).isnan().cpu().numpy()
    if unmeasured.shape[:1] != empty.shape:
        return given
    empty &= unmeasured.reshape(len(X), -1).all(1)
    if empty.all():
        raise ValueError(f"Every row of {x_name} and {y_name} is empty.")
    if not empty.any():
        return given
    warn(
        f"Dropped {empty.sum():,} empty row(s) of {x_name} and {y_name}, the first being {X.row(int(empty.argmax()))}.",
        ConstraintWarning,
    )
    return {name: select_rows(value, np.flatnonzero(~empty), len(X)) for name, value in given.items()}


def select_rows(value: Any, rows: np.ndarray, count: int) -> Any:
    """These rows of a table, array or list of `count` rows. Anything else is returned as it is."""
    if isinstance(value, Frame):
        return value.rows(rows) if len(value) == count else value
    if isinstance(value, list | tuple) and len(value) == count:
        return [value[k] for k in rows]
    return value[rows] if isinstance(value, Tensor | np.ndarray) and value.shape[:1] == (count,) else value


def _inputs(X: Any, name: str) -> Encoded:
    if not isinstance(X, Frame):
        return X if isinstance(X, Encoded) else Encoded(X, Schema(name))
    schema = Schema.of(X, name)
    return Encoded(schema.encode(X, name), schema)


def _outcomes(Y: Any, name: str) -> Encoded:
    if not isinstance(Y, Frame):
        return Y if isinstance(Y, Encoded) else Encoded(Y, Schema(name))
    columns = []
    for column in map(Column.of, Y.columns):
        if column.categories and not column.has_numeric_labels:
            raise TypeError(
                f"{name} must hold numbers, but its column {column.name!r} holds labels such as "
                f"{column.labels()[0]!r}. For classes, use estimators.ConstrainedGPClassifier."
            )
        columns.append(Column(column.name) if column.categories else column)
    schema = Schema(name, tuple(columns), Y.is_named)
    return Encoded(schema.encode(Y, name, may_be_missing=values_may_lack(Y)), schema)
