"""The twelve tables of Glynn and Zheng, "COSIMLA with general regeneration set"."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..harness import use_jax
from ..problems import slotted

# The loads, M, n and the values of k. Table 1 is taken to have even k.
TABLES = {
    1: ((0.8,), 10, 1000, range(0, 9, 2)),
    2: ((0.95,), 100, 200, range(0, 21, 5)),
    3: ((0.8,), 20, 250, range(0, 17, 2)),
    4: ((0.75,), 100, 200, (0, 10, 30, 50)),
    5: ((0.95,), 200, 50, range(0, 71, 10)),
    6: ((0.99,), 500, 50, range(0, 101, 25)),
    7: ((0.99,), 2000, 200, (500, 1000, 1500, 1700, 1800, 1900, 1925, 1950)),
    8: ((0.8, 2 / 7), 10, 1000, range(7)),
    9: ((0.8, 0.5), 20, 250, range(0, 11, 2)),
    10: ((0.8, 0.5), 40, 200, (0, 8, 16, 24, 28, 32, 36, 40)),
    11: ((0.95, 0.5), 50, 200, range(0, 31, 5)),
    12: ((0.95, 0.9), 100, 200, range(0, 101, 10)),
}
# The estimator's asymptotic variance, by sparse linear algebra on a very large truncation.
VARIANCES = {
    (1, 0): 0.00484, (2, 0): 0.00976, (3, 0): 0.000769, (3, 16): 0.000769, (4, 0): 4.8e-23,
    (5, 0): 7.93e-06, (6, 0): 1.31, (7, 500): 1.03e-12, (7, 1950): 4.64e-13, (8, 0): 0.00475,
    (9, 0): 0.000756, (10, 0): 6.59e-07, (11, 0): 0.407, (12, 60): 0.00845, (12, 100): 0.0189,
}  # fmt: skip
# A row with a known variance gets a fixed number of keys, so that any machine prints its figures.
KEYS, FEWER_KEYS = 1000, {(6, 0): 500, (7, 500): 50, (12, 60): 750, (12, 100): 750}
# Any other row gets up to this many keys, and seconds.
SHORT = 100, 0.3


def main() -> None:
    use_jax()
    print("\n## COSIMLA's tables, equal allocation, one device\n")
    print(
        "| table | k | keys | MSE | reported variance | known variance | coverage "
        "| simulation ms | algebra ms |"
    )
    print("|--:" * 9 + "|")
    for number, table in TABLES.items():
        _table(number, *table)


def _table(number: int, loads: tuple, top: int, paths: int, ks: Any) -> None:
    import jax
    import jax.numpy as jnp

    import jaxmc
    from jaxmc._engine.devices import Placement
    from jaxmc._methods.cosimla.excursions import Failure, simulate_excursions
    from jaxmc._methods.shared.averaging import Averaging

    chances = slotted(*loads)
    model = (
        jaxmc.models.TwoNodeNetwork(*chances)
        if chances[1]
        else jaxmc.models.SlottedQueue(chances[0])
    )
    exact = sum(load / (1 - load) for load in loads)
    truncation = jaxmc.truncate(model, lambda x: x.sum() <= top)
    walk = Averaging(model, model.initial_state()[None], jnp.sum, None)

    @jax.jit
    def whole(key: jax.Array, k: float) -> jax.Array:
        options = {
            "regeneration": lambda x: x.sum() <= k,
            "allocation": "equal",
            "num_paths": paths,
        }
        mean = jaxmc.cosimla(key, model, jnp.sum, truncation=truncation, **options)
        return jnp.stack([mean.value, mean.stderr, *mean.interval()])

    @jax.jit
    def paths_alone(key: jax.Array, k: float) -> Any:
        """The same excursions that `whole` runs."""
        return simulate_excursions(
            Placement(None),
            key=key,
            number=jnp.int32(0),
            walk=walk,
            truncation=truncation,
            regenerates=jax.vmap(jnp.sum)(truncation.states) <= k,
            counts=jnp.full(truncation.num_exits, paths),
            capacity=paths * truncation.num_exits,
            max_steps=jnp.int32(10**7),
            failure=Failure(jnp.int32(jaxmc.Status.OK), model.initial_state()),
        )

    for k in ks:
        known = VARIANCES.get((number, k))
        limits = (FEWER_KEYS.get((number, k), KEYS), np.inf) if known else SHORT
        estimates, seconds = _repeat(partial(whole, k=k), *limits)
        _, simulating = _repeat(partial(paths_alone, k=k), min(len(estimates), 20), SHORT[1])
        algebra = np.median(seconds[: len(simulating)] - simulating)
        values, stderrs, low, high = np.array(estimates).T
        squares, variances = (values - exact) ** 2, stderrs**2
        covered = np.mean((low <= exact) & (exact <= high))
        print(
            f"| {number} | {k} | {len(estimates)} | {_mean(squares)} | {_mean(variances)} | "
            f"{known or ''} | {covered:.1%} | {1e3 * simulating.mean():.1f} | "
            f"{1e3 * algebra:.1f} |",
            flush=True,
        )


def _repeat(run: Callable[[Any], Any], keys: int, budget: float) -> tuple[list[Any], np.ndarray]:
    """Warm results and times, for at least two keys."""
    import jax

    jax.block_until_ready(run(jax.random.key(0)))
    results, seconds = [], []
    while len(results) < 2 or (len(results) < keys and sum(seconds) < budget):
        key, began = jax.random.key(len(results)), time.perf_counter()
        results.append(jax.block_until_ready(run(key)))
        seconds.append(time.perf_counter() - began)
    return results, np.array(seconds)


def _mean(samples: np.ndarray) -> str:
    """With its standard error."""
    return (
        f"{samples.mean():.3g} ± {samples.std(ddof=1) / len(samples) ** 0.5 / samples.mean():.0%}"
    )
