"""JAX's options, and the globals that a model reads."""

import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from tests.support import KEY, Queue, chain_with, compilations, identity
from tests.transformations.cases import jaxs_checks

STRIDE, TABLE, OPTIONS = 1, {"stride": np.zeros(1, int)}, types.SimpleNamespace(stride=0)


@jaxs_checks()
def test_a_growing_run_and_its_analysis_under_jaxs_checks():
    runs = [jaxmc.steady_state(jax.random.key(seed), Queue(0.4), identity) for seed in (0, 1)]
    low, high = jaxmc.merge(*runs).interval(0.9999)
    assert low < 2 < high
    assert jaxmc.stats.batch_means(np.arange(100) % 2).value == 0.5


@jaxs_checks()
def test_listing_and_solving_under_jaxs_checks():
    law = jaxmc.stationary_distribution(jaxmc.models.FiniteChain([[0.5, 0.5], [0.25, 0.75]]))
    np.testing.assert_allclose(law.probabilities, [1 / 3, 2 / 3], rtol=1e-6)
    assert jaxmc.truncate(jaxmc.models.MMc(1.0, 1.0, 2), lambda x: x < 9).num_states == 9


def test_a_step_runs_in_python_without_jit():
    seen = []

    def step(key, x):
        seen.append(int(x))
        return x + (2 if jax.random.bernoulli(key) else 1)

    with jax.disable_jit():
        path = jaxmc.simulate(KEY, chain_with(step), 12)
    assert seen == path.states[:-1].tolist()
    assert set(np.diff(path.states)) == {1, 2}
    with jaxmc.plain_steps():
        plain = jaxmc.simulate(KEY, chain_with(lambda k, x: x + 1 + jax.random.bernoulli(k)), 12)
    np.testing.assert_array_equal(path.states, plain.states)


def test_a_path_is_simulated_on_the_device_given():
    second = jax.devices()[1]
    assert jaxmc.simulate(KEY, Queue(0.4), 5, devices=[second]).states.devices() == {second}


def test_a_model_sees_changed_globals(monkeypatch):
    traces, counts = [], {"stride": 0}

    def stride():
        counts["stride"] += 1
        parts = [STRIDE, int(TABLE["stride"][0])]
        parts.append(OPTIONS.stride)
        return sum(parts)

    class Counter(jaxmc.Chain):
        def initial_state(self):
            return jnp.int32(0)

        def step(self, key, x):
            traces.append(x)
            return x + stride()

    def last():
        return np.asarray(jaxmc.simulate(KEY, Counter(), 2).states)[-1]

    assert last() == 2
    with compilations() as seen:
        assert last() == 2
    assert not seen
    monkeypatch.setitem(globals(), "STRIDE", 2)
    assert last() == 4
    monkeypatch.setitem(TABLE, "stride", np.ones(1, int))
    assert last() == 6
    monkeypatch.setattr(OPTIONS, "stride", 1)
    assert last() == 8


class Plain:
    def __init__(self, value):
        self.value = value

    def __call__(self, key):
        return jnp.float32(self.value)


@pytest.mark.parametrize(
    "make",
    [
        jaxmc.models.Deterministic,
        Plain,
        lambda value: functools.partial(lambda x, key: jnp.float32(x), value),
        lambda value: jax.jit(lambda key: jnp.float32(value)),
    ],
)
def test_a_model_sees_a_function_that_was_replaced(make):
    class Draws(jaxmc.Chain):
        def initial_state(self):
            return jnp.float32(0)

        def step(self, key, x):
            return law(key)

    law, model = make(1.0), Draws()
    assert jaxmc.simulate(KEY, model, 1).states[1] == 1
    law = make(2.0)
    assert jaxmc.simulate(KEY, model, 1).states[1] == 2


def test_a_field_may_be_changed_in_place_but_must_have_a_hash():
    class Holder(jaxmc.Chain):
        held: object

        def initial_state(self):
            return jnp.int32(0)

        def step(self, key, x):
            return x + self.held.value

    model = Holder(Plain(1))
    assert jaxmc.simulate(KEY, model, 1).states[1] == 1
    model.held.value = 2
    assert jaxmc.simulate(KEY, model, 1).states[1] == 2
    with pytest.raises(TypeError, match="field holds a SimpleNamespace"):
        jaxmc.simulate(KEY, Holder(types.SimpleNamespace(value=1)), 1)
