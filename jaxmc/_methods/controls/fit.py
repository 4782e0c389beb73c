"""Fits the weights of the controls on a pilot of its own, so that they bring no bias."""

import dataclasses
from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from ..._core import chain
from ..._core.chain import EventChain
from ..._core.checks import is_key
from ..._core.purity import traced
from ..._core.states import one_like
from ..._core.status import Status
from ..._core.types import State
from ..._engine.devices import Placement
from ..._engine.functions import TracedFunction
from ..._engine.lanes import run_steps
from ..._linalg.arrays import product
from ...stats._errors import norm
from ..gradients.exposure import expose
from ..shared.averaging import Averaging, Walk
from ..shared.rewards import as_floats, check_function, flatten
from .controls import Controls, expected
from .features import Features, Given, Polynomial
from .moves import constant_moves

Option = str | Callable[[State], PyTree] | None

_PILOT_BRANCH = 0x63747273
_LANES, _SAMPLES, _DROPPED = 256, 96, 16
# The pilot takes this share of the run's steps, within these gaps between samples.
_SHARE, _LEAST_GAP, _MOST_GAP = 1 / 8, 32, 2**13
# A feature whose spread comes from fewer samples than about this is left out.
_FEWEST = 16
_MOST_FEATURES = 1600


def read_controls(controls: Option, walk: Averaging) -> Features | None:
    """Check the argument."""
    if controls is None:
        return None
    model, like = walk.model, one_like(walk.starts)
    if isinstance(controls, str) and controls != "auto":
        raise ValueError(
            f'controls must be None, "auto" or a function of a state, not {controls!r}.'
        )
    if not isinstance(model, EventChain) or any(map(is_key, jax.tree.leaves(like))):
        raise TypeError(
            f"controls need the model's transitions, which {type(model).__name__} lacks. Subclass "
            "jaxmc.DTMC or jaxmc.CTMC, or pass controls=None."
        )
    if isinstance(controls, str):
        zeros = np.zeros(sum(x.size for x in jax.tree.leaves(like)))
        moves = None if type(model)._jumps is not EventChain._jumps else constant_moves(model, like)
        features = Polynomial(zeros, zeros, zeros, moves)  # pyright: ignore[reportArgumentType]
    else:
        check_function("controls", controls, ("state",))
        with traced("controls"):
            function = TracedFunction(
                lambda x: as_floats("controls", controls(x)), like, sources=[controls]
            )
        features = Given(function)
    if features.size > _MOST_FEATURES:
        raise ValueError(
            f"controls would have {features.size:,} features, and at most {_MOST_FEATURES:,} can "
            "be fitted. Pass a function that gives fewer."
        )
    return features


def pilot_gap(steps: float) -> np.int32:
    """For a run of about so many steps."""
    return np.int32(np.clip(_SHARE * steps / _LANES / (_SAMPLES + _DROPPED), _LEAST_GAP, _MOST_GAP))


def fit_controls(
    placement: Placement, *, key: PRNGKeyArray, walk: Averaging, features: Features, gap: Array
) -> Controls:
    """The weights follow the parameters, which gives a gradient controls of its own."""
    walk = walk.replace(model=expose(walk.model, walk.start(jnp.int32(0)), placement.has_threads))
    arrays, rest = eqx.partition((walk, features), eqx.is_array)
    fixed, features = eqx.combine(jax.lax.stop_gradient(arrays), rest)
    samples = _samples(placement, jax.random.fold_in(key, _PILOT_BRANCH), fixed, gap)
    controls, solve = _fitted(fixed, features.scaled_to(samples), samples)
    left = jax.vmap(lambda state: controls.left(walk, state))(samples)
    weights = controls.weights + solve(left - jax.lax.stop_gradient(left)).T
    return dataclasses.replace(controls, weights=jnp.where(jnp.isfinite(weights), weights, 0))


@final
class _Watching(Walk):
    """Its gain is the state, so the total of a single step is a sample."""

    def advance(self, key: PRNGKeyArray, carry: State) -> tuple[State, PyTree, Bool[Array, ""]]:
        gains = jax.tree.map(lambda x: x.astype(float), carry)
        return chain.checked_step(self.model, key, carry), gains, jnp.asarray(False)

    def diagnose(self, carry: State, totals: PyTree) -> Int[Array, ""]:
        return jnp.int32(Status.OK)  # The run itself will meet any fault.


def _samples(placement: Placement, key: PRNGKeyArray, walk: Averaging, gap: Array) -> State:
    lengths = jnp.tile(jnp.stack([gap, jnp.int32(1)]), _SAMPLES).at[0].multiply(_DROPPED)
    totals = run_steps(placement, key, _Watching(walk.model, walk.starts), _LANES, lengths).totals
    return jax.tree.map(
        lambda x, like: jax.lax.collapse(x[:, 1::2], 0, 2).astype(like.dtype), totals, walk.starts
    )


def _fitted(
    walk: Averaging, features: Features, samples: State
) -> tuple[Controls, Callable[[Array], Array]]:
    """Solves Cov(phi, (P - I) phi) w = -Cov(phi, reward), with means taken over time.

    Also gives the function from rewards at the samples to their weights.
    """
    model: Any = walk.model

    def at(state: State) -> tuple[Any, ...]:
        zeros, gains = jnp.zeros(features.size), expected(walk, state)
        values = jax.grad(features.value)(zeros, state)
        changes = jax.grad(features.change)(zeros, model, state)
        return values, changes, gains.time, *map(flatten, gains.fraction(jnp.ones(())))

    values, changes, times, above, below = jax.vmap(at)(samples)
    values = values - values[0]
    values = values - jnp.sum(times[:, None] * values, 0) / times.sum()
    scales = norm(values)
    is_used = jnp.isfinite(scales) & (jnp.sum((values / scales) ** 4, 0) < 1 / _FEWEST)
    scales = jnp.where(is_used, scales, 1)
    values, changes = (jnp.where(is_used, x / scales, 0) for x in (values, changes))

    def solution(rewards: Float[Array, "samples components"]) -> tuple[Array, Array]:
        rewards = rewards - rewards.sum(0) / times.sum() * times[:, None]
        weights = product(solver, -product(values.T, rewards))
        return weights, product(changes, weights)

    # Conserved quantities make features dependent.
    solver = jnp.linalg.pinv(product(values.T, changes), rtol=32 * jnp.finfo(values.dtype).eps)
    (up, added_above), (down, added_below) = solution(above), solution(below)
    ratios = (above + added_above).sum(0) / (below + added_below).sum(0)
    ratios = jnp.where(jnp.isfinite(ratios), ratios, 0)
    weights = jnp.nan_to_num((up - ratios * down) / scales[:, None], posinf=0, neginf=0)
    plain = above - above.sum(0) / below.sum(0) * below
    controls = Controls(features, weights.T, ratios, norm(plain, 1 / len(plain)))
    return controls, lambda rewards: solution(rewards)[0] / scales[:, None]
