"""What the plots share of matplotlib."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ._data import Band

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType
else:
    Axes = ColorType = Any

SHADE = 0.2
# Past this, matplotlib's colours repeat, and a legend could not tell the curves apart.
_MAX_COLORS = 10
_MAX_MARKERS = 40


def get_axes(ax: Axes | None) -> Axes:
    try:
        import matplotlib.axes
    except ImportError as error:
        raise ImportError("jaxmc.plot needs matplotlib. Run: pip install matplotlib") from error
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(layout="constrained")[1]
    if not isinstance(ax, matplotlib.axes.Axes):
        raise TypeError(f"ax must be one matplotlib Axes, or None, not {type(ax).__name__}.")
    return ax


def legend_name(*parts: str | None) -> str:
    """matplotlib hides a label that starts with an underscore, as a field's name may."""
    return ", ".join(part for part in parts if part).lstrip("_")


def marker_for(count: int) -> str:
    return "o" if count <= _MAX_MARKERS else ""


def next_color(ax: Axes) -> ColorType:
    """Bars have a colour cycle of their own, and would match the first line drawn over them."""
    (line,) = ax.plot([], [])
    line.remove()
    return line.get_color()


def draw_band(ax: Axes, x: np.ndarray, band: Band, label: str | None) -> ColorType:
    """Draw a curve inside its interval, in order of `x`, and return its colour."""
    name, order = legend_name(label, band.name), np.argsort(x, axis=None, kind="stable")
    x, values, low, high = (y.ravel()[order] for y in (x, *band[1:]))
    (line,) = ax.plot(x, values, marker=marker_for(len(x)), markersize=3, label=name)
    color = line.get_color()
    if len(x) > 1:
        ax.fill_between(x, low, high, color=color, alpha=SHADE, linewidth=0)
    else:
        ax.vlines(x, low, high, color=color)
    mark_unbounded(ax, x, low, high, color)
    return color


def mark_unbounded(ax: Axes, x: np.ndarray, low: Any, high: Any, color: ColorType) -> None:
    """matplotlib skips an infinite interval, which would then look like no error at all."""
    for at in x[np.isinf(low) | np.isinf(high)]:
        ax.axvline(at, color=color, alpha=SHADE, linewidth=4)


def interval_label(quantity: str, level: float) -> str:
    return f"{quantity}, with {100 * level:g}% interval"


def whole_ticks(ax: Axes, axis: str, *arrays: np.ndarray) -> None:
    """Keep ticks off the fractions if the arrays hold integers."""
    is_linear = (ax.get_xscale() if axis == "x" else ax.get_yscale()) == "linear"
    if is_linear and all(x.dtype.kind in "biu" for x in arrays):
        ax.locator_params(axis, integer=True)  # pyright: ignore[reportArgumentType]


def finish(ax: Axes, x_label: str, y_label: str, curves: int) -> Axes:
    ax.set(xlabel=x_label, ylabel=y_label)
    if curves <= _MAX_COLORS and ax.get_legend_handles_labels()[0]:
        ax.legend(loc="best")
    return ax
