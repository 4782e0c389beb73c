import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc import SimulationError, Status, cosimla, models, truncate
from jaxmc._methods.cosimla import estimator as method
from tests import published
from tests.support import (
    KEY,
    Walk,
    assert_agrees,
    chain_with,
    compilations,
    coverage,
    identity,
    over_keys,
    slow,
)

# Tables of Glynn and Zheng, "COSIMLA with general regeneration set", with the estimator's
# asymptotic variance by sparse linear algebra on a very large truncation:
# the loads, M, n, k, the mean and the variance.
ROWS = {
    "table 1": ((0.8,), 10, 1000, 0, 4.0, 0.00484),
    "table 3": ((0.8,), 20, 250, 16, 4.0, 0.000769),
    "table 4": ((0.75,), 100, 200, 0, 3.0, 4.8e-23),
    "table 8": ((0.8, 2 / 7), 10, 1000, 0, 4.4, 0.00475),
}


def assert_mean_is(samples, expected, slack):
    assert abs(np.mean(samples) - expected) < 4.5 * stats.sem(samples) + slack * expected


@pytest.mark.long_run
@pytest.mark.parametrize("row", ["table 3", "table 8", slow("table 1"), slow("table 4")])
def test_the_papers_tables(x64, row):
    loads, top, paths, k, mean, variance = ROWS[row]
    model = (published.slotted_queue if len(loads) == 1 else published.two_nodes)(*loads)
    options = {"num_paths": paths, "allocation": "equal", "regeneration": lambda x: x.sum() <= k}
    truncation = truncate(model, lambda x: x.sum() <= top)
    estimates = over_keys(
        lambda key: cosimla(key, model, jnp.sum, truncation=truncation, **options), 1500
    )
    estimates = jax.device_get(estimates)
    # The listed variances have three digits and are asymptotic.
    assert_mean_is((estimates.value - mean) ** 2, variance, slack=0.02)
    assert_mean_is(estimates.stderr**2, variance, slack=0.02)
    assert 0.93 <= coverage(estimates, mean) <= 0.97


@pytest.mark.slow
def test_the_error_accounts_for_where_excursions_enter(x64):
    # All of the variance comes from the entry: an exit leads at once to one of two ends.
    def transitions(x):
        targets = jnp.where(x >= 10, jnp.array([0, 9]), jnp.stack([jnp.maximum(x - 1, 0), x + 1]))
        return targets, jnp.array([0.4, 0.6])

    model = chain_with(None, base=jaxmc.DTMC, transitions=transitions)
    options = {"truncation": truncate(model, lambda x: x < 10), "regeneration": lambda x: x < 10}
    estimates = over_keys(lambda key: cosimla(key, model, identity, num_paths=200, **options), 1500)
    exact = jaxmc.stationary_distribution(model).expect(identity)
    assert_mean_is((estimates.value - exact) ** 2, np.mean(estimates.stderr**2), slack=0.02)


@pytest.mark.slow
def test_the_default_allocation_is_unbiased_and_beats_the_equal_one(x64):
    model = models.JacksonNetwork([0.7, 0], [1, 2], [[0, 1], [0, 0]])
    truncation, exact = truncate(model, lambda x: x.sum() <= 8), model.stationary_mean().sum()

    def run(allocation, key):
        return cosimla(
            key, model, jnp.sum, truncation=truncation, num_paths=200, allocation=allocation
        )

    optimal, equal = (
        over_keys(functools.partial(run, name), n) for name, n in [("optimal", 1000), ("equal", 50)]
    )
    assert_mean_is(optimal.value, exact, slack=0)
    assert 0.93 <= coverage(optimal, exact) <= 0.97
    assert np.all(optimal.diagnostics["paths"].sum(1) == 200 * 9)
    assert np.all(equal.diagnostics["paths"] == 200)
    cost, equal_cost = (np.mean(x.stderr**2) * np.mean(x.num_steps) for x in (optimal, equal))
    assert cost < 0.8 * equal_cost


@pytest.mark.slow
def test_the_default_allocation_follows_the_flow():
    model = published.two_nodes(0.8, 0.2)
    estimate = cosimla(KEY, model, jnp.sum, truncation=lambda x: x.sum() <= 10, num_paths=2000)
    assert_agrees(estimate, 4.25)
    rare, common = estimate.diagnostics["paths"]
    assert rare + common == 4000
    assert rare < 0.15 * 4000


@pytest.mark.slow
def test_pytree_rewards_rates_and_the_law_over_several_rounds(monkeypatch):
    monkeypatch.setattr(method, "_ROUND", 30_000)
    rewards = {
        "powers": lambda x: x ** jnp.arange(3),
        "departures": jaxmc.on_transition(lambda x, y: y < x),
    }
    estimate = cosimla(
        KEY, models.MM1(3, 4), rewards, truncation=8, regeneration=2, num_paths=100_001
    )
    assert_agrees(estimate, {"powers": [1, 3, 21], "departures": 3}, precision=0.01)
    found = estimate.diagnostics
    assert found["paths"].tolist() == [100_001]
    np.testing.assert_allclose(found["probabilities"], 0.25 * 0.75 ** found["states"], rtol=0.01)
    assert found["mass_outside"] == pytest.approx(0.75**8, rel=0.05)
    assert found["probabilities"].sum() + found["mass_outside"] == pytest.approx(1, abs=1e-6)


def test_a_truncation_with_no_exit_is_exact(x64):
    estimate = cosimla(
        KEY, published.Tandem(5), published.tandem_jobs, truncation=100, num_paths=10
    )
    assert_agrees(estimate, published.TANDEM[5][1], precision=1e-13)
    assert estimate.num_steps == 0


@pytest.mark.slow
def test_in_float32_the_interval_covers_rounding():
    truncation, loads = truncate(models.MM1(0.5, 1.0), 1500), np.linspace(0.3, 0.98, 20)

    def run(load):
        return cosimla(KEY, models.MM1(load, 1.0), identity, truncation=truncation, num_paths=8)

    estimates = jax.jit(lambda loads: jax.lax.map(run, loads))(loads)
    assert coverage(estimates, loads / (1 - loads)) == 1
    assert np.all(estimates.stderr < 1e-4 * estimates.value)


@pytest.mark.slow
def test_failures_while_running():
    def run(model, **options):
        return cosimla(KEY, model, identity, truncation=truncation, num_paths=10, **options)

    truncation = truncate(Walk(0.4, 0.6), 10)
    with pytest.raises(SimulationError, match=r"4,000,000 steps.*unstable"):
        run(Walk(0.6, 0.4))
    with pytest.raises(SimulationError, match=r"sum to 0\.9 at state 0"):
        run(Walk(0.4, 0.5))
    with pytest.raises(SimulationError, match="traps the chain"):
        run(Walk(0.0, 1.0))


def test_a_small_problem_compiles_its_excursions_alone():
    # Both exits lead straight back, so the many paths leave no error but rounding.
    def transitions(x):
        inside = jnp.stack([jnp.maximum(x - 1, 0), x + 1, x + 2])
        return jnp.where(x > 9, x - 7, inside), jnp.array([0.7, 0.2, 0.1])

    model = chain_with(None, base=jaxmc.DTMC, transitions=transitions)
    with compilations() as seen:
        law = jaxmc.stationary_distribution(model)
        exact, truncation = law.expect(identity), truncate(model, lambda x: x <= 9)
    assert not seen
    with compilations() as seen:
        options = {"truncation": truncation, "regeneration": lambda x: x <= 9, "num_paths": 30_000}
        estimate = cosimla(KEY, model, identity, allocation="equal", **options)
    assert len(seen) <= 2  # XLA is also asked, once, which options it knows.
    assert isinstance(estimate.value, jax.Array)
    np.testing.assert_allclose(estimate.value, exact, rtol=2e-6)
    np.testing.assert_allclose(estimate.diagnostics["probabilities"], law.probabilities[:10], 1e-5)


def test_a_stale_truncation_is_noticed():
    truncation = truncate(models.MMc(1, 2, capacity=3), 10)
    with pytest.raises(SimulationError, match=r"At state 3.*truncate again") as caught:
        cosimla(KEY, models.MMc(1, 2, capacity=4), identity, truncation=truncation, num_paths=10)
    assert caught.value.status == Status.INVALID_TRUNCATION


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"regeneration": lambda x: x < 0}, "no state of the truncation"),
        ({"regeneration": lambda x: x <= 12}, "includes 10, which is outside"),
        ({"truncation": 0}, "truncation must be at least 1"),
        ({"num_paths": 1}, "at least 2"),
        ({"allocation": "best"}, "'optimal', 'equal'"),
        ({"truncation": truncate(published.two_nodes(0.5, 0.5), 10)}, "other states"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        cosimla(KEY, Walk(0.4, 0.6), identity, **{"truncation": 10, "num_paths": 10} | options)


@pytest.mark.parametrize("few_states", [4096, slow(1)])
def test_rates_that_float32_would_spoil_are_found_in_float64(monkeypatch, few_states):
    def transitions(x):
        fails = jnp.where(x, 1e-5, 1 - (1 - jnp.asarray(1e-6)) ** 10)
        return jnp.stack([~x, x]), jnp.stack([fails, 1 - fails])

    monkeypatch.setattr(method, "_FEW_STATES", few_states)
    model, fails = chain_with(None, False, base=jaxmc.DTMC, transitions=transitions), 1e-5 - 45e-12
    truncation, exact = truncate(model, lambda x: True), fails / (fails + 1e-5)
    assert_agrees(cosimla(KEY, model, identity, truncation=truncation, num_paths=2), exact)
    law = jaxmc.stationary_distribution(model, truncation=truncation)
    assert law.probabilities[1] == pytest.approx(exact, rel=1e-6)


def test_a_holding_time_of_0_is_refused_by_name():
    methods = {"transitions": lambda x: (1 - x[None], jnp.ones(1)), "holding_time": identity}
    model = chain_with(None, jnp.int32(0), base=jaxmc.DTMC, **methods)
    with pytest.raises(SimulationError, match="holding time at state 0 is 0"):
        cosimla(KEY, model, identity, truncation=lambda x: x < 2, num_paths=2)
