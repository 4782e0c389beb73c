"""Every method in one form, `run(key, model, **options)`, and a model that suits all."""

import contextlib

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from tests.support import identity

TRUNCATION = jaxmc.truncate(jaxmc.models.MM1(1, 3), 3)
METHODS = {
    "regenerative": lambda key, model, **options: jaxmc.regenerative(
        key, model, identity, num_cycles=20_000, num_lanes=63, **options
    ),
    "batch_means": lambda key, model, **options: jaxmc.batch_means(
        key, model, identity, num_steps=4000, num_chains=33, **options
    ),
    "cosimla": lambda key, model, **options: jaxmc.cosimla(
        key, model, identity, truncation=TRUNCATION, num_paths=333, **options
    ),
    "predict": lambda key, model, **options: jaxmc.predict(
        key, model, identity, 1, horizon=0.5, num_cycles=2000, num_lanes=63, **options
    ),
    "quantile": lambda key, model, **options: jaxmc.quantile(
        key, model, jnp.sqrt, [0.9, 0.99], num_steps=1000, num_chains=33, **options
    ),
    "sandwich": lambda key, model, **options: jaxmc.sandwich(
        key, bounded(model), 2000, num_intervals=5, reward=identity, **options
    ),
    "perfect_sample": lambda key, model, **options: jaxmc.perfect_sample(
        key, bounded(model), 33, **options
    ),
    "simulate": lambda key, model, **options: jaxmc.simulate(key, model, 100, **options),
}

each_method = pytest.mark.parametrize("run", METHODS.values(), ids=METHODS)


def queue(arrival_rate=1.0):
    return jaxmc.models.MM1(arrival_rate, 3.0)


def bounded(model):
    return jaxmc.models.TandemQueues(1, 6, load=model.arrival_rate / model.service_rate)


@contextlib.contextmanager
def jaxs_checks():
    with (
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.debug_nans(True),
        jax.debug_key_reuse(True),
    ):
        yield


def member(batch, index):
    return jax.tree.map(lambda x: np.asarray(x)[index], batch)


def assert_same(left, right):
    """Equal up to rounding. The diagnostics magnify rounding, and are left out."""

    def numbers(result):
        if isinstance(result, jaxmc.Estimate):
            return result.value, result.stderr, result.num_steps, result.status
        return result

    chex.assert_trees_all_close(*jax.device_get((numbers(left), numbers(right))), rtol=1e-4)
