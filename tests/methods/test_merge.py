import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import Status, merge, regenerative, stats
from jaxmc._methods.stopping.driver import no_estimate
from tests.support import KEY, Queue, coverage, identity, over_keys

RNG = np.random.default_rng


@pytest.mark.long_run
def test_runs_of_unequal_length_merge_to_intervals_that_cover():
    def run(key):
        keys = jax.random.split(key)
        short = regenerative(keys[0], Queue(0.25), identity, num_cycles=4000, num_lanes=32)
        long = regenerative(keys[1], Queue(0.25), identity, num_cycles=12_000, num_lanes=32)
        return short, merge(short, long)

    short, merged = over_keys(run, 2000)
    assert 0.93 <= coverage(merged, 0.5) <= 0.97
    assert float(merged.stderr.mean() / short.stderr.mean()) == pytest.approx(0.5, rel=0.05)


def test_merging_parts_gives_the_whole_in_any_order():
    data = 1e9 + RNG(0).normal(size=600)
    parts = [stats.batch_means(x, num_batches=len(x)) for x in np.split(data, [100, 300])]
    whole, stepwise = merge(*parts), merge(parts[2], merge(*parts[:2]))
    assert whole.num_steps == 600
    assert whole.value == pytest.approx(data.mean(), abs=1e-6)
    assert whole.stderr == pytest.approx(data.std(ddof=1) / 600**0.5, rel=0.01)
    np.testing.assert_allclose(whole.interval(), stepwise.interval(), rtol=0, atol=1e-6)


def test_quantiles_merge_but_a_discrete_one_stays_a_value_that_occurs():
    rng = RNG(1)
    runs = [
        stats.pooled_quantile(
            {"real": rng.normal(size=n), "whole": rng.permutation(n) % 2 + 0.0}, 0.5
        )
        for n in (4000, 4002)
    ]
    runs[0] = dataclasses.replace(runs[0], value=runs[0].value | {"whole": np.float64(1)})
    merged = merge(*runs)
    (low, high), expected = merged.interval(), np.hypot(*(x.stderr["real"] for x in runs)) / 2
    assert high["real"] - low["real"] == pytest.approx(3.92 * expected, rel=0.01)
    assert (merged.value["whole"], low["whole"], high["whole"]) == (0, 0, 1)


def test_a_run_that_was_stopped_can_be_extended():
    keys = jax.random.split(KEY)
    runs = [jaxmc.steady_state(key, Queue(0.4), identity, rtol=1e-5, max_steps=1e6) for key in keys]
    merged = merge(*pickle.loads(pickle.dumps(runs)))
    assert merged.ok
    assert merged.num_steps == runs[0].num_steps + runs[1].num_steps
    assert merged.stderr < 0.85 * max(run.stderr for run in runs)
    unknown = dataclasses.replace(runs[0], stderr=jnp.float32(jnp.inf))
    assert merge(unknown, runs[1]).stderr == np.inf


def test_rounding_does_not_average_out():
    exact = jaxmc.steady_state(KEY, jaxmc.models.MMc(1.0, 1.0, capacity=3), identity)
    assert float(merge(exact, exact, exact).stderr / exact.stderr) == pytest.approx(1)


@pytest.mark.long_run
def test_what_cannot_be_merged():
    run = stats.batch_means(RNG(0).normal(size=100))
    with pytest.raises(ValueError, match="not independent"):
        merge(run, run)
    long = regenerative(KEY, Queue(0.25), identity, num_cycles=10**8)
    with pytest.raises(ValueError, match="not independent"):
        merge(long, long)
    with pytest.warns(RuntimeWarning, match="standard errors apart"):
        merge(run, stats.batch_means(RNG(1).normal(5, size=100)))
    with pytest.raises(ValueError, match="one shape"):
        merge(run, stats.batch_means(RNG(0).normal(size=(1, 100, 2))))
    with pytest.raises(ValueError, match="CYCLE_TOO_LONG"):
        merge(run, dataclasses.replace(run, status=np.int32(Status.CYCLE_TOO_LONG)))
    with pytest.warns(RuntimeWarning, match="before there was an estimate"):
        nothing = no_estimate(jax.ShapeDtypeStruct((), float))
    with pytest.raises(ValueError, match="Estimate 1 is NaN"):
        merge(long, nothing)
    with pytest.raises(TypeError, match=r"merge\(\*estimates\)"):
        merge([run])


def test_runs_of_paths_count_by_their_paths_and_keep_their_times():
    """By their steps, those whose paths happened to be long would count for more."""

    def run(seed, times=(3, 9)):
        key = jax.random.key(seed)
        return jaxmc.hitting_probability(
            key, Queue(0.4), lambda x: x > 1, within=times, num_paths=300
        )

    runs = [run(seed) for seed in range(3)]
    merged = merge(merge(*runs[:2]), runs[2])
    np.testing.assert_allclose(merged.value, np.mean([x.value for x in runs], 0), rtol=1e-6)
    assert merged.to_frame()["time"].tolist() == [3, 9]
    with pytest.raises(ValueError, match="at different times"):
        merge(runs[0], run(3, (3, 8)))


def test_runs_may_count_the_same_hits_by_chance():
    def run(seed):
        key = jax.random.key(seed)
        return jaxmc.hitting_probability(
            key, Queue(0.4), lambda x: x > 9, within=(3, 9), num_paths=300
        )

    assert merge(run(0), run(1)).diagnostics["num_paths"] == 600


def test_bootstraps_of_a_rare_event_merge_to_their_mean():
    rare, ones = np.arange(200) < 1, np.ones(200)
    runs = [stats.ratio(x, ones, method="bootstrap", key=KEY) for x in (0 * rare, 4 * rare)]
    assert merge(*runs).value == pytest.approx(0.01)
