import jax
import numpy as np
import pytest
from scipy import stats

from jaxmc import models
from tests.support import KEY

DRAWS = 50_000
LAWS = {
    "exponential": (lambda: models.Exponential(2.0), stats.expon(scale=0.5)),
    "uniform": (lambda: models.Uniform(1, 4), stats.uniform(1, 3)),
    "erlang": (lambda: models.Erlang(6, 2.0), stats.gamma(6, scale=0.5)),
    "gamma": (lambda: models.Gamma(0.6, 3.0), stats.gamma(0.6, scale=3)),
    "lognormal": (lambda: models.Lognormal(0.3, 0.8), stats.lognorm(0.8, scale=np.exp(0.3))),
    "weibull": (lambda: models.Weibull(1.7, 2.0), stats.weibull_min(1.7, scale=2)),
}


def sample(clock):
    return np.asarray(jax.jit(jax.vmap(clock))(jax.random.split(KEY, DRAWS)))


@pytest.mark.parametrize(("build", "truth"), LAWS.values(), ids=LAWS)
def test_a_law_is_scipys(build, truth):
    clock = build()
    assert stats.kstest(sample(clock), truth.cdf).pvalue > 1e-5
    np.testing.assert_allclose([clock.mean(), clock.variance()], truth.stats(), rtol=1e-4)


def test_hyperexponential():
    clock = models.Hyperexponential([0.25, 0.75], [0.5, 3.0])

    def cdf(t):
        return 1 - 0.25 * np.exp(-0.5 * t) - 0.75 * np.exp(-3 * t)

    assert stats.kstest(sample(clock), cdf).pvalue > 1e-5
    np.testing.assert_allclose([clock.mean(), clock.variance()], [0.75, 13 / 6 - 0.5625], 1e-5)


def test_empirical_draws_each_record_equally():
    values, counts = np.unique(sample(models.Empirical([3, 1, 1, 7])), return_counts=True)
    assert values.tolist() == [1, 3, 7]
    assert stats.chisquare(counts, DRAWS * np.array([0.5, 0.25, 0.25])).pvalue > 1e-5


def test_lognormal_from_its_own_moments():
    clock = models.Lognormal.with_moments(2.0, 3.0)
    truth = stats.lognorm(float(clock.log_std), scale=np.exp(float(clock.log_mean)))
    np.testing.assert_allclose([truth.mean(), truth.std()], [2, 3], rtol=1e-5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: models.Exponential(-1), "rate must be non-negative"),
        (lambda: models.Deterministic(np.nan), "finite"),
        (lambda: models.Uniform(2, 1), "high - low"),
        (lambda: models.Erlang(1.5, 1), "phases must be a whole number"),
        (lambda: models.Gamma(0, 1), "shape must be positive"),
        (lambda: models.Hyperexponential([0.5, 0.4], [1, 2]), "sum of probabilities"),
        (lambda: models.Lognormal.with_moments(-1, 1), "mean must be positive"),
        (lambda: models.Empirical([1, -2]), r"times\[1\] is -2"),
        (lambda: models.Empirical([]), "shape"),
    ],
)
def test_bad_parameters(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    "build",
    [
        lambda x: models.Uniform(1.0, x + 1.5),
        lambda x: models.Gamma(x, 1.0),
        lambda x: models.Weibull(x, 1.0),
        lambda x: models.Lognormal.with_moments(1.0, x),
    ],
)
def test_a_bad_traced_parameter_gives_no_time(build):
    assert np.isnan(jax.jit(lambda x: build(x)(KEY))(-1.0))
