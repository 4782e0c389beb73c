"""What goes wrong while running ends in an error, or in a status under a transformation."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import SimulationError, Status, batch_means, models, regenerative, simulate
from tests.support import KEY, Queue, Walk, chain_with, identity


def by_cycles(model, reward=identity, **options):
    return regenerative(KEY, model, reward, num_cycles=10_000, **options)


def by_batches(model, reward=identity, **options):
    return batch_means(KEY, model, reward, num_steps=100_000, **options)


def by_path(model):
    return simulate(KEY, model, 10_000)


def negative_at_four():
    def transitions(x):
        return [x + 1, x - 1], [jnp.where(x == 4, -1.0, 1.0), 2.0 * (x > 0)]

    return chain_with(None, base=jaxmc.CTMC, transitions=transitions)


def assert_fails(status, message, run, *arguments, **options):
    with pytest.raises(SimulationError, match=message) as caught:
        run(*arguments, **options)
    assert caught.value.status == caught.value.result.status == status
    assert not caught.value.result.ok


@pytest.mark.long_run
def test_an_unstable_queue():
    assert_fails(
        Status.CYCLE_TOO_LONG, "1,000,000 steps.*unstable", by_cycles, Queue(0.6), num_lanes=32
    )
    assert_fails(Status.DRIFTING, "unstable", by_batches, Queue(0.6))


def test_a_start_that_is_never_revisited():
    model = models.FiniteChain([[0.1, 0.9], [0, 1]])
    assert_fails(Status.CYCLE_TOO_LONG, "at state 1.*start=", by_cycles, model, max_cycle_steps=999)


def test_the_cap_on_a_cycle_can_be_moved():
    model = chain_with(lambda key, x: (x + 1) % 1024)
    assert by_cycles(model, max_cycle_steps=1024).ok
    assert_fails(Status.CYCLE_TOO_LONG, "512 steps", by_cycles, model, max_cycle_steps=512)


@pytest.mark.parametrize("run", [by_cycles, by_batches])
def test_a_nan_reward(run):
    assert_fails(Status.NOT_FINITE, "reward.*NaN", run, Queue(0.4), lambda x: jnp.sqrt(8.0 - x))


@pytest.mark.parametrize("run", [by_cycles, by_batches, by_path])
def test_a_negative_rate_is_found_with_its_state(run):
    assert_fails(Status.INVALID_TRANSITIONS, "negative rates at state 4", run, negative_at_four())


def test_probabilities_that_do_not_sum_to_one():
    assert_fails(Status.INVALID_TRANSITIONS, "sum to 0.9 at state 0", by_cycles, Walk(0.3, 0.6))


@pytest.mark.parametrize("run", [by_cycles, by_path])
def test_a_nan_state(run):
    model = chain_with(lambda key, x: jnp.sqrt(x - 1), 5.0)
    assert_fails(Status.NOT_FINITE, "step produced NaN", run, model)


def test_a_negative_holding_time():
    model = chain_with(lambda key, x: (x + 1) % 4, holding_time=lambda x: jnp.where(x == 1, -1, 2))
    assert_fails(Status.INVALID_HOLDING_TIME, "holding_time", by_cycles, model)


def test_a_denominator_that_is_always_zero():
    options = {"denominator": lambda x: x < 0}
    assert_fails(Status.TOO_FEW_OBSERVATIONS, "denominator", by_cycles, Queue(0.4), **options)


def test_a_failure_on_two_devices():
    options = {"devices": jax.devices()}
    assert_fails(Status.INVALID_TRANSITIONS, "state 4", by_cycles, negative_at_four(), **options)


def test_under_vmap_each_run_has_its_own_status():
    def run(rate):
        return by_cycles(models.MM1(rate, 1.0), max_cycle_steps=5000)

    estimates = jax.vmap(run)(jnp.array([0.5, 2.0, -1.0]))
    assert estimates.status.tolist() == [0, Status.CYCLE_TOO_LONG, Status.INVALID_TRANSITIONS]
    for numbers in (estimates.value, estimates.stderr, *estimates.interval()):
        assert np.isnan(numbers).tolist() == [False, True, True]
    assert "CYCLE_TOO_LONG" in str(estimates)


@pytest.mark.parametrize(
    "build",
    [
        lambda x: models.JacksonNetwork([1, 0], [3, x], [[0, 0.01], [0, 0]]),
        lambda x: models.FiniteChain([[1, 0], [x, 1 - x]]),
        lambda x: models.Lindley(x, 1),
    ],
)
def test_a_bad_traced_parameter_fails_in_the_run(build):
    path = jax.jit(lambda x: simulate(KEY, build(x), 2))(-0.5)
    assert not path.ok


def test_randomness_from_outside_the_key_is_refused():
    with pytest.raises(TypeError, match="Draw from the key"):
        by_path(chain_with(lambda key, x: x + random.random(), 0.0))
