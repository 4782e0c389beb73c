"""Networks with no closed form, against an independent simulator."""

import numpy as np
import pytest

from benchmarks import stations
from benchmarks.peers.stations import ciw_estimates
from jaxmc import batch_means
from tests.support import KEY, slow


@pytest.mark.parametrize("name", [slow("FIVE_STATIONS"), "BLOCKING", slow("TRIAGE")])
def test_every_measure_agrees(name):
    network = getattr(stations, name)
    model = stations.build(network, max_jobs=127 if name == "FIVE_STATIONS" else 31)
    ours = batch_means(KEY, model, model.summary(), num_steps=10_000, num_chains=64)
    theirs = ciw_estimates(network, runs=30, horizon=4000 if name == "FIVE_STATIONS" else 1200)
    for measure, value in ours.value.items():
        mean, stderr = theirs[measure]
        stderr = np.hypot(stderr, ours.stderr[measure])
        assert np.all(stderr <= 0.05 * np.max(mean)), measure
        assert np.all(np.abs(value - mean) <= 5 * stderr), measure
