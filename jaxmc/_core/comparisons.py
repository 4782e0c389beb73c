"""Catches a state that is compared with what it can never equal, such as a label.

Python answers such an `==` with False, and leaves no trace of it in JAX's program.
"""

import operator
import sys
from collections.abc import Callable, Iterator
from typing import Any, final

import jax
import numpy as np

from .checks import is_traced
from .dependence import results_that_vary
from .status import warn
from .types import State


class _NeverEqual(Exception):
    """Its message is the cause and the remedy."""


def check_comparisons(name: str, function: Any, *states: State) -> None:
    """Call a user's function again, on traced states that watch what they are compared with."""
    if (getattr(function, "__module__", None) or "").startswith("jaxmc."):
        return
    message = ""
    try:
        jax.make_jaxpr(lambda: [function(*map(_Watched, states)), None][1])()
    except _NeverEqual as found:
        message = f"{name} compares {found}"
    except Exception:  # It needs the states themselves, so nothing more can be seen.
        return
    if message and not any(results_that_vary(lambda *x: function(*x), *states)):
        raise TypeError(message)
    if message:  # It may be meant, as in a helper whose argument is an array or "auto".
        warn(message)


@final
@jax.tree_util.register_pytree_node_class
class _Watched:
    """Stands in for a state, or for a part of one."""

    def __init__(self, value: Any):
        self._watched = value

    def tree_flatten(self) -> tuple[list[Any], None]:
        return [self._watched], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> "_Watched":
        return cls(*children)

    @property
    def __class__(self) -> type:  # pyright: ignore[reportIncompatibleMethodOverride]
        """So that `isinstance` takes the same branch, and an array passes for an index."""
        return np.integer if isinstance(self._watched, jax.Array) else type(self._watched)

    def __jax_array__(self) -> Any:
        return self._watched

    def __index__(self) -> int:
        return 0  # Any row of a table lets the function go on.

    def __getattr__(self, name: str) -> Any:
        return _watch(getattr(self._watched, name))

    def __getitem__(self, index: Any) -> Any:
        return _watch(self._watched[_plain(index)])

    def __iter__(self) -> Iterator[Any]:
        return map(_watch, self._watched)

    def __eq__(self, other: Any) -> Any:
        return _compared(operator.eq, self._watched, _plain(other))

    def __ne__(self, other: Any) -> Any:
        return _compared(operator.ne, self._watched, _plain(other))


def _passed_on(name: str) -> Callable[..., Any]:
    return lambda self, *others: getattr(self._watched, name)(*map(_plain, others))


_BINARY = "add", "sub", "mul", "matmul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor"
_OTHERS = "lt", "le", "gt", "ge", "neg", "abs", "invert", "len", "bool", "call"
for _name in (*_BINARY, *(f"r{x}" for x in _BINARY), *_OTHERS):
    setattr(_Watched, f"__{_name}__", _passed_on(f"__{_name}__"))


def _watch(value: Any) -> Any:
    return _Watched(value) if is_traced(value) else value


def _plain(value: Any) -> Any:
    return value._watched if isinstance(value, _Watched) else value


def _compared(compare: Callable[[Any, Any], Any], value: Any, other: Any) -> Any:
    result = compare(value, other)
    # A test for None or for emptiness is meant, and so are JAX's own tests of its arguments.
    is_jax = sys._getframe(2).f_globals.get("__name__", "").startswith("jax.")
    if result is not (compare is operator.ne) or not jax.tree.leaves(other) or is_jax:
        return result
    if isinstance(value, jax.Array):
        raise _NeverEqual(
            f"a state with {other!r}, which it never equals: states are numbers. For a label of "
            f"a FiniteChain or FiniteCTMC, compare with model.index({other!r})."
        )
    raise _NeverEqual(
        f"a state of several parts, a {type(value).__name__}, with {other!r}, which it never "
        "equals. Compare its parts one by one, and join the tests with & or |."
    )
