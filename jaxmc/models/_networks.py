"""Networks of exponential queues. The state is the number of jobs at each station."""

import abc
from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from .._core import events, tables
from .._core.chain import Jumps
from .._core.checks import is_traced
from .._core.modules import replaced
from .._linalg.long_run import dense_law
from . import _parameters as check
from ._matrices import by_label, read_routing
from ._parameters import UNLIMITED
from ._queues import Counting, multi_server_mean

# Up to this many stations, `transitions` lists every pair of places.
_FEW_STATIONS = 8


class _Network(Counting):
    """A job leaves one place and joins another. The outside, if any, is the last place."""

    routing: eqx.AbstractVar[Float[Array, "stations stations"]]
    # The rows of `transitions`, which go to the routes in use. None gives one to every pair.
    _room: eqx.AbstractVar[int | None]

    @abc.abstractmethod
    def _departure_rates(self, jobs: Array) -> Float[Array, " places"]: ...

    @abc.abstractmethod
    def _destinations(self) -> Float[Array, "places places"]: ...

    @abc.abstractmethod
    def _is_valid(self) -> Bool[Array, ""]: ...

    def _move(self, jobs: Array, source: Array, target: Array) -> Int[Array, " stations"]:
        """A place that is no station, such as -1, loses or gains nothing."""
        return tables.add(tables.add(jnp.asarray(jobs), source, -1), target, 1)

    def transitions(
        self, jobs: Array
    ) -> tuple[Int[Array, "events stations"], Float[Array, " events"]]:
        chances, room = self._destinations(), self._for_listing()._room
        routes, fits = jnp.arange(chances.size, dtype=jnp.int32), True
        if room is not None:
            routes = jnp.argsort(chances.ravel() == 0, stable=True)[:room].astype(jnp.int32)
            fits = jnp.count_nonzero(chances) <= room
        sources, targets = jnp.divmod(routes, len(chances))
        rates = self._departure_rates(jobs)[sources] * chances.ravel()[routes]
        next_states = jax.vmap(self._move, in_axes=(None, 0, 0))(
            jnp.asarray(jobs), sources, targets
        )
        return next_states, check.nan_unless(self._is_valid() & fits, rates)

    def _jumps(self, state: Array) -> Jumps:
        count, rates = len(state), events.hold_disabled(self._departure_rates(state))
        chances = self._destinations()
        chances = jnp.where(np.eye(len(chances), dtype=bool), 0, chances)
        inward, leaving = chances[:, :count], rates[:count] * chances[:count].sum(1)
        capacities = getattr(self, "capacities", None)
        has_room = capacities is None or state < capacities
        joining = has_room * (rates @ inward)

        def crossed(matrix: Array) -> dict[float, Array]:
            own, routes = jnp.diagonal(matrix), inward[:count]
            onward = jnp.sum(routes * matrix * has_room, 1)
            arrived = has_room * (rates[:count] @ (routes * matrix.T))
            return {1: joining * own - arrived, -1: rates[:count] * onward - leaving * own}

        def square(matrix: Array) -> Array:
            onward = jnp.sum(inward[:count] * matrix * has_room, 1)
            return jnp.sum((joining + leaving) * jnp.diagonal(matrix) - 2 * rates[:count] * onward)

        return Jumps({1: joining, -1: leaving}, square, crossed, events.total(rates))

    def _for_listing(self) -> Self:
        if self._room is None or is_traced(self.routing):
            return self
        if (room := _room_for(self.routing)) is not None and room <= self._room:
            return self
        return replaced(self, _room=room)

    def _has_valid_weights(self, state: Array) -> Bool[Array, ""]:
        return self._is_valid() & events.are_rates(self._departure_rates(state))

    def step(self, key: PRNGKeyArray, jobs: Array) -> Int[Array, " stations"]:
        return self._recorded_step(key, jobs)[0]

    def _total_rate(self, state: Array) -> Float[Array, ""]:
        return events.total(events.hold_disabled(self._departure_rates(state)))

    def _recorded_step(self, key: PRNGKeyArray, state: Array) -> tuple[Array, tuple[Array, Array]]:
        # The law of `transitions`, in two draws: linear in the stations, not cubic.
        source_key, target_key = jax.random.split(key)
        source = events.choose(source_key, self._departure_rates(state))
        target = events.choose_in_row(target_key, self._destinations(), jnp.maximum(source, 0))
        return self._move(state, source, jnp.where(source < 0, -1, target)), (source, target)

    def _record_log_prob(self, state: Array, record: tuple[Array, Array]) -> Float[Array, ""]:
        source, target = (jnp.maximum(place, 0) for place in record)
        routes = self._destinations()
        # Logarithms of parameters alone are taken once, outside the loop.
        log_routes = jnp.log(jnp.where(routes > 0, routes, 1))
        chance = self._departure_rates(state)[source] * self.holding_time(state)
        return jnp.where(record[0] < 0, 0, jnp.log(chance) + log_routes[source, target])


@final
class JacksonNetwork(_Network):
    """An open network.

    Args:
        arrival_rates: The rate of arrivals from outside, at each station.
        service_rates: The rate of one server, at each station.
        routing: `routing[i][j]` is the chance that a job goes from station i to station
            j. What a row lacks of 1 is the chance that it leaves.
        servers: One number, or one for each station. `math.inf` is allowed.
        capacities: The room at each station, counting jobs in service. A job that finds
            a station full is lost. None is unlimited.

    >>> tandem = jaxmc.models.JacksonNetwork([1, 0], [2, 5], [[0, 1], [0, 0]])
    >>> tandem.stationary_mean().round(3).tolist()
    [1.0, 0.25]
    """

    arrival_rates: Float[Array, " stations"]
    service_rates: Float[Array, " stations"]
    routing: Float[Array, "stations stations"]
    servers: Int[Array, " stations"]
    capacities: Int[Array, " stations"] | None
    _room: int | None = eqx.field(static=True, default=None, repr=False)

    def __init__(
        self,
        arrival_rates: Any,
        service_rates: Any,
        routing: Any,
        *,
        servers: Any = 1,
        capacities: Any = None,
    ):
        routing, labels = read_routing("routing", routing)
        arrival_rates, service_rates, servers, capacities = (
            by_label(x, labels) for x in (arrival_rates, service_rates, servers, capacities)
        )
        self.arrival_rates = check.rate("arrival_rates", arrival_rates, (None,))
        shape = self.arrival_rates.shape
        self.service_rates = check.rate("service_rates", service_rates, shape)
        self.routing = check.parameter(
            "routing", check.open_routing("routing", routing, *shape), shape * 2
        )
        self.servers = check.limit("servers", servers, shape)
        self.capacities = None
        if capacities is not None:
            self.capacities = check.limit("capacities", capacities, shape)
        self._room = _room_for(routing)

    def initial_state(self) -> Int[Array, " stations"]:
        return jnp.zeros(self.arrival_rates.shape, jnp.int32)

    def bounds(self) -> tuple[Int[Array, " stations"], Int[Array, " stations"]]:
        """For `Uniformized`: the jump chain itself is not monotone."""
        return self.initial_state(), check.top_state(self.capacities)

    def throughputs(self) -> Float[Array, " stations"]:
        """The rate at which jobs pass through each station, from the traffic equations."""
        self._check_product_form()
        return self._throughputs()

    def stationary_mean(self) -> Float[Array, " stations"]:
        """The mean number of jobs at each station.

        An overloaded station's is infinite, and it passes on only the jobs that it can serve.
        """
        self._check_product_form()
        return self._means()

    def _check_product_form(self) -> None:
        capacities = self.capacities
        if capacities is not None and (is_traced(capacities) or np.any(capacities != UNLIMITED)):
            raise ValueError(
                "A network with capacities has no product form. Estimate it with "
                "jaxmc.regenerative."
            )

    @check.compiled_form
    def _throughputs(self) -> Float[Array, " stations"]:
        leaving = jnp.eye(len(self.routing)) - self.routing.T
        return jnp.linalg.solve(leaving, self.arrival_rates)

    @check.compiled_form
    def _means(self) -> Float[Array, " stations"]:
        most = self.service_rates * self.servers
        throughputs = _inflows(self._throughputs(), self.arrival_rates, self.routing, most)
        is_unused = (throughputs == 0) & (self.service_rates == 0)
        loads = throughputs / jnp.where(is_unused, 1, self.service_rates)
        return multi_server_mean(loads, self.servers)

    def _departure_rates(self, jobs: Array) -> Float[Array, " places"]:
        services = self.service_rates * jnp.minimum(jobs, self.servers)
        return jnp.append(services, jnp.sum(events.hold_disabled(self.arrival_rates)))

    def _destinations(self) -> Float[Array, "places places"]:
        arrivals, routing = map(events.hold_disabled, (self.arrival_rates, self.routing))
        total, staying = jnp.sum(arrivals), routing.sum(1, keepdims=True)
        # A row within rounding of 1 lets nobody leave.
        closed = staying >= 1 - 4 * jnp.finfo(staying.dtype).eps
        rows = [routing / jnp.where(closed, staying, 1), jnp.where(closed, 0, 1 - staying)]
        return jnp.block([rows, [arrivals / jnp.where(total > 0, total, 1), jnp.zeros(1)]])

    def _is_valid(self) -> Bool[Array, ""]:
        rates = jnp.all(self.arrival_rates >= 0) & jnp.all(self.service_rates >= 0)
        return rates & check.is_open_routing(self.routing)

    def _move(self, jobs: Array, source: Array, target: Array) -> Int[Array, " stations"]:
        if self.capacities is not None:
            is_lost = (jobs[target] >= jnp.asarray(self.capacities)[target]) & (source != target)
            target = jnp.where(is_lost, -1, target)
        return super()._move(jobs, source, target)


@final
class ClosedNetwork(_Network):
    """A fixed population of jobs that circulates among the stations.

    The initial state is the likeliest one, so that regeneration cycles are short.

    Args:
        service_rates: The rate of one server, at each station.
        routing: `routing[i][j]` is the chance that a job goes from station i to station
            j. Each row sums to 1, and every station can be reached from every other.
        population: The number of jobs.
        servers: One number, or one for each station. `math.inf` is allowed.
    """

    service_rates: Float[Array, " stations"]
    routing: Float[Array, "stations stations"]
    population: Int[Array, ""]
    servers: Int[Array, " stations"]
    _room: int | None = eqx.field(static=True, default=None, repr=False)

    def __init__(
        self, service_rates: Any, routing: Any, population: ArrayLike, *, servers: Any = 1
    ):
        routing, labels = read_routing("routing", routing)
        service_rates, servers = (by_label(x, labels) for x in (service_rates, servers))
        self.service_rates = check.positive("service_rates", service_rates, (None,))
        shape = self.service_rates.shape
        self.routing = check.probability("routing", routing, shape * 2)
        if not is_traced(routing):
            _check_closed(np.asarray(routing, float))
        self.population = check.whole("population", population, minimum=1)
        self._room = _room_for(routing)
        self.servers = check.limit("servers", servers, shape)

    def initial_state(self) -> Int[Array, " stations"]:
        rates, routing = lax.stop_gradient((self.service_rates, self.routing))
        return _likeliest(rates, routing, self.servers, self.population)

    def stationary_mean(self) -> Float[Array, " stations"]:
        """The mean number of jobs at each station, by Buzen's convolution."""
        if is_traced(self.population):
            raise TypeError(
                "stationary_mean needs to know the population. Build the network inside jit, from "
                "a Python number."
            )
        counts = np.arange(int(self.population) + 1)
        return _by_convolution(self.service_rates, self.routing, self.servers, counts)

    def _departure_rates(self, jobs: Array) -> Float[Array, " places"]:
        return self.service_rates * jnp.minimum(jobs, self.servers)

    def _destinations(self) -> Float[Array, "places places"]:
        routing = events.hold_disabled(self.routing)
        return routing / routing.sum(1, keepdims=True)

    def _is_valid(self) -> Bool[Array, ""]:
        rows = jax.vmap(events.are_probabilities)(self.routing)
        return jnp.all(self.service_rates > 0) & jnp.all(rows)


def _room_for(routing: Any) -> int | None:
    """Rows for the routes, and for a way in and out at each station.

    It is rounded up, so that networks of like density share their compiled programs.
    """
    if is_traced(routing) or (stations := len(routing)) <= _FEW_STATIONS:
        return None
    room = (-(-int(np.count_nonzero(routing)) // stations) + 2) * stations
    return room if 2 * room < stations**2 else None


def _check_closed(routing: np.ndarray) -> None:
    from scipy.sparse import csgraph

    check.check_row_sums("routing", routing.sum(1), routing.sum(0), target=1)
    count, groups = csgraph.connected_components(routing > 0, connection="strong")
    if count > 1:
        raise ValueError(
            f"routing must connect all stations, but jobs cannot go back and forth between "
            f"stations 0 and {np.argmax(groups != groups[0])}. Model each part alone."
        )


def _inflows(offered: Array, arrivals: Array, routing: Array, most: Array) -> Array:
    """Goodman and Massey's (1984) traffic equations, in which no station emits over its `most`."""

    def inflows(is_full: Array) -> Array:
        leaving = jnp.eye(len(routing)) - routing.T * ~is_full
        return jnp.linalg.solve(leaving, arrivals + jnp.where(is_full, most, 0) @ routing)

    def relieved(sets: tuple[Array, Array]) -> tuple[Array, Array]:
        return sets[0] & lax.stop_gradient(inflows(sets[0]) > most), sets[0]

    first = offered > most
    is_full, _ = lax.while_loop(lambda x: jnp.any(x[0] != x[1]), relieved, (first, first & False))
    return inflows(is_full)


@jax.jit
def _likeliest(service_rates: Array, routing: Array, servers: Array, population: Array) -> Array:
    """The product form is log-concave, so placing jobs greedily finds its mode."""
    # Adding ones to the singular traffic equations fixes the visits' sum at 1.
    visits = jnp.linalg.solve(jnp.eye(len(routing)) - routing.T + 1, jnp.ones(len(routing)))
    # Rounding would otherwise break ties one way under `jit` and another under `vmap`.
    demands = visits / service_rates * (1 - 1e-4 * jnp.linspace(0, 1, len(visits)))

    def place(_: Array, jobs: Array) -> Array:
        return jobs.at[jnp.argmax(demands / jnp.minimum(jobs + 1, servers))].add(1)

    return lax.fori_loop(0, population, place, jnp.zeros(demands.shape, jnp.int32))


@jax.jit
def _by_convolution(service_rates: Array, routing: Array, servers: Array, counts: Array) -> Array:
    busy = jnp.minimum(counts[1:], servers[:, None])
    # A plain solve would lose a station that is seldom visited, but slow.
    moves = jnp.where(np.eye(len(routing), dtype=bool), 0, routing)
    demands = dense_law(moves, jnp.eye(len(routing))[0]) / service_rates
    # Each station's factor in the product form, in logarithms lest it overflow.
    factors = jnp.pad(jnp.cumsum(jnp.log(demands[:, None] / busy), 1), ((0, 0), (1, 0)))
    nobody = jnp.where(counts == 0, 0.0, -1e30)

    def convolve(left: Array, right: Array) -> tuple[Array, Array]:
        def at(total: Array) -> Array:
            return jax.nn.logsumexp(left + right[total - counts], where=counts <= total)

        return lax.map(at, counts), left

    _, before = lax.scan(convolve, nobody, factors)
    _, after = lax.scan(convolve, nobody, factors, reverse=True)
    others, _ = jax.vmap(convolve)(before, after)
    return jnp.sum(jax.nn.softmax(factors + others[:, ::-1]) * counts, axis=1)
