import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import models, on_transition, regenerative
from tests.support import KEY, Queue, Ring, assert_agrees, chain_with, identity


def test_pytree_rewards():
    def reward(x):
        return {"mean": x, "law": x == jnp.arange(3), "nested": (2.0,)}

    estimate = regenerative(KEY, Queue(0.25), reward, num_cycles=200_000)
    assert_agrees(estimate, {"mean": 0.5, "law": 2 / 3 ** np.arange(1.0, 4), "nested": (2,)})
    assert estimate.diagnostics["mean_cycle_steps"] == pytest.approx(1.5, abs=0.03)


@pytest.mark.parametrize("num_cycles", [2, 256, 1001, 1e4])
def test_exactly_the_cycles_asked_for_are_counted(num_cycles):
    estimate = regenerative(KEY, Ring(7), identity, num_cycles=num_cycles)
    assert (estimate.num_steps, estimate.value) == (7 * num_cycles, 3)


def test_few_cycles_a_lane_are_not_biased_towards_short_ones():
    estimate = regenerative(KEY, Queue(0.45), identity, num_cycles=2**20, num_lanes=2**12)
    assert_agrees(estimate, 4.5, precision=0.01)


def test_rewards_on_transitions_are_rates():
    rewards = {"jobs": identity, "from 1 to 0": on_transition(lambda x, y: (x == 1) & (y == 0))}
    estimate = regenerative(KEY, models.MM1(1, 4), rewards, num_cycles=100_000)
    assert_agrees(estimate, {"jobs": 1 / 3, "from 1 to 0": 0.75 * 0.25 * 4})


def test_the_share_of_arrivals_that_find_the_system_full():
    estimate = regenerative(
        KEY,
        models.MMc(2, 1, servers=3, capacity=3),
        on_transition(lambda x, y: x == y),
        denominator=on_transition(lambda x, y: y >= x),
        num_cycles=100_000,
    )
    assert_agrees(estimate, 4 / 19)  # Erlang B


def test_a_denominator_for_each_component():
    def bands(x):
        return jnp.stack([x < 2, x >= 2])

    estimate = regenerative(
        KEY, Queue(0.25), lambda x: x * bands(x), denominator=bands, num_cycles=100_000
    )
    assert_agrees(estimate, [0.25, 2.5])


def test_holding_times_weight_a_plain_chain():
    model = chain_with(lambda key, x: 1 - x, holding_time=lambda x: 1.0 + 2 * x)
    assert regenerative(KEY, model, identity, num_cycles=10).value == pytest.approx(0.75)


@pytest.mark.parametrize(
    ("options", "mean"),
    [
        ({"start": 3}, 2),
        ({"regeneration": 3}, 2),
        ({"start": -50, "regeneration": 3}, 2),
        ({"start": -50, "regeneration": lambda x, y: y < x}, 2),
    ],
)
def test_what_precedes_the_first_regeneration_is_dropped(options, mean):
    model = chain_with(lambda key, x: jnp.where(x == 4, 0, x + 1))
    estimate = regenerative(KEY, model, identity, num_cycles=300, **options)
    assert (estimate.value, estimate.num_steps) == (mean, 1500)


def test_regeneration_at_an_arrival_to_an_empty_system():
    estimate = regenerative(
        KEY, models.MM1(1, 2), identity, num_cycles=10**5, regeneration=lambda x, y: x == 0
    )
    assert_agrees(estimate, 1)


def test_the_three_intervals_agree_on_a_variance():
    estimates = [
        regenerative(
            KEY,
            Queue(0.25),
            lambda x: (x, x**2),
            transform=lambda means: means[1] - means[0] ** 2,
            num_cycles=200_000,
            method=method,
        )
        for method in ("delta", "jackknife", "bootstrap")
    ]
    for estimate in estimates:
        assert_agrees(estimate, 0.75)
        assert estimate.stderr == pytest.approx(float(estimates[0].stderr), rel=0.1)


def test_a_deterministic_cycle_has_only_rounding_error():
    estimate = regenerative(KEY, models.FiniteChain([[0, 1], [1, 0]]), identity, num_cycles=1000)
    assert estimate.value == 0.5
    assert 0 <= estimate.stderr < 1e-6


@pytest.mark.long_run
def test_the_error_covers_rounding_in_float32():
    constants = np.linspace(0.01, 10, 30, dtype=np.float32)
    estimate = regenerative(KEY, Ring(1000), lambda x: constants, num_cycles=10**4)
    assert_agrees(estimate, constants, precision=2e-6)


def test_memory_does_not_grow_with_the_cycles():
    def temporaries(num_cycles, **options):
        run = jax.jit(
            lambda key: regenerative(key, Queue(0.4), identity, num_cycles=num_cycles, **options)
        )
        return run.lower(KEY).compile().memory_analysis().temp_size_in_bytes

    # It goes by the lanes alone, and they have a cap.
    assert temporaries(10**12) == temporaries(10**10) < 2**20
    assert temporaries(10**10, num_lanes=256) == temporaries(10**4)


@pytest.mark.slow
def test_a_float32_run_past_2_to_the_31_steps():
    estimate = regenerative(KEY, Queue(0.4), identity, num_cycles=2 * 10**9, devices=jax.devices())
    assert estimate.value.dtype == jnp.float32
    assert estimate.num_steps == pytest.approx(6e9, rel=1e-3)
    assert_agrees(estimate, 2, precision=2e-4)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"num_cycles": 1}, ValueError, "num_cycles must be at least 2"),
        ({"num_cycles": 10.5}, ValueError, "whole number"),
        ({"num_cycles": "many"}, TypeError, "whole number"),
        ({"num_cycles": 10**15}, ValueError, "at most"),
        ({"key": 0}, TypeError, "jax.random.key"),
        ({"key": jax.random.split(KEY)}, ValueError, "jax.vmap"),
        ({"reward": 3}, TypeError, r"function of \(state\)"),
        ({"reward": lambda x, y: y}, TypeError, "on_transition"),
        ({"reward": lambda x: None}, TypeError, "returned None"),
        ({"reward": lambda x: "high"}, TypeError, "real numbers"),
        ({"reward": lambda x: x * 1j}, TypeError, "real numbers"),
        ({"denominator": lambda x: jnp.ones(2)}, ValueError, "shaped like the reward"),
        ({"transform": lambda a, b: a}, TypeError, "as one value"),
        ({"regeneration": lambda x: x == 0}, TypeError, "pass that state"),
        ({"regeneration": lambda x, y: y}, TypeError, "one boolean"),
        ({"method": "normal"}, ValueError, "'delta', 'jackknife', 'bootstrap'"),
        ({"devices": 2}, TypeError, r"jax.devices\(\)"),
        ({"devices": []}, ValueError, "at least one"),
    ],
)
def test_bad_arguments(options, error, message):
    defaults = {"key": KEY, "model": Queue(0.4), "reward": identity, "num_cycles": 10}
    with pytest.raises(error, match=message):
        jaxmc.regenerative(**defaults | options)


def test_a_mean_over_chosen_transitions_beside_one_over_time():
    # Arrivals see time averages; departures leave one fewer behind than they found.
    before = on_transition(lambda x, y: x, given=lambda x, y: jnp.stack([y > x, y < x]))
    estimate = regenerative(KEY, models.MM1(1, 2), [before, identity], num_cycles=10**5)
    assert_agrees(estimate, [[1, 2], 1])
    with pytest.raises(ValueError, match="takes no given="):
        regenerative(KEY, models.MM1(1, 2), identity, denominator=before, num_cycles=10)
    with pytest.raises(TypeError, match="given must return booleans"):
        regenerative(KEY, Queue(0.3), on_transition(min, given=lambda x, y: y), num_cycles=10)
