"""`steady_state` picks a method that suits the model, and gets the mean right by each."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc import GSMP, SimulationError, Status, merge, models, on_transition, steady_state
from tests.support import KEY, Queue, Ring, assert_agrees, chain_with, flat, identity, slow


def assert_meets(estimate, exact, method, reason, rtol=0.01):
    assert estimate.ok
    assert estimate.diagnostics["method"] == method
    assert reason in estimate.diagnostics["reason"]
    assert method in repr(estimate)
    value, (low, high) = flat(estimate.value), map(flat, estimate.interval())
    assert np.all(np.maximum(high - value, value - low) <= 1.0001 * rtol * np.abs(value))
    assert_agrees(estimate, exact)


def test_a_finite_chain_is_solved():
    model = models.MMc(1.0, 1.0, capacity=3)
    rewards = {"jobs": identity, "found": on_transition(lambda x, y: x, given=lambda x, y: y > x)}
    estimate = steady_state(KEY, model, rewards)
    assert_meets(estimate, {"jobs": 1.5, "found": 1}, "exact", "4 states", rtol=1e-4)
    assert estimate.num_steps == 0
    ratio = steady_state(KEY, model, identity, denominator=lambda x: x > 0, transform=jnp.square)
    assert_agrees(ratio, 4)
    # Rounding in terms that cancel is still an error.
    assert_agrees(steady_state(KEY, model, lambda x: [1e6 * (x - 1.5) + 1, 1e6]), [1, 1e6])


def test_an_exact_mean_at_the_edge_of_a_transforms_domain_has_an_error_bar():
    coin = models.FiniteChain([[0.5, 0.5], [0.5, 0.5]])
    plain = steady_state(KEY, coin, identity)
    root = steady_state(KEY, coin, identity, transform=lambda m: jnp.sqrt(0.5 - m))
    assert root.value == 0
    assert root.stderr == pytest.approx(np.sqrt(plain.stderr), rel=0.05)


def test_rounding_that_a_transform_magnifies_is_in_the_error_bar():
    """In float32, the variance of 6 is lost beside a mean square of nine million."""

    def moments(x):
        return x + 3000.0, (x + 3000.0) ** 2

    with pytest.warns(RuntimeWarning, match="rounding makes nearly all of the error"):
        variance = steady_state(KEY, Queue(0.4), moments, transform=lambda m: m[1] - m[0] ** 2)
    assert variance.num_steps < 10**7
    assert variance.status == Status.OUT_OF_BUDGET
    assert_agrees(variance, 6, precision=5)
    more = dataclasses.replace(variance, value=variance.value + 1)
    np.testing.assert_allclose(merge(variance, more).stderr, variance.stderr, rtol=0.01)


def test_an_infinite_chain_goes_to_cosimla_which_reaches_a_rare_reward(x64):
    estimate = steady_state(KEY, models.MM1(0.5, 1.0), lambda x: 2.0**100 * (x >= 100), rtol=1e-9)
    assert_meets(estimate, 1, "cosimla", "over 10,000 states", rtol=1e-9)


@pytest.mark.slow
def test_cosimla_adds_rounds_until_the_excursions_are_enough(x64):
    estimate = steady_state(KEY, models.MM1(0.996, 1.0), identity, rtol=1e-4)
    assert_meets(estimate, 249, "cosimla", "pilot", rtol=1e-4)
    assert len(estimate.diagnostics["history"]) > 1


def test_the_pilot_finds_a_state_that_is_visited_though_the_start_is_not():
    # The queue is shifted up by 5, so it never comes back to its start.
    model = chain_with(lambda key, x: Queue(0.4).step(key, jnp.maximum(x - 5, 0)) + 5, jnp.int32(0))
    assert_meets(steady_state(KEY, model, identity), 7, "regenerative", "at state 5")


@pytest.mark.slow
def test_the_pilot_of_a_gsmp_counts_true_regenerations():
    model = models.CyclicQueue(models.Uniform(0, 2), models.Exponential(4.0), 2)
    # A service leaves the first server idle unless the other job came back during it.
    idle = (1 - np.exp(-8)) / 8 / 4
    estimate = steady_state(KEY, model, lambda s: s.discrete == 0)
    assert_meets(estimate, idle / (1 + idle), "regenerative", "at state 2")


@pytest.mark.long_run
@pytest.mark.parametrize("start", [3.0, 1e4])
def test_a_chain_that_never_returns_gets_a_warmup_that_fits_its_start(start):
    estimate = steady_state(KEY, models.AR1(0.99, mean=3.0), identity, start=start, rtol=0.03)
    assert_meets(estimate, 3, "batch_means", "no state where it often regenerates", rtol=0.03)
    assert 0.99 ** estimate.diagnostics["warmup"] * abs(start - 3) < estimate.stderr


class Ageing(GSMP):
    """A coin is tossed again and again, and the prize rises for good after about one `youth`."""

    youth: float

    def initial_discrete(self):
        return jnp.zeros(2, bool)

    def active(self, state):
        return jnp.stack([True, ~state[1]])

    def clocks(self, _):
        return [models.Exponential(1.0), models.Uniform(self.youth / 2, self.youth)]

    def fire(self, key, state, event):
        return jnp.stack([jax.random.bernoulli(key), state[1] | (event == 1)])


@pytest.mark.long_run
def test_the_warmup_waits_for_a_slow_clock():
    def run(youth):
        return steady_state(KEY, Ageing(youth), lambda x: x.discrete.sum(), method="batch_means")

    assert_agrees(run(1e4), 1.5)
    with pytest.warns(RuntimeWarning, match="leaves out an event"):
        assert_agrees(run(1e7), 0.5)


@pytest.mark.slow
def test_many_components_do_not_keep_the_warmup_from_ending():
    def step(key, x):
        return 0.5 * x + jax.random.normal(key, x.shape)

    estimate = steady_state(KEY, chain_with(step, jnp.zeros(100)), identity, atol=0.02)
    assert len(estimate.diagnostics["history"]) == 1
    assert np.all(np.abs(estimate.value) < 5 * estimate.stderr)


@pytest.mark.parametrize("method", ["regenerative", "batch_means"])
def test_a_method_can_be_chosen_with_a_transform(method):
    options = {"method": method, "transform": lambda m: m[0] / m[1], "devices": jax.devices()}
    rewards = [identity, on_transition(lambda x, y: y < x)]
    assert_meets(steady_state(KEY, models.MM1(1, 3), rewards, **options), 0.5, method, "")


@pytest.mark.parametrize(
    ("arrival", "method"),
    [(models.Exponential(0.5), "regenerative"), slow(models.Uniform(0, 4), "batch_means")],
)
def test_a_network_is_not_kept_waiting_for_what_cannot_happen(arrival, method):
    model = models.QueueingNetwork(
        [arrival] * 2, [models.Deterministic(1)] * 2, capacities=[1, None], track_times=False
    )
    estimate = steady_state(KEY, model, [model.loss(), model.queue_length(0)])
    assert estimate.ok
    assert estimate.diagnostics["method"] == method
    loss = 1 / 3 if method == "regenerative" else 1 - np.exp(-0.25)
    assert_agrees(estimate, [[loss, 0], 0])


def test_a_mean_without_error_is_accepted_if_its_reward_varies_or_cannot():
    estimate = steady_state(KEY, Ring(5), [identity, lambda x: 7.0])
    assert_meets(estimate, [2, 7], "regenerative", "every 5.0 steps", rtol=1e-4)


@pytest.mark.long_run
def test_an_unstable_chain_is_an_error():
    with pytest.raises(SimulationError, match="unstable") as caught:
        steady_state(KEY, Queue(0.6), identity)
    assert caught.value.status == Status.DRIFTING


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"rtol": -1}, ValueError, "rtol must be finite and not negative"),
        ({"rtol": "1%"}, TypeError, "rtol must be a number"),
        ({"rtol": 0}, ValueError, "tolerance of 0"),
        ({"max_steps": 0.5}, ValueError, "max_steps"),
        ({"progress": "yes"}, TypeError, "progress"),
        ({"method": "fast"}, ValueError, "method must be one of"),
        ({"method": "exact"}, ValueError, "lists no transitions"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        steady_state(KEY, Queue(0.4), identity, **options)


@pytest.mark.parametrize("transformation", [jax.jit, jax.grad])
def test_it_needs_the_host(transformation):
    with pytest.raises(TypeError, match="inside jit"):
        transformation(lambda p: steady_state(KEY, Queue(p), identity).value)(0.4)


@pytest.mark.long_run
def test_a_chain_that_forks_has_no_one_regeneration_state(monkeypatch):
    monkeypatch.setattr("jaxmc._methods.stopping.driver._LONGEST_ROUND", 2**20)
    monkeypatch.setattr("jaxmc._methods.steady_state.case._LEAST_CYCLE_CAP", 2**16)

    def step(key, x):
        return jnp.where(x == 0, 1 + jax.random.bernoulli(key), x)

    model = chain_with(step, jnp.int32(0))
    with pytest.raises(ValueError, match=r"cycle ran past.*Leave method out"):
        steady_state(KEY, model, identity, method="regenerative")
    with pytest.raises(ValueError, match=r"This regeneration does not serve.*Leave it out"):
        steady_state(KEY, model, identity, regeneration=1)


def test_a_given_regeneration_is_used():
    estimate = steady_state(KEY, Queue(0.4), identity, regeneration=2)
    assert_meets(estimate, 2, "regenerative", "where it was told")


@pytest.mark.long_run
def test_a_slow_trend_under_noise_is_no_steady_state():
    model = chain_with(lambda key, x: (0.9998 * x[0], jax.random.normal(key)), (0.15, 0.0))
    estimate = steady_state(KEY, model, lambda x: 10 + x[0] + x[1], method="batch_means")
    assert abs(estimate.value - 10) < 0.01
