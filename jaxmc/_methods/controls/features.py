"""Functions u of the state that are linear in their weights, and their mean change in a step."""

import abc
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core import chain, events, states
from ..._core.chain import EventChain, Jumps
from ..._core.types import State
from ..._engine.functions import TracedFunction
from ..shared.rewards import flatten
from .moves import Moves

# A wider state has products only of components that are near each other, about this many.
_ALL_PAIRS, _MOST_PAIRS = 24, 300
# A state up to this width also has the square of each component times each other.
_CUBIC = 8
# With x and its square, indicators of the two lowest values give any function of five values.
_INDICATORS, _MOST_INDICATED = 2, 64


class Features(eqx.Module):
    @property
    @abc.abstractmethod
    def size(self) -> int: ...

    @abc.abstractmethod
    def value(self, weights: Float[Array, " size"], state: State) -> Float[Array, ""]: ...

    def scaled_to(self, samples: State) -> "Features":
        return self

    def change(
        self, weights: Float[Array, " size"], model: EventChain, state: State, rates: Any = None
    ) -> Float[Array, ""]:
        """(P - I)u, where P is the chain of jumps. `rates` can stand in for the model's own."""
        next_states, own = chain.event_table(model, state)
        rates = own if rates is None else rates
        after = jax.vmap(self.value, (None, 0))(weights, self._reached(rates, next_states, state))
        changes = jnp.where(rates > 0, after - self.value(weights, state), 0)
        return jnp.sum(rates * changes) * inverse(events.total(rates))

    def _reached(self, rates: Array, next_states: State, state: State) -> State:
        return next_states


def inverse(total: Array) -> Array:
    return 1 / jnp.where(total == 0, 1, total)


@final
class Given(Features):
    function: TracedFunction

    @property
    def size(self) -> int:
        return sum(x.size for x in jax.tree.leaves(self.function.results))

    def value(self, weights: Array, state: State) -> Array:
        return jnp.sum(weights * flatten(self.function(state)))

    def _reached(self, rates: Array, next_states: State, state: State) -> State:
        """A feature may be NaN where a disabled event leads, which would spoil a derivative."""
        return jax.vmap(states.select, (0, 0, None))(rates > 0, next_states, state)


class _Terms(NamedTuple):
    """u = (linear + y . quadratic / 2 + y**2 . cubic) . y + indicators, for y centred."""

    linear: Float[Array, " width"]
    quadratic: Float[Array, "width width"]
    cubic: Float[Array, "width width"] | None
    indicators: Float[Array, "values width"]


@final
class Polynomial(Features):
    """Its change needs only each component's rates up and down, if the model can give those."""

    centre: Float[Array, " width"]
    lowest: Float[Array, " width"]
    most_squared: Float[Array, " width"]
    moves: Moves | None = eqx.field(static=True)

    @property
    def size(self) -> int:
        return len(self._pairs[0]) + (1 + self._cubics + self._indicators) * len(self.centre)

    def scaled_to(self, samples: State) -> "Polynomial":
        rows = jax.vmap(_row)(samples)
        return Polynomial(rows.mean(0), rows.min(0), 3 * rows.var(0), self.moves)

    def value(self, weights: Array, state: State) -> Array:
        terms, x = self._terms(weights), _row(state)
        y = x - self.centre
        smooth = y * (terms.linear + self._times(terms.quadratic, y) / 2)
        if terms.cubic is not None:
            smooth += y * (self._squares(y) @ terms.cubic)
        return jnp.sum(smooth + self._indicated(terms, x))

    def change(self, weights: Array, model: EventChain, state: State, rates: Any = None) -> Array:
        if self.moves is not None:
            jumps = _jumps(
                chain.event_table(model, state)[1] if rates is None else rates, self.moves
            )
        elif rates is not None or (jumps := model._jumps(state)) is None:
            return super().change(weights, model, state, rates)
        terms, x = self._terms(weights), _row(state)
        y, here = x - self.centre, self._indicated(terms, x)
        slopes, each = terms.linear + self._times(terms.quadratic, y), 0
        if terms.cubic is not None:
            squares = self._squares(y)
            slopes, beside = slopes + squares @ terms.cubic, terms.cubic @ y
            for size, crossed in jumps.crossed(terms.cubic).items():
                each += (self._squares(y + size) - squares) * (jumps.rates[size] * beside + crossed)
        for size, rate in jumps.rates.items():
            each += rate * (size * slopes + (self._indicated(terms, x + size) - here))
        return (jnp.sum(each) + jumps.square(terms.quadratic) / 2) * inverse(jumps.total)

    @property
    def _band(self) -> int:
        width = len(self.centre)
        return width if width <= _ALL_PAIRS else max(_MOST_PAIRS // width, 2)

    @property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        first, second = np.triu_indices(len(self.centre))
        return first[second - first < self._band], second[second - first < self._band]

    @property
    def _cubics(self) -> int:
        return len(self.centre) * (len(self.centre) <= _CUBIC)

    @property
    def _indicators(self) -> int:
        return _INDICATORS * (len(self.centre) <= _MOST_INDICATED)

    def _terms(self, weights: Array) -> _Terms:
        width, pairs = len(self.centre), self._pairs
        ends = np.cumsum([width, len(pairs[0]), self._cubics * width])
        linear, products, cubic, indicators = jnp.split(weights, ends)
        places = np.full((width, width), len(products))
        places[pairs] = places[pairs[::-1]] = np.arange(len(products))
        cubic = cubic.reshape(width, width) if self._cubics else None
        return _Terms(linear, jnp.append(products, 0)[places], cubic, indicators.reshape(-1, width))

    def _times(self, quadratic: Array, y: Array) -> Array:
        if self._band == len(y):
            return y @ quadratic
        product = jnp.diagonal(quadratic) * y
        for gap in range(1, self._band):
            diagonal = jnp.diagonal(quadratic, gap)
            above, below = diagonal * y[gap:], diagonal * y[:-gap]
            product += jnp.pad(above, (0, gap)) + jnp.pad(below, (gap, 0))
        return product

    def _squares(self, y: Array) -> Array:
        """They level off, since a cubic would make a long queue's reward wild."""
        return jnp.minimum(y**2, self.most_squared)

    def _indicated(self, terms: _Terms, x: Array) -> Array:
        result = jnp.zeros_like(x)
        for above in range(self._indicators):
            result = jnp.where(x == self.lowest + above, terms.indicators[above], result)
        return result


def _row(state: State) -> Float[Array, " width"]:
    return jnp.concatenate([jnp.ravel(x).astype(float) for x in jax.tree.leaves(state)])


def _jumps(rates: Float[Array, " events"], table: Moves) -> Jumps:
    moves = np.array(table)

    def by_size(factors: Any) -> dict[float, Array]:
        """For each size of move and each component, the sum of the rates times their factors."""
        sums = {}
        for size in np.unique(moves[moves != 0]).tolist():
            rows = np.argsort(moves != size, 0, kind="stable")[: (moves == size).sum(0).max()]
            table = jnp.where(moves == size, factors, 0)[rows, np.arange(moves.shape[1])]
            sums[size] = sum(table[at] * rates[row] for at, row in enumerate(rows))
        return sums

    return Jumps(
        rates=by_size(1.0),
        square=lambda matrix: jnp.sum(rates * jnp.sum(moves @ matrix * moves, 1)),
        crossed=lambda matrix: by_size(moves @ matrix.T),
        total=events.total(rates),
    )
