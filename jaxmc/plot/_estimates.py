"""Estimates as curves inside their intervals."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .._core.display import times_of
from .._core.estimate import Estimate
from .._core.labelled import Labelled
from ._axes import Axes, draw_band, finish, get_axes, interval_label, legend_name, whole_ticks
from ._data import Band, bands, check_one_run, check_succeeded, real_array


def convergence(
    estimates: Estimate | Sequence[Estimate],
    *,
    exact: PyTree = None,
    level: float = 0.95,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw estimates and their intervals against the steps that they took, on a log scale.

    Args:
        estimates: Estimates of one quantity, or one estimate that has them in
            `diagnostics["history"]`. A failed run among them leaves a gap.
        exact: The true value, shaped like the estimates', to draw as a dashed line.
        level: The confidence level of the band.
        label: The curve's name in the legend.
        ax: The axes to draw on. By default, those of a new figure.
    """
    runs = sorted(_history(estimates), key=lambda run: run.num_steps)
    steps = np.array([run.num_steps for run in runs])
    curves = [
        Band(points[0].name, *np.array([point[1:] for point in points]).T)
        for points in zip(*(bands(run, level, 0) for run in runs), strict=True)
    ]
    truths = [] if exact is None else _exact_values(exact, runs[0].value)

    ax = get_axes(ax)
    _scale_to_steps(ax, steps)
    colors = [draw_band(ax, steps, band, label) for band in curves]
    for number, truth in enumerate(truths):
        color = colors[number] if len(truths) > 1 else "0.3"
        ax.axhline(truth, color=color, linestyle="--", linewidth=1, label="" if number else "exact")
    return finish(ax, "steps", interval_label("estimate", level), len(curves))


def forecast(
    estimate: Estimate,
    observed: Any = None,
    *,
    horizon: Any,
    level: float = 0.95,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a forecast against its horizons, one curve and band for each observed value.

    Args:
        estimate: What `predict` or `predict_long_run` returns.
        observed: What that call was given, to name the curves. By default they are numbered.
        horizon: What that call was given.
        level: The confidence level of the bands.
        label: The forecast's name in the legend.
        ax: The axes to draw on. By default, those of a new figure.
    """
    if not isinstance(estimate, Estimate) or "seen_in" not in estimate.diagnostics:
        raise TypeError("forecast draws the result of jaxmc.predict or jaxmc.predict_long_run.")
    check_succeeded(estimate)
    cases, horizons = np.shape(estimate.diagnostics["seen_in"]), real_array("horizon", horizon)
    leading = (*cases, *horizons.shape)
    for shape in map(np.shape, jax.tree.leaves(estimate.value)):
        if horizons.ndim > 1 or shape[: len(leading)] != leading:
            raise ValueError(
                f"horizon has shape {horizons.shape}, which does not fit a forecast of shape "
                f"{shape}. Pass the horizon that predict was given."
            )
    names = _observed_names(observed, cases)
    curves = [
        Band(legend_name(name, part), *(x.reshape(len(names), -1)[case] for x in columns))
        for part, *columns in bands(estimate, level, len(leading))
        for case, name in enumerate(names)
    ]

    ax = get_axes(ax)
    for band in curves:
        draw_band(ax, horizons, band, label)
    whole_ticks(ax, "x", horizons)
    return finish(ax, "horizon", interval_label("forecast", level), len(curves))


def curve(
    estimate: Estimate, *, level: float = 0.95, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw an estimate against time, one curve and band for each component.

    Args:
        estimate: What `transient` returns, or `hitting_probability` with `within`.
        level: The confidence level of the bands.
        label: The estimate's name in the legend.
        ax: The axes to draw on. By default, those of a new figure.
    """
    if not isinstance(estimate, Estimate) or times_of(estimate) is None:
        raise TypeError(
            "curve draws the result of transient, or of hitting_probability with within=."
        )
    check_succeeded(estimate)
    times = np.asarray(estimate.diagnostics["times"])
    curves = bands(estimate, level, times.ndim)

    ax = get_axes(ax)
    for band in curves:
        draw_band(ax, times, band, label)
    return finish(ax, "time", interval_label("estimate", level), len(curves))


def _history(estimates: Any) -> Sequence[Estimate]:
    if isinstance(estimates, Estimate):
        check_one_run(estimates)
        if "history" not in estimates.diagnostics:
            raise ValueError(
                'This estimate has no diagnostics["history"]. Pass a list of estimates from runs '
                "of different lengths."
            )
        estimates = estimates.diagnostics["history"]
    if not isinstance(estimates, Sequence) or not all(isinstance(x, Estimate) for x in estimates):
        raise TypeError("estimates must be a list of jaxmc.Estimate, or one that has a history.")
    if not estimates:
        raise ValueError("estimates is empty. Pass at least one.")
    for estimate in estimates:
        check_one_run(estimate)
        if _form(estimate.value) != _form(estimates[0].value):
            raise ValueError("The estimates' values differ in shape. Use one reward for them all.")
    if not any(estimate.ok for estimate in estimates):
        check_succeeded(estimates[0])
    return estimates


def _scale_to_steps(ax: Axes, steps: np.ndarray) -> None:
    from matplotlib.ticker import LogLocator, ScalarFormatter

    # An exact solution takes no steps, and a log scale would hide it.
    ax.set_xscale("log" if steps[0] > 0 else "symlog")
    if steps[0] > 0:
        # Over a short range the minor ticks get labels, which would run into each other.
        ax.xaxis.set_minor_locator(LogLocator(subs=(2, 5)))
    if steps[0] == steps[-1]:
        # A lone point gives the axis no extent of its own.
        ax.update_datalim([(steps[0] / 10, 0), (max(10 * steps[0], 100), 0)], updatey=False)
    if isinstance(formatter := ax.yaxis.get_major_formatter(), ScalarFormatter):
        # Otherwise a precise 99.001 reads as 0.001, with "+9.9e1" in a corner.
        formatter.set_useOffset(False)


def _form(tree: PyTree) -> tuple[Any, ...]:
    return jax.tree.structure(tree), *map(np.shape, jax.tree.leaves(tree))


def _exact_values(exact: PyTree, like: PyTree) -> list[float]:
    def array(own: Any, given: Any) -> np.ndarray:
        is_named = isinstance(own, Labelled) and isinstance(given, dict)
        return real_array(
            "exact", np.stack([given[x] for x in own.names], -1) if is_named else given
        )

    owns, structure = jax.tree.flatten(like, lambda x: isinstance(x, Labelled))
    try:
        parts = list(map(array, owns, structure.flatten_up_to(exact)))
    except (ValueError, KeyError):
        parts = []
    if [x.shape for x in parts] != [np.shape(x) for x in jax.tree.leaves(like)]:
        raise ValueError(
            f"exact must be shaped like the estimates' value, {jax.tree.map(np.shape, like)}."
        )
    return [float(x) for part in parts for x in part.flat]


def _observed_names(observed: Any, cases: tuple[int, ...]) -> list[str]:
    if observed is None:
        return [f"observed[{case}]" for case in range(cases[0])] if cases else [""]
    leaves = [np.asarray(x) for x in jax.tree.leaves(observed, lambda x: isinstance(x, list))]
    if cases and isinstance(observed, tuple) and not any(x.ndim for x in leaves):
        leaves = [np.asarray(observed)]
    if any(x.shape[: len(cases)] != cases for x in leaves):
        raise ValueError(
            f"The forecast is for {cases[0]} observed values. Pass those that predict was given."
        )
    rows = zip(*(x if cases else x[None] for x in leaves), strict=True)
    return ["observed " + ", ".join(map(str, row)) for row in rows]
