"""Reading and checking the arguments that describe a network."""

import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..._core.checks import check_count, is_traced
from .. import _parameters as check
from .._matrices import by_label


class ByClass:
    """Arguments that hold either one value for all classes, or a dict with one for each."""

    def __init__(self, names: Any, **arguments: Any):
        self._arguments = arguments
        keys = [key for value in arguments.values() if isinstance(value, Mapping) for key in value]
        self.classes = tuple(dict.fromkeys(keys)) or (None,)
        for name in ("arrivals", "initial_jobs"):
            if len(self.classes) > 1 and not isinstance(arguments[name], Mapping | None):
                raise ValueError(
                    f"With the classes {list(self.classes)}, {name} must be a dict by class."
                )
        name, laws = self.each("services")[0]
        if not isinstance(laws, Sequence) or not laws:
            raise TypeError(
                f"{name} must be a list with one clock for each station, not {laws!r}."
                + " A dict there is by class, and holds such lists." * (name != "services")
            )
        self.count, self.names = len(laws), _read_names(names, len(laws))
        if len(self.classes) > 1:
            self._check_classes()

    def each(self, name: str) -> list[tuple[str, Any]]:
        """For each class, the argument's name in a message, and its value or None."""
        value = self._arguments[name]
        if not isinstance(value, Mapping):
            return [(name, value)] * len(self.classes)
        missing = [key for key in self.classes if key not in value]
        if name == "routing":
            routes = zip(self.classes, self.each("routes"), strict=True)
            missing = [key for key, (_, route) in routes if key in missing and route is None]
        if missing and name in ("services", "routing", "priorities"):
            raise ValueError(f"{name} has no entry for the class {missing[0]!r}.")
        return [(f"{name}[{key!r}]", value.get(key)) for key in self.classes]

    def _check_classes(self) -> None:
        """A rule for a class that nothing else names would be ignored: it is a misspelling."""
        names = ("arrivals", "services", "routing", "priorities", "initial_jobs")
        sources = [self._arguments[name] for name in names]
        sources += self.cells("class_changes")
        known = [key for source in sources if isinstance(source, Mapping) for key in source]
        for name in ("patience", "baulking", "batches", "routes", "class_changes"):
            rules = self._arguments[name]
            for key in rules if isinstance(rules, Mapping) else ():
                if key not in known:
                    raise ValueError(
                        f"{name} names the class {key!r}, but no such job can arrive. The others "
                        f"are {list(dict.fromkeys(known))}. Check its spelling."
                    )

    def by_station(self, name: str, value: Any, default: Any) -> Any:
        """A dict by station as a list, in which those left out have the default."""
        if not isinstance(value, Mapping):
            return by_label(value, self.names)
        given = {self.station(f"A key of {name}", x): value[x] for x in value}
        return [given.get(station, default) for station in range(self.count)]

    def station(self, name: str, station: Any) -> int:
        return station_number(name, station, self.names, self.count)

    def cells(self, argument: str, check_entry: Callable = lambda *_: None) -> list[Any]:
        """Station by station, and within a station class by class."""
        columns = []
        for name, entries in self.each(argument):
            entries = [None] * self.count if entries is None else entries
            if not isinstance(entries, Sequence) or len(entries) != self.count:
                raise ValueError(
                    f"{name} must be a list with one entry for each of the {self.count} stations, "
                    "with None where there is none."
                )
            for station, entry in enumerate(entries):
                if entry is not None:
                    check_entry(f"{name}[{station}]", entry)
            columns.append(entries)
        return [entry for row in zip(*columns, strict=True) for entry in row]

    def for_arrivals(self, argument: str, check_entry: Callable[[str, Any], Any]) -> list[Any]:
        """As `cells`, for a rule that applies to jobs from outside."""
        entries, width = self.cells(argument, check_entry), len(self.classes)
        entrances = {at // width for at, x in enumerate(self.cells("arrivals")) if x is not None}
        for cell, entry in enumerate(entries):
            if entry is not None and cell // width not in entrances:
                raise ValueError(
                    f"{argument} is for jobs from outside, and none arrive at station "
                    f"{cell // width}. Put None there."
                )
        return entries


def station_number(name: str, station: Any, names: tuple[str, ...] | None, count: int) -> int:
    if isinstance(station, str) and station in (names or ()):
        return (names or ()).index(station)
    if not isinstance(station, numbers.Integral) or not 0 <= int(station) < count:
        known = "" if names is None else f" or one of {list(names)}"
        hint = " Name a class with job_class=." if name == "station" else ""
        raise ValueError(
            f"{name} must be a number from 0 to {count - 1}{known}, not {station!r}.{hint}"
        )
    return int(station)


def read_choices(name: str, value: Any, count: int, choices: tuple[Any, ...]) -> tuple[Any, ...]:
    """One of `choices` for all stations, or a list with one for each."""
    values = tuple(value) if isinstance(value, list | tuple) else (value,) * count
    if len(values) != count or not all(isinstance(x, str | None) and x in choices for x in values):
        raise ValueError(
            f"{name} must be one of {list(choices)}, or a list with one for each of the {count} "
            f"stations, not {value!r}."
        )
    return values


def _read_names(names: Any, count: int) -> tuple[str, ...] | None:
    if names is None:
        return None
    found = tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else ()
    if not all(isinstance(x, str) for x in found) or not len(set(found)) == len(found) == count:
        raise ValueError(
            f"names must be a list of {count} different strings, one for each station, "
            f"not {names!r}."
        )
    return tuple(map(str, found))


def read_levels(priorities: list[tuple[str, Any]]) -> tuple[int, ...]:
    if priorities[0][0] == "priorities" and priorities[0][1] is not None:
        raise TypeError("priorities must be a dict from each class to a number, 0 being first.")
    ranks = [check_count(name, 0 if value is None else value, 0) for name, value in priorities]
    return tuple(sorted(set(ranks)).index(rank) for rank in ranks)


def read_counts(name: str, value: Any, count: int, read: Callable = check.whole) -> np.ndarray:
    if is_traced(value):
        raise TypeError(f"{name} sizes the network's state and cannot be traced.")
    return read(name, value, (count,))


def read_initial(
    by_class: list[tuple[str, Any]], population: Any, limits: np.ndarray
) -> np.ndarray:
    count = len(limits)
    columns = [read_counts(name, [0] * count if x is None else x, count) for name, x in by_class]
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
