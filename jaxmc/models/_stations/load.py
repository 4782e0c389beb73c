"""The load on each station, from the traffic equations, as far as the inputs show it."""

from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._core.checks import is_traced
from ..._core.laws import is_memoryless
from ..._engine.compile import eagerly
from .._clocks import Law
from .._parameters import UNLIMITED
from .plan import Plan

_ROUNDING = 1e-6


def loads(plan: Plan) -> Float[np.ndarray, " stations"]:
    """The work that comes to each station, as a share of what its servers can do.

    It is a lower bound: jobs that may be lost, or whose way or law is unknown, do not count.
    """
    return _work(plan) / _mean_servers(plan)


def check_stable(plan: Plan) -> None:
    if is_traced(plan) or plan.speeds is not None:
        return
    with jax.core.eval_context():
        work, servers = _work(plan), _mean_servers(plan)
        if np.all(work < servers * (1 - _ROUNDING)):
            return
        spread = np.nan_to_num(_moments(plan.laws, "variance")[: plan.num_cells], posinf=1)
        most = servers + _overtime(plan)
    # At a load of 1, only a station that works like clockwork keeps up.
    is_random = (spread.reshape(plan.shape) > 0).all(1) | (
        plan.entries().any(1) & (not plan.general_streams())
    )
    for station in np.flatnonzero(work >= most * np.where(is_random, 1 - _ROUNDING, 1 + _ROUNDING)):
        needed, has = work[station], servers[station]
        raise ValueError(
            f"The load at {plan.name(int(station))} is {needed / has:.4g}: work arrives for "
            f"{needed:.4g} servers, and it has {has:.4g}. Its queue grows for ever, so there is no "
            "long run. Add servers, shorten the services, or give it capacities or patience. "
            "simulate can still show the queue as it grows."
        )


def least_busy(plan: Plan) -> float:
    """A lower bound on the busy servers, if jobs arrive one by one in Poisson streams; else 0."""
    is_plain = plan.speeds is None and plan.batches is None and not plan.general_streams()
    if is_traced(plan) or not is_plain:
        return 0
    with jax.core.eval_context():
        # A job that may be turned away still counts at its first station, while that has room.
        first = _entering(plan) * np.nan_to_num(_moments(plan.laws, "mean")[: plan.num_cells])
        first = first.reshape(plan.shape).sum(1) * (plan.baulking is None and not plan.preemption)
        return float(np.minimum(np.maximum(first, _work(plan)), plan.server_range()[0]).sum())


def events_by_period(plan: Plan) -> Any:
    """About how many of a cycle's events fall in each period, up to a factor."""
    timetable, steady = plan.timetable, 0.0
    if not is_traced(plan.laws):
        with jax.core.eval_context(), np.errstate(divide="ignore"):
            steady = np.nansum(1 / _moments(plan.laws, "mean")[2 * plan.num_cells :])
    # The end of a period is an event too, and an arrival brings at least one more.
    return 2 * (timetable.rates.sum(1) + steady) * timetable.durations + 1


def _moments(laws: Any, name: str) -> Float[np.ndarray, " laws"]:
    """NaN where a law does not tell."""

    def of_family(law: Any, is_stacked: bool) -> Any:
        if not isinstance(law, Law):
            return jnp.full(1, jnp.nan)
        moment = getattr(type(law), name)
        return eqx.filter_vmap(moment)(law) if is_stacked else moment(law) + jnp.zeros(1)

    found = eagerly(lambda: list(map(of_family, laws.families, laws.is_stacked)))
    found = [*(np.asarray(x, float) for x in found), np.full(1, np.nan)]
    return np.array([found[family][row % len(found[family])] for family, row in laws.places])


def _entering(plan: Plan) -> Float[np.ndarray, " cells"]:
    """The rate of jobs from outside."""
    rates, timetable = np.zeros(plan.num_cells), plan.timetable
    with np.errstate(divide="ignore"):
        rates[list(plan.streams)] = 1 / _moments(plan.laws, "mean")[2 * plan.num_cells :]
    if timetable is not None and timetable.cells:
        rates[list(timetable.cells)] = np.average(timetable.rates, 0, timetable.durations)
    if plan.batches is not None:
        is_single = [law is None for law in plan.batches.kinds()]
        rates *= np.where(is_single, 1, _moments(plan.batches, "mean"))
    return np.nan_to_num(rates, posinf=0)


def _work(plan: Plan) -> Float[np.ndarray, " stations"]:
    width, patience = plan.shape[1], plan.laws.kinds()[plan.num_cells : 2 * plan.num_cells]
    # By cell: whether a job may be lost or renege.
    is_lossy = np.repeat(plan.limits() < UNLIMITED, width) | [x is not None for x in patience]
    entering = np.where(is_lossy, 0, _entering(plan))
    if plan.baulking is not None:
        entering *= np.array(plan.baulking.used) < 0
    # What never leaves makes the equations singular, and this makes its rate huge instead.
    flows = plan.router.flows() * ~is_lossy
    flows *= (1 - 1e-12) / np.maximum(flows.sum(1, keepdims=True), 1)
    rates = np.linalg.solve(np.eye(len(flows)) - flows.T, entering)
    for kind in range(width):
        cells = np.array(plan.router.stations(kind), int) * width + kind
        np.add.at(rates, cells[1:], (entering[cells[:1]] * np.cumprod(~is_lossy[cells]))[1:])
    means = _moments(plan.laws, "mean")[: plan.num_cells]
    with np.errstate(invalid="ignore"):
        work = np.where((rates > 0) & (means > 0), rates * means, 0).reshape(plan.shape)
    for station, rule in enumerate(plan.preemption or ()):
        # A service that is drawn again may turn out shorter.
        if rule == "resample":
            work[station] *= (np.array(plan.levels) == 0) & (not plan.scheduled[station])
    return np.where(np.array(plan.servers) == UNLIMITED, 0, work.sum(1))


def _mean_servers(plan: Plan) -> Float[np.ndarray, " stations"]:
    if not any(plan.scheduled):
        return np.array(plan.servers, float)
    return np.average(plan.timetable.servers, 0, plan.timetable.durations)


def _overtime(plan: Plan) -> Any:
    """At most how many servers, on average, finish a job after their shift: Lorden's bound."""
    if not any(plan.scheduled):
        return 0
    staff, cells = np.asarray(plan.timetable.servers), plan.num_cells
    leaving = np.maximum(staff - np.roll(staff, -1, 0), 0).sum(0) / np.sum(plan.timetable.durations)
    means, variances = (_moments(plan.laws, name)[:cells] for name in ("mean", "variance"))
    is_exponential = [is_memoryless(law) for law in plan.laws.kinds()[:cells]]
    with np.errstate(all="ignore"):
        longest = np.nan_to_num(
            np.where(is_exponential, means, means + variances / means), posinf=1e30
        )
    stays = ~np.array(plan.sharing) & [x is None for x in plan.preemption or [None] * len(leaving)]
    return leaving * stays * longest.reshape(plan.shape).max(1)
