"""Objects as plain data, which `torch.load(weights_only=True)` reads, and back.

An object is written as the name of its class and its attributes, so a new constraint or option needs no code
here. Reading calls no constructor, and looks up only the classes and functions that `_CLASSES`, `_FUNCTIONS` and
`_METHODS` admit. Anything else is foreign: the file has a name for it, under which it is passed in again.
"""

import collections
import datetime as dt
import enum
import importlib
import inspect
import types
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from gpytorch.utils import transforms
from scipy.spatial import KDTree
from torch import Tensor
from torch.distributions import Transform

from gpytorch_constraints.bases import spline

_CLASSES = (
    "gpytorch_constraints",
    *(f"gpytorch.{part}" for part in ("constraints", "kernels", "likelihoods", "means", "module", "priors")),
    "gpytorch.utils.quadrature",
    "botorch.models.kernels",
    "botorch.models.transforms",
    "torch.distributions",
    *(f"torch.nn.modules.{part}" for part in ("activation", "container", "linear", "module")),
)
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "exp": torch.exp,
    "log": torch.log,
    "sigmoid": torch.sigmoid,
    "softplus": torch.nn.functional.softplus,
    "inv_sigmoid": transforms.inv_sigmoid,
    "inv_softplus": transforms.inv_softplus,
    "constant_mean_hook": importlib.import_module(
        "gpytorch.means.constant_mean"
    )._ensure_updated_strategy_flag_set,
    "spline_hook": spline._follow_loaded_breakpoints,
}
_METHODS = ("_param", "_closure", "_load_state_hook_ignore_shapes")  # how GPyTorch's priors and hooks end
_SEQUENCES: dict[str, Any] = {kind.__name__: kind for kind in (list, tuple, set, frozenset, torch.Size)}
_MAPPINGS: dict[str, Any] = {kind.__name__: kind for kind in (dict, collections.OrderedDict)}
_ATOMS = (type(None), bool, int, float, str, torch.dtype)

Node = Any  # one of _ATOMS, or a tuple of a tag and its plain contents


class ForeignError(Exception):
    """The writer met something that it cannot write."""

    def __init__(self, value: object) -> None:
        super().__init__(describe(value))


def describe(value: object) -> str:
    if inspect.isroutine(value):
        return f"the function {value.__name__}"
    return f"an object of the class {type(value).__name__}"


def _is_admitted(module: str) -> bool:
    return any(module == prefix or module.startswith(f"{prefix}.") for prefix in _CLASSES)


def _is_plain_class(kind: type) -> bool:
    return _is_admitted(kind.__module__) and "." not in kind.__qualname__


class Writer:
    """Turns objects into nodes. One that is met twice is written once, and is one object when it is read.

    Attributes:
        foreign: The foreign objects that were given a name.
    """

    def __init__(self) -> None:
        self.foreign: dict[str, object] = {}
        self._seen: dict[int, tuple[int, object]] = {}  # the objects are held, so that no id is reused

    def has_written(self, value: object) -> bool:
        return id(value) in self._seen

    def write(self, value: Any, *, name_foreign: Callable[[object, str], str] | None = None) -> Node:
        """The node for `value`. If that raises a `ForeignError`, the writer is left as it was.

        Args:
            value: Any object.
            name_foreign: Gives a foreign object its name, from itself and the attribute that holds it.
        """
        before = dict(self.foreign), dict(self._seen)
        self._name_foreign = name_foreign
        try:
            return self._node(value, "")
        except ForeignError:
            self.foreign, self._seen = before
            raise

    def _node(self, value: Any, attribute: str) -> Node:
        kind = type(value)
        if kind in _ATOMS:
            return value
        if self.has_written(value):
            return "again", self._seen[id(value)][0]
        if kind in _SEQUENCES.values():
            return kind.__name__, [self._node(item, attribute) for item in value]
        if kind in _MAPPINGS.values():
            return kind.__name__, [
                (self._node(k, attribute), self._node(v, str(k))) for k, v in value.items()
            ]
        if isinstance(value, Tensor) and value.layout == torch.strided:
            tag = "parameter" if isinstance(value, torch.nn.Parameter) else "tensor"
            return tag, self._number(value), value.detach().clone(), value.is_leaf and value.requires_grad
        if (node := self._value(value, attribute)) is not None:
            return node
        if (
            _is_plain_class(kind)
            and hasattr(value, "__dict__")
            and not isinstance(value, tuple | dict | list)
        ):
            number = self._number(value)
            return (
                "object",
                number,
                kind.__module__,
                kind.__name__,
                self._node(value.__getstate__(), attribute),
            )
        if self._name_foreign is None:
            raise ForeignError(value)
        name = next((key for key, known in self.foreign.items() if known is value), None)
        self.foreign[name := name or self._name_foreign(value, attribute)] = value
        return "foreign", name

    def _number(self, value: object) -> int:
        self._seen[id(value)] = len(self._seen), value
        return len(self._seen) - 1

    def _value(self, value: Any, attribute: str) -> Node:
        """The node for a value of the standard library, NumPy or SciPy, or for one of ours that extends those."""
        kind = type(value)
        if _is_plain_class(kind) and isinstance(value, str | enum.Enum | tuple):
            plain = (
                value.value
                if isinstance(value, enum.Enum)
                else str(value)
                if isinstance(value, str)
                else (*value,)
            )
            return "value", kind.__module__, kind.__name__, self._node(plain, attribute)
        if isinstance(value, np.ndarray | np.generic):
            array = np.asarray(value)
            if array.dtype.kind == "O":
                return "objects", array.shape, self._node(array.ravel().tolist(), attribute)
            data = torch.from_numpy(np.frombuffer(array.tobytes(), np.uint8).copy())
            return "array", array.dtype.str, array.shape, data, isinstance(value, np.generic)
        if isinstance(value, dt.date):
            return "datetime" if isinstance(value, dt.datetime) else "date", value.isoformat()
        if isinstance(value, dt.timedelta):
            return "timedelta", value.days, value.seconds, value.microseconds
        if isinstance(value, range | slice):
            return kind.__name__, value.start, value.stop, value.step
        if isinstance(value, torch.device):
            return "device", str(value)
        if isinstance(value, KDTree):
            return "KDTree", self._node(value.data, attribute)
        if isinstance(value, types.MethodType) and value.__name__.endswith(_METHODS):
            is_ours = _is_plain_class(type(value.__self__))
            return ("method", self._node(value.__self__, attribute), value.__name__) if is_ours else None
        return next((("function", name) for name, known in _FUNCTIONS.items() if known is value), None)


class Reader:
    """Turns nodes back into objects, in the order in which they were written, given the `foreign` ones by name."""

    def __init__(self, foreign: Mapping[str, object]) -> None:
        self._foreign = foreign
        self._seen: dict[int, Any] = {}

    def read(self, node: Node) -> Any:
        if type(node) in _ATOMS:
            return node
        match node:
            case (tag, items) if tag in _SEQUENCES:
                return _SEQUENCES[tag]([self.read(item) for item in items])
            case (tag, pairs) if tag in _MAPPINGS:
                return _MAPPINGS[tag]([(self.read(key), self.read(value)) for key, value in pairs])
            case ("again", number):
                return self._seen[number]
            case ("foreign", name):
                return self._foreign.get(name)
            case ("tensor", number, data, learned):
                return self._seen.setdefault(number, data.requires_grad_(learned))
            case ("parameter", number, data, learned):
                return self._seen.setdefault(number, torch.nn.Parameter(data, learned))
            case ("object", number, module, name, state):
                made = self._seen[number] = object.__new__(self._class(module, name))
                if hasattr(type(made), "__setstate__"):
                    made.__setstate__(self.read(state))
                else:
                    vars(made).update(self.read(state) or {})
                if isinstance(made, Transform) and name != "_InverseTransform":
                    made._inv = None  # a cache, whose form differs between versions of torch
                return made
            case ("value", module, name, plain) if issubclass(kind := self._class(module, name), enum.Enum):
                return kind(self.read(plain))
            case ("value", module, name, plain):
                return (str if isinstance(plain, str) else tuple).__new__(
                    self._class(module, name), self.read(plain)
                )
            case ("objects", shape, items):
                return np.fromiter(self.read(items), dtype=object).reshape(shape)
            case ("array", dtype, shape, data, is_scalar):
                array = np.frombuffer(data.cpu().numpy().tobytes(), np.dtype(dtype)).reshape(shape).copy()
                return array[()] if is_scalar else array
            case ("date" | "datetime" as tag, written):
                return getattr(dt, tag).fromisoformat(written)
            case ("timedelta", *parts):
                return dt.timedelta(*parts)
            case ("range" | "slice" as tag, *parts):
                return (range if tag == "range" else slice)(*parts)
            case ("device", name):
                return torch.device(name)
            case ("KDTree", points):
                return KDTree(self.read(points))
            case ("method", owner, name) if name.endswith(_METHODS):
                return types.MethodType(getattr(type(found := self.read(owner)), name), found)
            case ("function", name) if name in _FUNCTIONS:
                return _FUNCTIONS[name]
        raise ValueError(f"it has an entry of the unknown kind {node[0]!r}")

    def _class(self, module: str, name: str) -> Any:
        found = getattr(importlib.import_module(module), name, None) if _is_admitted(module) else None
        if not (isinstance(found, type) and _is_plain_class(found)):
            raise ValueError(f"it names {module}.{name}, which is no class that a model is made of")
        return found
