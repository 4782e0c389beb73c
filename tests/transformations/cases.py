"""Every method in one form, `run(key, model, **options)`, and a model that suits all."""

import chex
import jax
import pytest

import jaxmc
from tests.support import Walk, identity

TRUNCATIONS = {type(x): jaxmc.truncate(x, 3) for x in (jaxmc.models.MM1(1, 3), Walk(0.3, 0.7))}
METHODS = {
    "regenerative": lambda key, model, **options: jaxmc.regenerative(
        key, model, identity, num_cycles=20_000, num_lanes=63, **options
    ),
    "batch_means": lambda key, model, **options: jaxmc.batch_means(
        key, model, identity, num_steps=4000, num_chains=33, **options
    ),
    "cosimla": lambda key, model, **options: jaxmc.cosimla(
        key, model, identity, truncation=TRUNCATIONS[type(model)], num_paths=333, **options
    ),
    "simulate": lambda key, model, **options: jaxmc.simulate(key, model, 100, **options),
}

each_method = pytest.mark.parametrize("run", METHODS.values(), ids=METHODS)


def queue(arrival_rate=1.0):
    return jaxmc.models.MM1(arrival_rate, 3.0)


def member(batch, index):
    return jax.tree.map(lambda x: x[index], batch)


def assert_same(left, right):
    """Equal up to rounding. The diagnostics magnify rounding, and are left out."""

    def numbers(result):
        if isinstance(result, jaxmc.Estimate):
            return result.value, result.stderr, result.num_steps, result.status
        return result

    chex.assert_trees_all_close(*jax.device_get((numbers(left), numbers(right))), rtol=1e-4)
