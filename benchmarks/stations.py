"""Networks with no closed form, as `QueueingNetwork`'s arguments with each law as a `Law`."""

import math
from typing import Any


class Law:
    """A clock of `jaxmc.models`, by name. The peers read it without importing JAX."""

    def __init__(self, name: str, *parameters: Any):
        self.name, self.parameters = name, parameters


def lognormal(mean: float, std: float) -> Law:
    variance = math.log1p((std / mean) ** 2)
    return Law("Lognormal", math.log(mean) - variance / 2, math.sqrt(variance))


# Loads are 0.7, 0.7, 0.65, 0.72 and 0.75.
FIVE_STATIONS = {
    "arrivals": [Law("Exponential", 0.9), None, None, None, None],
    "services": [lognormal(mean, 0.8 * mean) for mean in (0.7, 1.4, 1.3, 0.9, 0.75)],
    "routing": [
        [0.0, 0.5, 0.5, 0.0, 0.0],
        [0.0, 0.0, 0.0, 1.0, 0.0],
        [0.0, 0.0, 0.0, 0.6, 0.4],
        [0.0, 0.0, 0.0, 0.0, 1.0],
        [0.1, 0.0, 0.0, 0.0, 0.0],
    ],
}

BLOCKING = {
    "arrivals": [Law("Exponential", 0.8), Law("Exponential", 0.5), None],
    "services": [Law("Uniform", 0.5, 2.0), Law("Weibull", 1.5, 0.9), Law("Erlang", 2, 3.0)],
    "routing": [[0.0, 0.0, 1.0], [0.0, 0.0, 0.8], [0.0, 0.0, 0.0]],
    "servers": [2, 1, 1],
    "capacities": [5, 3, 2],
    "blocking": True,
}

TRIAGE = {
    "arrivals": {
        "urgent": [Law("Exponential", 0.4), None],
        "routine": [Law("Uniform", 0.2, 1.8), None],
    },
    "services": {
        "urgent": [lognormal(1.6, 1.2), Law("Deterministic", 0.9)],
        "routine": [Law("Erlang", 2, 2.0), lognormal(0.6, 0.6)],
    },
    "routing": {"urgent": [[0.0, 1.0], [0.1, 0.0]], "routine": [[0.0, 0.5], [0.0, 0.0]]},
    "servers": [2, 1],
    "priorities": {"urgent": 0, "routine": 1},
    "patience": {"routine": [Law("Uniform", 1.0, 5.0), None]},
}


def build(network: dict[str, Any], **options: Any) -> Any:
    import jax

    from jaxmc import models

    def clock(x: Any) -> Any:
        return getattr(models, x.name)(*x.parameters) if isinstance(x, Law) else x

    return models.QueueingNetwork(**jax.tree.map(clock, network), **options)
