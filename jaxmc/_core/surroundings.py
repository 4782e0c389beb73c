"""The values that a user's code reads from globals and closures, and `jit` would not see change."""

import contextlib
import dis
import enum
import functools
import itertools
import sys
import types
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from .checks import is_traced

_LIBRARIES = sys.stdlib_module_names | {"jaxmc", "jax", "jaxlib", "equinox", "numpy", "scipy"}
# Larger tables are known by identity alone.
_MOST_BYTES, _MOST_ITEMS = 2**22, 2**12


class Same:
    """Equal only for the same object, which it keeps alive."""

    def __init__(self, thing: Any):
        self.thing = thing

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and self.thing is other.thing

    def __hash__(self) -> int:
        return id(self.thing)


def surroundings(things: list[Any]) -> Hashable:
    """A value that changes with what these functions, and these objects' methods, read."""
    seen: set[Hashable] = set()

    def describe(x: Any, names: tuple[str, ...] = ()) -> Hashable:
        """`names` are the attributes that may be read."""
        if isinstance(x, int | float | complex | str | np.generic | range | enum.Enum):
            return repr(x)
        if isinstance(x, np.ndarray) and x.nbytes <= _MOST_BYTES:
            return x.shape, x.dtype, hash(x.tobytes())
        if isinstance(x, np.ndarray | jax.Array):
            return None if is_traced(x) else Same(x)
        if (id(x), names) in seen:
            return None
        seen.add((id(x), names))
        if isinstance(x, tuple | list | dict | set | frozenset):
            items = [*x, *x.values()] if isinstance(x, dict) else x
            return Same(x) if len(x) > _MOST_ITEMS else tuple(describe(y, names) for y in items)
        if isinstance(x, types.FunctionType):
            return (x.__code__, *map(describe, *_inputs(x))) if _is_own(x.__module__) else x
        if isinstance(x, functools.partial):
            return tuple(map(describe, (x.func, *x.args, *x.keywords.values())))
        if isinstance(x, property):
            return describe(x.fget)
        if isinstance(x, types.ModuleType) and not _is_own(x.__name__):
            return x
        return Same(x), members(x, names)

    def members(x: Any, names: tuple[str, ...]) -> Hashable:
        kinds = (x if isinstance(x, type) else type(x)).__mro__
        own = [item for kind in kinds if _is_own(kind.__module__) for item in vars(kind).items()]
        found = [y for name, y in own if name == "__call__" or not name.startswith("__")]
        found += [y for name, y in getattr(x, "__dict__", {}).items() if name in names]
        return tuple(describe(getattr(y, "__func__", y), names) for y in found)

    def of_argument(x: Any) -> Hashable:
        if isinstance(x, types.FunctionType | functools.partial):
            return describe(x)
        # A pytree's fields are arguments too, but a plain object may have been changed in place.
        names = tuple(getattr(x, "__dict__", ())) if jax.tree_util.all_leaves([x]) else ()
        return members(x, names)

    return tuple(of_argument(x) for x in things if _is_own(_home(x)))


def _home(thing: Any) -> str:
    thing = thing.func if isinstance(thing, functools.partial) else thing
    return (thing if isinstance(thing, types.FunctionType) else type(thing)).__module__


def _is_own(module: str | None) -> bool:
    return module in (None, "__main__") or module.partition(".")[0] not in _LIBRARIES


def _inputs(function: types.FunctionType) -> tuple[list[Any], list[tuple[str, ...]]]:
    use = _read(function.__code__)
    scope = {name: function.__globals__.get(name) for name in use.globals}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        scope[name] = None
        with contextlib.suppress(ValueError):  # An empty cell.
            scope[name] = cell.cell_contents
    # What a function changes itself, such as a count of its traces, is no input.
    values = [x for name, x in scope.items() if name not in use.changed]
    return values, [use.names] * len(values)


class _Use(NamedTuple):
    names: tuple[str, ...]  # Of globals and of attributes.
    globals: tuple[str, ...]
    changed: tuple[str, ...]  # Variables that it sets, appends to or stores into.


@functools.lru_cache(maxsize=1024)
def _read(code: types.CodeType) -> _Use:
    steps = list(dis.get_instructions(code))

    def having(*operations: str) -> list[dis.Instruction]:
        return [x for x in steps if x.opname in operations]

    def start(step: Any) -> tuple[int, int]:
        return step.positions.lineno, step.positions.col_offset

    # In `counts[0] += 1`, the store starts at the same place in the text as its variable.
    places = set(map(start, having("STORE_SUBSCR", "STORE_ATTR")))
    changed = having("STORE_GLOBAL", "STORE_DEREF") + [
        x
        for x, following in itertools.pairwise(steps)
        if x.opname in ("LOAD_GLOBAL", "LOAD_DEREF")
        and (start(x) in places or following.argval == "append")
    ]
    names = (tuple(x.argval for x in some) for some in (having("LOAD_GLOBAL"), changed))
    use = _Use(code.co_names, *names)
    for inner in (_read(x) for x in code.co_consts if isinstance(x, types.CodeType)):
        use = _Use._make(x + y for x, y in zip(use, inner, strict=True))  # pyright: ignore[reportOperatorIssue]
    return use
