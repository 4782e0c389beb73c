"""Solves a question if the states that matter can be listed, and otherwise simulates it."""

import dataclasses
from typing import Any

import jax.core
from jaxtyping import PRNGKeyArray

from ..._core.checks import (
    INT32_ROOM,
    check_choice,
    check_count,
    check_key,
    is_traced,
    is_transformed,
)
from ..._core.estimate import Estimate
from ..._core.types import Devices
from ..._engine.deadline import OutOfTime
from ..._engine.devices import Placement
from ..._linalg.arrays import without_derivatives
from ..gradients.smoothness import has_floats
from ..steady_state.case import Unsuitable, explained, unsuitable_if_late, why_unlistable
from ..stopping.driver import OVERTIME, no_estimate
from ..stopping.goal import Goal
from ..stopping.watch import announcing
from .exact import exactly, with_derivative
from .question import Question
from .scores import MOVING_TARGET
from .simulating import to_goal, with_num_paths

METHODS = ("auto", "exact", "simulation")
_SHARE = 0.5  # Of a budget of time.


def answer(
    name: str,
    key: PRNGKeyArray,
    question: Question,
    *,
    method: str,
    num_paths: int | None,
    max_cycle_steps: int,
    progress: bool | None,
    devices: Devices,
    **limits: Any,
) -> Estimate:
    """`name` is the public function's, and `limits` are its tolerances and budgets."""
    key, placement = check_key(key), Placement(devices)
    check_choice("method", method, METHODS)
    cap = check_count("max_cycle_steps", max_cycle_steps, maximum=INT32_ROOM)
    if num_paths is not None:
        given = [limit for limit, amount in limits.items() if amount is not None]
        for other in given + ['method="exact"'] * (method == "exact"):
            raise TypeError(f"With {other}, {name} takes no number of paths. Leave num_paths out.")
        count = check_count("num_paths", num_paths, 2)
        estimate = with_num_paths(key, question, placement, num_paths=count, cap=cap)
        # Text cannot leave a transformation.
        why = ["a number of paths was given"]
        return estimate if is_transformed() else explained(estimate, "simulation", why)

    with jax.core.eval_context():
        goal = Goal.of(name, progress=progress, **limits)
    if is_transformed():
        return _transformed(name, question, goal, method)
    why = "it was asked for"
    with announcing(goal, placement), goal.deadline(OVERTIME, placement):
        try:
            if method != "simulation":
                try:
                    return _solved(question, goal, placement, method == "exact")
                except Unsuitable as failure:
                    why = str(failure)
                if method == "exact":
                    raise ValueError(f'method="exact" does not apply: {why}. Leave method out.')
            estimate = to_goal(key, question, placement, goal=goal, cap=cap)
        except OutOfTime:
            axes = () if question.times is None else question.times.places.shape
            estimate, why = no_estimate(question.results, axes), "the time ran out"
    return explained(estimate, "exact" if method == "exact" else "simulation", [why])


def _solved(question: Question, goal: Goal, placement: Placement, is_forced: bool) -> Estimate:
    if why := why_unlistable(question.model, question.starts.states):
        raise Unsuitable(why)
    with unsuitable_if_late(goal, _SHARE, placement, is_forced):
        estimate, how, _ = exactly(question, goal, is_forced)
    return explained(estimate, "exact", [how])


def _transformed(name: str, question: Question, goal: Goal, method: str) -> Estimate:
    """Under `grad` the numbers are known, so the host can still solve."""
    known = without_derivatives(question)
    is_moving = is_traced(question.stops) and not is_traced(known.stops)
    model, firsts = known.model, known.starts.states
    if is_moving and has_floats(firsts):
        raise TypeError(MOVING_TARGET)
    why = "a run grows on the host" if method == "simulation" else why_unlistable(model, firsts)
    if not why and is_traced(known):
        raise TypeError(
            f"Inside jit or vmap {name} needs num_paths, since it lists states on the host. For "
            "exact answers, call it outside them, in a loop over the values. grad works there."
        )
    if not why:
        try:
            with jax.core.eval_context():
                estimate, _, found = exactly(known, goal, method == "exact")
        except Unsuitable as failure:
            why = str(failure)
        else:

            def read(slopes: Any) -> Any:
                above, below = known.fraction(found.solution.totals, 1.0)
                of_above, of_below = known.fraction(slopes, 0.0)
                return known.shaped((of_above - above / below * of_below) / below)

            value = with_derivative(estimate.value, question, found, read)
            return dataclasses.replace(estimate, value=value, diagnostics=known.figures)
    raise TypeError(f"Inside this transformation {name} needs num_paths, since {why}.")
