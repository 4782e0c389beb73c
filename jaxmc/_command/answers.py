"""The answers to a PRISM model's properties, as a table or as JSON."""

import argparse
import json
import math
from typing import Any

import jax
from jaxtyping import PRNGKeyArray
from tqdm import tqdm

from .. import io
from .._core.display import rounded
from .._core.estimate import Estimate
from .._core.status import SimulationError, Status
from .exits import BAD_INPUT, FAILED, INTERRUPTED, OK, complain

_PASSED_ON = ("method", "rtol", "atol", "max_seconds", "progress")
_EXACT_DIGITS = 10
# Any other status is a failure.
_EXIT_CODES = {"OK": OK, "REFUSED": BAD_INPUT, "INTERRUPTED": INTERRUPTED}


def print_answers(key: PRNGKeyArray, options: argparse.Namespace) -> int:
    """A property that fails does not keep the others from being checked."""
    model = io.read_prism(options.model, options.properties, constants=options.const)
    if not (queries := options.property or model.properties):
        raise ValueError("There is nothing to check. Name a file of properties, or give one by -p.")
    settings = {x: getattr(options, x) for x in _PASSED_ON if getattr(options, x) is not None}
    rows = []
    bar = tqdm(queries, "jaxmc", leave=False, unit="property", disable=not options.progress)
    for number, query in enumerate(bar):
        try:
            row = _row(io.check(jax.random.fold_in(key, number), model, query, **settings))
        except KeyboardInterrupt:
            row = {"status": Status.INTERRUPTED.name}
        except (SimulationError, ValueError) as error:
            complain(error if query in str(error) else f"{query}: {error}")
            status = error.status.name if isinstance(error, SimulationError) else "REFUSED"
            row = {"status": status, "reason": str(error)}
        blank = dict.fromkeys(("value", "stderr", "low", "high", "method", "status", "reason"))
        rows.append({"property": query} | blank | row)
        if row["status"] == Status.INTERRUPTED.name:
            break
    bar.close()
    print(_as_json(rows) if options.json else _as_table(rows))
    return max(_EXIT_CODES.get(row["status"], FAILED) for row in rows)


def _row(estimate: Estimate) -> dict[str, Any]:
    notes, value = estimate.diagnostics, float(estimate.value)
    # Of a threshold, the interval is that of the number which was compared with it.
    measured = notes.get("compared", estimate)
    low, high = map(float, measured.interval())
    return {
        "value": bool(value) if notes["is_truth"] and not math.isnan(value) else value,
        "stderr": float(measured.stderr),
        "low": low,
        "high": high,
        "method": notes["method"],
        "status": Status(int(estimate.status)).name,
        "reason": notes["reason"],
    }


def _as_json(rows: list[dict[str, Any]]) -> str:
    def plain(x: Any) -> Any:
        if not isinstance(x, float) or math.isfinite(x):
            return x
        return None if math.isnan(x) else "Infinity" if x > 0 else "-Infinity"

    return json.dumps([{name: plain(x) for name, x in row.items()} for row in rows], indent=2)


def _as_table(rows: list[dict[str, Any]]) -> str:
    lines = [("property", "value", "95% interval", "method"), *map(_cells, rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def _cells(row: dict[str, Any]) -> tuple[str, ...]:
    note = ", ".join(x for x in (row["method"], row["status"]) if x not in (None, "OK"))
    if row["value"] is None or math.isnan(row["value"]):
        return row["property"], "-", "-", note

    def text(x: float) -> str:
        if isinstance(x, bool):
            return str(x).lower()
        is_sharp = not row["stderr"] > abs(x) * 10**-_EXACT_DIGITS
        return f"{x:.{_EXACT_DIGITS}g}" if is_sharp else rounded(x, row["stderr"])

    return row["property"], text(row["value"]), f"{text(row['low'])} to {text(row['high'])}", note
