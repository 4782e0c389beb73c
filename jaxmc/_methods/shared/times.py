"""The times at which a path is read, and the stays that lead up to them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core import chain
from ..._core.chain import Chain
from ..._core.checks import is_traced

# Three stays of 0.1 end at time 0.3, whatever their rounding. It is a share of the time.
_SLACK = {"float32": 2.0**-21, "float64": 2.0**-36}


class Times(NamedTuple):
    """Known times stay in NumPy's float64. Traced ones that are invalid become NaN."""

    ascending: Float[Any, " times"]
    places: Int[Any, "..."]  # Of the user's times among those, and shaped as they were.
    spacing: Float[Any, ""] | None  # If adding it leads from each time to the next exactly.

    @staticmethod
    def of(name: str, given: Any) -> "Times":
        xp: Any = jnp if is_traced(given) else np
        try:
            times = xp.asarray(given)
        except (TypeError, ValueError):
            times = np.asarray(None)
        if times.dtype.kind not in "iuf" and times.dtype != jnp.bfloat16:
            raise TypeError(f"{name} must be a number or a vector of numbers, not {given!r}.")
        if times.ndim > 1 or not times.size:
            raise ValueError(f"{name} must be one time or a vector, not of shape {times.shape}.")
        flat = times.astype(float).ravel()
        is_valid = (flat >= 0) & xp.isfinite(flat)
        if xp is jnp:
            flat = _held(name, jnp.where(is_valid.all(), flat, jnp.nan))
        elif not is_valid.all():
            advice = "leave it out" if name == "within" else "use steady_state"
            raise ValueError(
                f"{name} must be finite and not negative, but holds {flat[~is_valid][0]}. "
                f"For the long run, {advice}."
            )
        order = xp.argsort(flat)
        spacing = None if xp is jnp else _spacing(np.sort(flat))
        return Times(flat[order], xp.argsort(order).reshape(times.shape), spacing)


def _spacing(times: np.ndarray) -> np.ndarray | None:
    gaps = np.unique(np.diff(times))
    with np.errstate(over="ignore"):
        is_exact = all(np.array_equal(x, x.astype(np.float32)) for x in (times, gaps))
    return np.asarray(gaps[0]) if len(gaps) == 1 and is_exact else None


def _held(name: str, times: Array) -> Array:
    def refuse(*_: Any) -> Any:
        raise TypeError(
            f"There is no derivative in {name}. Wrap it in jax.lax.stop_gradient, or scale the "
            "model's rates, which has the same effect as scaling time."
        )

    identity = jax.custom_jvp(lambda x: x)
    identity.defjvp(refuse)
    return identity(times)


def slack(model: Chain) -> float:
    """How far past a time a stay may end, as a share of it, and still end by then.

    It must have begun before that time, or be short enough for a residue of rounding.
    """
    is_rounded = chain.defines(model, "holding_time") and not model._has_exponential_stays
    return _SLACK[jnp.result_type(float).name] if is_rounded else 0.0
