"""What the ready models check their parameters with.

A traced parameter has no value to check, so it passes here; the model then carries the
fault by `nan_unless`, and the run reports it in its status.
"""

import datetime
import functools
import itertools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._core.checks import is_traced, is_transformed
from .._core.display import component_name
from .._core.events import SUM_TOLERANCE, half_precision
from .._core.originals import rounded_from
from .._core.settings import standard_settings
from .._engine.compile import at_once

# Stands for infinitely many servers, or unlimited room.
UNLIMITED = np.iinfo(np.int32).max

# A count this close to a whole number, relative to itself, came from rounded arithmetic.
_ROUNDING = 1e-12
_TIMES = datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64

Shape = tuple[int | None, ...]
Formula = TypeVar("Formula", bound=Callable[..., Any])


def parameter(
    name: str, value: Any, shape: Shape = (), *, test: Any = None, must_be: str = "valid"
) -> Float[Array, "..."]:
    """Check an argument of a model's `__init__`, and return it as an array of floats.

    The array is traced and can be differentiated, even if the caller wrote `2` for `2.0`.
    Inside `jit` or `vmap` only the shape can be checked: `nan_unless` does the rest.

    >>> jaxmc.models.parameter("rates", [2, -1], (None,), test=lambda x: x > 0, must_be="positive")
    Traceback (most recent call last):
    ValueError: rates must be positive, but rates[1] is -1.

    Args:
        name: The argument's name, for messages.
        value: Finite numbers.
        shape: The shape that it must have, in which None is any length.
        test: A function from a NumPy array to whether each entry is allowed.
        must_be: What `test` asks for, in words.
    """
    array = as_array(name, value, shape)
    require(name, array, np.isfinite, "finite")
    if test is not None:
        require(name, array, test, must_be)
    return in_jax(array)


def nan_unless(valid: Bool[ArrayLike, ""], values: Float[Array, "..."]) -> Float[Array, "..."]:
    """`values`, or NaN if not `valid`: how a model refuses a parameter that is traced.

    Pass a model's weights, times or next state through it. The run then fails at once.

    >>> jaxmc.models.nan_unless(jnp.asarray(False), jnp.ones(2)).tolist()
    [nan, nan]
    """
    return values + jnp.where(valid, 0, jnp.nan)


def as_array(name: str, value: Any, shape: Shape = ()) -> Any:
    """A float array of `shape`, in which None is any length. NumPy unless traced."""
    try:
        if value is None:
            raise TypeError
        has_unit = not is_traced(value) and _holds_times(np.asarray(value))
        array = np.empty(0) if has_unit else floats(value)
    except (TypeError, ValueError):
        kind = "a rectangular array of numbers" if shape else "a number"
        raise TypeError(f"{name} must be {kind}, not {value!r}.") from None
    if has_unit:
        raise TypeError(
            f"{name} holds dates or durations, but a model's times are plain numbers. Choose a "
            'unit and divide by it, as in durations / np.timedelta64(1, "m") for minutes. Of '
            "dates, take differences first."
        )
    fits = array.ndim == len(shape) and all(
        wanted in (None, size) for wanted, size in zip(shape, array.shape, strict=True)
    )
    if not fits or array.size == 0:
        lengths = ", ".join("n" if size is None else str(size) for size in shape)
        wanted = f"have shape ({lengths})" if shape else "be one number (use jax.vmap for many)"
        raise ValueError(f"{name} must {wanted}, but has shape {array.shape}.")
    return array


def floats(value: Any) -> Any:
    return (jnp if is_traced(value) else np).asarray(value, float)


def in_jax(array: Any) -> Float[Array, "..."]:
    return jnp.asarray(array, float) if is_transformed() else rounded_from(array)


def as_tuple(values: Any) -> tuple[Any, ...]:
    """Without NumPy's numbers and strings, which do not belong in a static field."""
    return tuple(x.item() if isinstance(x, np.number | np.bool_ | np.str_) else x for x in values)


def _holds_times(array: np.ndarray) -> bool:
    return array.dtype.kind in "mMO" and any(isinstance(x, _TIMES) for x in array.flat)


def require(name: str, array: Any, test: Callable[[Any], Any], must_be: str) -> None:
    """Raise, naming the first entry that fails `test`."""
    if is_traced(array):
        return
    with np.errstate(invalid="ignore"):
        wrong = np.argwhere(~np.asarray(test(array)))
    if len(wrong):
        index = tuple(wrong[0].tolist())
        where, number = component_name((), index), float(array[index])
        # Six digits, unless they would make it look whole.
        digits = 15 if float(f"{number:g}").is_integer() else 6
        subject = name + where if index else "it"
        raise ValueError(f"{name} must be {must_be}, but {subject} is {number:.{digits}g}.")


def rate(name: str, value: Any, shape: Shape = ()) -> Array:
    return parameter(name, value, shape, test=lambda x: x >= 0, must_be="non-negative")


def positive(name: str, value: Any, shape: Shape = ()) -> Array:
    return parameter(name, value, shape, test=lambda x: x > 0, must_be="positive")


def probability(name: str, value: Any, shape: Shape = ()) -> Array:
    return parameter(name, value, shape, test=lambda x: (x >= 0) & (x <= 1), must_be="from 0 to 1")


def whole(name: str, value: Any, shape: Shape = (), *, minimum: int = 0) -> Any:
    """An int32 array, so that a new value does not compile again."""
    array = as_array(name, value, shape)
    if is_traced(array):
        return jnp.round(array).astype(jnp.int32)  # This takes infinity to `UNLIMITED`.
    nearest = np.round(array)
    is_whole = np.isclose(array, nearest, rtol=_ROUNDING, atol=0) & (nearest >= minimum)
    require(name, array, lambda _: is_whole, f"a whole number of at least {minimum}")
    require(name, array, lambda _: nearest <= UNLIMITED, f"at most {UNLIMITED:,}, to fit an int32")
    return np.asarray(nearest, np.int32)


def limit(name: str, value: Any, shape: tuple[int, ...] = ()) -> Any:
    """Servers or room. None and infinity are `UNLIMITED`, and one number serves all of `shape`."""
    if value is None:
        value = np.inf
    elif isinstance(value, list | tuple):
        value = [np.inf if item is None else item for item in value]
        value = jnp.asarray(value) if is_traced(value) else value
    array = as_array(name, value, (None,) * np.ndim(value))
    array = array if is_traced(array) else np.minimum(array, UNLIMITED)
    return whole(name, array if array.ndim else array * np.ones(shape), shape, minimum=1)


def ascending(**values: Any) -> None:
    for (lower, low), (higher, high) in itertools.pairwise(values.items()):
        gap = as_array(higher, high) - as_array(lower, low)
        require(f"{higher} - {lower}", gap, lambda x: x >= 0, "non-negative")


def check_row_sums(
    name: str, rows: Any, columns: Any, target: float, scale: Any = 1, normalised: str = ""
) -> None:
    """Check a matrix's row sums, given those of its rows and of its columns."""
    wrong = np.flatnonzero(np.abs(rows - target) > SUM_TOLERANCE * scale)
    if not len(wrong):
        return
    if np.all(np.abs(columns - target) <= SUM_TOLERANCE * np.max(scale)):
        remedy = f"Its columns do: rows are the states moved from, so pass the transpose, {name}.T."
    elif target == 1:
        normalised = normalised or f"{name} / {name}.sum(axis=1, keepdims=True)"
        remedy = f"To normalise, pass {normalised}.{half_precision(rows)}"
    else:
        remedy = "Set each diagonal entry to minus the sum of the rest of its row."
    raise ValueError(
        f"Each row of {name} must sum to {target:g}, but row {wrong[0]} sums to "
        f"{rows[wrong[0]]:.6g}. {remedy}"
    )


def top_state(capacities: Any) -> Array:
    """The greatest state of a model with these rooms."""
    if capacities is None or (not is_traced(capacities) and np.any(capacities == UNLIMITED)):
        raise ValueError("A queue with unlimited room has no greatest state. Give each a capacity.")
    return jnp.asarray(capacities)


def at_most_one(name: str, total: Any) -> None:
    """For a sum of probabilities, which may be off by rounding."""
    require(name, total, lambda x: x <= 1 + SUM_TOLERANCE, "at most 1")


def sums_to_one(name: str, chances: Any) -> None:
    require(f"The sum of {name}", chances.sum(), lambda x: abs(x - 1) <= SUM_TOLERANCE, "1")


def open_routing(name: str, value: Any, count: int) -> Any:
    """Probabilities between `count` stations, in rows that sum to at most 1. As `as_array`."""
    probability(name, value, (count, count))
    rows = as_array(name, value, (count, count))
    at_most_one(f"{name}.sum(1)", rows.sum(1))
    return rows


def is_open_routing(routing: Float[Array, "... stations stations"]) -> Bool[Array, ""]:
    """The same test, for a matrix that may be traced."""
    return jnp.all(routing >= 0) & jnp.all(routing.sum(-1) <= 1 + SUM_TOLERANCE)


def closed_form(formula: Formula) -> Formula:
    """A direct call runs in NumPy, and compiles nothing."""

    @functools.wraps(formula)
    def run(*arguments: Any, **named: Any) -> Any:
        return at_once(formula, *arguments, **named)

    return cast(Formula, run)


def compiled_form(formula: Formula) -> Formula:
    """For one with a solve or an open-ended loop, which `closed_form` cannot run in NumPy."""
    return cast(Formula, standard_settings()(jax.jit(formula)))
