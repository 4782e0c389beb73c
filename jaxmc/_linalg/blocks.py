"""Block elimination, level by level, of a chain that ends when it takes an exit.

With Q the generator on the inner states, `Factors` applies the inverse of -Q from either
side. Levels are eliminated from the first outward, each by GTH, so nothing is subtracted.
The cost is the sum of the cubes of the levels' widths.
"""

from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .gth import occupancy, product
from .layout import PADDING, Layout, Links, Segment
from .scaled import Scaled

# Below this width, work on a level is cheaper than deciding whether to skip it.
_WIDE = 64


@final
class Factors(eqx.Module):
    layout: Layout
    _rates: Float[Array, " events"]
    # For each level: the mean time in each of its states before an exit or the next level.
    _times: list[Float[Array, "levels width width"]]

    def __init__(self, layout: Layout, rates: Float[Array, " events"]):
        self.layout = layout
        self._rates = rates = jnp.append(rates, jnp.array([1, 0]))  # `UNIT` and `PADDING`.

        def eliminate(below: PyTree, level: Segment, *_: Any) -> tuple[PyTree, Array]:
            times, escape = below
            width = len(escape)
            visits = _apply(rates, level.down, times)
            returns = _apply(rates, _flipped(level.from_below), visits.T).T
            escape = _row_sums(rates, level.out, width) + product(visits, escape)
            is_padding = level.states == len(layout.level)
            leaks = escape + _row_sums(rates, level.up, width) + is_padding
            within = level.within
            times = occupancy(
                returns.at[within.sources, within.targets].add(rates[within.events]),
                leaks,
                jnp.sum(~is_padding),
            )
            return (times, escape), times

        def resize(below: PyTree, width: int) -> PyTree:
            return _resize(below[0], width, width), _resize(below[1], width)

        _, self._times = _scan_levels(layout, eliminate, (jnp.zeros((1, 1)), jnp.zeros(1)), resize)

    def occupancy(self, sources: Float[Array, " states"]) -> Scaled:
        """The mean time in each state, if `sources` enter at each. One exponent a state."""
        values, exponents = self._solve(sources[:, None], transposed=True, lowest=0)
        return Scaled(values[:, 0], exponents)

    def accumulated(self, rewards: Float[Array, "states n"], lowest: Int[Array, ""]) -> Scaled:
        """The mean reward from each state until an exit, for the levels from `lowest` on."""
        return self._solve(rewards, transposed=False, lowest=lowest)

    def at_exits(self, values: Float[Array, "exits n"]) -> Float[Array, "states n"]:
        """For each state, the sum over its exits of the rate times the exit's value."""
        result = jnp.zeros((len(self.layout.level), values.shape[1]))
        for segment in self.layout.segments:
            events, sources, exits = segment.out
            states = jnp.take_along_axis(segment.states, sources, 1)
            result = result.at[states].add(self._rates[events][..., None] * values[exits])
        return result

    def lowest_level(self, states: Int[Array, " n"], weights: Float[Array, " n"]) -> Array:
        """Among the states of positive weight."""
        return jnp.min(jnp.where(weights > 0, self.layout.level[states], len(self.layout.level)))

    def passage(
        self, origins: Int[Array, " n"], entries: Int[Array, " n"], weights: Float[Array, " n"]
    ) -> Float[Array, "exits exits"]:
        """The law of the next exit from each exit, if `origins` lead to `entries`."""
        count, rates = self.layout.num_exits, self._rates
        level_of, place_of = self.layout.level[entries], self.layout.place[entries]
        lowest = self.lowest_level(entries, weights)

        def climb(below: PyTree, level: Segment, number: Array, times: Callable) -> PyTree:
            """Carry the entering mass and the chance of each exit past one level."""
            entering, leaving, passage, has_exits = below
            has_exits = has_exits | (level.out.events[0] != PADDING)
            width = len(level.states)

            def with_exits() -> PyTree:
                out = level.out
                direct = (
                    jnp.zeros((width, count)).at[out.sources, out.targets].add(rates[out.events])
                )
                return product(times(), direct + _apply(rates, level.down, leaving))

            def with_entries() -> PyTree:
                here = jnp.where(level_of == number, weights, 0)
                mass = _apply(rates, _flipped(level.from_below), entering)
                mass = mass.at[place_of, origins].add(here)
                return product(times().T, mass), passage + product(mass.T, now_leaving)

            now_leaving = lax.cond(has_exits, with_exits, lambda: leaving)
            entering, passage = lax.cond(
                number >= lowest, with_entries, lambda: (entering, passage)
            )
            return (entering, now_leaving, passage, has_exits), None

        def resize(below: PyTree, width: int) -> PyTree:
            return _resize(below[0], width), _resize(below[1], width), *below[2:]

        none = jnp.zeros((1, count))
        first = none, none, jnp.zeros((count, count)), jnp.asarray(False)
        return _scan_levels(self.layout, climb, first, resize, self._times)[0][2]

    def _solve(self, given: Array, transposed: bool, lowest: Any) -> Scaled:
        padded = jnp.pad(given, ((0, 1), (0, 0)))
        sums = [
            Scaled(padded[segment.states], jnp.zeros(len(segment.states), jnp.int32))
            for segment in self.layout.segments
        ]
        sums, _ = self._sweep(sums, transposed, reverse=False, lowest=0)
        sums, results = self._sweep(sums, transposed, reverse=True, lowest=lowest)
        values = jnp.concatenate([lax.collapse(x, 0, 2) for x in results])
        exponents = jnp.concatenate([total.exponent for total in sums])
        return Scaled(values[self.layout.slot], exponents[self.layout.level])

    def _sweep(
        self, given: list[Scaled], transposed: bool, reverse: bool, lowest: Any
    ) -> tuple[list[Scaled], list[Array]]:
        """At each level: the sum of `given` and the last result, and that times the block."""

        def visit(
            last: Scaled, level: Segment, number: Array, times: Callable, own: Scaled
        ) -> PyTree:
            if transposed:
                links = _flipped(level.from_above if reverse else level.from_below)
            else:
                links = level.up if reverse else level.down
            total = own.plus(Scaled(_apply(self._rates, links, last.values), last.exponent))

            def multiply() -> Array:
                return (
                    product(total.values.T, times()).T
                    if transposed
                    else product(times(), total.values)
                )

            if len(level.states) < _WIDE:
                result = multiply()
            else:
                matters = (number >= lowest) & jnp.any(total.values != 0)
                result = lax.cond(matters, multiply, lambda: jnp.zeros_like(total.values))
            return Scaled(result, total.exponent), (total, result)

        def resize(last: Scaled, width: int) -> Scaled:
            return Scaled(_resize(last.values, width), last.exponent)

        first = Scaled(jnp.zeros((1, given[0].values.shape[-1])), jnp.int32(0))
        _, both = _scan_levels(self.layout, visit, first, resize, self._times, given, reverse)
        return [total for total, _ in both], [result for _, result in both]


def _scan_levels(
    layout: Layout,
    visit: Callable[..., tuple[PyTree, PyTree]],
    carry: PyTree,
    resize: Callable[[PyTree, int], PyTree],
    times: Any = None,
    inputs: Any = None,
    reverse: bool = False,
) -> tuple[PyTree, list[PyTree]]:
    """Scan `visit(carry, level, its number, a getter of its block, its input)`."""
    heights = [len(segment.states) for segment in layout.segments]
    outputs: list[Any] = [None] * len(heights)
    for index in sorted(range(len(heights)), reverse=reverse):
        segment = layout.segments[index]

        def step(carry: PyTree, items: PyTree, index: int = index) -> tuple[PyTree, PyTree]:
            row, level, *own = items
            return visit(carry, level, sum(heights[:index]) + row, lambda: times[index][row], *own)

        items = jnp.arange(heights[index], dtype=jnp.int32), segment
        items += () if inputs is None else (inputs[index],)
        carry = resize(carry, segment.states.shape[1])
        carry, outputs[index] = lax.scan(step, carry, items, reverse=reverse)
    return carry, outputs


def _resize(array: Array, *sizes: int) -> Array:
    """Pad or crop the leading axes. What is cropped is padding."""
    growth = [(0, size - old, 0) for size, old in zip(sizes, array.shape, strict=False)]
    return lax.pad(
        array, jnp.zeros((), array.dtype), growth + [(0, 0, 0)] * (array.ndim - len(sizes))
    )


def _flipped(links: Links) -> Links:
    return Links(links.events, links.targets, links.sources)


def _row_sums(rates: Array, links: Links, width: int) -> Array:
    return jax.ops.segment_sum(rates[links.events], links.sources, width)


def _apply(rates: Array, links: Links, right: Float[Array, "width n"]) -> Float[Array, "width n"]:
    """The matrix of the links' rates, times `right`."""
    width, weights = len(right), rates[links.events]
    if 16 * len(weights) > width**2 > 1:
        return product(
            jnp.zeros((width, width)).at[links.sources, links.targets].add(weights), right
        )
    return jax.ops.segment_sum(weights[:, None] * right[links.targets], links.sources, width)
