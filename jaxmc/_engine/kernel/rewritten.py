"""Runs a rewritten step for a block of iterations on many lanes."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from ..._core.counts import Count
from ..._core.states import one_like
from ..derivatives import refuse_derivatives
from ..devices import power_below
from ..streams import Words
from . import cpu, graph, loops, unroll
from .batching import Batch, Carry
from .categories import SharedGumbels
from .columns import Columns
from .keys import Key, NeedsJaxKey, as_nodes, exported
from .reader import Reader
from .sharing import hashes_worth_storing, worth_storing
from .stages import sort_stages
from .totals import with_totals

# A lane's draws for one block should stay in the cache. Long blocks come with few lanes.
_DRAW_BYTES_PER_LANE = 4096
_DRAW_BYTES_PER_STEP = 16
# A deadline is seen only between blocks, and such a step may take a millisecond a lane.
_LAPACK_BLOCK = 2
_LIGHT_OPERATIONS = 1000
# One lane may as well compute these again. The copies of more would take long to compile.
_FEW_STORED = 16
_SIMPLE = frozenset(
    {"accumulate", "input", "loop", "move", "pointwise", "result", "sample", "stored", "take"}
)


class Rewritten:
    """The traced step `program`, prepared for lanes like those of `carry`."""

    def __init__(self, program: Any, cipher: Words, carry: PyTree, on_cpu: bool):
        columns, reader, body, self._totals = _rewrite(program, cipher, one_like(carry), on_cpu)
        self._columns, self._counter, self._body = columns, reader.counter, body
        self._stages = stages = sort_stages(body.roots)
        parameters = refuse_derivatives([*reader.parameters.values()])
        given = dict(zip(reader.parameters, parameters, strict=True))
        self._known = Batch(()).evaluate(stages.setup, given) | {reader.each_step: np.True_}

        nodes = loops.every_node(stages.looping)
        self._is_simple = all(node.op.kind in _SIMPLE for node in nodes)
        self._has_lapack = any(node.op.kind == "lapack" for node in nodes)
        inner = [node.op.params for node in nodes if node.op.kind == "loop"]
        self._on_cpu, self._never = on_cpu, cpu.opaque_false()
        has_writes = bool(body.writes) or any(loop.body.writes for loop in inner)
        must_scatter = cpu.COPIES_ON_WRITE and has_writes
        self._as_one_kernel = on_cpu and cpu.BEFORE_0_12 and self._is_simple and not must_scatter
        self._in_loop = dict(self._known)
        if self._as_one_kernel:
            # Once here, since a model's tables may be large.
            for node in dict.fromkeys([*body.roots, *(x for y in nodes for x in y.operands)]):
                if isinstance(self._known.get(node), jax.Array):
                    self._in_loop[node] = cpu.shield(self._known[node], self._never)
        self._stored = worth_storing(stages.looping, body.results)
        for loop in inner:
            self._stored |= worth_storing(loop.nodes, loop.body.results)

        # Tracing a turn now brings any fault to light while there is still a way out.
        self._turn = jax.jit(self._turn_at)
        lanes = len(jax.tree.leaves(carry)[0])
        rows = [jax.ShapeDtypeStruct((*x.shape, lanes), x.dtype) for x in stages.draws]
        first = jax.eval_shape(self._begin, carry)
        self._turn.trace(jax.ShapeDtypeStruct((), bool), rows, first)

    @property
    def is_light(self) -> bool:
        nodes = [x for x in self._stages.drawing + self._stages.looping if x.op.kind != "move"]
        has_loop = any(node.op.kind in ("loop", "sample") for node in nodes)
        is_short = sum(x.size for x in nodes) <= _LIGHT_OPERATIONS
        return self._is_simple and is_short and not has_loop and not self._body.writes

    def block_length(self, longest: int) -> int:
        longest = min(longest, _LAPACK_BLOCK) if self._has_lapack else longest
        each = max(sum(x.size * x.dtype.itemsize for x in self._stages.draws), 1)
        room = max(_DRAW_BYTES_PER_LANE, _DRAW_BYTES_PER_STEP * longest)
        return min(longest, power_below(room // each))

    def run(self, counter: Count, carry: PyTree, length: int, steps: Int[Array, ""]) -> PyTree:
        draws, first = self._draw(counter, length), self._begin(carry)
        last = self._launch(lambda: lax.fori_loop(0, steps, self._stepper(draws), first), first)
        return self._columns.join(self._settled(last))

    def record(self, counter: Count, carry: PyTree, length: int) -> tuple[PyTree, PyTree]:
        step, head = self._stepper(self._draw(counter, length)), self._columns.head()
        first, structure = jax.tree.flatten(begun := self._begin(carry))
        kept = len(head.examples())

        def advance(index: Array, rows: list[Array]) -> list[Array]:
            after = step(index, structure.unflatten(rows))
            if any(write.column < kept for write in self._body.writes):
                after = self._batch(after).begin(self._body, self._settled(after))
            return jax.tree.leaves(after)

        last, history = self._launch(lambda: cpu.scan_rows(advance, first, kept, length), begun)
        return self._columns.join(self._settled(structure.unflatten(last))), head.join(history)

    def _batch(self, carry: Carry, *options: Any) -> Batch:
        return Batch(carry.columns[0].shape[-1:], *options, lane_by_lane=self._as_one_kernel)

    def _begin(self, carry: PyTree) -> Carry:
        columns = self._columns.split(refuse_derivatives(carry))
        lanes, inputs = columns[0].shape[-1], zip(self._body.inputs, columns, strict=False)
        batch = Batch((lanes,), self._store(self._never, lanes))
        values = batch.evaluate(graph.in_order(self._totals), dict(inputs))
        return batch.begin(self._body, columns + [values[x] for x in self._totals])

    def _settled(self, carry: Carry) -> list[Array]:
        return self._batch(carry).settle(self._body, carry)

    def _launch(self, loop: Callable[[], PyTree], first: Carry) -> PyTree:
        if not self._as_one_kernel:
            return loop()
        shielded = (x for node, x in self._in_loop.items() if x is not self._known[node])
        in_place = (first.columns[write.column] for write in self._body.writes)
        return cpu.as_one_kernel(loop, self._never, shielded, in_place)

    def _store(self, never: Bool[Array, ""], lanes: int) -> cpu.Store:
        pays = lanes > 1 or len(self._stored) > _FEW_STORED
        return (lambda x: cpu.store(x, never)) if self._on_cpu and pays else lambda x: x

    def _draw(self, counter: Count, length: int) -> list[Array]:
        """With axes (..., steps, lanes)."""
        shape, drawing = (length, len(counter.low)), self._stages.drawing
        counters = Count(*(lax.broadcast(x, [length]) for x in counter))
        counters = counters.plus(lax.broadcasted_iota(jnp.uint32, shape, 0))
        store = self._store(self._never, math.prod(shape))
        known = self._known | dict(zip(self._counter, counters, strict=True))
        values = Batch(shape, store, hashes_worth_storing(drawing)).evaluate(drawing, known)
        return [values[x] for x in self._stages.draws]

    def _stepper(self, draws: list[Array]) -> Callable[[Array, Carry], Carry]:
        def step(index: Array, carry: Carry) -> Carry:
            row = [
                lax.dynamic_index_in_dim(x, index, x.ndim - 2, False, allow_negative_indices=False)
                for x in draws
            ]
            return self._turn(index < 0, row, carry)

        return step

    def _turn_at(self, never: Bool[Array, ""], row: list[Array], carry: Carry) -> Carry:
        batch = self._batch(carry, self._store(never, carry.columns[0].shape[-1]), self._stored)
        known = self._in_loop | dict(zip(self._stages.draws, row, strict=True))
        return batch.turn(self._body, self._stages.looping, known, carry)


def _rewrite(
    program: Any, cipher: Words, example: PyTree, on_cpu: bool
) -> tuple[Columns, Reader, loops.Body, list[graph.Node]]:
    """The last are the sums with which the body's further columns begin."""

    def attempt(splits: Callable[[Any], bool], needs_jax_key: bool, keeps_gumbels: bool) -> Any:
        columns, reader = Columns(example, splits), Reader(splits, on_cpu, keeps_gumbels)
        inputs = [graph.unknown(x.shape, x.dtype, graph.STATE) for x in columns.examples()]
        key = Key(*map(reader.parameter, cipher))
        first = exported(key, reader.counter) if needs_jax_key else key
        try:
            carry = loops.from_columns(inputs, columns.arrays, splits)
            outputs = loops.columns_of(as_nodes(reader.read(program, [first, *carry])), splits)
            kept = with_totals(loops.Body.of(inputs, outputs, reader.control.effects))
            sums = unroll.unrolled(loops.Body([], kept.firsts, [], []), splits, {}).outputs
            return columns, reader, unroll.unrolled(kept.body, splits, kept.given), sums
        except unroll.TooLarge:
            return attempt(unroll.is_scalar, needs_jax_key, keeps_gumbels)
        except SharedGumbels:
            return attempt(splits, needs_jax_key, keeps_gumbels=True)
        except NeedsJaxKey:
            if needs_jax_key:
                raise
            return attempt(splits, needs_jax_key=True, keeps_gumbels=True)

    return attempt(unroll.is_small, needs_jax_key=False, keeps_gumbels=False)
