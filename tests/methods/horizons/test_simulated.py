import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmc
from jaxmc import models
from jaxmc._methods.horizons.errors import Lenient
from jaxmc._methods.stopping.goal import Goal
from tests.methods.horizons import models as known
from tests.methods.horizons.models import Births, Epidemic, Slow, at, busy, calls
from tests.methods.horizons.test_exact import DEPARTURES, FOUND, STEPS, four_answers, four_exact
from tests.support import KEY, Queue, assert_agrees, chain_with, compilations, identity, slow

QUEUE, TIMES = models.MM1(1.0, 2.0), [3.0, 0.0, 0.5]
RUIN = {"target": at(4), "avoid": at(0), "start": 1}


def test_a_curve_with_a_number_of_paths_or_a_goal_and_its_plot():
    curve = jaxmc.transient(KEY, calls(), busy, TIMES, num_paths=5000)
    assert_agrees(curve, known.mean_calls(TIMES), precision=0.01)
    # The law is Poisson, so the variance is the mean.
    assert_allclose(curve.stderr, np.sqrt(known.mean_calls(TIMES) / 5000), rtol=0.25)
    with compilations() as compiled:
        grown = jaxmc.transient(KEY, calls(5.0), busy, TIMES, method="simulation", rtol=0.02)
    assert not compiled
    assert_agrees(grown, known.mean_calls(TIMES, 5))
    assert np.all(grown.interval()[1] <= 1.0201 * grown.value)
    spent = jaxmc.transient(KEY, calls(), busy, TIMES, method="simulation", max_steps=10**5)
    assert 0.8e5 < spent.num_steps < 1.2e5

    figure = pytest.importorskip("matplotlib.figure").Figure()
    ax = jaxmc.plot.curve(curve, ax=figure.subplots())
    assert_allclose(ax.lines[0].get_xydata(), np.stack([TIMES, curve.value], 1)[[1, 2, 0]])
    assert_allclose(ax.collections[0].get_paths()[0].vertices.max(), curve.interval()[1][0])
    with pytest.raises(TypeError, match="within="):
        jaxmc.plot.curve(jaxmc.hitting_time(KEY, QUEUE, at(0)))


def test_a_sampler_is_simulated_and_an_unseen_event_has_an_error_bar():
    chance = jaxmc.hitting_probability(KEY, Queue(1 / 3), **RUIN)
    assert_agrees(chance, 1 / 15, precision=0.006)
    assert "no transitions" in chance.diagnostics["reason"]
    rare = jaxmc.hitting_probability(KEY, Queue(0.01), **RUIN, atol=1e-3)
    assert rare.value == 0
    assert 3 / rare.diagnostics["num_paths"] < rare.interval()[1] <= 1e-3
    more = jaxmc.hitting_probability(
        jax.random.key(1), Queue(0.99), **RUIN | {"start": 3}, atol=1e-3
    )
    assert rare.interval()[0] == 0
    assert more.interval()[0] < more.interval()[1] == jaxmc.merge(more).interval()[1] == 1


def test_holding_times_that_end_at_the_horizon():
    model, times = Slow(jnp.array([0.2, 0.3, 1.0])), [0.6, 1.5, 7.0]
    exact = np.array([known.slow_totals((2, 3, 10), round(10 * time)) for time in times]).T
    totals = jaxmc.transient(KEY, model, [identity, STEPS], times, cumulative=True, num_paths=9000)
    assert_agrees(totals, exact[1:], precision=0.002)


@pytest.mark.parametrize("times", [[0.5, 2, 3.5, 5], [2.75, 0, 2.25, 2.75]], ids=["even", "uneven"])
def test_times_between_the_steps_of_a_discrete_chain(times):
    model, whole = chain_with(lambda _, x: x + 1, jnp.int32(0)), np.floor(times)
    total = jaxmc.transient(KEY, model, identity, times, cumulative=True, num_paths=999)
    assert_allclose(total.value, whole * ((whole - 1) / 2 + times - whole), rtol=1e-6)


def test_a_passage_with_its_failures():
    def extinction(birth, death, **options):
        return jaxmc.hitting_time(KEY, Births(birth, death), at(0), num_paths=9000, **options)

    assert_agrees(extinction(1.0, 2.0), np.log(2), precision=0.02)
    # All paths take one route, which leaves no spread to go by.
    assert 0 < extinction(0.0, 1.0, start=3).stderr < 0.02
    assert extinction(1.0, 2.0, start=0).stderr == 0
    for birth, death, words in [
        (2.0, 1.0, "not ended after 999 steps"),
        (0.0, 0.0, "absorbed at state 1"),
        (1.0, -1.0, "negative rates"),
    ]:
        with pytest.raises(jaxmc.SimulationError, match=words):
            extinction(birth, death, max_cycle_steps=999)


def test_discounting_from_a_distribution_with_its_gradient():
    def value(stay, first, factor):
        matrix = jnp.array([[stay, 1 - stay], [0, 1]])
        model = models.FiniteChain(matrix, initial=jnp.stack([first, 1 - first]))
        return jaxmc.discounted(KEY, model, at(0), factor, num_paths=10**5).value

    found, slopes = jax.jit(jax.value_and_grad(value, (0, 1, 2)))(0.5, 0.5, 0.8)
    # Each tolerance is at least five standard errors.
    assert_allclose(found, 0.5 / 0.6, rtol=0.02)
    assert_allclose(slopes, [0.4 / 0.36, 1 / 0.6, 0.25 / 0.36], rtol=0.06)


@pytest.mark.slow
def test_gradients_in_continuous_time():
    point = np.array([1.0, 2.0, 0.5])
    runs = jax.jit(jax.jacfwd(lambda x: four_answers(*x, num_paths=400_000)))(point)
    assert_allclose(runs, known.slopes(four_exact, point), rtol=0.05, atol=0.006)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "arguments", "options"),
    [
        (jaxmc.transient, (identity, 3.0), {"cumulative": True}),
        (jaxmc.hitting_probability, (at(4),), {"within": 3.0}),
        (jaxmc.hitting_time, (at(0),), {"start": 1}),
        (jaxmc.discounted, (DEPARTURES, 0.5), {}),
    ],
)
def test_coverage_after_stopping(function, arguments, options):
    exact, hits = float(function(KEY, QUEUE, *arguments, **options)), 0
    for key in jax.random.split(KEY, 100):
        run = function(key, QUEUE, *arguments, **options, method="simulation", rtol=0.1)
        hits += run.interval(0.8)[0] <= exact <= run.interval(0.8)[1]
    assert 65 <= hits <= 93


@pytest.mark.slow
def test_coverage_under_vmap_and_a_failure_as_a_status():
    def run(key, arrival):
        return jaxmc.transient(key, calls(arrival), busy, [0.02, 1.0], num_paths=500)

    runs = jax.jit(jax.vmap(run))(jax.random.split(KEY, 601), jnp.full(601, 10.0).at[0].set(-1))
    assert runs.status[0] == jaxmc.Status.INVALID_TRANSITIONS
    assert np.isnan(runs.value[0]).all()
    (low, high), exact = runs.interval(), known.mean_calls([0.02, 1.0])
    assert 0.925 <= np.mean(((low <= exact) & (exact <= high))[1:]) <= 0.975


@pytest.mark.slow
def test_a_network_that_starts_empty():
    network = models.GGc(models.Exponential(1.0), models.Exponential(2.0), 1)
    rewards = [network.jobs(), network.throughput(), network.waiting_time()]
    totals = jaxmc.transient(KEY, network, rewards, 1000.0, cumulative=True, num_paths=512)
    exact = jaxmc.transient(
        KEY, QUEUE, [identity, DEPARTURES, FOUND], 1000.0, cumulative=True
    ).value
    # Those who still wait at the end are left out, which lowers the mean by about 0.002.
    assert_agrees(totals, [exact[0], exact[1], exact[2] / 2 - 0.002], precision=0.01)
    assert totals.stderr[2] < 0.005


@pytest.mark.slow
def test_a_reading_does_not_shorten_a_delay(x64):
    marks = {"starts": lambda x, y: y > x, "ends": lambda x, y: y < x, "overlapping": False}
    machine = models.Delays(models.FiniteCTMC([[-1, 1], [1, -1]]), **marks)
    ended = jaxmc.on_transition(lambda _, after: after.delay)
    totals = jaxmc.transient(
        KEY, machine, ended, np.linspace(0.5, 50, 100), cumulative=True, num_paths=2000
    )
    # Half the time is spent down, less a quarter for the start and a half for the last delay.
    assert abs(totals.value[-1] - 24.25) < 4.5 * totals.stderr[-1]


@pytest.mark.slow
def test_a_pytree_state_and_the_same_value_on_two_devices(x64):
    def final(**options):
        cases = jaxmc.on_transition(lambda x, y: {"cases": x["s"] - y["s"]})
        model, is_over = Epidemic(0.125, 12), lambda x: x["i"] == 0
        return jaxmc.hitting_time(KEY, model, is_over, reward=cases, **options)

    one, two = final(num_paths=9000), final(num_paths=9000, devices=jax.devices())
    assert_agrees(one, known.final_size(0.125, 12) @ np.arange(13), precision=0.02)
    assert_allclose(one.value["cases"], two.value["cases"], rtol=1e-6)


@pytest.mark.slow
def test_long_sums_in_float32():
    model = chain_with(lambda key, x: x, holding_time=lambda x: 0.1)
    totals = jaxmc.transient(
        KEY, model, [lambda x: 0.7, STEPS], 5e4, cumulative=True, num_paths=2
    ).value
    assert_allclose(totals, [3.5e4, 5e5], rtol=3e-7)


@pytest.mark.slow
def test_a_reward_that_never_varied_has_no_error_bar_and_an_explosion_fails():
    def run(model):
        return jaxmc.transient(
            KEY, model, lambda x: 1.0 * (x > 50), 3.0, num_paths=500, max_cycle_steps=9999
        )

    with pytest.warns(RuntimeWarning, match="no error bar"):
        assert run(Births(1.0, 2.0)).stderr == np.inf
    with pytest.raises(jaxmc.SimulationError, match="explodes"):
        run(Births(1.0, 0.0, 2.0))


@pytest.mark.long_run
def test_a_reward_that_grows_nearly_as_fast_as_it_is_discounted():
    def value(growth):
        model = chain_with(lambda key, x: x * growth * (0.99 + jax.random.uniform(key) / 50), 1.0)
        return jaxmc.discounted(KEY, model, [identity, lambda _: 1e6], 0.95, num_paths=10_000)

    estimate = value(1.04)
    assert abs(estimate.value[0] - 1 / (1 - 0.95 * 1.04)) < 4.5 * estimate.stderr[0] < 2.5
    with pytest.raises(jaxmc.SimulationError, match="overflowed"):
        value(1.06)


@pytest.mark.parametrize("num_paths", [None, 2])
def test_a_real_threshold_has_no_derivative(num_paths):
    def chance(level):
        walk = chain_with(lambda key, x: x + jax.random.normal(key), 0.0)
        return jaxmc.hitting_probability(KEY, walk, lambda x: x > level, num_paths=num_paths).value

    with pytest.raises(TypeError, match="two thresholds"):
        jax.grad(chance)(1.0)


@pytest.mark.parametrize("wrap", [identity, slow(jax.jit)], ids=["direct", "a traced closure"])
def test_steps_that_set_clocks_are_not_counted(wrap):
    def counts(rate):
        class Arrivals(jaxmc.GSMP):
            def initial_discrete(self):
                return jnp.int32(0)

            def active(self, count):
                return jnp.ones(8, bool)

            def clocks(self, count):
                return [models.Exponential(rate)] * 8

            def fire(self, key, count, event):
                return count + 1

            def affects(self, count, event, after):
                return jnp.int32(-1)

        return jaxmc.transient(KEY, Arrivals(), STEPS, [0.0, 2.0], cumulative=True, num_paths=4000)

    assert_agrees(wrap(counts)(1 / 8), [0, 2])


def test_a_heavy_tail_keeps_a_run_from_its_goal():
    goal = Lenient(*Goal.of("transient", 0.5, None, None, None, None))
    curve = jaxmc.transient(KEY, calls(), busy, TIMES, num_paths=5000)
    heavy = dataclasses.replace(curve, diagnostics={"pareto_k": 0.8})
    assert np.all(goal.shortfalls(curve) < 1)
    assert np.all(np.isinf(goal.shortfalls(heavy)))


@pytest.mark.parametrize("method", ["transient", "simulate"])
def test_only_a_stay_that_began_before_a_time_is_rounded_to_it(method):
    """Many readings within the long stay do not move its end either."""
    model = chain_with(lambda _, x: x + 1, holding_time=lambda x: jnp.where(x == 0, 3e6, 1.0))
    times = np.append(np.linspace(0, 2.9e6, 1000), 3e6)
    if method == "simulate":
        found = jaxmc.simulate(KEY, model, times=times).states
    else:
        found = jaxmc.transient(KEY, model, identity, times, num_paths=2).value
    np.testing.assert_array_equal(found, times == 3e6)


@pytest.mark.parametrize("method", ["transient", "simulate"])
def test_timers_that_tie_up_to_rounding_have_both_fired(method):
    periods = jnp.array([0.1, 0.3])

    def step(_, state):
        left, counts = state
        fires = jnp.arange(2) == left.argmin()
        return jnp.where(fires, periods, left - left.min()), counts + fires

    model = chain_with(step, (periods, jnp.zeros(2)), holding_time=lambda x: x[0].min())
    rounds = np.arange(1, 11)
    if method == "simulate":
        found = jaxmc.simulate(KEY, model, times=0.3 * rounds).states[1]
    else:
        found = jaxmc.transient(KEY, model, lambda x: x[1], 0.3 * rounds, num_paths=2).value
    np.testing.assert_array_equal(found, np.outer(rounds, [3, 1]))
