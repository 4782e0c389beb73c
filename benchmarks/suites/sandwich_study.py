"""The studies of Fourneau, Guiraud and Strozecki: five queues of capacity 150."""

import time
from typing import Any

import numpy as np

from ..harness import use_jax

KEYS = 10
POLICIES = ("ordered", "balanced", "fixed", "one_bound")
# (intervals, workers): the paper's seven workers, and then other numbers of them.
SHAPES = ((7, 7), (28, 7), (112, 7), (28, 2), (28, 28))


def main() -> None:
    use_jax()
    import jax
    import jax.numpy as jnp

    import jaxmc

    for queues in (2, 5):
        times = jaxmc.coupling_time(jax.random.key(0), jaxmc.models.TandemQueues(queues, 150), 300)
        print(f"- coupling time of {queues} queues: {times}")
    model = jaxmc.models.TandemQueues(5, 150)

    def cell(steps: int, **options: Any) -> str:
        def run(seed: int) -> tuple[float, float]:
            began = time.perf_counter()
            work = jaxmc.sandwich(
                jax.random.key(seed), model, steps, reward=jnp.sum, **options
            ).work
            return work / steps, 1e3 * (time.perf_counter() - began)

        run(0)
        work, milliseconds = np.mean([run(seed) for seed in range(KEYS)], 0)
        return f"{work:.1f} / {milliseconds:.0f}"

    print(f"\n## Work over steps / milliseconds, the mean of {KEYS} keys on one device\n")
    print("| intervals | workers | steps | " + " | ".join(POLICIES) + " |\n" + "|--:" * 7 + "|")
    for intervals, workers in ((1, 1), *SHAPES):
        for steps in (210_000, 30_000):
            policies = POLICIES if intervals > 1 else POLICIES[:1]
            cells = [
                cell(steps, num_intervals=intervals, num_workers=workers, policy=p)
                for p in policies
            ]
            print(
                f"| {intervals} | {workers} | {steps:,} | " + " | ".join(cells) + " |", flush=True
            )
