"""Runs the named suites, or all of them."""

import argparse
import importlib
import os
import platform
from importlib import metadata

SUITES = (
    "queue",
    "networks",
    "stations",
    "paths",
    "memory",
    "coverage",
    "stopping",
    "cosimla",
    "cosimla_tables",
    "prediction",
    "quantiles",
    "sandwich",
    "sandwich_study",
    "gradients",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="suite", help=", ".join(SUITES))
    suites = parser.parse_args().suites or SUITES
    if unknown := set(suites) - set(SUITES):
        parser.error(f"unknown suite {sorted(unknown)}; choose from {', '.join(SUITES)}")
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("jax", "numba"))
    print(f"Python {platform.python_version()}, {versions}, {os.cpu_count()} cores")
    for suite in suites:
        importlib.import_module(f"benchmarks.suites.{suite}").main()


if __name__ == "__main__":
    main()
