"""Laws of the state, exact or estimated."""

from typing import Any

import jax
import numpy as np

from .._core.estimate import Estimate
from .._core.types import State
from .._methods.exact.distribution import Distribution
from .._methods.horizons.distribution import TransientDistribution
from ._axes import (
    Axes,
    finish,
    get_axes,
    interval_label,
    legend_name,
    mark_unbounded,
    marker_for,
    next_color,
    whole_ticks,
)
from ._data import Observe, bands, check_concrete, check_succeeded, observed_components, real_array

_MAX_BARS = 100


def distribution(
    result: Distribution | TransientDistribution | Estimate,
    observe: Observe = None,
    *,
    states: Any = None,
    level: float = 0.95,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a law: the marginal of each component of the state, or of `observe`.

    Args:
        result: What `stationary_distribution` or `transient_distribution` returns; or `cosimla`,
            for the law inside its truncation; or any other estimate of a vector of
            probabilities, which gets error bars.
        observe: A function from a state to what is drawn, unless the result is a vector.
        states: Where the entries of an estimated vector go, by default at 0, 1, 2 and so on.
            With it, a `cosimla` result is read as such a vector too.
        level: The confidence level of the error bars.
        label: The law's name in the legend.
        ax: The axes to draw on. By default, those of a new figure.
    """
    if isinstance(result, Distribution | TransientDistribution):
        check_concrete(result)
        if states is not None:
            raise ValueError("This distribution lists its own states. Leave states= out.")
        if isinstance(result, Distribution) or not np.ndim(result.times):
            return _marginals(result.states, result.probabilities, 0, observe, label, ax)
        ax = get_axes(ax)
        for time, law in zip(*jax.device_get((result.times, result.probabilities)), strict=True):
            _marginals(result.states, law, 0, observe, legend_name(label, f"t = {time:g}"), ax)
        return ax
    if not isinstance(result, Estimate):
        raise TypeError(
            "distribution draws the result of jaxmc.stationary_distribution or jaxmc.cosimla, "
            f"or an Estimate of probabilities, not {type(result).__name__}."
        )
    check_succeeded(result)
    found = result.diagnostics
    # `steady_state` was asked for its vector, whichever method it chose.
    is_asked = "method" in found and observe is None and np.ndim(jax.tree.leaves(result.value)[0])
    if states is None and "states" in found and "probabilities" in found and not is_asked:
        outside = float(found.get("mass_outside", 0))
        return _marginals(found["states"], found["probabilities"], outside, observe, label, ax)
    if observe is not None:
        raise ValueError(
            "observe cannot regroup an estimated vector, whose errors are correlated. Estimate "
            "the marginal itself, with a reward such as lambda x: observe(x) == jnp.arange(10)."
        )
    return _error_bars(result, states, level, label, ax)


def _marginals(
    states: State,
    probabilities: Any,
    outside: float,
    observe: Observe,
    label: str | None,
    ax: Axes | None,
) -> Axes:
    weights = np.asarray(probabilities, np.float64)
    if weights.ndim != 1:
        raise ValueError("This result holds several laws, as from jax.vmap. Draw one at a time.")
    if not np.all(np.isfinite(weights)):
        raise ValueError("The probabilities are NaN. Solve outside jit and vmap to see why.")
    curves = observed_components(states, observe)

    ax = get_axes(ax)
    for name, values in curves:
        support, groups = np.unique(values.astype(np.float64), return_inverse=True)
        shares, name = np.bincount(groups, weights), legend_name(label, name)
        if len(curves) == 1 and len(support) <= _MAX_BARS:
            gap = np.diff(support).min() if len(support) > 1 else 1
            ax.bar(support, shares, width=0.8 * gap, color=next_color(ax), alpha=0.6, label=name)
        else:
            ax.plot(support, shares, marker=marker_for(len(support)), markersize=3, label=name)
            # Curves rise from 0, as bars do.
            ax.update_datalim([(support[0], 0)])
    whole_ticks(ax, "x", *(curve.values for curve in curves))
    y_label = "probability" + (f" ({outside:.2g} lies outside)" if outside else "")
    return finish(ax, "state" if observe is None else "observation", y_label, len(curves))


def _error_bars(
    estimate: Estimate, states: Any, level: float, label: str | None, ax: Axes | None
) -> Axes:
    remedy = "Estimate one with a reward such as lambda x: x == jnp.arange(10)."
    if any(np.ndim(leaf) != 1 for leaf in jax.tree.leaves(estimate.value)):
        raise ValueError(f"The estimate's value is not a vector of probabilities. {remedy}")
    curves = bands(estimate, level, 1)
    if any(np.any((curve.high < 0) | (curve.low > 1)) for curve in curves):
        raise ValueError(f"The estimate leaves [0, 1], so is no vector of probabilities. {remedy}")
    places = [
        np.arange(len(curve.values)) if states is None else real_array("states", states)
        for curve in curves
    ]
    if any(x.shape != curve.values.shape for x, curve in zip(places, curves, strict=True)):
        raise ValueError("states must hold one number for each of the estimate's probabilities.")

    ax = get_axes(ax)
    for x, (name, values, low, high) in zip(places, curves, strict=True):
        (points,) = ax.plot(x, values, "o", markersize=3, label=legend_name(label, name))
        ax.vlines(x, low, high, color=points.get_color())
        mark_unbounded(ax, x, low, high, points.get_color())
    whole_ticks(ax, "x", *places)
    return finish(ax, "state", interval_label("probability", level), len(curves))
