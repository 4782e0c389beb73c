"""Sample paths, and the two that bound a monotone chain."""

import itertools

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._core import chain, states
from .._core.chain import Chain
from .._core.checks import INT32_ROOM, check_count, check_key
from .._core.labelled import Labelled
from .._core.order import checked_bounds, in_order
from .._core.status import SimulationError, Status
from .._core.types import State
from .._engine.compile import eagerly
from .._methods.sandwich.path import Sandwich
from .._methods.simulate import Path, simulate
from ..models._delays import Delayed
from ..models._stations.state import Occupancy
from ._axes import SHADE, Axes, finish, get_axes, legend_name, whole_ticks
from ._data import Observe, check_concrete, check_succeeded, observed_components

# More than a figure has pixels across.
_COLUMNS = 2500


def path(
    result: Path | Sandwich,
    observe: Observe = None,
    *,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a sample path against time, one step curve for each component.

    A path of over 10,000 states is thinned to the first, least, greatest and last value in
    each of 2,500 spans of time, so every peak is kept.

    Args:
        result: What `simulate` returns, or `sandwich` without a reward.
        observe: A function from a state to what is drawn. By default, the state; or, of a
            `QueueingNetwork` or `GGc`, the jobs at each station.
        label: The path's name in the legend.
        ax: The axes to draw on. By default, those of a new figure.
    """
    if not isinstance(result, Path | Sandwich):
        raise TypeError(
            "path draws the result of jaxmc.simulate or jaxmc.sandwich, "
            f"not {type(result).__name__}."
        )
    check_succeeded(result)
    if result.states is None:
        raise ValueError("This sandwich stored no path. Call jaxmc.sandwich without reward=.")
    if isinstance(result, Path) and not np.ndim(result.times):
        raise ValueError("This result is one state. Pass several times to jaxmc.simulate.")
    curves = observed_components(_own(result.states) if observe is None else result.states, observe)
    steps = np.arange(len(curves[0].values))
    times = np.asarray(result.times) if isinstance(result, Path) else steps
    order = np.argsort(times, kind="stable")

    ax = get_axes(ax)
    for name, values in curves:
        kept = order[_visible(times[order], values[order])]
        name = legend_name(label, name)
        ax.step(times[kept], values[kept], where="post", linewidth=1, label=name)
    whole_ticks(ax, "x", times)
    whole_ticks(ax, "y", *(curve.values for curve in curves))
    x_label = "time" if times.dtype.kind == "f" else "step"
    return finish(ax, x_label, "state" if observe is None else "observation", len(curves))


def coupling(
    key: PRNGKeyArray,
    model: Chain,
    num_steps: int,
    observe: Observe = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw the paths from a monotone model's two bounds, under one key, and where they meet.

    The path that `simulate` gives for this key, from any start, lies between the two. They
    meet when the whole states are equal, which can be later than `observe` shows.

    Args:
        key: A random key, typed or legacy.
        model: A monotone chain with `bounds()`.
        num_steps: The number of transitions. `jaxmc.coupling_time` tells how many are needed.
        observe: A function from a state to what is drawn. By default, the state.
        ax: The axes to draw on. By default, those of a new figure.
    """
    key = check_key(key)
    chain.check_model(model)
    check_concrete((key, model))
    steps = np.arange(check_count("num_steps", num_steps, maximum=INT32_ROOM) + 1)
    bounds = checked_bounds(model, "plot.coupling")
    lower, upper = (simulate(key, model, num_steps, start=bound).states for bound in bounds)
    ordered = eagerly(lambda: jax.vmap(lambda *x: in_order(model, *x))(lower, upper))
    if not np.all(ordered):
        raise SimulationError(
            f"The paths from the bounds crossed at step {np.argmin(ordered):,}, so the model is "
            "not monotone. Check step and precedes, and wrap a CTMC in jaxmc.models.Uniformized.",
            Status.BOUNDS_CROSSED,
        )
    met = np.asarray(eagerly(lambda: jax.vmap(states.equal)(lower, upper)))
    lows, highs = (observed_components(x, observe) for x in (lower, upper))

    ax = get_axes(ax)
    for (name, low), (_, high) in zip(lows, highs, strict=True):
        kept = np.union1d(_visible(steps, low), _visible(steps, high))
        x, low, high = steps[kept], low[kept], high[kept]
        (line,) = ax.step(x, low, where="post", linewidth=1, label=legend_name(name))
        color = line.get_color()
        ax.step(x, high, where="post", linewidth=1, color=color)
        ax.fill_between(x, low, high, step="post", color=color, alpha=SHADE, linewidth=0)
    if met.any():
        meeting = int(np.argmax(met))
        ax.axvline(meeting, color="0.3", linestyle="--", label=f"bounds meet at step {meeting:,}")
    whole_ticks(ax, "x", steps)
    whole_ticks(ax, "y", *(curve.values for curve in lows))
    x_label = "step" if met.any() else "step (the bounds have not met)"
    return finish(ax, x_label, "state" if observe is None else "observation", len(lows))


def _own(states: State) -> State:
    """Stacked states, without the bookkeeping that a ready model keeps beside them."""
    if isinstance(states, Delayed):
        return _own(states.state)
    if isinstance(now := getattr(states, "discrete", None), Occupancy):
        jobs = np.asarray(now.jobs).sum(-1)
        if now.layout.names is not None:
            return {"jobs": Labelled(jobs, now.layout.names)}
        return {"jobs": jobs[:, 0] if jobs.shape[1] == 1 else jobs}
    return states


def _visible(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The positions that decide how the curve looks at a figure's resolution."""
    if len(times) <= 4 * _COLUMNS:
        return np.arange(len(times))
    starts = np.searchsorted(times, np.linspace(times[0], times[-1], _COLUMNS, endpoint=False))
    kept = []
    for start, end in itertools.pairwise(np.union1d(starts, len(times))):
        span = values[start:end]
        kept += [start, start + span.argmin(), start + span.argmax(), end - 1]
    return np.unique(kept)
