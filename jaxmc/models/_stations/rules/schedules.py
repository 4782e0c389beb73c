"""Arrival rates and numbers of servers that follow a repeating schedule."""

import itertools
import math
from fractions import Fraction
from typing import TYPE_CHECKING, Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ...._core import events
from ...._core.checks import is_traced
from ...._core.tables import NONE, pick
from ...._core.uniforms import open_uniform, unit_exponential
from ... import _parameters as check
from ..arguments import read_counts

if TYPE_CHECKING:
    from ..plan import Plan

_MOST_PERIODS = 20_000


@final
class Schedule(eqx.Module):
    """Values that hold one after another from time 0, and then repeat.

    In a network's `arrivals` they are the rates of a Poisson process, and in `servers` the
    numbers on duty. `Schedule([2, 5, 3], 8)` is three shifts of eight hours.

    Args:
        values: One for each period. They may be 0.
        durations: The length of every period, or of each.
    """

    values: Float[Any, " periods"]
    durations: tuple[float, ...] = eqx.field(static=True)

    def __init__(self, values: Any, durations: Any):
        check.rate("values", values, (None,))
        self.values = check.as_array("values", values, (None,))
        if is_traced(durations):
            raise TypeError("durations set a network's periods and cannot be traced.")
        shape = self.values.shape if np.ndim(durations) else ()
        check.positive("durations", durations, shape)
        self.durations = tuple(np.broadcast_to(durations, self.values.shape).astype(float).tolist())


def read_servers(servers: Any, count: int) -> tuple[tuple[int, ...], dict[int, Schedule]]:
    """Each station's number, which is 0 where there is a schedule; and those schedules."""
    servers = [servers] * count if isinstance(servers, Schedule) else servers
    staff = {}
    if isinstance(servers, list | tuple):
        staff = {at: x for at, x in enumerate(servers) if isinstance(x, Schedule)}
        servers = [1 if at in staff else x for at, x in enumerate(servers)]
    numbers = read_counts("servers", servers, count, check.limit).tolist()
    for station, schedule in staff.items():
        name = f"servers[{station}].values"
        if not read_counts(name, schedule.values, len(schedule.values)).any():
            raise ValueError(f"{name} are all 0. Put a server in some period.")
    return tuple(0 if at in staff else x for at, x in enumerate(numbers)), staff


@final
class Timetable(eqx.Module):
    """All of a network's schedules, on periods within which none changes.

    The scheduled arrivals are one Poisson stream, whose jobs each draw their cell.
    """

    durations: Float[Any, " periods"]
    rates: Float[Any, "periods cells"]
    servers: Any  # By period and station. None if no schedule sets them.
    first_period: Any  # The weight of each, if a run starts at a random time.
    is_averaged: bool = eqx.field(static=True)  # Whether measures are for means over whole cycles.
    is_shut: Any  # As in `Shift`, for each period.
    stays_shut: Any  # The same once the initial jobs are gone.
    cells: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self, rates: dict[int, Schedule], staff: dict[int, Schedule], servers: tuple[int, ...]
    ):
        self.durations, places = _common_periods([*rates.values(), *staff.values()])
        columns = [x.values[at] for x, at in zip(rates.values(), places, strict=False)]
        xp = jnp if is_traced(columns) else np
        self.rates = xp.stack(columns or [np.zeros(len(self.durations))], 1)
        self.cells, self.is_averaged = tuple(rates), False
        self.first_period = self.is_shut = self.stays_shut = None
        table = np.tile(np.array(servers, np.int32), (len(self.durations), 1))
        for (station, schedule), at in zip(staff.items(), places[len(rates) :], strict=True):
            table[:, station] = np.round(schedule.values)[at]
        self.servers = table if staff else None

    def begin(self, key: PRNGKeyArray) -> tuple[Int[Array, ""], Float[Array, ""]]:
        """The first period, and the share of it that is left."""
        if self.first_period is None:
            return jnp.int32(0), jnp.ones(())
        period_key, time_key = jax.random.split(key)
        weights = jnp.asarray(self.first_period, float)[None]
        return events.choose_in_row(period_key, weights, jnp.int32(0)), open_uniform(time_key)

    def gap(self, key: PRNGKeyArray, period: Array) -> Float[Array, ""]:
        """The time to the next arrival, were the period to last."""
        rates = jnp.asarray(self.rates, float)
        means = check.nan_unless(jnp.all(rates >= 0), 1 / rates.sum(1))
        return unit_exponential(key) * pick(means, period)

    def cell(self, key: PRNGKeyArray, period: Array) -> Int[Array, ""]:
        if len(self.cells) == 1:
            return jnp.int32(self.cells[0])
        rates = jnp.asarray(self.rates, float)
        weights = jnp.where(rates.sum(1, keepdims=True) > 0, rates, 1)
        return pick(np.array(self.cells, np.int32), events.choose_in_row(key, weights, period))


class Shift(NamedTuple):
    """The present period, with what measures need to know of it."""

    period: Int[Array, ""]
    share: Float[Array, ""]  # Of the time that a measure is averaged over: a cycle, or an instant.
    servers: Any
    mean_servers: Any  # Over that time.
    is_shut: Any  # By class: whether no job can come to each station, and then to the network.

    @staticmethod
    def of(timetable: Timetable, period: Array) -> "Shift":
        durations = jnp.asarray(timetable.durations, float)
        shares, servers = durations / durations.sum(), timetable.servers
        share, present = pick(shares, period), pick(servers, period)
        if not timetable.is_averaged:
            share, mean = jnp.ones(()), None if servers is None else present.astype(float)
        else:
            mean = (
                None if servers is None else (shares[:, None] * jnp.asarray(servers, float)).sum(0)
            )
        return Shift(period, share, present, mean, pick(timetable.is_shut, period))


def shut_periods(plan: "Plan", has_jobs: Any = False) -> Bool[Any, "periods stations+1 classes"]:
    """A cell that `has_jobs` at the start has had them come in the first period."""
    timetable, periods = plan.timetable, len(plan.timetable.durations)
    xp = jnp if is_traced(timetable) else np
    owners = np.arange(plan.num_cells) == np.array(timetable.cells or [NONE])[:, None]
    enters = ((timetable.rates > 0)[:, :, None] & owners[None]).any(1)
    enters |= np.isin(np.arange(plan.num_cells), plan.streams)[None]
    enters |= (np.arange(periods) == 0)[:, None] & np.ravel(has_jobs)[None]
    is_fed: Any = np.ones(plan.num_cells, bool)
    if not is_traced(plan.router):
        is_fed = plan.router.links(is_sure=False).any(0)
    comes, enters = (x.reshape(periods, *plan.shape) for x in (enters | is_fed[None], enters))
    begins = enters.any((1,) if plan.router.changes is None else (1, 2), keepdims=True)
    begins = xp.broadcast_to(begins | (not plan.is_open), (periods, 1, plan.shape[1]))
    return ~xp.concatenate([comes, begins], 1)


def _common_periods(schedules: list[Schedule]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Their lengths, and for each schedule which of its own periods each lies in."""
    ends = [list(itertools.accumulate(map(_as_written, x.durations))) for x in schedules]
    unit = math.lcm(*(end.denominator for own in ends for end in own))
    ticks = [[int(end * unit) for end in own] for own in ends]
    cycle = math.lcm(*(own[-1] for own in ticks))
    if max(cycle // own[-1] * len(own) for own in ticks) > _MOST_PERIODS:
        lengths = sorted({float(own[-1]) for own in ends})
        raise ValueError(
            f"Schedules of lengths {lengths} have over {_MOST_PERIODS:,} periods before they all "
            "repeat together. Give them one length, or lengths that divide the longest."
        )
    starts = {at + end for own in ticks for at in range(0, cycle, own[-1]) for end in own}
    starts = np.array([0, *sorted(starts)], object)
    places = [
        np.searchsorted(np.array(own, object), starts[:-1] % own[-1], "right") for own in ticks
    ]
    return (np.diff(starts) / unit).astype(float), places


def _as_written(time: float) -> Fraction:
    """The simplest fraction within float32's rounding, so that three thirds end with a whole."""
    fractions = (Fraction(time).limit_denominator(10**digits) for digits in range(400))
    return next(x for x in fractions if abs(x - time) <= 2.0**-23 * time)
