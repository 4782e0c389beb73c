"""Derivatives of simulated answers: each reading is weighted by the score of its path so far."""

from collections.abc import Callable
from typing import NamedTuple, final

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ..._core import chain, states
from ..._core.types import State
from ..._engine.derivatives import Varied
from ..._engine.jobs import Job
from ..gradients.scores import check_likelihood, check_smooth, moves
from ..gradients.smoothness import has_floats
from .paths import Move, Paths, Walker
from .question import Question

MOVING_TARGET = (
    "The likelihood ratio gives no derivative in a threshold of target or avoid. Take the "
    "difference of runs at two thresholds, with one key and num_paths. For the derivatives in "
    "other parameters, hold the threshold fixed with jax.lax.stop_gradient."
)


class Slopes(NamedTuple):
    """In all the varied numbers, along a last axis."""

    score: Float[Array, " varied"]  # Of the path's log-likelihood.
    weight: Float[Array, " varied"] | None  # Of the logarithm of its weight.
    earned: Float[Array, "columns varied"] | None  # Along the path as it is.


class Scored(NamedTuple):
    walker: Walker
    slopes: Slopes


@final
class ScoredPaths(Job):
    """Its gains are a reading and a count of 1, each followed by its slopes.

    The count's slope is the score. Dividing by the count thus centres the reading, which
    removes much of the noise.
    """

    paths: Paths
    varied: Varied  # Among the leaves of the question.

    def __check_init__(self) -> None:
        question, varied = self.paths.question, self.varied
        state = self.paths.start(jnp.int32(0)).state
        check_likelihood(question, varied, state)
        check_differentiable(question, varied, state)

    def start(self, lane: Int[Array, ""]) -> Scored:
        first = self.paths.firsts[lane % len(self.paths.firsts)]
        return Scored(self.paths.start(lane), self._first_slopes(first))

    def advance(self, key: PRNGKeyArray, carry: Scored) -> tuple[Scored, PyTree, Array]:
        paths, (walker, (score, of_weight, of_earned)) = self.paths, carry
        move = paths.move(key, walker, is_recorded=True)
        following, seen = paths.booked(walker, move)

        def of_question(question: Question) -> tuple[Array, Array, Array]:
            amounts, drop = Paths(question, paths.firsts).earnings(walker.state, move)
            kept = jnp.log1p(-jnp.where(move.moves, drop, 0))
            return _log_likelihood(question, walker.state, move), amounts, kept

        own, direct, of_kept = self._slopes(of_question)
        if walker.weight is not None and of_weight is not None:
            amounts = paths.earnings(walker.state, move)[0]
            direct = walker.weight.rounded * (direct + amounts[:, None] * of_weight)
            of_weight = of_weight + of_kept
        if of_earned is not None:
            direct = of_earned = of_earned + direct
        score = score + own
        slopes = jnp.concatenate([direct + seen[:, None] * score, score[None]])
        row = jnp.concatenate([jnp.append(seen, 1)[:, None], slopes], 1)
        after = Slopes(score, of_weight, of_earned)
        after = states.select(move.ends, self._first_slopes(move.restart), after)
        return Scored(following, after), paths.in_row(walker, move, row.ravel()), move.ends

    def diagnose(self, carry: Scored, totals: PyTree) -> Int[Array, ""]:
        return self.paths.diagnose(carry.walker, totals)

    def _slopes(self, function: Callable[[Question], PyTree]) -> PyTree:
        parts = self.varied.slopes(function, self.paths.question)
        return jax.tree.map(lambda *x: jnp.concatenate(x, -1), *parts)

    def _first_slopes(self, start: Int[Array, ""]) -> Slopes:
        question = self.paths.question
        score = zeros = jnp.concatenate(self.varied.zeros(question))
        if len(question.starts.probabilities) > 1:
            score = self._slopes(lambda x: jnp.log(jnp.asarray(x.starts.probabilities)[start]))
        earned = jnp.zeros(question.amounts.results.shape + zeros.shape)
        return Slopes(
            score=score,
            weight=None if question.rate is None else zeros,
            earned=earned if question.cumulative else None,
        )


def _log_likelihood(question: Question, state: State, move: Move) -> Float[Array, ""]:
    model = question.model
    if move.draw.record is None:
        return jnp.zeros(())
    log_prob = chain.checked_log_prob(model, state, move.draw.record)
    if question.rate is not None:
        # The last transition is rewarded, although the path ends with it.
        return jnp.where(move.is_still, 0, log_prob)
    if question.times is None or not model._has_exponential_stays:
        return jnp.where(move.moves, log_prob, 0)
    mean = chain.checked_holding_time(model, state)
    lasted = jnp.where(move.is_still, 0, -move.time / mean)
    return lasted + jnp.where(move.moves, log_prob - jnp.log(mean), 0)


def check_differentiable(question: Question, varied: Varied, state: State) -> None:
    """Refuse the ways in which a parameter can move an answer by jumps along a path."""
    one, is_real = jnp.ones(()), has_floats(state)
    # Before the reward, which for a hitting probability is the target itself.
    if is_real and moves(lambda x: x.stops, question, varied.leaves):
        raise TypeError(MOVING_TARGET)
    has_fixed_stays = question.times is not None and not question.model._has_exponential_stays
    if has_fixed_stays and moves(lambda x: x.model.holding_time(state), question, varied.leaves):
        raise TypeError(
            "There is no derivative in a holding time that is not random: the state at a "
            "given time changes by jumps. Hold it fixed with jax.lax.stop_gradient."
        )
    if is_real and moves(lambda x: x.starts.states, question, varied.leaves):
        raise TypeError(
            "The likelihood ratio gives no derivative in a real-valued start. Hold it fixed "
            "with jax.lax.stop_gradient."
        )
    check_smooth(lambda x, y: x.amounts(y, y, one, one), question, varied, state)
