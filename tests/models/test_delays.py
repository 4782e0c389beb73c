import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc import SimulationError, Status, batch_means, quantile, regenerative, simulate
from jaxmc.models import (
    MM1,
    CyclicQueue,
    Delays,
    Exponential,
    FiniteCTMC,
    QueueingNetwork,
    Uniform,
    Uniformized,
)
from tests.support import KEY, Ring, assert_agrees, coverage, over_keys, slow


def stays(model=None, **options):
    options.setdefault("max_in_progress", 48)
    return Delays(model or MM1(1.0, 2.0), lambda x, y: y > x, lambda x, y: y < x, **options)


def round_trips(model, population):
    """From joining the first queue to joining it again. All jobs are on one at the start."""

    def joins(_, after):
        return after.event == 1

    return Delays(model, joins, joins, in_progress=population, max_in_progress=population)


@pytest.mark.slow
def test_mean_tail_and_quantiles_of_a_delay_inside_a_cycle():
    model = stays()  # The time in the system is exponential, of mean 1.
    rewards = {
        "mean": model.delay(),
        "tail": model.delay(lambda d: d > jnp.array([1, 2])),
        "jobs": lambda s: s.state,
    }
    exact = {"mean": 1, "tail": np.exp([-1, -2]), "jobs": 1}
    assert_agrees(regenerative(KEY, model, rewards, num_cycles=10**5), exact)
    levels = np.array([0.5, 0.9])
    found = quantile(KEY, model, model.delay(), levels, num_steps=10_000, num_chains=32)
    assert_agrees(found, -np.log1p(-levels))


def test_delays_are_those_of_the_path():
    path = jax.device_get(simulate(KEY, stays(), 500))
    times, change = path.times[1:], np.diff(path.states.state)
    ends = times[change < 0]
    delays = path.states.delay[path.states.ended]
    np.testing.assert_allclose(delays, ends - times[change > 0][: len(ends)], atol=1e-4)


def test_one_delay_at_a_time_passes_over_other_marks():
    model = Delays(Ring(10), lambda x, y: y % 2 == 1, lambda x, y: y >= 7, overlapping=False)
    states = jax.device_get(simulate(KEY, model, 12).states)
    assert states.delay[states.ended].tolist() == [6, 1]


def test_a_point_is_kept_only_when_the_delays_of_the_last_have_ended():
    model = round_trips(CyclicQueue(Uniform(0, 1), Uniform(0, 2), 3), 3)
    path = simulate(KEY, model, 2000)
    states, times = jax.device_get((path.states, path.times))
    kept, began = times[states.span.regenerated], (times - states.delay)[states.ended]
    crossed = np.searchsorted(kept, times[states.ended]) - np.searchsorted(kept, began + 1e-3)
    assert crossed.max() == 1
    assert 50 < len(kept) < np.sum((states.state.discrete[:-1] == 0) & (states.state.event[1:] > 0))


# By the product form, 4 jobs pass at rate 2 * 15 / 31; Little's law gives the round trip.
CYCLIC, ROUND_TRIP = (Exponential(2.0), Exponential(1.0), 4), 4 * 31 / 30


@pytest.mark.long_run
@pytest.mark.parametrize(
    "run",
    [
        lambda key, m: regenerative(key, m, m.delay(), num_cycles=640, num_lanes=32),
        lambda key, m: batch_means(key, m, m.delay(), num_steps=256, num_chains=32, warmup=64),
        slow(lambda key, m: regenerative(key, m, m.delay(), num_cycles=512, num_lanes=512)),
    ],
    ids=["regenerative", "batch means", "one cycle a lane"],
)
def test_intervals_cover_delays_that_span_cycles(run):
    model = round_trips(CyclicQueue(*CYCLIC), 4)
    assert 0.93 <= coverage(over_keys(lambda key: run(key, model), 2000), ROUND_TRIP) <= 0.97


@pytest.mark.slow
def test_the_error_is_the_one_dependent_one():
    model = round_trips(CyclicQueue(*CYCLIC), 4)
    states = jax.device_get(simulate(KEY, model, 10**6).states)
    cycle = np.cumsum(states.span.regenerated) - states.span.regenerated
    sums, counts = (np.bincount(cycle, x)[1:-1] for x in (states.delay, states.ended))
    right, naive = (jaxmc.stats.ratio(sums, counts, one_dependent=x) for x in (True, False))
    lanes = regenerative(KEY, model, model.delay(), num_cycles=len(sums), num_lanes=2048)
    # A standard error from 2,048 lanes is itself good to 1.6%.
    assert lanes.stderr == pytest.approx(right.stderr, rel=0.07)
    assert naive.stderr < 0.92 * right.stderr


def test_the_cyclic_queue_with_feedback_has_its_product_form():
    model = CyclicQueue(Exponential(4.0), Exponential(1.0), 4, feedback=0.5)
    law = regenerative(KEY, model, lambda s: s.discrete == jnp.arange(5), num_cycles=10**5)
    assert_agrees(law, stats.boltzmann(np.log(2), 5).pmf(range(5)))


@pytest.mark.parametrize(
    ("sign", "status", "message"),
    [
        (1.0, Status.BUFFER_OVERFLOW, "Raise max_in_progress"),
        (-1.0, Status.UNMATCHED_DELAY, "none was in progress"),
    ],
)
def test_failures(sign, status, message):
    up = jnp.float32(sign)
    marks = (lambda x, y: y - x == up), (lambda x, y: y - x == -up)
    with pytest.raises(SimulationError, match=message) as caught:
        simulate(KEY, Delays(MM1(1.0, 2.0), *marks, max_in_progress=2), 1000)
    assert caught.value.status == status


def test_misuse_is_explained():
    model = stays()
    with pytest.raises(TypeError, match="Delays has its own regeneration"):
        regenerative(KEY, model, model.delay(), num_cycles=10, regeneration=1)
    with pytest.raises(ValueError, match="has its own denominator"):
        regenerative(KEY, model, model.delay(), num_cycles=10, denominator=lambda s: 1)
    with pytest.raises(TypeError, match="starts must return one boolean"):
        Delays(MM1(1, 2), lambda x, y: y - x, lambda x, y: y < x)


@pytest.mark.long_run
def test_a_passage_time_that_outlasts_many_cycles_is_unbiased():
    # From 3 jobs to 4 takes 1 + 2 + 4 + 8 on average. Short lanes would show any bias.
    model = Delays(MM1(1.0, 2.0), lambda x, y: y == 3, lambda x, y: y == 4, overlapping=False)
    mean = regenerative(KEY, model, model.delay(), num_cycles=2**16, num_lanes=2**14)
    assert_agrees(mean, 15, precision=0.005)


def test_a_wrapped_model_keeps_its_random_start():
    model = FiniteCTMC([[-1, 1, 0], [0, 0, 0], [0, 0, 0]], initial=[0.3, 0, 0.7])
    ticking, timed = Uniformized(model, [1, 1, 1]), stays(model, max_in_progress=1)
    law = jaxmc.stationary_distribution(ticking)
    np.testing.assert_allclose(law.expect(lambda x: x), 1.7, rtol=1e-6)
    for start, mean in [(None, 1.4), ([0.5, 0, 0.5], 1)]:
        first = jaxmc.transient(KEY, timed, lambda s: s.state, [0.0], num_paths=2000, start=start)
        assert_agrees(first, [mean])


def test_the_buffer_of_a_wrapped_network_grows():
    network = QueueingNetwork([Exponential(1.0)], [Exponential(1e-9)], batches=[300])
    timed = Delays(network, lambda x, y: False, lambda x, y: False, max_in_progress=1)
    path = simulate(KEY, timed, 900)
    assert np.asarray(path.states.state.discrete.jobs)[-1].sum() > 800
