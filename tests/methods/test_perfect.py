import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxmc import (
    SimulationError,
    batch_means,
    coupling_time,
    models,
    perfect_sample,
    stationary_distribution,
)
from tests.support import KEY, Lookup, assert_agrees, chain_with, identity, slow

DRAWS = 5000


def chi_square_p(draws, law):
    draws, states = (np.reshape(x, (len(x), -1)) for x in (draws, law.states))
    counts = (draws[:, None] == states).all(2).sum(0)
    expected = np.asarray(law.probabilities, float)
    return stats.chisquare(counts, len(draws) * expected / expected.sum()).pvalue


@pytest.mark.slow
def test_tandem_draws_pass_a_test_that_forward_coupling_fails():
    model = models.TandemQueues(2, 4)
    law = stationary_distribution(model)
    assert chi_square_p(perfect_sample(KEY, model, DRAWS).states, law) > 1e-4

    def where_they_meet(key):
        def advance(loop):
            key, step_key = jax.random.split(loop[0])
            return key, model.step(step_key, loop[1]), model.step(step_key, loop[2])

        return jax.lax.while_loop(lambda x: jnp.any(x[1] != x[2]), advance, (key, *model.bounds()))[
            1
        ]

    assert (
        chi_square_p(jax.jit(jax.vmap(where_they_meet))(jax.random.split(KEY, DRAWS)), law) < 1e-20
    )


@pytest.mark.parametrize(
    "build",
    [
        lambda: models.JacksonNetwork(
            [1, 0.5], [1, 2], [[0, 0.7], [0.2, 0]], servers=[2, 1], capacities=[3, 2]
        ),
        slow(lambda: models.BirthDeath([1, 5, 0.5], [2, 3, 1])),
    ],
)
@pytest.mark.slow
def test_a_uniformised_ctmc_keeps_its_law_in_time(build):
    model = build()
    law, uniformised = stationary_distribution(model), models.Uniformized(model)
    assert chi_square_p(perfect_sample(KEY, uniformised, DRAWS).states, law) > 1e-4
    np.testing.assert_allclose(
        stationary_distribution(uniformised).probabilities, law.probabilities, 1e-5
    )


@pytest.mark.slow
def test_slow_draws_do_not_depend_on_their_company_and_need_no_warmup():
    model = models.TandemQueues(1, 40)  # A fair walk, uniform on 0 to 40.
    few, many = (perfect_sample(KEY, model, count).states for count in (3, 1000))
    np.testing.assert_array_equal(few, many[:3])
    assert_agrees(
        batch_means(KEY, model, identity, num_steps=20, num_chains=1000, warmup=0, start=many), [20]
    )


def test_the_coupling_time_of_a_fair_walk():
    # The gap closes by one for each new extreme of the walk, which takes 1 + 2 + ... + n steps.
    estimate = coupling_time(KEY, models.TandemQueues(1, 10), 4000)
    assert_agrees(estimate, 55, precision=0.02)
    assert estimate.diagnostics["times"].min() >= 10


@pytest.mark.parametrize("method", [perfect_sample, coupling_time])
def test_failures(method):
    with pytest.raises(SimulationError, match="had not met after 1,000 steps"):
        method(KEY, Lookup(np.array([0, 1])), 10, max_steps=1000)
    with pytest.raises(SimulationError, match="not monotone"):
        method(KEY, Lookup(np.array([1, 0])), 10)


def test_what_cannot_be_sampled():
    with pytest.raises(TypeError, match="Uniformized"):
        perfect_sample(KEY, models.MMc(1, 2, capacity=3), 10)
    with pytest.raises(TypeError, match="pass max_rates"):
        models.Uniformized(models.MM1(1, 2))
    with pytest.raises(SimulationError, match="Pass larger max_rates"):
        perfect_sample(KEY, models.Uniformized(models.MMc(1, 2, 2, capacity=3), [1, 2]), 10)


def test_rounding_may_swap_real_paths_that_are_about_to_meet():
    def model(step):
        return chain_with(step, 1.0, bounds=lambda: (0.5, 3.0))

    rising = model(lambda key, x: (2 + jax.random.uniform(key)) * x / (1 + x))
    assert coupling_time(KEY, rising, 1000).to_frame().shape == (1, 4)
    with pytest.raises(SimulationError, match="not monotone"):
        coupling_time(KEY, model(lambda key, x: 1e-4 / (1 + x)), 1000)
