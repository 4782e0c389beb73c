"""COSIMLA: linear algebra inside a finite set of states, and simulation outside it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from ..._core.chain import Chain
from ..._core.checks import (
    INT32_ROOM,
    check_choice,
    check_count,
    check_key,
    is_transformed,
    namespace,
)
from ..._core.counts import Count, even_parts
from ..._core.estimate import Estimate, value_alone_differentiable, with_status
from ..._core.status import Status, first_failure, flag
from ..._core.types import Devices, Reward, State
from ..._engine.compile import at_once, call_compiled
from ..._engine.devices import Placement
from ..._engine.functions import TracedFunction
from ..._engine.sums import Totals
from ..._linalg.arrays import computed, scan, widened
from ..._linalg.blocks import Factors
from ..._linalg.listable import check_listable
from ...stats._errors import Error, error_of_sum, with_rounding
from ..evidence.evidence import Evidence
from ..shared.averaging import Averaging, first_state, one_start
from ..shared.failures import Problem, checked
from ..shared.rewards import flatten, is_conditional, trace_reward_rate, unflatten
from ..stopping.goal import flat
from .algebra import GROUPS, solve
from .excursions import Failure, allocate, no_excursions, simulate_excursions
from .truncation import (
    FAULTS,
    MAX_STATES,
    Truncation,
    check_fit,
    evaluate,
    precise_rates,
    regeneration_set,
    truncate,
)

# Paths run in rounds of at most this many, each solved apart, which bounds the memory.
_ROUND = 2**17
_PILOT_SHARE = 8
# Up to these sizes, over all rounds, a direct call does its algebra in NumPy.
_FEW_STATES, _FEW_PATHS = 4096, 2**16


def cosimla(
    key: PRNGKeyArray,
    model: Chain,
    reward: Reward,
    *,
    truncation: Truncation | Callable[[State], Any] | int,
    regeneration: Any = None,
    num_paths: int,
    allocation: str = "optimal",
    max_cycle_steps: int = 4_000_000,
    devices: Devices = None,
) -> Estimate:
    """Estimate a long-run mean by solving a truncation and simulating what lies beyond.

    Only excursions from the truncation are random, so the error shrinks with the time
    that the chain spends outside. There is no truncation bias.

    >>> queue, key = jaxmc.models.MM1(0.8, 1.0), jax.random.key(0)
    >>> mean = jaxmc.cosimla(key, queue, lambda x: x, truncation=80, num_paths=1000)
    >>> round(float(mean.value), 4)
    4.0

    Args:
        key: A random key, typed or legacy.
        model: An irreducible `DTMC` or `CTMC`.
        reward: As in `regenerative`.
        truncation: The result of `truncate`, or what it takes: a predicate or a number.
        regeneration: Where excursions end: a predicate, or one state, inside the
            truncation. By default, the states from which the chain is slow to leave again.
        num_paths: The number of excursions for each exit state.
        allocation: "equal" runs exactly that many from each. "optimal" spends an eighth
            on a pilot, and the rest where flow and spread are large and cost is small.
        max_cycle_steps: An excursion longer than this is a failure.
        devices: A list of devices, or a mesh, to share the excursions.

    Returns:
        An `Estimate`. Its diagnostics are the truncation's `states`, their
        `probabilities`, the `mass_outside`, and the `paths` run from each exit state.
    """
    problem = prepare(
        key,
        model,
        reward,
        truncation=truncation,
        regeneration=regeneration,
        num_paths=num_paths,
        allocation=allocation,
        max_cycle_steps=max_cycle_steps,
        devices=devices,
    )
    estimate = solved(problem)
    if not is_transformed() and (evidence := outside(problem, estimate)):
        evidence.warn(estimate.num_steps)
    return estimate


def solved(problem: Problem) -> Estimate:
    size, rounds = problem.arguments["truncation"].num_states, problem.arguments["rounds"]
    paths = problem.arguments["capacity"]
    if is_transformed() or len(rounds) * max(size / _FEW_STATES, paths / _FEW_PATHS) > 1:
        return problem.solve()[0]
    with np.errstate(all="ignore"):
        estimate, _, state = _cosimla(
            problem.placement, walk=problem.walk, with_influences=False, **problem.arguments
        )
    return checked(estimate, problem.walk.model, state, problem.messages)


def outside(problem: Problem, estimate: Estimate) -> Evidence | None:
    """Of the events beyond the truncation, which are only sampled, if there is mass there."""
    mass, paths = (np.asarray(estimate.diagnostics[x]) for x in ("mass_outside", "paths"))
    if not mass > np.finfo(mass.dtype).eps:
        return None
    truncation = problem.arguments["truncation"]
    state = jax.tree.map(lambda x: np.asarray(x)[paths.argmax()], truncation.exit_states)
    # Missing a share of an event's flow moves a mean by about that share.
    is_slight = bool(np.all(mass * abs(flat(estimate.value)) < 2 * flat(estimate.stderr)))
    return Evidence(problem.walk.model, state, truncation.states, is_slight)


def prepare(
    key: PRNGKeyArray,
    model: Chain,
    reward: Reward,
    *,
    truncation: Any,
    regeneration: Any = None,
    num_paths: int,
    allocation: str = "optimal",
    max_cycle_steps: int = 4_000_000,
    devices: Devices = None,
) -> Problem:
    """Check a call to `cosimla`, or the options that `gradient` passes on."""
    key = check_key(key)
    model = check_listable(model, "cosimla")
    check_choice("allocation", allocation, ("optimal", "equal"))
    each = check_count("num_paths", num_paths, 2, INT32_ROOM)
    cap = check_count("max_cycle_steps", max_cycle_steps, maximum=INT32_ROOM)
    if is_conditional(reward):
        raise TypeError(
            "cosimla estimates means over time, not a reward with given=. Estimate the rates of "
            "its numerator and denominator apart, or use regenerative."
        )
    placement = Placement(devices)
    if not isinstance(truncation, Truncation):
        if not callable(truncation):
            check_count("truncation", truncation, maximum=MAX_STATES)
        truncation = truncate(model, truncation)
    like = first_state(model, None)
    check_fit(truncation, model)
    walk = Averaging(model, one_start(like), reward, None)
    rate = trace_reward_rate(reward, like, truncation._targets.shape[1])
    regenerates = regeneration_set(truncation, regeneration, like)
    pilot, rounds = _plan(each, truncation.num_exits, allocation)

    capacity = int(rounds.max()) * truncation.num_exits
    placement = placement.for_lanes(placement.lanes_for(capacity, walk.held))
    arguments = {
        "key": key,
        "reward_rate": rate,
        "truncation": truncation,
        "precise": precise_rates(truncation, model),
        "regenerates": regenerates,
        "rounds": rounds,
        "has_pilot": pilot,
        "capacity": capacity,
        "cap": np.int32(cap),
    }
    messages = FAULTS | {
        Status.CYCLE_TOO_LONG: f"An excursion had not returned after {cap:,} steps, and was at "
        "state {state}. Either the chain is unstable, or it seldom reaches the regeneration "
        "set. Check the load, widen regeneration, or raise max_cycle_steps.",
        Status.NOT_FINITE: "The estimate is not finite. Either the reward is NaN or infinite in "
        "some state, or a rate has become 0 since jaxmc.truncate and traps the chain, or the "
        "rates span more than a float can hold (try float64).",
    }
    return Problem(placement, _cosimla, walk, arguments, messages)


class _Progress(NamedTuple):
    """What one round hands to the next."""

    shares: Float[Array, " exits"]  # Of its paths.
    law: Totals
    influences: Float[Array, "groups k"] | None
    failure: Failure


class _Round(NamedTuple):
    value: Float[Array, " k"]
    error: Error
    rounding: Float[Array, " k"]
    paths: Int[Array, " exits"]
    steps: Count


def _cosimla(
    placement: Placement,
    *,
    walk: Averaging,
    with_influences: bool,
    key: PRNGKeyArray,
    reward_rate: TracedFunction,
    truncation: Truncation,
    precise: Float[Array, "states events"] | None,
    regenerates: Bool[Array, " states"],
    rounds: Int[Array, " rounds"],
    has_pilot: bool,
    capacity: int,
    cap: Int[Array, ""],
) -> tuple[Estimate, PyTree, State]:
    """Outside a transformation it computes in NumPy, and compiles the excursions alone."""
    rates, rewards, failure = computed(
        _inside, truncation, walk.model, precise, reward_rate, regenerates
    )
    xp, exits = namespace(rates), truncation.num_exits
    factors = Factors(truncation._layout_for(rates), rates)
    weights = xp.where(xp.arange(len(rounds)) < has_pilot, 0, rounds).astype(float)
    weights = weights / weights.sum()

    def run_round(before: _Progress, number: Array) -> tuple[_Progress, _Round]:
        counts = xp.full(exits, rounds[number])
        if has_pilot:
            best = computed(allocate, before.shares, rounds[number])
            counts = xp.where(number == 0, counts, best)
        paths, failure = no_excursions(rewards), before.failure
        if exits:
            results = call_compiled(
                simulate_excursions,
                placement,
                key=key,
                number=number,
                walk=walk,
                truncation=truncation,
                regenerates=regenerates,
                counts=counts,
                capacity=capacity,
                max_steps=cap,
                failure=failure,
            )
            paths, failure = widened(results)
        found = solve(
            truncation,
            factors,
            rewards=rewards,
            paths=paths,
            counts=counts,
            with_influences=with_influences,
        )
        influences = jax.tree.map(
            lambda x, y: x + weights[number] * y, before.influences, found.influences
        )
        law = computed(Totals.plus, before.law, weights[number] * found.law)
        steps = computed(Count.total, paths.steps)
        outcome = _Round(found.value, found.error, found.rounding, counts, steps)
        return _Progress(found.next_shares, law, influences, failure), outcome

    influences = jnp.zeros((GROUPS, rewards.shape[1])) if with_influences else None
    first = _Progress(xp.ones(exits), Totals.start(xp.zeros(len(rewards) + 1)), influences, failure)
    last, outcomes = scan(run_round, first, xp.arange(len(rounds)))
    estimate = at_once(_pooled, outcomes, weights, last, reward_rate, truncation.states)
    return estimate, last.influences, last.failure.state


def _inside(
    truncation: Truncation,
    model: Chain,
    precise: Array | None,
    reward_rate: TracedFunction,
    regenerates: Array,
) -> tuple[Float[Array, " events"], Float[Array, "states k"], Failure]:
    """The rates of the events and of the rewards, in the truncation's states."""
    rates, next_states, status, state = evaluate(truncation, model, precise)
    rewards = jax.vmap(lambda *x: flatten(reward_rate(*x)))(truncation.states, next_states, rates)
    status = first_failure(status, flag(~jnp.any(regenerates), Status.INVALID_TRUNCATION))
    return rates.ravel(), rewards, Failure(status, state)


def _pooled(
    rounds: _Round, weights: Array, last: _Progress, reward_rate: TracedFunction, states: State
) -> Estimate:
    value = rounds.value[-1] + jnp.sum(weights[:, None] * (rounds.value - rounds.value[-1]), 0)
    errors = rounds.error._replace(stderr=weights[:, None] * rounds.error.stderr)
    error = with_rounding(error_of_sum(errors), rounds.rounding[-1])

    is_finite = jnp.all(jnp.isfinite(value + error.stderr))
    status = first_failure(last.failure.status, flag(~is_finite, Status.NOT_FINITE))
    value, stderr, dof, skewness, floor = (
        unflatten(x, reward_rate.results) for x in (value, *error, rounds.rounding[-1])
    )
    law = jnp.where(status == Status.OK, last.law.rounded, jnp.nan)
    estimate = with_status(
        Estimate(value, stderr, status, {}, rounds.steps.total(), dof, None, skewness, floor),
        status,
        states=states,
        probabilities=law[:-1],
        mass_outside=law[-1],
        paths=rounds.paths.sum(0),
    )
    return value_alone_differentiable(estimate)


def _plan(each: int, exits: int, allocation: str) -> tuple[bool, np.ndarray]:
    """Whether the first round is a pilot, and each round's paths for an exit."""
    most = max(_ROUND // max(exits, 1), 16)
    pilot = min(each // _PILOT_SHARE, most // 4)
    if allocation == "equal" or exits < 2 or pilot < 2:
        return False, even_parts(each, -(-each // most) if exits else 1)
    return True, np.append(np.int32(pilot), even_parts(each - pilot, -(-(each - pilot) // most)))
