"""A network's description, checked and laid out by station and class."""

import dataclasses
from typing import Any, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Int

from ..._core.checks import check_count, is_traced
from ..._core.laws import Laws, is_memoryless, may_tie
from ..._core.modules import replaced
from ..._methods.shared.rewards import check_function
from .. import _parameters as check
from .._clocks import check_clock
from .._parameters import UNLIMITED
from .arguments import ByClass, read_choices, read_initial, read_levels
from .rules.batches import read_batches
from .rules.baulking import read_baulking
from .rules.blocking import read_blocking
from .rules.order import DISCIPLINES, SHARING
from .rules.preemption import read_preemption
from .rules.routing import Router
from .rules.schedules import Schedule, Timetable, read_servers, shut_periods
from .sizes import Sizes


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """What a measure needs to know, kept in the state so that it suits any network's."""

    servers: tuple[int, ...]  # 0 where they follow a schedule.
    sharing: tuple[bool, ...]
    classes: tuple[Any, ...]
    names: tuple[str, ...] | None
    num_periods: int
    sizes: Sizes


@final
class Plan(eqx.Module):
    """Cells are numbered station by station, and within a station class by class."""

    laws: Laws  # Of each cell's service, then each cell's patience, then each stream.
    router: Router
    capacities: Any
    blocking: Any
    initial: Any  # By station and class.
    initial_cells: Int[Any, " jobs"]  # In the order that they take their places.
    speeds: Any
    timetable: Any
    batches: Any
    baulking: Any
    classes: tuple[Any, ...] = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)
    streams: tuple[int, ...] = eqx.field(static=True)  # The cells with a clock between arrivals.
    levels: tuple[int, ...] = eqx.field(static=True)  # Each class's priority, from 0 with no gap.
    servers: tuple[int, ...] = eqx.field(static=True)  # 0 where they follow a schedule.
    disciplines: tuple[str, ...] = eqx.field(static=True)
    preemption: Any = eqx.field(static=True)
    has_patience: bool = eqx.field(static=True)
    track_times: bool = eqx.field(static=True)
    may_tie: bool = eqx.field(static=True)
    keeps_jobs: bool = eqx.field(static=True)
    may_grow: bool = eqx.field(static=True)
    sizes: Sizes = eqx.field(static=True)
    why_no_cycles: str = eqx.field(static=True)

    def __init__(
        self,
        by_class: ByClass,
        *,
        servers: Any,
        capacities: Any,
        blocking: Any,
        discipline: Any,
        preemption: Any,
        speeds: Any,
        population: Any,
        track_times: bool,
        max_jobs: int | None,
    ):
        """The arguments are `QueueingNetwork`'s."""
        self.classes, self.names, count = by_class.classes, by_class.names, by_class.count
        services, patience = (by_class.cells(x, check_clock) for x in ("services", "patience"))
        arrivals = by_class.cells("arrivals", check_arrivals)
        rates = {cell: x for cell, x in enumerate(arrivals) if isinstance(x, Schedule)}
        self.streams = tuple(c for c, x in enumerate(arrivals) if x is not None and c not in rates)
        laws = [_no_service if law is None else law for law in services]
        laws += [*patience, *(arrivals[cell] for cell in self.streams)]
        self.laws, self.has_patience = Laws(laws), any(x is not None for x in patience)
        self.servers, staff = read_servers(servers, count)
        self.timetable = Timetable(rates, staff, self.servers) if rates or staff else None
        clocks = [x for x in laws if x is not None and x is not _no_service]
        self.may_tie = may_tie(clocks + [None] * (len(clocks) == 1 or bool(rates or staff)))

        self.router = Router(by_class, is_closed=population is not None)
        self.levels = read_levels(by_class.each("priorities"))
        self.disciplines = read_choices("discipline", discipline, count, DISCIPLINES)
        self.preemption = read_preemption(preemption, self)
        self.batches = read_batches(by_class)
        self.baulking = read_baulking(by_class)
        self.track_times, self.speeds = bool(track_times), speeds
        if speeds is not None:
            check_function("speeds", speeds, ("jobs",))

        self.capacities = None
        if capacities is not None:
            self.capacities = check.limit("capacities", capacities, (count,))
        self.blocking = read_blocking(blocking, count, capacities)
        limits, most = self.limits(), self.server_range()[1]
        wording = "at least the servers, as they count the jobs in service"
        check.require("capacities", limits, lambda x: (x >= most) | (most == UNLIMITED), wording)
        initial = read_initial(by_class.each("initial_jobs"), population, limits)
        self.initial = initial if initial.any() else None
        if self.timetable is not None:
            at_first, later = shut_periods(self, initial > 0), shut_periods(self)
            self.timetable = replaced(self.timetable, is_shut=at_first, stays_shut=later)
        # Higher priorities take their places first.
        cells = np.argsort(np.tile(self.levels, count), kind="stable").astype(np.int32)
        self.initial_cells = np.repeat(cells, initial.ravel()[cells])
        if population is not None:
            self._check_closed()
        elif not self.is_open and not initial.any():
            raise ValueError("The network has no jobs. Give arrivals, population or initial_jobs.")
        self.router.check_starts(self.entries() | (initial > 0), by_class)
        if any(law is None for law in services) and not is_traced(self.router):
            self._check_served(services, by_class.each("services"))

        self.keeps_jobs = not self.is_open and (population is not None or not self._drains())
        self.may_grow = max_jobs is None
        self.sizes = Sizes.of(self, None if self.may_grow else check_count("max_jobs", max_jobs))
        self.why_no_cycles = self._explain_cycles(initial)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.servers), len(self.classes)

    @property
    def num_cells(self) -> int:
        return len(self.servers) * len(self.classes)

    @property
    def num_levels(self) -> int:
        return max(self.levels) + 1

    @property
    def sharing(self) -> tuple[bool, ...]:
        return tuple(x == SHARING for x in self.disciplines)

    @property
    def scheduled(self) -> tuple[bool, ...]:
        return tuple(x == 0 for x in self.servers)

    @property
    def is_open(self) -> bool:
        return bool(self.entries().any())

    @property
    def counts_trips(self) -> bool:
        return self.track_times and not self.is_open and not self.why_no_cycles

    @property
    def layout(self) -> Layout:
        periods = 0 if self.timetable is None else len(self.timetable.durations)
        return Layout(self.servers, self.sharing, self.classes, self.names, periods, self.sizes)

    def name(self, station: int) -> str:
        return f"station {station if self.names is None else repr(self.names[station])}"

    def general_services(self) -> Any:
        """Whether each station has a service law that is not exponential."""
        laws = self.laws.kinds()[: self.num_cells]
        is_general = [not (is_memoryless(law) or law is _no_service) for law in laws]
        return np.reshape(is_general, self.shape).any(1)

    def general_streams(self) -> list[int]:
        laws = self.laws.kinds()[2 * self.num_cells :]
        return [stream for stream, law in enumerate(laws) if not is_memoryless(law)]

    def limits(self) -> np.ndarray:
        """The capacities, as far as they are known."""
        is_known = self.capacities is not None and not is_traced(self.capacities)
        return np.asarray(self.capacities) if is_known else np.full(len(self.servers), UNLIMITED)

    def server_range(self) -> tuple[np.ndarray, np.ndarray]:
        """The fewest and the most at each station."""
        table = np.asarray(self.timetable.servers if any(self.scheduled) else [self.servers])
        return table.min(0), table.max(0)

    def entries(self) -> np.ndarray:
        """By station and class: whether jobs arrive from outside."""
        cells = self.streams + (() if self.timetable is None else self.timetable.cells)
        return np.isin(np.arange(self.num_cells), cells).reshape(self.shape)

    def visits(self, is_sure: bool = False) -> np.ndarray:
        """By station and class: whether a job can get there, as in `Router.links`."""
        visits = self.entries() | (self.initial is not None and np.asarray(self.initial) > 0)
        links, visits = self.router.links(is_sure), visits.ravel()
        while (more := links[visits].any(0) & ~visits).any():
            visits |= more
        return visits.reshape(self.shape)

    def _check_served(self, services: list, by_class: list) -> None:
        lacking = np.reshape([law is None for law in services], self.shape)
        for station, column in np.argwhere(lacking & self.visits(is_sure=True)):
            raise ValueError(
                f"{by_class[column][0]}[{station}] is None, but jobs can reach that station. Give "
                "it a clock, or change the routing."
            )

    def _drains(self) -> bool:
        if is_traced(self.router) or self.router.choices is not None:
            return False
        return bool(np.any(self.router.flows().sum(1)[self.visits().ravel()] < 1 - 1e-4))

    def _check_closed(self) -> None:
        blocks = self.blocking is not None and (is_traced(self.blocking) or np.all(self.blocking))
        if self.is_open or self.has_patience or not (self.capacities is None or blocks):
            raise ValueError(
                "A closed network keeps its population, so it takes no arrivals or patience, "
                "and capacities only with blocking=True. For jobs that are merely present at "
                "the start, use initial_jobs."
            )

    def _explain_cycles(self, initial: Int[np.ndarray, "stations classes"]) -> str:
        if self.timetable is not None:
            return "it follows a schedule"
        if self.is_open:
            is_alone = len(self.general_streams()) <= 1
            return "" if is_alone else "it has several arrival streams that are not Poisson"
        if len(self.classes) > 1 or self.router.routes is not None:
            return "it is closed and has several classes, or a fixed route"
        if np.sum(np.minimum(initial[:, 0], self.sizes.slots) * self.general_services()) > 1:
            return (
                "its initial jobs keep several servers busy whose times are not exponential "
                "(initial_jobs at a single server would do)"
            )
        return ""


def check_arrivals(name: str, law: Any) -> None:
    if not isinstance(law, Schedule):
        check_clock(name, law)


def _no_service(key: Any) -> float:
    """A run fails if routing that could not be checked does bring a job to this."""
    return -1.0
