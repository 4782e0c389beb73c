"""How a run can end, and how a failure reaches the user."""

import enum
import sys
import warnings
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int

from .checks import is_readable


class Status(enum.IntEnum):
    """The values of a result's `.status`. `Status(int(result.status))` names one."""

    OK = 0
    INVALID_TRANSITIONS = 1
    INVALID_HOLDING_TIME = 2
    NOT_FINITE = 3
    CYCLE_TOO_LONG = 4
    TOO_FEW_OBSERVATIONS = 5
    DRIFTING = 6
    INVALID_TRUNCATION = 7
    NOT_CONVERGED = 8
    BOUNDS_CROSSED = 9
    BUFFER_OVERFLOW = 10
    DEADLOCK = 11
    UNMATCHED_DELAY = 12
    OUT_OF_BUDGET = 13
    INTERRUPTED = 14


# A growing run that ends so is short of its goal, but its estimate stands.
STOPPED_EARLY = (Status.OUT_OF_BUDGET, Status.INTERRUPTED)


class Outcome(eqx.Module):
    """The result of a run, which may have failed under a transformation."""

    status: eqx.AbstractVar[Int[Array, ""]]

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the run succeeded."""
        if isinstance(self.status, jax.Array) and is_readable(self.status):
            return jax.device_put(jax.device_get(self.status) == Status.OK)  # Nothing to compile.
        return self.status == Status.OK


class SimulationError(RuntimeError):
    """A failure found while running a model.

    Attributes:
        status: The `Status` that the same call reports under `jit` or `vmap`.
        result: What the same call returns there, diagnostics included.
    """

    def __init__(self, message: str, status: Status, result: Any = None):
        super().__init__(message)
        self.status = status
        self.result = result
        self._state: Any = None  # Where the run stopped.

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.status, self.result)


def warn(message: str) -> None:
    """A `RuntimeWarning` that points at the user's call."""
    package, frame, depth, level = Path(__file__).parents[1], sys._getframe(), 1, 2
    while frame := frame.f_back:
        depth += 1
        if Path(frame.f_code.co_filename).is_relative_to(package):
            level = depth + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)


@jax.jit(inline=True, static_argnums=1)
def flag(failed: Bool[ArrayLike, "*batch"], status: Status) -> Int[Array, "*batch"]:
    """`status` where `failed` holds, and OK elsewhere."""
    return jnp.where(failed, int(status), int(Status.OK)).astype(jnp.int32)


@jax.jit(inline=True)
def first_failure(*statuses: Int[Array, "*batch"]) -> Int[Array, "*batch"]:
    """The first status that is not OK. List causes before their symptoms."""
    result = statuses[-1]
    for status in reversed(statuses[:-1]):
        result = jnp.where(status != Status.OK, status, result)
    return result
