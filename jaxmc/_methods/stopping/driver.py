"""The loop on the host that every growing run shares."""

import abc
import dataclasses
import itertools
import math
import time
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from ..._core.counts import Count
from ..._core.estimate import Estimate, noted
from ..._core.status import SimulationError, Status, warn
from ..._core.types import State
from ..._engine.compile import at_once
from ..._engine.deadline import OutOfTime
from ..._engine.devices import Placement
from ...stats._errors import floor_of
from ...stats._tails import heavy_tails
from .goal import Goal, flat, is_too_skewed, names
from .watch import Watch

_MAX_STEPS = 2**40
# Aiming past the goal makes the next look likely to be the last, and few looks add little bias.
_MARGIN = 1.2
_LEAST_GROWTH, _MOST_GROWTH, _BLIND_GROWTH = 1.25, 4.0, 2.0
_LONGEST_ROUND = 2**28
_LEAST_ROUND = 1 / 32  # Of the run so far, or of the longest round.
_HISTORY = 64
# A round that is still running after this share of `max_seconds` is dropped.
OVERTIME = 1.1

# From the steps so far to a reason to believe no error bar, or "".
Objection = Callable[[float], str]
Foresee = Callable[[Estimate, float], None]


class Rounds(abc.ABC):
    """A run that can be extended, with no more compiling after its first round.

    Attributes:
        work: The steps so far, counting any that the estimate discards.
        longest: The most steps to add in an early round, which keeps it short.
        limit: The most that `work` may reach.
        starts_over: Whether each round repeats the work before it.
        foresee: Is told each estimate that has an error bar, and the steps that it seems to lack.
    """

    work: float = 0
    longest: float = math.inf
    limit: float = math.inf
    starts_over: bool = False
    foresee: Foresee | None = None

    @property
    def patience(self) -> float:
        """With no budget, a run ends here if even `_MAX_STEPS` would not be enough."""
        return 4 * min(self.longest, _LONGEST_ROUND)

    @abc.abstractmethod
    def grow(self, key: PRNGKeyArray, steps: float) -> Estimate:
        """Add about this many steps, or the first round's own number, and estimate from all.

        A standard error that cannot be trusted yet is infinite.
        """

    def explain_doubt(self, estimate: Estimate, is_final: bool) -> str:
        """Why a standard error is infinite. If it `is_final`, this may raise instead."""
        return "it has not varied so far, so it may depend on events too rare to have been seen"


def longest_round(starts: State) -> float:
    """Smaller for larger states, stacked. It ignores the clock, so that results do too."""
    return _LONGEST_ROUND / math.sqrt(sum(x.size / len(x) for x in jax.tree.leaves(starts)))


def drive(
    key: PRNGKeyArray, rounds: Rounds, goal: Goal, placement: Placement, objection: Objection
) -> Estimate:
    """Grow the run until it meets the goal. Each look's estimate is kept as `history`.

    It raises `OutOfTime` if not even the first round fits the budget.
    """
    history: list[Estimate] = []
    with Watch(goal, placement) as watch, goal.deadline(OVERTIME, placement):
        try:
            status, gave_up = _grow(key, rounds, goal, objection, watch, history)
        except (KeyboardInterrupt, OutOfTime) as error:
            if not history:
                raise
            is_late = isinstance(error, OutOfTime)
            status, gave_up = Status.OUT_OF_BUDGET if is_late else Status.INTERRUPTED, False
    estimate = history[-1]
    if status == Status.OUT_OF_BUDGET and not goal.has_precision and _is_sound(estimate):
        status = Status.OK
    _explain(estimate, rounds, goal, objection, status, gave_up)
    return _ended(history, status)


def _ended(history: list[Estimate], status: Status) -> Estimate:
    estimate = noted(history[-1], history=tuple(history))
    return dataclasses.replace(estimate, status=jax.device_put(np.int32(status)))


def _grow(
    key: PRNGKeyArray,
    rounds: Rounds,
    goal: Goal,
    objection: Objection,
    watch: Watch,
    history: list[Estimate],
) -> tuple[Status, bool]:
    """How the run ended, and whether it gave up for lack of hope."""
    number, steps, limit = 0, rounds.work, min(goal.max_steps or _MAX_STEPS, rounds.limit)
    while number == 0 or steps >= _LEAST_ROUND * min(rounds.work, rounds.longest):
        began, before = time.monotonic(), 0 if rounds.starts_over else rounds.work
        estimate = rounds.grow(at_once(jax.random.fold_in, key, np.uint32(number)), steps)
        estimate = distrusted(estimate) if objection(rounds.work) else estimate
        shortfalls = goal.shortfalls(estimate)
        history[:] = *(history if len(history) < _HISTORY else history[::2]), estimate
        worst, shortfall = int(shortfalls.argmax()), float(shortfalls.max())
        if goal.has_precision and shortfall <= 1:
            return Status.OK, False
        is_patient = rounds.work < rounds.patience and not _is_rounded_off(estimate, shortfalls)
        is_patient = is_patient or goal.has_budget
        if not is_patient and rounds.work * goal.shortfalls(estimate, at_best=True).max() > limit:
            return Status.OUT_OF_BUDGET, True

        speed = (rounds.work - before) / max(time.monotonic() - began, 1e-6)
        if number == 0 and rounds.starts_over:
            speed = math.inf  # With compiling counted, no second run would seem to fit.
        seconds = goal.seconds_left
        affordable = watch.agree(speed * seconds if seconds > 0 else 0)
        if rounds.foresee is not None and _is_sound(estimate):
            wanted = rounds.work * shortfall if goal.has_precision else math.inf
            if not (goal.has_precision and math.isinf(wanted)):
                rounds.foresee(estimate, min(min(wanted, limit) - rounds.work, affordable))
        steps = _next_round(rounds, shortfall if goal.has_precision else None, affordable)
        number, steps = number + 1, min(steps, limit - rounds.work)
        watch.show(
            estimate, worst, max(goal.has_precision / max(shortfall, 1), rounds.work / limit)
        )
    return Status.OUT_OF_BUDGET, False


def _is_rounded_off(estimate: Estimate, shortfalls: np.ndarray) -> bool:
    """Whether nearly all the error of the components that fall short is rounding."""
    is_rounding = flat(estimate.stderr) < 1.1 * flat(floor_of(estimate._on_host()))
    return _is_sound(estimate) and bool(np.all(is_rounding | (shortfalls <= 1)))


def _next_round(rounds: Rounds, shortfall: float | None, affordable: float) -> float:
    growth = _MOST_GROWTH if shortfall is None else _MARGIN * shortfall
    growth = _BLIND_GROWTH if growth == math.inf else min(max(growth, _LEAST_GROWTH), _MOST_GROWTH)
    if not rounds.starts_over:
        # A long run has longer rounds, which have work for more cores.
        longest = min(max(rounds.longest, rounds.work / 8), 16 * rounds.longest)
        return min(rounds.work * (growth - 1), longest, affordable)
    size = rounds.work * growth
    # Only the last run counts, so it takes all that is left if a larger one would not fit.
    is_last = affordable < size or (shortfall is None and affordable < 3 * size)
    return (0.9 * affordable if is_last else size) - rounds.work


def _is_sound(estimate: Estimate) -> bool:
    return not (without_error_bar(estimate) or estimate.diagnostics.get("pareto_k"))


def without_error_bar(estimate: Estimate) -> str:
    """The names of the components that have no error bar."""
    found = list(itertools.compress(names(estimate.value), ~np.isfinite(flat(estimate.stderr))))
    return ", ".join(found[:4]) + (f" and {len(found) - 4:,} more" if len(found) > 4 else "")


def _explain(
    estimate: Estimate,
    rounds: Rounds,
    goal: Goal,
    objection: Objection,
    status: Status,
    gave_up: bool,
) -> None:
    """Warn of an ending that the user did not ask for, or raise if nothing can be estimated."""
    doubtful, work = without_error_bar(estimate), f"{rounds.work:,.0f} steps in all"
    remedy = f"The run stopped after {work}; a larger max_steps or max_seconds goes on for longer."
    if gave_up and np.any(np.isnan(flat(estimate.value))):
        raise SimulationError(
            f"There was nothing to average for {doubtful}: its denominator stayed 0, or what it "
            f"is conditioned on was never seen. Check that it can happen. {remedy}",
            Status.TOO_FEW_OBSERVATIONS,
            estimate,
        )
    if status == Status.INTERRUPTED:
        warn(f"Interrupted after {work}: the estimate is less precise than was asked.")
    elif doubtful:
        why = rounds.explain_doubt(estimate, gave_up)
        warn(f"There is no error bar for {doubtful}: {objection(rounds.work) or why}. {remedy}")
    elif k := estimate.diagnostics.get("pareto_k"):
        warn(f"{heavy_tails(float(k), 'parts of the run')} {remedy}")
    elif not goal.has_precision and is_too_skewed(estimate):
        warn(f"A few long stretches make most of the error, so it may be understated. {remedy}")
    elif gave_up and _is_rounded_off(estimate, goal.shortfalls(estimate)):
        warn(
            "This precision is out of reach, since rounding makes nearly all of the error. Enable "
            "jax_enable_x64; or if a transform cancels digits, centre the reward."
        )
    elif status == Status.OUT_OF_BUDGET and not goal.has_budget:
        warn(
            "This precision is out of reach. A mean near 0, or the chance of a very rare event, "
            f"needs atol; and float32 has only about six digits. {remedy}"
        )


def cut_short(estimate: Estimate, goal: Goal, cause: BaseException) -> Estimate:
    """A sound estimate from a run that was given up for another, which then gave none."""
    status = Status.OUT_OF_BUDGET if goal.has_precision else Status.OK
    if isinstance(cause, KeyboardInterrupt):
        status = Status.INTERRUPTED
        warn("Interrupted: the estimate is less precise than was asked.")
    return _ended([estimate], status)


def distrusted(estimate: Estimate) -> Estimate:
    """With an infinite error, since a bias of unknown size may remain."""
    stderr = jax.tree.map(lambda x: np.full(x.shape, np.inf, x.dtype), estimate.stderr)
    return dataclasses.replace(estimate, stderr=jax.device_put(stderr), _errors=None)


def no_estimate(results: PyTree[jax.ShapeDtypeStruct], axes: tuple[int, ...] = ()) -> Estimate:
    """What is returned when the time ran out before the first round did. `axes` lead each shape."""
    warn(
        "max_seconds ran out before there was an estimate. Raise it; or call again, since what "
        "has been compiled is kept. The first one takes some 500,000 steps, so if a step is "
        "costly, ask for fewer with batch_means or num_paths."
    )
    value, dof = (
        jax.tree.map(lambda x, y=y: np.full(axes + x.shape, y), results) for y in (np.nan, np.inf)
    )
    status = np.int32(Status.OUT_OF_BUDGET)
    return jax.device_put(Estimate(value, dof, status, {"history": ()}, Count.of(0), dof))
