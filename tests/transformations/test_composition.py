import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from tests.support import KEY, Queue, Walk, assert_agrees, compilations, identity
from tests.transformations.cases import assert_same, each_method, member, queue


@each_method
def test_the_same_key_gives_the_same_bits(run):
    typed, legacy = run(jax.random.key(7), queue()), run(jax.random.PRNGKey(7), queue())
    jax.tree.map(np.testing.assert_array_equal, typed, legacy)


@each_method
def test_jit(run):
    assert_same(jax.jit(run)(KEY, queue()), run(KEY, queue()))


@each_method
def test_vmap_over_keys(run):
    keys = jax.random.split(KEY, 3)
    assert_same(member(jax.vmap(run, (0, None))(keys, queue()), 2), run(keys[2], queue()))


@each_method
def test_vmap_over_models(run):
    queues = jax.vmap(queue)(jnp.array([0.5, 1.0]))
    assert_same(member(jax.vmap(run, (None, 0))(KEY, queues), 1), run(KEY, queue()))


@each_method
def test_each_precision(run, precision):
    result = run(KEY, queue())
    if isinstance(result, jaxmc.Estimate):
        assert_agrees(result, 0.5)
    floats = [x for x in jax.tree.leaves(result) if jnp.issubdtype(x.dtype, jnp.floating)]
    assert {x.dtype.name for x in floats} == {precision}


@each_method
def test_new_parameters_do_not_compile_again(run):
    jax.clear_caches()
    with compilations() as seen:
        first = run(KEY, Walk(0.3, 0.7))
    assert seen
    with compilations() as seen:
        second = run(KEY, Walk(0.2, 0.8))
    assert not seen
    with pytest.raises(AssertionError):
        assert_same(first, second)


def test_a_sweep_with_fresh_lambdas_compiles_once():
    def cost(servers, price, num_cycles):
        model = jaxmc.models.MMc(1.0, 2.0, servers)
        return jaxmc.regenerative(KEY, model, lambda x: price * x, num_cycles=num_cycles)

    cost(1, 1.0, 1000)
    with compilations() as seen:
        estimate = cost(2, 15.0, 50_000)
    assert not seen
    assert_agrees(estimate, 8)


def test_vmap_over_a_rewards_closure_and_the_start():
    def tail(level):
        return jaxmc.regenerative(
            KEY, Queue(0.25), lambda x: x >= level, num_cycles=10**5, start=level
        )

    assert_agrees(jax.vmap(tail)(jnp.array([1, 2])), [1 / 3, 1 / 9])


def test_an_estimate_is_usable_inside_jit():
    def summary(model):
        estimate = jaxmc.regenerative(KEY, model, identity, num_cycles=1000)
        return estimate.interval(0.9), estimate.num_steps * 1.0, estimate.ok

    chex.assert_trees_all_close(eqx.filter_jit(summary)(Queue(0.3)), summary(Queue(0.3)), rtol=1e-5)


def test_a_traced_size_is_refused():
    with pytest.raises(TypeError, match="static"):
        jax.jit(lambda n: jaxmc.simulate(KEY, Queue(0.3), n))(10)
