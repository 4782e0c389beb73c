"""The loop on the host that every growing run shares."""

import abc
import dataclasses
import inspect
import itertools
import math
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from ..._core.estimate import Estimate
from ..._core.status import SimulationError, Status
from ..._core.types import State
from ..._engine.devices import Placement
from .goal import Goal, flat
from .watch import Watch

_MAX_STEPS = 2**40
# With no budget, a run stops here if even `_MAX_STEPS` would not be enough.
_PATIENCE = 2**30
# Aiming past the goal makes the next look likely to be the last, and few looks add little bias.
_MARGIN = 1.2
_LEAST_GROWTH, _MOST_GROWTH, _BLIND_GROWTH = 1.25, 4.0, 2.0
_LONGEST_ROUND = 2**28
_HISTORY = 64


class Rounds(abc.ABC):
    """A run that can be extended, with no more compiling after its first round.

    Attributes:
        work: The steps so far, counting any that the estimate discards.
        longest: The most steps to add in one round, which keeps it short.
        limit: The most that `work` may reach.
        starts_over: Whether each round repeats the work before it.
    """

    work: float = 0
    longest: float = math.inf
    limit: float = math.inf
    starts_over: bool = False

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


def drive(key: PRNGKeyArray, rounds: Rounds, goal: Goal, placement: Placement) -> Estimate:
    """Grow the run until it meets the goal. Each look's estimate is kept as `history`."""
    history: list[Estimate] = []
    status, steps, hopeless = Status.OUT_OF_BUDGET, 0.0, False
    limit = min(goal.max_steps or _MAX_STEPS, rounds.limit)
    with Watch(goal, placement) as watch:
        try:
            for number in itertools.count():
                began, before = time.monotonic(), 0 if rounds.starts_over else rounds.work
                estimate = rounds.grow(jax.random.fold_in(key, number), steps)
                shortfall = goal.shortfall(estimate)
                history = [*(history if len(history) < _HISTORY else history[::2]), estimate]
                if goal.has_precision and shortfall <= 1:
                    status = Status.OK
                    break
                hopeless = rounds.work >= _PATIENCE and not goal.has_budget
                hopeless = hopeless and rounds.work * goal.shortfall(estimate, True) > limit
                speed = (rounds.work - before) / max(time.monotonic() - began, 1e-6)
                if number == 0 and rounds.starts_over:
                    speed = math.inf  # With compiling counted, no second run would seem to fit.
                affordable = watch.agree(speed * goal.seconds_left if goal.seconds_left > 0 else 0)
                steps = _next_round(rounds, shortfall if goal.has_precision else None, affordable)
                steps = min(steps, limit - rounds.work)
                if hopeless or steps < min(rounds.work, rounds.longest) / 32:
                    break
                watch.show(
                    estimate, max(goal.has_precision / max(shortfall, 1), rounds.work / limit)
                )
        except KeyboardInterrupt:
            if not history:
                raise
            status = Status.INTERRUPTED

    estimate = history[-1]
    is_trusted = bool(np.all(np.isfinite(flat(estimate.stderr))))
    if status == Status.OUT_OF_BUDGET and not goal.has_precision and is_trusted:
        status = Status.OK
    if hopeless and np.any(np.isnan(flat(estimate.value))):
        raise SimulationError(
            f"In {rounds.work:,.0f} steps there was nothing to average for "
            f"{_name_doubtful(estimate)}: its denominator stayed 0, or what it is conditioned on "
            "was never seen. Check that it can happen, or give max_steps to go on for longer.",
            Status.TOO_FEW_OBSERVATIONS,
            estimate,
        )
    if not is_trusted:
        why = rounds.explain_doubt(estimate, hopeless)
        _warn(f"There is no error bar for {_name_doubtful(estimate)}: {why}.", rounds)
    elif status == Status.OUT_OF_BUDGET and not goal.has_budget:
        _warn(
            "This precision is out of reach. A mean near 0 needs atol, and float32 has only "
            "about six digits.",
            rounds,
        )
    diagnostics = estimate.diagnostics | {"history": tuple(history)}
    return dataclasses.replace(estimate, status=jnp.int32(status), diagnostics=diagnostics)


def _next_round(rounds: Rounds, shortfall: float | None, affordable: float) -> float:
    growth = _MOST_GROWTH if shortfall is None else _MARGIN * shortfall
    growth = _BLIND_GROWTH if growth == math.inf else min(max(growth, _LEAST_GROWTH), _MOST_GROWTH)
    if not rounds.starts_over:
        return min(rounds.work * (growth - 1), rounds.longest, affordable)
    size = rounds.work * growth
    # Only the last run counts, so it takes all that is left if a larger one would not fit.
    is_last = affordable < size or (shortfall is None and affordable < 3 * size)
    return (0.9 * affordable if is_last else size) - rounds.work


def _name_doubtful(estimate: Estimate) -> str:
    names = [
        f"value{jax.tree_util.keystr(path)}{index.tolist() or ''}"
        for path, stderr in jax.tree.leaves_with_path(estimate.stderr)
        for index in np.argwhere(~np.isfinite(stderr))
    ]
    return ", ".join(names[:4]) + (f" and {len(names) - 4:,} more" if len(names) > 4 else "")


def _warn(message: str, rounds: Rounds) -> None:
    warnings.warn(
        f"{message} The run stopped after {rounds.work:,.0f} steps; give a larger max_steps or "
        "max_seconds to go on for longer.",
        RuntimeWarning,
        stacklevel=_outside_package(),
    )


def _outside_package() -> int:
    package = str(Path(__file__).parents[2])
    frames: list[Any] = inspect.stack(0)[1:]
    return 1 + sum(1 for _ in itertools.takewhile(lambda x: x.filename.startswith(package), frames))
