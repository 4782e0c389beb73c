"""Runs a graph on many lanes at once, with the lanes on the last axis.

There XLA vectorises across them. A value that is the same in all lanes has no such axis.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from . import cpu, samplers
from .graph import KEY, Node, Shape
from .loops import Body, Loop, Write
from .writes import COMBINE, lane_by_lane

Values = dict[Node, Any]

_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
_LANES_FOR_A_ROW = 64


class Carry(NamedTuple):
    """What goes from one turn of a loop to the next.

    Attributes:
        columns: The value of each of the body's inputs, but for what is pending.
        pending: The index and the update of each of its writes, in turn.
    """

    columns: list[Array]
    pending: list[Array]


@final
class Batch:
    """Lanes of this shape. Nodes among `stored` pass through `store`.

    With `lane_by_lane`, a loop over the lanes makes the pending writes, in place of scatters.
    """

    def __init__(
        self,
        lanes: Shape,
        store: cpu.Store = lambda x: x,
        stored: Iterable[Node] = (),
        lane_by_lane: bool = False,
    ):
        self._lanes, self._store, self._walled = lanes, store, set(stored)
        self._lane_by_lane = lane_by_lane
        self._spread: dict[Any, Array] = {}

    def evaluate(self, nodes: Iterable[Node], known: Values) -> Values:
        """`nodes` are in order, and `known` has what else they need."""
        values, outer, self._spread = dict(known), self._spread, {}
        for node in nodes:
            if node not in values:
                operands = [values[x] for x in node.operands]
                rule = getattr(self, f"_{node.op.kind}", None)
                value = rule(node, *operands) if rule else node.op.function(*operands)
                values[node] = self._store(value) if node in self._walled else value
        self._spread = outer
        return values

    def begin(self, body: Body, columns: Sequence[Array], varying: Any = None) -> Carry:
        """`varying` are the nodes that differ between lanes: by default, all."""
        nothing = [
            np.full((), -(at % 2 == 0), x.dtype)
            for at, x in enumerate(body.results[len(columns) :])
        ]
        return self._carry(body, [*columns, *nothing], varying)

    def turn(
        self, body: Body, nodes: Sequence[Node], known: Values, carry: Carry, varying: Any = None
    ) -> Carry:
        inputs = dict(zip(body.inputs, self.settle(body, carry), strict=True))
        values = self.evaluate(nodes, known | inputs)
        return self._carry(body, [values[x] for x in body.results], varying)

    def settle(self, body: Body, carry: Carry) -> list[Array]:
        """The columns, with the pending writes made."""
        columns = list(carry.columns)
        writes = [
            Write(x.column, x.how, *carry.pending[2 * at : 2 * at + 2])
            for at, x in enumerate(body.writes)
        ]
        looped = [x.column for x in writes if x.place.ndim and self._lane_by_lane]
        changed = {at: columns[at] for at in looped}
        for at, how, index, update in writes:
            if at not in changed:
                columns[at] = self._write(how, columns[at], index, update, 0, 0)
        if changed:
            changed = lane_by_lane(changed, [x for x in writes if x.column in changed])
        return [changed.get(at, column) for at, column in enumerate(columns)]

    def _carry(self, body: Body, values: Sequence[Any], varying: Any) -> Carry:
        count = len(body.inputs)
        nodes = [*body.inputs, *body.results[count:]]
        values = [
            self._in_lanes(value, node.shape) if varying is None or node in varying else value
            for node, value in zip(nodes, values, strict=True)
        ]
        values = [x if not jax.typeof(x).weak_type else x.astype(x.dtype) for x in values]
        return Carry(values[:count], values[count:])

    def _in_lanes(self, value: Any, shape: Shape) -> Array:
        if value.ndim > len(shape):
            return value
        return lax.broadcast_in_dim(value, shape + self._lanes, range(len(shape)))

    def _constant(self, node: Node) -> Any:
        value = node.op.function()
        return jnp.asarray(value) if node.shape else value[()]

    def _stored(self, node: Node, value: Array) -> Array:
        return self._store(value)

    def _pointwise(self, node: Node, *values: Any) -> Array:
        pairs = list(zip(node.operands, values, strict=True))
        shape = node.shape + (self._lanes if any(_varies(*pair) for pair in pairs) else ())
        takes_scalars = node.op.name not in ("select_n", "clamp")

        def spread(operand: Node, value: Any) -> Any:
            if value.shape == shape or (takes_scalars and not value.ndim):
                return value
            if (operand, shape) not in self._spread:
                lanes = range(len(node.shape), len(shape)) if _varies(operand, value) else ()
                axes = (*range(len(operand.shape)), *lanes)
                self._spread[operand, shape] = lax.broadcast_in_dim(value, shape, axes)
            return self._spread[operand, shape]

        return node.op.function(*(spread(*pair) for pair in pairs))

    def _move(self, node: Node, *values: Any) -> Array:
        pairs = list(zip(node.operands, values, strict=True))
        if len(pairs) > 1 and any(_varies(*pair) for pair in pairs):
            values = tuple(self._in_lanes(value, operand.shape) for operand, value in pairs)
        return node.op.function(*values)

    def _sample(self, node: Node, *values: Any) -> Array:
        def aligned(operand: Node, value: Any) -> Array:
            if not value.ndim:
                return jnp.asarray(value)
            own = operand.shape or (1,) * len(node.shape)
            lanes = self._lanes if _varies(operand, value) else (1,) * len(self._lanes)
            return value.reshape(own + lanes)

        def draw(operands: list[Array]) -> Array:
            return node.op.function(self._store, samplers.Stream(*operands[:4]), *operands[4:])

        operands = list(map(aligned, node.operands, values))
        is_mixed = node.op.name != "gamma" and any(x.shape for x in node.operands[4:])
        if not is_mixed or math.prod(self._lanes) < _LANES_FOR_A_ROW:
            return draw(operands)
        # An entry's mean is mostly small in all lanes or large in all, and then needs one method.
        rank = len(node.shape)
        rows = [x.reshape(-1, *x.shape[rank:]) if x.ndim else x[None] for x in operands]
        drawn = lax.map(
            lambda at: draw([x[jnp.minimum(at, len(x) - 1)] for x in rows]), jnp.arange(node.size)
        )
        return drawn.reshape(node.shape + self._lanes)

    def _accumulate(self, node: Node, x: Array) -> Array:
        if not _varies(node, x):
            return node.op.function(x)
        if len(x) == 1:
            return x
        combine = COMBINE[node.op.name]

        def add_row(at: Array, totals: Array) -> Array:
            pair = lax.dynamic_slice_in_dim(totals, at, 2, allow_negative_indices=False)
            return lax.dynamic_update_index_in_dim(
                totals, combine(*pair), at + 1, 0, allow_negative_indices=False
            )

        return lax.fori_loop(0, len(x) - 1, add_row, x)

    def _take(self, node: Node, x: Array, index: Array) -> Array:
        table, places = node.operands
        if not index.ndim:
            return lax.dynamic_index_in_dim(x, index, 0, False, allow_negative_indices=False)
        if not _varies(places, index) or (x.ndim == 1 and not _varies(table, x)):
            return x.at[index].get(**_IN_BOUNDS)
        if len(table.shape) > 1 or x.size >= 2**31:
            return self._mapped(lambda x, at: x.at[at].get(**_IN_BOUNDS), node.operands, (x, index))
        lane = lax.broadcasted_iota(np.int32, index.shape, index.ndim - 1)
        flat = index * x.shape[1] + lane
        # A loop that reads at an index is not vectorised, so a drawn index is worked out first.
        return x.ravel().at[self._store(flat) if places.level == KEY else flat].get(**_IN_BOUNDS)

    def _put(self, node: Node, x: Array, index: Array, updates: Array) -> Array:
        table, places, _ = node.operands
        if any(map(_varies, node.operands, (x, index, updates))):
            x = self._in_lanes(x, table.shape)
        return self._write(node.op.name, x, index, updates, len(places.shape), len(table.shape) - 1)

    def _write(self, how: str, x: Any, index: Any, updates: Any, many: int, wide: int) -> Array:
        """`index` has `many` axes of its own, and a row of `x` is `wide` axes."""
        options: dict[str, Any] = {"mode": "drop", "wrap_negative_indices": False}
        x, method = jnp.asarray(x), {"mul": "multiply"}.get(how, how)
        if x.ndim > 1 + wide:
            updates = self._in_lanes(updates, updates.shape[: many + wide])
        if not index.ndim:
            at = jnp.maximum(index, 0)
            old = lax.dynamic_index_in_dim(x, at, 0, False, allow_negative_indices=False)
            new = jnp.where(index < 0, old, COMBINE[how](old, updates))
            return lax.dynamic_update_index_in_dim(x, new, at, 0, allow_negative_indices=False)
        if index.ndim == many:
            return getattr(x.at[index], method)(updates, **options)
        row = math.prod(x.shape[1:])
        index = jnp.expand_dims(index, range(many, many + wide))
        places = index * row + jnp.arange(row, dtype=np.int32).reshape((1,) * many + x.shape[1:])
        return getattr(x.ravel().at[places], method)(updates, **options).reshape(x.shape)

    def _dot(self, node: Node, *values: Array) -> Array:
        return self._mapped(node.op.function, node.operands, values)

    def _opaque(self, node: Node, *values: Any) -> Any:
        # Equinox asks with these whether any lane has an error.
        axis = None if node.op.name.startswith("unvmap") else -1
        return self._mapped(node.op.function, node.operands, values, axis)

    def _lapack(self, node: Node, *values: Any) -> Any:
        """Lane by lane, since `jaxprs.lapack_calls` on batches can hang."""
        varying = [at for at, x in enumerate(node.operands) if _varies(x, values[at])]
        if not varying or (node.op.name == "triangular_solve" and varying == [1]):
            return self._opaque(node, *values)

        def one_lane(own: dict[int, Array]) -> Any:
            return node.op.function(*(own.get(at, x) for at, x in enumerate(values)))

        results = lax.map(one_lane, {at: jnp.moveaxis(values[at], -1, 0) for at in varying})
        return [jnp.moveaxis(x, 0, -1) for x in results]

    def _mapped(
        self, function: Any, operands: Sequence[Node], values: Sequence[Any], axis: Any = -1
    ) -> Any:
        axes = [-1 if _varies(*pair) else None for pair in zip(operands, values, strict=True)]
        return jax.vmap(function, axes, axis)(*values) if -1 in axes else function(*values)

    def _loop(self, node: Node, *values: Any) -> list[Array]:
        loop: Loop = node.op.params
        body, count = loop.body, len(loop.body.inputs)
        known = dict(zip(loop.outside, values[count:], strict=True))
        given = zip([*body.inputs, *loop.outside], values, strict=True)
        varying = _varying(loop, {x for x, value in given if _varies(x, value)})
        first = self.begin(body, values[:count], varying)

        def turn(carry: Carry) -> Carry:
            return self.turn(body, loop.nodes, known, carry, varying)

        def goes_on(carry: Carry) -> Array:
            return cpu.any_of(carry.columns[0])

        if loop.once:
            return self.settle(body, lax.cond(goes_on(first), turn, lambda x: x, first))
        return self.settle(body, lax.while_loop(goes_on, turn, first))


def _varies(node: Node, value: Any) -> bool:
    """Whether the node's value has an axis of lanes."""
    return value.ndim > len(node.shape)


def _varying(loop: Loop, varying: set[Node]) -> set[Node]:
    """All that may come to differ between lanes, if these do at first."""
    body, count = loop.body, -1
    while count < len(varying):
        count = len(varying)
        for node in loop.nodes:
            if not varying.isdisjoint(node.operands):
                varying.add(node)
        pairs = zip(body.inputs, body.outputs, strict=True)
        varying.update(old for old, new in pairs if new in varying)
        varying.update(body.inputs[w.column] for w in body.writes if not varying.isdisjoint(w[2:]))
    return varying
