"""Routing that depends on the state: to the shortest queue, or by the user's function."""

from collections.abc import Sequence
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...._core.tables import NONE, pick
from ...._methods.shared.rewards import check_function
from ..._parameters import UNLIMITED, as_tuple
from ..arguments import ByClass

_SHORTEST = -2


@final
class ShortestQueue(eqx.Module):
    """A row of a network's `routing`: to whichever of these stations has the fewest jobs.

    Args:
        stations: Their numbers or names. A tie is settled at random.
        in_service: Whether to count the jobs that have a server, as well as those that wait.
    """

    stations: tuple[Any, ...] = eqx.field(static=True)
    in_service: bool = eqx.field(static=True)

    def __init__(self, stations: Sequence[Any], *, in_service: bool = True):
        if isinstance(stations, str) or np.ndim(stations) != 1 or not len(stations):
            raise TypeError(f"stations must be a list of numbers or names, not {stations!r}.")
        self.stations, self.in_service = as_tuple(stations), bool(in_service)


def is_choice(row: Any) -> bool:
    return callable(row) or isinstance(row, ShortestQueue)


@final
class Choices(eqx.Module):
    functions: tuple[Any, ...]
    candidates: Bool[Any, "cells stations"]  # Of each `ShortestQueue`.
    in_service: tuple[bool, ...] = eqx.field(static=True)
    used: tuple[int, ...] = eqx.field(static=True)  # Which function each cell has, if any.

    def __init__(self, rules: dict[int, Any], by_class: ByClass):
        count, cells = by_class.count, by_class.count * len(by_class.classes)
        candidates = np.zeros((cells, count), bool)
        used, in_service = [NONE] * cells, [True] * cells
        functions: dict[int, Any] = {}
        for cell, rule in rules.items():
            if isinstance(rule, ShortestQueue):
                for x in rule.stations:
                    candidates[cell, by_class.station("A station of ShortestQueue", x)] = True
                used[cell], in_service[cell] = _SHORTEST, rule.in_service
            else:
                check_function("A function in routing", rule, ("jobs",))
                functions[id(rule)] = rule
                used[cell] = list(functions).index(id(rule))
        self.functions, self.candidates = tuple(functions.values()), candidates
        self.used, self.in_service = tuple(used), tuple(in_service)

    def weights(
        self, cell: Array, jobs: Array, waiting: Array
    ) -> tuple[Bool[Array, ""], Float[Array, " stations"]]:
        """Whether the cell has a choice, and the chance of each station."""
        own, weights = pick(np.array(self.used, np.int32), cell), jnp.zeros(len(jobs))
        if _SHORTEST in self.used:
            counts = jnp.where(pick(np.array(self.in_service), cell), jobs, waiting)
            counts = jnp.where(pick(self.candidates, cell), counts, UNLIMITED)
            is_least = (counts == counts.min()).astype(float)
            weights = is_least / is_least.sum()
        for number, function in enumerate(self.functions):
            weights = jnp.where(own == number, _as_chances(function(jobs), len(jobs)), weights)
        return own != NONE, weights

    def targets(self, is_sure: bool) -> Bool[np.ndarray, "cells stations"]:
        has_function = (np.array(self.used) >= 0)[:, None] & (not is_sure)
        return np.asarray(self.candidates) | has_function

    def is_random(self) -> bool:
        jobs = jax.ShapeDtypeStruct(self.candidates.shape[1:], jnp.int32)
        results = [jax.eval_shape(lambda x, f=f: jnp.asarray(f(x)), jobs) for f in self.functions]
        return _SHORTEST in self.used or any(x.shape for x in results)


def _as_chances(result: Any, count: int) -> Float[Array, " stations"]:
    result = jnp.asarray(result)
    if result.shape == (count,):
        return result.astype(float)
    if result.shape or result.dtype.kind not in "iu":
        raise TypeError(
            "A function in routing must return the next station's number, or the chance of each "
            f"of the {count} stations, not {result.dtype} of shape {result.shape}."
        )
    is_there = jnp.arange(count, dtype=result.dtype) == result
    return jnp.where(jnp.any(is_there) | (result == NONE), is_there.astype(float), jnp.nan)
