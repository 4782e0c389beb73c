"""A user-written queue at load 0.9, beside every peer."""

from functools import partial

from ..contenders import peer, regenerative
from ..harness import compare, met, race
from ..problems import LOAD, UP, queue_matrix

CYCLES = 2**23


def main() -> None:
    one, two = "jaxmc, 1 device", "jaxmc, 2 devices"
    ordinary, tuned = "Numba prange, 2 threads", "Numba hand-tuned, 2 threads"
    results = race(
        "Queue at load 0.9, 2^23 cycles (exact mean 9)",
        {
            one: partial(regenerative, "Queue", (UP,), CYCLES, 1),
            two: partial(regenerative, "Queue", (UP,), CYCLES, 2),
            ordinary: partial(peer, "loops", "queue", UP, CYCLES),
            tuned: partial(peer, "loops", "tuned_queue", UP, CYCLES),
            "QuantEcon": partial(peer, "libraries", "quantecon_path", queue_matrix, 200, 10**7),
            "Ciw": partial(peer, "libraries", "ciw_queue", LOAD, 30_000),
            "SimPy": partial(peer, "libraries", "simpy_queue", LOAD, 30_000),
        },
    )
    compare(results, one, ordinary, 2)
    compare(results, two, ordinary, 4)
    compare(results, two, tuned, 1)
    for library in ("QuantEcon", "Ciw", "SimPy"):
        compare(results, two, library, None)
    slowest = max(results[name].first_call for name in (one, two))
    print(f"- first call: {slowest:.2f} s (target 3: {met(slowest < 3)})")
