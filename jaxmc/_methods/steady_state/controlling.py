"""When `steady_state` turns to control variates, and how it then goes on."""

import math
from collections.abc import Callable

import jax

from ..._core import chain
from ..._core.chain import EventChain
from ..._core.checks import is_key
from ..._core.estimate import Estimate
from ..._core.types import State
from ..._engine.compile import call_compiled
from ..._engine.deadline import OutOfTime
from ..controls.features import Features
from ..controls.fit import fit_controls, pilot_gap, read_controls
from ..shared.averaging import Averaging
from ..stopping.driver import Foresee, Objection, Rounds, cut_short
from .case import Case

# A rough cost of a step on a CPU, and of each of its events. The clock would change results.
_STEP_SECONDS, _EVENT_SECONDS = 1.5e-9, 0.15e-9
# A shorter wait would not repay the compiling.
_LONG_WAIT = 6.0
# The least cut in variance that is worth a dearer step. Only a run can show it: good controls
# often leave a single step as noisy as it was.
_LEAST_GAIN = 3.0
_WIDEST, _MOST_COMPONENTS = 64, 32
_FIRST_STEPS = 2**26


class _LongWait(Exception):
    """Its arguments are the plain run's estimate, and the steps that it would still take."""


class _NoGain(Exception):
    pass


def drive_with_controls(
    case: Case,
    walk: Averaging,
    rounds_of: Callable[[Averaging], Rounds],
    starts_of: Callable[[], State],
    objection: Objection | None = None,
) -> tuple[Estimate, str]:
    """The estimate, and what to add to its reason. `starts_of` gives where the run has got to."""

    def controlled(features: Features, steps: float, judge: Foresee | None) -> tuple[Estimate, str]:
        key, started = case.new_key(), walk.replace(starts=starts_of())
        arguments = {"key": key, "walk": started, "features": features, "gap": pilot_gap(steps)}
        case.controls = call_compiled(fit_controls, case.placement.for_lanes(1), **arguments)
        try:
            rounds = rounds_of(started.replace(controls=case.controls))
            rounds.foresee = judge
            estimate = case.drive(rounds, objection)
        finally:
            case.controls = None
        return estimate, f"; controls cut the variance {_gain(estimate):,.0f} times"

    if case.features is not None:
        return controlled(case.features, _FIRST_STEPS, None)
    plain, longest = rounds_of(walk), _longest_plain_run(case)

    def foresee(estimate: Estimate, steps: float) -> None:
        if steps > longest:
            raise _LongWait(estimate, steps)

    plain.foresee = foresee
    try:
        return case.drive(plain, objection), ""
    except _LongWait as wait:
        plain.foresee, (so_far, steps) = None, wait.args
    try:
        try:
            features = read_controls("auto", walk)
            assert features is not None
            return controlled(features, min(steps / 64, 2**30), _judge)
        except _NoGain:
            return case.drive(plain, objection), "; controls were tried, and did not help"
    except (KeyboardInterrupt, OutOfTime) as error:
        return cut_short(so_far, case.goal, error), "; it ended while controls were being tried"


def _gain(estimate: Estimate) -> float:
    return float(estimate.diagnostics["variance_ratio"])


def _judge(estimate: Estimate, _: float) -> None:
    if not _gain(estimate) >= _LEAST_GAIN:
        raise _NoGain


def _longest_plain_run(case: Case) -> float:
    """The steps from which controls are tried."""
    model, leaves = case.model, jax.tree.leaves(case.start)
    if not (case.may_control and isinstance(model, EventChain)) or any(map(is_key, leaves)):
        return math.inf
    components = sum(x.size for x in jax.tree.leaves(case.walk.reward.results))
    if sum(x.size for x in leaves) > _WIDEST or components > _MOST_COMPONENTS:
        return math.inf
    # Processes must choose alike, whatever their own clocks say.
    if case.goal.seconds_left < _LONG_WAIT and not case.placement.spans_processes:
        return math.inf
    events = jax.eval_shape(lambda x: chain.event_table(model, x)[1], case.start).size
    return _LONG_WAIT / (_STEP_SECONDS + _EVENT_SECONDS * events)
