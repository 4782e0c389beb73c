"""What the four questions share: a reward, read or added up along a path until it ends."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ..._core import chain
from ..._core.chain import Chain, StartLaw
from ..._core.checks import is_traced, is_transformed, namespace
from ..._core.dependence import results_that_vary
from ..._core.states import one_like
from ..._core.types import Reward, State
from ..._engine.compile import eagerly
from ..._engine.functions import TracedFunction
from ..._linalg.arrays import without_derivatives
from ...stats._ratio import align
from ..gradients.exposure import expose
from ..shared.averaging import first_state, one_start
from ..shared.rewards import (
    OnTransition,
    PartlyConstant,
    as_fraction,
    flatten,
    has_transitions,
    is_conditional,
    map_reward,
    sources_of,
    trace_predicate,
    unflatten,
)
from ..shared.times import Times

DIVERGES = (
    "If the reward grows as fast as it is discounted, the total diverges: lower factor. If it "
    "grows nearly as fast, float32 overflows first: set jax_enable_x64. Otherwise, look for a "
    "division by zero, or the logarithm of zero."
)


class Components(NamedTuple):
    """What is known of each number in the reward, before any path."""

    is_ratio: Any  # It has a `given`, so it is divided by a count of transitions.
    is_indicator: Any
    can_vary: Any


@final
class Question(eqx.Module):
    """A path is read at each of `times`, or without them once, when it ends.

    Attributes:
        amounts: From `(state, next_state, time, count)` to what so much time in the state and so
            many such transitions earn: a flat vector, with the ratios' denominators last.
        stops: A test for the states that a path never leaves.
        rate: That of discounting, `-log(factor)`.
        cumulative: Whether a reading is of the total so far, and not of the present state.
        is_law: Whether the chance of each state is wanted, in place of the reward.
    """

    # The model comes first, as `check_likelihood` requires.
    model: Chain
    amounts: TracedFunction
    stops: TracedFunction | None
    starts: StartLaw
    times: Times | None
    rate: Float[Array, ""] | None
    components: Components
    cumulative: bool = eqx.field(static=True)
    is_law: bool = eqx.field(static=True)
    sees_transitions: bool = eqx.field(static=True)
    _shapes: tuple[jax.ShapeDtypeStruct, ...] = eqx.field(static=True)
    _structure: Any = eqx.field(static=True)

    def __init__(
        self,
        model: Chain,
        reward: Reward,
        *,
        start: Any,
        cumulative: bool,
        ends: dict[str, Callable[[State], Any]] | None = None,
        times: Times | None = None,
        rate: Any = None,
        is_law: bool = False,
    ):
        """`ends` holds the tests that stop a path, by the user's names for them."""
        chain.check_model(model)
        self.starts = _starts(model, start)
        like = one_like(self.starts.states)
        self.model = expose(model, like, not is_transformed())
        self.stops = None if ends is None else _any_of(ends, like)
        self.is_law, self.sees_transitions = is_law, has_transitions(reward)
        self.times, self.rate, self.cumulative = times, rate, cumulative
        self.amounts, results = _trace(reward, like)
        shapes, self._structure = jax.tree.flatten(results)
        self._shapes = tuple(shapes)
        self.components = _components(model, reward, like, results, cumulative)

    @property
    def num_readings(self) -> int:
        return 1 if self.times is None else len(self.times.ascending)

    @property
    def is_passage(self) -> bool:
        """Whether nothing but the chain itself can end a path."""
        return self.times is None and self.rate is None

    @property
    def results(self) -> PyTree[jax.ShapeDtypeStruct]:
        """The shapes of the reward."""
        return self._structure.unflatten(self._shapes)

    @property
    def figures(self) -> dict[str, Any]:
        """For an estimate's diagnostics."""
        return {} if self.times is None else {"times": self.times.ascending[self.times.places]}

    def has_stopped(self, state: State) -> Bool[Array, ""]:
        return jnp.asarray(self.stops is not None and self.stops(state))

    def fraction(self, totals: Float[Any, "... columns"], paths: Any) -> tuple[Any, Any]:
        """Numerators and denominators, from totals of `amounts` over so many paths."""
        xp, is_ratio = namespace(totals, paths), self.components.is_ratio
        places = len(is_ratio) - 1 + is_ratio.cumsum()
        return totals[..., : len(is_ratio)], xp.where(is_ratio, totals[..., places], paths)

    def shaped(self, table: Float[Any, "readings components"]) -> PyTree:
        """Like the reward, after an axis of the times as the user gave them."""
        table = table[0] if self.times is None else table[self.times.places]
        return unflatten(table, self.results)


class Discount(NamedTuple):
    """What discounting does to one stay, for a weight of 1 at its beginning."""

    drop: Any  # The weight that is lost.
    time: Any  # The weight of the stay,
    count: Any  # and of the transition that ends it.

    @staticmethod
    def of(model: Chain, rate: Any, stay: Any, is_mean: bool = False) -> "Discount":
        """If it `is_mean`, the stay is that of an exponential time, which is averaged out."""
        xp = namespace(rate, stay)
        if is_mean:
            kept = 1 / (1 + rate * stay)
            return Discount(rate * stay * kept, stay * kept, kept)
        drop = -xp.expm1(-rate * stay)
        if not chain.defines(model, "holding_time"):
            return Discount(drop, stay, xp.ones_like(stay))
        return Discount(drop, drop / rate, xp.exp(-rate * stay))


def discount_rate(factor: Any) -> Any:
    """In float64 if the factor is known, since float32 would round one near 1 badly."""
    known = without_derivatives(factor)
    if not eqx.is_array_like(factor) or np.ndim(factor):
        raise TypeError(f"factor must be one number, not {factor!r}. For several, use a loop.")
    if not is_traced(known) and not 0 < float(known) < 1:
        raise ValueError(
            f"factor must lie between 0 and 1, as 0.95 does, not {known}. For a rate of interest "
            "r, pass exp(-r); for no discount, use transient or hitting_time."
        )
    if is_traced(factor):
        return jnp.where((factor > 0) & (factor < 1), -jnp.log(factor), jnp.nan)
    return np.asarray(-math.log(factor))


def _starts(model: Chain, start: Any) -> StartLaw:
    if (law := model._start_law(start)) is None:
        return StartLaw(one_start(first_state(model, start)), np.ones(1))  # pyright: ignore[reportArgumentType]
    places = np.arange(len(law.probabilities))
    states = eagerly(lambda: jax.vmap(lambda at: chain.start_state(model, law.at(at)))(places))
    return StartLaw(states, law.probabilities)


def _any_of(tests: dict[str, Any], like: State) -> TracedFunction:
    hint = " For one state, write lambda x: x == 3."
    traced = [trace_predicate(name, test, hint, state=like) for name, test in tests.items()]
    return TracedFunction(
        lambda x: functools.reduce(operator.or_, (test(x) for test in traced)),
        like,
        sources=list(tests.values()),
    )


def _trace(reward: Reward, like: State) -> tuple[TracedFunction, PyTree]:
    """Also the shapes of the reward."""
    above, below = as_fraction(reward, None, "denominator")
    results = []

    def amounts(state: State, next_state: State, time: Array, count: Array) -> Array:
        def scaled(weight: Array, values: PyTree) -> PyTree:
            # A reward may be undefined where it is not earned.
            return jax.tree.map(lambda x: jnp.where(weight == 0, 0, x * weight), values)

        def earned(reward: Reward) -> PyTree:
            return map_reward(
                "reward",
                reward,
                lambda function: scaled(time, function(state)),
                lambda function: scaled(count, function(state, next_state)),
            )

        results.append(values := earned(above))
        if below is None:
            return flatten(values)
        counts = jax.tree.map(
            lambda function, x: x if is_conditional(function) else None,
            reward,
            align(earned(below), values, 0),
            is_leaf=callable,
        )
        return flatten((values, counts))

    number = jax.ShapeDtypeStruct((), jnp.result_type(float))
    function = TracedFunction(amounts, like, like, number, number, sources=sources_of(reward))
    return function, jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), results[0])


def _components(
    model: Chain, reward: Reward, like: State, results: PyTree, cumulative: bool
) -> Components:
    found: list[Components] = []

    def describe(function: Any, shapes: PyTree) -> None:
        leaves = jax.tree.leaves(shapes)
        if isinstance(function, OnTransition):
            inner, varies, is_bool = function.function, [True] * len(leaves), [False] * len(leaves)
        else:
            inner, varies = function, results_that_vary(lambda x: function(x), like)
            given = jax.tree.leaves(jax.eval_shape(lambda x: function(x), like))
            is_bool = [x.dtype == bool and not cumulative for x in given]
        is_declared = isinstance(inner, PartlyConstant) and not is_traced(model)
        is_constant = np.asarray(is_declared and inner.is_constant(model))  # pyright: ignore[reportFunctionMemberAccess]
        for leaf, is_indicator, can_vary in zip(leaves, is_bool, varies, strict=True):
            flags = is_conditional(function), is_indicator, can_vary & ~is_constant
            found.append(Components(*(np.broadcast_to(x, leaf.shape).ravel() for x in flags)))

    jax.tree.map(describe, reward, results, is_leaf=callable)
    return Components(*map(np.concatenate, zip(*found, strict=True)))
