"""Ways around slow spots of XLA's CPU backend. None changes a result beyond rounding."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex64, PyTree

from ..._core.checks import is_key
from ..streams import Words

BEFORE_0_12 = jax.__version_info__ < (0, 12)
# This version copies a whole buffer for each write of under 256 bytes, unless it is a scatter.
COPIES_ON_WRITE = jax.__version_info__[:3] == (0, 11, 1)
_VECTOR = 16

# Gives back its argument, computed once and for all.
Store = Callable[[Any], Any]


# Here `jit` keeps the trace of a loop, and lets JAX lower it once for all its uses.
@jax.jit(inline=True)
def opaque_false() -> Bool[Array, ""]:
    """False, in a way that XLA cannot know: it does not run loops while compiling."""
    return lax.fori_loop(0, 3, lambda _, x: 3 * x + 1, jnp.int32(1)) < 0


def shield(value: Any, never: Bool[Array, ""]) -> Any:
    """`value`, as something that XLA cannot prove constant."""
    return _or_else(value, never) if _can_shield(value) else value


@jax.jit(inline=True)
def _or_else(value: Any, never: Bool[Array, ""]) -> Any:
    return lax.select(never, jnp.full_like(value, never), value)


def _can_shield(value: Any) -> bool:
    return value.size > 0 and not is_key(value)


@jax.jit(inline=True)
def store(value: Any, never: Bool[Array, ""]) -> Any:
    """`value`, behind a wall that fusion cannot cross. `never` is false at run time."""
    if BEFORE_0_12:
        # These compilers drop a barrier before they fuse, but respect a loop.
        return lax.while_loop(lambda _: never, lambda x: x * x, value)
    return lax.optimization_barrier(value)


def packed(words: Words) -> Complex64[Array, "..."]:
    """Two words, to be stored by one loop. A 64-bit type in that loop would halve its vectors."""
    return lax.complex(*(lax.bitcast_convert_type(x, jnp.float32) for x in words[::-1]))


def unpacked(pair: Complex64[Array, "..."]) -> Words:
    first, second = (lax.bitcast_convert_type(x, jnp.uint32) for x in (pair.imag, pair.real))
    return first, second


def any_of(flags: Bool[Array, "..."]) -> Bool[Array, ""]:
    """`jnp.any`, which XLA would not vectorise."""
    flags = jnp.ravel(flags)
    while flags.size > _VECTOR and (rows := math.gcd(flags.size // _VECTOR, flags.size, 16)) > 1:
        flags = functools.reduce(lax.bitwise_or, jnp.split(flags, rows))
    return jnp.any(flags)


def as_one_kernel(
    loop: Callable[[], PyTree],
    never: Bool[Array, ""],
    shielded: Iterable[Any],
    in_place: Iterable[Array] = (),
) -> PyTree:
    """Compile a whole loop to one function, where XLA would schedule each operation.

    XLA marks the loops that it finds small in just this way. Until jax 0.12 its limit
    is too low for most steps. What the loop closes over is shielded here, unless it is
    among `shielded` already. No pass is made over the arrays that it changes `in_place`.
    """
    from jax.experimental.scheduling_groups import xla_metadata_call  # pyright: ignore

    program, results = jax.make_jaxpr(loop, return_shape=True)()

    if not all(map(_can_shield, program.consts)):
        return loop()
    # XLA aborts on a parameter that nothing uses. So each is also a result, and none is a
    # constant, which XLA would copy in and use in its place.
    safe, changed = set(map(id, shielded)), set(map(id, in_place))

    def operand(x: Any) -> Any:
        if id(x) in changed:
            return lax.dynamic_update_slice(x, shield(x[:1, :1], never), (0, 0))
        return x if id(x) in safe else shield(x, never)

    def run(operands: list[Any]) -> tuple[list[Any], list[Any]]:
        kept = [x for at, x in enumerate(operands) if id(program.consts[at]) not in changed]
        return jax.core.eval_jaxpr(program.jaxpr, operands), kept

    operands = list(map(operand, program.consts))
    call = xla_metadata_call(xla_cpu_small_call="true", inlineable="false")(run)
    leaves, _ = lax.optimization_barrier(call(operands))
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
    if not COPIES_ON_WRITE or narrowest >= 256:
        return lax.scan(step, first, indices)

    # Gather the rows in a short buffer first, by selecting.
    def fill(rows: list[Array], indices: Array) -> tuple[list[Array], list[Array]]:
        def select(both: PyTree, index: Array) -> tuple[PyTree, None]:
            rows = advance(index, both[0])
            places = [lax.broadcasted_iota(jnp.int32, old.shape, 0) for old in both[1]]
            here = [place == index - indices[0] for place in places]
            return (rows, list(map(jnp.where, here, rows[:kept], both[1]))), None

        buffers = [lax.broadcast(x, indices.shape) for x in rows[:kept]]
        return lax.scan(select, (rows, buffers), indices)[0]

    last, stacked = lax.scan(fill, first, indices.reshape(-1, min(length, 64)))
    return last, [lax.collapse(x, 0, 2) for x in stacked]
