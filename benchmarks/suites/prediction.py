"""Table 1 of Tang, Glynn and Zheng, and `predict` beside a Numba loop."""

import time
from functools import partial

import numpy as np

from ..contenders import peer, predict
from ..harness import compare_times, race

UP, EXACT = 0.4, 0.63488


def main() -> None:
    ours, numba = "jaxmc, 2 devices", "Numba prange, 2 threads"
    last, curve = "horizon 50", "horizons 1 to 50"
    results = race(
        f"Prediction with y = 1, t = 5, m = 5, 2^24 cycles (exact {EXACT})",
        {
            ours: partial(predict, UP, 1, 5, 5, 2**24),
            numba: partial(peer, "loops", "predict", UP, 1, 5, 5, 2**24),
        },
    )
    compare_times(results, ours, numba, 2)
    horizons = {last: 50, curve: np.arange(1, 51)}
    results = race(
        "A forecast curve",
        {name: partial(predict, UP, 1, t, 5, 2**22) for name, t in horizons.items()},
    )
    print(f"- the curve takes {results[curve].seconds / results[last].seconds:.2f} times as long")

    print("\n## The paper's Table 1: mean time and mean absolute error over 30 keys\n")
    print("| n | long run, ms | error | M | regenerative, ms | error |\n" + "|--:" * 6 + "|")
    runs = [
        (size, by_cycles)
        for pair in [(10**5, 2**14), (10**6, 2**15), (10**7, 2**16)]
        for size, by_cycles in zip(pair, (False, True), strict=True)
    ]
    for size, by_cycles in runs:
        run = predict(UP, 1, 5, 5, size, by_cycles)
        run(0)
        began = time.perf_counter()
        error = np.mean([abs(run(seed)[1] - EXACT) for seed in range(30)])
        seconds = (time.perf_counter() - began) / 30
        print(
            f"| {size:,} | {1e3 * seconds:.1f} | {error:.4f} ",
            end="|\n" if by_cycles else "",
            flush=True,
        )
