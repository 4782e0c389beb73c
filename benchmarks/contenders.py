"""jaxmc's methods, in the form that the harness races."""

import importlib
from typing import Any

from .harness import Run, use_jax


def build(model: str, arguments: tuple) -> Any:
    """A model from `benchmarks.models`, or else from `jaxmc.models`."""
    use_jax()
    written = importlib.import_module("benchmarks.models")
    return (getattr(written, model, None) or getattr(written.jaxmc.models, model))(*arguments)


def regenerative(model: str, arguments: tuple, num_cycles: int, num_devices: int) -> Run:
    import jax
    import numpy as np

    import jaxmc

    chain = build(model, arguments)
    devices = jax.devices()[:num_devices] if num_devices > 1 else None

    def run(seed: int) -> tuple[int, float]:
        key = jax.random.key(seed)
        mean = jaxmc.regenerative(key, chain, lambda x: x, num_cycles=num_cycles, devices=devices)
        return int(mean.num_steps), float(np.ravel(jax.tree.leaves(mean.value)[0])[0])

    return run


def simulate(model: str, arguments: tuple, num_steps: int) -> Run:
    import jax
    import numpy as np

    import jaxmc

    chain = build(model, arguments)

    def run(seed: int) -> tuple[int, float]:
        path = jaxmc.simulate(jax.random.key(seed), chain, num_steps)
        return num_steps, float(np.asarray(path.states)[::1000].mean())

    return run


def peer(module: str, name: str, *arguments: Any) -> Run:
    """A function of `benchmarks.peers`, which takes a seed and then `arguments`."""
    function = getattr(importlib.import_module(f"benchmarks.peers.{module}"), name)
    return lambda seed: function(seed, *arguments)


def cosimla(model: str, arguments: tuple, top: int, k: int | None, num_paths: int) -> Run:
    """The mean number of jobs, with at most `top` of them in the truncation."""
    import jax
    import jax.numpy as jnp

    import jaxmc

    chain = build(model, arguments)
    options = {
        "truncation": jaxmc.truncate(chain, lambda x: x.sum() <= top),
        "num_paths": num_paths,
    }
    if k is not None:
        options |= {"regeneration": lambda x: x.sum() <= k, "allocation": "equal"}

    def run(seed: int) -> tuple[int, float]:
        mean = jaxmc.cosimla(jax.random.key(seed), chain, jnp.sum, **options)
        return int(mean.num_steps), float(mean.value)

    return run


def predict(
    up: float, y: int, horizon: Any, num_paths: int, size: int, by_cycles: bool = True
) -> Run:
    """The queue seen in tens, over `size` cycles or steps. The estimate is the last horizon's."""
    import jax
    import numpy as np

    import jaxmc

    chain = build("Queue", (up,))
    method = jaxmc.predict if by_cycles else jaxmc.predict_long_run
    options = {"num_cycles": size, "devices": jax.devices()} if by_cycles else {"num_steps": size}

    def run(seed: int) -> tuple[int, float]:
        key = jax.random.key(seed)
        mean = method(
            key, chain, lambda x: x // 10, y, horizon=horizon, num_paths=num_paths, **options
        )
        return int(mean.num_steps), float(np.ravel(mean.value)[-1])

    return run


def quantile(model: str, arguments: tuple, chains: int, steps: int) -> Run:
    """Levels 0.5 and 0.95 of the state's last leaf. The estimate is the second."""
    import jax

    import jaxmc

    chain = build(model, arguments)
    options = {"num_steps": steps, "num_chains": chains, "warmup": 0, "devices": jax.devices()}

    def run(seed: int) -> tuple[int, float]:
        key = jax.random.key(seed)
        result = jaxmc.quantile(
            key, chain, lambda x: jax.tree.leaves(x)[-1], [0.5, 0.95], **options
        )
        return int(result.num_steps), float(result.value[1])

    return run


def tandem(num_steps: int, in_parallel: bool, stored: bool = False) -> Run:
    """The mean jobs on one path of five queues of capacity 150."""
    import jax
    import jax.numpy as jnp
    import numpy as np

    import jaxmc

    chain = build("TandemQueues", (5, 150))
    devices = jax.devices() if in_parallel and not stored else None

    def run(seed: int) -> tuple[int, float]:
        key = jax.random.key(seed)
        if stored:
            path = (jaxmc.sandwich if in_parallel else jaxmc.simulate)(
                key, chain, num_steps, devices=devices
            )
            return num_steps, float(np.asarray(path.states)[::1000].sum(1).mean())
        if in_parallel:
            return num_steps, float(
                jaxmc.sandwich(key, chain, num_steps, reward=jnp.sum, devices=devices).mean
            )
        return num_steps, float(
            jaxmc.batch_means(key, chain, jnp.sum, num_steps=num_steps, warmup=0).value
        )

    return run
