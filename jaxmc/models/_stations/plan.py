"""A network's description, checked and laid out by station and class."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core import events
from ..._core.checks import check_count, is_traced
from ..._core.gsmp import Clock
from ..._methods.shared.rewards import check_function
from .. import _parameters as check
from .._clocks import Exponential
from .._parameters import UNLIMITED


@final
class Plan(eqx.Module):
    """Laws are listed station by station, and within a station class by class."""

    arrivals: tuple[Clock, ...]  # One for each stream.
    services: tuple[Clock, ...]
    patience: tuple[Clock, ...] | None
    routing: Float[Array, "classes stations stations"]
    capacities: Int[Array, " stations"] | None
    blocking: Bool[Any, " stations"] | None
    initial: Int[Any, "stations classes"] | None
    speeds: Any
    classes: tuple[Any, ...] = eqx.field(static=True)
    streams: tuple[tuple[int, int], ...] = eqx.field(static=True)  # Each one's station and class.
    levels: tuple[int, ...] = eqx.field(static=True)  # Each class's priority, from 0 with no gap.
    servers: tuple[int, ...] = eqx.field(static=True)
    # The servers that are simulated. Where that is too few, a job that finds none overflows.
    slots: tuple[int, ...] = eqx.field(static=True)
    is_cut_short: tuple[bool, ...] = eqx.field(static=True)
    room: int = eqx.field(static=True)  # The waiting jobs that can be told apart.
    track_times: bool = eqx.field(static=True)
    why_no_cycles: str = eqx.field(static=True)

    def __init__(
        self,
        *,
        arrivals: Any,
        services: Any,
        routing: Any,
        servers: Any,
        capacities: Any,
        blocking: Any,
        priorities: Any,
        patience: Any,
        speeds: Any,
        population: Any,
        initial_jobs: Any,
        track_times: bool,
        max_jobs: int,
    ):
        by_class = _ByClass(
            arrivals=arrivals,
            services=services,
            routing=routing,
            priorities=priorities,
            patience=patience,
            initial_jobs=initial_jobs,
        )
        self.classes, count = by_class.names, by_class.num_stations()
        self.services = by_class.laws("services", count, required=True)
        laws = by_class.laws("arrivals", count)
        places = [place for place, law in enumerate(laws) if law is not None]
        self.arrivals = tuple(laws[place] for place in places)
        self.streams = tuple(divmod(place, len(self.classes)) for place in places)
        laws = by_class.laws("patience", count)
        self.patience = tuple(law or Exponential(0.0) for law in laws) if any(laws) else None
        rows = [_routing(name, value, count) for name, value in by_class.each("routing")]
        self.routing = jnp.asarray(jnp.stack(rows), float)
        self.levels = _levels(by_class.each("priorities"))
        self.track_times, self.speeds = bool(track_times), speeds
        if speeds is not None:
            check_function("speeds", speeds, ("jobs",))

        self.servers = tuple(_known("servers", servers, count, 1).tolist())
        self.capacities = None
        if capacities is not None:
            self.capacities = check.whole(
                "capacities", capacities, (count,), minimum=1, unlimited=True
            )
        self.blocking = _blocking(blocking, count, capacities)
        limits = self._limits()
        initial = _initial(by_class.each("initial_jobs"), population, limits)
        self.initial = initial if initial.any() else None
        if population is not None:
            self._check_closed(rows)
        elif not self.streams and not initial.any():
            raise ValueError("The network has no jobs. Give arrivals, population or initial_jobs.")

        most = UNLIMITED if self.streams else initial.sum()
        self._size(np.minimum(limits, most), int(most), check_count("max_jobs", max_jobs))
        self.why_no_cycles = self._explain_cycles(initial)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.servers), len(self.classes)

    @property
    def num_levels(self) -> int:
        return max(self.levels) + 1

    @property
    def slot_stations(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.slots), dtype=np.int32), self.slots)

    def general_services(self) -> Any:
        """Whether each station has a service law that is not exponential."""
        return np.reshape([not is_memoryless(law) for law in self.services], self.shape).any(1)

    def where_jobs_can(self) -> dict[str, np.ndarray]:
        """The stations at which jobs can wait, renege, be lost or be blocked."""
        count, limits = self.shape[0], self._limits()
        blocks = np.zeros(count, bool) if self.blocking is None else np.asarray(self.blocking)
        most = UNLIMITED if self.streams else np.asarray(self.initial).sum()
        can_fill = np.asarray(limits < most)
        wait = np.asarray(self.servers) < np.minimum(limits, most)
        leads = np.any(np.asarray(self.routing) > 0, 0) & ~np.eye(count, dtype=bool)
        from_outside = np.isin(np.arange(count), [station for station, _ in self.streams])
        is_patient = [isinstance(x, Exponential) and bool(x.rate == 0) for x in self.patience or ()]
        return {
            "wait": wait,
            "renege": wait & ~np.reshape(is_patient, (count, -1)).all(1),
            "lose": can_fill & (from_outside | (leads.any(0) & ~blocks)),
            "block": np.any(leads & can_fill & blocks, 1),
        }

    def _limits(self) -> np.ndarray:
        """The capacities, as far as they are known."""
        is_known = self.capacities is not None and not is_traced(self.capacities)
        return np.asarray(self.capacities) if is_known else np.full(len(self.servers), UNLIMITED)

    def _size(self, limits: np.ndarray, most: int, max_jobs: int) -> None:
        servers = np.asarray(self.servers)
        needed = np.minimum(servers, limits)
        slots = np.where(servers == UNLIMITED, np.minimum(needed, max_jobs), needed)
        self.slots, self.is_cut_short = tuple(slots.tolist()), tuple((slots < needed).tolist())
        waiting = min(int(np.sum(limits - needed, dtype=np.int64)), most)
        shares_a_level = self.num_levels < len(self.classes)
        tells_apart = self.track_times or self.patience is not None or shares_a_level
        # A power of two, so that most changes of capacity reuse the compiled program.
        self.room = min(2 ** math.ceil(math.log2(waiting + 1)) - 1, max_jobs) * tells_apart

    def _check_closed(self, routing: list[Any]) -> None:
        blocks = self.blocking is not None and (is_traced(self.blocking) or np.all(self.blocking))
        if self.streams or self.patience is not None or not (self.capacities is None or blocks):
            raise ValueError(
                "A closed network keeps its population, so it takes no arrivals or patience, "
                "and capacities only with blocking=True. For jobs that are merely present at "
                "the start, use initial_jobs."
            )
        for rows in routing:
            if not is_traced(rows):
                check.check_row_sums("routing", rows.sum(1), rows.sum(0), target=1)

    def _explain_cycles(self, initial: np.ndarray) -> str:
        if self.streams:
            general = sum(not is_memoryless(law) for law in self.arrivals)
            return "" if general <= 1 else "it has several arrival streams that are not Poisson"
        if len(self.classes) > 1:
            return "it is closed and has several classes"
        general = np.sum(np.minimum(initial[:, 0], self.slots) * self.general_services())
        if general > 1:
            return (
                "its initial jobs keep several servers busy whose times are not exponential "
                "(initial_jobs at a single server would do)"
            )
        return ""


def is_memoryless(law: Clock) -> bool:
    return getattr(law, "memoryless", False)


class _ByClass:
    """Arguments that hold either one value for all classes, or a dict with one for each."""

    def __init__(self, **arguments: Any):
        self._arguments = arguments
        keys = [key for value in arguments.values() if isinstance(value, Mapping) for key in value]
        self.names = tuple(dict.fromkeys(keys)) or (None,)
        for name in ("arrivals", "initial_jobs"):
            if len(self.names) > 1 and not isinstance(arguments[name], Mapping | None):
                raise ValueError(
                    f"With the classes {list(self.names)}, {name} must be a dict by class."
                )

    def each(self, name: str) -> list[tuple[str, Any]]:
        """For each class, the argument's name in a message, and its value or None."""
        value = self._arguments[name]
        if not isinstance(value, Mapping):
            return [(name, value)] * len(self.names)
        missing = [key for key in self.names if key not in value]
        if missing and name in ("services", "routing", "priorities"):
            raise ValueError(f"{name} has no entry for the class {missing[0]!r}.")
        return [(f"{name}[{key!r}]", value.get(key)) for key in self.names]

    def num_stations(self) -> int:
        name, laws = self.each("services")[0]
        if not isinstance(laws, Sequence) or not laws:
            raise TypeError(f"{name} must be a list with one clock for each station, not {laws!r}.")
        return len(laws)

    def laws(self, argument: str, count: int, required: bool = False) -> tuple[Any, ...]:
        columns = []
        for name, laws in self.each(argument):
            laws = [None] * count if laws is None and not required else laws
            if not isinstance(laws, Sequence) or len(laws) != count:
                raise ValueError(
                    f"{name} must be a list with one entry for each of the {count} stations"
                    + ("." if required else ", with None where there is none.")
                )
            for station, law in enumerate(laws):
                if law is not None or required:
                    check_clock(f"{name}[{station}]", law)
            columns.append(laws)
        return tuple(law for row in zip(*columns, strict=True) for law in row)


def check_clock(name: str, law: Any) -> None:
    if not callable(law) or isinstance(law, type):
        raise TypeError(
            f"{name} must be a clock, such as jaxmc.models.Exponential(2.0), Deterministic(1.0) "
            f"or any function from a key to a time, not {law!r}."
        )
    check_function(name, law, ("key",))


def _routing(name: str, value: Any, count: int) -> Any:
    rows = check.as_array(name, np.zeros((count, count)) if value is None else value, (count,) * 2)
    check.probability(name, rows, rows.shape)
    check.require(
        f"{name}.sum(1)", rows.sum(1), lambda x: x <= 1 + events.SUM_TOLERANCE, "at most 1"
    )
    return rows


def _levels(priorities: list[tuple[str, Any]]) -> tuple[int, ...]:
    if priorities[0][0] == "priorities" and priorities[0][1] is not None:
        raise TypeError("priorities must be a dict from each class to a number, 0 being first.")
    ranks = [check_count(name, 0 if value is None else value, 0) for name, value in priorities]
    return tuple(sorted(set(ranks)).index(rank) for rank in ranks)


def _known(name: str, value: Any, count: int, minimum: int) -> np.ndarray:
    if is_traced(value):
        raise TypeError(f"{name} sizes the network's state and cannot be traced.")
    return check.whole(name, value, (count,), minimum=minimum, unlimited=minimum > 0)


def _blocking(blocking: Any, count: int, capacities: Any) -> np.ndarray | None:
    flags = np.asarray(blocking)
    if flags.dtype != bool or flags.shape not in ((), (count,)):
        raise TypeError(f"blocking must be True, False or one for each station, not {blocking!r}.")
    if flags.any() and capacities is None:
        raise ValueError("Only a full station blocks. Give capacities, or drop blocking.")
    return np.broadcast_to(flags, count).copy() if flags.any() else None


def _initial(by_class: list[tuple[str, Any]], population: Any, limits: np.ndarray) -> np.ndarray:
    count = len(limits)
    columns = [_known(name, [0] * count if x is None else x, count, 0) for name, x in by_class]
    initial = np.stack(columns, axis=1)
    if population is not None:
        total = check_count("population", population, maximum=int(limits.sum(dtype=np.int64)))
        if not initial.any() and len(by_class) == 1:
            filled = np.minimum(np.cumsum(limits, dtype=np.int64), total)
            initial[:, 0] = np.diff(filled, prepend=0)
        if initial.sum() != total:
            raise ValueError(
                f"population is {total:,}, but initial_jobs places {initial.sum():,}. With "
                "several classes, initial_jobs must say where the jobs of each one start."
            )
    check.require("initial_jobs", initial.sum(1), lambda x: x <= limits, "within the capacities")
    return initial
