"""Finite chains, given by a matrix. The state is the number of a row."""

import abc
import numbers
from collections.abc import Hashable, Sequence
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from .._core import chain
from .._core.chain import CTMC, DTMC, EventChain, StartLaw
from .._core.checks import is_traced, namespace
from .._core.events import SUM_TOLERANCE
from . import _parameters as check
from ._alias import alias_table, draw
from ._matrices import Labels, listed, normalised, read_matrix
from ._rows import Rows


class _Finite(EventChain):
    rows: Rows
    initial: Int[Array, ""]
    labels: Labels = eqx.field(static=True)
    _initial_law: Float[Array, " states"] | None = eqx.field(default=None, repr=False, kw_only=True)

    def initial_state(self) -> Int[Array, ""]:
        return jnp.asarray(self.initial)

    def step(self, key: PRNGKeyArray, state: Array) -> Int[Array, ""]:
        if chain.defines(self, "bounds"):
            # Inversion keeps states in order, and aliases do not.
            return super().step(key, state)
        table = alias_table(lax.stop_gradient(self.rows.in_jax()))
        return draw(key, table, jnp.asarray(state, jnp.int32))

    def transitions(self, state: Array) -> tuple[Int[Array, " events"], Float[Array, " events"]]:
        rows = self.rows.in_jax()
        targets, weights = rows.row(state)
        return targets, self._checked(rows, state, weights)

    def _matrix(self) -> tuple[int, Array, Array, Array]:
        rows = self.rows.in_numpy_if_known()
        sources, targets, weights = rows.entries()
        return rows.size, sources, targets, self._checked(rows, sources, weights)

    @abc.abstractmethod
    def _checked(self, rows: Rows, sources: Array, weights: Array) -> Array:
        """These weights out of `sources` as the chain uses them: NaN if the matrix is invalid."""

    def _completed(self, given: Any, like: Array) -> Any:
        return self.index(given) if _is_label(given, self.labels) else given

    def _start_law(self, start: Any) -> StartLaw | None:
        if (law := super()._start_law(start)) is not None:
            return law
        size = self.rows.size
        law = self._initial_law if start is None else self._read_law("start", start, size)
        return None if law is None else StartLaw(np.arange(size, dtype=np.int32), law)

    def _read(self, name: str, matrix: Any, initial: Any, labels: Any) -> Any:
        entries, own_labels = read_matrix(name, matrix)
        size = entries.shape[0]
        self.labels = labels = own_labels if labels is None else check.as_tuple(labels)
        if labels is not None and not len(labels) == len(set(labels)) == size:
            raise ValueError(f"labels must be {size} different names, one for each row of {name}.")
        self._initial_law = law = self._read_law("initial", initial, size)
        initial = initial if law is None else law.argmax()
        row = self.index(initial) if _is_label(initial, labels) else initial
        self.initial = check.whole("initial", row)
        check.require("initial", self.initial, lambda x: x < size, f"a row of {name}, below {size}")
        return entries

    def _read_law(self, name: str, value: Any, size: int) -> Any:
        """The chance of each row, from a vector or a dict by label; or None for a single state."""
        if hasattr(value, "items"):
            chances = np.zeros(size)
            for label, chance in value.items():
                is_row = self.labels is None and _is_row(label, size)
                chances[label if is_row else self.index(label)] += chance
            value = chances
        elif np.ndim(value) != 1 or _is_label(value, self.labels):
            return None
        law = check.as_array(name, value, (size,))
        check.require(name, law, lambda x: x >= 0, "a state, or chances that are not negative")
        check.sums_to_one(name, law)
        return law / law.sum()

    def index(self, label: Hashable) -> int:
        """The state that has this label."""
        if label not in (labels := _required(self.labels)):
            raise ValueError(f"No state is labelled {label!r}. The labels are {listed(labels)}.")
        return labels.index(label)

    def label(self, states: ArrayLike) -> Any:
        """The label of a state, or a NumPy array with those of many."""
        return np.fromiter(_required(self.labels), object)[np.asarray(states)]


@final
class FiniteChain(_Finite, DTMC):
    """A discrete-time chain with a given transition matrix.

    Args:
        matrix: `matrix[i][j]` is the probability of moving from i to j: nested lists, an
            array, a SciPy sparse matrix (which stays sparse), or a pandas frame or xarray
            array, whose columns are matched to its rows by label.
        initial: The first state: the number of a row, or a label that is not an integer. Or its
            distribution: a vector, or a dict or a pandas series by label.
        labels: A name for each state. By default, the labels of the rows.

    >>> weather = jaxmc.models.FiniteChain([[0.9, 0.1], [1, 0]], labels=["dry", "wet"])
    >>> path = jaxmc.simulate(jax.random.key(0), weather, 1, start=weather.index("wet"))
    >>> weather.label(path.states).tolist()
    ['wet', 'dry']
    """

    def __init__(self, matrix: Any, *, initial: Any = 0, labels: Sequence[Hashable] | None = None):
        entries = self._read("matrix", matrix, initial, labels)
        self.rows = Rows(entries)
        if not is_traced(entries):
            _check_entries("matrix", self.rows)
            advice = normalised("matrix", matrix)
            check.check_row_sums("matrix", entries.sum(1), entries.sum(0), 1, normalised=advice)

    def _checked(self, rows: Rows, sources: Array, weights: Array) -> Array:
        # Twice the constructor's tolerance, so that rounding cannot undo its verdict.
        totals = rows.totals()
        is_valid = rows.are_rates() & (abs(totals - 1) <= 2 * SUM_TOLERANCE).all()
        return weights / _nan_unless(is_valid, totals)[sources]


@final
class FiniteCTMC(_Finite, CTMC):
    """A continuous-time chain with a given generator.

    Args:
        generator: `generator[i][j]` is the rate from i to j, and each row sums to 0. It
            takes the same forms as `FiniteChain`'s matrix.
        initial: As in `FiniteChain`.
        labels: A name for each state. By default, the labels of the rows.
    """

    def __init__(
        self, generator: Any, *, initial: Any = 0, labels: Sequence[Hashable] | None = None
    ):
        entries = self._read("generator", generator, initial, labels)
        if hasattr(entries, "tocsr"):
            from scipy import sparse

            rates = entries - sparse.diags_array(entries.diagonal())
        else:
            xp = namespace(entries)
            # A NaN on the diagonal stays, to be reported.
            rates = xp.where(np.eye(len(entries), dtype=bool) & xp.isfinite(entries), 0, entries)
        self.rows = Rows(rates)
        if not is_traced(entries):
            _check_entries("generator", self.rows)
            check.check_row_sums("generator", entries.sum(1), entries.sum(0), 0, rates.sum(1))

    def _checked(self, rows: Rows, sources: Array, weights: Array) -> Array:
        return _nan_unless(rows.are_rates(), weights)

    def _total_rate(self, state: Array) -> Float[Array, ""]:
        return self.rows.in_jax().totals()[state]


def _nan_unless(valid: Array, values: Array) -> Array:
    """Unlike the public one, it leaves NumPy's arrays in NumPy."""
    return values + namespace(valid).where(valid, 0, np.nan)


def _is_row(value: Any, size: int) -> bool:
    return isinstance(value, numbers.Integral) and 0 <= int(value) < size


def _is_label(value: Any, labels: Labels) -> bool:
    """A number is a row, even if some label equals it."""
    if isinstance(value, bool | np.bool_ | tuple):
        return value in (labels or ())
    is_numeric = isinstance(value, numbers.Number | list | range) or hasattr(value, "shape")
    return isinstance(value, str) or not is_numeric


def _check_entries(name: str, rows: Rows) -> None:
    if not rows.are_rates():
        wrong = np.argmin(np.isfinite(rows.weights) & (rows.weights >= 0))
        row, column, value = (x[wrong] for x in rows.entries())
        kind = "Rates" if name == "generator" else "Probabilities"
        raise ValueError(
            f"{name}[{row}, {column}] is {value:g}. {kind} must be finite and not negative."
            + (" For a generator, use FiniteCTMC." if row == column and value < 0 else "")
        )


def _required(labels: Labels) -> tuple[Hashable, ...]:
    if labels is None:
        raise ValueError("This chain has no labels. Pass labels= when you build it.")
    return labels
