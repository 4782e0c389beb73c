import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxmc import SimulationError, models, simulate
from tests.support import KEY, Queue, Ring, chain_with, slow


@pytest.mark.parametrize("num_steps", [0, 1, 1024, 2500])
def test_every_state_is_recorded_once(num_steps):
    path = simulate(KEY, Ring(7), num_steps, start=3)
    np.testing.assert_array_equal(path.states, (3 + np.arange(num_steps + 1)) % 7)
    np.testing.assert_array_equal(path.times, np.arange(num_steps + 1))
    assert path.ok


def test_a_longer_path_extends_a_shorter_one():
    short, long = (simulate(KEY, Queue(0.45), n).states for n in (1500, 5000))
    np.testing.assert_array_equal(long[:1501], short)
    assert not np.array_equal(simulate(jax.random.key(1), Queue(0.45), 1500).states, short)


def test_pytree_states():
    def step(key, state):
        return {"on": ~state["on"], "grid": state["grid"] + 1}

    model = chain_with(step, {"on": False, "grid": jnp.zeros((2, 50))})
    states = simulate(KEY, model, 2, start={"on": True, "grid": np.ones((2, 50))}).states
    assert states["on"].tolist() == [True, False, True]
    np.testing.assert_array_equal(states["grid"], np.arange(1, 4)[:, None, None] * np.ones((2, 50)))


def test_a_state_may_hold_a_key():
    model = chain_with(lambda key, _: (key, jax.random.uniform(key)), (KEY, 0.0))
    keys, draws = simulate(KEY, model, 5).states
    np.testing.assert_array_equal(jax.vmap(jax.random.uniform)(keys[1:]), draws[1:])


def test_a_step_may_ignore_what_it_is_given():
    model = chain_with(lambda key, x: (0 * jax.random.randint(key, (), 0, 9), x[0]), (1, 2))
    np.testing.assert_array_equal(simulate(KEY, model, 2).states, [[1, 0, 0], [2, 1, 0]])


def test_a_run_in_which_everything_is_constant_or_empty():
    for extra in (jnp.zeros(0), jnp.zeros(())):
        model = chain_with(lambda key, x, extra=extra: (x[0] + 1, x[1] + extra), (0, extra))
        assert jax.jit(lambda model=model: simulate(KEY, model, 2).states[0])().tolist() == [
            0,
            1,
            2,
        ]


def test_a_ctmc_stays_an_exponential_time_whatever_comes_next(x64):
    path = simulate(KEY, models.MM1(1, 3), 20_000)
    states, stays = np.asarray(path.states), np.diff(path.times)
    busy, rises = states[:-1] > 0, np.diff(states) > 0
    for chosen, rate in [(~busy, 1), (busy & rises, 4), (busy & ~rises, 4)]:
        assert stats.kstest(stays[chosen] * rate, "expon").pvalue > 1e-5


def test_float32_times_do_not_drift():
    model = chain_with(lambda key, x: x, holding_time=lambda x: 0.1)
    np.testing.assert_allclose(simulate(KEY, model, 10**6).times, 0.1 * np.arange(10**6 + 1), 3e-7)


def test_an_absorbing_state_is_kept_without_nan():
    path = simulate(KEY, models.FiniteCTMC([[-1, 1], [0, 0]]), 50)
    assert path.states.tolist() == [0] + [1] * 50
    assert np.all(np.diff(path.times) > 0)


@pytest.mark.parametrize("model", [models.MM1(1.0, 2.0), slow(models.SlottedQueue(0.4))])
def test_a_path_at_given_times_is_the_same_path(model):
    whole = jax.device_get(simulate(KEY, model, 3000))
    # Some are the very times of transitions, and there are more than fit in a window.
    times = np.append(np.linspace(whole.times[-2], 0, 3000), whole.times[1020:1030])
    read = simulate(KEY, model, times=times)
    rows = np.searchsorted(whole.times, times.astype(np.float32), side="right") - 1
    assert np.array_equal(read.states, whole.states[rows])
    assert np.array_equal(read.times, times.astype(np.float32))
    with pytest.raises(SimulationError, match="raise max_steps"):
        simulate(KEY, model, times=1e3 * times, max_steps=5000)
    with pytest.raises(TypeError, match="only one"):
        simulate(KEY, model, 5, times=times)


@pytest.mark.slow
def test_an_absorbed_path_reaches_any_time():
    path = simulate(KEY, models.FiniteCTMC([[-1, 1], [0, 0]]), times=[0, 1e30])
    assert path.states.tolist() == [0, 1]
