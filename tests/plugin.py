"""Set-up shared by the tests and the docstring examples."""

import functools
import gc
import os
import signal
from pathlib import Path

import hypothesis
import jax
import jax.numpy as jnp
import pytest

import jaxmc

jax.config.update("jax_num_cpu_devices", 2)
hypothesis.settings.register_profile(
    "quick", derandomize=True, deadline=None, max_examples=25, database=None
)
hypothesis.settings.load_profile("quick")

# Compiled programs hold memory mappings, of which Linux allows a process 65,530.
_MAPPINGS, _MOST_MAPPINGS = Path("/proc/self/maps"), 30_000
# Passes of LLVM that take longer than they save, even in a long run of a test.
_SKIPPED = "xla_cpu_disable_slp_vectorizer,xla_cpu_disable_loop_unrolling"


def pytest_configure(config):
    """Most time goes to tracing and compiling. The slow tests compile as a user's run does."""
    gc.set_threshold(100_000, 20, 100)
    jax.config.update("jax_traceback_in_locations_limit", 0)
    # The workers fill the cores, so a program gains nothing from being compiled in parts.
    flags = ["--xla_cpu_parallel_codegen_split_count=1"]
    if config.option.markexpr == "not slow":
        flags += ["--xla_backend_optimization_level=1", f"--xla_backend_extra_options={_SKIPPED}"]
        # Threads that share an operation spin while they wait for a core.
        flags += ["--xla_disable_hlo_passes=cpu-parallel-task-assigner"]
        flags += ["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__ < (0, 11))
    os.environ["XLA_FLAGS"] = " ".join([*flags, os.environ.get("XLA_FLAGS", "")]).strip()


def _on_a_large_stack(function):
    return function()


# CPython keeps frames in chunks of 16 kB, and maps and unmaps one each time that a trace's deep
# stack crosses into it. A huge frame gets a chunk with room for all that follow.
_on_a_large_stack.__code__ = _on_a_large_stack.__code__.replace(co_stacksize=2**16)


def pytest_collection_modifyitems(items):
    for item in items:
        item.runtest = functools.partial(_on_a_large_stack, item.runtest)


@pytest.fixture(autouse=True)
def _optimise_only_long_runs(request):
    is_long = any(map(request.node.get_closest_marker, ("long_run", "slow")))
    jax.config.update("jax_disable_most_optimizations", not is_long)


@pytest.fixture(autouse=True)
def _names_in_examples(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, jaxmc=jaxmc)


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Seldom, since JAX must then trace its own functions again."""
    yield
    if _MAPPINGS.exists() and _MAPPINGS.read_bytes().count(b"\n") > _MOST_MAPPINGS:
        gc.unfreeze()
        jax.clear_caches()
        gc.collect()
    gc.freeze()


@pytest.fixture
def ctrl_c():
    """A process that was started in the background ignores the signal."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param
