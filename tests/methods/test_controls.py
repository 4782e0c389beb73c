"""Control variates keep the mean, cut the variance, and leave the intervals honest."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmc
from jaxmc import SimulationError, models
from jaxmc._engine.compile import on_host
from jaxmc._engine.deadline import OutOfTime
from jaxmc._engine.functions import TracedFunction
from jaxmc._methods.controls.features import Features, Given, Polynomial
from jaxmc._methods.controls.moves import constant_moves
from jaxmc._methods.steady_state import controlling
from tests.support import KEY, Queue, Walk, assert_agrees, chain_with, coverage, identity, over_keys

LINE = models.JacksonNetwork([0.7, 0], [1, 1], [[0, 1], [0, 0]])
MOVES = np.array([[2, 0, 0], [-1, 1, 0], [0, -1, 1], [-1, 0, -1]], np.int32)


def ctmc(next_states, width=3):
    def transitions(x):
        return next_states(x), 1.0 + jnp.arange(len(next_states(x))) * x[0]

    return chain_with(None, np.zeros(width, np.int32), base=jaxmc.CTMC, transitions=transitions)


@pytest.mark.parametrize(
    ("next_states", "moves"),
    [
        (lambda x: x + MOVES, MOVES),
        (lambda x: jnp.stack([x.at[0].add(1).at[2].add(-1), x]), [[1, 0, -1], [0, 0, 0]]),
        (lambda x: jnp.array([[x[0] + 1, x[1], x[2]]]), [[1, 0, 0]]),
        (lambda x: jnp.maximum(x + MOVES, -1000), None),
        (lambda x: (x + (x < 1000))[None], None),
        (lambda x: jnp.stack([x[::-1], x.at[0].set(0)]), None),
    ],
)
def test_moves_are_called_constant_only_if_they_are(next_states, moves):
    found = constant_moves(ctmc(next_states), jax.ShapeDtypeStruct((3,), jnp.int32))
    assert found is None if moves is None else np.array_equal(found, moves)


def both_changes(features, weights, model, state):
    return features.change(weights, model, state), Features.change(features, weights, model, state)


SHORT_CUTS = {
    "table": ctmc(lambda x: x + MOVES),
    "wide": ctmc(lambda x: x + np.eye(30, k=1, dtype=np.int32) - np.eye(30, dtype=np.int32), 30),
    "open": models.JacksonNetwork([1, 2, 0], [3, 4, 5], np.full((3, 3), 0.3), capacities=[2, 3, 9]),
    "closed": models.ClosedNetwork([1, 2, 3], np.eye(3) / 2 + np.roll(np.eye(3), 1, 1) / 2, 5),
}


@pytest.mark.parametrize("name", SHORT_CUTS)
@given(st.integers(0, 2**32 - 1))
def test_the_short_cuts_give_the_generator(name, seed):
    model, generator = SHORT_CUTS[name], np.random.default_rng(seed)
    like = jax.eval_shape(model.initial_state)
    moves = None if name in ("open", "closed") else constant_moves(model, like)
    features = Polynomial(
        generator.random(like.shape), np.zeros(like.shape), np.full(like.shape, 2.0), moves
    )
    weights, state = generator.normal(size=features.size), generator.integers(0, 3, like.shape)
    quick, plain = on_host(both_changes, features, weights, model, state.astype(np.int32))
    assert quick == pytest.approx(plain, abs=1e-3)


@pytest.mark.long_run
def test_pytrees_transitions_and_ratios_keep_their_means():
    rewards = {
        "jobs": identity,
        "found": jaxmc.on_transition(lambda x, y: x[0], given=lambda x, y: y[0] > x[0]),
    }
    options = {"num_steps": 2**15, "num_chains": 256}
    estimate = jaxmc.batch_means(KEY, LINE, rewards, controls="auto", **options)
    assert_agrees(estimate, {"jobs": [7 / 3, 7 / 3], "found": 7 / 3}, precision=0.001)
    assert estimate.diagnostics["variance_ratio"] > 20


def test_features_of_the_users_own_with_a_transform():
    scale = jnp.array([1.0, 0.1])
    options = {"controls": lambda x: scale * x ** jnp.array([1, 2]), "transform": jnp.square}
    estimate = jaxmc.regenerative(KEY, Walk(0.4, 0.6), identity, num_cycles=10**6, **options)
    assert_agrees(estimate, 4, precision=0.001)


@pytest.mark.slow
@pytest.mark.parametrize("capacity", [20, 40, 48, 60])
def test_intervals_cover_though_the_buffer_is_seldom_full(capacity):
    queue = models.MMc(0.8, 1.0, capacity=capacity)
    options = {"num_cycles": 30_000, "controls": "auto"}
    estimates = over_keys(lambda key: jaxmc.regenerative(key, queue, identity, **options), 250)
    assert 0.89 <= coverage(estimates, queue.stationary_mean()) <= 0.996


@pytest.mark.long_run
def test_a_gradient_has_far_less_error():
    queue = models.MM1(0.8, 1.0)
    slopes = jaxmc.gradient(KEY, queue, identity, num_cycles=10**6, controls="auto")
    # Without controls, the error is over 1% of the slope.
    assert_agrees(slopes, [25, -20], precision=0.002)


@pytest.mark.slow
def test_under_vmap_and_grad():
    def mean(rate):
        model = eqx.tree_at(lambda x: x.arrival_rate, models.MM1(1, 1), rate)
        return jaxmc.regenerative(KEY, model, identity, num_cycles=10**5, controls="auto").value

    means, slopes = jax.jit(jax.vmap(jax.value_and_grad(mean)))(jnp.array([0.5, 0.75]))
    np.testing.assert_allclose([means, slopes], [[1, 3], [4, 16]], rtol=0.03)


def test_an_unstable_chain_does_not_look_settled():
    with pytest.raises(SimulationError, match="unstable"):
        jaxmc.batch_means(
            KEY, Walk(0.6, 0.4), identity, num_steps=10**4, num_chains=64, controls="auto"
        )


@pytest.mark.long_run
def test_steady_state_turns_to_them_for_a_long_wait():
    short, long = (
        jaxmc.steady_state(KEY, LINE, jnp.sum, rtol=rtol, method="regenerative")
        for rtol in (0.01, 1e-4)
    )
    assert "controls" not in short.diagnostics["reason"]
    assert "controls cut the variance" in long.diagnostics["reason"]
    assert_agrees(long, 14 / 3, precision=1e-4)


def _run_out_of_time(*_):
    raise OutOfTime


@pytest.mark.long_run
@pytest.mark.parametrize(
    ("name", "value", "reason", "status"),
    [
        ("_LEAST_GAIN", np.inf, "did not help", jaxmc.Status.OK),
        ("pilot_gap", _run_out_of_time, "were being tried", jaxmc.Status.OUT_OF_BUDGET),
    ],
)
def test_the_plain_run_is_kept_if_they_come_to_nothing(monkeypatch, name, value, reason, status):
    monkeypatch.setattr(controlling, "_LONG_WAIT", 1e-3)
    monkeypatch.setattr(controlling, name, value)
    estimate = jaxmc.steady_state(KEY, LINE, jnp.sum, rtol=2e-3, method="regenerative")
    assert reason in estimate.diagnostics["reason"]
    assert estimate.status == status
    assert_agrees(estimate, 14 / 3)


@pytest.mark.parametrize(
    ("model", "controls", "error", "message"),
    [
        (Queue(0.4), "auto", TypeError, "transitions, which Queue lacks"),
        (LINE, "yes", ValueError, "controls must be"),
        (LINE, lambda x, y: x, TypeError, "controls must be a function of"),
        (LINE, lambda x: jnp.zeros(3000), ValueError, "3,000 features"),
    ],
)
def test_bad_controls(model, controls, error, message):
    with pytest.raises(error, match=message):
        jaxmc.regenerative(KEY, model, jnp.sum, num_cycles=100, controls=controls)


def test_a_feature_may_be_nan_where_a_disabled_event_leads():
    model = ctmc(lambda x: x + jnp.array([[1], [-1]]), width=1)
    empty, rates = np.zeros(1, np.int32), np.float32([1, 0])
    features = Given(TracedFunction(jnp.sqrt, empty, sources=[]))
    slope = jax.jit(jax.grad(lambda x: features.change(x, model, empty, rates)))(np.ones(1))
    assert slope.tolist() == [1]
