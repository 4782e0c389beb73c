"""One sample path."""

from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree, Real

from .._core import chain, states
from .._core.chain import Chain
from .._core.checks import INT32_ROOM, check_count, check_key, is_transformed
from .._core.settings import standard_settings
from .._core.status import Outcome, Status, first_failure, flag
from .._core.types import Devices, State
from .._engine.compile import call_compiled
from .._engine.devices import Placement
from .._engine.paths import record_path, sample_path
from .._engine.sums import Totals
from .shared.averaging import diagnose_path, drawn_start
from .shared.failures import checked
from .shared.room import with_room
from .shared.times import Times, slack

_MAX_STEPS = 10**8


@final
class Path(Outcome):
    """A sample path.

    Attributes:
        states: The states from the start on, or at the times asked for, along a leading axis.
        status: A `jaxmc.Status` code.
    """

    states: PyTree[Array]
    status: Int[Array, ""]
    _times: Float[Array, " length"] | None

    @property
    def times(self) -> Real[Array, " length"]:
        """The times asked for, or else when each state was entered: in discrete time, its step."""
        if self._times is not None:
            return self._times
        batch = self.status.ndim
        shape = jax.tree.leaves(self.states)[0].shape[: batch + 1]
        return lax.broadcasted_iota(jnp.int32, shape, batch)


@with_room
def simulate(
    key: PRNGKeyArray,
    model: Chain,
    num_steps: int | None = None,
    *,
    times: Any = None,
    start: Any = None,
    max_steps: int | None = None,
    devices: Devices = None,
) -> Path:
    """Sample a path of `num_steps` transitions, or its states at given `times`.

    A key gives one path, however long it is run and wherever it is read. With `num_steps` under
    `jax.disable_jit` the step runs in Python, where it can be debugged, and the path is that of
    `plain_steps`.

    >>> path = jaxmc.simulate(jax.random.key(0), jaxmc.models.MM1(1.0, 2.0), 100)
    >>> path.states.shape, path.times.shape
    ((101,), (101,))

    Args:
        key: A random key, typed or legacy.
        model: The chain. A `CTMC` stays in each state for an exponential time, and any
            other chain for its `holding_time`.
        num_steps: The number of transitions.
        times: Or a vector of times, in any order. A transition at a time has happened by then.
        start: The first state, or a distribution. By default, the model's own.
        max_steps: With `times`, a path that needs more transitions is a failure: by default 10^8.
        devices: Where to run. A path is sequential, so it uses the first alone.

    Returns:
        A `Path`, with `states`, `times`, `status` and `ok`.
    """
    key = check_key(key)
    chain.check_model(model)
    if (num_steps is None) == (times is None):
        raise TypeError("simulate needs either num_steps or times, and takes only one of them.")
    if times is None and max_steps is not None:
        raise TypeError("max_steps is the cap of a path that is read at times=. Leave it out.")
    first = drawn_start(key, model, start)
    placement = Placement(devices).for_lanes(1)
    if placement.mesh is not None and not placement.spans_processes:
        placement = Placement([placement.mesh.devices.flat[0]])
    if times is not None:
        return _at_times(key, model, first, placement, Times.of("times", times), max_steps)
    steps = check_count("num_steps", num_steps, 0, INT32_ROOM)
    arguments = {"key": key, "model": model, "first": first, "steps": steps}
    if jax.config.jax_disable_jit and not is_transformed():  # pyright: ignore[reportAttributeAccessIssue]
        with standard_settings(), jax.disable_jit():
            path, state = _simulate(placement, **arguments)
    else:
        path, state = call_compiled(Placement.run_once, placement, _simulate, **arguments)
    return checked(path, model, state)


def _simulate(
    placement: Placement, *, key: PRNGKeyArray, model: Chain, first: State, steps: int
) -> tuple[Path, State]:
    is_timed = chain.defines(model, "holding_time")

    def step(key: PRNGKeyArray, carry: PyTree) -> PyTree:
        state, clock, time = carry
        if is_timed:
            clock = clock.plus(chain.sojourn(key, model, state))
            time = jnp.maximum(time, clock.rounded)
        return chain.checked_step(model, key, state), clock, time

    zero = jnp.zeros(()) if is_timed else None
    carry = (first, Totals.start(zero), zero)
    visited, times = record_path(placement, key, step, carry, steps, lambda c: (c[0], c[2]))

    # A chain stays where its weights are invalid, so the last state left shows them.
    last = jax.tree.map(lambda x: x[max(steps - 1, 0)], visited)
    end = jax.tree.map(lambda x: x[steps], visited)
    last = states.select(model._fault(end) == Status.OK, last, end)
    # But a matrix's step takes a start outside it for one of its rows.
    last = states.select(chain.has_invalid_weights(model, first), first, last)
    status = first_failure(
        diagnose_path(model, last, None if times is None else times[-1]),
        flag(states.has_nan(visited), Status.NOT_FINITE),
    )
    if times is not None:
        times = jnp.where(status == Status.OK, times, jnp.nan)
    return Path(visited, status, times), last


def _at_times(
    key: PRNGKeyArray, model: Chain, first: State, placement: Placement, times: Times, cap: Any
) -> Path:
    cap = check_count("max_steps", _MAX_STEPS if cap is None else cap, maximum=INT32_ROOM)
    due = times.ascending
    if not chain.defines(model, "holding_time"):
        # Whole numbers, since float32 could not count the steps.
        due = due.clip(0, INT32_ROOM + 2**15).astype(np.int32)
    path, state = call_compiled(
        Placement.run_once,
        placement,
        _sample,
        key=key,
        model=model,
        first=first,
        times=times,
        due=due,
        cap=np.uint32(cap),
    )
    too_long = (
        f"The path had not reached the last time after {cap:,} steps, and was at state {{state}}. "
        "Either the chain explodes, with endless transitions in a finite time, or the horizon is "
        "that long. Check the rates, or raise max_steps."
    )
    return checked(path, model, state, {Status.CYCLE_TOO_LONG: too_long})


class _Timed(NamedTuple):
    state: State
    clock: Totals | None
    entered: Real[Array, ""]


def _sample(
    placement: Placement,
    *,
    key: PRNGKeyArray,
    model: Chain,
    first: State,
    times: Times,
    due: Real[Array, " times"],
    cap: Array,
) -> tuple[Path, State]:
    def step(key: PRNGKeyArray, carry: _Timed) -> _Timed:
        state, clock, entered = carry
        following = chain.checked_step(model, key, state)
        if clock is None:
            return _Timed(following, None, entered + 1)
        began, stay = clock.rounded, chain.sojourn(key, model, state)
        clock = clock.plus(stay)
        ended = clock.rounded
        if late := slack(model):
            just_after = (stay > model._longest_residue) * began * (1 + jnp.finfo(began.dtype).eps)
            ended = jnp.clip(just_after, ended / (1 + late), ended)
        # The path ends in a state that it never leaves, or whose holding time is invalid.
        is_over = model._stays_for_ever(state) | ~jnp.isfinite(clock.rounded)
        entered = jnp.where(is_over, jnp.inf, jnp.maximum(entered, ended))
        return _Timed(following, clock, entered)

    def diagnose(state: State) -> Int[Array, ""]:
        return diagnose_path(model, state, chain.checked_holding_time(model, state))

    zero = jnp.zeros((), due.dtype)
    visited, is_done = sample_path(
        placement,
        key,
        step,
        _Timed(first, Totals.start(zero) if chain.defines(model, "holding_time") else None, zero),
        due,
        keep=lambda carry: (carry.state, carry.entered),
        goes_on=lambda carry, steps: (steps <= cap) & (diagnose(carry.state) == Status.OK),
    )
    last = jax.tree.map(lambda x: x[-1], visited)
    status = first_failure(
        diagnose(last),
        flag(states.has_nan((visited, times)), Status.NOT_FINITE),
        flag(~is_done, Status.CYCLE_TOO_LONG),
    )
    visited, given = jax.tree.map(lambda x: x[times.places], (visited, times.ascending))
    return Path(visited, status, jnp.where(status == Status.OK, given, jnp.nan)), last
