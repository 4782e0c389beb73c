"""Draws the README's picture: `python -m docs.draw_readme`."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt

import jaxmc
from benchmarks.models import Queue


def main() -> None:
    key, queue = jax.random.key(0), Queue(0.4)
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 2.8), layout="constrained")
    jaxmc.plot.path(jaxmc.simulate(key, queue, 300), ax=left).set_ylabel("jobs")
    mean = jaxmc.steady_state(key, queue, lambda x: x, rtol=0.01)
    jaxmc.plot.convergence(mean, exact=2.0, ax=right).set_ylabel("mean jobs")
    figure.savefig(
        Path(__file__).parent / "images/readme.png", dpi=100, metadata={"Software": None}
    )


if __name__ == "__main__":
    main()
