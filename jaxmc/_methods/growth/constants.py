"""Telling a reward that cannot vary from one that has only not varied yet."""

from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from ..._core.dependence import results_that_vary
from ..._core.types import Reward
from ..shared.averaging import Averaging
from ..shared.rewards import OnTransition
from ..simulate import simulate

_STEPS = 1024


@final
class PartlyConstant(eqx.Module):
    """A reward's function, with the components that its model knows to be constant."""

    function: Callable[..., PyTree]
    is_constant: Any

    def __call__(self, *states: Any) -> PyTree:
        return self.function(*states)


def never_varied(key: PRNGKeyArray, walk: Averaging, reward: Reward) -> PyTree:
    """The components that could vary with the state, but do not along a short path.

    Others may well have means without error, as the throughput of a steady stream does.
    """
    start = jax.tree.map(lambda x: x[0], walk.starts)
    path = simulate(key, walk.model, _STEPS, start=start).states

    def is_steady(above: Any, below: Any) -> np.ndarray:
        ratios = np.ma.masked_invalid(np.ma.divide(np.asarray(above), np.asarray(below)))
        noise = 8 * np.finfo(above.dtype).eps * np.abs(ratios).max(0)
        return np.ma.filled(ratios.max(0) - ratios.min(0) <= noise, True)

    steady = jax.tree.map(is_steady, *_each_step(walk, path))
    return jax.tree.map(np.logical_and, steady, can_vary(walk, reward))


def can_vary(walk: Averaging, reward: Reward) -> PyTree:
    start, results = jax.tree.map(lambda x: x[0], walk.starts), walk.reward.results
    uses_state = results_that_vary(lambda x, y: walk.reward(x, y, jnp.ones(())), start, start)

    def declared(function: Any, uses_state: PyTree) -> PyTree:
        function = function.function if isinstance(function, OnTransition) else function
        is_constant = function.is_constant if isinstance(function, PartlyConstant) else False
        return jax.tree.map(lambda uses: uses & ~np.asarray(is_constant), uses_state)

    uses_state = jax.tree.unflatten(jax.tree.structure(results), uses_state)
    return jax.tree.map(declared, reward, uses_state, is_leaf=callable)


@eqx.filter_jit
def _each_step(walk: Averaging, path: PyTree) -> tuple[PyTree, PyTree]:
    before, after = (jax.tree.map(lambda x, at=at: x[at], path) for at in (np.s_[:-1], np.s_[1:]))
    return jax.vmap(walk.gains)(before, after).fraction(jnp.ones(_STEPS))
