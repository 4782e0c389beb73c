"""One stored path, beside QuantEcon."""

from functools import partial

from ..contenders import peer, simulate
from ..harness import compare, met, race
from ..problems import UP, dense_matrix, queue_matrix

STEPS = 10**7


def main() -> None:
    short, long = "Queue, 10^6 steps", "Queue, 10^7 steps"
    results = race(
        "One path of the queue at load 0.9",
        {
            short: partial(simulate, "Queue", (UP,), STEPS // 10),
            long: partial(simulate, "Queue", (UP,), STEPS),
            "FiniteChain": partial(simulate, "FiniteChain", (queue_matrix(200),), STEPS),
            "QuantEcon": partial(peer, "libraries", "quantecon_path", queue_matrix, 200, STEPS),
        },
    )
    compare(results, long, "QuantEcon", 1)
    compare(results, "FiniteChain", "QuantEcon", 1)
    growth = results[long].seconds / results[short].seconds
    print(f"- ten times the steps take {growth:.1f} times as long (linear: {met(growth < 20)})")
    for size in (10, 200):
        results = race(
            f"One path of a dense random matrix with {size} states",
            {
                "FiniteChain": partial(simulate, "FiniteChain", (dense_matrix(size),), STEPS),
                "QuantEcon": partial(
                    peer, "libraries", "quantecon_path", dense_matrix, size, STEPS
                ),
            },
        )
        compare(results, "FiniteChain", "QuantEcon", 1)
