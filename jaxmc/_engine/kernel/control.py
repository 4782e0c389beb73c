"""Reads a step's loops, scans and branches. Those that must stay all become one kind of loop."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, final

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from ..._core.checks import is_key
from ..jaxprs import scan_parts
from . import graph, indexing, loops, rows, rules
from .draws import Draw, with_draws
from .graph import STATE, Node, apply, constant
from .indexing import select
from .keys import Key, NeedsJaxKey, Value, has_jax_key

# A scan of up to this many equations in all is written out, so that its draws can be made ahead.
_WRITTEN_OUT = 256


@final
class Control:
    """`read` gives a jaxpr's results. The methods take an equation's operands and parameters,
    and which of its results are used.

    Attributes:
        active: Whether this lane takes the loop or the branch that is being read.
        effects: What must run there although no result needs it.
    """

    def __init__(
        self, read: Callable[[Any, list[Value]], list[Value]], splits: Callable[[Any], bool]
    ):
        self._read, self._splits, self._level = read, splits, STATE
        self.active = constant(True)
        self.effects: list[Node] = []

    def repeats(self, node: Node) -> bool:
        """Whether a loop is being read, in all of whose turns the node is the same."""
        return self._level > max(node.level, STATE)

    def read_cond(
        self,
        equation: JaxprEqn,
        operands: list[Any],
        _: list[bool],
        *,
        branches: Sequence[Any],
        branches_platforms: Any = None,
    ) -> list[Value] | None:
        index, *arguments = operands
        if branches_platforms is not None:
            # `jnp.diagonal` has a branch of its own for Pallas, which never runs a step.
            is_pallas = tuple(branches_platforms) == (("mosaic",), None)
            return self._read(branches[1], arguments) if is_pallas else None
        if is_harmless([equation]):
            outcomes = [self._read(branch, arguments) for branch in branches]
            return [one_of(cases, index) for cases in zip(*outcomes, strict=True)]
        results = [_zeros(v.aval) for v in equation.outvars]
        for number, branch in enumerate(branches):

            def advance(_: list[Value], branch: Any = branch) -> tuple[Node, list[Value]]:
                return constant(False), self._read(branch, arguments)

            taken = apply("eq", index, number)
            results = self._loop(taken, results, advance, [True] * len(results), once=True)
        return results

    def read_while(
        self,
        _: JaxprEqn,
        operands: list[Any],
        used: list[bool],
        *,
        cond_jaxpr: Any,
        cond_nconsts: int,
        body_jaxpr: Any,
        body_nconsts: int,
    ) -> list[Value]:
        start = cond_nconsts + body_nconsts

        def test(carry: list[Value]) -> Any:
            return self._read(cond_jaxpr, operands[:cond_nconsts] + carry)[0]

        def goes_on(carry: list[Value]) -> Node:
            flags = test(carry)
            axes = tuple(range(len(flags.shape)))
            return rules.reduce("or", flags, axes=axes) if axes else flags

        def advance(old: list[Value]) -> tuple[Node, list[Value]]:
            new = self._read(body_jaxpr, operands[cond_nconsts:start] + old)
            if cond_jaxpr.jaxpr.outvars[0].aval.shape:
                # `vmap` made this loop, and each entry stops in its own time.
                new = _selected(test(old), new, old)
            return goes_on(new), new

        return self._loop(goes_on(operands[start:]), operands[start:], advance, used)

    def read_scan(
        self,
        equation: JaxprEqn,
        operands: list[Any],
        _: list[bool],
        *,
        jaxpr: Any,
        length: int,
        reverse: bool,
        unroll: Any,
        num_consts: Any = None,
        num_carry: Any = None,
        ft_in: Any = None,
        ft_out: Any = None,
    ) -> list[Value] | None:
        arrays: list[Any] = [v.aval for v in (*equation.invars, *equation.outvars)]
        if not length or not all(x.size for x in arrays):
            return None
        begin, end = scan_parts(equation)
        fixed, first, stacked = operands[:begin], operands[begin:end], operands[end:]
        carried = len(first)

        def turn(at: Node, carry: list[Value]) -> tuple[list[Value], list[Value]]:
            items = jax.tree.map(lambda x: indexing.take(x, at), stacked)
            results = self._read(jaxpr, fixed + carry + items)
            if has_jax_key(results):
                raise NeedsJaxKey
            return results[:carried], results[carried:]

        order = range(length)[:: -1 if reverse else 1]
        is_short = length * len(list(_all_equations(jaxpr.eqns))) <= _WRITTEN_OUT
        if is_short and is_harmless([equation]):
            found = {}
            for at in order:
                first, found[at] = turn(constant(at, np.int32), first)
            return first + jax.tree.map(lambda *x: graph.stack(x), *map(found.get, range(length)))

        def written(table: Node, row: Node, at: Node) -> Node:
            window = graph.reshape(row, [1, *row.shape])
            return indexing.write_windows(table, {0: at}, window, (), "set", drops=False)

        def advance(carry: list[Any]) -> tuple[Node, list[Value]]:
            at, tables = carry[0], carry[1 + carried :]
            carry, found = turn(at, carry[1 : 1 + carried])
            tables = jax.tree.map(functools.partial(written, at=at), tables, found)
            return apply("ne", at, order[-1]), [apply("add", at, order.step), *carry, *tables]

        blanks = [_zeros(v.aval) for v in equation.outvars[carried:]]
        first = [constant(order[0], np.int32), *first, *blanks]
        return self._loop(None, first, advance, [False] * len(first))[1:]

    def _loop(
        self,
        begins: Node | None,
        first: list[Value],
        advance: Callable[[list[Value]], tuple[Node, list[Value]]],
        held: list[bool],
        once: bool = False,
    ) -> list[Value]:
        """If it `begins`, `advance` until that says no. None means that all lanes keep in step.

        A lane that has stopped keeps the values that are `held`, while the others go on.
        """
        going = constant(True) if begins is None else apply("and", begins, self.active)
        arrays, structure = jax.tree.flatten([going, *first])
        starts = loops.columns_of(arrays, self._splits)
        inputs = [graph.unknown(x.shape, x.dtype, self._level + 1) for x in starts]
        going, *carry = structure.unflatten(loops.from_columns(inputs, arrays, self._splits))
        outer = self._level, self.active, self.effects
        self._level, self.active, self.effects = outer[0] + 1, apply("and", going, outer[1]), []
        try:
            again, following = advance(carry)
        finally:
            effects, (self._level, self.active, self.effects) = self.effects, outer
        kept = _selected(going, following, carry)
        following = [a if holds else b for a, b, holds in zip(kept, following, held, strict=True)]
        last = jax.tree.leaves([apply("and", going, again), *following])
        outputs = loops.columns_of(last, self._splits)
        loop = loops.Loop(loops.Body.of(inputs, outputs, effects), once).run(starts)
        self.effects += [loop] if effects else []
        columns = graph.results(loop.op, loop.operands, inputs)
        return structure.unflatten(loops.from_columns(columns, arrays, self._splits))[1:]


def one_of(cases: Sequence[Any], index: Node) -> Value:
    if has_jax_key(cases):
        raise NeedsJaxKey
    return jax.tree.map(lambda *x: rows.one_of(x, graph.convert(index, np.int32)), *cases)


def _selected(flags: Node, new: list[Value], old: list[Value]) -> list[Value]:
    """`flags` has the first axes of each value."""
    if jax.tree.structure(new) != jax.tree.structure(old):
        raise NeedsJaxKey
    return jax.tree.map(lambda x, y: select(graph.broadcast(flags, x.shape), x, y), new, old)


def _zeros(array: Any) -> Value:
    zeros = graph.broadcast(constant(0, np.uint32 if is_key(array) else array.dtype), array.shape)
    return Key(zeros, zeros) if is_key(array) else zeros


def _all_equations(equations: Sequence[JaxprEqn]) -> Iterator[JaxprEqn]:
    """With those inside them, but for the samplers'."""
    for equation in with_draws(equations):
        if not isinstance(equation, Draw):
            yield equation
            for param in equation.params.values():
                for inner in param if isinstance(param, tuple) else [param]:
                    yield from _all_equations(getattr(inner, "eqns", ()))


def is_harmless(equations: Sequence[JaxprEqn]) -> bool:
    """Whether they may run where they are not wanted: they cannot hang, raise or print."""
    names = [(x.primitive.name, x.effects) for x in _all_equations(equations)]
    return not any(e or name in ("while", "ffi_call") or "callback" in name for name, e in names)
