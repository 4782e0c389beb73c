"""Float32 draws keep their law far beyond JAX's 23 bits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc import models
from jaxmc._core import uniforms
from tests.support import KEY, chain_with


def test_normals_and_uniforms_are_their_quantiles_down_to_1e_19():
    chances = np.geomspace(1e-19, 0.49, 2000, dtype=np.float32)
    normals = jax.jit(uniforms.to_normal)(np.stack([chances, -chances]))
    exact = stats.norm.ppf(chances.astype(float))
    np.testing.assert_allclose(normals, [exact, -exact], rtol=3e-6, atol=3e-7)
    np.testing.assert_array_equal(uniforms.to_uniform(chances), chances)


def test_the_high_word_is_exact():
    words = np.random.default_rng(0).integers(2**32, size=(2, 1000), dtype=np.uint64)
    words[:, 0] = 2**32 - 1
    np.testing.assert_array_equal(uniforms.high_word(*words.astype(np.uint32)), words.prod(0) >> 32)


@pytest.fixture(params=[1, -1])
def side(request, monkeypatch):
    """Makes each hash stand for a chance of 2**-40, at one end or the other."""
    # So that its own trace is kept, and not the stand-in's.
    jax.eval_shape(uniforms.open_uniform, KEY)
    words = np.uint32(0), np.int32(request.param * 2**24).view(np.uint32)
    from_words = uniforms.from_words
    monkeypatch.setattr(
        uniforms, "from_words", lambda x, _: from_words(*(0 * x + y for y in words))
    )
    return request.param


def test_a_step_reaches_the_far_tails(side):
    def step(key, _):
        u = jax.random.uniform(key)
        if side > 0:
            clocks = models.Exponential(1.0)(key), jnp.log(models.Lognormal(0.0, 1.0)(key))
            return jnp.stack([-jnp.log(u), *clocks, u ** (-1 / 2)])
        draws = jax.random.exponential(key), -jax.random.normal(key), jax.random.pareto(key, 2.0)
        return jnp.stack([-jnp.log(1 - u), *draws])

    drawn = jaxmc.simulate(KEY, chain_with(step, jnp.zeros(4)), 1).states[1]
    exact = [40 * np.log(2), 40 * np.log(2), stats.norm.ppf(2.0**-40), 2**20]
    np.testing.assert_allclose(drawn, exact, rtol=1e-5)


def test_an_exponential_can_be_tiny(side):
    def step(key, _):
        if side > 0:
            return jnp.stack([jax.random.exponential(key), jax.random.weibull_min(key, 1, 1)])
        return jnp.stack([models.Exponential(1.0)(key), jnp.exp(-jax.random.gumbel(key))])

    drawn = jaxmc.simulate(KEY, chain_with(step, jnp.zeros(2)), 1).states[1]
    np.testing.assert_allclose(drawn, 2.0**-40, rtol=1e-5)


def test_jaxs_high_mode_keeps_its_own_uniforms(side):
    """It adds a second uniform to fill the gaps of the first, which must then have gaps."""
    model = chain_with(lambda key, _: jax.random.bernoulli(key, 0.5, mode="high"), False)
    assert abs(np.mean(jaxmc.simulate(KEY, model, 400).states) - 0.5) < 5 * 0.025
