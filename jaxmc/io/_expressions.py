"""The mathematics of a model's file, as a graph that NumPy and JAX can both evaluate."""

import functools
import math
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np

INT_MIN, INT_MAX = -(2**31), 2**31 - 1
COMPARISONS = ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal")
_LOGICAL = ("logical_and", "logical_or", "logical_xor", "logical_not")
_CLOSED = ("add", "subtract", "multiply", "negative", "minimum", "maximum", "power", "mod")
_RING = ("add", "subtract", "multiply")
_MOST_TABULATED = 2**16
# A guess at the most for an integer that has no range.
_USUAL_INTEGER = 2**20


class Variable(NamedTuple):
    name: str
    position: int  # In the state.
    kind: type
    low: int = INT_MIN
    high: int = INT_MAX


@final
class Expression:
    """Equal expressions are one object, so comparing them is quick and work is shared.

    Attributes:
        operation: "number", "variable", "constant", one of `_SPECIAL`, or a NumPy function's name.
        value: Of the first three: the number, the `Variable`, or the constant's name.
        kind: bool, int or float.
        reads: The variables and the names of the constants that it depends on.
    """

    __slots__ = ("__weakref__", "kind", "operands", "operation", "reads", "value")

    def __init__(self, operation: str, kind: type, value: Any, operands: tuple["Expression", ...]):
        self.operation, self.kind, self.value, self.operands = operation, kind, value, operands
        reads = frozenset([value] if operation in ("variable", "constant") else [])
        for x in operands:
            reads = x.reads if reads <= x.reads else reads if x.reads <= reads else reads | x.reads
        self.reads: frozenset[Variable | str] = reads

    @property
    def is_number(self) -> bool:
        return self.operation == "number"

    @property
    def variables(self) -> list[Variable]:
        return sorted(x for x in self.reads if isinstance(x, Variable))

    @property
    def constants(self) -> set[str]:
        return {x for x in self.reads if isinstance(x, str)}

    @property
    def is_decision(self) -> bool:
        """Whether it turns reals into a truth value or an integer, which rounding can tip."""
        return self.kind is not float and any(x.kind is float for x in self.operands)

    def __reduce__(self) -> tuple[Any, ...]:
        return _make, (self.operation, self.kind, self.value, self.operands)


_MADE: weakref.WeakValueDictionary[Any, Expression] = weakref.WeakValueDictionary()


def _make(operation: str, kind: type, value: Any, operands: tuple = ()) -> Expression:
    key = operation, kind, value, *map(id, operands)
    if (found := _MADE.get(key)) is None:
        found = _MADE[key] = Expression(operation, kind, value, operands)
    return found


def number(value: bool | int | float) -> Expression:
    return _make("number", type(value), value)


def variable(which: Variable) -> Expression:
    return _make("variable", which.kind, which)


def constant(name: str) -> Expression:
    """A real number that is given on evaluation, and so may be traced."""
    return _make("constant", float, name)


TRUE, FALSE, ZERO, ONE = number(True), number(False), number(0.0), number(1.0)


def apply(operation: str, *operands: Expression) -> Expression:
    """With numbers folded. Integers become reals beside a real, or where the function needs it."""
    if operation == "where" and operands[0].is_number:
        mixed = operands[1].kind is not operands[2].kind
        chosen = operands[1 if operands[0].value else 2]
        return real(chosen) if mixed else chosen
    kept = operands[: operation in ("where", "held")]
    rest = operands[len(kept) :]
    if operation in (*_LOGICAL, "real", "whole"):
        kind = {"real": float, "whole": int}.get(operation, bool)
    else:
        kind = rest[0].kind if operation in (*_CLOSED, *COMPARISONS, "where") else float
        if any(x.kind is not kind for x in rest):
            kind, operands = float, (*kept, *map(real, rest))
        kind = bool if operation in COMPARISONS else kind
    if all(x.is_number for x in operands):
        with np.errstate(all="ignore"):
            return number(kind(function(operation, kind, np)(*(x.value for x in operands))))
    result = _simplified(operation, operands) or _make(operation, kind, None, operands)
    if operation in COMPARISONS and any(map(_may_overflow, operands)):
        reals = [real(x) for x in operands]
        fits = every(apply("less", apply("abs", x), number(2.0**30)) for x in reals)
        return apply("where", fits, result, apply(operation, *reals))
    return result


def _may_overflow(root: Expression) -> bool:
    """Whether it is an integer with a product that JAX's 32 bits may not hold."""
    if root.kind is not int or not root.operands:
        return False
    sizes: dict[Expression, float] = {}
    for x in in_order([root], lambda x: x.operation not in _RING):
        if x.operation in _RING:
            terms = [sizes[y] for y in x.operands]
            sizes[x] = math.prod(terms) if x.operation == "multiply" else sum(terms)
        elif x.operation == "variable" and x.value.low > INT_MIN:
            sizes[x] = float(max(-x.value.low, x.value.high))
        else:
            sizes[x] = float(abs(x.value) if x.is_number else _USUAL_INTEGER)
    return sizes[root] > INT_MAX and any(x.operation == "multiply" for x in sizes)


def _simplified(operation: str, operands: tuple[Expression, ...]) -> Expression | None:
    if operation == "where" and operands[1] is operands[2]:
        return operands[1]
    neutral = {"logical_and": True, "logical_or": False, "add": 0, "multiply": 1}.get(operation)
    for x, other in (operands, operands[::-1]) if neutral is not None else ():
        if x.is_number and (x.value == neutral or x.kind is bool):
            return other if x.value == neutral else x
    return None


def real(x: Expression, depth: int = 8) -> Expression:
    """Products and powers are taken in reals too, where they do not overflow."""
    if x.kind is int and depth and x.operation in (*_RING, "power"):
        return apply(x.operation, *(real(y, depth - 1) for y in x.operands))
    return x if x.kind is float else apply("real", x)


def joined(operation: str, terms: Iterable[Expression], empty: Expression) -> Expression:
    return functools.reduce(functools.partial(apply, operation), terms, empty)


every = functools.partial(joined, "logical_and", empty=TRUE)
some = functools.partial(joined, "logical_or", empty=FALSE)
total = functools.partial(joined, "add", empty=ZERO)
product = functools.partial(joined, "multiply", empty=ONE)
negated = functools.partial(apply, "logical_not")


def when(guard: Expression, value: Expression) -> Expression:
    """`value` where `guard` holds, and else 0, with a derivative of 0 even if `value` is NaN."""
    value = real(value)
    risks = ("divide", "power", "log")
    if value.constants and any(x.operation in risks and x.variables for x in in_order([value])):
        value = replaced(value, {x: apply("held", guard, constant(x)) for x in value.constants})
    return apply("where", guard, value, ZERO)


def is_undefined(root: Expression) -> Expression:
    """Whether its value rests on an integer that does not exist, as `mod(1, 0)` does not."""
    found: dict[Expression, Expression] = {}
    for x in in_order([root]):
        own = [found[y] for y in x.operands]
        if x.operation == "where":
            own = [own[0], apply("where", x.operands[0], *own[1:])]
        elif x.operation in ("logical_and", "logical_or") and some(own) is not FALSE:
            # One side that is defined may settle it.
            is_open = x.operands if x.operation == "logical_and" else map(negated, x.operands)
            own = [every([some(own), *map(some, zip(own, is_open, strict=True))])]
        elif x.kind is int and x.operation in ("mod", "power", "whole"):
            own.append(apply("equal", x, number(INT_MIN)))
        found[x] = some(own)
    return found[root]


def replaced(root: Expression, given: Mapping[Any, Expression]) -> Expression:
    """With some variables and constants, which `given` has as `reads` does, put in."""
    new: dict[Expression, Expression] = {}
    for x in in_order([root], lambda x: x.reads.isdisjoint(given)):
        if x.reads.isdisjoint(given):
            new[x] = x
        elif x.operands:
            new[x] = apply(x.operation, *map(new.__getitem__, x.operands))
        else:
            new[x] = given[x.value]
    return new[root]


def in_order(
    roots: Iterable[Expression], is_leaf: Callable[[Expression], bool] = lambda _: False
) -> list[Expression]:
    """Each part once, after its operands. A long sum would be too deep for recursion."""
    done: dict[Expression, None] = {}
    stack = [(x, False) for x in roots]
    while stack:
        x, is_ready = stack.pop()
        if is_ready or not x.operands or is_leaf(x):
            done[x] = None
        elif x not in done:
            stack += [(x, True), *((y, False) for y in x.operands if y not in done)]
    return list(done)


@final
class Formulas:
    """Some expressions, ready to be evaluated together."""

    def __init__(self, roots: Sequence[Expression], xp: Any = np):
        def is_leaf(x: Expression) -> bool:
            return not x.operands or (xp is jnp and is_tabulated(x))

        self._roots = roots
        self._steps = [
            (x, None if is_leaf(x) else function(x.operation, x.kind, xp))
            for x in in_order(roots, is_leaf)
        ]

    def __len__(self) -> int:
        return len(self._steps)

    def __call__(self, state: Any, constants: Mapping[str, Any]) -> list[Any]:
        """`state[position]` is a variable's value, or in NumPy an array of them."""
        values: dict[Expression, Any] = {}
        with np.errstate(all="ignore"):
            for x, step in self._steps:
                if step is not None:
                    values[x] = step(*map(values.__getitem__, x.operands))
                elif x.operation == "variable":
                    value = state[x.value.position]
                    values[x] = value != 0 if x.kind is bool else value
                elif x.operands:
                    values[x] = _looked_up(x, state)
                else:
                    values[x] = x.value if x.is_number else constants[x.value]
        return [values[x] for x in self._roots]


def is_tabulated(x: Expression) -> bool:
    """A test such as `n / 60 < 0.1` is made in float64 beforehand, for each `n`."""
    if not x.is_decision or x.constants or any(v.kind is float for v in x.variables):
        return False
    return math.prod(v.high - v.low + 1 for v in x.variables) <= _MOST_TABULATED


def tabulate(x: Expression) -> np.ndarray:
    """Its value for all values of its variables, with an axis for each."""
    grids = np.meshgrid(*(np.arange(v.low, v.high + 1) for v in x.variables), indexing="ij")
    state = {v.position: grid for v, grid in zip(x.variables, grids, strict=True)}
    return Formulas([x])(state, {})[0]


def _looked_up(x: Expression, state: Any) -> jax.Array:
    table, index = tabulate(x).ravel().astype(bool if x.kind is bool else np.int32), 0
    for v in x.variables:
        index = index * (v.high - v.low + 1) + (state[v.position] - v.low)
    return jnp.asarray(table).at[index].get(mode="clip")


def _whole(xp: Any, x: Any) -> Any:
    """What has no integer value becomes one that is out of any range."""
    x = xp.where(xp.abs(x) < 2.0**31, x, INT_MIN)
    return x.astype(np.int64 if xp is np else np.int32)


def _factorial(xp: Any, x: Any) -> Any:
    from jax.scipy import special as in_jax
    from scipy import special

    return xp.round((special if xp is np else in_jax).gamma(x + 1))


def _logarithm(xp: Any, x: Any, base: Any) -> Any:
    """Whole at the powers of the base, where the plain ratio can fall just short."""
    ratio = xp.log(x) / xp.log(base)
    miss = xp.round(ratio) - ratio
    miss = xp.where(abs(miss) < 2 * xp.finfo(ratio.dtype).eps * abs(ratio), miss, 0)
    return ratio + (miss if xp is np else jax.lax.stop_gradient(miss))


def _real_power(x: Any, n: Any) -> Any:
    """A root of 0 has the derivative 0, in place of NaN."""
    if isinstance(n, float) and n >= 1:
        return jnp.power(x, n)
    is_steep, at_zero = (x == 0) & (n < 1), jnp.power(0.0, jax.lax.stop_gradient(n))
    return jnp.where(is_steep, at_zero, jnp.power(jnp.where(is_steep, 1, x), n))


_SPECIAL = {
    "real": lambda xp, x: xp.asarray(x, float),
    "whole": _whole,
    "factorial": _factorial,
    "logarithm": _logarithm,
    "held": lambda xp, guard, x: x if xp is np else xp.where(guard, x, jax.lax.stop_gradient(x)),
}


def function(operation: str, kind: type, xp: Any) -> Callable[..., Any]:
    if kind is int and operation == "mod":
        return lambda x, n: xp.where(n > 0, xp.mod(x, n), INT_MIN)
    if kind is int and operation == "power":

        def power(x: Any, n: Any) -> Any:
            fits = (n >= 0) & (xp.abs(xp.power(x * 1.0, n)) < 2.0**31)
            return xp.where(fits, xp.power(x, xp.maximum(n, 0)), INT_MIN)

        return power
    if operation == "power" and xp is jnp:
        return _real_power
    if operation in _SPECIAL:
        return functools.partial(_SPECIAL[operation], xp)
    return getattr(xp, operation)
