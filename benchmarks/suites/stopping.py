"""How often the intervals of runs that choose their own length cover the exact value."""

import functools
import multiprocessing
from typing import Any

import numpy as np

from ..harness import CORES, met

# With the number of keys, which is smaller where a run is long.
CASES = (
    ("queue, load 0.9", 2000),
    ("queue, load 0.9, a loose goal", 2000),
    ("queue, load 0.99", 1000),
    ("queue, load 0.99, by batch means", 1000),
    ("queue, load 0.5, P(16 jobs or more)", 500),
    ("AR(1), 0.99, from 100 deviations out", 2000),
    ("predict, the queue seen in tens", 2000),
    ("quantile 0.95, M/M/1 at load 0.8", 2000),
    ("two stations in line at load 0.9, by COSIMLA", 400),
)


@functools.cache
def _case(number: int) -> tuple[Any, float, dict[str, float]]:
    """The call, which takes a key and a tolerance; the exact value; and the tolerance."""
    import jaxmc
    from jaxmc import models

    from ..models import Queue

    def mean(model: Any, reward: Any = lambda x: x, **options: Any) -> Any:
        return lambda key, **goal: jaxmc.steady_state(key, model, reward, **options, **goal)

    def forecast(key: Any, **goal: float) -> Any:
        return jaxmc.predict(key, Queue(0.4), lambda x: x // 10, 1, horizon=5, **goal)

    def quantile(key: Any, **goal: float) -> Any:
        model = models.Lindley(0.8, 1.0)
        return jaxmc.quantile(key, model, lambda x: x.time_in_system, 0.95, **goal)

    line = models.JacksonNetwork([0.9, 0], [1, 1], [[0, 1], [0, 0]])
    return [
        (mean(Queue(0.9 / 1.9)), 9, {"rtol": 0.05}),
        (mean(Queue(0.9 / 1.9)), 9, {"rtol": 0.5}),
        (mean(Queue(0.99 / 1.99)), 99, {"rtol": 0.1}),
        (mean(Queue(0.99 / 1.99), method="batch_means"), 99, {"rtol": 0.1}),
        (mean(Queue(1 / 3), lambda x: x >= 16), 2.0**-16, {"atol": 1e-3}),
        (mean(models.AR1(0.99), start=709.0), 0, {"atol": 0.1}),
        (forecast, 0.63488, {"rtol": 0.05}),
        (quantile, 5 * np.log(20), {"rtol": 0.03}),
        (mean(line, lambda x: x.sum(), method="cosimla"), 18, {"rtol": 0.01}),
    ][number]


def _try(number: int, seed: int) -> tuple[bool, int, dict[str, float]]:
    import jax

    run, exact, goal = _case(number)
    estimate = run(jax.random.key(seed), progress=False, **goal)
    low, high = estimate.interval()
    return bool(estimate.ok and low <= exact <= high), int(estimate.num_steps), goal


def main() -> None:
    print("\n## Coverage after stopping, in float32\n")
    print("| case | goal | keys | median steps | coverage | 93% or more |")
    print("|---|---|--:|--:|--:|---|")
    with multiprocessing.get_context("spawn").Pool(CORES) as pool:
        for number, (case, keys) in enumerate(CASES):
            results = pool.map(functools.partial(_try, number), range(keys), chunksize=10)
            hits, steps, goals = zip(*results, strict=True)
            ((name, tolerance),) = goals[0].items()
            print(
                f"| {case} | {name} {tolerance:g} | {keys:,} | {np.median(steps):.2g} | "
                f"{np.mean(hits):.1%} | {met(np.mean(hits) >= 0.93)} |",
                flush=True,
            )
