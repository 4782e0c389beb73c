"""What a network's layout rules out, so that `steady_state` does not wait to see it."""

import numpy as np

from .._clocks import Exponential
from .._parameters import UNLIMITED
from .plan import Plan


def where_jobs_can(plan: Plan, by_period: bool) -> dict[str, np.ndarray]:
    """By station and class: whether a job can visit, wait, renege, be lost or be blocked."""
    (count, width), limits, visit = plan.shape, plan.limits(), plan.visits()
    servers = np.where(plan.sharing, UNLIMITED, plan.server_range()[0])
    stations = np.repeat(np.arange(count), width)
    moves = (
        plan.router.links(is_sure=False) & (stations[:, None] != stations) & visit.reshape(-1, 1)
    )

    most = UNLIMITED if plan.is_open else len(plan.initial_cells)
    can_fill = (limits < most)[:, None]
    blocks = np.reshape(plan.blocking is not None and plan.blocking, (-1, 1))
    wait = visit & (servers < np.minimum(limits, most))[:, None]
    laws = [plan.laws[plan.num_cells + cell] for cell in range(plan.num_cells)]
    is_patient = [x is None or (isinstance(x, Exponential) and float(x.rate) == 0) for x in laws]
    baulks = plan.baulking is not None and np.reshape(plan.baulking.used, plan.shape) >= 0
    can = {
        "visit": visit,
        "reach": visit,
        "queue": wait,
        "work": visit & (np.array(plan.servers) < UNLIMITED)[:, None],
        "wait": wait,
        "renege": wait & ~np.reshape(is_patient, plan.shape),
        "lose": can_fill & (plan.entries() | (moves.any(0).reshape(plan.shape) & ~blocks)),
        "baulk": plan.entries() & baulks,
        "block": (moves & (can_fill & blocks)[stations, 0]).any(1).reshape(plan.shape),
    }
    if by_period:
        periods = len(plan.timetable.durations)
        can = {name: np.tile(flags, (periods, 1, 1)) for name, flags in can.items()}
        for name in ("reach", "wait", "renege", "lose", "baulk"):
            can[name] &= ~np.asarray(plan.timetable.is_shut)[:, :-1]
        if any(plan.scheduled):
            can["work"] &= np.asarray(plan.timetable.servers)[..., None] > 0
    return can
