import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxmc
from jaxmc._core import events
from tests.support import KEY, Queue, chain_with

KEYS = jax.random.split(KEY, 20_000)
choose = jax.jit(jax.vmap(events.choose, in_axes=(0, None)))


@given(st.lists(st.sampled_from([0.0, 0.0, 0.1, 1 / 3, 1.0, 7.0]), min_size=6, max_size=6))
def test_events_are_drawn_in_proportion_and_disabled_ones_never(weights):
    weights = np.array(weights)
    chosen = np.asarray(choose(KEYS, jnp.asarray(weights)))
    if not weights.any():
        assert np.all(chosen == -1)
        return
    counts = np.bincount(chosen, minlength=6)
    shares = weights / weights.sum()
    assert np.all(np.abs(counts - len(KEYS) * shares) <= 5 * stats.binom.std(len(KEYS), shares))


@pytest.mark.parametrize("word", [0, 2**32 - 1])
def test_the_most_extreme_draws_choose_an_enabled_event(monkeypatch, word):
    monkeypatch.setattr(jax.random, "bits", lambda *_: jnp.uint32(word))
    monkeypatch.setattr(events, "open_uniform", lambda _: jnp.float32(word / 2**32))
    for choose in (events.choose, events.choose_in_order):
        # A new function, since the last word's trace must not serve.
        chosen = jax.jit(functools.partial(choose))(KEY, np.array([0, 0.5, 0.49999, 0]))
        assert int(chosen) == (1 if word == 0 else 2)


@pytest.mark.parametrize("size", [1, 2, 7, 64, 136, 1100])
def test_a_share_falls_in_its_own_event_and_never_in_a_disabled_one(x64, size):
    rng = np.random.default_rng(size)
    weights = 10 ** rng.uniform(-4, 4, (300, size)) * (rng.random((300, size)) < 0.5)
    weights[range(300), rng.integers(size, size=300)] = 1
    ends, at_share = weights.cumsum(1) / weights.sum(1)[:, None], jax.jit(jax.vmap(events.at_share))
    shares = rng.random(300)
    np.testing.assert_array_equal(at_share(shares, weights), (ends <= shares[:, None]).sum(1))
    edges = ends[:, size // 2]
    for shares in (0 * edges, 0 * edges + 1, edges, np.nextafter(edges, 0)):
        chosen = np.asarray(at_share(shares, weights))
        assert np.all((chosen >= 0) & (weights[range(300), chosen] > 0))


def test_numpys_float64_weights_serve_in_float32():
    at_share = jax.jit(lambda share: events.at_share(share, np.full(5, 0.2)))
    assert [int(at_share(share)) for share in (0.1, 0.5, 0.9)] == [0, 2, 4]


@pytest.mark.parametrize("size", [3, 200])
def test_a_negative_weight_is_not_hidden_by_a_positive_sum(size):
    weights = np.r_[-0.5, np.full(size - 1, 1.5 / (size - 1))]
    checks = jax.jit(lambda x: (events.are_rates(x), events.are_probabilities(x)))
    assert not any(checks(weights))
    assert checks(np.r_[-0.0, weights[1:]])[0]


@pytest.mark.parametrize("place", range(3))
def test_a_rare_event_has_its_share_of_the_words_wherever_it_stands(monkeypatch, place):
    weights = np.insert([0.3, 0.7], place, 1e-8).astype(np.float32)
    words = (int(weights[:place].sum(dtype=float) * 2**32) + np.arange(-4000, 4000)) % 2**32

    def choose(word):
        monkeypatch.setattr(jax.random, "bits", lambda *_: word)
        return events.choose(KEY, weights), events.choose_in_row(KEY, np.tile(weights, (20, 1)), 3)

    for chosen in jax.jit(jax.vmap(choose))(words.astype(np.uint32)):
        assert np.sum(np.asarray(chosen) == place) / 2**32 == pytest.approx(1e-8, abs=5e-10)


def test_next_states_of_several_parts_may_come_in_a_list():
    class Switch(jaxmc.CTMC):
        def initial_state(self):
            return {"on": jnp.asarray(False), "turns": jnp.int32(0)}

        def transitions(self, x):
            rows = [x | {"on": True, "turns": (x["turns"] + 1) % 2}, x | {"on": False}]
            return rows, [1.0 * ~x["on"], 3.0 * x["on"]]

    means = jaxmc.stationary_distribution(Switch()).expect(lambda x: x)
    assert means == pytest.approx({"on": 0.25, "turns": 0.5})


def test_a_disabled_event_may_lead_out_of_range():
    model = chain_with(
        None, base=jaxmc.CTMC, transitions=lambda x: ([-99 + x, 1 - x, 1 - x], [0.0, 1.0, 2.0])
    )
    assert jaxmc.simulate(KEY, model, 100).states.tolist() == [0, 1] * 50 + [0]
    assert model.holding_time(0) == pytest.approx(1 / 3)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda key, x: x + 0.5, "dtype float32, but the state has dtype int32"),
        (lambda key, x: jnp.stack([x, x]), r"shape \(2,\), but must have shape \(\)"),
        (lambda key, x: {"x": x}, "structure"),
        (lambda key, x: None, "structure"),
    ],
)
@pytest.mark.parametrize(
    "run",
    [
        lambda model: jaxmc.simulate(KEY, model, 10),
        lambda model: jaxmc.regenerative(KEY, model, lambda x: x, num_cycles=10),
        lambda model: jaxmc.batch_means(KEY, model, lambda x: x, num_steps=100),
    ],
)
def test_a_step_must_keep_the_form_of_the_state(step, message, run):
    with pytest.raises(TypeError, match=f"Custom.step.*{message}"):
        run(chain_with(step))


def test_python_scalars_adopt_the_dtype_of_the_state(x64):
    model = chain_with(lambda key, x: jnp.where(x == 0, 1, 0), jnp.int8(0))
    assert jaxmc.simulate(KEY, model, 3).states.dtype == jnp.int8


@pytest.mark.parametrize(
    ("transitions", "message"),
    [
        (lambda x: jnp.stack([x, x]), "must return a pair"),
        (lambda x: (jnp.stack([x, x]), 1.0), "vector of weights"),
        (lambda x: (jnp.stack([x, x]), jnp.ones(3) / 3), "one row for each event"),
    ],
)
def test_malformed_transitions(transitions, message):
    with pytest.raises(TypeError, match=message):
        jaxmc.simulate(KEY, chain_with(None, base=jaxmc.DTMC, transitions=transitions), 5)


@pytest.mark.parametrize(
    ("model", "start", "error", "message"),
    [
        (Queue, None, TypeError, "must be an instance"),
        (np.eye(2), None, TypeError, "FiniteChain"),
        (Queue(0.4), 2.5, ValueError, "cannot hold"),
        (Queue(0.4), 2**40, ValueError, "cannot hold"),
        (Queue(0.4), [1, 2], ValueError, "shape"),
        (Queue(0.4), "empty", TypeError, "numeric"),
        (chain_with(lambda key, x: x, "idle"), None, TypeError, "as integers"),
        (chain_with(lambda key, x: x, None), None, TypeError, "returned None"),
    ],
)
def test_bad_models_and_starts(model, start, error, message):
    with pytest.raises(error, match=message):
        jaxmc.simulate(KEY, model, 5, start=start)
