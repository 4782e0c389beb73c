import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32
from scipy import stats

import jaxmc
from jaxmc._engine import streams
from tests.support import KEY, assert_agrees, chain_with, identity

words = st.lists(st.integers(0, 2**32 - 1), min_size=2, max_size=2).map(np.uint32)
lanes = st.integers(0, streams.MAX_LANES - 1)


@given(words, words)
def test_the_hash_is_jaxs_threefry(cipher, block):
    ours = streams.threefry(tuple(cipher), tuple(block))
    np.testing.assert_array_equal(ours, threefry_2x32(jnp.asarray(cipher), jnp.asarray(block)))


@given(lanes, st.lists(st.integers(0, 2**31 - 1), max_size=6))
def test_a_counter_is_the_lane_and_the_step_side_by_side(lane, strides):
    counter = streams.first_counter(jnp.int32(lane))
    for stride in strides:
        counter = counter.plus(stride)
    assert divmod((int(counter.high) << 32) + int(counter.low), 2**44) == (lane, sum(strides))
    assert not streams.is_spent(counter)


@given(lanes)
def test_a_stream_is_spent_before_it_reaches_the_next(lane):
    first = streams.first_counter(jnp.int32(lane))
    last = first._replace(high=first.high + (streams.MAX_STEPS >> 32) - 1, low=np.uint32(2**32 - 1))
    assert not streams.is_spent(last)
    assert streams.is_spent(last.plus(1))


def test_all_the_draws_of_a_step_are_independent_uniforms():
    def step(key, _):
        left, right = jax.random.split(key)
        keys = [left, right, jax.random.split(left)[1], jax.random.split(right)[0]]
        keys += [jax.random.fold_in(key, 0), jax.random.fold_in(key, 1)]
        batched = jax.vmap(jax.random.uniform)(jax.random.split(keys[2], 3))
        single = jnp.stack([jax.random.uniform(key) for key in keys])
        return jnp.concatenate([single, batched, jax.random.uniform(key, (40,))[::13]])

    draws = np.asarray(jaxmc.simulate(KEY, chain_with(step, jnp.zeros(13)), 50_000).states[1:])
    with_lag = np.hstack([draws[1:], draws[:-1]])
    correlations = np.corrcoef(with_lag.T) - np.eye(26)
    assert np.abs(correlations).max() < 5.5 / len(draws) ** 0.5
    assert min(stats.kstest(column, "uniform").pvalue for column in draws.T) > 1e-6


def test_a_reused_key_repeats_its_draw():
    def step(key, x):
        inside = jax.lax.cond(x >= 0, jax.random.uniform, lambda _: 0.0, key)
        return jnp.abs(jax.random.uniform(key) - inside)

    assert not jaxmc.simulate(KEY, chain_with(step, 0.0), 100).states.any()


@pytest.mark.parametrize(
    ("draw", "mean"),
    [
        (lambda key: jax.random.poisson(key, 3.0), 3),
        (lambda key: jax.random.gamma(key, 2.5), 2.5),
        (lambda key: jax.random.key_data(key)[0] % 2, 0.5),
        (lambda key: jax.vmap(jax.random.uniform)(jax.random.split(key, 50)).sum(), 25),
        (lambda key: jax.random.categorical(key, jnp.log(jnp.array([0.2, 0.3, 0.5]))), 1.3),
        (lambda key: jax.random.randint(key, (), 0, 10), 4.5),
    ],
)
def test_any_sampler_of_jax_works(draw, mean):
    model = chain_with(lambda key, _: draw(key).astype(float), 0.0)
    assert_agrees(jaxmc.batch_means(KEY, model, identity, num_steps=500, num_chains=64), mean)
