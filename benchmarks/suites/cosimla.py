"""COSIMLA beside dense NumPy, SciPy's sparse solver and plain regeneration."""

import time
from functools import partial
from typing import Any

import numpy as np

from ..contenders import cosimla, peer
from ..harness import compare_times, met, race, use_jax
from ..problems import slotted

OURS = "jaxmc, 1 device"


def main() -> None:
    dense = "dense NumPy and Numba"
    for table, loads, top, ks, target in [
        (12, (0.95, 0.9), 100, (60, 100), 10),
        (7, (0.99,), 2000, (500, 1900), 1),
    ]:
        chances = slotted(*loads)
        model = ("TwoNodeNetwork", chances) if len(loads) == 2 else ("SlottedQueue", chances[:1])
        for k in ks:
            contenders = {
                OURS: partial(cosimla, *model, top, k, 200),
                dense: partial(peer, "dense_cosimla", "estimate", *chances, top, k, 200),
            }
            compare_times(
                race(f"Table {table}, k = {k}", contenders, rounds=5), OURS, dense, target
            )

    arrivals, services, scipy = (0.95, 0.5), (1.0, 1.0), "SciPy spsolve"
    network, edge = ("JacksonNetwork", (arrivals, services, [[0, 0.4], [0, 0]])), "jaxmc, K = A"
    contenders = {
        OURS: partial(cosimla, *network, 446, None, 20),
        edge: partial(cosimla, *network, 446, 446, 20),
        scipy: partial(peer, "sparse_solve", "mean_jobs", arrivals, services, 0.4, 446),
    }
    results = race("Two stations, 100,128 states (exact mean 26.3333)", contenders, rounds=5)
    compare_times(results, OURS, scipy, 0.5)
    compare_times(results, edge, scipy, 0.5)
    print(f"- under 4 GB: {met(results[OURS].peak_bytes < 4e9)}")
    _gain_over_regeneration()


def _gain_over_regeneration() -> None:
    use_jax()
    import jax

    import jaxmc

    def cost(method: Any, model: Any, **options: Any) -> float:
        costs = []
        for seed in range(6):
            began = time.perf_counter()
            stderr = float(method(jax.random.key(seed), model, lambda x: x.sum(), **options).stderr)
            costs.append(stderr**2 * (time.perf_counter() - began))
        return float(np.mean(costs[1:]))

    print("\n## Variance times time: regenerative over cosimla, one device\n")
    for name, model, tops in [
        ("queue at load 0.95", jaxmc.models.SlottedQueue(slotted(0.95)[0]), (100, 200)),
        ("two nodes at 0.95 and 0.9", jaxmc.models.TwoNodeNetwork(*slotted(0.95, 0.9)), (100,)),
    ]:
        # The empty state of the network is too rare to regenerate at, so use the likeliest.
        law = jaxmc.cosimla(
            jax.random.key(0), model, jax.numpy.sum, truncation=2000, num_paths=10
        ).diagnostics
        start = law["states"][np.argmax(law["probabilities"])]
        plain = cost(jaxmc.regenerative, model, num_cycles=200_000, start=start)
        for top in tops:
            truncation = jaxmc.truncate(model, lambda x, top=top: x.sum() <= top)
            gain = plain / cost(jaxmc.cosimla, model, truncation=truncation, num_paths=10_000)
            print(f"- {name}, up to {top} jobs, 10,000 paths an exit: {gain:.3g}", flush=True)
