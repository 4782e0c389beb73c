"""The result of every estimator."""

import dataclasses
import functools
import numbers
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .checks import is_readable, namespace
from .counts import Count
from .display import as_frame, summarize, tabulate
from .status import Outcome, Status


@final
class Estimate(Outcome):
    """An estimate with its error. It is a pytree, so `jit` and `vmap` can return it.

    If it is of one number, `float(estimate)` gives its value.

    Attributes:
        value: The estimate, shaped like the reward. NaN if the run failed.
        stderr: Its standard error, never below the error of rounding.
        status: A `jaxmc.Status` code.
        diagnostics: The method's own figures, by name.
    """

    value: PyTree[Float[Array, "..."]]
    stderr: PyTree[Float[Array, "..."]]
    status: Int[Array, ""]
    diagnostics: dict[str, Any]
    _steps: Count
    # Student's degrees of freedom, shaped like the value.
    _dof: PyTree[Float[Array, "..."]]
    # Draws of the error along a last axis. If present, they give the interval.
    _errors: PyTree[Float[Array, "... draws"]] | None = None
    # The estimator's skewness, shaped like the value. If present, it bends the interval.
    _skewness: PyTree[Float[Array, "..."]] | None = None
    # The part of `stderr` that is rounding, if it is not the usual few epsilons of the value.
    _floor: PyTree[Float[Array, "..."]] | None = None
    # Where the value is a probability. If present, it keeps the interval between 0 and 1.
    _is_chance: PyTree[Bool[Array, "..."]] | None = None

    @property
    def num_steps(self) -> Any:
        """The transitions that count towards the estimate.

        An exact NumPy integer, or a float inside a transformation, where JAX may have
        no integer wide enough.
        """
        return self._steps.value()

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """The confidence interval `(low, high)`, each end shaped like the value."""
        if not isinstance(level, numbers.Real):
            raise TypeError(f"level must be a Python number such as 0.95, not {level!r}.")
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, as 0.95 does, not {level}.")
        tail = (1 - float(level)) / 2
        if not self._has_numbers():
            return self._ends(tail)

        def like(end: Any, value: Any) -> Any:
            is_jaxs = isinstance(value, jax.Array)
            return jax.device_put(np.asarray(end, value.dtype)) if is_jaxs else end

        with np.errstate(all="ignore"):
            return jax.tree.map(like, self._on_host()._ends(tail), (self.value,) * 2)

    def _on_host(self) -> "Estimate":
        """So that reading it compiles nothing."""
        return jax.device_get(dataclasses.replace(self, diagnostics={}))

    def _ends(self, tail: float) -> tuple[PyTree, PyTree]:
        ends = self._bound(tail), self._bound(1 - tail)
        if self._is_chance is None:
            return ends
        return jax.tree.map(
            lambda x, is_chance: namespace(x).where(is_chance, x.clip(0, 1), x),
            ends,
            (self._is_chance,) * 2,
        )

    def to_frame(self, level: float = 0.95) -> Any:
        """A pandas frame of `value`, `stderr`, `low` and `high`, with a row for each component.

        Rows are named as in `jobs[0, 2]`. After `vmap`, the first index is the run's. A result
        at given times also has the column `time`.
        """
        if not self._has_numbers():
            raise TypeError("This estimate has no numbers yet. Call to_frame outside jit and vmap.")
        return as_frame(self, level)

    def __float__(self) -> float:
        shapes = jax.tree.map(np.shape, self.value)
        if not jax.tree_util.all_leaves([self.value]) or shapes != ():
            raise TypeError(
                f"float() takes an estimate of one number, but this one's value has shape "
                f"{shapes}. Pick a component of .value, or call .to_frame()."
            )
        return float(self.value)

    def _bound(self, probability: float) -> PyTree:
        def student(value: Array, stderr: Array, dof: Array, skewness: Any = None) -> Array:
            xp = namespace(value)
            quantile = xp.interp(1 / dof, *_student_table(probability))
            if skewness is not None:
                # Hall's cubic transformation (1992), inverted in a form that allows 0.
                shifted = quantile + skewness / 6
                root = xp.cbrt(1 - skewness * shifted)
                quantile = 3 * shifted / (root**2 + root + 1)
            return value + stderr * quantile

        def percentile(value: Array, errors: Array) -> Array:
            xp, outward = namespace(value), "lower" if probability < 0.5 else "higher"
            # NumPy would warn of a row that is all NaN.
            is_blank = xp.isnan(errors).all(-1)
            errors = xp.where(is_blank[..., None], 0, errors)
            error = xp.nanquantile(errors, probability, axis=-1, method=outward)
            return value + xp.where(is_blank, np.nan, error)

        if self._errors is None:
            skewness = () if self._skewness is None else (self._skewness,)
            return jax.tree.map(student, self.value, self.stderr, self._dof, *skewness)
        return jax.tree.map(percentile, self.value, self._errors)

    def __repr__(self) -> str:
        return summarize(self) if self._has_numbers() else eqx.tree_pformat(self)

    def _repr_html_(self) -> str | None:
        """A table for notebooks, which take None to mean the plain `repr`."""
        return tabulate(self) if self._has_numbers() else None

    def _has_numbers(self) -> bool:
        is_result = isinstance(self.status, jax.Array | np.ndarray | np.generic)
        return is_result and is_readable(self)


def noted(estimate: Estimate, **diagnostics: Any) -> Estimate:
    return dataclasses.replace(estimate, diagnostics=estimate.diagnostics | diagnostics)


def with_status(estimate: Estimate, status: Int[Array, ""], **diagnostics: Any) -> Estimate:
    """Record how the run ended. A failed run keeps no number that could be believed."""

    def blank(tree: PyTree) -> PyTree:
        # By multiplying, so that a derivative is NaN too.
        return jax.tree.map(lambda x: x * jnp.where(status == Status.OK, 1, jnp.nan), tree)

    value, stderr = blank(estimate.value), blank(estimate.stderr)
    estimate = dataclasses.replace(estimate, value=value, stderr=stderr, status=status)
    return noted(estimate, **diagnostics)


def value_alone_differentiable(estimate: Estimate) -> Estimate:
    """A run gives the derivative of its value, not that of its error or its diagnostics."""
    return dataclasses.replace(jax.lax.stop_gradient(estimate), value=estimate.value)


@functools.lru_cache(maxsize=32)
def _student_table(probability: float) -> tuple[np.ndarray, np.ndarray]:
    """Student's quantile against 1/dof, in which it is smooth enough to interpolate.

    JAX has no such quantile function, and the degrees of freedom may be traced.
    """
    dof = np.concatenate([np.geomspace(1e9, 600, 64), np.arange(512, 0.9, -0.25)])
    return 1 / dof, student_quantile(probability, dof)


def student_quantile(probability: Any, dof: Any) -> np.ndarray:
    from scipy import special

    return special.stdtrit(dof, probability)
