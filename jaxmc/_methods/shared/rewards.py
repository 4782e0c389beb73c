"""Rewards: what a transition adds to the numerator and the denominator of a mean."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from ..._core.checks import namespace
from ..._core.comparisons import check_comparisons
from ..._core.purity import traced
from ..._core.types import Reward, State
from ..._engine.functions import TracedFunction

_FROM_TEXT = " For a PRISM model, pass model.predicate(text) or model.reward(name)."


@final
class OnTransition(eqx.Module):
    function: Callable[[State, State], PyTree]
    given: Callable[[State, State], Any] | None = None

    def __call__(self, state: State, next_state: State) -> PyTree:
        return self.function(state, next_state)


@final
class PartlyConstant(eqx.Module):
    """A reward's function, and one from a model to the components that cannot vary in it."""

    function: Callable[..., PyTree]
    is_constant: Callable[[Any], Any]

    def __call__(self, *states: State) -> PyTree:
        return self.function(*states)


def on_transition(
    function: Callable[[State, State], PyTree],
    *,
    given: Callable[[State, State], Any] | None = None,
) -> Reward:
    """Mark `function(state, next_state)` as a reward earned once for each transition.

    A plain reward is earned for each unit of time spent in a state. The long-run mean of
    a reward on transitions is a rate; here, of departures:

    >>> departures = jaxmc.on_transition(lambda x, y: y < x)
    >>> queue = jaxmc.models.MM1(3.0, 4.0)
    >>> rate = jaxmc.regenerative(jax.random.key(0), queue, departures, num_cycles=10**5)
    >>> round(float(rate.value), 1)
    3.0

    With `given`, a test of `(state, next_state)`, the mean is over the transitions that pass
    it, and not over time. Here, of the jobs that an arrival finds:

    >>> found = jaxmc.on_transition(lambda x, y: x, given=lambda x, y: y > x)
    >>> round(float(jaxmc.regenerative(jax.random.key(0), queue, found, num_cycles=10**5).value))
    3

    A test that gives an array picks the transitions for each component.
    """
    check_function("The argument of on_transition", function, ("state", "next_state"))
    if given is not None:
        check_function("given", given, ("state", "next_state"))
    return OnTransition(function, given)


def always(_: State) -> float:
    """The reward whose total is the time."""
    return 1.0


def is_conditional(reward: Reward) -> bool:
    return any(isinstance(f, OnTransition) and f.given is not None for f in _functions(reward))


def as_fraction(reward: Reward, denominator: Reward | None, name: str) -> tuple[Reward, Any]:
    """A reward with each `given` moved into the denominator, which the user calls `name`."""
    if is_conditional(denominator):
        raise ValueError(
            f"{name} is added up, not averaged, so it takes no given=. Multiply by the test."
        )
    if not is_conditional(reward):
        return reward, denominator
    if denominator is not None:
        raise ValueError(
            f"A reward with given=, as every delay and share of jobs is, has its own {name}. "
            f"Leave {name} out."
        )
    above, below = (
        jax.tree.map(functools.partial(_part, is_above), reward, is_leaf=callable)
        for is_above in (True, False)
    )
    return above, below


def _part(is_above: bool, reward: Any) -> Any:
    if not is_conditional(reward):
        return reward if is_above else always
    return OnTransition(_Part(reward, is_above))


@final
class _Part(eqx.Module):
    reward: OnTransition
    is_above: bool

    def __call__(self, state: State, next_state: State) -> PyTree:
        counts = jnp.asarray(self.reward.given(state, next_state))  # pyright: ignore[reportOptionalCall]
        if counts.dtype != bool:
            raise TypeError(f"given must return booleans, not {counts.dtype}. Use a comparison.")
        if not self.is_above and counts.ndim == 0:
            return counts
        values = as_floats("reward", self.reward(state, next_state))
        return jax.tree.map(
            lambda x: jnp.where(counts, x if self.is_above else jnp.ones_like(x), 0), values
        )


def check_function(name: str, function: Any, parameters: tuple[str, ...], hint: str = "") -> None:
    wanted = f"{name} must be a function of ({', '.join(parameters)})"
    if not callable(function):
        advice = _FROM_TEXT if isinstance(function, str) else ""
        raise TypeError(f"{wanted}, not {function!r}.{advice}")
    try:
        signature = inspect.signature(function)
    except ValueError:  # Some built-in functions have none.
        return
    try:
        signature.bind(*parameters)
    except TypeError:
        raise TypeError(f"{wanted}, but takes {signature}.{hint}") from None


def as_floats(name: str, tree: PyTree) -> PyTree[Float[Array, "..."]]:
    def convert(leaf: Any) -> Array:
        if not eqx.is_array_like(leaf) or jnp.iscomplexobj(leaf):
            raise TypeError(f"{name} must return real numbers, not {leaf!r}.")
        return jnp.asarray(leaf, float)

    if not jax.tree.leaves(tree):
        raise TypeError(f"{name} returned {tree!r}. Return a number, an array or a pytree.")
    return jax.tree.map(convert, tree)


def map_reward(
    name: str,
    reward: Reward,
    of_states: Callable[..., PyTree],
    of_transitions: Callable[..., PyTree],
) -> PyTree:
    """Hand each function of the reward, checked and made to return floats, to its user."""
    hint = " Wrap a function of (state, next_state) in jaxmc.on_transition."

    def use(function: Any) -> PyTree:
        if _makes_reward(function):
            raise TypeError(f"{function.__name__} makes a reward. Call it: {function.__name__}().")
        if not isinstance(function, OnTransition):
            check_function(name, function, ("state",), hint)
        user = of_transitions if isinstance(function, OnTransition) else of_states
        return user(lambda *states: as_floats(name, _call(name, function, states)))

    return jax.tree.map(use, reward, is_leaf=callable) if _functions(reward) else use(reward)


def _makes_reward(function: Any) -> bool:
    """Whether it is a model's measure, such as `jobs`, that the user forgot to call."""
    returns = getattr(getattr(function, "__func__", None), "__annotations__", {}).get("return")
    return returns in (Reward, dict[str, Reward])


def _call(name: str, function: Any, states: tuple[State, ...]) -> PyTree:
    try:
        with traced(f"The {name}"):
            result = function(*states)
    except (AttributeError, TypeError) as error:
        if (fields := getattr(states[0], "_fields", None)) and error.__cause__ is None:
            error.add_note(
                f"The {name} was given a {type(states[0]).__name__}, with the fields "
                f"{', '.join(fields)}. Is it meant for this model? A GSMP's own state is the field "
                "discrete, and inside Delays the model's is the field state."
            )
        raise
    for source in filter(callable, sources_of(function)):
        check_comparisons(f"The {name}", source, *states)
    return result


def has_transitions(reward: Reward) -> bool:
    return any(isinstance(function, OnTransition) for function in _functions(reward))


def is_mixed(reward: Reward) -> bool:
    """Whether it has functions both of states and of transitions."""
    return len({isinstance(function, OnTransition) for function in _functions(reward)}) > 1


def is_method_of(reward: Reward, owner: Any) -> bool:
    return any(getattr(function, "__self__", None) is owner for function in sources_of(reward))


def sources_of(reward: Reward) -> list[Any]:
    """The user's own functions, inside any wrappers."""
    return jax.tree.leaves(
        reward, is_leaf=lambda f: callable(f) and not isinstance(f, OnTransition | _Part)
    )


def _functions(reward: Reward) -> list[Any]:
    return jax.tree.leaves(reward, is_leaf=callable)


def trace_reward(name: str, reward: Reward, state: State) -> TracedFunction:
    """The reward as `(state, next_state, holding_time) -> amounts`."""

    def amounts(state: State, next_state: State, time: Array) -> PyTree:
        return map_reward(
            name,
            reward,
            lambda function: jax.tree.map(lambda x: x * time, function(state)),
            lambda function: function(state, next_state),
        )

    time = jax.ShapeDtypeStruct((), jnp.result_type(float))
    return TracedFunction(amounts, state, state, time, sources=sources_of(reward))


def trace_reward_rate(reward: Reward, state: State, num_events: int) -> TracedFunction:
    """The reward's mean rate in a state, as `(state, next_states, rates) -> rates`."""

    def rate(state: State, next_states: State, rates: Array) -> PyTree:
        def of_transitions(function: Any) -> PyTree:
            return weighted_sum(rates, jax.vmap(function, (None, 0))(state, next_states))

        return map_reward("reward", reward, lambda function: function(state), of_transitions)

    rows = jax.tree.map(lambda x: jax.ShapeDtypeStruct((num_events, *x.shape), x.dtype), state)
    rates = jax.ShapeDtypeStruct((num_events,), jnp.result_type(float))
    return TracedFunction(rate, state, rows, rates, sources=sources_of(reward))


def weighted_sum(weights: Float[Array, " n"], values: PyTree) -> PyTree:
    """Over the leading axis. A value of weight 0 may be anything."""

    def total(x: Array) -> Array:
        xp, column = namespace(weights, x), weights.reshape(-1, *[1] * (x.ndim - 1))
        return (column * xp.where((column == 0) & ~xp.isfinite(x), 0, x)).sum(0)

    return jax.tree.map(total, values)


def flatten(tree: PyTree) -> Float[Array, " k"]:
    return ravel_pytree(tree)[0]


def unflatten(flat: Float[Array, "... k"], like: PyTree[jax.ShapeDtypeStruct]) -> PyTree:
    """The inverse of `flatten`, along the last axis."""
    leaves, structure = jax.tree.flatten(like)
    pieces = namespace(flat).split(flat, np.cumsum([x.size for x in leaves])[:-1], axis=-1)
    pairs = zip(pieces, leaves, strict=True)
    return structure.unflatten(piece.reshape(flat.shape[:-1] + x.shape) for piece, x in pairs)


def trace_predicate(name: str, predicate: Any, hint: str = "", **examples: State) -> TracedFunction:
    """A test of one or more states, whose parameters are named as `examples` are."""
    check_function(name, predicate, tuple(examples), hint)

    def test(*states: State) -> Bool[Array, ""]:
        with traced(name):
            result = jnp.asarray(predicate(*states))
        if result.shape != () or result.dtype != bool:
            raise TypeError(
                f"{name} must return one boolean, not {result.dtype} of shape "
                f"{result.shape}. Use a comparison, and jnp.all for a vector."
            )
        check_comparisons(name, predicate, *states)
        return result

    return TracedFunction(test, *examples.values(), sources=[predicate])


def trace_transform(transform: Any, like: PyTree) -> TracedFunction | None:
    """For means shaped as `like` is."""
    if transform is None:
        return None
    hint = " It gets the means as one value, shaped like the reward."
    check_function("transform", transform, ("means",), hint)
    return TracedFunction(lambda x: as_floats("transform", transform(x)), like, sources=[transform])
