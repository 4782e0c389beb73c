"""A run of fixed size warns of a slow event that it has not fired, wherever that lies."""

import jax.numpy as jnp
import pytest

import jaxmc
from jaxmc._methods.evidence.evidence import Evidence
from tests.support import KEY, slow


class Crashing(jaxmc.CTMC):
    """A queue that can crash while it has from `least` to `most` jobs."""

    least: int
    most: int = 60
    repair: float = 1e-9

    def initial_state(self):
        return jnp.int32([0, 0])

    def transitions(self, x):
        jobs, is_up = x[0], x[1] == 0
        crash = 1e-8 * (jobs >= self.least) * (jobs <= self.most)
        rates = [
            0.8 * is_up * (jobs < 60),
            is_up * (jobs > 0),
            jnp.where(is_up, crash, self.repair),
        ]
        return x + jnp.array([[1, 0], [-1, 0], [0, 1 - 2 * x[1]]]), jnp.array(rates)


def test_a_slow_event_is_found_far_from_where_the_run_ended():
    def objection(model, steps=1e6):
        return Evidence(model, model.initial_state()).objection(steps)

    assert "event 2 is enabled at state [12, 0]" in objection(Crashing(12))
    assert not objection(Crashing(12), steps=1e10)
    assert not objection(Crashing(12, repair=1.0))


@pytest.mark.parametrize("method", [jaxmc.cosimla, slow(jaxmc.gradient)])
def test_a_slow_event_draws_a_warning_only_outside_a_truncation(method):
    def run(model):
        truncation = jaxmc.truncate(model, lambda x: x[0] <= 10)
        method(KEY, model, lambda x: x[0], truncation=truncation, num_paths=200)

    with pytest.warns(RuntimeWarning, match="may be far off: event 2"):
        run(Crashing(12))
    run(Crashing(0, most=10))


class Logistic(jaxmc.CTMC):
    """Newcomers arrive at a rate of `inflow - 1`."""

    inflow: float

    def initial_state(self):
        return jnp.int32(100)

    def transitions(self, x):
        return jnp.stack([x + 1, x - 1]), jnp.stack([2 * x + self.inflow - 1, x + 0.01 * x * x])


def test_a_trap_is_sought_again_with_other_parameters():
    assert Evidence(Logistic(2.0), jnp.int32(100)).trap is None
    assert Evidence(Logistic(1.0), jnp.int32(100)).trap == 0
