from pathlib import Path

import jax
import numpy as np

from jaxmc import io

MODELS = Path(__file__).parent / "models"
QUEUE, PROPERTIES, RUIN, DECAY = (
    MODELS / name for name in ("queue.prism", "queue.props", "ruin.prism", "decay.xml")
)


def prism(folder, text, **constants):
    (path := folder / "model.prism").write_text(text)
    return io.read_prism(path, constants=constants)


def check(model, query, **options):
    return io.check(jax.random.key(0), model, query, **options)


def answer(model, query):
    return float(check(model, query, method="exact"))


def queue_generator(size, arrival=1.0, service=2.0):
    rates = np.diag([arrival] * size, 1) + np.diag([service] * size, -1)
    return rates - np.diag(rates.sum(1))


def ruin_win(first, size=8, p=0.4):
    return (1 - (1 / p - 1) ** first) / (1 - (1 / p - 1) ** size)


def ruin_bets(first, size=8, p=0.4):
    return (first - size * ruin_win(first, size, p)) / (1 - 2 * p)


def assert_near(estimate, truth):
    value, stderr = np.asarray(estimate.value), np.asarray(estimate.stderr)
    assert np.all(stderr < 0.05 * np.abs(truth) + 1e-4)
    assert np.all(np.abs(value - truth) <= 4.5 * stderr + 1e-5 * np.abs(truth))
