"""One long path of five queues of capacity 150, in parallel and in sequence."""

from functools import partial

from ..contenders import peer, tandem
from ..harness import compare, met, race

STEPS = 2**27


def main() -> None:
    ours, own, numba, short = (
        "sandwich, 2 devices",
        "jaxmc, sequential",
        "Numba, sequential",
        "sandwich, 2^24 steps",
    )
    results = race(
        "The mean of 2^27 steps",
        {
            ours: partial(tandem, STEPS, True),
            own: partial(tandem, STEPS, False),
            numba: partial(peer, "loops", "tandem", 5, 150, STEPS),
            short: partial(tandem, STEPS // 8, True),
        },
        rounds=3,
    )
    compare(results, ours, numba, 5)
    compare(results, ours, own, 2)
    growth = results[ours].peak_bytes / results[short].peak_bytes
    print(f"- eight times the steps: {growth:.3f} times the memory ({met(growth < 1.05)})")
    ours = "sandwich, 1 device"
    results = race(
        "Storing 2^24 steps",
        {ours: partial(tandem, 2**24, True, True), own: partial(tandem, 2**24, False, True)},
        rounds=3,
    )
    compare(results, ours, own, None)
