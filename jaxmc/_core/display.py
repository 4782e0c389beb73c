"""Printing an estimate with the digits that its error supports."""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .status import Status


def summarize(
    value: PyTree, stderr: PyTree, interval: tuple[PyTree, PyTree], steps: Any, status: Any
) -> str:
    """One line with the value, its 95% interval and the work done."""
    leaves = jax.tree.leaves_with_path(value)
    columns = map(jax.tree.leaves, (stderr, *interval))
    parts = [
        (f"{jax.tree_util.keystr(path, simple=True, separator='.')}: " if path else "")
        + _array(leaf, *rest)
        for (path, leaf), *rest in zip(leaves, *columns, strict=True)
    ]
    notes = ["95% interval" + ("s" if sum(np.size(x) for _, x in leaves) > 1 else "")]
    notes.append(f"{int(np.sum(steps)):,} steps")
    notes += [Status(code).name for code in np.unique(status) if code != Status.OK]
    return f"Estimate({'; '.join(parts)}; {', '.join(notes)})"


def _array(*columns: Any) -> str:
    value, stderr, low, high = (np.asarray(x, np.float64) for x in columns)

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


def rounded(number: float, stderr: float) -> str:
    """`number`, down to the second significant digit of `stderr`."""
    if not (math.isfinite(number) and 0 < stderr < math.inf):
        return f"{number:.7g}"
    last = math.floor(math.log10(stderr)) - 1
    first = math.floor(math.log10(max(abs(number), stderr)))
    if -5 < first < 9:
        return f"{number:.{max(-last, 0)}f}"
    return f"{number:.{min(first - last, 16)}e}"
