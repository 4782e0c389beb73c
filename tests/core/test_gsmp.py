import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import SimulationError, Status, on_transition, regenerative, simulate
from jaxmc._engine.compile import on_host
from jaxmc.models import Deterministic, Exponential, Uniform
from tests.support import KEY, assert_agrees, coverage, over_keys, slow


def gsmp(initial, **methods):
    """A model from plain functions, which take no `self`."""
    methods["initial_discrete"] = lambda: initial
    members = {name: (lambda self, *args, f=f: f(*args)) for name, f in methods.items()}
    return type(jaxmc.GSMP)("Custom", (jaxmc.GSMP,), members)()


def queue(arrival, service, initial=0):
    return gsmp(
        jnp.int32(initial),
        active=lambda n: jnp.stack([n > 0, True]),
        clocks=lambda n: [service, arrival],
        fire=lambda key, n, event: jnp.where(event == 0, n - 1, n + 1),
    )


def tickers(*periods, **methods):
    """Events that fire for ever, each at its own period. The state counts their firings."""
    methods.setdefault("active", lambda counts: jnp.ones(len(periods), bool))
    methods.setdefault("clocks", lambda counts: [Deterministic(period) for period in periods])
    methods.setdefault("fire", lambda key, counts, event: counts.at[event].add(1))
    return gsmp(jnp.zeros(len(periods), jnp.int32), **methods)


def firings(model, count):
    path = jax.device_get(simulate(KEY, model, count + 1))
    return list(zip(path.times[2:].tolist(), path.states.event[2:].tolist(), strict=True))


def test_old_clocks_run_on_and_the_lowest_event_wins_a_tie():
    assert firings(tickers(3, 2), 6) == [(2, 1), (3, 0), (4, 1), (6, 0), (6, 1), (8, 1)]


def test_a_cancelled_clock_is_set_afresh():
    # Event 0 is inactive from time 2 to 4, and again from 6: it never gets 3 in a row.
    model = tickers(3, 2, active=lambda counts: jnp.stack([counts[1] % 2 == 0, True]))
    assert firings(model, 4) == [(2, 1), (4, 1), (6, 1), (8, 1)]


def test_a_clock_at_speed_zero_keeps_its_reading():
    model = tickers(3, 2, speeds=lambda counts: jnp.stack([1 - counts[1] % 2, 1]))
    assert firings(model, 4) == [(2, 1), (4, 1), (5, 0), (6, 1)]


def test_a_restarted_clock_is_set_afresh():
    model = tickers(3, 2, restarts=lambda old, event, new: jnp.stack([new[1] == 1, False]))
    assert firings(model, 3) == [(2, 1), (4, 1), (5, 0)]


def test_a_state_where_no_clock_runs_is_absorbing():
    model = tickers(3, active=lambda counts: counts < 1)
    assert firings(model, 3) == [(3, 0), (4, -1), (5, -1)]


def test_a_start_is_a_discrete_state_or_a_whole_one():
    model = queue(Deterministic(10), Deterministic(1))
    path = jax.device_get(simulate(KEY, model, 3, start=5))
    assert path.states.discrete.tolist() == [5, 5, 4, 3]
    resumed = simulate(KEY, model, 3, start=jax.tree.map(lambda x: x[-1], path.states))
    assert np.asarray(resumed.states.clocks)[:, 1].tolist() == [8, 7, 6, 5]


def test_a_semi_markov_process_with_plain_functions_as_clocks():
    jumps = jnp.array([[0, 0.5, 0.5], [1, 0, 0], [0.5, 0.5, 0]])
    model = gsmp(
        jnp.int32(0),
        active=lambda x: [True],
        clocks=lambda x: [lambda key: 2 * (x + 1) * jax.random.uniform(key)],
        fire=lambda key, x, event: jax.random.choice(key, 3, p=jumps[x]).astype(jnp.int32),
    )
    shares = regenerative(KEY, model, lambda s: s.discrete == jnp.arange(3), num_cycles=10**5)
    assert_agrees(shares, np.array([4 * 1, 3 * 2, 2 * 3]) / 16)


def test_speeds_give_the_preemptive_resume_priority_formulas():
    rates, services = np.array([0.3, 0.4]), [Uniform(0, 2), Deterministic(1)]
    model = gsmp(
        jnp.zeros(2, jnp.int32),
        active=lambda n: jnp.append(n > 0, jnp.ones(2, bool)),
        clocks=lambda n: [*services, *map(Exponential, rates)],
        speeds=lambda n: jnp.ones(4).at[1].set(n[0] == 0),
        fire=lambda key, n, event: n.at[event % 2].add(jnp.where(event < 2, -1, 1)),
    )
    rewards = {"jobs": lambda s: s.discrete, "rate": on_transition(lambda s, t: t.event == 3)}
    residual, load = np.cumsum(rates * [4 / 3, 1]) / 2, np.cumsum(rates)
    above = np.array([0, load[0]])
    times = 1 / (1 - above) + residual / ((1 - above) * (1 - load))
    estimate = regenerative(KEY, model, rewards, num_cycles=10**5)
    assert_agrees(estimate, {"jobs": rates * times, "rate": 0.4})


def marked(model, test):
    """The transitions of a path, as (discrete state, event), that the test passes and fails."""
    states = jax.device_get(simulate(KEY, model, 2000).states)
    before, after = (jax.tree.map(lambda x, s=s: x[s], states) for s in (np.s_[:-1], np.s_[1:]))
    passes = np.asarray(on_host(jax.vmap(test), before, after))
    pairs = np.stack([before.discrete, after.event], axis=1)
    return [set(map(tuple, pairs[mask].tolist())) for mask in (passes, ~passes)]


def test_a_general_queue_regenerates_only_on_leaving_its_single_state():
    model = queue(Uniform(0, 2), Uniform(0, 1))
    passed, failed = marked(model, model.regenerates)
    assert passed == {(0, 1)}
    assert passed.isdisjoint(failed)
    # It enters the empty state, but always with an old arrival clock.
    assert marked(model, model.entering(0))[0] == set()
    with pytest.raises(ValueError, match=r"events \[0, 1\] all have clocks"):
        model.leaving(2)


def test_exponential_clocks_give_more_regenerations():
    model = queue(Exponential(1.0), Uniform(0, 1))
    assert marked(model, model.leaving(2))[0] == {(2, 0)}
    # An arrival enters state 2 too, but with the old service clock.
    assert marked(model, model.entering(2))[0] == {(3, 0)}


def test_an_exponential_clock_whose_rate_depends_on_the_state_remembers():
    model = gsmp(
        jnp.int32(0),
        active=lambda n: jnp.stack([n > 0, True]),
        clocks=lambda n: [Uniform(0, 1), Exponential(1 / (n + 1))],
        fire=lambda key, n, event: jnp.where(event == 0, n - 1, n + 1),
    )
    with pytest.raises(ValueError, match="not exponential"):
        model.leaving(2)


def test_a_return_with_old_clocks_is_never_taken_for_a_regeneration():
    model = queue(Uniform(0, 2), Uniform(0, 1))
    with pytest.raises(SimulationError, match="each old clock is cancelled or exponential"):
        regenerative(
            KEY, model, lambda s: s.discrete, num_cycles=10, regeneration=2, max_cycle_steps=999
        )


@pytest.mark.long_run
def test_cancellation_gives_intervals_that_cover():
    # A part is replaced when it fails, at a uniform age, or when it reaches age 1.
    model = gsmp(
        jnp.asarray(True),
        active=lambda up: jnp.stack([up, up, ~up]),
        clocks=lambda up: [Uniform(0, 2), Deterministic(1), Uniform(0, 0.5)],
        fire=lambda key, up, event: ~up,
    )

    def run(key):
        return regenerative(key, model, lambda s: s.discrete, num_cycles=1024, num_lanes=32)

    assert 0.93 <= coverage(over_keys(run, 2000), 0.75) <= 0.97


@pytest.mark.slow
def test_a_forecast_starts_part_of_the_way_through_a_stay():
    model = gsmp(
        jnp.asarray(True),
        active=lambda up: [True],
        clocks=lambda up: [Deterministic(2)],
        fire=lambda key, up, event: ~up,
    )
    up = jaxmc.predict(KEY, model, lambda s: s.discrete, True, horizon=[0.5, 3], num_cycles=10**4)
    assert_agrees(up, [0.75, 0.5])


def test_vmap_over_a_clock_and_two_devices():
    def jobs(rate):
        model = queue(Exponential(rate), Deterministic(1))
        options = {"num_cycles": 50_000, "max_cycle_steps": 1000, "devices": jax.devices()}
        return regenerative(KEY, model, lambda s: s.discrete, **options)

    estimates = jax.device_get(jax.vmap(jobs)(np.array([0.5, -1.0])))
    assert_agrees(jax.tree.map(lambda x: x[0], estimates), 0.75)
    assert estimates.status[1] == Status.INVALID_HOLDING_TIME
    assert np.isnan(estimates.value[1])


def test_a_gradient_is_refused():
    def jobs(rate):
        model = queue(Exponential(rate), Deterministic(1))
        return regenerative(KEY, model, lambda s: s.discrete, num_cycles=100).value

    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.grad(jobs)(0.5)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"clocks": lambda n: [Deterministic(1), lambda key: 3.5 - n[0]]}, "event 1 a time"),
        ({"speeds": lambda n: jnp.stack([jnp.sqrt(2.5 - n[0]), 1])}, "event 0 a speed"),
    ],
)
def test_a_negative_or_nan_time_is_a_failure(methods, message):
    with pytest.raises(SimulationError, match=message) as caught:
        simulate(KEY, tickers(1, 1, **methods), 50)
    assert caught.value.status == Status.INVALID_HOLDING_TIME


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"active": lambda n: n}, "active must return booleans"),
        ({"active": lambda n: True}, "active must give one entry for each event"),
        ({"clocks": lambda n: [1.0, 2.0]}, "list of functions of a key"),
        ({"clocks": lambda n: [Deterministic(1)]}, "each of the 2 events"),
        ({"speeds": lambda n: jnp.ones(3)}, "each of the 2 events"),
        ({"fire": lambda key, n, event: n + 0.5}, r"fire has dtype.*initial_discrete\(\)"),
        ({"initial_state": lambda: jnp.int32(0)}, "Write initial_discrete"),
    ],
)
def test_a_malformed_model_is_explained(methods, message):
    with pytest.raises(TypeError, match=message):
        simulate(KEY, tickers(1, 1, **methods), 5)


def test_a_long_clock_loses_no_short_steps_in_float32():
    path = simulate(KEY, tickers(0.01, 86_400), 10_001)
    assert abs(86_400 - np.asarray(path.states.clocks)[-1, 1] - 100) < 0.02


def relay(count, **methods):
    """A token goes round many tickers. It pauses the one that it is at, and stops the next."""

    def fire(key, token, event):
        return (token + event) % count

    def affects(token, event, moved):
        return jnp.stack([token, (token + 1) % count, moved, (moved + 1) % count])

    members = {
        "active": lambda token: jnp.arange(count) != (token + 1) % count,
        "clocks": lambda token: [Deterministic(1 + at % 7) for at in range(count)],
        "speeds": lambda token: jnp.where(jnp.arange(count) == token, 0, 1 + jnp.arange(count) % 2),
        "fire": fire,
        "affects": affects,
    }
    return gsmp(jnp.int32(0), **{name: f for name, f in (members | methods).items() if f})


@pytest.mark.parametrize("count", [5, slow(70)])
def test_saying_what_an_event_affects_leaves_the_path_as_it_is(count):
    plain, fast = (firings(model, 400) for model in (relay(count, affects=None), relay(count)))
    fast = [firing for firing in fast if firing[1] >= 0]
    assert len(fast) > 350
    assert fast == plain[: len(fast)]


def test_clocks_that_are_drawn_jointly_stay_dependent_with_affects():
    """A job forks into tasks of its size and of half that, and the next starts when both end."""

    def fire(key, busy, event):
        return (busy := busy.at[event].set(False)) | ~busy.any()

    model = gsmp(
        jnp.ones(2, bool),
        active=lambda busy: busy,
        clocks=lambda _: lambda key: jax.random.uniform(key, minval=1, maxval=9) / np.array([1, 2]),
        fire=fire,
        affects=lambda busy, event, after: 1 - event,
    )
    path = simulate(KEY, model, 41)
    stays = np.diff(path.times[1:]).reshape(-1, 2)
    np.testing.assert_allclose(stays[:, 0], stays[:, 1], rtol=1e-3)


@pytest.mark.slow
def test_an_event_that_affects_leaves_out_is_an_error():
    with pytest.raises(SimulationError, match="affects left out event"):
        simulate(KEY, relay(5, affects=lambda *_: -1), 50)


@pytest.mark.parametrize("reward", [lambda s: s == 0, lambda s: s != jnp.int32(0)])
def test_a_whole_state_is_not_silently_unequal_to_a_number(reward):
    laws = Exponential(1.0), Exponential(2.0)
    for model in queue(*laws), jaxmc.models.GGc(*laws):
        with pytest.raises(TypeError, match=r"its \.discrete"):
            regenerative(KEY, model, reward, num_cycles=100)
