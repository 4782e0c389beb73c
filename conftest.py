"""Loads the set-up, except in the process that only hands tests out: JAX is slow to import."""

# A script for `test_processes.py` to run, which must not be imported in search of examples.
collect_ignore = ["tests/transformations/process.py"]


def pytest_configure(config):
    if not config.getoption("numprocesses", None):
        config.pluginmanager.import_plugin("tests.plugin")
