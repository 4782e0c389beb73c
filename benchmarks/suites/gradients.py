"""What a gradient costs, and how it compares with finite differences."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..harness import Run, met, race, use_jax
from ..problems import LOAD

KEYS = 30


def network(num_cycles: int, differentiate: bool) -> Run:
    """Five stations in a line, with five arrival rates and five service rates."""
    use_jax()
    import jax
    import jax.numpy as jnp

    import jaxmc

    def mean(rates: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        model = jaxmc.models.JacksonNetwork(*rates, 0.6 * np.eye(5, k=1))
        estimate = jaxmc.regenerative(
            key, model, jnp.sum, num_cycles=num_cycles, devices=jax.devices()
        )
        return estimate.value, estimate.num_steps

    function = jax.jit(jax.grad(mean, has_aux=True) if differentiate else mean)
    rates = jnp.array([[0.2] * 5, [1.0] * 5])

    def run(seed: int) -> tuple[int, float]:
        result, steps = function(rates, jax.random.key(seed))
        return int(steps), float(np.ravel(result)[0])

    return run


def main() -> None:
    runs = {
        "mean": (2**19, False),
        "gradient": (2**19, True),
        "gradient, 8 times the cycles": (2**22, True),
    }
    plain, short, long = race(
        "A gradient in 10 parameters, 2 devices",
        {k: partial(network, *v) for k, v in runs.items()},
        rounds=3,
    ).values()
    cost, growth = short.seconds / plain.seconds, long.peak_bytes / short.peak_bytes
    print(f"- the gradient costs {cost:.1f} plain runs (target 8: {met(cost <= 8)})")
    print(f"- eight times the cycles: {growth:.3f} times the memory ({met(growth < 1.05)})")
    _beside_differences()


def _beside_differences() -> None:
    use_jax()
    import jax

    import jaxmc

    def queue(rate: Any) -> Any:
        return jaxmc.models.MM1(rate, 1.0)

    def by_cycles(key: jax.Array, rate: Any) -> jax.Array:
        return jaxmc.regenerative(key, queue(rate), lambda x: x, num_cycles=10**6).value

    def by_steps(key: jax.Array, rate: Any) -> jax.Array:
        options = {"num_steps": 80_000, "num_chains": 256, "warmup": 4000}
        return jaxmc.batch_means(key, queue(rate), lambda x: x, **options).value

    def by_cosimla(key: jax.Array, rate: Any) -> jax.Array:
        return jaxmc.cosimla(
            key, queue(rate), lambda x: x, truncation=truncation, num_paths=1000
        ).value

    def differences(step: float, key: jax.Array, rate: Any) -> jax.Array:
        """Chains of a fixed length keep their common random numbers in step."""
        return (by_steps(key, rate + step) - by_steps(key, rate - step)) / (2 * step)

    truncation, exact = jaxmc.truncate(queue(LOAD), 150), (1 - LOAD) ** -2
    methods: dict[str, Callable] = {
        f"central differences, step {h}": partial(differences, h) for h in (0.001, 0.01)
    }
    methods |= {
        "regenerative": jax.grad(by_cycles, 1),
        "cosimla, 150 states": jax.grad(by_cosimla, 1),
    }
    print(f"\n## M/M/1 at load 0.9: slope in the arrival rate (exact {exact:.0f}), {KEYS} keys\n")
    print("| | mean | variance | ms | variance times seconds |\n|---|--:|--:|--:|--:|")
    costs = []
    for name, method in methods.items():
        run = jax.jit(method)
        run(jax.random.key(0), LOAD).block_until_ready()
        began = time.perf_counter()
        slopes = np.array([float(run(jax.random.key(seed), LOAD)) for seed in range(KEYS)])
        seconds, variance = (time.perf_counter() - began) / KEYS, slopes.var(ddof=1)
        costs.append(variance * seconds)
        print(
            f"| {name} | {slopes.mean():.6g} | {variance:.2g} | {1e3 * seconds:.1f} | "
            f"{costs[-1]:.2g} |",
            flush=True,
        )
    gain = min(costs[:2]) / costs[-1]
    print(f"\n- cosimla over the better differences: {gain:.2g} (target 100: {met(gain >= 100)})")
