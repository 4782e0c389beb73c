"""Jobs that add up the derivatives of their rewards, beside the rewards."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from ..._core import chain
from ..._core.chain import Chain, EventChain
from ..._core.gsmp import GSMP
from ..._core.types import State
from ..._engine.derivatives import Varied, with_jacobian
from ..._engine.devices import Placement
from ..._engine.jobs import Job, Tally
from ..._linalg.arrays import product
from ..shared.averaging import Averaging, Gains
from ..shared.rewards import unflatten
from .exposure import expose
from .smoothness import has_floats, is_float, jumps, varies

DERIVATIVES = ("likelihood", "path")
_NEXT_STATES, _WEIGHTS = 0, 1


def check_likelihood(owner: Any, varied: Varied, state: State) -> None:
    """For the varied leaves of `owner.model`, which come first among the owner's."""
    model, name = owner.model, type(owner.model).__name__
    if _model_leaves(model, varied) and not chain.defines(model, "log_prob"):
        if isinstance(model, GSMP):
            raise TypeError(
                f"{name} cannot be differentiated, since a model with clocks has no log_prob. Take "
                "differences of runs with one key, or with exponential clocks write it as a CTMC."
            )
        raise TypeError(
            f"{name} cannot be differentiated, since it has no log_prob. Add "
            "log_prob(state, next_state), or write it as a DTMC or CTMC. For the long-run "
            'mean of a continuous recursion, regenerative also takes derivative="path".'
        )
    if _moves_table(model, varied, state, _NEXT_STATES):
        raise TypeError(
            f"{name} cannot be differentiated by the likelihood ratio, since its next states move "
            'with the parameters. Count the state in whole units, or pass derivative="path".'
        )


def _model_leaves(model: Chain, varied: Varied) -> list[int]:
    return [index for index in varied.leaves if index < len(jax.tree.leaves(model))]


def _moves_table(model: Chain, varied: Varied, state: State, column: int) -> bool:
    """Whether the varied leaves move this column of what `transitions` returns."""
    if not (isinstance(model, EventChain) and has_floats(state)):
        return False
    return moves(lambda x: chain.event_table(x, state)[column], model, _model_leaves(model, varied))


def moves(function: Callable[[Any], PyTree], owner: Any, leaves: Iterable[int]) -> bool:
    """Whether `function(owner)` changes smoothly with any of these leaves of the owner."""
    return any(varies(Varied.partial(function, owner, i), Varied.flat(owner, i)) for i in leaves)


def _rewards(walk: Averaging, state: State) -> PyTree:
    functions = (walk.reward, walk.denominator)
    return [f(state, state, jnp.ones(())) for f in functions if f is not None]


def check_smooth(reward: Callable[..., PyTree], owner: Any, varied: Varied, state: State) -> None:
    """For `reward(owner, state)`, in the owner's varied leaves."""
    for index in varied.leaves:
        _refuse_jumps(Varied.partial(reward, owner, index), Varied.flat(owner, index), state)


def _refuse_jumps(function: Callable[..., PyTree], moving: PyTree, state: State) -> None:
    """`function(moving, state)` is the reward. With whole-numbered states, jumps do no harm."""
    if has_floats(state) and jumps(function, moving, state):
        raise TypeError(
            "The reward cannot be differentiated: it may jump, as an indicator does, at a point "
            "that moves with the parameters. Write a kink with jnp.maximum or jnp.abs; or keep "
            'the parameters out of the reward, and do not ask for derivative="path".'
        )


class WithScores(NamedTuple):
    """A state, with a derivative in each varied leaf, along a last axis."""

    state: State
    # Of the log-likelihood of the cycle so far; or, for a path derivative, of the state.
    scores: list[PyTree]


class _Sloped(Job):
    """Its gains are the walk's, and their slopes in each varied leaf and the controls' weights."""

    walk: Averaging
    varied: Varied

    def state(self, carry: WithScores) -> State:
        return carry.state

    def diagnose(self, carry: WithScores, totals: PyTree) -> Int[Array, ""]:
        return self.walk.diagnose(carry.state, totals[0])


@final
class LikelihoodRatio(_Sloped):
    """Weights each reward by the score of the cycle's steps so far."""

    # Whether cycles start at a random state, whose own score then opens the next cycle.
    random_restart: bool

    def __check_init__(self) -> None:
        state = self.walk.start(jnp.int32(0))
        check_likelihood(self.walk, self.varied, state)
        check_smooth(_rewards, self.walk, self.varied, state)

    def start(self, lane: Int[Array, ""]) -> WithScores:
        return WithScores(self.walk.start(lane), self.varied.zeros(self.walk))

    def advance(self, key: PRNGKeyArray, carry: WithScores) -> tuple[WithScores, PyTree, Array]:
        walk, state = self.walk, carry.state
        following, record = walk.model._recorded_step(key, state)

        are_apart = walk.controls is not None and not walk.sees_transitions

        def of_parameters(walk: Averaging) -> tuple[Array, Gains]:
            log_prob = chain.checked_log_prob(walk.model, state, record)
            return log_prob, (walk.plain_gains if are_apart else walk.gains)(state, following, True)

        gains, ended = walk.gains(state, following, timed=True), walk.ends(state, following)

        def update(before: Array, step: tuple[Array, Gains]) -> tuple[Array, Gains]:
            own, direct = step
            # A reward on states cannot depend on the next step, whose score would add noise.
            score = before + own if walk.sees_transitions else before
            slopes = jax.tree.map(lambda slope, x: slope + x[..., None] * score, direct, gains)
            return jnp.where(ended, own if self.random_restart else 0, before + own), slopes

        steps = self.varied.slopes(of_parameters, walk)
        if are_apart and walk.controls is not None:
            pairs = zip(self.varied.leaves, steps, strict=True)
            steps = [(x[0], walk.controls.slopes_beside(walk, state, at, x[1])) for at, x in pairs]
        scores, slopes = zip(*map(update, carry.scores, steps), strict=True)
        in_weights = None if walk.controls is None else walk.controls.in_weights(walk.model, state)
        return WithScores(following, list(scores)), (gains, list(slopes), in_weights), ended


@final
class PathDerivative(_Sloped):
    """Carries the slopes of a real state along its path."""

    def __check_init__(self) -> None:
        state = self.walk.start(jnp.int32(0))
        if not all(map(is_float, jax.tree.leaves(state))):
            raise TypeError(
                'derivative="path" needs a state made of floats: whole numbers do not move '
                'with the parameters. Use derivative="likelihood".'
            )
        if _moves_table(self.walk.model, self.varied, state, _WEIGHTS):
            raise TypeError(
                'derivative="path" misses parameters that set the chances of events. Use '
                'derivative="likelihood".'
            )
        _refuse_jumps(lambda x, _: _rewards(self.walk, x), state, state)
        check_smooth(_rewards, self.walk, self.varied, state)

    def start(self, lane: Int[Array, ""]) -> WithScores:
        state = self.walk.start(lane)

        def still(zeros: Array) -> State:
            return jax.tree.map(lambda x: jnp.zeros(x.shape + zeros.shape, x.dtype), state)

        return WithScores(state, list(map(still, self.varied.zeros(self.walk))))

    def advance(self, key: PRNGKeyArray, carry: WithScores) -> tuple[WithScores, PyTree, Array]:
        def step(walk: Averaging, state: State) -> tuple[State, Gains]:
            following = chain.checked_step(walk.model, key, state)
            return following, walk.gains(state, following, timed=True)

        def push(index: int, motion: State) -> tuple[State, Gains]:
            function, leaf = Varied.partial(step, self.walk, index), Varied.flat(self.walk, index)
            along = jax.vmap(lambda *x: jax.jvp(function, (leaf, carry.state), x)[1], -1, -1)
            return along(jnp.eye(leaf.size, dtype=leaf.dtype), motion)

        following, gains = step(self.walk, carry.state)
        motions, slopes = zip(*map(push, self.varied.leaves, carry.scores), strict=True)
        ended = self.walk.ends(carry.state, following)
        return WithScores(following, list(motions)), (gains, list(slopes), None), ended


def differentiable(
    placement: Placement,
    run: Callable[..., tuple[Tally, PyTree]],
    walk: Averaging,
    derivative: str,
    random_restart: bool,
    *others: Any,
) -> tuple[Tally, Array, PyTree]:
    """`run(job, *others)` for the walk, with totals that can be differentiated.

    `run` returns the job's tally and anything else. Each lane also gets a likelihood: it
    is 1, and its derivative is the score of the lane's last cycle.
    """
    walk = walk.replace(model=expose(walk.model, walk.start(jnp.int32(0)), placement.has_threads))

    moving = walk.controls
    if moving is not None:
        # Their weights are many and enter linearly, so they are cheaper to follow apart.
        arrays, rest = eqx.partition(moving, eqx.is_array)
        walk = walk.replace(controls=eqx.combine(jax.lax.stop_gradient(arrays), rest))

    def plain(walk: Averaging, *others: Any) -> tuple[PyTree, PyTree]:
        tally, extras = run(walk, *others)
        steps = tally.steps.to_float()
        gains = tally.totals if tally.totals.time is not None else tally.totals._replace(time=steps)
        in_weights = None if moving is None else jnp.zeros((len(steps), moving.features.size))
        return (gains, jnp.ones_like(steps)), (tally._replace(totals=in_weights), extras)

    def sloped(varied: Varied, walk: Averaging, *others: Any) -> tuple[PyTree, list, PyTree]:
        if derivative == "path":
            job = PathDerivative(walk, varied)
        else:
            job = LikelihoodRatio(walk, varied, random_restart)
        tally, extras = run(job, *others)
        (gains, slopes, in_weights), (state, scores) = tally.totals, tally.carry
        ones = jnp.ones_like(gains.time)
        if derivative == "path":
            scores = varied.zeros(walk, ones.shape)
        rest = tally._replace(totals=in_weights, carry=state)
        return (gains, ones), list(zip(slopes, scores, strict=True)), (rest, extras)

    (gains, likelihoods), (tally, extras) = with_jacobian(plain, sloped, walk, *others)
    if moving is not None:
        shifts = product(tally.totals, (moving.weights - walk.controls.weights).T)
        controlled = jax.tree.map(jnp.add, gains.reward[1], unflatten(shifts, walk.reward.results))
        gains = gains._replace(reward=(gains.reward[0], controlled))
    return tally._replace(totals=gains), likelihoods, extras
