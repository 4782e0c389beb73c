"""Rewards: what a transition adds to the numerator and the denominator of a mean."""

import inspect
from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._core.types import Reward, State
from .._engine.functions import TracedFunction


@final
class OnTransition(eqx.Module):
    function: Callable[[State, State], PyTree]

    def __call__(self, state: State, next_state: State) -> PyTree:
        return self.function(state, next_state)


def on_transition(function: Callable[[State, State], PyTree]) -> Reward:
    """Mark `function(state, next_state)` as a reward earned once for each transition.

    A plain reward is earned for each unit of time spent in a state. The long-run mean of
    a reward on transitions is a rate; here, of departures:

    >>> departures = jaxmc.on_transition(lambda x, y: y < x)
    >>> queue = jaxmc.models.MM1(3.0, 4.0)
    >>> rate = jaxmc.regenerative(jax.random.key(0), queue, departures, num_cycles=10**6)
    >>> round(float(rate.value), 1)
    3.0
    """
    check_function("The argument of on_transition", function, ("state", "next_state"))
    return OnTransition(function)


def check_function(name: str, function: Any, parameters: tuple[str, ...], hint: str = "") -> None:
    wanted = f"{name} must be a function of ({', '.join(parameters)})"
    if not callable(function):
        raise TypeError(f"{wanted}, not {function!r}.")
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


def trace_reward(name: str, reward: Reward, state: State) -> TracedFunction:
    """The reward as `(state, next_state, holding_time) -> amounts`."""
    hint = " Wrap a function of (state, next_state) in jaxmc.on_transition."
    functions, structure = jax.tree.flatten(reward, is_leaf=callable)
    for function in functions or [reward]:
        if not isinstance(function, OnTransition):
            check_function(name, function, ("state",), hint)

    def amount(function: Any, state: State, next_state: State, time: Array) -> PyTree:
        if isinstance(function, OnTransition):
            return as_floats(name, function(state, next_state))
        return jax.tree.map(lambda x: x * time, as_floats(name, function(state)))

    def amounts(*transition: Any) -> PyTree:
        return structure.unflatten(amount(function, *transition) for function in functions)

    time = jax.ShapeDtypeStruct((), jnp.result_type(float))
    return TracedFunction(amounts, state, state, time, sources=functions)


def trace_transform(transform: Any, reward: TracedFunction) -> TracedFunction | None:
    if transform is None:
        return None
    hint = " It gets the means as one value, shaped like the reward."
    check_function("transform", transform, ("means",), hint)
    return TracedFunction(
        lambda means: as_floats("transform", transform(means)), reward.results, sources=[transform]
    )


def align(denominators: PyTree, numerators: PyTree, leading: int) -> PyTree:
    """Repeat each denominator over the numerators it serves, past the leading axes."""

    def repeat(denominator: Array, numerator: Array) -> Array:
        missing = range(leading, leading + numerator.ndim - denominator.ndim)
        return jnp.broadcast_to(jnp.expand_dims(denominator, tuple(missing)), numerator.shape)

    try:
        return jax.tree.map(repeat, jax.tree.broadcast(denominators, numerators), numerators)
    except ValueError:
        wanted, given = (
            jax.tree.map(lambda x: list(x.shape[leading:]), x) for x in (numerators, denominators)
        )
        raise ValueError(
            f"denominator must be a scalar or be shaped like the reward, {wanted}, not {given}."
        ) from None
