"""Reads a square matrix in the forms that users have it, and lines up its labels."""

import collections
import contextlib
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from .._core.checks import is_traced
from . import _parameters as check

Labels = tuple[Hashable, ...] | None


def read_matrix(name: str, matrix: Any) -> tuple[Any, Labels]:
    """A traced array, or one of float64 from NumPy or SciPy's CSR; and the rows' labels."""
    rows, columns = _axes(matrix)
    if hasattr(matrix, "tocsr"):
        from scipy import sparse

        matrix = sparse.csr_array(matrix, dtype=np.float64, copy=True)
        matrix.sum_duplicates()
    else:
        matrix = check.as_array(name, matrix, (None, None))
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        labelled = "" if rows is None or columns is None else _differences(rows, columns)
        raise ValueError(f"{name} must be square, but has shape {matrix.shape}.{labelled}")
    if rows is not None and columns is not None and not is_traced(matrix):
        matrix = matrix[:, _column_order(name, rows, columns)]
    return matrix, None if rows is None else tuple(rows)


def read_routing(name: str, matrix: Any, names: Labels = None) -> tuple[Any, Labels]:
    """Dense, and in the order of the `names` if those are its labels. A list is left as it is."""
    if not hasattr(matrix, "tocsr") and _axes(matrix)[0] is None:
        return matrix, None
    matrix, labels = read_matrix(name, matrix)
    if names is not None and labels is not None and set(names) == set(labels):
        order = [labels.index(x) for x in names]
        return matrix[order][:, order], names
    return matrix.toarray() if hasattr(matrix, "tocsr") else matrix, labels


def by_label(values: Any, labels: Labels) -> Any:
    """A series, a frame's columns or an xarray, in the labels' order if it has just those."""
    if labels and hasattr(values, "iloc") and set(values.keys()) == set(labels):
        return values[list(labels)] if hasattr(values, "columns") else values.loc[list(labels)]
    for axis, index in getattr(values, "indexes", {}).items():
        if labels and set(index) == set(labels):
            return values.sel({axis: list(labels)})
    return values


def normalised(name: str, matrix: Any) -> str:
    """Code that scales each row of a matrix of this kind to a sum of 1."""
    if hasattr(matrix, "tocsr"):
        return f"{name}.multiply(1 / {name}.sum(axis=1).reshape(-1, 1))"
    if hasattr(matrix, "dims"):
        return f"{name} / {name}.sum({matrix.dims[1]!r})"
    if hasattr(matrix, "columns"):
        return f"{name}.div({name}.sum(axis=1), axis=0)"
    as_array = "" if hasattr(matrix, "sum") else f", after {name} = np.array({name})"
    return f"{name} / {name}.sum(axis=1, keepdims=True){as_array}"


def listed(labels: Sequence[Hashable]) -> str:
    return ", ".join(map(repr, labels[:10])) + (", ..." if len(labels) > 10 else "")


def _axes(matrix: Any) -> tuple[Any, Any]:
    """The indexes of the rows and the columns of an xarray or pandas matrix."""
    if len(getattr(matrix, "dims", ())) == 2:
        return matrix.indexes.get(matrix.dims[0]), matrix.indexes.get(matrix.dims[1])
    if hasattr(matrix, "columns") and hasattr(matrix, "index"):
        return matrix.index, matrix.columns
    return None, None


def _column_order(name: str, rows: Any, columns: Any) -> Any:
    """The column that has each row's label: the very same, or else one that reads the same."""
    for form in (lambda label: label, _plain):
        places = {form(label): place for place, label in enumerate(columns)}
        order = [places.get(form(label), -1) for label in rows]
        if sorted(order) == list(range(len(rows))):
            return order
    # An axis that pandas numbered by itself has no labels to disagree with.
    if any(getattr(axis, "start", None) == 0 and axis.name is None for axis in (rows, columns)):
        return slice(None)
    raise ValueError(
        f"The rows and columns of {name} must have the same labels, once each."
        f"{_differences(rows, columns)} Rename them, or pass {name}.to_numpy() if the columns "
        "are in the order of the rows."
    )


def _differences(rows: Any, columns: Any) -> str:
    sentences = []
    for kind, own, other in [("rows", rows, columns), ("columns", columns, rows)]:
        shared, forms = set(map(_plain, other)), [_plain(label) for label in own]
        if alone := [label for label, form in zip(own, forms, strict=True) if form not in shared]:
            sentences.append(f" Only the {kind} have {listed(alone)}.")
        if repeated := sorted(x for x, n in collections.Counter(forms).items() if n > 1):
            sentences.append(f" The {kind} repeat {listed(repeated)}.")
    return "".join(sentences)


def _plain(label: Any) -> str:
    """A label as a file's header would have it: there, numbers and dates are text."""
    if isinstance(label, tuple):
        return str(tuple(map(_plain, label)))
    text = (label.decode(errors="replace") if isinstance(label, bytes) else str(label)).strip()
    with contextlib.suppress(ValueError):
        return repr(float(text)).removesuffix(".0")
    return (
        text.capitalize() if text.lower() in ("true", "false") else text.removesuffix(" 00:00:00")
    )
