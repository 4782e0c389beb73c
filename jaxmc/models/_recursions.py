"""Chains with continuous states."""

from typing import NamedTuple, final

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from .._core.chain import Chain
from .._core.uniforms import unit_exponential
from . import _parameters as check


@final
class AR1(Chain):
    """`X' = mean + coefficient * (X - mean) + noise_scale * Z`, with Z standard normal.

    It never returns to a state, so use `batch_means` and not `regenerative`.
    """

    coefficient: Float[Array, ""]
    noise_scale: Float[Array, ""]
    mean: Float[Array, ""]

    def __init__(self, coefficient: ArrayLike, noise_scale: ArrayLike = 1.0, mean: ArrayLike = 0.0):
        self.coefficient = check.parameter(
            "coefficient", coefficient, test=lambda x: abs(x) < 1, must_be="between -1 and 1"
        )
        self.noise_scale = check.rate("noise_scale", noise_scale)
        self.mean = check.parameter("mean", mean)

    def initial_state(self) -> Float[Array, ""]:
        return jnp.asarray(self.mean)

    def step(self, key: PRNGKeyArray, x: Array) -> Float[Array, ""]:
        valid = (jnp.abs(self.coefficient) < 1) & (self.noise_scale >= 0)
        noise = check.nan_unless(valid, self.noise_scale) * jax.random.normal(key, (), x.dtype)
        return self.mean + self.coefficient * (x - self.mean) + noise

    def stationary_mean(self) -> Float[Array, ""]:
        return self.mean

    def stationary_quantile(self, levels: ArrayLike) -> Float[Array, "..."]:
        """Quantiles of the normal long-run law."""
        return self._quantile(check.floats(levels))

    @check.closed_form
    def _quantile(self, levels: Array) -> Float[Array, "..."]:
        scale = self.noise_scale / jnp.sqrt(1 - self.coefficient**2)
        return self.mean + scale * special.ndtri(levels)


class Customer(NamedTuple):
    waiting_time: Float[Array, "..."]
    time_in_system: Float[Array, "..."]


@final
class Lindley(Chain):
    """Successive customers of a first-come, first-served M/M/1 queue.

    A state has the fields `waiting_time` and `time_in_system`. The chain regenerates
    when a customer does not wait.

    >>> model = jaxmc.models.Lindley(arrival_rate=1.0, service_rate=2.0)
    >>> float(model.stationary_mean().time_in_system)
    1.0
    """

    arrival_rate: Float[Array, ""]
    service_rate: Float[Array, ""]

    def __init__(self, arrival_rate: ArrayLike, service_rate: ArrayLike):
        self.arrival_rate = check.positive("arrival_rate", arrival_rate)
        self.service_rate = check.positive("service_rate", service_rate)

    def initial_state(self) -> Customer:
        return Customer(jnp.zeros(()), jnp.zeros(()))

    def step(self, key: PRNGKeyArray, previous: Customer) -> Customer:
        valid = (self.arrival_rate > 0) & (self.service_rate > 0)
        gap_key, service_key = jax.random.split(key)
        gap = unit_exponential(gap_key) * check.nan_unless(valid, 1 / self.arrival_rate)
        service = unit_exponential(service_key) * check.nan_unless(valid, 1 / self.service_rate)
        wait = jnp.maximum(previous.time_in_system - gap, 0)
        return Customer(wait, wait + service)

    def log_prob(self, previous: Customer, customer: Customer) -> Float[Array, ""]:
        # The gap between arrivals is known only to exceed this, if nobody waits.
        gap = previous.time_in_system - customer.waiting_time
        service = customer.time_in_system - customer.waiting_time
        arrival = jnp.where(customer.waiting_time > 0, jnp.log(self.arrival_rate), 0)
        served = jnp.log(self.service_rate) - self.service_rate * service
        return arrival - self.arrival_rate * gap + served

    def regenerates(self, previous: Customer, customer: Customer) -> Bool[Array, ""]:
        return customer.waiting_time == 0

    @check.closed_form
    def stationary_mean(self) -> Customer:
        """The mean times: infinite if the queue is unstable."""
        total = 1 / jnp.maximum(self.service_rate - self.arrival_rate, 0)
        return Customer(total * self.arrival_rate / self.service_rate, total)

    def stationary_quantile(self, levels: ArrayLike) -> Customer:
        """Quantiles of both times. The time in the system is exponential."""
        return self._quantile(check.floats(levels))

    @check.closed_form
    def _quantile(self, levels: Array) -> Customer:
        scale = self.stationary_mean().time_in_system
        tail = -jnp.log1p(-levels)
        waiting_tail = tail + jnp.log(self.arrival_rate / self.service_rate)
        return Customer(scale * jnp.maximum(waiting_tail, 0), scale * tail)
