"""Runs a step for a block of iterations on many lanes."""

import math
from collections.abc import Callable
from typing import Any, final

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, Var
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree

from ..._core.checks import is_key
from ..._core.counts import Count
from .. import jaxprs
from ..derivatives import refuse_derivatives
from ..streams import CounterKey, Words, example_key
from . import cpu
from .columns import Columns
from .rules import gather_parts
from .sharing import hashes_worth_storing, worth_storing
from .stages import sort_stages
from .unroll import NeedsJaxKey, TooLarge, Unroller, Value

Step = Callable[[PRNGKeyArray, PyTree], PyTree]

# A lane's draws for one block should stay in the cache. Long blocks come with few lanes.
_DRAW_BYTES_PER_LANE = 4096
_DRAW_BYTES_PER_STEP = 16
_LIGHT_OPERATIONS = 1000


@final
class Kernel:
    """A step `(key, carry) -> carry`, prepared for lanes.

    Build it outside the loop that uses it: work on parameters alone is done here.
    `carry` is an example, with a leading axis of lanes.
    """

    def __init__(self, step: Step, cipher: Words, carry: PyTree, on_cpu: bool):
        example = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), carry)
        self._columns, program = _rewrite(step, cipher, example, on_cpu)
        jaxpr = program.jaxpr
        self._counter, self._carry = jaxpr.invars[:2], jaxpr.invars[2:]
        self._results = jaxpr.outvars
        self._stages = stages = sort_stages(jaxpr, self._counter, self._carry)
        constants = refuse_derivatives(list(program.consts))
        known = dict(zip(jaxpr.constvars, constants, strict=True))
        self._known = jaxprs.evaluate(stages.setup, known)

        self._as_one_kernel = on_cpu and cpu.fits_one_kernel(stages.looping)
        self._never = cpu.opaque_false()
        self._shielded = {}
        if self._as_one_kernel:
            # Once here, since a model's tables may be large.
            used = (v for equation in stages.looping for v in jaxprs.variables(equation.invars))
            self._shielded = {
                v: cpu.shield(self._known[v], self._never)
                for v in dict.fromkeys(used)
                if v in self._known
            }
        self._stored: set[Var] = set()
        if on_cpu:
            self._stored |= hashes_worth_storing(stages.drawing, self._counter)
        if on_cpu and len(jax.tree.leaves(carry)[0]) > 1:
            self._stored |= worth_storing(stages.looping, jaxprs.variables(self._results))

    @property
    def is_light(self) -> bool:
        """Whether a step is a short stretch of plain scalar arithmetic."""
        equations = self._stages.drawing + self._stages.looping
        arrays: list[Any] = [v.aval for equation in equations for v in equation.outvars]
        is_short = sum(array.size for array in arrays) <= _LIGHT_OPERATIONS
        return is_short and cpu.is_simple(self._stages.looping) and not any(map(is_key, arrays))

    def block_length(self, longest: int) -> int:
        """The longest power of two, up to `longest`, whose draws are few enough."""
        draws: list[Any] = [v.aval for v in self._stages.draws]
        each = max(sum(array.size * array.dtype.itemsize for array in draws), 1)
        room = max(_DRAW_BYTES_PER_LANE, _DRAW_BYTES_PER_STEP * longest)
        return min(longest, 2 ** int(math.log2(max(room / each, 1))))

    def run(
        self, counter: Count, carry: PyTree, length: int, steps: Int[Array, ""] | None = None
    ) -> PyTree:
        """Take `length` steps from `counter` on, or only the first `steps` of them."""
        draws, first = self._draw(counter, length), self._split(carry)

        def loop() -> list[Array]:
            last = jnp.int32(length if steps is None else steps)
            return lax.fori_loop(0, last, lambda i, x: self._advance(i, draws, x), first)

        return self._columns.join(self._launch(loop))

    def record(self, counter: Count, carry: PyTree, length: int) -> tuple[PyTree, PyTree]:
        """Take `length` steps. Also return each `carry[0]`, with axes (length, lanes, ...)."""
        draws, first = self._draw(counter, length), self._split(carry)
        head = self._columns.head()
        last, history = self._launch(
            lambda: cpu.scan_rows(
                lambda i, x: self._advance(i, draws, x), first, len(head.examples()), length
            )
        )
        return self._columns.join(last), head.join(history)

    def _split(self, carry: PyTree) -> list[Array]:
        return self._columns.split(refuse_derivatives(carry))

    def _launch(self, loop: Callable[[], PyTree]) -> PyTree:
        if not self._as_one_kernel:
            return loop()
        return cpu.as_one_kernel(loop, self._never, self._shielded.values())

    def _draw(self, counter: Count, length: int) -> list[Array]:
        def draw(counter: Count, offset: Array) -> list[Array]:
            inputs = dict(zip(self._counter, counter.plus(offset), strict=True))
            values = self._evaluate(self._stages.drawing, inputs, self._never)
            return jaxprs.read(values, self._stages.draws)

        over_lanes = jax.vmap(draw, in_axes=(0, None))
        return jax.vmap(over_lanes, in_axes=(None, 0))(counter, lax.iota(jnp.uint32, length))

    def _advance(self, index: Array, draws: list[Array], columns: list[Array]) -> list[Array]:
        def advance(row: list[Array], columns: list[Array]) -> list[Array]:
            inputs = dict(zip((*self._stages.draws, *self._carry), row + columns, strict=True))
            values = self._evaluate(self._stages.looping, self._shielded | inputs, index < 0)
            return jaxprs.read(values, self._results)

        row = [
            lax.dynamic_index_in_dim(x, index, keepdims=False, allow_negative_indices=False)
            for x in draws
        ]
        return jax.vmap(advance)(row, columns)

    def _evaluate(
        self, equations: list[JaxprEqn], inputs: dict[Var, Any], never: Bool[Array, ""]
    ) -> dict[Var, Any]:
        def keep(v: Var, value: Any) -> Any:
            return cpu.store(value, never) if v in self._stored else value

        return jaxprs.evaluate(equations, self._known | inputs, keep)


def _rewrite(step: Step, cipher: Words, example: PyTree, on_cpu: bool) -> tuple[Columns, Any]:
    """The carry's layout, and the step as a jaxpr from (counter, columns) to columns."""
    traced = jax.make_jaxpr(step)(example_key(), example)

    def attempt(split_arrays: bool, counter_keys: bool) -> tuple[Columns, Any]:
        unroller = Unroller(split_arrays, on_cpu)
        layout = Columns(example, unroller.splits)

        def unrolled(counter: Words, columns: list[Array]) -> list[Array]:
            key = CounterKey(cipher, counter)
            first = Value(gather_parts([key], ()) if counter_keys else key.to_jax())
            return layout.from_values(unroller.run(traced, [first, *layout.to_values(columns)]))

        word = jax.ShapeDtypeStruct((), jnp.uint32)
        try:
            return layout, jax.make_jaxpr(unrolled)((word, word), layout.examples())
        except TooLarge:
            return attempt(False, counter_keys)
        except NeedsJaxKey:
            return attempt(split_arrays, False)

    return attempt(True, True)
