"""The ready networks."""

from collections.abc import Sequence
from typing import Any, ClassVar, final

from ..._core.laws import Clock
from .._clocks import check_clock
from .arguments import ByClass
from .measures import Measured
from .plan import Plan, check_arrivals
from .rules.schedules import Schedule
from .text import describe


@final
class QueueingNetwork(Measured):
    """A network of queues with general arrival and service times.

    >>> from jaxmc.models import Deterministic, Exponential, QueueingNetwork
    >>> line = QueueingNetwork(
    ...     arrivals=[Exponential(1.0), None],
    ...     services=[Deterministic(0.5), Exponential(2.0)],
    ...     routing=[[0, 1], [0, 0]],
    ... )
    >>> wait = jaxmc.regenerative(jax.random.key(0), line, line.waiting_time(0), num_cycles=10**5)
    >>> round(float(wait.value), 2)
    0.25

    For several classes of job, give `arrivals`, `services`, `routing`, `routes`, `patience`,
    `baulking`, `batches`, `class_changes` or `initial_jobs` as a dict by class. A dict in
    `servers`, `capacities`, `blocking`, `discipline` or `preemption` is by station. Rewards come
    from `jobs`, `queue_length`, `utilisation`, `blocked`, `throughput`, `loss`, `baulking`,
    `abandonment`, `waiting_time`, `response_time`, `sojourn_time` and `summary`.

    Args:
        arrivals: For each station, the clock between arrivals from outside, a `Schedule` of
            Poisson rates, or None.
        services: For each station, the clock of a service, or None if the class never goes there.
        routing: `routing[i][j]` is the chance that a job goes from station i to station
            j. What a row lacks of 1 is the chance that it leaves. By default, all leave. A row
            may also be a dict by station, None, a `ShortestQueue`, or a function from the jobs at
            each station to the next one's number (-1 to leave) or to a row of chances.
        servers: A number or a `Schedule`, or one for each station. `math.inf` is allowed.
        capacities: The room at each station, counting jobs in service. None is unlimited.
        blocking: Whether a served job that finds the next station full holds its server until
            there is room, and is not lost. One flag, or one for each station that may be full.
            Jobs from outside are always lost.
        priorities: A dict from each class to a number. A free server takes a job with the lowest.
        discipline: The order among equals: "first_come", "last_come" or "random"; or
            "processor_sharing", in which all jobs share the servers. One, or one for each station.
        preemption: Whether a higher priority, or the end of a shift, interrupts a service, which
            will then "resume", "restart" with the same length, or "resample" its length. None lets
            it finish. One, or one for each station.
        patience: For each station, the clock after which a waiting job reneges, or None.
        baulking: For each station, a function from the number of jobs there to the chance that
            one from outside does not join them, or None.
        batches: For each station, how many jobs each arrival from outside brings: a number, a
            function from a key to one, or None.
        routes: In place of `routing`, the stations that a class visits, in order.
        class_changes: For each station, a dict from new classes to the chance of becoming each
            after a service there, or None. The job is routed as its new class.
        speeds: A function from the jobs at each station to the speed of each one's servers.
        population: The number of jobs in a closed network. Unless `initial_jobs` places them,
            they start at station 0, or as near to it as there is room.
        initial_jobs: The jobs at each station at time 0. Their services start then.
        names: A name for each station, which results show and arguments may use.
        track_times: Whether to time each job, which waiting and sojourn times need. Without
            it, a step is faster and a state is smaller.
        max_jobs: Room for the waiting jobs of all stations, where they are told apart; and for
            those at each station with infinitely many servers. More is a failure. By default,
            it grows as a direct call needs, up to 65,535.
    """

    _plan: Plan

    def __init__(
        self,
        arrivals: Any,
        services: Any,
        routing: Any = None,
        *,
        servers: Any = 1,
        capacities: Any = None,
        blocking: Any = False,
        priorities: Any = None,
        discipline: Any = "first_come",
        preemption: Any = None,
        patience: Any = None,
        baulking: Any = None,
        batches: Any = None,
        routes: Any = None,
        class_changes: Any = None,
        speeds: Any = None,
        population: int | None = None,
        initial_jobs: Any = None,
        names: Sequence[str] | None = None,
        track_times: bool = True,
        max_jobs: int | None = None,
    ):
        by_class = ByClass(
            names,
            arrivals=arrivals,
            services=services,
            routing=routing,
            priorities=priorities,
            patience=patience,
            initial_jobs=initial_jobs,
            baulking=baulking,
            batches=batches,
            routes=routes,
            class_changes=class_changes,
        )
        self._plan = Plan(
            by_class,
            servers=by_class.by_station("servers", servers, 1),
            capacities=by_class.by_station("capacities", capacities, None),
            blocking=by_class.by_station("blocking", blocking, False),
            discipline=by_class.by_station("discipline", discipline, "first_come"),
            preemption=by_class.by_station("preemption", preemption, None),
            speeds=speeds,
            population=population,
            track_times=track_times,
            max_jobs=max_jobs,
        )

    def __repr__(self) -> str:
        return describe("QueueingNetwork", self._plan)


@final
class GGc(Measured):
    """The GI/G/c queue: a `QueueingNetwork` of one station, whose measures are scalars.

    Args:
        arrival: The clock between arrivals, or a `Schedule` of Poisson rates.
        service: The clock of a service.
        servers: The number of servers, or a `Schedule`. `math.inf` is allowed.
        capacity: The room, counting jobs in service. A job that finds it full is lost.
        patience: The clock after which a waiting job reneges.
        batch: How many jobs each arrival brings: a number, or a function from a key to one.
        discipline: As in `QueueingNetwork`, as are the remaining arguments.
    """

    _plan: Plan
    _default_station: ClassVar[int | None] = 0

    def __init__(
        self,
        arrival: Clock | Schedule,
        service: Clock,
        servers: Any = 1,
        *,
        capacity: Any = None,
        patience: Clock | None = None,
        discipline: str = "first_come",
        preemption: str | None = None,
        baulking: Any = None,
        batch: Any = None,
        initial_jobs: int = 0,
        track_times: bool = True,
        max_jobs: int | None = None,
    ):
        check_arrivals("arrival", arrival)
        check_clock("service", service)
        self._plan = QueueingNetwork(
            [arrival],
            [service],
            servers=servers,
            capacities=capacity,
            discipline=discipline,
            preemption=preemption,
            patience=[patience],
            baulking=[baulking],
            batches=[batch],
            initial_jobs=[initial_jobs],
            track_times=track_times,
            max_jobs=max_jobs,
        )._plan

    def __repr__(self) -> str:
        return describe("GGc", self._plan)
