"""The exact law of a chain at given times."""

from typing import Any, final

import equinox as eqx
import jax
import jax.core
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..._core.chain import Chain
from ..._core.checks import check_count, is_traced, is_transformed, namespace
from ..._core.settings import standard_settings
from ..._core.states import one_like
from ..._core.types import Reward, State
from ..._engine.functions import TracedFunction
from ..._linalg.arrays import at_each, computed, widened, without_derivatives
from ..._linalg.listable import check_listable
from ..cosimla.truncation import MAX_STATES
from ..exact.distribution import centred_mean
from ..shared.rewards import always, has_transitions, map_reward, weighted_sum
from ..shared.times import Times
from ..steady_state.case import Unsuitable, why_unlistable
from .exact import with_derivative
from .growing import Limits, Solved, solved
from .question import Question

# The mass that may be lost: as a rule, and from a set that is already large.
_NEGLIGIBLE, _TOLERABLE = 1e-15, 1e-10


@final
class TransientDistribution(eqx.Module):
    """The law of a chain at given times. That at a single time can be a `start`.

    Attributes:
        states: The states, sorted and stacked along a leading axis.
        probabilities: The chance of each, after an axis of times if there are several.
        times: As they were given.
        lost: The chance of having left `states` by each time, which bounds the error of
            every probability. It is 0 if all states were listed.
    """

    states: State
    probabilities: Float[Array, "*times states"]
    times: Float[Array, "*times"]
    lost: Float[Array, "*times"]

    def expect(self, reward: Reward) -> PyTree[Float[Array, "..."]]:
        """The mean at each time of a function of the state, or of a pytree of them."""
        if has_transitions(reward):
            raise ValueError(
                "A reward on transitions has no value at an instant. For its total, call "
                "jaxmc.transient with cumulative=True."
            )
        chances = self.probabilities if is_transformed() else widened(self.probabilities)

        def weighted(values: Any) -> Array:
            if is_traced(chances):
                each = jax.vmap(centred_mean, (0, None)) if chances.ndim > 1 else centred_mean
                return each(chances, values)
            xp = namespace(chances, values)
            if xp is np and not np.isfinite(values).all():
                # Such a value counts only at the times when its state has a chance.
                return jax.device_put(np.apply_along_axis(weighted_sum, -1, chances, values))  # pyright: ignore[reportCallIssue, reportArgumentType]
            is_reached = (chances != 0).reshape(-1, len(values)).any(0)
            values = xp.where(is_reached.reshape(-1, *[1] * (values.ndim - 1)), values, 0)
            return jax.device_put(xp.tensordot(chances, values, 1))

        def mean(function: Any) -> PyTree:
            function = TracedFunction(function, one_like(self.states), sources=[reward])
            return jax.tree.map(weighted, computed(at_each, function, self.states))

        return map_reward("reward", reward, mean, mean)


@standard_settings()
def transient_distribution(
    model: Chain, times: Any, *, start: Any = None, max_states: int = MAX_STATES
) -> TransientDistribution:
    """Solve for the chance of each state at given times.

    It lists the states on the host, and solves in float64. For an infinite chain the list grows
    until next to no mass leaves it. It can be differentiated, but not inside `jit` or `vmap`.

    >>> coin = jaxmc.models.FiniteChain([[0.5, 0.5], [0.0, 1.0]])
    >>> jaxmc.transient_distribution(coin, [0, 2]).probabilities.tolist()
    [[1.0, 0.0], [0.25, 0.75]]

    Args:
        model: A `DTMC` or `CTMC` whose state is made of integers or booleans.
        times: One time, or a vector of them in any order.
        start: The first state, or a distribution. By default, the model's own.
        max_states: A law that needs more states than this is an error.

    Returns:
        A `TransientDistribution`, with `states`, `probabilities`, `times`, `lost` and `expect`.
    """
    if isinstance(model, Chain) and not hasattr(model, "transitions"):
        raise TypeError(
            f"transient_distribution needs the model's transitions, which {type(model).__name__} "
            "lacks. Subclass jaxmc.DTMC or jaxmc.CTMC, or use transient, which simulates."
        )
    model, grid = check_listable(model, "transient_distribution"), Times.of("times", times)
    limits = Limits.forced(check_count("max_states", max_states))
    question = Question(model, always, start=start, cumulative=False, times=grid, is_law=True)
    if why := why_unlistable(question.model, question.starts.states):
        raise TypeError(f"There is no exact law: {why}. Use transient, which simulates.")
    if is_traced(known := without_derivatives(question)):
        raise TypeError(
            "transient_distribution lists states on the host, so it cannot be traced by jit or "
            "vmap. Call it outside, or use transient with num_paths."
        )

    def is_enough(found: Solved, at_a_pinch: bool) -> bool:
        allowed = max(_TOLERABLE if at_a_pinch else _NEGLIGIBLE, found.solution.error.max())
        return found.solution.lost.max() <= allowed

    with jax.core.eval_context():
        try:
            found = solved(known, limits, is_enough)
        except Unsuitable as failure:
            raise ValueError(
                f"The law could not be found: {failure}. Ask for earlier times, raise max_states, "
                "or use transient, which simulates."
            ) from None
        count = found.num_states

        def read(totals: np.ndarray) -> np.ndarray:
            return totals[:, :count][grid.places]

        states = jax.tree.map(lambda x: x[:count], found.listed.states)
        fields = states, read(found.solution.totals), grid.ascending[grid.places]
        states, chances, times, lost = jax.device_put((*fields, found.solution.lost[grid.places]))
    if is_traced(question):
        chances = with_derivative(chances, question, found, read)
    return TransientDistribution(states, chances, times, lost)
