"""Showing an estimate: as text, with the digits that its error supports, or as a frame."""

import html
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from .labelled import Labels
from .status import Status

if TYPE_CHECKING:
    from .estimate import Estimate

# A table shows this many entries at each end of a long array, and of a long list of arrays.
_EDGE_ENTRIES, _EDGE_LEAVES = 5, 10
# A longer line is broken between the arrays of a pytree.
_LONGEST_LINE = 200
_GAP = ("\N{VERTICAL ELLIPSIS}",) * 4


class _Leaf(NamedTuple):
    """One array of an estimate's value, with its errors."""

    path: tuple[Any, ...]
    value: np.ndarray
    stderr: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def name(self, flat: int) -> str:
        return component_name(self.path, np.unravel_index(flat, self.value.shape))

    def texts(self, flat: int) -> tuple[str, str, str]:
        """An entry's value, standard error and interval."""
        value, stderr, low, high = (rounded(x.flat[flat], self.stderr.flat[flat]) for x in self[1:])
        return value, stderr, f"{low} to {high}"


def _leaves(estimate: "Estimate", level: float = 0.95) -> list[_Leaf]:
    own = estimate._on_host()
    paths = [path for path, _ in jax.tree.leaves_with_path(own.value)]
    columns = map(jax.tree.leaves, (own.value, own.stderr, *own.interval(level)))
    return [
        _Leaf(path, *(np.asarray(x, np.float64) for x in arrays))
        for path, *arrays in zip(paths, *columns, strict=True)
    ]


def summarize(estimate: "Estimate") -> str:
    """The value, its 95% interval and the work done."""
    leaves, diagnostics = _leaves(estimate), estimate.diagnostics
    names = [component_name(x.path, ()) for x in leaves]
    parts = [(name and f"{name}: ") + _array(x) for name, x in zip(names, leaves, strict=True)]
    notes = ["95% interval" + ("s" if sum(leaf.value.size for leaf in leaves) > 1 else "")]
    notes.append(f"{int(np.sum(estimate.num_steps)):,} steps")
    notes += [f"method {diagnostics['method']}"] if "method" in diagnostics else []
    notes += [Status(code).name for code in np.unique(estimate.status) if code != Status.OK]
    parts.append(", ".join(notes))
    line = f"Estimate({'; '.join(parts)})"
    if len(line) <= _LONGEST_LINE or len(leaves) == 1:
        return line
    return "\n  ".join(["Estimate(", *parts]) + "\n)"


def _array(leaf: _Leaf) -> str:
    def entry(flat: Any) -> str:
        value, _, interval = leaf.texts(flat)
        names = leaf.path[-1].names if leaf.path and isinstance(leaf.path[-1], Labels) else ()
        return (f"{names[flat % len(names)]}: " if names else "") + f"{value} ({interval})"

    places = np.arange(leaf.value.size).reshape(leaf.value.shape)
    text = np.array2string(
        places, formatter={"all": entry}, separator=", ", threshold=12, edgeitems=2
    )
    return " ".join(text.split())


def tabulate(estimate: "Estimate") -> str:
    """An HTML table with a row for each component, and the work done as its caption."""
    leaves, rows = _leaves(estimate), []
    for at in _shown(len(leaves), _EDGE_LEAVES):
        rows += [_GAP] if at is None else _rows(leaves[at])
    heading = ("", "value", "standard error", "95% interval")
    # A lone number has no name to show.
    first = 0 if any(row[0] for row in rows) else 1
    caption = "<br>".join(map(html.escape, _caption(estimate)))
    return (
        f'<table><caption style="caption-side: bottom; text-align: left">{caption}</caption>'
        f"<thead>{_html_row('th', heading[first:])}</thead>"
        f"<tbody>{''.join(_html_row('td', row[first:]) for row in rows)}</tbody></table>"
    )


def as_frame(estimate: "Estimate", level: float) -> Any:
    leaves = _leaves(estimate, level)
    try:
        import pandas  # pyright: ignore[reportMissingImports]
    except ImportError as error:
        raise ImportError("to_frame needs pandas. Run: pip install pandas") from error
    names = [leaf.name(flat) for leaf in leaves for flat in range(leaf.value.size)]
    columns = {
        column: np.concatenate([getattr(leaf, column).ravel() for leaf in leaves])
        for column in ("value", "stderr", "low", "high")
    }
    if (times := times_of(estimate)) is not None:
        each = (np.repeat(np.ravel(times), x.value.size // np.size(times)) for x in leaves)
        columns = {"time": np.concatenate(list(each))} | columns
    return pandas.DataFrame(columns, pandas.Index(names, name="component"))


def times_of(result: Any) -> Any:
    """Those along the leading axes of a value, if any. `coupling_time`'s are its samples."""
    if (times := result.diagnostics.get("times")) is None:
        return None
    leading = {x.shape[: times.ndim] for x in jax.tree.leaves(result.value)}
    return times if leading == {times.shape} else None


def component_name(path: tuple[Any, ...], index: tuple[Any, ...]) -> str:
    """An entry of a pytree's array, as in `queues.jobs[0, 2]`."""
    if path and isinstance(path[-1], Labels):
        path, index = path[:-1], (*index[:-1], *(path[-1].names[at] for at in index[-1:]))
    name = jax.tree_util.keystr(path, simple=True, separator=".")
    return f"{name}[{', '.join(map(str, index))}]" if index else name


def _rows(leaf: _Leaf) -> list[tuple[str, ...]]:
    shown = _shown(leaf.value.size, _EDGE_ENTRIES)
    return [_GAP if at is None else (leaf.name(at), *leaf.texts(at)) for at in shown]


def _shown(count: int, edge: int) -> list[int | None]:
    """Positions to show, with None for those left out."""
    if count <= 2 * edge + 2:
        return [*range(count)]
    return [*range(edge), None, *range(count - edge, count)]


def _caption(estimate: "Estimate") -> list[str]:
    steps, status = estimate.num_steps, np.asarray(estimate.status)
    work = f"{int(np.sum(steps)):,} steps" + (f" in {status.size:,} runs" if status.ndim else "")
    failures = [
        Status(code).name + (f" in {count:,}" if status.ndim else "")
        for code, count in zip(*np.unique(status, return_counts=True), strict=True)
        if code != Status.OK
    ]
    choice = [x for x in map(estimate.diagnostics.get, ("method", "reason")) if isinstance(x, str)]
    return [line for line in ("; ".join([work, *failures]), ": ".join(choice)) if line]


def _html_row(tag: str, cells: Iterable[str]) -> str:
    return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"


def rounded(number: float, stderr: float) -> str:
    """`number`, down to the second significant digit of `stderr`."""
    if not (math.isfinite(number) and 0 < stderr < math.inf):
        return f"{number:.7g}"
    last = math.floor(math.log10(stderr)) - 1
    first = math.floor(math.log10(max(abs(number), stderr)))
    if -5 < first < 9:
        return f"{number:.{max(-last, 0)}f}"
    return f"{number:.{min(first - last, 16)}e}"
