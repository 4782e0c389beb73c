"""Loads the set-up, except in the process that only hands tests out: JAX is slow to import."""

import contextlib
import importlib

# A script for `test_processes.py` to run, which must not be imported in search of examples.
collect_ignore = ["tests/transformations/process.py"]


def pytest_configure(config):
    if getattr(config, "workerinput", {}).get("workerid") == "gw1":
        # A first import compiles the module. Starting at the far end, this worker does half.
        for name in ("libsbml", "xarray", "matplotlib.pyplot", "scipy.stats"):
            with contextlib.suppress(ImportError):
                importlib.import_module(name)
    if not config.getoption("numprocesses", None):
        config.pluginmanager.import_plugin("tests.plugin")
