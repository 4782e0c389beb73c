"""A query on a model that was not listed, for the library's estimators."""

import math
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._core import chain
from ..._core.chain import Chain
from ..._core.checks import INT32_ROOM
from ..._core.estimate import Estimate
from ..._core.status import SimulationError, Status
from ..._methods.horizons.estimators import hitting_probability, hitting_time, transient
from ..._methods.steady_state.estimator import steady_state
from .. import _expressions as ex
from .model import PrismModel
from .queries import Query
from .verdicts import complement

# The estimators' usual cap, to which they add the steps of a discrete horizon.
_MOST_STEPS = 1_000_000


def estimated(key: PRNGKeyArray, model: PrismModel, query: Query, **options: Any) -> Estimate:
    """From one state. A failure names only the remedies that a property has."""
    try:
        return _estimated(key, model, query, **options)
    except SimulationError as error:
        if error.status != Status.CYCLE_TOO_LONG or query.kind == "long run":
            raise
        remedy = "Give the property a nearer time bound, or end it there too, as in !stuck U goal."
        if query.kind == "passage":
            remedy = "If a path can miss the target, the answer is infinite: ask P=? [ F<=t ... ]."
        cause = str(error).split(". ")[0]
        raise SimulationError(
            f"{query.place}: {cause[0].lower()}{cause[1:]}. {remedy}", error.status, error.result
        ) from None


def _estimated(
    key: PRNGKeyArray, model: PrismModel, query: Query, *, start: Array, method: str, **options: Any
) -> Estimate:
    reward, target = model._function(query.reward), model._function(query.target)
    if query.kind == "long run":
        method = "batch_means" if method == "simulation" else method
        return steady_state(key, model, reward, start=start, method=method, **options)
    options |= {"start": start, "method": method}
    if query.kind == "passage":
        return hitting_time(key, model, target, reward=reward, **options)
    if query.kind != "until":
        return transient(
            key, model, reward, query.latest, cumulative=query.kind == "cumulative", **options
        )
    if query.earliest == query.latest and query.hold is ex.TRUE:
        counted = ex.negated(query.target) if query.is_negated else query.target
        return transient(key, model, model._function(counted), query.latest, **options)
    # A complement's error would be relative to the chance of the opposite.
    is_complement = query.is_negated and query.threshold is None
    if query.earliest or (is_complement and method == "simulation"):
        return _by_window(key, model, query, **options)
    avoid = None if query.hold is ex.TRUE else model._function(ex.negated(query.hold))
    within = None if query.latest == math.inf else query.latest
    chance = hitting_probability(key, model, target, avoid=avoid, within=within, **options)
    has_budget = options["max_seconds"] or options["max_steps"]
    if is_complement and chance.num_steps and chance.value > 0.5 and not has_budget:
        return _by_window(jax.random.fold_in(key, 1), model, query, **options)
    return complement(chance) if query.is_negated else chance


def _by_window(
    key: PRNGKeyArray, model: PrismModel, query: Query, *, start: Array, **options: Any
) -> Estimate:
    if options["method"] == "exact":
        raise ValueError(
            'method="exact" does not apply: a time bound that starts after 0 needs all the states '
            "to be listed. Bound the model's variables, or leave method out."
        )
    if not model._program.is_continuous and _MOST_STEPS <= query.latest < math.inf:
        options["max_cycle_steps"] = min(int(query.latest) + _MOST_STEPS, INT32_ROOM)
    return hitting_probability(
        key,
        _Window(model, query, start, float(query.earliest), float(query.latest)),
        lambda x: x.is_over & (x.has_hit != query.is_negated),
        avoid=lambda x: x.is_over,
        **options,
    )


class _Timed(NamedTuple):
    state: Int[Array, " variables"]
    time: Float[Array, ""]  # At which it was entered.
    has_hit: Bool[Array, ""]
    is_over: Bool[Array, ""]


@final
class _Window(Chain):
    """The model with a clock, and the verdict on `hold U[earliest, latest] target`."""

    model: PrismModel
    query: Query = eqx.field(static=True)
    start: Int[Array, " variables"]
    earliest: float
    latest: float

    def initial_state(self) -> _Timed:
        return _Timed(
            jnp.asarray(self.start), jnp.zeros(()), jnp.asarray(False), jnp.asarray(False)
        )

    def step(self, key: PRNGKeyArray, now: _Timed, /) -> _Timed:
        model, state = self.model, now.state
        holds, is_target = (model._function(x)(state) for x in (self.query.hold, self.query.target))
        following, weights = model.transitions(state)
        is_stuck = jnp.all((weights == 0) | (following == state).all(1))
        left = jnp.where(is_stuck, jnp.inf, now.time + chain.sojourn(key, model, state))
        has_hit = is_target & ((now.time >= self.earliest) | (holds & (left > self.earliest)))
        is_over = has_hit | ~holds | is_stuck | (left > self.latest)
        return _Timed(model.step(key, state), jnp.where(is_over, 0, left), has_hit, is_over)

    def _fault(self, now: _Timed, /) -> Int[Array, ""]:
        return self.model._fault(now.state)

    def _describe_fault(self, now: _Timed, /) -> str:
        return self.model._describe_fault(now.state)
