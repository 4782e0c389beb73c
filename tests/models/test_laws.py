import math

import jax
import numpy as np
import pytest
from scipy import stats

from jaxmc._core.uniforms import open_uniform
from jaxmc.models import ErlangA, Pareto, Triangular, TruncatedNormal
from tests.support import KEY


@pytest.mark.parametrize(
    ("make", "exact"),
    [
        (lambda: Triangular(1, 2, 5), stats.triang(0.25, 1, 4)),
        (lambda: Pareto(3.5, 2), stats.pareto(3.5, scale=2)),
        (lambda: TruncatedNormal(1, 2), stats.truncnorm(-0.5, math.inf, 1, 2)),
        (lambda: TruncatedNormal(-6, 1), stats.truncnorm(6, math.inf, -6, 1)),
        (lambda: TruncatedNormal(9, 2, 1, 4), stats.truncnorm(-4, -2.5, 9, 2)),
    ],
)
def test_draws_and_moments_are_scipys(make, exact):
    def run(law, keys):
        return jax.vmap(law)(keys), law.mean(), law.variance()

    times, *moments = jax.jit(run)(make(), jax.random.split(KEY, 20_000))
    assert stats.kstest(np.asarray(times, float), exact.cdf).pvalue > 1e-5
    np.testing.assert_allclose(moments, [exact.mean(), exact.var()], rtol=5e-3)


@pytest.mark.parametrize(
    "arguments", [(0, 1e7, 0, 2), (3e7, 1e7, 0, 2), (-1500, 210, 0, 2), (1500, 210, 0, 2)]
)
def test_a_narrow_part_of_a_normal_has_scipys_quantiles(arguments):
    location, scale, low, high = arguments
    exact = stats.truncnorm((low - location) / scale, (high - location) / scale, location, scale)
    times, levels = draws_and_levels(TruncatedNormal(*arguments))
    levels = np.asarray(levels, float)
    np.testing.assert_allclose(times, exact.ppf(levels if location > 1 else 1 - levels), atol=2e-5)


@jax.jit
def draws_and_levels(law):
    return jax.vmap(lambda key: (law(key), open_uniform(key)))(jax.random.split(KEY, 200))


@pytest.mark.parametrize("arguments", [(0, 1, 5, 5.01), (0, 1, 7, math.inf), (5, 1e4, 4, 6)])
def test_a_narrow_or_far_part_of_a_normal_keeps_its_moments(arguments):
    location, scale, low, high = arguments
    times = np.linspace(low, min(high, 12), 200_001)
    times = (times[1:] + times[:-1]) / 2
    weights = stats.norm.pdf(times, location, scale)
    mean = np.average(times, weights=weights)
    found = jax.jit(lambda law: (law.mean(), law.variance()))(TruncatedNormal(*arguments))
    assert found[0] == pytest.approx(mean, rel=1e-6)
    assert found[1] == pytest.approx(np.average((times - mean) ** 2, weights=weights), rel=1e-3)


@pytest.mark.parametrize(
    ("law", "arguments", "message"),
    [
        (Triangular, (1, 5, 2), "high - mode"),
        (Pareto, (0, 1), "shape must be positive"),
        (TruncatedNormal, (1, 1, 3, 2), "high - low"),
        (TruncatedNormal, (-20, 1), "only a tail"),
    ],
)
def test_bad_parameters(law, arguments, message):
    with pytest.raises(ValueError, match=message):
        law(*arguments)


@pytest.mark.parametrize(("arrivals", "servers"), [(2.5, 2), (500.0, 500), (3.0, 12)])
def test_erlang_a_is_the_birth_and_death_chain(arrivals, servers):
    def exact(arrivals):
        jobs = np.arange(2000)
        queue = np.maximum(jobs - servers, 0)
        steps = np.log(arrivals / (jobs - queue + 0.5 * queue)[1:])
        law = np.exp((logs := np.append(0, np.cumsum(steps))) - logs.max())
        return np.array([jobs, jobs >= servers, 0.5 * queue / arrivals]) @ law / law.sum()

    def ours(arrivals):
        model = ErlangA(arrivals, 1.0, servers, 0.5)
        return model.stationary_mean(), model.waiting_probability(), model.abandonment_probability()

    np.testing.assert_allclose(ours(arrivals), exact(arrivals), rtol=1e-4)
    slope = (exact(arrivals + 1e-4) - exact(arrivals - 1e-4))[0] / 2e-4
    np.testing.assert_allclose(jax.grad(lambda x: ours(x)[0])(arrivals), slope, rtol=1e-3)
    rates = ErlangA(arrivals, 1.0, servers, 0.5).transitions(np.int32(servers + 4))[1]
    assert rates.tolist() == [arrivals, servers + 2]
