"""What can be asked of a network, by name. Each method returns a reward."""

import numbers
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from ..._core.checks import is_traced
from ..._core.gsmp import Clocked
from ..._core.types import Reward
from ..._methods.growth.constants import PartlyConstant
from ..._methods.shared.rewards import OnTransition, check_function, on_transition
from .._parameters import UNLIMITED
from .dynamics import Dynamics
from .moves import Occupancy, Record
from .places import is_at

Of = Callable[[Array], PyTree] | None


class Measured(Dynamics):
    """Without `station`, a measure has an entry for each; without `job_class`, it is over all.

    A time takes `of`, a function of it to average instead: `of=lambda t: t > 2` gives a
    tail share. For quantiles of a time, pass it to `quantile`, for one station.
    """

    _default_station: ClassVar[int | None] = None

    def jobs(self, station: int | None = None, *, job_class: Any = None) -> Reward:
        """The number of jobs: waiting, in service or blocked."""
        rows, columns = self._rows(station), self._columns(job_class)
        return lambda state: state.discrete.jobs[..., rows, columns].sum(-1, jnp.int32)

    def queue_length(self, station: int | None = None, *, job_class: Any = None) -> Reward:
        """The number of jobs that wait for a server."""
        rows, columns = self._rows(station), self._columns(job_class)
        return self._only_where(
            "wait", station, lambda s: s.discrete.waiting[..., rows, columns].sum(-1, jnp.int32)
        )

    def utilisation(self, station: int | None = None, *, job_class: Any = None) -> Reward:
        """The share of servers at work, and not idle or blocked. It is 0 for infinitely many."""
        servers = np.asarray(self._plan.servers)
        share = np.where(servers == UNLIMITED, 0, 1 / servers)[self._rows(station)]
        working = self._count(lambda servers: servers.working, station, job_class)
        return PartlyConstant(lambda state: working(state) * share, share == 0)

    def blocked(self, station: int | None = None, *, job_class: Any = None) -> Reward:
        """The number of served jobs that hold their server, because the next station is full."""
        held = self._count(lambda servers: servers.taken & ~servers.working, station, job_class)
        return self._only_where("block", station, held)

    def throughput(self, station: int | None = None, *, job_class: Any = None) -> Reward:
        """The rate at which served jobs depart."""
        at = self._matcher(station, job_class)
        return on_transition(lambda _, after: at(after.discrete.departed))

    def loss(self, station: int | None = None, *, job_class: Any = None) -> Reward:
        """The share of arriving jobs that find the station full and are lost."""
        at = self._matcher(station, job_class)
        lost = _per_job(
            lambda now: at(now.reached) & (now.was_lost is not None and now.was_lost),
            lambda now: at(now.reached),
        )
        return self._only_where("lose", station, lost)

    def abandonment(self, station: int | None = None, *, job_class: Any = None) -> Reward:
        """The share of admitted jobs that renege before their service starts."""
        at = self._matcher(station, job_class)

        def reneged(now: Occupancy) -> Array:
            return at(now.reneged or now.promoted) & (now.reneged is not None)

        share = _per_job(reneged, lambda now: reneged(now) | _starts_service(at, now))
        return self._only_where("renege", station, share)

    def waiting_time(
        self, station: int | None = None, *, job_class: Any = None, of: Of = None
    ) -> Reward:
        """The time from reaching the station to the start of service, of jobs that are served."""
        at = self._matcher(station, job_class)
        wait = self._time(
            lambda now: jnp.where(at(now.promoted), now.promoted.job.time_here, 0),  # pyright: ignore[reportArgumentType, reportCallIssue]
            lambda now: _starts_service(at, now),
            of,
        )
        return self._only_where("wait", station, wait)

    def response_time(
        self, station: int | None = None, *, job_class: Any = None, of: Of = None
    ) -> Reward:
        """The time from reaching the station to departing, of jobs that are served."""
        at = self._matcher(station, job_class)
        return self._time(
            lambda now: jnp.where(at(now.departed), now.departed.job.time_here, 0),  # pyright: ignore[reportArgumentType, reportCallIssue]
            lambda now: at(now.departed),
            of,
        )

    def sojourn_time(self, *, job_class: Any = None, of: Of = None) -> Reward:
        """The time from entering the network to leaving it, of jobs not lost on the way.

        In a closed network, it is the round trip from reaching station 0 to reaching it again.
        """
        is_of_class = self._class_test(job_class)
        return self._time(
            lambda now: now.departed.job.time_inside,
            lambda now: now.left_network & is_of_class(now.departed.job.column),
            of,
        )

    def summary(self, *, job_class: Any = None) -> dict[str, Reward]:
        """Every measure that applies to this network, as one reward."""
        plan = self._plan
        applies = {
            "jobs": True,
            "queue_length": True,
            "utilisation": True,
            "throughput": True,
            "blocked": plan.blocking is not None,
            "loss": plan.capacities is not None,
            "abandonment": plan.patience is not None,
            "waiting_time": plan.track_times,
            "response_time": plan.track_times and self._default_station is None,
            "sojourn_time": plan.track_times,
        }
        return {name: getattr(self, name)(job_class=job_class) for name in applies if applies[name]}

    def _only_where(self, happening: str, station: Any, reward: Any) -> Reward:
        """Tell `steady_state` at which stations it need not wait for this to happen."""
        if is_traced(self._plan):
            return reward
        never = ~self._plan.where_jobs_can()[happening][self._rows(station)]
        if isinstance(reward, OnTransition):
            return OnTransition(PartlyConstant(reward.function, never), reward.given)
        return PartlyConstant(reward, never)

    def _time(self, time: Any, given: Any, of: Of) -> Reward:
        if not self._plan.track_times:
            raise ValueError("This network only counts its jobs. Build it with track_times=True.")
        if of is None:
            return _per_job(time, given)
        check_function("of", of, ("time",))

        def value(now: Occupancy) -> PyTree:
            times = time(now)
            return jax.vmap(of, out_axes=-1)(times) if times.ndim else of(times)

        return _per_job(value, given)

    def _count(self, which: Any, station: Any, job_class: Any) -> Reward:
        rows, is_of_class = self._rows(station), self._class_test(job_class)
        ends = np.cumsum(self._plan.slots)[:-1]

        def count(state: Clocked) -> Array:
            servers = state.discrete.servers
            parts = jnp.split(which(servers) & is_of_class(servers.jobs.column), ends, axis=-1)
            return jnp.stack([part.sum(-1, jnp.int32) for part in parts], axis=-1)[..., rows]

        return count

    def _matcher(self, station: Any, job_class: Any) -> Callable[[Record], Bool[Array, "..."]]:
        rows, is_of_class = self._rows(station), self._class_test(job_class)
        count = self._plan.shape[0]
        return lambda record: is_at(count, record.station)[rows] & is_of_class(record.job.column)

    def _class_test(self, job_class: Any) -> Callable[[Array], Array]:
        columns = self._columns(job_class)
        return lambda kind: jnp.asarray(True) if job_class is None else kind == columns.start

    def _rows(self, station: Any) -> int | slice:
        count, station = self._plan.shape[0], self._default_station if station is None else station
        if station is None:
            return slice(None)
        if not isinstance(station, numbers.Integral) or not 0 <= int(station) < count:
            raise ValueError(f"station must be a number from 0 to {count - 1}, not {station!r}.")
        return int(station)

    def _columns(self, job_class: Any) -> slice:
        classes = self._plan.classes
        if job_class is None:
            return slice(None)
        if job_class not in classes:
            known = "it has no classes" if classes == (None,) else f"it has {list(classes)}"
            raise ValueError(f"The network has no class {job_class!r}: {known}.")
        return slice(classes.index(job_class), classes.index(job_class) + 1)


def _starts_service(at: Callable[[Record], Array], now: Occupancy) -> Bool[Array, "..."]:
    return at(now.promoted) | (at(now.reached) & now.was_served)


def _per_job(value: Callable[[Occupancy], PyTree], given: Callable[[Occupancy], Any]) -> Reward:
    return on_transition(
        lambda _, after: value(after.discrete), given=lambda _, after: given(after.discrete)
    )
