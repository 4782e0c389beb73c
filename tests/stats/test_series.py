import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from jaxmc import stats
from tests.support import KEY, coverage

PHI = 0.7
MEANS = {
    "batch means": stats.batch_means,
    "overlapping": functools.partial(stats.batch_means, overlapping=True),
    "time series": stats.standardized_time_series,
    "autoregressive": stats.autoregressive,
}
ALL = MEANS | {"quantile": lambda x: stats.pooled_quantile(x, 0.5)}
each_mean = pytest.mark.parametrize("method", MEANS.values(), ids=MEANS)
each_method = pytest.mark.parametrize("method", ALL.values(), ids=ALL)


@functools.cache
def ar1(*shape, phi=PHI):
    noise = np.random.default_rng(0).normal(size=(*shape[:-1], shape[-1] + 200))
    return signal.lfilter([1], [1, -phi], noise)[..., 200:]


def over_rows(method, *rows):
    return jax.device_get(jax.jit(lambda *rows: jax.lax.map(lambda x: method(*x), rows))(*rows))


@each_mean
@pytest.mark.parametrize("shape", [(4000,), (3, 1500)], ids=["one chain", "three"])
def test_the_known_variance_of_an_ar1_mean_and_coverage(method, shape):
    estimates = over_rows(method, ar1(2000, *shape))
    # Batches of 25 correlation times leave a bias of about 2%; the noise here is under 1%.
    assert np.mean(estimates.stderr**2) * np.prod(shape) == pytest.approx((1 - PHI) ** -2, rel=0.06)
    assert 0.93 <= coverage(estimates, 0.0) <= 0.97


def test_the_jackknife_of_a_variance_covers():
    def variance(x):
        moments = {"first": x, "second": x**2}
        return stats.batch_means(moments, transform=lambda m: m["second"] - m["first"] ** 2)

    assert 0.93 <= coverage(over_rows(variance, ar1(2000, 4000)), 1 / (1 - PHI**2)) <= 0.97


@pytest.mark.parametrize("method", [stats.pooled_quantile, stats.average_quantile])
@pytest.mark.slow
def test_quantile_intervals_cover(method):
    levels = np.array([0.5, 0.9])
    estimates = over_rows(lambda x: method(x, levels), ar1(1000, 4, 1000))
    assert 0.92 <= coverage(estimates, scipy.stats.norm.ppf(levels) / (1 - PHI**2) ** 0.5) <= 0.97


@given(st.integers(1, 99))
def test_quantiles_are_order_statistics(percent):
    samples = np.random.default_rng(0).permutation(200).reshape(2, 100) + 1
    assert stats.pooled_quantile(samples, percent / 100).value == 2 * percent
    own = np.sort(samples)[:, percent - 1]
    assert stats.average_quantile(samples, np.float32(percent / 100)).value == own.mean()


def test_components_and_columns_are_analysed_apart():
    x, levels = ar1(2, 3, 500), [0.2, 0.9]
    table = stats.pooled_quantile(np.moveaxis(x, 0, -1), levels, num_batches=4)
    second = stats.pooled_quantile(x[1], levels, num_batches=4)
    np.testing.assert_allclose(np.array(table.interval())[..., 1], second.interval())
    frame = stats.batch_means(pd.DataFrame({"a": x[0, 0], "b": x[1, 0]}), num_batches=10)
    assert frame.stderr["b"] == pytest.approx(scipy.stats.sem(x[1, 0].reshape(10, 50).mean(1)))


@pytest.mark.parametrize(("method", "keys"), [("delta", 2000), ("jackknife", 2000)])
def test_one_dependent_cycles(method, keys):
    noise = np.random.default_rng(0).exponential(size=(2, keys, 1001))
    lengths, sums = noise[0, :, 1:], noise[1, :, 1:] + noise[1, :, :-1] + noise[0, :, 1:]
    aware, naive = (
        over_rows(
            functools.partial(stats.ratio, method=method, one_dependent=flag), sums - 2, lengths
        )
        for flag in (True, False)
    )
    assert 0.93 <= coverage(aware, 1.0) <= 0.97
    assert coverage(naive, 1.0) < 0.9


def test_the_ratios_three_intervals_agree():
    lengths = np.random.default_rng(0).exponential(size=500)
    errors = [
        stats.ratio(lengths**2, list(lengths), method=m, key=KEY).stderr
        for m in ("delta", "jackknife", "bootstrap")
    ]
    np.testing.assert_allclose(errors, errors[0], rtol=0.1)


@pytest.mark.parametrize("phi", [-0.5, 0, 0.9])
def test_effective_sample_size(phi):
    # With 400,000 samples the estimate is itself known to 3% or better.
    size = stats.effective_sample_size(ar1(4, 100_000, phi=phi))
    assert size == pytest.approx(400_000 * (1 - phi) / (1 + phi), rel=0.15)


def test_chains_that_disagree_have_few_effective_samples():
    assert stats.effective_sample_size(ar1(4, 1000) + 10 * np.arange(4)[:, None]) < 10


def test_warmup_is_the_minimiser_of_msers_statistic():
    x = ar1(2000) + 20 * 0.98 ** np.arange(2000)
    means = x.reshape(-1, 5).mean(1)
    cut = 5 * np.argmin([means[d:].var() / len(means[d:]) for d in range(201)])
    assert stats.detect_warmup(x) == cut > 50
    with pytest.warns(RuntimeWarning, match="still settling"):
        stats.detect_warmup(np.arange(2000))


@each_mean
def test_too_short_a_series_draws_a_warning(method):
    for series in np.cumsum(ar1(1000)), ar1(1000) + np.arange(1000) / 100:
        with pytest.warns(RuntimeWarning, match="stay correlated"):
            method(series)


@each_method
def test_scale_and_shift_in_float32_mode(method):
    assert jnp.zeros(()).dtype == jnp.float32
    x = ar1(1000)
    plain, tiny, shifted = method(x), method(pd.Series(x * 1e-250)), method(list(x + 1e9))
    np.testing.assert_allclose([tiny.stderr * 1e250, shifted.stderr], plain.stderr, rtol=1e-5)
    np.testing.assert_allclose(np.array(shifted.interval()) - 1e9, plain.interval(), atol=1e-5)


@each_method
def test_constant_samples_have_no_error(method):
    estimate = method([0.1] * 1000)
    assert (estimate.value, estimate.stderr, *estimate.interval()) == (0.1, 0, 0.1, 0.1)


@pytest.mark.parametrize(
    "method", [*ALL.values(), stats.detect_warmup, lambda x: stats.ratio(x, x)]
)
@pytest.mark.parametrize(
    ("samples", "error", "message"),
    [
        ([1.0, 2, np.nan] + [4] * 20, ValueError, r"\[2\] is NaN"),
        ([1.0, 2, 3], ValueError, "at least"),
        (5.0, ValueError, "at least"),
        (["a"] * 20, TypeError, "real numbers"),
        ([[1.0] * 20, [1.0] * 7], (TypeError, ValueError), "chain 1 has 7|equal length"),
    ],
)
def test_bad_samples(method, samples, error, message):
    with pytest.raises(error, match=message):
        method(samples)


def test_a_level_beyond_the_data_has_no_upper_bound():
    low, high = stats.pooled_quantile(ar1(200, phi=0), 0.999).interval()
    assert np.isfinite(low)
    assert high == np.inf


def test_a_transform_may_close_over_what_changes_or_is_traced():
    factor, x = [1.0], np.arange(16.0)

    def times(mean):
        return factor[0] * mean

    def value(scale):
        factor[0] = scale
        return stats.ratio(x, np.ones(16), transform=times).value

    assert (value(1.0), value(10.0), jax.jit(value)(2.0)) == (7.5, 75, 15)


@pytest.mark.parametrize("method", [stats.batch_means, lambda x, **kw: stats.ratio(x, x, **kw)])
def test_bad_transforms(method):
    with pytest.raises(ValueError, match="transform must be finite"):
        method(ar1(1000), transform=lambda mean: jnp.log(mean - 5))
    with pytest.raises(TypeError, match="returns floats"):
        method(ar1(1000), transform=lambda mean: mean > 0)


def test_bad_ratios():
    with pytest.raises(ValueError, match="undefined"):
        stats.ratio([1, 2, 3, 4], [0, 0, 0, 0])
    with pytest.raises(ValueError, match="Pass key"):
        stats.ratio([1, 2, 3, 4], [1, 1, 1, 1], method="bootstrap")


def test_outliers_do_not_hide_correlation_from_a_quantile():
    plain = ar1(20_000, phi=0.995)
    spiked = np.where(np.arange(20_000) % 997 == 0, 1e6, plain)
    errors = [stats.pooled_quantile(x, 0.5).stderr for x in (plain, spiked)]
    assert errors[1] == pytest.approx(errors[0], rel=0.1)
