"""Runs a rewritten step on an accelerator, where the cost is in launches and in asking the host."""

from collections.abc import Sequence
from typing import Any, final

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree

from ..._core.counts import Count
from ..devices import power_below
from .batching import Carry
from .packing import Packing
from .rewritten import Rewritten

# XLA fuses steps that are written out, up to about this many operations in all. Past eight steps
# it gains only on the smallest, and on others takes up to a minute to find that out.
_OPERATIONS, _USUAL_STEPS, _MOST_STEPS = 1500, 8, 32
_STEPS_BY_OPERATIONS = {36: 32, 64: 16}
# Reading a table costs a turn two more launches, so such a step is allowed more.
_STEPS_WITH_READS = {48: 32, 64: 16}


@final
class Accelerated(Rewritten):
    """The loop over a block has a fixed number of turns, each of several steps."""

    def run(
        self,
        counter: Count,
        carry: PyTree,
        length: int,
        steps: Int[Array, ""] | None,
        idles: bool = False,
    ) -> PyTree:
        if self._body.effects:
            taken = jnp.int32(length if steps is None else steps)
            return super().run(counter, carry, length, taken)
        step = self._stepper(self._draw(counter, length))
        together = self._together(length, has_spares=idles or steps is not None)

        # One for each lane, since a comparison of scalars would be a launch of its own.
        ends = None if steps is None else lax.broadcast(steps, counter.low.shape)
        ends = lax.optimization_barrier(ends)

        def turn(number: Array, carry: Carry) -> Carry:
            for index in (number * together + at for at in range(together)):
                after = step(index, carry)
                carry = after if ends is None else self._unless(index >= ends, carry, after)
            return carry

        first = self._begin(carry)
        with _named(together):
            last = lax.fori_loop(0, length // together, turn, first)
        return self._columns.join(self._settled(last))

    def record(self, counter: Count, carry: PyTree, length: int) -> tuple[PyTree, PyTree]:
        together = length if length <= self._most_together() else self._together(length)
        if together == 1:
            with _named(together):
                return super().record(counter, carry, length)
        step, head = self._stepper(self._draw(counter, length)), self._columns.head()
        packing, kept = Packing(head.examples(), together, len(counter.low)), len(head.examples())
        # Two short kernels share the launches that store their rows and count the turn.
        kernels = 2 if together < _MOST_STEPS and length % (4 * together) == 0 else 1

        def turn(carry: Carry, number: Array) -> tuple[Carry, PyTree]:
            words, others = [], []
            for kernel in range(kernels):
                rows = []
                for at in range(kernel * together, (kernel + 1) * together):
                    carry = step(number * (kernels * together) + at, carry)
                    rows.append(carry.columns[:kept])
                # Else the kernel that stores the rows would take the steps again.
                carry, encoded = lax.optimization_barrier((carry, packing.encoded(rows)))
                words.append(encoded[0])
                others.append(encoded[1])
            return carry, (_stacked(words), [_stacked(x) for x in zip(*others, strict=True)])

        numbers = jnp.arange(length // (kernels * together), dtype=jnp.int32)
        first = self._begin(carry)
        with _named(kernels * together):
            last, history = lax.scan(turn, first, numbers)
        history = packing.decoded(*jax.tree.map(lambda x: lax.collapse(x, 0, 2), history))
        return self._columns.join(self._settled(last)), head.join(history)

    def holding(self, steps: int) -> int:
        """A few steps are one kernel. More are rounded up to whole turns."""
        most = self._most_together()
        return steps if steps <= most or most == 1 else -(-steps // (4 * most)) * 4 * most

    def _together(self, length: int, has_spares: bool = False) -> int:
        """A power of two that divides the block, and leaves it at least two turns."""
        return min(self._most_together(has_spares), power_below(length // 2), length & -length)

    def _most_together(self, has_spares: bool = False) -> int:
        if not self.is_light:
            return 1
        operations = sum(node.op.kind != "move" for node in self._stages.looping)
        # Undoing spare steps about doubles the compiler's work.
        work = operations * (1 + has_spares)
        reads = any(node.op.kind == "take" for node in self._stages.looping)
        limits = _STEPS_WITH_READS if reads else _STEPS_BY_OPERATIONS
        allowed = (steps for limit, steps in limits.items() if work <= limit)
        most = max(allowed, default=_USUAL_STEPS)
        return power_below(min(most, _OPERATIONS // max(operations, 1)))

    def _unless(self, is_spare: Array, old: Carry, new: Carry) -> Carry:
        """A spare step makes the writes that were pending, and changes nothing else."""
        written = {write.column for write in self._body.writes}
        columns = [
            after if at in written else jnp.where(is_spare, before, after)
            for at, (before, after) in enumerate(zip(old.columns, new.columns, strict=True))
        ]
        pending = [x if at % 2 else jnp.where(is_spare, -1, x) for at, x in enumerate(new.pending)]
        return Carry(columns, pending)


def _stacked(groups: Sequence[list[Array]]) -> Array | None:
    """With axes (groups, rows, ...), by one concatenation."""
    if not (rows := [x for group in groups for x in group]):
        return None
    return jnp.stack(rows).reshape(len(groups), -1, *rows[0].shape)


def _named(steps: int) -> Any:
    """So that the loop can be found in a profile, or in the compiled program."""
    return jax.named_scope(f"jaxmc_steps_{steps}")
