"""What has been public stays so. `python -m tests.test_public_names` adds today's names to the list."""

import importlib
import inspect
import re
from pathlib import Path

LIST = Path(__file__).with_name("public_names.txt")
MANUAL = Path(__file__).parents[1] / "docs" / "api.md"


def arguments(function):
    try:
        return [
            name for name in inspect.signature(function).parameters if name not in ("self", "args", "kwargs")
        ]
    except (TypeError, ValueError):
        return []


def members(owner):
    """Those that the manual shows: the package's own, with a docstring that does not call them private."""
    bases = owner.__mro__ if owner.__name__ == "ConstrainedGP" else [owner]
    for base in (each for each in bases if each.__module__.startswith("gpytorch_constraints")):
        for name, member in vars(base).items():
            is_shown = inspect.isroutine(member) or isinstance(member, property)
            if is_shown and name[0] != "_" and member.__doc__ and ":meta private:" not in member.__doc__:
                yield name


def public_names():
    for path in re.findall(r"automodule:: (\S+)", MANUAL.read_text()):
        module = importlib.import_module(path)
        for name in module.__all__:
            value = getattr(module, name)
            yield f"{path}:{name}", arguments(value)
            for member in members(value) if inspect.isclass(value) and name != "Constraint" else ():
                yield f"{path}:{name}.{member}", arguments(getattr(value, member))


def listed():
    return {line.split()[0]: line.split()[1:] for line in LIST.read_text().splitlines()}


def test_every_listed_name_and_argument_is_still_there():
    for key, expected in listed().items():
        path, names = key.split(":")
        value = importlib.import_module(path)
        assert names.partition(".")[0] in value.__all__, key
        for name in names.split("."):
            value = getattr(value, name)
        assert set(expected) <= set(arguments(value)), key


if __name__ == "__main__":
    known = listed()
    for key, found in public_names():
        known[key] = [*dict.fromkeys([*known.get(key, []), *found])]
    LIST.write_text("".join(" ".join([key, *known[key]]) + "\n" for key in sorted(known)))
