"""Printing an estimate with the digits that its error supports."""

import html
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from .status import Status

# A table shows this many entries at each end of a long array, and of a long list of arrays.
_EDGE_ENTRIES, _EDGE_LEAVES = 5, 10
# A longer line is broken between the arrays of a pytree.
_LONGEST_LINE = 200
_GAP = ("\N{VERTICAL ELLIPSIS}",) * 4


class Figures(NamedTuple):
    """What is shown of an estimate."""

    value: PyTree
    stderr: PyTree
    interval: tuple[PyTree, PyTree]
    steps: Any
    status: Any
    diagnostics: dict[str, Any]

    def leaves(self) -> list[tuple[Any, ...]]:
        """Each leaf's path, then its value, standard error and the ends of its interval."""
        columns = map(jax.tree.leaves, (self.stderr, *self.interval))
        rows = zip(jax.tree.leaves_with_path(self.value), *columns, strict=True)
        return [
            (path, *(np.asarray(x, np.float64) for x in (leaf, *rest)))
            for (path, leaf), *rest in rows
        ]


def summarize(figures: Figures) -> str:
    """The value, its 95% interval and the work done."""
    leaves, (*_, steps, status, diagnostics) = figures.leaves(), figures
    parts = [
        (f"{component_name(path, ())}: " if path else "") + _array(*rest) for path, *rest in leaves
    ]
    notes = ["95% interval" + ("s" if sum(leaf[1].size for leaf in leaves) > 1 else "")]
    notes.append(f"{int(np.sum(steps)):,} steps")
    notes += [f"method {diagnostics['method']}"] if "method" in diagnostics else []
    notes += [Status(code).name for code in np.unique(status) if code != Status.OK]
    parts.append(", ".join(notes))
    line = f"Estimate({'; '.join(parts)})"
    if len(line) <= _LONGEST_LINE or len(leaves) == 1:
        return line
    return "\n  ".join(["Estimate(", *parts]) + "\n)"


def _array(*columns: Any) -> str:
    value, stderr, low, high = columns

    def entry(flat: Any) -> str:
        middle, lower, upper = (
            rounded(x.flat[flat], stderr.flat[flat]) for x in (value, low, high)
        )
        return f"{middle} ({lower} to {upper})"

    if value.ndim == 0:
        return entry(0)
    text = np.array2string(
        np.arange(value.size).reshape(value.shape),
        formatter={"all": entry},
        separator=", ",
        threshold=12,
        edgeitems=2,
    )
    return " ".join(text.split())


def tabulate(figures: Figures) -> str:
    """An HTML table with a row for each component, and the work done as its caption."""
    leaves, rows = figures.leaves(), []
    for at in _shown(len(leaves), _EDGE_LEAVES):
        rows += [_GAP] if at is None else _rows(*leaves[at])
    heading = ("", "value", "standard error", "95% interval")
    # A lone number has no name to show.
    first = 0 if any(row[0] for row in rows) else 1
    caption = "<br>".join(
        map(html.escape, _caption(figures.steps, figures.status, figures.diagnostics))
    )
    return (
        f'<table><caption style="caption-side: bottom; text-align: left">{caption}</caption>'
        f"<thead>{_html_row('th', heading[first:])}</thead>"
        f"<tbody>{''.join(_html_row('td', row[first:]) for row in rows)}</tbody></table>"
    )


def component_name(path: tuple[Any, ...], index: tuple[Any, ...]) -> str:
    """An entry of a pytree's array, as in `queues.jobs[0, 2]`."""
    name = jax.tree_util.keystr(path, simple=True, separator=".")
    return f"{name}[{', '.join(map(str, index))}]" if index else name


def _rows(path: tuple[Any, ...], *columns: Any) -> list[tuple[str, ...]]:
    value, stderr, low, high = columns

    def row(flat: int) -> tuple[str, ...]:
        middle, error, lower, upper = (
            rounded(x.flat[flat], stderr.flat[flat]) for x in (value, stderr, low, high)
        )
        name = component_name(path, np.unravel_index(flat, value.shape))
        return name, middle, error, f"{lower} to {upper}"

    return [_GAP if at is None else row(at) for at in _shown(value.size, _EDGE_ENTRIES)]


def _shown(count: int, edge: int) -> list[int | None]:
    """Positions to show, with None for those left out."""
    if count <= 2 * edge + 2:
        return [*range(count)]
    return [*range(edge), None, *range(count - edge, count)]


def _caption(steps: Any, status: Any, diagnostics: dict[str, Any]) -> list[str]:
    status = np.asarray(status)
    work = f"{int(np.sum(steps)):,} steps" + (f" in {status.size:,} runs" if status.ndim else "")
    failures = [
        Status(code).name + (f" in {count:,}" if status.ndim else "")
        for code, count in zip(*np.unique(status, return_counts=True), strict=True)
        if code != Status.OK
    ]
    choice = [x for x in map(diagnostics.get, ("method", "reason")) if isinstance(x, str)]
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
