"""The derivative of a prediction, by asking it of a chain that carries its own score."""

import itertools
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._core import chain
from ..._core.chain import CTMC
from ..._core.types import State
from ..._engine.derivatives import Varied
from ..gradients.scores import WithScores, check_likelihood, check_smooth
from .questions import Question


@final
class ScoredQuestion(eqx.Module):
    """A `Question` whose positions are states `WithScores`.

    Its target is the plain one f, followed for each varied leaf by df + f S and by S.
    """

    plain: Question
    varied: Varied
    random_restart: bool

    def __check_init__(self) -> None:
        plain, model = self.plain, self.plain.model
        state = chain.start_state(model, None)
        check_likelihood(plain, self.varied, state)
        if chain.defines(model, "holding_time") and not isinstance(model, CTMC):
            raise TypeError(
                "A prediction over fixed holding times cannot be differentiated: it jumps as they "
                "change. Write the model as a CTMC, or count the horizon in steps."
            )
        check_smooth(lambda q, x: (q.targets(x), q.matches(x) * 1.0), plain, self.varied, state)

    def __getattr__(self, name: str) -> Any:
        if name in ("model", "observed", "horizons", "num_paths", "reach", "is_pilot"):
            return getattr(self.plain, name)
        raise AttributeError(name)

    def begin(self, state: State) -> WithScores:
        return WithScores(state, self.varied.zeros(self.plain))

    def state(self, position: WithScores) -> State:
        return position.state

    def step(self, key: PRNGKeyArray, position: WithScores) -> WithScores:
        following, record = self.model._recorded_step(key, position.state)
        own = self.varied.slopes(
            lambda q: chain.checked_log_prob(q.model, position.state, record), self.plain
        )
        return WithScores(following, jax.tree.map(jnp.add, position.scores, own))

    def restart(self, position: WithScores, following: WithScores) -> WithScores:
        if not self.random_restart:
            return self.begin(following.state)
        own = jax.tree.map(jnp.subtract, following.scores, position.scores)
        return WithScores(following.state, own)

    def weighted(self, position: WithScores, power: Array | float) -> WithScores:
        """With the score of the holding time to this power added."""
        state, scores = position
        own = self.varied.slopes(
            lambda q: jnp.log(chain.checked_holding_time(q.model, state)), self.plain
        )
        return WithScores(state, jax.tree.map(lambda score, x: score + power * x, scores, own))

    def matches(self, position: WithScores) -> Bool[Array, " observed"]:
        return self.plain.matches(position.state)

    def targets(self, position: WithScores) -> Float[Array, " k"]:
        state, scores = position
        values, score = self.plain.targets(state), jnp.concatenate(scores)
        direct = jnp.concatenate(self.varied.slopes(lambda q: q.targets(state), self.plain), axis=1)
        return jnp.concatenate([values, (direct + values[:, None] * score).ravel(), score])

    def separate(self, futures: Array, visits: Array) -> tuple[Array, list[Array]]:
        """The plain sums, and slopes for them that give the ratio its derivative.

        The visits' own slopes are folded in, as the scores times the estimate.
        """
        sizes = [zero.size for zero in self.varied.zeros(self.plain)]
        count = sum(sizes)
        width = (futures.shape[-1] - count) // (count + 1)
        values, slopes, scores = jnp.split(futures, [width, futures.shape[-1] - count], axis=-1)
        weights = visits.sum((0, 1))[:, None, None, None] * self.num_paths
        ratio = jnp.nan_to_num(values.sum((0, 1)) / weights)
        slopes = slopes.reshape(*values.shape, count) - ratio[..., None] * scores[..., None, :]
        return values, jnp.split(slopes, list(itertools.accumulate(sizes))[:-1], axis=-1)
