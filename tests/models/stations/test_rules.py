"""Each rule against a formula, or on a path with no randomness."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import linalg

from jaxmc import SimulationError, batch_means, simulate, steady_state, transient
from jaxmc.models import (
    Deterministic,
    Empirical,
    Exponential,
    GGc,
    QueueingNetwork,
    Schedule,
    ShortestQueue,
    Uniform,
)
from tests.models.stations.test_moves import ONE, TWO, observed
from tests.support import KEY, assert_agrees


@pytest.mark.long_run
def test_orders_of_service_sharing_baulking_and_batches():
    half, unit, nothing = Exponential(0.5), Exponential(1.0), [None] * 3
    model = QueueingNetwork(
        [half, half, Exponential(1.0), unit, Exponential(0.25)],
        [unit, unit, Deterministic(1), unit, unit],
        servers=[1, 1, 2, 1, 1],
        discipline=["last_come", "random", "processor_sharing", "first_come", "first_come"],
        baulking=[*nothing, lambda jobs: jobs / (jobs + 1), None],
        batches=[*nothing, None, Empirical([0, 2, 4])],
        names=["stack", "lottery", "shared", "shy", "groups"],
    )
    squares = [model.waiting_time(name, of=jnp.square) for name in ("stack", "lottery")]
    rewards = [*squares, model.jobs(), model.baulking("shy"), model.utilisation("shared")]
    # First come, first served, the squared wait has mean 4. Sharing gives the law of M/M/2, and
    # the shy jobs a Poisson one. Batches of X give load (1 + E[X^2] / E[X]) / (2 (1 - load)).
    exact = [4 / (1 - 0.5), 4 / (1 - 0.25), [1, 1, 4 / 3, 1, (1 + 10 / 3) / 2], math.exp(-1), 0.5]
    estimate = batch_means(KEY, model, rewards, num_steps=100_000, num_chains=32)
    assert_agrees(estimate, exact, precision=0.04)
    assert estimate.value[2]["shy"] == np.asarray(estimate.value[2])[3]
    assert "2[groups]" in estimate.to_frame().index
    assert "groups: 2." in str(estimate)


def test_what_becomes_of_an_interrupted_service():
    # Jobs of length 5 begin at time 0. At 4, 8, ... one of length 1 comes, or two servers leave.
    model = QueueingNetwork(
        {"high": [Deterministic(4)] * 2 + [None] * 2},
        {"high": [Deterministic(1)] * 4, "low": [Deterministic(5)] * 4},
        servers=[1, 1, *[Schedule([2, 0, 1], [4, 2, 94])] * 2],
        priorities={"high": 0, "low": 1},
        preemption=["resume", "restart", "resume", None],
        initial_jobs={"low": [1, 1, 3, 3]},
        max_jobs=7,
    )
    path = simulate(KEY, model, 50)
    stays = [observed(path, model.response_time(at, job_class="low"))[0] for at in range(4)]
    assert stays == [[6], [], [7, 8, 13], [5, 5, 11]]
    assert observed(path, model.waiting_time(2))[0] == [0, 0, 8]
    assert set(observed(path, model.waiting_time(1, job_class="high"))[0]) == {0}


def test_routes_functions_and_changes_of_class():
    model = QueueingNetwork(
        {"fixed": [Deterministic(20), None, None], "free": [Deterministic(50), None, None]},
        {
            "fixed": [Deterministic(time) for time in (1, 2, 4)],
            "free": [Deterministic(1), None, None],
            "changed": [None, Deterministic(0.5), Deterministic(0.25)],
        },
        {"free": [None] * 3, "changed": [lambda jobs: 2 - jobs[0], None, {"b": 1}]},
        routes={"fixed": ["a", "c", "a", "b", "b"]},
        class_changes={"free": [{"changed": 1}, None, None]},
        names=["a", "b", "c"],
        max_jobs=3,
    )
    path = simulate(KEY, model, 17)
    assert observed(path, model.sojourn_time(job_class="fixed")) == ([10, 10], [30, 50])
    assert observed(path, model.sojourn_time(job_class="changed")) == ([1.75], [51.75])
    for words in (
        "fixed: route a -> c -> a -> b -> b",
        "becomes changed",
        "Deterministic(time=20)",
    ):
        assert words in str(model)


@pytest.mark.slow
def test_preemptive_priorities_at_many_servers_in_float64(x64):
    """Whatever the order, the jobs are those of M/M/70, and the high ones see only each other."""
    model = QueueingNetwork(
        {"high": [Exponential(30.0)], "low": [Exponential(35.0)]},
        ONE,
        servers=70,
        priorities={"high": 0, "low": 1},
        preemption="resume",
    )
    law = np.cumprod(np.append(1, 65 / np.minimum(np.arange(1, 600), 70)))
    jobs = law @ np.arange(600) / law.sum()
    rewards = [model.jobs(0, job_class="high"), model.response_time(0, job_class="low")]
    estimate = batch_means(KEY, model, rewards, num_steps=100_000, num_chains=32)
    assert_agrees(estimate, [30, (jobs - 30) / 35], precision=0.002)


@pytest.mark.slow
def test_measures_by_period_solve_the_forward_equations():
    rates, staff, durations = [4.0, 1.0, 1.0], [3, 3, 1], [2.0, 1.0, 1.0]
    model = GGc(
        Schedule([4.0, 1.0], 2.0),
        Exponential(1.5),
        Schedule([3, 1], [3.0, 1.0]),
        capacity=8,
        preemption="resample",
    )
    assert model.periods().tolist() == [0, 2, 3, 4]
    jobs, moves, means = np.arange(9), [], []
    for rate, servers, duration in zip(rates, staff, durations, strict=True):
        flows = np.diag([rate] * 8, 1) + np.diag(1.5 * np.minimum(jobs[1:], servers), -1)
        both = np.block([[flows - np.diag(flows.sum(1)), np.eye(9)], [np.zeros((9, 18))]])
        move, integral = np.split(linalg.expm(both * duration)[:9], 2, axis=1)
        moves, means = [*moves, move], [*means, integral / duration]
    start = np.linalg.matrix_power(moves[0] @ moves[1] @ moves[2], 200)[0]
    starts = [start, start @ moves[0], start @ moves[0] @ moves[1]]
    laws = np.array([law @ mean for law, mean in zip(starts, means, strict=True)])
    busy = (laws * np.minimum(jobs, np.array(staff)[:, None])).sum(1)
    exact = {"jobs": laws @ jobs, "loss": laws[:, 8], "throughput": 1.5 * busy}
    exact["utilisation"] = busy / staff
    rewards = {name: getattr(model, name)(by_period=True) for name in exact}
    # The chains are short, so that the time of day at which they stop would show.
    estimate = batch_means(KEY, model, rewards, num_steps=64, warmup=256, num_chains=16_384)
    assert_agrees(estimate, exact, precision=0.005)


@pytest.mark.long_run
def test_a_day_from_empty_is_measured_against_the_shift_on_duty():
    # Nobody waits for a server, so the jobs are those of M/M/infinity.
    rates, staff = Schedule([1.0, 8.0], 12.0), Schedule([12, 32], 12.0)
    model = GGc(rates, Exponential(1.0), staff, track_times=False)
    rewards = {"utilisation": model.utilisation(), "jobs": model.jobs(by_period=True)}
    estimate = transient(KEY, model, rewards, [11.0, 23.0], num_paths=4000)
    early, late = 1 - math.exp(-11), 8 - 7 * math.exp(-11)
    for found, stderr, exact in zip(
        *map(jax.tree.leaves, jax.device_get((estimate.value, estimate.stderr))),
        [np.diag([early, late]), [early / 12, late / 32]],
        strict=True,
    ):
        assert np.all(np.abs(found - np.array(exact)) <= 4 * stderr)
        assert np.all(stderr < 0.1)
    assert estimate.to_frame()["time"].tolist() == [11, 11, 23, 23, 11, 23]


@pytest.mark.slow
def test_the_buffer_grows_and_times_stay_exact_in_a_long_run():
    # Every 1000.1, 300 jobs come at once, and are served in 0.001 each. The other never leaves.
    model = QueueingNetwork(
        [Deterministic(1000.1), None],
        [Deterministic(0.001), Exponential(0.0)],
        batches=[300, None],
        initial_jobs=[0, 1],
    )
    waits = batch_means(KEY, model, model.waiting_time(0), num_steps=120_000, num_chains=2)
    np.testing.assert_allclose(waits.value, 0.1495, rtol=1e-5)


@pytest.mark.slow
def test_a_large_network_with_no_randomness_is_seen_to_repeat():
    model = GGc(Deterministic(0.1), Deterministic(10.3), 100, patience=Deterministic(0.7))
    estimate = steady_state(KEY, model, [model.throughput(), model.abandonment()])
    np.testing.assert_allclose(estimate.value, [100 / 10.3, 3 / 103], rtol=1e-5)
    assert "repeats every 206" in estimate.diagnostics["reason"]


@pytest.mark.parametrize(
    ("model", "load"),
    [
        (lambda: GGc(Exponential(1.0), Uniform(0, 2)), "station 0 is 1:"),
        (lambda: GGc(Schedule([1, 3], 1), Deterministic(1), 3, batch=2), "is 1.333"),
        (
            lambda: QueueingNetwork(
                [*ONE, None],
                [Exponential(9.0), Exponential(1.6)],
                [[0, 1], [0.5, 0]],
                names=["a", "b"],
            ),
            "'b' is 1.25",
        ),
        (lambda: QueueingNetwork(ONE, [Exponential(2.5)], routes=[0, 0, 0]), "is 1.2"),
    ],
)
def test_an_overloaded_station_is_refused_with_its_load(model, load):
    model = model()
    with pytest.raises(ValueError, match=load):
        batch_means(KEY, model, model.jobs(), num_steps=100)


@pytest.mark.parametrize(
    "options",
    [
        {"capacity": 9},
        {"patience": Exponential(1.0)},
        {"baulking": lambda jobs: jobs > 3},
        {"servers": math.inf},
        {"servers": 2},
        {"servers": Schedule([3, 0], 1)},
    ],
)
def test_what_may_keep_up_is_not_refused(options):
    GGc(Deterministic(1), Deterministic(2), **options)._check_stable()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"names": ["a", "a"]}, "2 different strings"),
        ({"discipline": "LIFO"}, "last_come"),
        ({"preemption": True}, "resample"),
        ({"preemption": "resume"}, "Nothing here would interrupt"),
        ({"routes": [1, 0]}, "begins at station 1"),
        ({"routes": [0, "x"]}, r"routes\[1\] must be a number from 0 to 1"),
        ({"routing": ShortestQueue([1])}, "in place of the row"),
        ({"batches": [1.5, None]}, "whole number"),
        ({"batches": [None, 2]}, "none arrive at station 1"),
        ({"baulking": [0.5, None]}, "must be a function"),
        ({"class_changes": [{"b": 1}, None]}, "no entry in services"),
        ({"servers": Schedule([0, 0], 1)}, "all 0"),
        ({"servers": Schedule([1.5], 1)}, "whole number"),
        ({"servers": [Schedule([1], 1.00001), Schedule([1, 2], 1)]}, "repeat together"),
    ],
)
def test_bad_rules(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        QueueingNetwork([*ONE, None], TWO, **options)


@pytest.mark.slow
def test_a_period_with_no_arrivals_has_a_wait_of_0():
    model = GGc(Schedule([2.0, 0.0], 3.0), Deterministic(1), capacity=3)
    rewards = [model.waiting_time(by_period=True), model.sojourn_time(by_period=True)]
    wait, stay = batch_means(KEY, model, rewards, num_steps=400, num_chains=8).value
    assert wait[1] == stay[1] == 0
    assert abs(stay[0] - wait[0] - 1) < 0.02


@pytest.mark.slow
def test_a_rule_that_gives_nonsense_fails_the_run():
    def run(station, chance, size):
        model = QueueingNetwork(
            ONE,
            ONE,
            [jax.tree_util.Partial(lambda x, _: x, jnp.int32(station))],
            baulking=[jax.tree_util.Partial(jnp.add, jnp.float32(chance))],
            batches=[Deterministic(size)],
            track_times=False,
        )
        simulate(KEY, model, 20)

    with pytest.raises(SimulationError, match="A function in routing"):
        run(1, 0, 1)
    with pytest.raises(SimulationError, match="A function in baulking"):
        run(-1, -0.5, 1)
    with pytest.raises(SimulationError, match="A size in batches"):
        run(-1, 0, 0.5)


def test_a_station_may_be_given_its_settings_by_name():
    laws = [Exponential(1.0), None], [Exponential(2.0)] * 2
    named = QueueingNetwork(*laws, names=["a", "b"], servers={"b": 3}, capacities={"a": 4})
    listed = QueueingNetwork(*laws, names=["a", "b"], servers=[1, 3], capacities=[4, None])
    assert repr(named) == repr(listed) != repr(QueueingNetwork(*laws, names=["a", "b"]))
    series = pd.Series({"b": 3, "a": 1})
    assert repr(
        QueueingNetwork(*laws, names=["a", "b"], servers=series, capacities={"a": 4})
    ) == repr(named)
    with pytest.raises(ValueError, match="A key of servers must be"):
        QueueingNetwork(*laws, names=["a", "b"], servers={"c": 3})


def test_jobs_that_drain_away_have_come_in_the_first_period():
    staff, routing = [Schedule([1, 1], 50.0), 1], [[0, 0], [1, 0]]
    model = QueueingNetwork(
        [None] * 2, [Deterministic(1)] * 2, routing, servers=staff, initial_jobs=[0, 2]
    )
    rewards = [model.sojourn_time(), model.waiting_time(1, by_period=True)]
    with pytest.warns(RuntimeWarning, match="the same on all 2 paths"):
        stay, wait = transient(KEY, model, rewards, [60.0], cumulative=True, num_paths=2).value
    np.testing.assert_allclose([stay[0], wait[0, 0]], [2.5, 0.5])


@pytest.mark.slow
def test_arrivals_at_fixed_gaps_keep_their_place_in_the_schedule():
    # Each comes as the server leaves, and waits out the break.
    model = GGc(Deterministic(4), Deterministic(1), Schedule([0, 1], 2.0))
    estimate = batch_means(KEY, model, model.waiting_time(), num_steps=400, num_chains=8)
    assert estimate.value == pytest.approx(2)


def test_a_class_of_a_closed_network_may_skip_a_station():
    services = {"near": [Deterministic(1), None], "far": [Deterministic(1)] * 2}
    routing = {"near": [[1, 0], [0, 0]], "far": [[0, 1], [1, 0]]}
    model = QueueingNetwork(
        None, services, routing, initial_jobs={"near": [1, 0], "far": [0, 1]}, population=2
    )
    assert model.initial_state().discrete.jobs.sum() == 2
