"""Models as a user would write them, with no care for speed."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc


class Queue(jaxmc.Chain):
    p: float

    def initial_state(self) -> jax.Array:
        return jnp.int32(0)

    def step(self, key: jax.Array, x: jax.Array) -> jax.Array:
        return jnp.where(jax.random.bernoulli(key, self.p), x + 1, jnp.maximum(x - 1, 0))


class Waits(jaxmc.Chain):
    load: float

    def initial_state(self) -> float:
        return 0.0

    def step(self, key: jax.Array, wait: jax.Array) -> jax.Array:
        service, gap = map(jax.random.exponential, jax.random.split(key))
        return jnp.maximum(wait + self.load * service - gap, 0)


class Network(jaxmc.CTMC):
    arrival_rates: np.ndarray
    service_rates: np.ndarray
    routing: np.ndarray

    def initial_state(self) -> jax.Array:
        return jnp.zeros(len(self.routing), jnp.int32)

    def transitions(self, jobs: jax.Array) -> tuple[jax.Array, jax.Array]:
        one = np.eye(len(jobs), dtype=np.int32)
        moves = np.concatenate([one, -one, (one[None] - one[:, None]).reshape(-1, len(jobs))])
        served = self.service_rates * (jobs > 0)
        leaving = served * (1 - self.routing.sum(1))
        passed_on = (served[:, None] * self.routing).ravel()
        return jobs + moves, jnp.concatenate([self.arrival_rates, leaving, passed_on])
