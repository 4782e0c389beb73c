"""The interval formulas, against plain NumPy versions of the textbook's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxmc import Status
from jaxmc._core.counts import Count
from jaxmc._engine.compile import on_host
from jaxmc.stats._ratio import METHODS, ratio_estimate
from tests.support import KEY

pytestmark = pytest.mark.usefixtures("x64")
seeds = st.integers(0, 2**32 - 1)


def cycles(seed, count=30):
    rng = np.random.default_rng(seed)
    lengths = rng.exponential(size=count)
    return lengths * rng.gamma(2, size=count), lengths


@jax.jit(static_argnames=("method", "transform"))
def estimate(y, t, method, transform=None):
    y, t = jnp.asarray(y), jnp.asarray(t)
    return ratio_estimate(y, t, Count.of(0), method=method, key=KEY, transform=transform)


@given(seeds)
def test_delta(seed):
    y, t = cycles(seed)
    ratio, covariance = y.mean() / t.mean(), np.cov(y, t)
    variance = covariance[0, 0] - 2 * ratio * covariance[0, 1] + ratio**2 * covariance[1, 1]
    stderr = np.sqrt(variance / len(y)) / t.mean()
    plain, squared = estimate(y, t, "delta"), estimate(y, t, "delta", transform=jnp.square)
    np.testing.assert_allclose([plain.value, plain.stderr], [ratio, stderr])
    np.testing.assert_allclose([squared.value, squared.stderr], [ratio**2, 2 * ratio * stderr])


@given(seeds, st.sampled_from([None, jnp.log]))
def test_jackknife(seed, transform):
    y, t = cycles(seed)
    g, n = (lambda x: x) if transform is None else np.log, len(y)
    pseudo = n * g(y.sum() / t.sum()) - (n - 1) * g((y.sum() - y) / (t.sum() - t))
    result = estimate(y, t, "jackknife", transform=transform)
    np.testing.assert_allclose(
        [result.value, result.stderr], [pseudo.mean(), pseudo.std(ddof=1) / n**0.5]
    )


def test_bootstrap():
    y, t = cycles(0)
    picks = np.random.default_rng(0).integers(len(y), size=(100_000, len(y)))
    resampled = y[picks].sum(1) / t[picks].sum(1)
    result, spread = estimate(y, t, "bootstrap"), resampled.std()
    # With 2,000 resamples, these have standard errors of 0.02 and 0.07 spreads.
    np.testing.assert_allclose(result.stderr, spread, rtol=0.1)
    ends = np.quantile(resampled, [0.025, 0.975])
    np.testing.assert_allclose(result.interval(), ends, atol=0.35 * spread)


@pytest.mark.parametrize("method", METHODS)
def test_the_error_scales_with_the_data_and_ignores_a_shift(method):
    y, t = cycles(1)
    stderr = estimate(y, t, method).stderr
    np.testing.assert_allclose(estimate(y * 1e-250, t, method).stderr, stderr * 1e-250)
    np.testing.assert_allclose(estimate(y + 1e9 * t, t, method).stderr, stderr, rtol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_one_observation_gives_no_interval(method):
    result = estimate(2 * np.eye(30)[0], np.eye(30)[0], method)
    assert result.status == Status.TOO_FEW_OBSERVATIONS


def in_float32(function, y, method):
    """On a direct call's path, which compiles nothing."""
    with jax.enable_x64(False):
        y = np.float32(y)
        options = {"method": method, "transform": function, "key": KEY}
        return on_host(ratio_estimate, y, np.ones_like(y), Count.of(0), **options)


def variance(means):
    return means[1] - means[0] ** 2


def test_the_jackknife_does_not_multiply_the_rounding_of_a_variance():
    for seed in range(5):
        x = np.random.default_rng(seed).normal(100, size=(1000, 10))
        result = in_float32(variance, np.stack([x, x**2], -1).mean(1), "jackknife")
        assert result.value == pytest.approx(x.var(ddof=1), abs=0.005)


@pytest.mark.parametrize("scale", [1e-3, 1e-5])
def test_the_jackknife_of_a_transform_that_rounds_inside(scale):
    y = np.random.default_rng(0).exponential(scale, 1000)
    result, stderr = in_float32(lambda m: 1 - jnp.exp(-m), y, "jackknife"), y.std() / 1000**0.5
    assert result.value == pytest.approx(-np.expm1(-y.mean()), abs=2e-7)
    assert result.stderr == pytest.approx(stderr, rel=0.05)


def test_the_bootstraps_interval_has_the_rounding_of_a_variance():
    x = np.random.default_rng(0).normal(1000, 0.1, size=(30, 1000))
    low, high = in_float32(variance, np.stack([x, x**2], -1).mean(1), "bootstrap").interval()
    # Float32 spaces numbers near the second moment a sixteenth apart.
    assert low < x.var() - 1 / 16 < x.var() + 1 / 16 < high


@pytest.mark.parametrize("scale", [1e-30, 1e-20, 1e20])
def test_a_quotient_of_means_has_the_same_error_at_any_scale(scale):
    y, t = cycles(0, 1000)
    result = in_float32(lambda m: m[0] / m[1], scale * np.stack([y, t], -1), "delta")
    ratio = y.sum() / t.sum()
    stderr = np.std(y - ratio * t, ddof=1) / t.mean() / 1000**0.5
    np.testing.assert_allclose([result.value, result.stderr], [ratio, stderr], rtol=0.01)


def test_groups_that_saw_no_event_give_no_degrees_of_freedom():
    y, t = cycles(0, 3)
    few, padded = (estimate(np.pad(y, (0, n)), np.pad(t, (0, n)), "delta") for n in (0, 27))
    np.testing.assert_allclose(padded.interval(), few.interval())
