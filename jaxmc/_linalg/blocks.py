"""Block elimination, level by level, of a chain that ends when it takes an exit.

With Q the generator on the inner states, `Factors` applies the inverse of -Q from either
side. Levels are eliminated from the first outward, and nothing is subtracted between them.
The cost is the sum of the cubes of the levels' widths.
"""

import functools
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.checks import namespace
from .arrays import add_at, compiled_for_jax, cond, product, scan, sum_by
from .gth import occupancy
from .layout import PADDING, Layout, Links, Segment
from .scaled import Scaled

# Below this width, work on a level is cheaper than deciding whether to skip it.
_WIDE = 64


class Returns(NamedTuple):
    """Exit `origins[i]` leads to inner state `entries[i]` with probability `weights[i]`."""

    origins: Int[Array, " n"]
    entries: Int[Array, " n"]
    weights: Float[Array, " n"]


class _Eliminated(NamedTuple):
    times: Float[Array, "width width"]  # In each state, before an exit or the next level.
    escape: Float[Array, " width"]  # The rate of exits, direct or through the levels below.


class _Climb(NamedTuple):
    entering: Float[Array, "width exits"]  # The time in each state, after each exit.
    leaving: Float[Array, "width exits"]  # The chance of each exit before the next level.
    passage: Float[Array, "exits exits"]
    has_exits: Bool[Array, ""]  # At this level or below.


class _Visit(NamedTuple):
    """What a sweep needs of each level, in the order of its visits."""

    row: Int[Array, " levels"]  # Within the segment.
    links: Links  # To the level visited before.
    given: Scaled
    is_wanted: Bool[Array, " levels"]


@final
class Factors(eqx.Module):
    layout: Layout
    _rates: Float[Array, " events"]
    _times: list[Float[Array, "levels width width"]]

    def __init__(self, layout: Layout, rates: Float[Array, " events"]):
        xp = namespace(rates)
        self.layout = jax.tree.map(xp.asarray, layout)
        self._rates = xp.append(rates, xp.array([1, 0]))  # `UNIT` and `PADDING`.
        self._times = _eliminate(self.layout, self._rates)

    def occupancy(self, sources: Float[Array, " states"]) -> Scaled:
        """The mean time in each state, if `sources` enter at each. One exponent a state."""
        values, exponents = self._solve(sources[:, None], transposed=True, lowest=0)
        return Scaled(values[:, 0], exponents)

    def accumulated(self, rewards: Float[Array, "states n"], lowest: Int[Array, ""]) -> Scaled:
        """The mean reward from each state until an exit, for the levels from `lowest` on."""
        return self._solve(rewards, transposed=False, lowest=lowest)

    def at_exits(self, values: Float[Array, "exits n"]) -> Float[Array, "states n"]:
        """For each state, the sum over its exits of the rate times the exit's value."""
        xp = namespace(self._rates)
        result = xp.zeros((len(self.layout.level), values.shape[1]))
        for segment in self.layout.segments:
            events, sources, exits = segment.out
            states = xp.take_along_axis(segment.states, sources, 1)
            result = add_at(result, states, self._rates[events][..., None] * values[exits])
        return result

    def lowest_level(self, returns: Returns) -> Int[Array, ""]:
        """Among the entries of positive weight."""
        xp, level = namespace(self._rates), self.layout.level
        return xp.where(returns.weights > 0, level[returns.entries], len(level)).min()

    @compiled_for_jax
    def passage(self, returns: Returns) -> Float[Array, "exits exits"]:
        """The law of the next exit from each exit."""
        xp, layout, rates = namespace(self._rates), self.layout, self._rates
        count, lowest = layout.num_exits, self.lowest_level(returns)
        level_of = layout.level[returns.entries]
        entries = returns.weights, layout.place[returns.entries] * count + returns.origins

        def climb(times: Array, first: int, below: _Climb, item: Any) -> tuple[_Climb, None]:
            row, level = item
            width, has_exits = len(level.states), below.has_exits | (level.out.events[0] != PADDING)

            def with_exits() -> Array:
                lower = _apply(rates, level.down, below.leaving)
                return product(times[row], _plus(lower, rates, level.out))

            def with_entries() -> _Climb:
                weights, cells = (xp.where(level_of == first + row, x, 0) for x in entries)
                mass = sum_by(weights, cells, width * count).reshape(width, count)
                mass = mass + _apply(rates, _flipped(level.from_below), below.entering)
                passage = below.passage + product(mass.T, now.leaving)
                return now._replace(entering=product(times[row].T, mass), passage=passage)

            leaving = cond(has_exits, with_exits, lambda: below.leaving)
            now = below._replace(leaving=leaving, has_exits=has_exits)
            return cond(first + row >= lowest, with_entries, lambda: now), None

        none = xp.zeros((1, count))
        state = _Climb(none, none, xp.zeros((count, count)), xp.asarray(False))
        for segment, times, first in zip(layout.segments, self._times, layout.firsts, strict=True):
            height, width = segment.states.shape
            entering, leaving = _resize(state.entering, width), _resize(state.leaving, width)
            state = state._replace(entering=entering, leaving=leaving)
            step = functools.partial(climb, times, first)
            state, _ = scan(step, state, (xp.arange(height), segment))
        return state.passage

    def _solve(self, given: Array, transposed: bool, lowest: Any) -> Scaled:
        """Sweep outward, and then inward with the sums that the first sweep left."""
        xp, layout = namespace(self._rates), self.layout
        padded, results = _resize(xp.asarray(given), len(given) + 1), {}
        sums = [
            Scaled(padded[segment.states], xp.zeros(len(segment.states), np.int32))
            for segment in layout.segments
        ]
        for is_inward in (False, True):
            order = slice(None, None, -1 if is_inward else 1)
            last = Scaled(xp.zeros((1, given.shape[1])), xp.zeros((), np.int32))
            for index, segment in list(enumerate(layout.segments))[order]:
                if transposed:
                    links = _flipped(segment.from_above if is_inward else segment.from_below)
                else:
                    links = segment.up if is_inward else segment.down
                rows, width = xp.arange(len(segment.states)), segment.states.shape[1]
                is_wanted = layout.firsts[index] + rows >= (lowest if is_inward else 0)
                visits = _in_order(_Visit(rows, links, sums[index], is_wanted), order)
                # A block of one state is its own transpose, so one program serves both sides.
                sweep = _transposed_sweep if transposed and width > 1 else _plain_sweep
                last = last._replace(values=_resize(last.values, width))
                last, found = sweep(last, visits, self._rates, self._times[index])
                sums[index], results[index] = _in_order(found, order)
        values = xp.concatenate([x.reshape(-1, given.shape[1]) for x in results.values()])
        exponents = xp.concatenate([total.exponent for total in sums])
        return Scaled(values[layout.slot], exponents[layout.level])


@compiled_for_jax
def _eliminate(layout: Layout, rates: Array) -> list[Array]:
    xp = namespace(rates)

    def eliminate(below: _Eliminated, level: Segment) -> tuple[_Eliminated, Array]:
        width, is_padding = len(level.states), level.states == len(layout.level)
        visits = _apply(rates, level.down, below.times)
        returns = _apply(rates, _flipped(level.from_below), visits.T).T
        out, up = (_row_sums(rates, links, width) for links in (level.out, level.up))
        escape = out + product(visits, below.escape)
        moves = _plus(returns, rates, level.within)
        times = occupancy(moves, escape + up + is_padding, used=(~is_padding).sum())
        return _Eliminated(times, escape), times

    below, blocks = _Eliminated(xp.zeros((1, 1)), xp.zeros(1)), []
    for segment in layout.segments:
        width = segment.states.shape[1]
        square = _resize(_resize(below.times, width).T, width).T
        below, times = scan(eliminate, _Eliminated(square, _resize(below.escape, width)), segment)
        blocks.append(times)
    return blocks


def _sweep(last: Scaled, visits: _Visit, rates: Array, times: Array, transposed: bool) -> Any:
    """At each level: the sum of what is given and the last result, and that times the block."""

    def visit(last: Scaled, level: _Visit) -> tuple[Scaled, tuple[Scaled, Array]]:
        total = level.given.plus(last._replace(values=_apply(rates, level.links, last.values)))

        def multiply() -> Array:
            block = times[level.row]
            return product(total.values.T, block).T if transposed else product(block, total.values)

        if len(total.values) < _WIDE:
            result = multiply()
        else:
            matters = level.is_wanted & (total.values != 0).any()
            result = cond(matters, multiply, lambda: namespace(rates).zeros_like(total.values))
        return Scaled(result, total.exponent), (total, result)

    return scan(visit, last, visits)


_plain_sweep = compiled_for_jax(functools.partial(_sweep, transposed=False))
_transposed_sweep = compiled_for_jax(functools.partial(_sweep, transposed=True))


def _in_order(tree: Any, order: slice) -> Any:
    return jax.tree.map(lambda x: x[order], tree)


def _resize(array: Array, size: int) -> Array:
    """Pad or crop the leading axis. What is cropped is padding."""
    xp = namespace(array)
    return xp.concatenate([array[:size], xp.zeros((max(size - len(array), 0), *array.shape[1:]))])


def _flipped(links: Links) -> Links:
    return Links(links.events, links.targets, links.sources)


def _plus(matrix: Array, rates: Array, links: Links) -> Array:
    return add_at(matrix, (links.sources, links.targets), rates[links.events])


def _row_sums(rates: Array, links: Links, width: int) -> Array:
    if width == 1:
        return rates[links.events].sum(keepdims=True)
    return add_at(namespace(rates).zeros(width), links.sources, rates[links.events])


def _apply(rates: Array, links: Links, right: Float[Array, "width n"]) -> Float[Array, "width n"]:
    """The matrix of the links' rates, times `right`."""
    xp, width = namespace(rates), len(right)
    if width == 1:
        return _row_sums(rates, links, width) * right
    if 16 * len(links.events) > width**2:
        return product(_plus(xp.zeros((width, width)), rates, links), right)
    terms = rates[links.events][:, None] * right[links.targets]
    return add_at(xp.zeros_like(right), links.sources, terms)
