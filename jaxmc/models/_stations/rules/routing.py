"""Where a served job goes, and as which class: by chance, on a fixed route, or by the state."""

from collections.abc import Sequence
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ...._core import events
from ...._core.checks import is_traced
from ...._core.tables import NONE, pick
from ... import _parameters as check
from ..._matrices import read_routing
from ..arguments import ByClass
from .choices import Choices, is_choice
from .classes import read_changes


@final
class Router(eqx.Module):
    """What a network does not use is None."""

    chances: Any  # By cell and next station.
    routes: Any  # By class and stage: the next station. Rows of other classes are unused.
    choices: Any
    changes: Any  # By cell and next class.
    starts: tuple[int, ...] = eqx.field(static=True)  # The first station of each class's route.
    shape: tuple[int, int] = eqx.field(static=True)
    is_closed: bool = eqx.field(static=True)

    def __init__(self, by_class: ByClass, is_closed: bool):
        count, width = self.shape = by_class.count, len(by_class.classes)
        routes = [_read_route(name, x, by_class) for name, x in by_class.each("routes")]
        self.starts, self.is_closed = tuple(x[0] if x else NONE for x in routes), is_closed
        table = np.full((width, max(map(len, routes))), NONE, np.int32)
        for row, route in zip(table, routes, strict=True):
            row[: len(route)] = route[1:] + (route[:1] if is_closed else [NONE] * bool(route))
        self.routes = table if table.size else None

        matrices, choices = [], {}
        for kind, (name, rows) in enumerate(by_class.each("routing")):
            if routes[kind] and rows is not None and name != "routing":
                raise ValueError(f"A class has both {name} and a fixed route. Drop one of them.")
            matrix, own = _read_matrix(name, None if routes[kind] else rows, by_class)
            choices |= {station * width + kind: rule for station, rule in own.items()}
            if is_closed and not routes[kind] and not is_traced(matrix):
                is_absent = [x is None for x in by_class.cells("services")[kind::width]]
                sums = np.where(np.isin(np.arange(count), list(own)) | is_absent, 1, matrix.sum(1))
                check.check_row_sums("routing", sums, matrix.sum(0), target=1)
            matrices.append(matrix)
        self.chances = None
        if any(rows is not None for _, rows in by_class.each("routing")):
            stacked = (jnp if is_traced(matrices) else np).stack(matrices, 1).reshape(-1, count)
            self.chances = check.parameter("routing", stacked, stacked.shape)
        self.choices = Choices(choices, by_class) if choices else None
        self.changes = read_changes(by_class, [bool(route) for route in routes])

    @property
    def moves_jobs(self) -> bool:
        return self.chances is not None or self.routes is not None

    def is_valid(self) -> Bool[Array, ""]:
        """The test for tables that may be traced."""
        tables = [x for x in (self.chances, self.changes) if x is not None]
        return jnp.all(jnp.array([check.is_open_routing(x) for x in tables], bool))

    def is_random(self) -> bool:
        tables = [x for x in (self.chances, self.changes) if x is not None]
        is_fixed = not is_traced(tables) and all(np.isin(x, (0, 1)).all() for x in tables)
        return not is_fixed or (self.choices is not None and self.choices.is_random())

    def next(
        self, key: PRNGKeyArray, station: Array, job: Any, jobs: Array, waiting: Array
    ) -> tuple[Int[Array, ""], Any, Any]:
        """The job's next station and class, and whether the user's function gave nonsense."""
        class_key, station_key, choice_key = jax.random.split(key, 3)
        kind, target, is_bad = job.column, jnp.int32(NONE), False
        row = jnp.maximum(station, 0) * self.shape[1]
        if self.changes is not None:
            kind = events.choose_in_row(class_key, jnp.asarray(self.changes), row + kind)
        if self.chances is not None:
            weights = with_leaving(jnp.asarray(self.chances), self.is_closed)
            target = events.choose_in_row(station_key, weights, row + kind) - 1
        if self.choices is not None:
            others = jobs.sum(1, jnp.int32) - (jnp.arange(len(jobs), dtype=jnp.int32) == station)
            counts = others, waiting.sum(1, jnp.int32)
            has_choice, weights = self.choices.weights(row + kind, *counts)
            chosen = events.choose(choice_key, with_leaving(weights, self.is_closed)) - 1
            is_bad = ~check.is_open_routing(weights) | ((chosen < 0) & self.is_closed)
            target, is_bad = jnp.where(has_choice & ~is_bad, chosen, target), has_choice & is_bad
        if self.routes is not None:
            fixed = pick(self.routes.ravel(), kind * self.routes.shape[1] + job.stage)
            target = jnp.where(pick(np.array(self.starts) != NONE, kind), fixed, target)
        return target, None if job.kind is None else kind, is_bad

    def next_stage(self, job: Any) -> Any:
        if self.routes is None:
            return None
        lengths = (jnp.asarray(self.routes) != NONE).sum(1, jnp.int32) + (not self.is_closed)
        return jnp.where(job.stage + 1 < pick(lengths, job.column), job.stage + 1, 0)

    def stations(self, kind: int) -> list[int]:
        """Those of a class's fixed route."""
        if self.starts[kind] == NONE:
            return []
        later = [x for x in np.asarray(self.routes)[kind].tolist() if x != NONE]
        return [self.starts[kind], *later[: -1 if self.is_closed else None]]

    def flows(self, onward: Any = None) -> Float[np.ndarray, "cells cells"]:
        """The chance of going from one cell to another, by the matrices alone."""
        count, width = self.shape
        if onward is None:
            onward = np.zeros((count * width, count)) if self.chances is None else self.chances
        changes = np.tile(np.eye(width), (count, 1)) if self.changes is None else self.changes
        changes, onward = (
            np.asarray(x, float).reshape(count, width, -1) for x in (changes, onward)
        )
        return np.einsum("ikl,ilj->ikjl", changes, onward).reshape(count * width, -1)

    def links(self, is_sure: bool) -> Bool[np.ndarray, "cells cells"]:
        """The moves that can happen. The user's function may make any, and is sure of none."""
        links, width = self.flows() > 0, self.shape[1]
        if self.choices is not None:
            links |= self.flows(self.choices.targets(is_sure)) > 0
        for kind in range(width):
            cells = np.array(self.stations(kind), int) * width + kind
            links[cells[:-1], cells[1:]] = True
            links[cells[-1:], cells[:1]] |= self.is_closed
        return links

    def check_starts(self, starts: Bool[np.ndarray, "stations classes"], by_class: ByClass) -> None:
        for station, kind in np.argwhere(starts):
            if self.starts[kind] not in (NONE, station):
                raise ValueError(
                    f"{by_class.each('routes')[kind][0]} begins at station {self.starts[kind]}, "
                    f"but such jobs arrive or start at station {station}. Begin the route there."
                )


def with_leaving(chances: Array, is_closed: bool) -> Float[Array, "... places"]:
    """The chance of leaving, then of each station. A row within rounding of 1 lets none leave."""
    staying = chances.sum(-1, keepdims=True)
    slack = events.SUM_TOLERANCE if is_closed else 4 * jnp.finfo(staying.dtype).eps
    return jnp.concatenate([jnp.where(staying >= 1 - slack, 0, 1 - staying), chances], -1)


def _read_route(name: str, route: Any, by_class: ByClass) -> list[int]:
    if route is None:
        return []
    if isinstance(route, str) or not isinstance(route, Sequence | np.ndarray) or not len(route):
        raise TypeError(f"{name} must be a list of the stations to visit, not {route!r}.")
    return [by_class.station(f"{name}[{at}]", x) for at, x in enumerate(route)]


def _read_matrix(name: str, rows: Any, by_class: ByClass) -> tuple[Any, dict[int, Any]]:
    """The chances, and the rows that depend on the state."""
    count, choices = by_class.count, {}
    if is_choice(rows):
        raise TypeError(
            f"{name} must be a list with a row for each station. Put {rows!r} in place of the row "
            "of the station that jobs leave."
        )

    def read(at: int, row: Any) -> Any:
        if is_choice(row):
            choices[at], row = row, None
        return by_class.by_station(f"{name}[{at}]", {} if row is None else row, 0.0)

    rows = [None] * count if rows is None else read_routing(name, rows, by_class.names)[0]
    rows = [read(*x) for x in enumerate(rows)] if isinstance(rows, list | tuple) else rows
    return check.open_routing(name, rows, count), choices
