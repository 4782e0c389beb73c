"""Small models and statistical assertions used by many tests."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc._engine.compile import on_host

KEY = jax.random.key(2026)


def slow(*values):
    """A test case for `make test-slow`."""
    return pytest.param(*values, marks=pytest.mark.slow)


def identity(x):
    return x


class Queue(jaxmc.Chain):
    """Its long-run mean is p / (1 - 2p)."""

    p: float

    def initial_state(self):
        return jnp.int32(0)

    def step(self, key, x):
        return jnp.where(jax.random.bernoulli(key, self.p), x + 1, jnp.maximum(x - 1, 0))


class Walk(jaxmc.DTMC):
    up: float
    down: float

    def initial_state(self):
        return jnp.int32(0)

    def transitions(self, x):
        return jnp.stack([x + 1, jnp.maximum(x - 1, 0)]), jnp.stack([self.up, self.down])


class Ring(jaxmc.Chain):
    """Steps round 0, ..., size - 1."""

    size: int

    def initial_state(self):
        return jnp.int32(0)

    def step(self, key, x):
        return (x + 1) % self.size


class Lookup(jaxmc.Chain):
    """Goes from x to `following[x]`. All tables of one length share their compiled programs."""

    following: np.ndarray

    def initial_state(self):
        return jnp.int32(0)

    def bounds(self):
        return 0, len(self.following) - 1

    def step(self, key, x):
        return jnp.asarray(self.following, jnp.int32)[x]


def chain_with(step, initial=0, **methods):
    """A model from plain functions, which take no `self`."""
    base = methods.pop("base", jaxmc.Chain)
    methods |= {"initial_state": lambda: initial} | ({"step": step} if step else {})
    members = {name: (lambda self, *args, f=f: f(*args)) for name, f in methods.items()}
    return type(base)("Custom", (base,), members)()


def flat(tree):
    return np.concatenate([np.ravel(np.asarray(x, float)) for x in jax.tree.leaves(tree)])


def assert_agrees(estimate, exact, *, precision=0.05, slack=0.0):
    """Within 4.5 standard errors, which are themselves small enough to mean something."""
    value, stderr, exact = flat(estimate.value), flat(estimate.stderr), flat(exact)
    assert value.shape == exact.shape
    assert np.all(stderr <= precision * np.abs(exact).max()), f"too noisy: {estimate}"
    assert np.all(np.abs(value - exact) <= 4.5 * stderr + slack), f"{estimate} is not {exact}"


def over_keys(estimator, num_keys):
    keys = on_host(jax.random.split, KEY, num_keys)
    return jax.jit(lambda keys: jax.lax.map(estimator, keys))(keys)


def coverage(estimates, exact):
    """The share of 95% intervals that hold `exact`, over all keys and components."""
    assert np.all(estimates.ok)
    low, high, exact = jax.device_get((*estimates.interval(), exact))
    return flat(jax.tree.map(lambda a, x, b: (a <= x) & (x <= b), low, exact, high)).mean()


@contextlib.contextmanager
def compilations():
    """Yields a list that gains an item for each program compiled."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
