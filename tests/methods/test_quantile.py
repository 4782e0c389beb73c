import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmc
from jaxmc import SimulationError, models, quantile, simulate
from tests.support import KEY, Queue, assert_agrees, chain_with, coverage, identity, over_keys

LEVELS = np.array([0.0001, 0.07, 0.5, 0.95, 0.9999])
LENGTHS = [5501, 6143, 6144, 6145, 8000]  # 6,144 steps are three whole blocks.


def awkward(x):
    """Smooth, with an atom, whole, heavy-tailed, crowded, spread over all scales, constant."""
    return np.stack(
        [x, np.maximum(x, 0), np.round(x), 1 / x**3, 1e4 + x / 100, 2 ** (20 * x), 0 * x]
    )


def ranked(samples, levels):
    ranks = np.ceil(np.round(levels * len(samples), 6)).astype(int)
    return np.sort(samples, axis=0)[ranks - 1]


class Tape(jaxmc.Chain):
    """Reads given rows, so that every output is known to the bit."""

    rows: jax.Array

    def initial_state(self):
        return jnp.int32(0)

    def step(self, key, position):
        return position + 1


@pytest.mark.long_run
@settings(max_examples=12)
@given(st.integers(0, 2**32 - 1), st.sampled_from(LENGTHS), st.integers(1, 50))
@pytest.mark.parametrize(("method", "warms"), [("pooled", True), ("average", False)])
def test_the_result_is_the_exact_order_statistic(method, warms, seed, steps, warmup):
    warmup *= warms
    noise = np.random.default_rng(seed).normal(size=30_000).astype(np.float32)
    tape = Tape(jax.device_put(awkward(noise).T))
    starts = np.array([0, 10_000, 20_000])
    options = {
        "num_steps": steps,
        "num_chains": 3,
        "warmup": warmup,
        "start": starts,
        "method": method,
    }
    if method == "pooled":
        options["num_batches"] = 1
    estimate = quantile(KEY, tape, lambda i: tape.rows[i], LEVELS, devices=jax.devices(), **options)
    chains = np.asarray(tape.rows)[starts[:, None] + warmup + np.arange(steps)]
    if method == "pooled":
        np.testing.assert_array_equal(estimate.value, ranked(np.concatenate(chains), LEVELS))
        stored = jaxmc.stats.pooled_quantile(chains, LEVELS, num_batches=1).stderr
        has_width = (stored > 0) & np.isfinite(stored)
        widening = np.asarray(estimate.stderr)[has_width] / stored[has_width]
        assert widening.min() > 0.7
        assert np.median(widening) < 1.2
    else:
        own = np.array([ranked(chain, LEVELS) for chain in chains])
        assert np.all(np.abs(estimate.value - own.mean(0)) <= 1e-6 * np.abs(own).max(0))
    assert estimate.num_steps == 3 * steps


@pytest.mark.slow
def test_one_chain_agrees_with_the_analysis_of_its_path(x64):
    model, steps = models.AR1(0.5), 2**17
    estimate = quantile(
        KEY, model, identity, [0.5, 0.95], num_steps=steps, num_chains=1, warmup=100
    )
    path = simulate(KEY, model, steps + 99).states[100:]
    expected = jaxmc.stats.pooled_quantile(path, [0.5, 0.95], num_batches=32)
    np.testing.assert_allclose(estimate.value, expected.value, rtol=1e-12)
    np.testing.assert_allclose(estimate.stderr, expected.stderr, rtol=0.05)
    assert estimate.diagnostics["passes"] <= 3


@pytest.mark.slow
def test_coverage():
    model, levels = models.AR1(0.7), np.array([0.5, 0.95])

    def run(key):
        return quantile(key, model, identity, levels, num_steps=1024, num_chains=32)

    assert 0.92 <= coverage(over_keys(run, 1000), model.stationary_quantile(levels)) <= 0.97


@pytest.mark.slow
def test_discrete_output_is_weighted_by_time_and_covered_at_a_jump():
    # P(jobs <= n) is 0.5, 0.75, 0.875: the second level is just past a jump.
    levels, exact = [0.4, 0.751, 0.8], np.array([0.0, 0.2, 0.2])

    def run(key):
        return quantile(
            key, models.MM1(1, 2), lambda x: 0.1 * x, levels, num_steps=1024, num_chains=32
        )

    estimates = over_keys(run, 300)
    assert np.all(estimates.value[:, 0] == 0)  # The jump chain's would be 0.1.
    assert 0.1 < np.mean(estimates.value[:, 1] < 0.15) < 0.6
    low, high = estimates.interval()
    assert np.mean((low <= exact + 1e-7) & (exact - 1e-7 <= high), 0).min() > 0.95


@pytest.mark.slow
def test_weights_pick_out_transitions(x64):
    # Arrivals see the time average, and the pytree keeps its form.
    seen = jaxmc.on_transition(lambda x, y: {"ahead": x})
    options = {
        "num_steps": 5000,
        "num_chains": 32,
        "weight": jaxmc.on_transition(lambda x, y: y > x),
    }
    assert_agrees(quantile(KEY, models.MM1(1, 2), seen, 0.8, **options), {"ahead": 2})


def test_levels_may_be_traced():
    model = chain_with(lambda key, x: x + 1, 1)

    @jax.jit
    def run(last):
        options = {"num_steps": 100, "num_chains": 2, "warmup": 0, "method": "average"}
        return quantile(KEY, model, identity, jnp.array([0.07, 0.3, 0.555, last]), **options)

    np.testing.assert_array_equal(run(0.999).value, [7, 30, 56, 100])
    assert run(1.5).status == jaxmc.Status.NOT_FINITE


def test_many_equal_times_add_up_in_float32():
    # The chain alternates, so it spends exactly 0.9 / 1.6 = 0.5625 of its time at 0.
    model, levels = models.BirthDeath([0.7], [0.9]), [0.5585, 0.5624, 0.5626]
    estimate = quantile(KEY, model, identity, levels, num_steps=64, num_chains=2**14, warmup=0)
    np.testing.assert_array_equal([estimate.value, *estimate.interval()], [[0, 0, 1]] * 3)


def test_outputs_that_need_different_weights_are_refused():
    outputs = identity, jaxmc.on_transition(lambda x, y: y)
    with pytest.raises(ValueError, match="once for each kind"):
        quantile(KEY, models.MM1(1, 2), outputs, 0.5, num_steps=100, num_chains=2)


@pytest.mark.slow
def test_a_nan_output():
    model = chain_with(lambda key, x: x + 1)
    with pytest.raises(SimulationError, match="NaN"):
        quantile(
            KEY, model, lambda x: jnp.where(x == 77, jnp.nan, x), 0.5, num_steps=100, num_chains=2
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"levels": 95}, "between 0 and 1"),
        ({"levels": []}, "between 0 and 1"),
        ({"method": "average", "num_chains": 1}, "at least two chains"),
        ({"num_steps": 2**32}, "64-bit"),
        ({"start": np.zeros(3)}, "stack 2 states"),
        ({"weight": lambda x: jnp.ones(2)}, "one number"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        quantile(
            KEY,
            models.AR1(0.5),
            identity,
            **{"levels": 0.5, "num_steps": 100, "num_chains": 2} | options,
        )


def test_a_given_warmup_does_not_hide_an_unstable_chain():
    with pytest.warns(RuntimeWarning, match="not forgotten where they began"):
        found = quantile(KEY, Queue(0.7), identity, 0.5, warmup=10, rtol=0.05, max_steps=10**6)
    assert not found.ok
