"""Pooled quantiles beside Numba and NumPy, and the study of pooling against averaging."""

from functools import partial
from typing import Any

import numpy as np

from ..contenders import peer, quantile
from ..harness import compare_times, met, race, use_jax

CHAINS, LEVELS, KEYS = 256, np.array([0.5, 0.95]), 100


def main() -> None:
    ours, numba = "jaxmc, 2 devices", "Numba and numpy.quantile"
    for title, model, parameter in [
        ("AR(1)", ("AR1", (0.9,)), 0.9),
        ("M/M/1", ("Lindley", (1.0, 1 / 0.9)), 0.9),
    ]:
        size = CHAINS, 10**8 // CHAINS
        contenders = {
            ours: partial(quantile, *model, *size),
            numba: partial(peer, "loops", "quantile", title == "M/M/1", parameter, *size),
        }
        compare_times(
            race(f"Two quantiles of 10^8 outputs of {title}", contenders, rounds=3), ours, numba, 2
        )
    results = race(
        "10^9 outputs of AR(1)",
        {ours: partial(quantile, "AR1", (0.9,), CHAINS, 10**9 // CHAINS)},
        rounds=1,
    )
    print(f"- under 1 GB: {met(results[ours].peak_bytes < 1e9)}")
    _study()


def _study() -> None:
    """The tests show that `quantile` gives these order statistics; sorting gives them sooner."""
    use_jax()
    import jax

    import jaxmc

    models = {f"AR(1), {phi}": jaxmc.models.AR1(phi) for phi in (0.3, 0.5, 0.9)}
    models |= {f"M/M/1, {load}": jaxmc.models.Lindley(1.0, 1 / load) for load in (0.7, 0.9)}
    counts, warmup = (2, 8, 32), 2000

    def last(tree: Any) -> Any:
        return jax.tree.leaves(tree)[-1]

    @jax.jit(static_argnums=2)
    def outputs(key: jax.Array, model: Any, steps: int) -> jax.Array:
        keys = jax.random.split(key, max(counts))
        return jax.vmap(
            lambda key: last(jaxmc.simulate(key, model, warmup + steps).states)[-steps:]
        )(keys)

    print(f"\n## Mean squared error over {KEYS} keys: pooled / average\n")
    print(
        "| model | steps | level | "
        + " | ".join(f"{n} chains" for n in counts)
        + " |\n"
        + "|--:" * 6
        + "|"
    )
    for name, model in models.items():
        exact = np.asarray(last(model.stationary_quantile(LEVELS)))
        for steps in (100, 10_000):
            errors = []
            for seed in range(KEYS):
                x = np.asarray(outputs(jax.random.key(seed), model, steps))
                own = np.quantile(x, LEVELS, axis=1, method="inverted_cdf")
                errors.append(
                    [
                        (np.quantile(x[:n], LEVELS, method="inverted_cdf"), own[:, :n].mean(1))
                        for n in counts
                    ]
                )
            squares = np.mean((np.array(errors) - exact) ** 2, axis=0)
            for level, rows in zip(LEVELS, np.moveaxis(squares, -1, 0), strict=True):
                cells = " | ".join(f"{pooled:.2g} / {average:.2g}" for pooled, average in rows)
                print(f"| {name} | {steps:,} | {level} | {cells} |", flush=True)

    print("\n## Coverage of pooled 95% intervals over 1,000 keys, 32 chains\n")
    print("| model | steps | level 0.5 | level 0.95 | 92% to 97% |\n" + "|--:" * 5 + "|")

    @jax.jit(static_argnums=2)
    def covers(key: jax.Array, model: Any, steps: int) -> jax.Array:
        options = {"num_steps": steps, "num_chains": 32, "warmup": warmup}
        low, high = jaxmc.quantile(key, model, last, LEVELS, **options).interval()
        exact = last(model.stationary_quantile(LEVELS))
        return (low <= exact) & (exact <= high)

    for name, steps in [("AR(1), 0.9", 4096), ("M/M/1, 0.7", 16_384), ("M/M/1, 0.9", 16_384)]:
        shares = np.mean(
            [covers(jax.random.key(seed), models[name], steps) for seed in range(1000)], 0
        )
        verdict = met(shares.min() >= 0.92 and shares.max() <= 0.97)
        print(f"| {name} | {steps:,} | {shares[0]:.1%} | {shares[1]:.1%} | {verdict} |", flush=True)
