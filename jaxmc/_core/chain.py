"""The model contracts: `Chain`, `DTMC` and `CTMC`."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from . import events, purity, states
from .dependence import results_that_vary
from .status import Status
from .types import State
from .uniforms import open_uniform, unit_exponential

# Sojourn times and starts draw from own branches of the key, which leaves the steps unchanged.
_SOJOURN_BRANCH, _START_BRANCH = 0x736F6A6F, 0x73746172


class NoRegeneration(ValueError):
    """The model has no regeneration point that can be vouched for."""


class StartLaw(NamedTuple):
    states: State  # Stacked.
    probabilities: Float[Array | np.ndarray, " states"]

    def at(self, index: Any) -> State:
        return jax.tree.map(lambda x: jnp.asarray(x)[index], self.states)


class Jumps(NamedTuple):
    """The events of a state, as far as a polynomial of its components can tell."""

    rates: dict[float, Float[Array, " width"]]  # At which each component moves by each amount.
    square: Callable[[Array], Array]  # From A to the sum over the events of rate * move.A.move.
    crossed: Callable[[Array], dict[float, Array]]  # Like `rates`, with each times A.move.
    total: Float[Array, ""]


class Chain(eqx.Module):
    """A Markov chain, given by a pure sampler of one transition.

    Write `initial_state` and `step`, and keep the parameters in fields:

    >>> class Queue(jaxmc.Chain):
    ...     p: float
    ...
    ...     def initial_state(self):
    ...         return jnp.int32(0)
    ...
    ...     def step(self, key, x):
    ...         up = jax.random.bernoulli(key, self.p)
    ...         return jnp.where(up, x + 1, jnp.maximum(x - 1, 0))
    >>> jaxmc.simulate(jax.random.key(0), Queue(1.0), 3).states
    Array([0, 1, 2, 3], dtype=int32)
    """

    @abc.abstractmethod
    def initial_state(self) -> State:
        """The default start. It fixes the structure, shapes and dtypes of all states."""

    @abc.abstractmethod
    def step(self, key: PRNGKeyArray, state: State, /) -> State:
        """Sample the state that follows `state`."""

    def holding_time(self, state: State, /) -> Float[ArrayLike, ""]:
        """The mean time spent in `state`, which weights it in long-run averages."""
        return 1.0

    def log_prob(self, state: State, next_state: State, /) -> Float[ArrayLike, ""]:
        """The log-probability, or log-density, of a transition. Optional: it gives gradients.

        Which transitions are possible must not depend on the parameters.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define log_prob.")

    def regenerates(self, state: State, next_state: State, /) -> Bool[ArrayLike, ""]:
        """Whether the chain starts afresh after this transition.

        Optional. Without it, cycles end on a return to the state they began in.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define regenerates.")

    def bounds(self) -> tuple[State, State]:
        """The least and the greatest state. Optional: it declares the chain monotone.

        Monotone means that `step`, given one key, keeps any two states in order.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define bounds.")

    def precedes(self, lower: State, upper: State, /) -> Bool[ArrayLike, ""]:
        """The partial order of a monotone chain. By default, `<=` in every component."""
        return ~states.any_leaf(jnp.greater, lower, upper)

    def _recorded_step(self, key: PRNGKeyArray, state: State) -> tuple[State, Any]:
        """The next state, and a record of the step from which its probability follows."""
        following = checked_step(self, key, state)
        return following, following

    def _record_log_prob(self, state: State, record: Any) -> Float[ArrayLike, ""]:
        return self.log_prob(state, record)

    def _completed(self, given: Any, like: State) -> Any:
        """A start that the user gave, with what the library keeps beside it taken from `like`."""
        return given

    def _start_law(self, start: Any) -> "StartLaw | None":
        """The law of the first state, if `start` makes it random."""
        if not (hasattr(start, "probabilities") and hasattr(start, "expect")):
            return None
        if start.probabilities.ndim != 1:
            raise ValueError("start is a law at several times. Ask for the law at a single time.")
        return StartLaw(start.states, start.probabilities)

    def _is_random(self, state: State) -> bool:
        """Whether a step from states like this one uses its key."""
        key = jax.eval_shape(lambda: jax.random.key(0))
        return any(results_that_vary(lambda key: checked_step(self, key, state), key))

    def _check_stable(self) -> None:
        """Raise if the parameters show that there is no long run to estimate."""

    def _for_long_run(self, is_averaged: bool) -> "Chain":
        """With a start that keeps chains free of a common phase, and measures scaled for means."""
        return self

    def _seldom_regenerates(self) -> bool:
        return False

    def _with_more_room(self, state: State, start: Any) -> "Chain | None":
        """The model with a larger buffer, if a run from `start` overflowed at `state`."""
        return None

    def _is_transition(self, following: State) -> Bool[ArrayLike, ""]:
        """Whether the step that led here was the model's own, and not one that sets it up."""
        return True

    def _essence(self, state: State) -> PyTree:
        """The part of a state that decides what happens next."""
        return state

    def _clocks_left(self, state: State, /) -> Float[Array, " events"]:
        """What each clock reads, or infinity if it is not set."""
        return jnp.zeros(0)

    def _stays_for_ever(self, state: State, /) -> Bool[Array, ""]:
        """Whether no event can happen any more, so that steps would only pass the time."""
        return jnp.asarray(False)

    def _regeneration_at(self, state: Any) -> Callable[[State, State], Any] | None:
        """The test for regenerating at a state, if a return to it is not enough."""
        return None

    def _fault(self, state: State, /) -> Int[Array, ""]:
        """A `Status` for the state. Once it is a failure, it must stay one."""
        return jnp.int32(Status.OK)

    def _describe_fault(self, state: State, /) -> str:
        raise NotImplementedError

    @property
    def _has_exponential_stays(self) -> bool:
        return False

    @property
    def _longest_residue(self) -> float:
        """The longest stay that may be mere rounding between two timers that tie."""
        return 0.5


class EventChain(Chain):
    """What `DTMC` and `CTMC` share: a step drawn from a table of events."""

    @abc.abstractmethod
    def transitions(self, state: State, /) -> tuple[State, Float[ArrayLike, " events"]]:
        """The next states and their weights, with one row for each event.

        An event of weight 0 is disabled, and its next state is never visited. Rows
        may repeat a next state or lead back to `state`.
        """

    def step(self, key: PRNGKeyArray, state: State, /) -> State:
        state = states.as_state(state)
        next_states, weights = event_table(self, state)
        is_monotone = defines(self, "bounds") and not isinstance(self, CTMC)
        event = (events.choose_in_order if is_monotone else events.choose)(key, weights)
        # Staying put where the weights are invalid lets the engine find that state.
        event = jnp.where(valid_weights(self, weights), event, -1)
        chosen = jax.tree.map(lambda rows: rows[jnp.maximum(event, 0)], next_states)
        return states.select(event >= 0, chosen, state)

    def log_prob(self, state: State, next_state: State, /) -> Float[Array, ""]:
        next_states, weights = event_table(self, states.as_state(state))
        leads_there = jax.vmap(states.equal, (0, None))(next_states, states.as_state(next_state))
        # An absorbing state has no weights, and stays put for certain.
        there, total = jnp.sum(jnp.where(leads_there, weights, 0)), jnp.sum(weights)
        return jnp.log(jnp.where(total == 0, 1, there)) - jnp.log(jnp.where(total == 0, 1, total))

    def _has_valid_weights(self, state: State) -> Bool[Array, ""]:
        return valid_weights(self, event_table(self, state)[1])

    def _why_invalid(self, state: State) -> str:
        """If the model knows more about its invalid weights than they show."""
        return ""

    def _jumps(self, state: State) -> Jumps | None:
        """For a model that has them for less than its `transitions` cost."""
        return None

    def _for_listing(self) -> "EventChain":
        """The same chain, with whatever `transitions` keeps about its parameters up to date."""
        return self

    def _matrix(self) -> tuple[int, Array, Array, Array] | None:
        """For a model on 0, ..., n - 1 that knows them: n, and sources, targets and rates."""
        return None


class DTMC(EventChain):
    """A discrete-time chain: `transitions` returns next states and probabilities.

    >>> class Walk(jaxmc.DTMC):
    ...     up: float
    ...
    ...     def initial_state(self):
    ...         return jnp.int32(0)
    ...
    ...     def transitions(self, x):
    ...         next_states = jnp.stack([x + 1, jnp.maximum(x - 1, 0)])
    ...         return next_states, jnp.stack([self.up, 1 - self.up])
    >>> jaxmc.simulate(jax.random.key(0), Walk(0.0), 3, start=2).states
    Array([2, 1, 0, 0], dtype=int32)
    """


class CTMC(EventChain):
    """A continuous-time chain: `transitions` returns next states and rates.

    A state with no positive rate is absorbing. It is simulated as a loop back to
    itself at rate 1, which is the same process and keeps all times finite.
    """

    def holding_time(self, state: State, /) -> Float[Array, ""]:
        total = self._total_rate(states.as_state(state))
        return 1 / jnp.where(total == 0, 1, total)

    def _total_rate(self, state: State) -> Float[Array, ""]:
        return events.total(event_table(self, state)[1])

    def _stays_for_ever(self, state: State, /) -> Bool[Array, ""]:
        return self._total_rate(state) == 0

    @property
    def _has_exponential_stays(self) -> bool:
        return True


def check_model(model: Any) -> None:
    if isinstance(model, type) and issubclass(model, Chain):
        raise TypeError(
            f"model must be an instance. Write {model.__name__}(...) with its parameters."
        )
    if not isinstance(model, Chain):
        raise TypeError(
            f"model must be a jaxmc.Chain, DTMC, CTMC or GSMP, not {type(model).__name__}. "
            "Subclass one of them, or wrap a matrix in jaxmc.models.FiniteChain."
        )


def for_long_run(model: Any, is_averaged: bool = True) -> Chain:
    """Check the model of a method that needs a long run to exist, and ready it for one."""
    check_model(model)
    model._check_stable()
    return model._for_long_run(is_averaged)


def defines(model: Chain, method: str) -> bool:
    """Whether the model replaces one of `Chain`'s optional methods."""
    return getattr(type(model), method) is not getattr(Chain, method)


def start_state(model: Chain, start: Any) -> State:
    """`start` in the form of the model's states: the initial one for None, or a law's likeliest."""
    initial = states.as_state(model.initial_state())
    if start is not None and (law := model._start_law(start)) is not None:
        start = law.at(jnp.argmax(law.probabilities))
    return initial if start is None else given_start(model, start, initial)


def drawn_starts(key: PRNGKeyArray, model: Chain, law: StartLaw, count: int) -> State:
    ends = jnp.cumsum(jnp.asarray(law.probabilities))
    levels = open_uniform(jax.random.fold_in(key, _START_BRANCH), (count,)) * ends[-1]
    return jax.vmap(lambda at: start_state(model, law.at(at)))(jnp.searchsorted(ends, levels))


def given_start(model: Chain, start: Any, like: State) -> State:
    return states.given_state("start", model._completed(start, like), like)


@jax.jit
def for_a_monotone_step(key: PRNGKeyArray) -> PRNGKeyArray:
    """The same key. The step compiler then leaves alone how `categorical` couples two states."""
    return jax.random.clone(key)


def checked_step(model: Chain, key: PRNGKeyArray, state: State) -> State:
    name = f"{type(model).__name__}.step"
    key = for_a_monotone_step(key) if defines(model, "bounds") else key
    with purity.traced(name):
        generators, following = purity.global_generators(), model.step(key, state)
    if purity.global_generators() != generators:
        purity.check_pure(name, model.step, key, state)
    return states.returned_state(f"The state returned by {name}", following, state)


def checked_log_prob(model: Chain, state: State, record: Any) -> Float[Array, ""]:
    """Of what `recorded_step` gave. It is 0 for a model without `log_prob`."""
    if not defines(model, "log_prob"):
        return jnp.zeros(())
    result = model._record_log_prob(state, record)
    return _scalar(f"{type(model).__name__}.log_prob", result, " Sum over the components.")


def checked_holding_time(model: Chain, state: State) -> Float[Array, ""]:
    """The holding time, with NaN in place of a negative one so that sums reveal it."""
    time = _scalar(f"{type(model).__name__}.holding_time", model.holding_time(state))
    return jnp.where(time >= 0, time, jnp.nan)


def _scalar(name: str, result: Any, hint: str = "") -> Float[Array, ""]:
    result = jnp.asarray(result, float)
    if result.shape != ():
        raise TypeError(f"{name} must return a scalar, not an array of shape {result.shape}.{hint}")
    return result


def sojourn(key: PRNGKeyArray, model: Chain, state: State) -> Array:
    """The time spent in `state` on the step that has this key."""
    mean = checked_holding_time(model, state)
    if not model._has_exponential_stays:
        return mean
    return mean * unit_exponential(jax.random.fold_in(key, _SOJOURN_BRANCH))


def event_table(model: EventChain, state: State) -> tuple[State, Float[Array, " events"]]:
    """`model.transitions(state)`, with its form checked."""
    name = f"{type(model).__name__}.transitions"
    with purity.traced(name):
        table = model.transitions(state)
    if not isinstance(table, tuple | list) or len(table) != 2:
        raise TypeError(f"{name} must return a pair (next_states, weights).")
    weights = events.hold_disabled(jnp.asarray(table[1], float))
    if weights.ndim != 1 or weights.size == 0:
        raise TypeError(
            f"{name} must return a vector of weights, one for each event, not an "
            f"array of shape {weights.shape}."
        )
    source = f"The array of next states returned by {name}"
    rows = states.stacked(table[0], state)
    return states.returned_state(source, rows, state, weights.shape), weights


def valid_weights(model: EventChain, weights: Float[Array, " events"]) -> Bool[Array, ""]:
    check = events.are_rates if isinstance(model, CTMC) else events.are_probabilities
    return check(weights)


def has_invalid_weights(model: Chain, state: State) -> Bool[Array, ""]:
    if not isinstance(model, EventChain):
        return jnp.asarray(False)
    return ~model._has_valid_weights(state)
