"""The methods of `steady_state` that only simulate. Each runs, or says why it does not suit."""

import contextlib
import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from ..._core import chain, states
from ..._core.chain import EventChain, NoRegeneration
from ..._core.checks import is_key
from ..._core.counts import Count
from ..._core.estimate import Estimate
from ..._core.gsmp import GSMP
from ..._core.status import SimulationError, Status
from ..._core.types import State
from ..._engine.compile import call_compiled
from ..._engine.devices import Placement
from ..._engine.lanes import run_cycles
from ..shared.averaging import Averaging
from ..shared.chains import chain_starts
from ..shared.cycles import find_cycles
from ..shared.failures import raise_unless_ok
from ..stopping.chains import LongChains
from ..stopping.cycles import Cycles, Round
from ..stopping.driver import longest_round
from ..stopping.goal import flat
from ..stopping.pool import Sums, pooled
from .case import Case, Unsuitable
from .controlling import drive_with_controls
from .periodic import one_period

_LONGEST_MEAN_CYCLE, _FIRST_STEPS = 1024, 2**18
_FEW, _SHORT_CYCLE, _START_STEPS = 8, 64, 2**17


def by_cycles(case: Case) -> tuple[Estimate, str]:
    if case.regeneration is None and not case.is_random:
        return _by_its_period(case)
    model, regeneration = case.model, case.regeneration
    if model._seldom_regenerates() and not case.is_forced:
        raise Unsuitable("its loads show that it is seldom empty")
    where = "it regenerates " + ("by its own rule" if regeneration is None else "where it was told")
    has_rule = (
        chain.defines(model, "regenerates") and type(model).regenerates is not GSMP.regenerates
    )
    if is_free := regeneration is None and not has_rule:
        regeneration = case.start
    walk, steps = _trial_of_start(case) if is_free else (None, 0)
    if walk is None:
        regeneration = _from_pilot(case) if is_free else regeneration
        walk = _regenerating(case, regeneration)
        # A trial is thrown away: had it failed it would not be kept, so it is no fair sample.
        cap = max(case.max_cycle_steps // (1 if case.is_forced else 64), 16 * _LONGEST_MEAN_CYCLE)
        steps = _run(case, walk, cap, case.trial_key, np.ones(case.num_lanes, np.int32)).steps
        if steps > _LONGEST_MEAN_CYCLE * case.num_lanes and not case.is_forced:
            raise Unsuitable(f"its cycles are long, about {steps // case.num_lanes:,} steps")
        if is_free:
            # Later rounds need not come all the way from the start again.
            near = chain_starts(case.key, model, case.pilot.last_state, case.num_lanes)
            walk = walk.replace(starts=near)
    if is_free:
        where = f"it regenerates at state {states.describe(regeneration)}"
    first = min(_FIRST_STEPS, case.goal.max_steps or _FIRST_STEPS) / steps

    def rounds_of(walk: Averaging) -> Cycles:
        later = functools.partial(_run, case, walk, case.max_cycle_steps)
        return Cycles(later, case.estimate, case.num_lanes, longest_round(walk.starts), first)

    estimate, more = drive_with_controls(case, walk, rounds_of, lambda: walk.starts)
    return estimate, f"{where}, every {estimate.diagnostics['mean_cycle_steps']:,.1f} steps{more}"


def _by_its_period(case: Case) -> tuple[Estimate, str]:
    if (period := one_period(case.pilot_key, case.walk, case.start)) is None:
        raise Unsuitable("it has no randomness, but did not repeat")
    sums, steps = period
    twice = jax.tree.map(lambda x: np.stack([x, x]), sums)
    estimate = pooled(twice, steps, case.transform, jax.tree.map(lambda _: False, sums.above))
    if not np.isfinite(flat(estimate.stderr)).all():
        raise SimulationError(
            "The model has no randomness, and over its period the reward is not finite, or the "
            "denominator is 0.",
            Status.NOT_FINITE,
        )
    figures = {"mean_cycle_steps": jax.device_put(np.float64(steps)), "history": (estimate,)}
    reason = f"it has no randomness, and repeats every {steps:,.1f} steps"
    return dataclasses.replace(estimate, diagnostics=figures), reason


def _trial_of_start(case: Case) -> tuple[Averaging | None, float]:
    """The job, and the steps for a cycle in each lane, if cycles from the start are short.

    That spares compiling a pilot. It is tried only for a state of a few whole numbers, where
    the program for cycles is likely to be used in any case.
    """
    leaves = jax.tree.leaves(case.start)
    if any(is_key(x) or x.dtype.kind == "f" for x in leaves) or sum(x.size for x in leaves) > _FEW:
        return None, 0
    walk, quota = _regenerating(case, case.start), 1
    try:
        while True:
            quotas = np.full(case.num_lanes, quota, np.int32)
            steps = _run(case, walk, 64 * _SHORT_CYCLE, case.pilot_key, quotas).steps
            if steps > _SHORT_CYCLE * quotas.sum():
                break
            if steps >= _START_STEPS:
                return walk, steps / quota
            quota = 2 * quota * _START_STEPS // steps
    except Unsuitable as why:
        if why.stuck is not None:
            case.suspect(why.stuck)
    return None, 0


def _from_pilot(case: Case) -> Any:
    state, count = case.pilot.best_regeneration()
    if count < 2 or (count * _LONGEST_MEAN_CYCLE < case.pilot.steps and not case.is_forced):
        raise Unsuitable("a pilot run found no state where it often regenerates")
    return state


def _regenerating(case: Case, regeneration: Any) -> Averaging:
    try:
        ends_cycle = find_cycles(case.model, case.start, regeneration)[1]
    except NoRegeneration:
        raise Unsuitable("it has no known regeneration") from None
    return case.walk.replace(ends_cycle=ends_cycle)


def _run(case: Case, walk: Averaging, cap: int, key: PRNGKeyArray, quotas: np.ndarray) -> Round:
    """A large round shares each quota among several lanes, for the sake of more cores."""
    forks = case.placement.lanes_for(quotas.sum(dtype=float), walk.held) // len(quotas)
    shares = ((quotas + np.arange(forks)[:, None]) // forks).astype(np.int32).ravel()
    sums, steps, idle, (status, state) = call_compiled(
        _run_cycles,
        case.placement.for_lanes(len(shares)),
        key=key,
        walk=walk,
        quotas=shares,
        cap=np.int32(cap),
    )
    if int(status) == Status.CYCLE_TOO_LONG:
        raise Unsuitable(f"a regeneration cycle ran past {cap:,} steps", state)
    raise_unless_ok(status, state, case.model)
    case.evidence.state = state
    return Round(sums.folded(len(quotas)), int(steps.value()), float(idle))


def _run_cycles(
    placement: Placement, *, key: PRNGKeyArray, walk: Averaging, quotas: Array, cap: Int[Array, ""]
) -> tuple[Sums, Count, Array, tuple[Array, State]]:
    tally = run_cycles(placement, key, walk, quotas, cap, delayed=True)
    each = tally.steps.to_float()
    sums, idle = Sums(*tally.totals.fraction(each)), (each.max() - each).sum()
    return sums, tally.steps.total(), idle, tally.failure()


def by_batches(case: Case) -> tuple[Estimate, str]:
    if case.is_forced and not case.is_random:
        with contextlib.suppress(Unsuitable):
            return _by_its_period(case)
    runs: list[LongChains] = []
    goal = case.goal if case.num_chains is None else None

    def rounds_of(walk: Averaging) -> LongChains:
        runs.append(LongChains(case.placement, walk, case.estimate, goal, case.goal.max_steps))
        return runs[-1]

    def objection(steps: float) -> str:
        if not case.is_random:
            return "the model has no randomness, so its chains are all alike"
        if isinstance(case.model, EventChain):
            case.evidence.state = runs[-1].state
        return case.evidence.objection(steps)

    estimate, more = drive_with_controls(
        case, case.walk, rounds_of, lambda: (runs[-1] if runs else case).walk.starts, objection
    )
    count, warmup = (estimate.diagnostics[name] for name in ("num_chains", "warmup"))
    return estimate, f"each of {count:,} chains dropped a warm-up of {warmup:,} steps{more}"
