import inspect

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxmc import cosimla, gradient, models, regenerative, truncate
from jaxmc._methods.evidence.evidence import Evidence
from tests import published
from tests.support import KEY, Ring, assert_agrees, compilations, coverage, identity, over_keys

pytestmark = pytest.mark.usefixtures("x64")


def exact(model, reward):
    return eqx.filter_grad(lambda model: reward(model.stationary_mean()))(model)


@pytest.mark.slow
def test_the_open_network_and_its_parameters_at_zero():
    model = published.open_network()
    estimate, truth = gradient(KEY, model, jnp.sum, num_cycles=30_000), exact(model, jnp.sum)
    slopes, errors = estimate.value, estimate.stderr
    assert slopes.servers is None
    for ours, error, theirs in [
        (slopes.service_rates, errors.service_rates, truth.service_rates),
        (slopes.arrival_rates[3], errors.arrival_rates[3], truth.arrival_rates[3]),
        (slopes.routing[2, 0], errors.routing[2, 0], truth.routing[2, 0]),
    ]:
        assert np.all(np.abs(ours - theirs) <= 4.5 * error)
        assert np.all(error < 0.1 * np.abs(theirs).max())
    assert not np.any(slopes.arrival_rates[:3])
    assert_agrees(estimate.diagnostics["mean"], published.OPEN_MEANS.sum())


@pytest.mark.parametrize("derivative", ["likelihood", "path"])
def test_lindleys_recursion(derivative):
    model, wait = models.Lindley(1, 2), lambda x: x.waiting_time
    estimate = gradient(KEY, model, wait, num_cycles=300_000, derivative=derivative)
    assert_agrees(estimate, exact(model, wait))


def test_a_gradient_can_be_traced_whole():
    def run(key):
        return gradient(key, models.MM1(1.0, 2.0), identity, num_cycles=1000).value.arrival_rate

    assert jax.eval_shape(run, KEY).shape == ()


def availability(*births):
    model = models.BirthDeath(jnp.array(births), [1.0, 1.0])
    return gradient(KEY, model, jnp.logical_not, num_cycles=1000)


@pytest.mark.slow
def test_a_mean_that_is_large_beside_its_change():
    # The mean is 1 / (1 + rate).
    assert_agrees(availability(1e-15, 0.0), [-1, 0, 1e-15, 0], precision=1e-9, slack=1e-14)


@pytest.mark.slow
def test_gradient_warns_of_an_event_that_is_too_rare():
    with pytest.warns(RuntimeWarning, match="derivative may be far off"):
        availability(1.0, 1e-7)


def test_a_rate_whose_event_has_not_fired_draws_a_warning():
    def warn(rate):
        Evidence(models.BirthDeath([1, 1, rate], [1, 1, 1]), jnp.int32(0)).warn(1e5, of_slopes=True)

    warn(5e-3)
    with pytest.warns(RuntimeWarning, match="derivative may be far off.* at state 2"):
        warn(1e-7)


@pytest.mark.slow
def test_intervals_by_regeneration_cover():
    model = models.MMc(1.5, 1, 2, capacity=4)
    estimates = over_keys(
        lambda key: gradient(key, model, identity, num_cycles=4000, num_lanes=64), 1500
    )
    assert 0.93 <= coverage(estimates, exact(model, identity)) <= 0.97


@pytest.mark.slow
def test_intervals_by_cosimla_cover():
    # Excursions here enter the regeneration set at several states.
    model = models.JacksonNetwork([0.3, 0.4], [1, 1], np.zeros((2, 2)))
    options = {
        "truncation": truncate(model, lambda x: x.sum() <= 3),
        "num_paths": 400,
        "allocation": "equal",
    }
    options["regeneration"] = lambda x: x.sum() <= 2
    estimates = over_keys(lambda key: gradient(key, model, jnp.sum, **options), 1000)
    low, high = (end.service_rates for end in estimates.interval())
    truth = exact(model, jnp.sum).service_rates
    assert 0.93 <= np.mean((low <= truth) & (truth <= high)) <= 0.97


@pytest.mark.slow
def test_by_cosimla():
    model = models.MM1(1, 2)
    estimate = gradient(KEY, model, identity, truncation=20, num_paths=1000)
    assert_agrees(estimate, exact(model, identity), precision=1e-4)


def test_a_reward_that_is_a_method_of_the_model_is_refused():
    model = models.MM1(1, 2)
    with pytest.raises(TypeError, match="holds the reward fixed"):
        gradient(KEY, model, model.holding_time, num_cycles=10)


def descend(loss, first, steps):
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, steps))

    @jax.jit
    def update(theta, state, key):
        changes, state = optimizer.update(jax.grad(loss)(theta, key), state)
        return optax.apply_updates(theta, changes), state

    keys = list(jax.random.split(KEY, steps))
    loop = update(first, optimizer.init(first), keys[0])
    with compilations() as seen:
        for key in keys[1:]:
            loop = update(*loop, key)
    assert not seen
    return loop[0]


@pytest.mark.slow
def test_optax_splits_capacity_by_the_square_root_rule():
    routing, flows, spare = [[0, 0.5, 0.1], [0, 0, 0], [0, 0, 0]], np.array([1, 0.5, 0.1]), 2.0

    def network(theta):
        return models.JacksonNetwork([1, 0, 0], flows + spare * jax.nn.softmax(theta), routing)

    def jobs(theta, key):
        return regenerative(key, network(theta), jnp.sum, num_cycles=10_000).value

    best = np.sqrt(flows).sum() ** 2 / spare
    assert network(jnp.zeros(3)).stationary_mean().sum() > 1.1 * best
    assert network(descend(jobs, jnp.zeros(3), 80)).stationary_mean().sum() < 1.01 * best


@pytest.mark.slow
def test_optax_fits_rates_to_observed_means():
    def means(log_rates, key):
        model = models.BirthDeath(jnp.exp(log_rates), [1, 1])
        return regenerative(key, model, lambda x: x == jnp.arange(3), num_cycles=10_000).value

    def loss(log_rates, key):
        return jnp.sum((means(log_rates, key) - np.array([1, 2, 1]) / 4) ** 2)

    np.testing.assert_allclose(jnp.exp(descend(loss, jnp.zeros(2), 150)), [2, 0.5], rtol=0.05)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, ValueError, "either num_cycles"),
        ({"truncation": 5}, TypeError, "gradient with truncation: .*num_paths"),
        ({"num_cycles": 10, "strat": 1}, TypeError, "gradient with num_cycles: .*strat"),
        ({"num_cycles": 10, "reward": lambda x: (x, x)}, ValueError, "one number"),
        ({"num_cycles": 10, "model": Ring(3)}, ValueError, "nothing to differentiate"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        gradient(KEY, **{"model": models.MM1(1, 2), "reward": identity} | options)


@pytest.mark.parametrize("method", [regenerative, cosimla])
def test_options_have_the_defaults_of_the_method(method):
    assert inspect.getmodule(method).prepare.__kwdefaults__ == inspect.unwrap(method).__kwdefaults__
