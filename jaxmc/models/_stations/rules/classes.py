"""Class changes: after a service, a job may become another class, and is routed as that."""

from collections.abc import Mapping
from typing import Any

from ... import _parameters as check
from ..arguments import ByClass


def read_changes(by_class: ByClass, has_route: list[bool]) -> Any:
    """By cell, the chance of each next class; or None."""
    classes = by_class.classes

    def check_change(name: str, change: Any) -> None:
        if not isinstance(change, Mapping):
            raise TypeError(f"{name} must be a dict from new classes to chances, not {change!r}.")
        for new, chance in change.items():
            if new not in classes:
                raise ValueError(f"{name} names the class {new!r}, which has no entry in services.")
            check.probability(f"{name}[{new!r}]", chance)
        check.at_most_one(f"The sum of {name}", check.as_array(name, sum(change.values())))

    changes = by_class.cells("class_changes", check_change)
    if not any(changes):
        return None
    rows = []
    for cell, change in enumerate(changes):
        own, change = cell % len(classes), change or {}
        for kind in (own, *map(classes.index, change)) if change else ():
            if has_route[kind]:
                raise ValueError(
                    f"The class {classes[kind]!r} has a fixed route, so no job can change to or "
                    "from it. Give it routing instead."
                )
        row = [change.get(new, 0.0) for new in classes]
        row[own] = row[own] + check.floats(1 - sum(row)).clip(0)
        rows.append(row)
    return check.parameter("class_changes", rows, (len(rows), len(classes)))
