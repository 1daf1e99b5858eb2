"""Turning what users pass into tensors, with errors that name the argument and the row."""

import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

#: Numbers in any form: a tensor, an array, a data frame, a dict of columns, or nested lists.
Table = Tensor | ArrayLike | Mapping[str, Any]
#: One column or several, by number or name.
Indices = int | str | Iterable[int] | Iterable[str]
#: A number, perhaps a learned one, or a function from `... x n x d` points to `... x n` values.
Source = float | Tensor | Callable[[Tensor], Any]


def as_float_tensor(value: Any, name: str) -> Tensor:
    """A floating tensor from a tensor, array, pandas object, list or number.

    Floating tensors and float32 arrays keep their dtype; everything else becomes float64. Masked entries
    become NaN.
    """
    if not isinstance(value, Tensor):
        try:
            array = np.asarray(value)
            if value is None or array.dtype.kind not in "fiubO":
                raise TypeError(f"its dtype is {array.dtype}")
            dtype = np.float32 if array.dtype == np.float32 else np.float64
            array = np.array(array, dtype=dtype, order="C")
            if isinstance(value, np.ma.MaskedArray):
                array[np.ma.getmaskarray(value)] = np.nan
            value = torch.from_numpy(array)
        except RuntimeError:  # NumPy cannot read tensors that carry a gradient
            raise TypeError(f"{name} must be one tensor. Join its parts with torch.stack.") from None
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{name} must be a rectangular array of real numbers, but this "
                f"{type(value).__name__} is not ({error})."
            ) from None
    if value.layout != torch.strided:
        raise TypeError(f"{name} must be dense, but it is {value.layout}. Call .to_dense() on it.")
    if value.is_complex():
        raise TypeError(f"{name} must be real, but its dtype is {value.dtype}.")
    return value if value.is_floating_point() else value.double()


def first_row(mask: Tensor) -> int:
    """The row (index along the second to last axis, or the only one) of the first true entry."""
    index = mask.nonzero()[0].tolist()
    return index[-2] if len(index) > 1 else index[0] if index else 0


def require_finite(value: Tensor, name: str) -> None:
    """Raise a `ValueError` that names the first row holding NaN or infinity."""
    bad = ~torch.isfinite(value)
    if bad.any():
        what = "NaN" if value[bad][0].isnan() else "an infinite value"
        raise ValueError(f"{name} has {what} in row {first_row(bad)}. Drop that row or fill it in.")


def as_table(value: Any, name: str) -> Tensor:
    """A finite `n x k` floating tensor. A vector is one column."""
    table = as_float_tensor(value, name)
    if table.ndim == 1:
        table = table[:, None]
    if table.ndim != 2 or table.shape[1] == 0:
        raise ValueError(
            f"{name} must be a vector or a table with one row for each point, "
            f"but its shape is {tuple(table.shape)}."
        )
    require_finite(table, name)
    return table


def as_integer(value: Any, name: str, minimum: int = 0) -> int:
    """An `int` of at least `minimum`, from any integral type but `bool`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}.")
    return int(value)


def as_positive(value: object, name: str, advice: str = "") -> float:
    """A finite `float` above 0, from any real type but `bool`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive number, not {value!r}. {advice}".strip())
    return float(value)


def require_flag(value: object, name: str) -> None:
    """Raise unless `value` is a `bool`."""
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, not {value!r}.")


def as_variances(value: Any, Y: Tensor, name: str) -> Tensor:
    """Noise variances with the shape of `Y`, from one number or a table."""
    given = as_float_tensor(value, name).detach()
    table = as_table(given.expand(Y.shape) if given.ndim == 0 else given, name).to(Y)
    if table.shape not in (Y.shape, (len(Y), 1)):
        raise ValueError(
            f"{name} must be one number or have shape {tuple(Y.shape)}, not {tuple(given.shape)}."
        )
    if (table < 0).any():
        raise ValueError(
            f"{name} is negative in row {first_row(table < 0)}. Give variances; 0 means noise-free."
        )
    return table.expand_as(Y).clone()
