"""The few things the engine does with a traced program (a jaxpr)."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Primitive, Var, jaxprs_in_params

# From jax 0.12, it stands for other operations, as in `searchsorted`.
COMPOSITE = "call_hi_primitive"
# The operations that just call a jaxpr, and the parameter that holds it.
CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
_LAPACK = {x for x in vars(jax.lax.linalg).values() if isinstance(x, Primitive)}


def literal_value(literal: Literal) -> np.ndarray:
    return np.asarray(literal.val, literal.aval.dtype)  # pyright: ignore[reportAttributeAccessIssue]


def variables(atoms: Iterable[Any]) -> list[Var]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def bind(equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """Apply an equation's operation to new operands."""
    primitive = equation.primitive
    result = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]


def read(values: dict[Var, Any], atoms: Iterable[Any]) -> list[Any]:
    return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]


def replay(equations: Iterable[JaxprEqn], values: dict[Var, Any]) -> dict[Var, Any]:
    """Run the equations, and add their results to `values`."""
    for equation in equations:
        with equation.ctx.manager:
            results = bind(equation, read(values, equation.invars))
        values.update(zip(equation.outvars, results, strict=True))
    return values


def by_dependence(
    equations: Sequence[JaxprEqn], sources: Iterable[Var]
) -> tuple[list, list, set[Var]]:
    """The equations that do not depend on the sources, those that do, and all that does."""
    free, bound, reached = [], [], set(sources)
    for equation in equations:
        if reached.isdisjoint(variables(equation.invars)):
            free.append(equation)
        else:
            bound.append(equation)
            reached.update(equation.outvars)
    return free, bound, reached


def needed(equations: Sequence[JaxprEqn], results: Iterable[Any]) -> list[JaxprEqn]:
    kept, needed = [], set(variables(results))
    for equation in reversed(equations):
        if equation.effects or not needed.isdisjoint(equation.outvars):
            kept.append(equation)
            needed.update(variables(equation.invars))
    return kept[::-1]


def at_any_depth(equations: Iterable[JaxprEqn]) -> Iterator[JaxprEqn]:
    for equation in equations:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from at_any_depth(inner.eqns)


def lapack_calls(equations: Iterable[JaxprEqn]) -> Iterator[JaxprEqn]:
    """At any depth. One on a batch of matrices waits for XLA's threads while it holds one of them.

    So as many of those at once as there are cores never end.
    """
    return (equation for equation in at_any_depth(equations) if equation.primitive in _LAPACK)


def scan_parts(equation: JaxprEqn) -> tuple[int, int]:
    """Where the carry begins and ends among the operands. Stacked arrays have one more axis."""

    def count_unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(x.aval.ndim == y.aval.ndim for x, y in zip(outer, inner, strict=True))

    body = equation.params["jaxpr"].jaxpr
    end = count_unstacked(equation.invars, body.invars)
    return end - count_unstacked(equation.outvars, body.outvars), end


def hoisted(function: Callable[..., Any], *examples: Any) -> Callable[..., Any]:
    """`function`, with all its work that no argument bears on done here and now."""
    closed, results = jax.make_jaxpr(function, return_shape=True)(*examples)
    jaxpr = closed.jaxpr
    free, bound, _ = by_dependence(needed(jaxpr.eqns, jaxpr.outvars), jaxpr.invars)
    known = replay(free, dict(zip(jaxpr.constvars, closed.consts, strict=True)))

    def rest(*arguments: Any) -> Any:
        given = dict(zip(jaxpr.invars, jax.tree.leaves(arguments), strict=True))
        found = read(replay(bound, known | given), jaxpr.outvars)
        return jax.tree.unflatten(jax.tree.structure(results), found)

    return rest


@functools.lru_cache(maxsize=256)
def expanded(equation: JaxprEqn) -> Any:
    """A `COMPOSITE` as the closed jaxpr of the plainer operations that it stands for."""
    avals: list[Any] = [x.aval for x in equation.invars]
    traced: Any = jax.jit(lambda *x: bind(equation, x)).trace(*avals)
    return traced.lojax.jaxpr


def is_call_of(equation: Any, name: str, neighbour: Any) -> bool:
    """Whether it calls the jitted function of this name, from the file that has `neighbour`."""
    is_named = equation.primitive.name == "jit" and equation.params["name"] == name
    return is_named and is_beside(equation.params["jaxpr"], neighbour)


def is_beside(closed: Any, neighbour: Any) -> bool:
    """Whether it was traced from the file that has the function `neighbour`."""
    return neighbour.__code__.co_filename in closed.jaxpr.debug_info.func_src_info
