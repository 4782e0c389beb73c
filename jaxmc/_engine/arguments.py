"""Sorts a call's arguments into those that are traced and those that are static."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax

from .._core.surroundings import surroundings


class Call(NamedTuple):
    """The hashable part of a call.

    Arrays and Python floats are traced. All other leaves, Python ints among them, may set
    shapes, and are static.
    """

    function: Callable[..., Any]
    structure: Any
    static: tuple[Any, ...]
    surroundings: Hashable  # So that a model which reads a changed global is traced again.

    @staticmethod
    def of(function: Callable[..., Any], /, *arguments: Any, **named: Any) -> tuple["Call", list]:
        """Also the leaves to trace."""
        nodes: list[Any] = []
        leaves, structure = jax.tree.flatten((arguments, named), lambda x: bool(nodes.append(x)))
        static = tuple(
            None if eqx.is_array(x) or isinstance(x, float | complex) else (type(x), x)
            for x in leaves
        )
        for kind in (fixed[0] for fixed in static if fixed and fixed[0].__hash__ is None):
            raise TypeError(
                f"A model's field holds a {kind.__name__}, which JAX can neither trace nor hash. "
                "Use arrays, tuples, dicts, a NamedTuple or an equinox.Module."
            )
        dynamic = [x for x, fixed in zip(leaves, static, strict=True) if fixed is None]
        return Call(function, structure, static, surroundings(nodes)), dynamic

    def run(self, dynamic: list[Any], /, *first: Any, **more: Any) -> Any:
        given = iter(dynamic)
        leaves = (next(given) if fixed is None else fixed[1] for fixed in self.static)
        arguments, named = self.structure.unflatten(leaves)
        return self.function(*first, *arguments, **named, **more)
