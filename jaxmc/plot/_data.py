"""From results to named NumPy series."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._core.checks import is_traced
from .._core.display import component_name
from .._core.estimate import Estimate
from .._core.status import STOPPED_EARLY, Outcome, Status
from .._core.types import State
from .._methods.shared.rewards import check_function

Observe: TypeAlias = Callable[[State], PyTree] | None

_MAX_SERIES = 256


class Series(NamedTuple):
    name: str
    values: np.ndarray


class Band(NamedTuple):
    name: str
    values: np.ndarray
    low: np.ndarray
    high: np.ndarray


def check_concrete(tree: PyTree) -> None:
    if is_traced(tree):
        raise TypeError("A traced value has no numbers to draw. Plot outside jit, vmap and grad.")


def check_one_run(result: Outcome) -> None:
    check_concrete(result)
    if np.ndim(result.status):
        raise ValueError(
            f"This result holds {np.size(result.status)} runs, as from jax.vmap. Pick one with "
            "jax.tree.map(lambda x: x[0], result)."
        )


def check_succeeded(result: Outcome) -> None:
    check_one_run(result)
    if not result.ok and int(result.status) not in STOPPED_EARLY:
        raise ValueError(
            f"The run failed with status {Status(int(result.status)).name}, so there is nothing "
            "to draw. Run it outside jit and vmap to see why."
        )


def components(tree: PyTree, leading: int = 1) -> list[Series]:
    """One series for each entry of each leaf, which keeps its `leading` axes."""
    leaves = [(path, np.asarray(leaf)) for path, leaf in jax.tree.leaves_with_path(tree)]
    count = sum(np.prod(leaf.shape[leading:], dtype=int) for _, leaf in leaves)
    if not 0 < count <= _MAX_SERIES:
        raise ValueError(
            f"There are {count:,} components, and a plot takes from 1 to {_MAX_SERIES}. Choose "
            "some with observe=, or in the estimate's reward or target."
        )
    return [
        Series(component_name(path, index), leaf[(..., *index)])
        for path, leaf in leaves
        for index in np.ndindex(leaf.shape[leading:])
    ]


def observed_components(states: State, observe: Observe) -> list[Series]:
    """The components of stacked states, or of what `observe` makes of each."""
    if observe is None:
        return components(states)
    check_function("observe", observe, ("state",))

    def seen(state: State) -> PyTree:
        result = observe(state)
        leaves = jax.tree.leaves(result)
        if not leaves or any(not eqx.is_array_like(x) or jnp.iscomplexobj(x) for x in leaves):
            raise TypeError("observe must return real numbers: a number, an array or a pytree.")
        return result

    return components(jax.vmap(seen)(states))


def bands(estimate: Estimate, level: float, leading: int) -> list[Band]:
    """Each component of an estimate, with the ends of its interval."""
    columns = (components(x, leading) for x in (estimate.value, *estimate.interval(level)))
    return [
        Band(name, x, low, high) for (name, x), (_, low), (_, high) in zip(*columns, strict=True)
    ]


def real_array(name: str, value: Any) -> np.ndarray:
    check_concrete(value)
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {value!r}.")
    return array
