import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxmc import (
    SimulationError,
    Status,
    choose_num_paths,
    models,
    predict,
    predict_long_run,
    simulate,
)
from jaxmc._engine.deadline import OutOfTime
from tests.support import KEY, Queue, Ring, assert_agrees, chain_with, coverage, identity, over_keys


def tens(x):
    return x // 10


def is_odd(x):
    return x % 2 == 1


def exact(observed, horizon, up=0.4, target=tens, observe=tens):
    """By powers of a truncated matrix."""
    states = np.arange(120)
    matrix = up * np.eye(120, k=1) + (1 - up) * np.eye(120, k=-1)
    matrix[0, 0] = 1 - up
    law = (up / (1 - up)) ** states * (observe(states) == observed)
    return law @ np.linalg.matrix_power(matrix, horizon) @ target(states) / law.sum()


def test_the_reference_is_the_published_one():
    # The model of Tang, Glynn and Zheng; values by rational arithmetic.
    published = [0.63488, 0.0064434791900043085, 0.15593437538973304]
    np.testing.assert_allclose([exact(1, 5), exact(0, 5), exact(1, 50)], published)


@pytest.mark.long_run
@pytest.mark.parametrize("num_paths", [1, 2, 5])
def test_several_values_and_horizons_from_one_run(num_paths):
    # The value 0 holds at the regeneration state, and 50 steps are 17 mean cycles.
    observed, horizons = [0, 1, 0], [5, 0, 50]
    options = {"horizon": horizons, "num_cycles": 300_000, "num_paths": num_paths}
    estimate = predict(KEY, Queue(0.4), tens, observed, **options)
    assert_agrees(
        estimate, np.array([[exact(y, t) for t in horizons] for y in observed]), precision=0.02
    )
    np.testing.assert_allclose(estimate.value[:, 1], observed, atol=1e-6)


def test_a_horizon_of_several_blocks_on_a_known_path():
    # Each of the 7 states is visited once a cycle, and its future is certain.
    horizons, options = np.array([1, 64, 65, 1000]), {"num_paths": 2, "start": 5, "regeneration": 2}
    estimate = predict(
        KEY, Ring(7), identity, np.arange(7), horizon=horizons, num_cycles=600, **options
    )
    np.testing.assert_allclose(estimate.value, (np.arange(7)[:, None] + horizons) % 7, atol=1e-5)
    # The cycle, the boundary terms after its last visit, and a side path for each visit.
    assert estimate.num_steps == 600 * (7 + 999 + 7 * 1000)


@pytest.mark.slow
def test_a_future_that_stops_at_its_horizons_is_the_one_that_is_recorded():
    def run(horizons):
        options = {"horizon": horizons, "num_cycles": 3000, "num_paths": 3}
        return predict(KEY, Queue(0.45), tens, 1, **options).value

    apart = [130, 0, 7, 130]
    np.testing.assert_allclose(run(apart), run([*apart, 1, 2, 3])[:4], rtol=1e-5)


def cycles_in_numpy(count, horizon, paths):
    """Equation (4), a cycle at a time, for the busy indicator observed at 2 or more jobs."""
    rng, pairs = np.random.default_rng(0), []

    def extend(path, steps):
        for up in rng.random(steps) < 0.2:
            path.append(max(path[-1] + 2 * up - 1, 0))
        return path

    for _ in range(count):
        main = extend([0], 1)
        while main[-1]:
            extend(main, 1)
        visits = [i for i, x in enumerate(main[:-1]) if x >= 2]
        extend(main, horizon)
        sides = [extend([main[i]], horizon)[-1] for i in visits for _ in range(paths - 1)]
        pairs.append(((sum(main[i + horizon] for i in visits) + sum(sides)) / paths, len(visits)))
    return np.transpose(pairs)


@pytest.mark.slow
def test_coverage_and_the_variance_of_equation_three():
    def run(key):
        options = {"horizon": 6, "num_cycles": 40_000, "num_paths": 2, "num_lanes": 64}
        return predict(key, Queue(0.2), lambda x: x >= 2, True, target=identity, **options)

    estimates, truth = over_keys(run, 1500), exact(True, 6, 0.2, identity, lambda x: x >= 2)
    assert 0.93 <= coverage(estimates, truth) <= 0.97
    futures, visits = cycles_in_numpy(100_000, 6, 2)
    squares = (futures - truth * visits) ** 2 / visits.mean() ** 2 / 40_000
    assert abs(np.mean(estimates.stderr**2) - squares.mean()) < 4.5 * stats.sem(squares)


@pytest.mark.slow
def test_vector_observations_and_a_pytree_target():
    model = chain_with(lambda key, x: Queue(0.4).step(key, x))

    def observe(x):
        return {"digits": jnp.stack([x // 2, x % 2])}

    estimate = predict(
        KEY,
        model,
        observe,
        {"digits": [1, 1]},
        horizon=2,
        num_cycles=50_000,
        target=lambda x: (x, x > 3),
    )
    assert_agrees(estimate, (2.6, 0.16))


@pytest.mark.slow
def test_a_ctmc_has_a_horizon_in_time_and_weights_visits_by_time(x64):
    # With infinitely many servers, the mean relaxes exponentially to the load, 2.
    times, law = np.array([0, 0.7, 9]), stats.poisson.pmf(np.arange(2, 40), 2)
    now = law @ np.arange(2, 40) / law.sum()
    options = {"horizon": times, "num_cycles": 20_000, "num_paths": 2, "target": identity}
    estimate = predict(KEY, models.MMc(2, 1, math.inf), lambda x: x >= 2, True, **options)
    assert_agrees(estimate, 2 + (now - 2) * np.exp(-times), precision=0.01)


@pytest.mark.slow
def test_a_stationary_moment_falls_anywhere_in_a_fixed_stay():
    model = chain_with(lambda key, x: 1 - x, holding_time=lambda x: 4.0)
    assert_agrees(predict(KEY, model, identity, 0, horizon=1.0, num_cycles=20_000), 0.25)


def test_the_long_run_estimator_averages_the_visits_of_the_simulated_path():
    path = np.asarray(simulate(KEY, Queue(0.45), 51_007).states)[1000:]
    options = {"horizon": 7, "num_steps": 50_001, "warmup": 1000, "target": identity}
    estimate = predict_long_run(KEY, Queue(0.45), is_odd, True, **options)
    assert estimate.value == pytest.approx(path[7:][is_odd(path[:-7])].mean())
    assert estimate.num_steps == 50_001


@pytest.mark.parametrize(
    ("up", "message"), [(0.6, "moved steadily one way"), (0.5, "batches have correlation")]
)
def test_the_long_run_warns_of_a_queue_with_no_steady_state(up, message):
    options = {"horizon": 7, "num_steps": 50_001, "target": identity}
    with pytest.warns(RuntimeWarning, match=message):
        predict_long_run(KEY, Queue(up), is_odd, True, **options)


@pytest.mark.slow
def test_the_long_run_warns_of_bias_from_the_start():
    # The queue falls by 0.2 a step, so from 100 it takes 500 steps to empty.
    options = {"horizon": 1, "num_steps": 1000, "num_chains": 32, "target": identity, "start": 100}
    with pytest.warns(RuntimeWarning, match="biased by the start"):
        predict_long_run(KEY, Queue(0.4), is_odd, True, **options)
    settled = predict_long_run(KEY, Queue(0.4), is_odd, True, warmup=2000, **options)
    assert_agrees(settled, exact(True, 1, 0.4, identity, is_odd), precision=0.2)


@pytest.mark.slow
def test_the_long_run_interval_covers():
    def run(key):
        options = {
            "horizon": 3,
            "num_steps": 1024,
            "num_paths": 2,
            "num_chains": 16,
            "target": identity,
        }
        return predict_long_run(key, Queue(0.25), lambda x: x > 0, True, **options)

    assert (
        0.93
        <= coverage(over_keys(run, 1500), exact(True, 3, 0.25, identity, lambda x: x > 0))
        <= 0.97
    )


@pytest.mark.slow
def test_the_pilot_finds_the_best_number_of_paths():
    # Independent uniforms: m paths give variance 1/m, for 1/p + (m - 1) steps a visit, so
    # more are always better. With the state itself as the target, more never help.
    model = chain_with(lambda key, _: jax.random.randint(key, (), 0, 20))
    options = {"num_cycles": 20_000, "target": identity}
    assert choose_num_paths(KEY, model, lambda x: x < 2, True, horizon=1, **options) > 20
    assert choose_num_paths(KEY, Queue(0.45), lambda x: x > 0, True, horizon=1, **options) == 1


@pytest.mark.slow
def test_rare_observations():
    options = {"horizon": 5, "num_cycles": 7000}
    with pytest.raises(SimulationError, match="value 9 was never seen"):
        predict(KEY, Queue(0.4), tens, [0, 9], **options)
    with pytest.warns(RuntimeWarning, match=r"value 1 was seen in only about \d+ cycles"):
        predict(KEY, Queue(0.36), tens, [0, 1], **options)
    with pytest.warns(RuntimeWarning, match="only about 8 lanes.*num_lanes be 30"):
        predict(KEY, Queue(0.4), tens, 0, num_lanes=8, **options)
    with pytest.raises(SimulationError, match="unstable"):
        predict(KEY, Queue(0.6), tens, [0, 1], max_cycle_steps=5000, **options)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"horizon": 2.5}, ValueError, "whole number of steps"),
        ({"horizon": -1}, ValueError, "not negative"),
        ({"horizon": []}, TypeError, "list of numbers"),
        ({"observed": 0.5}, ValueError, "the result of observe"),
        ({"observed": [[1]]}, ValueError, "shape"),
        ({"num_paths": 0}, ValueError, "at least 1"),
        ({"target": 3}, TypeError, "target must be a function"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        predict(KEY, Queue(0.4), tens, **{"observed": 1, "horizon": 1, "num_cycles": 10} | options)


def test_the_pilot_refuses_a_queue_that_is_known_to_be_unstable():
    queue = models.GGc(models.Exponential(2.0), models.Exponential(1.0))
    with pytest.raises(ValueError, match="The load at station 0 is 2"):
        choose_num_paths(KEY, queue, queue.jobs(), 0, horizon=1.0, num_cycles=100)


def test_a_budget_that_ends_before_the_first_round_gives_nan(monkeypatch):
    def late(*_, **__):
        raise OutOfTime

    monkeypatch.setattr("jaxmc._methods.prediction.estimator.call_compiled", late)
    options = {"horizon": [1, 2, 3], "target": lambda x: {"many": jnp.full(4, x)}}
    with pytest.warns(RuntimeWarning, match="ran out before there was an estimate"):
        estimate = predict(KEY, Queue(0.4), tens, [0, 1], max_seconds=1, **options)
    assert estimate.status == Status.OUT_OF_BUDGET
    np.testing.assert_array_equal(estimate.value["many"], np.full((2, 3, 4), np.nan))
    assert estimate.value["many"].shape == (2, 3, 4)
