"""A comparison that Python answers by itself, whatever the state, must not pass unnoticed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import pytest

import jaxmc
from tests.support import KEY, chain_with

RATINGS = jaxmc.models.FiniteChain([[0.5, 0.5], [0.25, 0.75]], labels=["A", "D"])


class Pair(NamedTuple):
    first: int
    second: int


@pytest.mark.parametrize(
    "call",
    [
        lambda: jaxmc.hitting_probability(KEY, RATINGS, lambda x: x == "D", within=5),
        lambda: jaxmc.hitting_time(KEY, RATINGS, lambda x: x in ("D", "A")),
        lambda: jaxmc.steady_state(KEY, RATINGS, lambda x: jnp.where(x != "D", 1.0, 5.0)),
        lambda: jaxmc.steady_state(KEY, RATINGS, jaxmc.on_transition(lambda x, y: y == "D")),
        lambda: jaxmc.predict(KEY, RATINGS, lambda x: x == "D", True, horizon=1, num_cycles=100),
    ],
)
def test_a_label_is_not_a_state(call):
    with pytest.raises(TypeError, match=r"model.index\('D'\)"):
        call()


@pytest.mark.parametrize("state", [(0, 0), {"jobs": 0}, Pair(0, 0)])
@pytest.mark.parametrize("test", [lambda x: x == 0, lambda x: x != [0, 0]])
def test_a_state_of_several_parts_is_not_a_number(state, test):
    with pytest.raises(TypeError, match="parts one by one"):
        jaxmc.hitting_time(KEY, chain_with(lambda key, x: x, state), test)


def test_a_reward_that_also_uses_the_state_draws_a_warning():
    law = jaxmc.stationary_distribution(RATINGS)
    with pytest.warns(RuntimeWarning, match="model.index"):
        law.expect(lambda x: jnp.array([3.0, 6.0])[x] * (x != "D"))


def test_constants_and_comparisons_that_can_hold_pass():
    rewards = [
        lambda x: 1.0,
        lambda x: False,
        lambda x: x == RATINGS.index("D"),
        lambda x: jax.tree.map(lambda part: part == 0, x),
    ]
    means = jaxmc.stationary_distribution(RATINGS).expect(rewards)
    assert list(map(float, means)) == pytest.approx([1, 0, 2 / 3, 1 / 3])
