import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc import SimulationError, models, truncate
from tests import published
from tests.support import Queue, Walk, chain_with


def test_exit_states_are_only_part_of_the_boundary():
    truncation = truncate(published.two_nodes(0.8, 0.5), lambda x: x.sum() <= 10)
    assert truncation.states.tolist() == [[a, b] for a in range(11) for b in range(11 - a)]
    assert truncation.exit_states.tolist() == [[0, 11], [11, 0]]


def test_a_pytree_state_and_a_predicate_that_holds_the_whole_chain():
    truncation = truncate(published.Tandem(5), lambda state: state.first >= 0)
    assert (truncation.num_states, truncation.num_exits) == (66, 0)
    assert set(truncation.states.phase.tolist()) == {1, 2}


def test_a_number_of_states_favours_the_likely_ones():
    network = models.JacksonNetwork([0.9, 0.2], [1, 1], np.zeros((2, 2)))
    jobs = np.asarray(truncate(network, 300).states)
    assert len(jobs) == 300
    outside = 1 - np.sum(0.1 * 0.9 ** jobs[:, 0] * 0.8 * 0.2 ** jobs[:, 1])
    best = np.sort(np.outer(0.1 * 0.9 ** np.arange(300), 0.8 * 0.2 ** np.arange(300)).ravel())[
        :-300
    ].sum()
    assert outside < 2 * best  # The 300 nearest states would leave 300 times as much.


def test_a_number_of_states_finds_a_mode_far_from_the_start():
    jobs = truncate(models.MMc(1000, 1, math.inf), 200).states
    assert stats.poisson.pmf(jobs, 1000).sum() > 0.99


def test_weights_matter_only_in_states_that_are_reached():
    model = chain_with(
        None, base=jaxmc.CTMC, transitions=lambda x: ([x + 1, x - 1], [40.0 - x, 1.0 * x])
    )
    assert truncate(model, 100).states.tolist() == list(range(41))


def test_a_predicate_that_admits_infinitely_many_states():
    with pytest.raises(ValueError, match=r"more than 50,000 states.*max_states"):
        truncate(Walk(0.4, 0.6), lambda x: x >= 0, max_states=50_000)


@pytest.mark.parametrize(
    ("model", "inside", "error", "message"),
    [
        (Queue(0.4), 10, TypeError, "needs the model's transitions"),
        (Walk(0.4, 0.5), 10, SimulationError, "sum to 0.9 at state 0"),
        (Walk(0.4, 0.6), 0, ValueError, "at least 1"),
        (Walk(0.4, 0.6), lambda x: x > 3, ValueError, "starts at state 0"),
        (Walk(0.4, 0.6), lambda x: x + 3, TypeError, "one boolean"),
        (
            models.FiniteChain([[0, 0.5, 0.5], [0, 1, 0], [0, 0, 1]]),
            3,
            ValueError,
            "not irreducible",
        ),
    ],
)
def test_bad_arguments(model, inside, error, message):
    with pytest.raises(error, match=message):
        truncate(model, inside)


def test_a_traced_model_is_refused():
    with pytest.raises(TypeError, match="truncate outside"):
        jax.jit(lambda p: truncate(Walk(p, 1 - p), 10))(jnp.asarray(0.4))
