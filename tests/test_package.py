import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxmc

PACKAGE = Path(jaxmc.__file__).parent
LAYERS = ["_core", "_engine", "_linalg", "stats", "_methods", "models", "io", "plot", "_command"]


def run_python(*arguments):
    command = [sys.executable, *arguments]
    return subprocess.run(
        command, capture_output=True, text=True, check=True, cwd=PACKAGE.parent
    ).stdout


def test_import_sets_no_option_loads_no_extra_and_starts_no_backend():
    script = """
import jax, equinox
before = dict(jax.config.values)
import jaxmc
print(all(jax.config.values[name] == value for name, value in before.items()))
import sys, jaxmc.plot
print(any(name in sys.modules for name in ("lark", "libsbml", "matplotlib")))
jax.config.update("jax_num_cpu_devices", 3)  # Refused once any array has been made.
print(len(jax.devices("cpu")))
"""
    assert run_python("-c", script).split() == ["True", "False", "3"]


@pytest.mark.slow
def test_the_demo_estimates_the_published_network():
    output = run_python("-m", "jaxmc")
    rows = re.findall(r"^ +\d +(\S+) +(\S+) to (\S+) +(\S+)$", output, re.MULTILINE)
    assert [row[3] for row in rows] == ["4.0000", "0.4286", "1.5000", "0.2500"]
    for value, low, high, exact in (map(float, row) for row in rows):
        assert abs(value - exact) <= 1.2 * (high - low) + 1e-4
    assert "million steps a second" in output


@pytest.mark.parametrize("module", [jaxmc, jaxmc.io, jaxmc.models, jaxmc.stats])
def test_only_the_listed_names_are_public(module):
    assert {name for name in vars(module) if not name.startswith("_")} == set(module.__all__)


def test_imports_point_up_the_layers():
    for depth, layer in enumerate(LAYERS):
        for path in (PACKAGE / layer).rglob("*.py"):
            imported = set(re.findall(r"^\s*from \.{2,}(\w+)", path.read_text(), re.MULTILINE))
            assert not imported & set(LAYERS[depth + 1 :]), path
