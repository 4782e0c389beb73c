import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxmc import SimulationError, batch_means, models, on_transition, simulate
from tests.support import KEY, Queue, assert_agrees, chain_with, identity


@pytest.mark.filterwarnings("ignore:Neighbouring batches")
@given(st.integers(4, 250), st.integers(0, 500))
def test_one_chain_is_the_textbook_estimate_on_the_simulated_path(batch, warmup):
    steps = 8 * batch
    path = np.asarray(simulate(KEY, Queue(0.3), 2500, start=5).states)
    means = path[warmup : warmup + steps].reshape(8, batch).mean(1)
    estimate = batch_means(
        KEY, Queue(0.3), identity, num_steps=steps, num_batches=8, warmup=warmup, start=5
    )
    half = stats.t.ppf(0.975, 7) * stats.sem(means)
    np.testing.assert_allclose(
        estimate.interval(), means.mean() + half * np.array([-1, 1]), atol=1e-4
    )
    assert estimate.num_steps == steps


def test_no_step_is_lost_when_the_batches_do_not_divide_the_run():
    path = simulate(KEY, Queue(0.3), 1000).states
    estimate = batch_means(KEY, Queue(0.3), identity, num_steps=1001, warmup=0, num_batches=7)
    assert estimate.value == pytest.approx(float(path.mean()))


def test_the_error_matches_the_known_variance_of_an_ar1_mean():
    estimate = batch_means(KEY, models.AR1(0.8, mean=2), identity, num_steps=4000, num_chains=1000)
    assert_agrees(estimate, 2)
    # With 1,000 batches the standard error is itself known to 2.2%.
    assert estimate.stderr == pytest.approx(1 / (1 - 0.8) / 4e6**0.5, rel=0.1)


def test_continuous_time_is_weighted_by_time():
    estimate = batch_means(KEY, models.MM1(1, 2), identity, num_steps=10**5, num_chains=4)
    assert_agrees(estimate, 1)  # The jump chain's mean is 1.5.


def test_littles_law_through_a_transform():
    estimate = batch_means(
        KEY,
        models.MM1(1, 3),
        (identity, on_transition(lambda x, y: y > x)),
        transform=lambda means: means[0] / means[1],
        num_steps=10**4,
        num_chains=40,
    )
    assert_agrees(estimate, 0.5)


def test_the_jackknife_removes_the_bias_of_a_transform(x64):
    def squared_mean(key):
        options = {"num_steps": 8, "num_batches": 8, "warmup": 1, "transform": jnp.square}
        return batch_means(key, models.AR1(0), identity, **options).value

    values = jax.vmap(squared_mean)(jax.random.split(KEY, 2000))
    assert abs(values.mean()) < 4.5 * stats.sem(values) < 1 / 8 / 4  # Plug-in bias: 1/8.


def test_an_absorbed_chain_averages_its_last_state():
    model = models.FiniteCTMC([[-1, 1], [0, 0]])
    rewards = identity, on_transition(lambda x, y: 1)
    assert batch_means(KEY, model, rewards, num_steps=1000).value == (1, 0)


def test_an_absorbed_chain_warns_if_its_start_leads_to_another_end():
    model = models.FiniteCTMC([[-2, 1, 1, 0], [0, 0, 0, 0], [0, 0, 0, 0], [0, 0, 1, -1]])
    with pytest.warns(RuntimeWarning, match="can also be trapped at state [12]"):
        batch_means(KEY, model, identity, num_steps=1000)
    assert batch_means(KEY, model, identity, num_steps=1000, start=3).value == 2


def test_short_batches_draw_a_warning():
    with pytest.warns(RuntimeWarning, match="Raise num_steps"):
        batch_means(KEY, models.AR1(0.99), identity, num_steps=80, num_chains=50, num_batches=8)


def test_a_short_warmup_draws_a_warning():
    options = {"num_steps": 2000, "num_chains": 200, "start": 60}
    with pytest.warns(RuntimeWarning, match="Raise warmup"):
        batch_means(KEY, Queue(0.4), identity, warmup=0, **options)
    assert_agrees(batch_means(KEY, Queue(0.4), identity, warmup=2000, **options), 2)


@pytest.mark.slow
def test_one_float32_chain_past_2_to_the_32_steps():
    model = chain_with(lambda key, x: jax.random.bernoulli(key, 0.25), False)
    estimate = batch_means(KEY, model, identity, num_steps=2**32 + 5, warmup=1)
    assert estimate.num_steps == 2**32 + 5
    assert_agrees(estimate, 0.25, precision=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_steps": 0}, "num_steps must be at least 1"),
        ({"num_steps": 10, "num_batches": 11}, "too few for 11 batches"),
        ({"num_steps": 10, "num_batches": 1}, "One batch gives no standard error"),
        ({"num_steps": 10, "warmup": -1}, "warmup must be at least 0"),
        ({"num_steps": 10, "warmup": 0.1}, "warmup must be a whole number"),
        ({"num_steps": 10, "num_chains": 2**21}, "num_chains must be at most"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        batch_means(KEY, Queue(0.4), identity, **options)


def test_drift_shows_in_a_mean_over_rare_events():
    def step(key, x):
        return x[0] + 1, jax.random.bernoulli(key, 0.002)

    model = chain_with(step, (jnp.int32(0), jnp.bool(False)))
    rare = on_transition(lambda x, y: y[0], given=lambda x, y: y[1])
    with pytest.raises(SimulationError, match="moved steadily"):
        batch_means(KEY, model, rare, num_steps=16_384, num_chains=256)
