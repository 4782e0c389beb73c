"""Peak memory against the length of the run."""

from functools import partial

from ..contenders import regenerative
from ..harness import met, race
from ..problems import UP


def main() -> None:
    runs = {
        f"{n:,} cycles": partial(regenerative, "Queue", (UP,), n, 2) for n in (2**23, 10 * 2**23)
    }
    short, long = race("Memory of the queue's run", runs, rounds=3).values()
    growth = long.peak_bytes / short.peak_bytes
    # The compiler's own peak varies by a few percent from one process to the next.
    print(f"- ten times the cycles: {growth:.3f} times the memory ({met(growth < 1.05)})")
