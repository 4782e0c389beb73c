"""The queue of a call centre, whose callers hang up."""

from typing import final

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from . import _parameters as check
from ._queues import SingleQueue

_MOST_STATES = 2**24


@final
class ErlangA(SingleQueue):
    """`MMc` with unlimited room, in which each waiting job reneges at `patience_rate`.

    The state is the number in the system.

    >>> centre = jaxmc.models.ErlangA(100.0, 1.0, servers=100, patience_rate=1.0)
    >>> round(float(centre.abandonment_probability()), 3)
    0.04
    """

    servers: Int[Array, ""]
    patience_rate: Float[Array, ""]

    def __init__(
        self,
        arrival_rate: ArrayLike,
        service_rate: ArrayLike,
        servers: ArrayLike,
        patience_rate: ArrayLike,
    ):
        self.arrival_rate = check.positive("arrival_rate", arrival_rate)
        self.service_rate = check.positive("service_rate", service_rate)
        self.servers = check.whole("servers", servers, minimum=1)
        self.patience_rate = check.positive("patience_rate", patience_rate)

    def transitions(self, jobs: Array) -> tuple[Int[Array, " 2"], Float[Array, " 2"]]:
        leaving = _leaving(jobs, self.servers, self.service_rate, self.patience_rate)
        return jnp.stack([jobs + 1, jobs - 1]), jnp.stack([self.arrival_rate, leaving])

    def stationary_mean(self) -> Float[Array, ""]:
        """The mean number in the system."""
        return self._means()[0]

    def waiting_probability(self) -> Float[Array, ""]:
        """The long-run share of arrivals that find every server busy."""
        return self._means()[2]

    def abandonment_probability(self) -> Float[Array, ""]:
        """The long-run share of arrivals that renege."""
        return self._means()[1]

    @check.compiled_form
    def _means(self) -> tuple[Array, Array, Array]:
        rates = jnp.stack([self.arrival_rate, self.service_rate, self.patience_rate])
        jobs, queue, all_busy = check.nan_unless(jnp.all(rates > 0), _means(rates, self.servers))
        return jobs, queue * self.patience_rate / self.arrival_rate, all_busy


def _leaving(jobs: Array, servers: Array, service_rate: Array, patience_rate: Array) -> Array:
    busy = jnp.minimum(jobs, servers)
    return service_rate * busy.astype(float) + patience_rate * (jobs - busy).astype(float)


@jax.jit
def _recursion(rates: Float[Array, " 3"], servers: Array) -> Float[Array, " 3"]:
    """The mean jobs and queue, and the chance that all are busy: Erlang's, a place at a time."""

    def add_place(known: tuple[Array, ...]) -> tuple[Array, ...]:
        jobs, top, means = known[0] + 1, *known[1:]
        top = rates[0] * top / (_leaving(jobs, servers, *rates[1:]) + rates[0] * top)
        values = jnp.stack([jobs, jnp.maximum(jobs - servers, 0), (jobs >= servers).astype(int)])
        return jobs, top, means + (values.astype(float) - means) * top

    def matters(known: tuple[Array, ...]) -> Array:
        jobs, top, means = known
        return (top > jnp.finfo(top.dtype).eps ** 2 * means[2]) & (jobs < _MOST_STATES)

    jobs, _, means = lax.while_loop(matters, add_place, (jnp.int32(0), jnp.ones(()), jnp.zeros(3)))
    return check.nan_unless(jobs < _MOST_STATES, means)


_means = jax.custom_jvp(_recursion)


@_means.defjvp
def _slopes(values: tuple[Array, Array], changes: tuple[Array, Array]) -> tuple[Array, Array]:
    """Reverse mode cannot pass through the loop, but it can through its Jacobian."""
    return _recursion(*values), jax.jacfwd(_recursion)(*values) @ changes[0]
