"""When a growing run stops, and what it says then."""

import io
import os
import signal
import sys

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxmc
from jaxmc import SimulationError, Status, models, steady_state
from jaxmc._methods.stopping import driver, goal, watch
from tests.support import KEY, Queue, assert_agrees, compilations, identity


@pytest.mark.long_run
def test_growing_does_not_compile_again_and_gives_the_same_bits():
    short = steady_state(KEY, Queue(0.3), identity, rtol=0.1)
    with compilations() as seen:
        long, again = (steady_state(KEY, Queue(0.4), identity, rtol=0.003) for _ in range(2))
    assert not seen
    assert long.num_steps > 100 * short.num_steps
    assert (long.value, long.stderr, long.num_steps) == (again.value, again.stderr, again.num_steps)
    steps = [estimate.num_steps for estimate in long.diagnostics["history"]]
    assert steps == sorted(steps)
    assert steps[-1] == long.num_steps


def test_a_budget_that_is_too_small_for_the_long_cycles_warns():
    with pytest.warns(RuntimeWarning, match="most of the error"):
        steady_state(KEY, Queue(0.49), identity, max_steps=1000, method="regenerative")


def mean(model, reward=identity, **options):
    return lambda key: steady_state(key, model, reward, **options)


def in_five_steps(key):
    return jaxmc.predict(key, Queue(0.4), lambda x: x // 10, 1, horizon=5, rtol=0.2)


def slow_stay(key):
    return jaxmc.quantile(key, models.Lindley(0.5, 1.0), lambda x: x.time_in_system, 0.95, rtol=0.1)


@pytest.mark.parametrize(
    ("run", "exact"),
    [
        pytest.param(mean(Queue(0.8 / 1.8), rtol=0.3, method="regenerative"), 4, id="cycles"),
        pytest.param(mean(Queue(0.9 / 1.9), rtol=0.3, method="batch_means"), 9, id="batches"),
        pytest.param(mean(Queue(1 / 3), lambda x: x >= 11, atol=0.1), 2.0**-11, id="rare"),
        pytest.param(in_five_steps, 0.63488, id="predict"),
        pytest.param(slow_stay, 2 * np.log(20), id="quantile"),
    ],
)
@pytest.mark.slow
def test_stopping_keeps_the_coverage(run, exact):
    # At 95% coverage, more than 39 misses in 400 has a chance of 1 in 20,000.
    ends = [run(key).interval() for key in jax.random.split(KEY, 400)]
    assert sum(not low <= exact <= high for low, high in ends) <= 39


@pytest.mark.parametrize("method", ["regenerative", "batch_means"])
@pytest.mark.parametrize("rare", [lambda x: x > 60, lambda x: 5 + 1000 * (x > 60)])
def test_a_reward_that_has_not_varied_has_no_error_bar(rare, method):
    rewards = {"rare": rare, "jobs": identity}
    with pytest.warns(RuntimeWarning, match="no error bar for rare: it has not varied"):
        estimate = steady_state(KEY, Queue(0.3), rewards, atol=1, max_steps=10**6, method=method)
    assert estimate.status == Status.OUT_OF_BUDGET
    assert estimate.stderr["rare"] == np.inf
    assert abs(estimate.value["jobs"] - 0.75) < 5 * estimate.stderr["jobs"] < 0.1


@pytest.mark.slow
def test_a_rare_reward_is_waited_for_even_at_a_loose_tolerance():
    estimate = steady_state(KEY, Queue(1 / 3), lambda x: x >= 20, atol=1e-3)
    assert estimate.ok
    assert_agrees(estimate, 2.0**-20, precision=0.5)


def test_a_budget_of_steps_returns_what_there_is():
    estimate = steady_state(KEY, Queue(0.4), identity, rtol=1e-5, max_steps=3 * 10**6)
    assert estimate.status == Status.OUT_OF_BUDGET
    assert not estimate.ok
    assert estimate.num_steps == pytest.approx(3e6, rel=0.1)
    assert_agrees(estimate, 2)
    assert steady_state(KEY, Queue(0.4), identity, max_steps=10**6).ok


def test_the_first_round_of_many_chains_keeps_to_the_budget():
    options = {"method": "batch_means", "num_chains": 4096, "rtol": 1e-5, "max_steps": 2**20}
    estimate = steady_state(KEY, Queue(0.3), identity, **options)
    assert estimate.status == Status.OUT_OF_BUDGET
    assert 2**18 <= estimate.num_steps <= 2**20
    assert_agrees(estimate, 0.75)


def test_a_budget_of_time_is_used_and_not_passed(monkeypatch):
    # The clock counts steps, at a million a second.
    seconds, shortfall = [0.0], goal.Goal.shortfalls

    def tick(self, estimate, *rest):
        seconds[0] = estimate.num_steps / 1e6
        return shortfall(self, estimate, *rest)

    monkeypatch.setattr(goal.Goal, "shortfalls", tick)
    for module in (goal, driver):
        monkeypatch.setattr(module, "time", type("Clock", (), {"monotonic": lambda: seconds[0]}))
    estimate = steady_state(KEY, Queue(0.4), identity, rtol=1e-5, max_seconds=5)
    assert estimate.status == Status.OUT_OF_BUDGET
    assert seconds[0] == pytest.approx(5, rel=0.05)
    assert_agrees(estimate, 2)


def test_chains_that_have_not_settled_have_no_error_bar():
    with pytest.warns(RuntimeWarning, match="not forgotten where they began"):
        estimate = steady_state(KEY, Queue(0.499), identity, method="batch_means", max_seconds=0)
    assert estimate.status == Status.OUT_OF_BUDGET
    assert estimate.stderr == np.inf


def test_a_precision_out_of_reach_ends(monkeypatch):
    monkeypatch.setattr(driver, "_LONGEST_ROUND", 2**20)
    with pytest.warns(RuntimeWarning, match="out of reach"):
        estimate = steady_state(KEY, Queue(0.4), identity, rtol=1e-9)
    assert estimate.status == Status.OUT_OF_BUDGET
    assert_agrees(estimate, 2)


def test_ctrl_c_returns_what_there_is(monkeypatch, ctrl_c):
    def show(self, estimate, *_):
        if estimate.num_steps > 10**6:
            os.kill(os.getpid(), signal.SIGINT)

    monkeypatch.setattr(watch.Watch, "show", show)
    with pytest.warns(RuntimeWarning, match="Interrupted") as caught:
        estimate = steady_state(KEY, Queue(0.4), identity, rtol=1e-4)
    assert estimate.status == Status.INTERRUPTED
    assert caught[0].filename == __file__
    assert "INTERRUPTED" in repr(estimate)
    assert_agrees(estimate, 2)


@pytest.mark.parametrize(
    ("is_terminal", "progress", "shows"),
    [(True, None, True), (False, None, False), (False, True, True), (True, False, False)],
)
def test_the_bar_shows_in_a_terminal_only(monkeypatch, is_terminal, progress, shows):
    stream = type("Stream", (io.StringIO,), {"isatty": lambda _: is_terminal})()
    monkeypatch.setattr(sys, "stderr", stream)
    steady_state(KEY, Queue(0.4), identity, progress=progress)
    assert ("steps" in stream.getvalue()) if shows else stream.getvalue() == ""


def forecast(observed, **options):
    model = models.SlottedQueue(0.4)
    return jaxmc.predict(KEY, model, lambda x: x // 10, observed, horizon=[0, 5], **options)


@pytest.mark.slow
def test_predict_grows_to_a_precision(monkeypatch):
    forecast(1, rtol=0.5)
    with compilations() as seen:
        estimate = forecast(1, rtol=0.01)
    assert not seen
    assert estimate.ok
    # The exact value, by rational arithmetic.
    assert_agrees(estimate, [1, 0.63488], precision=0.0033)
    short = forecast(1, rtol=1e-4, max_steps=10**6)
    assert short.status == Status.OUT_OF_BUDGET
    curve = jaxmc.plot.forecast(short, horizon=[0, 5], ax=Figure().subplots()).lines[0]
    np.testing.assert_array_equal(curve.get_ydata(), short.value)
    monkeypatch.setattr(driver, "_LONGEST_ROUND", 2**20)
    with pytest.raises(SimulationError, match="never seen"):
        forecast(-1, rtol=0.1)


@pytest.mark.slow
def test_quantile_grows_to_a_precision_from_a_poor_start():
    model, levels = models.AR1(0.99, mean=30.0), [0.5, 0.95]

    def run(**options):
        return jaxmc.quantile(KEY, model, identity, levels, start=1e4, **options)

    first = run(rtol=0.1)
    with compilations() as seen:
        estimate = run(rtol=0.002)
    assert not seen
    for result, precision in [(first, 0.05), (estimate, 0.0011)]:
        assert result.ok
        assert_agrees(result, model.stationary_quantile(levels), precision=precision)
    budget = run(rtol=1e-5, max_steps=10**7)
    assert budget.status == Status.OUT_OF_BUDGET
    assert 5e6 < budget.num_steps <= 1e7
    whole = jaxmc.quantile(KEY, model, lambda x: x > 0, levels, start=1e4, max_steps=10**7)
    assert whole.ok
    assert whole.value.tolist() == [1, 1]


def test_a_size_and_a_goal_exclude_each_other():
    with pytest.raises(TypeError, match="needs num_cycles, or else rtol"):
        forecast(1)
    with pytest.raises(TypeError, match="Leave num_steps out"):
        jaxmc.quantile(KEY, Queue(0.4), identity, 0.5, num_steps=10, rtol=0.1)


@pytest.mark.parametrize("rare", [lambda x: x > 60, lambda x: 5 + 1000 * (x > 60)])
def test_a_reward_earned_only_at_the_start_has_not_been_seen_to_vary(rare):
    with pytest.warns(RuntimeWarning, match="has not varied"):
        estimate = steady_state(KEY, Queue(0.3), rare, start=200, rtol=0.1, max_steps=10**6)
    assert estimate.stderr == np.inf
