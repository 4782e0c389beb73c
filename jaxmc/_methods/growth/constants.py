"""Telling a reward that cannot vary from one that has only not varied yet."""

import functools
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
from .pool import any_true, both

_STEPS = 1024


@final
class PartlyConstant(eqx.Module):
    """A reward's function, with the components that its model knows to be constant."""

    function: Callable[..., PyTree]
    is_constant: Any

    def __call__(self, *states: Any) -> PyTree:
        return self.function(*states)


@final
class Suspects:
    """Picks, from components whose means show no spread, those that may hide a rare event.

    One that varies along a path is cleared: its mean can still be exact, as the throughput of
    a steady stream is.
    """

    def __init__(self, key: PRNGKeyArray, walk: Averaging, reward: Reward):
        self._key, self._walk, self.can_vary = key, walk, _can_vary(walk, reward)

    def __call__(self, is_flat: PyTree) -> PyTree:
        suspects = both(is_flat, self.can_vary)
        return both(suspects, self._is_steady) if any_true(suspects) else suspects

    @functools.cached_property
    def _is_steady(self) -> PyTree:
        def is_steady(above: Any, below: Any) -> np.ndarray:
            ratios = np.ma.masked_invalid(np.ma.divide(np.asarray(above), np.asarray(below)))
            noise = 8 * np.finfo(above.dtype).eps * np.abs(ratios).max(0)
            return np.ma.filled(ratios.max(0) - ratios.min(0) <= noise, True)

        walk = self._walk
        path = simulate(self._key, walk.model, _STEPS, start=walk.start(jnp.int32(0))).states
        return jax.tree.map(is_steady, *_each_step(walk, path))


def _can_vary(walk: Averaging, reward: Reward) -> PyTree:
    start, results = jax.eval_shape(walk.start, jnp.int32(0)), walk.reward.results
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
