"""Set-up shared by the tests and the docstring examples."""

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
# A script for `test_processes.py` to run, which must not be imported in search of examples.
collect_ignore = ["tests/transformations/process.py"]


@pytest.fixture(autouse=True)
def _names_in_examples(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, jaxmc=jaxmc)


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Compiled programs hold memory mappings, of which a process has a limited number."""
    yield
    jax.clear_caches()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param
