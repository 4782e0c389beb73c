"""How often 95% intervals cover the exact mean, over 1,000 keys."""

from typing import Any

import numpy as np

from ..harness import met, use_jax
from ..problems import CLOSED_NETWORK, LOAD, OPEN_NETWORK, UP

KEYS = 1000


def main() -> None:
    use_jax()
    import jax

    import jaxmc
    from jaxmc import models

    cycles = {
        "M/M/1, load 0.9": (models.MM1(LOAD, 1), 200_000),
        "slotted queue, load 0.9": (models.SlottedQueue(UP), 400_000),
        "two-node network": (models.TwoNodeNetwork(0.8 / 1.8, 0.6), 50_000),
        "Lindley, load 0.9": (models.Lindley(LOAD, 1), 100_000),
        "open network": (models.JacksonNetwork(*OPEN_NETWORK), 10_000),
        "closed network": (models.ClosedNetwork(*CLOSED_NETWORK), 10_000),
    }
    print(f"\n## Coverage of 95% intervals over {KEYS:,} keys\n")
    print("| model | method | least and most, over components | 93% to 97% |\n|---|---|---|---|")

    def report(name: str, model: Any, method: Any, label: str, **options: Any) -> None:
        def covers(key: jax.Array) -> Any:
            low, high = method(key, model, lambda x: x, **options).interval()
            return jax.tree.map(lambda a, x, b: (a <= x) & (x <= b), low, exact, high)

        exact, covers = model.stationary_mean(), jax.jit(covers)
        hits = [np.hstack(jax.tree.leaves(covers(jax.random.key(seed)))) for seed in range(KEYS)]
        least, most = (f(np.mean(hits, 0)) for f in (np.min, np.max))
        verdict = met(least >= 0.93 and most <= 0.97)
        print(f"| {name} | {label} | {least:.1%} to {most:.1%} | {verdict} |", flush=True)

    for name, (model, num_cycles) in cycles.items():
        report(name, model, jaxmc.regenerative, "regenerative", num_cycles=num_cycles)
        report(name, model, jaxmc.batch_means, "batch means", num_steps=50_000, num_chains=32)
    report("AR(1), 0.9", models.AR1(0.9), jaxmc.batch_means, "batch means", num_steps=100_000)
