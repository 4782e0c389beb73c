"""Each model's closed form against an independent value, and its sampler against both."""

import itertools
import math

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import linalg, stats

from jaxmc import batch_means, models, regenerative
from tests import published
from tests.support import KEY, assert_agrees, compilations, flat, identity

pytestmark = pytest.mark.usefixtures("x64")


def birth_death_mean(births, deaths):
    weights = np.cumprod([1, *np.divide(births, deaths)])
    return weights @ np.arange(len(weights)) / weights.sum()


def multi_server_mean(load, servers, room=400):
    return birth_death_mean(load, np.minimum(np.arange(1, room + 1), servers))


CASES = {
    "MM1": (lambda: models.MM1(3, 4), 3),
    "MMc": (lambda: models.MMc(2, 1, 3), multi_server_mean(2, 3)),
    "MMc with a room": (lambda: models.MMc(3, 1, 2, capacity=6), multi_server_mean(3, 2, 6)),
    "infinite servers": (lambda: models.MMc(3, 2, math.inf), 1.5),
    "birth-death": (lambda: models.BirthDeath([2, 1], [1, 3]), birth_death_mean([2, 1], [1, 3])),
    # Glynn and Zheng's tables 1 and 8.
    "slotted": (lambda: models.SlottedQueue(0.8 / 1.8), 4),
    "two nodes": (lambda: models.TwoNodeNetwork(0.8 / 1.8, 0.4), [4, 0.4]),
    "lazy slotted": (lambda: models.SlottedQueue(0.1, 0.3), 0.5),
    "Lindley": (lambda: models.Lindley(1, 1.5), [4 / 3, 2]),
    "open network": (published.open_network, published.OPEN_MEANS),
    "open, many servers": (
        lambda: models.JacksonNetwork([1, 1], [1, 2], [[0.5, 0.5], [0, 0]], servers=[3, math.inf]),
        [multi_server_mean(2, 3), 1],
    ),
    "machine repair": (
        lambda: models.ClosedNetwork([1, 2], [[0, 1], [1, 0]], 4, servers=[math.inf, 2]),
        np.array([4, 0]) + np.array([-1, 1]) * birth_death_mean([4, 3, 2, 1], [2, 4, 4, 4]),
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.long_run] * (x == "open network")) for x in CASES]
)
def test_closed_form_and_simulation(name):
    build, exact = CASES[name]
    model = build()
    np.testing.assert_allclose(flat(model.stationary_mean()), flat(exact), rtol=1e-9)
    assert_agrees(regenerative(KEY, model, identity, num_cycles=50_000), exact)


def test_the_published_closed_network():
    model = published.closed_network()
    np.testing.assert_allclose(model.stationary_mean(), published.CLOSED_MEANS, atol=5e-4)
    assert_agrees(regenerative(KEY, model, identity, num_cycles=50_000), model.stationary_mean())


@pytest.mark.parametrize("capacity", published.TANDEM)
def test_the_published_tandem(capacity):
    model, start = published.Tandem(capacity), published.TandemState(capacity, 1, 0)
    estimate = regenerative(KEY, model, published.tandem_jobs, num_cycles=200_000, start=start)
    assert_agrees(estimate, published.TANDEM[capacity][1], precision=1e-3)


def test_a_network_with_capacities_against_its_generator():
    states = list(itertools.product(range(3), range(2)))
    generator = np.zeros((6, 6))
    for a, b in states:
        moves = [((a + 1, b), 1.0), ((a - 1, b + 1), 2.0 * (a > 0)), ((a, b - 1), 1.5 * b)]
        for (c, d), rate in moves:
            if rate:
                generator[2 * a + b, 2 * min(c, 2) + min(d, 1)] += rate
    law = linalg.null_space((generator - np.diag(generator.sum(1))).T)[:, 0]
    model = models.JacksonNetwork([1, 0], [2, 1.5], [[0, 1], [0, 0]], capacities=[2, 1])
    assert_agrees(regenerative(KEY, model, identity, num_cycles=50_000), law @ states / law.sum())
    with pytest.raises(ValueError, match="no product form"):
        model.stationary_mean()


@pytest.mark.parametrize("build", [published.open_network, published.closed_network])
def test_a_networks_step_has_the_law_of_its_transitions(build):
    model, jobs, draws = build(), jax.numpy.array([2, 0, 3, 1], "int32"), 50_000
    table, time = jax.jit(lambda x: (model.transitions(x), model.holding_time(x)))(jobs)
    targets, rates = map(np.asarray, table)
    assert time == pytest.approx(1 / rates.sum())
    sampled = np.asarray(
        jax.jit(jax.vmap(model.step, (0, None)))(jax.random.split(KEY, draws), jobs)
    )
    for target in targets:
        share = rates[(targets == target).all(1)].sum() / rates.sum()
        count = (sampled == target).all(1).sum()
        assert abs(count - draws * share) <= 5 * stats.binom.std(draws, share)


def test_reactions_in_detailed_balance():
    # Inflow, outflow and 2A <-> B give independent Poisson counts, with means 2 and 1.
    model = models.ReactionNetwork(
        [[0, 0], [1, 0], [2, 0], [0, 1]], [[1, 0], [0, 0], [0, 1], [2, 0]], [2, 1, 0.5, 1]
    )
    assert_agrees(regenerative(KEY, model, identity, num_cycles=50_000), [2, 1])


@pytest.mark.parametrize(
    "build", [lambda: models.AR1(0.5, 2, mean=1), lambda: models.Lindley(1, 2)]
)
def test_quantiles(build):
    model, levels = build(), np.array([0.6, 0.95])
    quantiles = model.stationary_quantile(levels)

    def below(state):
        return jax.tree.map(lambda x, q: x <= q, state, quantiles)

    estimate = batch_means(KEY, model, below, num_steps=10_000, num_chains=64)
    assert_agrees(estimate, jax.tree.map(lambda _: levels, quantiles), precision=0.01)


def test_erlangs_loss_formula():
    exact = stats.poisson.pmf(500, 480) / stats.poisson.cdf(500, 480)
    assert models.MMc(480, 1, 500, capacity=500).loss_probability() == pytest.approx(exact)


def test_another_finite_queue_compiles_nothing():
    models.MMc(1, 1, capacity=2).loss_probability()
    with compilations() as seen:
        assert float(models.MMc(2, 1, 2, capacity=2).loss_probability()) == pytest.approx(0.4)
    assert not seen


def test_unstable_models_have_infinite_means():
    unstable = [
        models.MM1(2, 1),
        models.MMc(3, 1, 3),
        models.SlottedQueue(0.5),
        models.Lindley(2, 1),
    ]
    assert np.all(flat([model.stationary_mean() for model in unstable]) == np.inf)


def test_a_finite_queue_has_a_slope_at_a_load_of_1():
    slope = jax.jit(jax.grad(lambda x: models.MMc(x, 1.0, 2, capacity=5).stationary_mean()))(2.0)
    exact = (multi_server_mean(2 + 1e-5, 2, 5) - multi_server_mean(2 - 1e-5, 2, 5)) / 2e-5
    assert slope == pytest.approx(exact, rel=1e-6)


def test_a_station_that_is_shut_and_unused_is_empty():
    model = models.JacksonNetwork([1, 0, 1], [2, 0, 0], np.zeros((3, 3)))
    np.testing.assert_allclose(model.stationary_mean(), [1, 0, np.inf], rtol=1e-6)


def test_an_overloaded_station_passes_on_only_what_it_serves():
    def means(rate):
        line = np.eye(3, k=1)
        return models.JacksonNetwork([3, 0, 0], [rate, 2, 4], line).stationary_mean()

    np.testing.assert_allclose(means(1.0), [np.inf, 1, 1 / 3], rtol=1e-5)
    assert jax.grad(lambda x: means(x)[1])(1.0) == pytest.approx(2, rel=1e-4)


def test_a_slow_station_that_is_seldom_visited_keeps_its_jobs():
    routing = [[0, 1 - 1e-8, 1e-8], [1, 0, 0], [1, 0, 0]]
    mean = models.ClosedNetwork([1, 1, 1e-8], routing, 9).stationary_mean()
    np.testing.assert_allclose(mean, 3, rtol=1e-4)


def test_slopes_with_a_traced_capacity_or_a_rate_of_0():
    slopes = eqx.filter_jit(eqx.filter_grad(models.MMc.stationary_mean))(
        models.MMc(1, 1, capacity=2)
    )
    assert slopes.arrival_rate == pytest.approx(2 / 3, rel=1e-5)

    def mean(rate):
        return models.BirthDeath(rate * np.array([1, 1, 0]), [1, 1, 1]).stationary_mean()

    assert jax.jit(jax.grad(mean))(1.0) == pytest.approx(2 / 3, rel=1e-5)


def test_a_formula_that_is_not_used_does_not_spoil_a_slope():
    def overloaded(rate):
        return models.MMc(rate, 1, 2, capacity=3).stationary_mean()

    def unvisited(rate):
        rates = jax.numpy.stack([rate, 0])
        return models.JacksonNetwork(rates, [2, 1], np.zeros((2, 2))).stationary_mean()[0]

    change = multi_server_mean(900.01, 2, 3) - multi_server_mean(899.99, 2, 3)
    assert jax.grad(overloaded)(900.0) == pytest.approx(change / 0.02, rel=1e-4)
    assert jax.grad(unvisited)(1.0) == pytest.approx(2)
