"""Chunks of lanes on threads: results and failures do not depend on the cores."""

import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc._engine.devices import Placement
from jaxmc._engine.host import threads
from jaxmc._methods.shared.averaging import Averaging
from jaxmc._methods.stopping.chains import LongChains
from tests.support import KEY, Queue, assert_agrees, compilations, identity


def on_cores(monkeypatch, run):
    results = []
    for cores in (1, 2, 7):
        monkeypatch.setattr(threads, "num_cores", lambda cores=cores: cores)
        results.append(run())
    for other in results[1:]:
        jax.tree.map(np.testing.assert_array_equal, results[0], other)
    return results[0]


def cycles(num_cycles, **options):
    return jaxmc.regenerative(KEY, Queue(0.25), identity, num_cycles=num_cycles, **options)


@pytest.mark.long_run
def test_lanes_grow_with_the_work_and_share_one_program(monkeypatch):
    assert cycles(1000).diagnostics["num_lanes"] == 256
    with compilations() as seen:
        large = on_cores(monkeypatch, lambda: cycles(2**22))
    assert not seen
    assert large.diagnostics["num_lanes"] == 1024
    assert_agrees(large, 0.5, precision=0.005)
    assert Placement(None).lanes_for(1e12) == 16_384


def test_chunks_give_the_same_under_jit():
    direct = cycles(10_000, num_lanes=1000)
    staged = jax.jit(lambda: cycles(10_000, num_lanes=1000))()
    assert direct.num_steps == staged.num_steps
    np.testing.assert_allclose([direct.value, direct.stderr], [staged.value, staged.stderr], 1e-5)


class Fuse(jaxmc.Chain):
    """It counts down from a positive start, and fails at the end. The label tells which."""

    def initial_state(self):
        return {"left": jnp.int32(-1), "label": jnp.int32(0), "x": jnp.float32(0)}

    def step(self, key, state):
        left = state["left"] - (state["left"] > 0)
        return state | {"left": left, "x": jnp.where(left == 0, jnp.nan, 1).astype(jnp.float32)}


def endless(fuses):
    start = {"left": fuses, "label": np.arange(640), "x": np.zeros(640)}
    return jaxmc.batch_means(
        KEY, Fuse(), lambda s: s["x"], num_steps=6e10, num_chains=640, start=start
    )


def test_the_earliest_failure_ends_all_chunks(monkeypatch):
    fuses = np.full(640, -1)
    fuses[[200, 600]] = 60_000, 50_000

    def failure():
        with pytest.raises(jaxmc.SimulationError, match="'label': 600") as caught:
            endless(fuses)
        return str(caught.value), caught.value.result

    on_cores(monkeypatch, failure)


def test_ctrl_c_ends_all_threads(monkeypatch, ctrl_c):
    turn, turns = threads.Turns._turn, []

    def interrupted(*arguments):
        turns.append(threading.current_thread())
        if len(turns) == 8:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return turn(*arguments)

    monkeypatch.setattr(threads, "num_cores", lambda: 3)
    monkeypatch.setattr(threads.Turns, "_turn", interrupted)
    with pytest.raises(KeyboardInterrupt):
        endless(np.full(640, -1))
    assert len(set(turns)) > 1
    assert [thread for thread in set(turns) if thread.is_alive()] == [threading.main_thread()]


@pytest.mark.long_run
def test_settled_chains_fork_and_keep_an_honest_error():
    model = jaxmc.models.AR1(0.0, mean=3.0)
    rounds = LongChains(Placement(None), Averaging(model, np.zeros(256, "f"), identity, None))
    rounds.grow(KEY, 0)
    assert rounds._forks(2**15) == 2
    estimate = rounds.grow(jax.random.key(1), 2**23)
    assert_agrees(estimate, 3.0)
    np.testing.assert_allclose(estimate.stderr, estimate.num_steps**-0.5, rtol=0.2)


def test_wide_states_have_narrow_chunks():
    placement = Placement(None).on_threads()
    widths = [placement.for_state(np.zeros(size, np.int32)).width for size in (1, 2000, 10**6)]
    assert widths == [128, 64, 64]


@pytest.mark.parametrize(("quota", "cores"), [("250000 100000", 3), ("max 100000", 64)])
def test_a_containers_quota_limits_the_cores(monkeypatch, tmp_path, quota, cores):
    (tmp_path / "cpu.max").write_text(quota)
    monkeypatch.setattr(threads, "_CGROUP", tmp_path)
    monkeypatch.setattr(threads.os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert threads.num_cores() == cores
