"""Models that hide part of themselves from a run: the answer is right, or else not `ok`."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxmc
from benchmarks.hard.cases import CASES
from benchmarks.hard.models import Line, Recursion, Toggle, isomers, pareto, two_wells
from jaxmc import Status, models, steady_state
from jaxmc._engine import deadline
from jaxmc._methods.stopping import goal
from tests.support import KEY, Queue, assert_agrees, chain_with, identity, slow

BY_NAME = {name: case for cases in CASES.values() for name, case in cases.items()}


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("isomers", "a set that grew"),
        ("telegraph", "too slow to simulate"),
        ("far wells", "another well near state 6999"),
        ("finite wells", "only 60,001 states"),
        ("logistic", "trapped at state 0"),
        ("SIR", "only 20,300 states"),
        ("gambler", "only 20,001 states"),
        ("D/D/3/3", "no randomness"),
        ("decimal ties", "no randomness"),
        ("D/D/3/3, overloaded", "no randomness"),
        ("long ring", "every 100,003.0 steps"),
        slow("three isomers", "too slow to simulate"),
        slow("many servers", "cycle ran past"),
    ],
)
def test_the_default_call_is_exact(name, reason):
    model, reward, exact = BY_NAME[name]()
    estimate = steady_state(KEY, model, reward)
    assert estimate.ok
    assert reason in estimate.diagnostics["reason"]
    np.testing.assert_allclose(estimate.value, exact, rtol=1e-6)


def test_times_that_are_equal_as_decimals_tie_in_float64(x64):
    model, loss, _ = BY_NAME["decimal ties"]()
    assert steady_state(KEY, model, loss).value == 0


def test_a_solution_uses_the_float64_numbers_that_were_given():
    # In float32 the first rates are 0, and the second queue's load is 1.
    law = jaxmc.stationary_distribution(models.BirthDeath([1e-130], [3e-130]))
    np.testing.assert_allclose(law.probabilities, [0.75, 0.25])
    queue = Line(lambda x, _: ((1 - 2e-8) * (x < 30_000), 1.0))
    assert steady_state(KEY, queue, identity).value == pytest.approx(queue.exact_mean(), rel=3e-7)


def test_a_chain_that_may_escape_is_not_said_to_die_out(monkeypatch):
    monkeypatch.setattr("jaxmc._methods.exact.growing._MOST_STATES", 15_000)
    with pytest.warns(RuntimeWarning, match="no error bar"):
        estimate = steady_state(KEY, Line(lambda x, _: (2 * x, x), 1), identity, max_steps=10**6)
    assert not estimate.ok
    assert "no set of states" in estimate.diagnostics["reason"]


@pytest.mark.long_run
def test_a_cycle_that_did_not_come_back_is_not_forgotten():
    def step(key, x):
        """A trial sees a lane or two cross over, and a short run after it might not."""
        crosses, moves = jax.random.bernoulli(key, jnp.array([2e-5, 0.5]))
        return jnp.where(crosses ^ (x >= 10), 10, 0) + moves.astype(jnp.int32)

    with pytest.warns(RuntimeWarning, match="no error bar|cannot be trusted"):
        estimate = steady_state(KEY, chain_with(step, jnp.int32(0)), identity, max_steps=10**6)
    assert not estimate.ok


@pytest.mark.parametrize(
    ("model", "start", "message"),
    [
        (isomers(0.01, 2), [1, 0], "fires only once in"),
        (Line(lambda x, _: (2 * x, x + 0.01 * x * (x - 1)), 100), 100, "absorbed at state 0"),
    ],
)
def test_runs_that_miss_an_event_or_a_trap_say_so(model, start, message):
    with pytest.warns(RuntimeWarning, match=message) as caught:
        jaxmc.batch_means(KEY, model, identity, num_steps=512, num_chains=256, start=start)
    assert caught[0].filename == __file__
    with pytest.warns(RuntimeWarning, match=message):
        estimate = steady_state(KEY, model, identity, start=start, num_chains=256, max_steps=10**6)
    assert not estimate.ok


def test_a_rare_event_that_is_soon_undone_is_no_cause_for_doubt():
    machine = models.ReactionNetwork(
        [[1, 0, 0], [0, 1, 0], [1, 0, 0], [0, 0, 1]],
        [[0, 1, 0], [1, 0, 0], [0, 0, 1], [1, 0, 0]],
        [1, 1, 1e-9, 1],
        initial=[1, 0, 0],
    )
    assert jaxmc.regenerative(KEY, machine, lambda x: x[0], num_cycles=1000).value == 0.5


def test_chains_that_disagree_draw_a_warning():
    starts, options = np.arange(256) % 2 * 200 + 20, {"num_steps": 1024, "num_chains": 256}
    with pytest.warns(RuntimeWarning, match="chains disagree"):
        jaxmc.batch_means(KEY, two_wells(20, 220, 0.5), identity, start=starts, **options)


def test_totals_with_no_variance_are_flagged():
    model = Recursion(lambda key, _: pareto(1, 0.8)(key))
    with pytest.warns(RuntimeWarning, match="variance may not exist"):
        jaxmc.batch_means(KEY, model, identity, num_steps=512, num_chains=256)
    with pytest.warns(RuntimeWarning, match="variance may not exist|no error bar"):
        assert not steady_state(KEY, model, identity, num_chains=256, max_steps=10**6).ok


def test_a_solution_and_a_round_end_when_the_time_is_up(monkeypatch):
    # Each look at the clock takes a tenth of a second.
    ticks = iter(np.arange(0, 1000, 0.1))
    for module in (goal, deadline):
        monkeypatch.setattr(module, "time", type("Clock", (), {"monotonic": lambda: next(ticks)}))
    with pytest.warns(RuntimeWarning, match="ran out before there was an estimate"):
        estimate = steady_state(KEY, Toggle(156.0), identity, method="exact", max_seconds=5)
    assert estimate.status == Status.OUT_OF_BUDGET
    assert np.isnan(estimate.value).all()
    assert next(ticks) < 6.5


@pytest.mark.parametrize(
    "start", [[0.2, 0, 0.8], {"a": 0.2, "c": 0.8}, pd.Series([0.8, 0.2], ["c", "a"])]
)
def test_a_finite_chain_starts_from_a_distribution(start):
    matrix, exact = [[1, 0, 0], [0, 1, 0], [0.25, 0.25, 0.5]], [0.6, 0.4, 0]
    given, own = (models.FiniteChain(matrix, labels="abc", initial=x) for x in (0, start))
    np.testing.assert_allclose(jaxmc.stationary_distribution(own).probabilities, exact)
    assert steady_state(KEY, given, identity, start=start).value == pytest.approx(0.4)
    options = {"num_steps": 8, "num_chains": 4096, "warmup": 64}
    assert_agrees(jaxmc.batch_means(KEY, own, identity, **options), 0.4)


def test_a_path_and_a_traced_solution_start_from_a_distribution():
    model = models.FiniteChain(np.eye(3), initial=[0.2, 0, 0.8])
    first = jax.jit(jax.vmap(lambda key: jaxmc.simulate(key, model, 1).states[0]))
    firsts = np.asarray(first(jax.random.split(KEY, 900)))
    assert np.mean(firsts == 0) == pytest.approx(0.2, abs=4.5 * 0.4 / 30)
    law = jax.jit(lambda model: jaxmc.stationary_distribution(model).probabilities)(model)
    np.testing.assert_allclose(law, [0.2, 0, 0.8])
    with pytest.raises(ValueError, match="sum of initial must be 1"):
        models.FiniteChain(np.eye(2), initial=[0.5, 0.6])


def test_a_start_that_is_spread_over_two_infinite_classes():
    def transitions(x):
        """From 0 it picks a side for good, where its distance has mean 1.5."""
        moves = jnp.sign(x) * jnp.stack([abs(x) + 1, jnp.maximum(abs(x) - 1, 1)])
        return jnp.where(x == 0, jnp.array([1, -1]), moves), jnp.array([0.25, 0.75])

    model = chain_with(None, base=jaxmc.DTMC, transitions=transitions)
    estimate = steady_state(KEY, model, identity, start=jaxmc.transient_distribution(model, 1))
    assert "several classes" in estimate.diagnostics["reason"]
    assert estimate.value == pytest.approx(1.5 * (0.25 - 0.75), rel=1e-5)


def test_python_control_flow_is_explained():
    with pytest.raises(TypeError, match=r"The reward needs the value.*jnp\.where"):
        steady_state(KEY, Queue(0.4), lambda x: 1 if x > 2 else 0)
    with pytest.raises(TypeError, match=r"Custom\.step needs the value"):
        jaxmc.simulate(KEY, chain_with(lambda key, x: max(x - 1, 0)), 1)


@pytest.mark.long_run
def test_a_long_warmup_keeps_fewer_chains(monkeypatch):
    monkeypatch.setattr("jaxmc._methods.stopping.driver._LONGEST_ROUND", 2**20)
    model = models.AR1(0.9999, mean=3000.0)
    estimate = steady_state(KEY, model, identity, start=0.0, method="batch_means")
    assert estimate.diagnostics["num_chains"] == 64
    assert_agrees(estimate, 3000)
