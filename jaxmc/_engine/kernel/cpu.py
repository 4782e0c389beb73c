"""Ways around slow spots of XLA's CPU backend. None changes a result beyond rounding."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Bool, PyTree

from .rules import ELEMENTWISE, MOVES

_BEFORE_0_12 = jax.__version_info__ < (0, 12)
_SIMPLE = ELEMENTWISE | MOVES.keys() | {"dynamic_slice", "gather"}


def store(value: Any, never: Bool[Array, ""]) -> Any:
    """`value`, behind a wall that fusion cannot cross. `never` is false at run time."""
    if _BEFORE_0_12:
        # These compilers drop a barrier before they fuse, but respect a loop.
        return lax.while_loop(lambda _: never, lambda x: x * x, value)
    return lax.optimization_barrier(value)


def fits_one_kernel(equations: Sequence[JaxprEqn]) -> bool:
    """Whether `as_one_kernel` is needed, and can take a loop of these operations."""
    return _BEFORE_0_12 and all(equation.primitive.name in _SIMPLE for equation in equations)


def as_one_kernel(loop: Callable[[], PyTree]) -> PyTree:
    """Compile a whole loop to one function, where XLA would schedule each operation.

    XLA marks the loops that it finds small in just this way. Until jax 0.12 its limit
    is too low for most steps.
    """
    from jax.experimental.scheduling_groups import xla_metadata_call  # pyright: ignore

    program, results = jax.make_jaxpr(loop, return_shape=True)()

    def run(operands: list[Any]) -> tuple[list[Any], list[Any]]:
        # XLA aborts on a parameter that nothing uses, so each is also a result.
        return jax.core.eval_jaxpr(program.jaxpr, operands), operands

    call = xla_metadata_call(xla_cpu_small_call="true", inlineable="false")(run)
    leaves, _ = lax.optimization_barrier(call(list(program.consts)))
    return jax.tree.unflatten(jax.tree.structure(results), leaves)


def scan_rows(
    advance: Callable[[Array, list[Array]], list[Array]], first: list[Array], kept: int, length: int
) -> tuple[list[Array], list[Array]]:
    """Apply `advance(index, rows)` `length` times, and stack the first `kept` rows.

    Above 64, `length` is a power of two.
    """

    def step(rows: list[Array], index: Array) -> tuple[list[Array], list[Array]]:
        rows = advance(index, rows)
        return rows, rows[:kept]

    indices = jnp.arange(length, dtype=jnp.int32)
    narrowest = min(row.size * row.dtype.itemsize for row in first[:kept])
    if jax.__version_info__[:3] != (0, 11, 1) or narrowest >= 256:
        return lax.scan(step, first, indices)

    # jax 0.11.1 copies a whole buffer for each write of under 256 bytes. Gather the rows
    # in a short one first, by selecting.
    def fill(rows: list[Array], indices: Array) -> tuple[list[Array], list[Array]]:
        def select(both: PyTree, index: Array) -> tuple[PyTree, None]:
            rows = advance(index, both[0])
            places = [lax.broadcasted_iota(jnp.int32, old.shape, 0) for old in both[1]]
            here = [place == index - indices[0] for place in places]
            return (rows, list(map(jnp.where, here, rows[:kept], both[1]))), None

        return lax.scan(
            select, (rows, [lax.broadcast(x, indices.shape) for x in rows[:kept]]), indices
        )[0]

    last, stacked = lax.scan(fill, first, indices.reshape(-1, min(length, 64)))
    return last, [lax.collapse(x, 0, 2) for x in stacked]
