"""What a growing run aims at, and how far an estimate is from it."""

import contextlib
import math
import numbers
import time
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from ..._core.checks import check_count, is_traced, is_transformed
from ..._core.display import component_name
from ..._core.estimate import Estimate
from ..._engine import deadline
from ..._engine.devices import Placement
from ...stats._errors import floor_of

_DEFAULT_RTOL = 0.01
_SHORT_COMPILATION = 2.0
# An error this skewed rests on a few long cycles or rare visits, about 64 of equal size. A run
# that has missed them looks precise and is wrong, so stopping on it would be biased.
_MAX_SKEWNESS, _SKEWNESS_NOISE = 0.125, 7
# About six such cycles. A budget that ends here leaves an interval that often misses.
_DOUBTFUL_SKEWNESS = 0.4


class Goal(NamedTuple):
    """With both tolerances at 0, the goal is to use the budget."""

    rtol: float
    atol: float
    max_seconds: float | None
    max_steps: int | None
    progress: bool | None
    began: float

    @staticmethod
    def of(
        method: str, rtol: Any, atol: Any, max_seconds: Any, max_steps: Any, progress: Any
    ) -> "Goal":
        if is_transformed():
            raise TypeError(
                f"{method} grows its run on the host, so it cannot be used inside jit, vmap or "
                "grad. There, give a fixed size to regenerative, batch_means or the like."
            )
        if progress not in (None, True, False):
            raise TypeError(f"progress must be True, False or None, not {progress!r}.")
        if rtol is None and atol is None and max_seconds is None and max_steps is None:
            rtol = _DEFAULT_RTOL
        goal = Goal(
            0.0 if rtol is None else _amount("rtol", rtol),
            0.0 if atol is None else _amount("atol", atol),
            None if max_seconds is None else _amount("max_seconds", max_seconds),
            None if max_steps is None else check_count("max_steps", max_steps),
            progress,
            time.monotonic(),
        )
        if not (goal.has_precision or goal.has_budget):
            raise ValueError("A run never reaches a tolerance of 0. Raise rtol or atol.")
        return goal

    @property
    def has_precision(self) -> bool:
        return self.rtol > 0 or self.atol > 0

    @property
    def has_budget(self) -> bool:
        return self.max_seconds is not None or self.max_steps is not None

    @property
    def seconds_left(self) -> float:
        if self.max_seconds is None:
            return math.inf
        return self.max_seconds - (time.monotonic() - self.began)

    def deadline(self, share: float, placement: Placement) -> contextlib.AbstractContextManager:
        """Work inside ends after this share of the seconds. Processes can only stop together."""
        if self.max_seconds is None or placement.spans_processes:
            return contextlib.nullcontext()
        spare = (share - 1) * self.max_seconds
        return deadline.within(lambda: self.seconds_left + spare)

    def is_overdue(self, placement: Placement) -> bool:
        """Whether a long compilation has overrun the budget, which must not happen twice."""
        return self.seconds_left < -_SHORT_COMPILATION and not placement.spans_processes

    def is_met(self, estimate: Estimate, error: PyTree) -> bool:
        """Whether a solution's `error`, which leaves out rounding, is small enough."""
        value, rtol = flat(estimate.value), self.rtol if self.has_precision else _DEFAULT_RTOL**2
        allowed = np.maximum(self.atol + rtol * np.abs(value), 2 * flat(floor_of(estimate)))
        return bool(np.all(2 * flat(error) <= allowed))

    def shortfalls(self, estimate: Estimate, at_best: bool = False) -> np.ndarray:
        """For each component, how many times longer the run must be: infinite if unknown.

        `at_best` supposes that the mean lies at the far end of its interval.
        """
        if estimate.diagnostics.get("pareto_k"):
            return np.full(len(flat(estimate.value)), np.inf)
        chains = float(estimate.diagnostics.get("num_chains", math.inf))
        estimate = estimate._on_host()
        value, (low, high) = flat(estimate.value), map(flat, estimate.interval())
        with np.errstate(invalid="ignore", divide="ignore"):
            half = np.maximum(high - value, value - low)
            tolerance = self.atol + self.rtol * (np.abs(value) + at_best * half)
            factors = np.where(half == 0, 0, (half / tolerance) ** 2)
        floor = 2 * flat(floor_of(estimate))
        factors = np.where(np.isnan(factors) | ((tolerance < floor) & (half > 0)), np.inf, factors)
        if estimate._skewness is not None:
            # That of a few chains is itself noisy.
            most = max(_MAX_SKEWNESS, _SKEWNESS_NOISE / chains)
            factors = np.maximum(factors, (flat(estimate._skewness) / most) ** 2)
        return np.nan_to_num(factors, nan=np.inf, posinf=np.inf)


def is_too_skewed(estimate: Estimate) -> bool:
    """A chance is not, since its interval holds however few the hits."""
    if estimate._skewness is None:
        return False
    chains = float(estimate.diagnostics.get("num_chains", math.inf))
    is_skewed = abs(flat(estimate._skewness)) > max(_DOUBTFUL_SKEWNESS, _SKEWNESS_NOISE / chains)
    if estimate._is_chance is not None:
        is_skewed &= flat(estimate._is_chance) == 0
    return bool(is_skewed.any())


def optional_goal(method: str, size: tuple[str, Any], progress: Any, **limits: Any) -> Goal | None:
    """For a method that takes either a fixed size or a goal."""
    name, value = size
    given = [limit for limit, amount in limits.items() if amount is not None]
    if value is None and not given:
        raise TypeError(f"{method} needs {name}, or else rtol, atol, max_seconds or max_steps.")
    if value is not None and given:
        raise TypeError(f"With {given[0]}, {method} chooses its own size. Leave {name} out.")
    return Goal.of(method, progress=progress, **limits) if given else None


def flat(tree: PyTree) -> np.ndarray:
    return np.concatenate([np.ravel(np.asarray(x, np.float64)) for x in jax.tree.leaves(tree)])


def names(value: PyTree) -> list[str]:
    """Of the components, in the order of `flat`."""
    return [
        component_name(path, index) or "the estimate"
        for path, leaf in jax.tree.leaves_with_path(value)
        for index in np.ndindex(leaf.shape)
    ]


def _amount(name: str, value: Any) -> float:
    if isinstance(value, jax.Array | np.ndarray) and value.ndim == 0 and not is_traced(value):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be finite and not negative, not {value!r}.")
    return float(value)
