"""Monotone chains: each step draws its event without regard to the state."""

import math
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from .._core import chain, events, states
from .._core.chain import CTMC, DTMC, StartLaw
from .._core.checks import check_count, is_traced
from .._core.order import checked_bounds
from .._core.types import State
from .._core.uniforms import open_uniform
from .._engine.compile import eagerly
from . import _parameters as check

_MAX_SEARCH = 2**16
# The clock runs this much faster than it must. Staying put is then always possible, so
# that the chain is aperiodic and its likelihood ratio holds at the greatest rates too.
_HEADROOM = 1 / 16


@final
class TandemQueues(DTMC):
    """The finite queues in series of Fourneau, Guiraud and Strozecki, in discrete time.

    A step is one event, drawn in proportion to these rates. Jobs arrive at the first queue
    at rate `load`, and at each other at `(1 - forward) * load`. Each queue serves at rate
    1, and passes a share `forward` on to the next, if there is one. A job that finds a
    queue full is lost.
    """

    num_queues: int
    capacity: Int[Array, ""]
    load: Float[Array, ""]
    forward: Float[Array, ""]

    def __init__(
        self,
        num_queues: int,
        capacity: ArrayLike,
        *,
        load: ArrayLike = 1.0,
        forward: ArrayLike = 0.75,
    ):
        self.num_queues = check_count("num_queues", num_queues)
        self.capacity = check.whole("capacity", capacity, minimum=1)
        self.load = check.rate("load", load)
        self.forward = check.probability("forward", forward)

    def initial_state(self) -> Int[Array, " queues"]:
        return jnp.zeros(self.num_queues, jnp.int32)

    def bounds(self) -> tuple[Int[Array, " queues"], Int[Array, " queues"]]:
        return self.initial_state(), self.initial_state() + self.capacity

    def transitions(self, jobs: Array) -> tuple[Int[Array, "n queues"], Float[Array, " n"]]:
        rates = self._rates()
        return jax.vmap(self._move, (None, 0))(jobs, jnp.arange(len(rates))), rates / rates.sum()

    def step(self, key: PRNGKeyArray, jobs: Array) -> Int[Array, " queues"]:
        return self._move(jobs, events.choose(key, self._rates()))

    def _rates(self) -> Float[Array, " events"]:
        """For each queue in turn: an arrival, a departure and a move to the next."""
        each = jnp.stack([(1 - self.forward) * self.load, 1 - self.forward, self.forward])
        return jnp.tile(each, self.num_queues)[:-1].at[0].set(self.load).at[-1].set(1)

    def _move(self, jobs: Array, event: Array) -> Int[Array, " queues"]:
        kind = event - 3 * np.arange(self.num_queues, dtype=np.int32)
        busy = jobs > 0
        joins = (kind == 0) | jnp.pad(((kind == 2) & busy)[:-1], (1, 0))
        leaves = ((kind == 1) | (kind == 2)) & busy
        return jnp.minimum(jobs + joins, self.capacity) - leaves


@final
class Uniformized(DTMC):
    """A `CTMC` seen at the ticks of a Poisson clock, which has the same long-run law.

    A step draws an event in proportion to its greatest rate, whatever the state, and then
    lets it happen with the ratio of its present rate to that. Finite queues, and networks
    that lose jobs at full stations, are then monotone. A step stands for `1 / rate` units
    of time, and may stay put.

    Args:
        model: A `CTMC` whose events have bounded rates.
        max_rates: The greatest rate of each event. By default it is sought among the
            states between the model's bounds, or at the bounds alone if those are over
            65,536 or traced. A rate that passes it fails the run.

    >>> queue = jaxmc.models.Uniformized(jaxmc.models.MMc(1.0, 2.0, servers=3, capacity=9))
    >>> float(queue.rate)
    7.4375
    """

    model: CTMC
    # The given rates, or else a state where each event is fastest. Rates found from those
    # follow the model's parameters as an optimiser moves them.
    _max_rates: Float[Array, " events"] | None
    _peaks: State | None

    def __init__(self, model: CTMC, max_rates: Any = None):
        if not isinstance(model, CTMC):
            raise TypeError(f"Only a jaxmc.CTMC can be uniformised, not {type(model).__name__}.")
        self.model = model
        if max_rates is None:
            self._max_rates, self._peaks = None, _fastest_states(model)
        else:
            table = jax.eval_shape(lambda: chain.event_table(model, chain.start_state(model, None)))
            shape = table[1].shape
            self._max_rates, self._peaks = check.rate("max_rates", max_rates, shape), None

    @property
    def max_rates(self) -> Float[Array, " events"]:
        if self._max_rates is not None:
            return self._max_rates
        return _rates_at_peaks(self.model, self._peaks)

    @property
    @check.closed_form
    def rate(self) -> Float[Array, ""]:
        """The steps in a unit of time."""
        return jnp.sum(self.max_rates) * (1 + _HEADROOM)

    def initial_state(self) -> State:
        return self.model.initial_state()

    def bounds(self) -> tuple[State, State]:
        return checked_bounds(self.model, "A uniformised chain with bounds")

    def precedes(self, lower: State, upper: State) -> Bool[ArrayLike, ""]:
        return self.model.precedes(lower, upper)

    def transitions(self, state: State) -> tuple[State, Float[Array, " events"]]:
        next_states, rates, fits = self._events(state)
        rows = jax.tree.map(lambda xs, x: jnp.concatenate([xs, x[None]]), next_states, state)
        idle = self.rate - jnp.sum(rates)
        return rows, check.nan_unless(fits, jnp.append(rates, idle) / self.rate)

    def step(self, key: PRNGKeyArray, state: State) -> State:
        event_key, thinning_key = jax.random.split(key)
        state = states.as_state(state)
        next_states, rates, fits = self._events(state)
        slots = jnp.append(self.max_rates, _HEADROOM * jnp.sum(self.max_rates))
        slot = events.choose(event_key, slots)
        event = jnp.clip(slot, 0, len(rates) - 1)
        level = open_uniform(thinning_key) * self.max_rates[event]
        happens = (level < rates[event]) & fits & (slot == event)
        return states.select(happens, jax.tree.map(lambda xs: xs[event], next_states), state)

    def _start_law(self, start: Any) -> StartLaw | None:
        return self.model._start_law(start)

    def _completed(self, given: Any, like: State) -> Any:
        return self.model._completed(given, like)

    def _why_invalid(self, state: State) -> str:
        _, rates, fits = self._events(jax.tree.map(jnp.asarray, state))
        if fits or not np.any(rates > self.max_rates):
            return ""
        return (
            f"The rates at state {states.describe(state)} are {rates}, above the greatest that "
            f"Uniformized allows, {self.max_rates}. Pass larger max_rates."
        )

    def _events(self, state: State) -> tuple[State, Array, Bool[Array, ""]]:
        next_states, rates = chain.event_table(self.model, state)
        ceiling = self.max_rates * (1 + 8 * jnp.finfo(rates.dtype).eps)
        return next_states, rates, jnp.all((rates >= 0) & (rates <= ceiling))


def _rates_in(model: CTMC, stacked: State) -> Float[Array, "states events"]:
    return jax.vmap(lambda state: chain.event_table(model, state)[1])(stacked)


@check.closed_form
def _rates_at_peaks(model: CTMC, peaks: State) -> Float[Array, " events"]:
    rates = _rates_in(model, peaks)
    return rates[np.diag_indices(len(rates))]  # The host has no rule for `jnp.diagonal`.


def _fastest_states(model: CTMC) -> State:
    bounds = checked_bounds(model, "Uniformized", ", or pass max_rates")
    box = None
    if not is_traced(bounds) and all(x.dtype.kind in "iub" for x in jax.tree.leaves(bounds)):
        low, high = (np.concatenate(jax.tree.leaves(x), axis=None, dtype=np.int64) for x in bounds)
        extents = (high - low + 1).tolist()
        if min(extents) > 0 and math.prod(extents) <= _MAX_SEARCH:
            box = np.indices(extents).reshape(len(extents), -1).T + low
    return eagerly(lambda: _fastest_among(model, bounds, box))


def _fastest_among(model: CTMC, bounds: tuple[State, State], box: Any) -> State:
    """`box` lists flattened states. Without it, the bounds are the only ones tried."""
    low, unflatten = ravel_pytree(bounds[0])
    candidates = jax.tree.map(lambda *x: jnp.stack(x), *bounds)
    if box is not None:
        candidates = jax.vmap(unflatten)(jnp.asarray(box, low.dtype))
    fastest = jnp.nanargmax(_rates_in(model, candidates), axis=0)
    return jax.tree.map(lambda x: x[fastest], candidates)
