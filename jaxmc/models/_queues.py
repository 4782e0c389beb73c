"""Single queues in continuous time. The state is the number in the system."""

from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special
from jaxtyping import Array, ArrayLike, Float, Int

from .._core import events
from .._core.chain import CTMC
from .._core.checks import is_traced
from . import _parameters as check
from ._parameters import UNLIMITED


class Counting(CTMC):
    """Its state counts jobs or molecules."""

    def _completed(self, given: Any, like: Array) -> Any:
        if not is_traced(given) and (counts := np.asarray(given)).dtype.kind in "if":
            check.require("start", counts, lambda x: x >= 0, "0 or more")
        return given


class SingleQueue(Counting):
    arrival_rate: Float[Array, ""]
    service_rate: Float[Array, ""]

    def initial_state(self) -> Int[Array, ""]:
        return jnp.int32(0)


@final
class MM1(SingleQueue):
    """One server, Poisson arrivals, exponential service and unlimited room.

    >>> float(jaxmc.models.MM1(arrival_rate=3.0, service_rate=4.0).stationary_mean())
    3.0
    """

    def __init__(self, arrival_rate: ArrayLike, service_rate: ArrayLike):
        self.arrival_rate = check.rate("arrival_rate", arrival_rate)
        self.service_rate = check.rate("service_rate", service_rate)

    def transitions(self, jobs: Array) -> tuple[Int[Array, " 2"], Float[Array, " 2"]]:
        rates = jnp.stack([self.arrival_rate, jnp.where(jobs > 0, self.service_rate, 0)])
        return jnp.stack([jobs + 1, jobs - 1]), rates

    @check.closed_form
    def stationary_mean(self) -> Float[Array, ""]:
        """The mean number in the system: infinite if the queue is unstable."""
        return geometric_mean(self.arrival_rate, self.service_rate)


@final
class MMc(SingleQueue):
    """Several servers, and room for `capacity` jobs, counting those in service.

    `servers` may be `math.inf`. An arrival that finds the system full is lost. It shows
    as a transition from `capacity` to `capacity`, which a reward can count.
    """

    servers: Int[Array, ""]
    capacity: Int[Array, ""]

    def __init__(
        self,
        arrival_rate: ArrayLike,
        service_rate: ArrayLike,
        servers: ArrayLike = 1,
        *,
        capacity: ArrayLike | None = None,
    ):
        self.arrival_rate = check.rate("arrival_rate", arrival_rate)
        self.service_rate = check.rate("service_rate", service_rate)
        self.servers = check.limit("servers", servers)
        self.capacity = check.limit("capacity", capacity)

    def transitions(self, jobs: Array) -> tuple[Int[Array, " 2"], Float[Array, " 2"]]:
        busy = jnp.minimum(jobs, self.servers)
        next_states = jnp.stack([jobs + (jobs < self.capacity), jobs - 1])
        return next_states, jnp.stack([self.arrival_rate, self.service_rate * busy])

    @check.compiled_form
    def stationary_mean(self) -> Float[Array, ""]:
        """The mean number in the system: infinite if the queue is unstable."""
        unlimited = multi_server_mean(self.arrival_rate / self.service_rate, self.servers)
        return jnp.where(self.capacity == UNLIMITED, unlimited, self._finite_room()[0])

    def bounds(self) -> tuple[Int[Array, ""], Int[Array, ""]]:
        """For `Uniformized`: the jump chain itself is not monotone."""
        return jnp.int32(0), check.top_state(self.capacity)

    @check.compiled_form
    def loss_probability(self) -> Float[Array, ""]:
        """The long-run share of arrivals that find the system full."""
        return jnp.where(self.capacity == UNLIMITED, 0, self._finite_room()[1])

    def _finite_room(self) -> tuple[Array, Array]:
        room = self.capacity * (self.capacity != UNLIMITED)
        return _by_places(self.arrival_rate / self.service_rate, self.servers, room)


@jax.custom_jvp
def _by_places(load: Array, servers: Array, room: Array) -> tuple[Array, Array]:
    """The mean and the loss, by Erlang's recursion, one place at a time. It cannot overflow."""

    def add_place(place: Array, known: tuple[Array, Array]) -> tuple[Array, Array]:
        mean, full = known
        full = load * full / (jnp.minimum(place, servers) + load * full)
        return mean + (place - mean) * full, full

    return lax.fori_loop(1, room + 1, add_place, (jnp.zeros_like(load), jnp.ones_like(load)))


@_by_places.defjvp
def _forwards(primals: Any, tangents: Any) -> Any:
    """Reverse mode could not pass through the loop if its length is traced."""
    load, *sizes = primals
    values, slopes = jax.jvp(lambda x: _by_places.fun(x, *sizes), (load,), (jnp.ones_like(load),))
    return values, tuple(x * tangents[0] for x in slopes)


@final
class BirthDeath(Counting):
    """A chain on 0, ..., n, given n rates of each kind.

    `birth_rates[i]` leads from i to i + 1, and `death_rates[i]` back from i + 1 to i.
    """

    birth_rates: Float[Array, " n"]
    death_rates: Float[Array, " n"]
    initial: Int[Array, ""]

    def __init__(self, birth_rates: Any, death_rates: Any, *, initial: ArrayLike = 0):
        self.birth_rates = check.rate("birth_rates", birth_rates, (None,))
        self.death_rates = check.rate("death_rates", death_rates, self.birth_rates.shape)
        self.initial = check.whole("initial", initial)
        top = len(self.birth_rates)
        check.require("initial", self.initial, lambda x: x <= top, f"at most {top}")

    def initial_state(self) -> Int[Array, ""]:
        return jnp.asarray(self.initial)

    def bounds(self) -> tuple[Int[Array, ""], Int[Array, ""]]:
        """For `Uniformized`: the jump chain itself is not monotone."""
        return jnp.int32(0), jnp.int32(len(self.birth_rates))

    def transitions(self, size: Array) -> tuple[Int[Array, " 2"], Float[Array, " 2"]]:
        births = jnp.pad(self.birth_rates, (0, 1))
        deaths = jnp.pad(self.death_rates, (1, 0))
        rates = jnp.stack([births[size], deaths[size]])
        exists = (size >= 0) & (size < len(births))
        return jnp.stack([size + 1, size - 1]), check.nan_unless(exists, rates)

    @check.closed_form
    def stationary_mean(self) -> Float[Array, ""]:
        """The mean state, if all death rates are positive."""
        # Where a birth rate is 0, the logarithm's slope would spoil all the others.
        steps = jnp.log(events.hold_disabled(self.birth_rates)) - jnp.log(self.death_rates)
        probabilities = jax.nn.softmax(jnp.pad(jnp.cumsum(steps), (1, 0)))
        return jnp.sum(probabilities * jnp.arange(len(probabilities)))


def geometric_mean(up: Array, down: Array) -> Array:
    """The mean of a walk held at 0, whose law is geometric with ratio `up / down`."""
    return jnp.where(up < down, up / (down - up), jnp.inf)


def multi_server_mean(load: Array, servers: Array) -> Array:
    """The mean number in an M/M/c queue whose offered load is `load`."""
    c = jnp.asarray(servers, float)
    # A load that is not used must not spoil the derivative either.
    has_queue = (load > 0) & (load < c)
    a = jnp.where(has_queue, load, 0.5)
    # Erlang B is a Poisson probability over its distribution function.
    log_top = special.xlogy(c, a) - a - special.gammaln(c + 1)
    erlang_b = jnp.exp(log_top) / special.gammaincc(c + 1, a)
    erlang_c = c * erlang_b / (c - a * (1 - erlang_b))
    return load + jnp.where(load < c, has_queue * erlang_c * a / (c - a), jnp.inf)
