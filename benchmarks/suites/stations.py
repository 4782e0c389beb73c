"""A network with general clocks: its speed beside Ciw and SimPy, and agreement with Ciw."""

from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from .. import stations
from ..contenders import peer
from ..harness import Run, compare, met, race, use_jax
from ..peers.stations import ciw_estimates

LENGTHS, TIMES = "jaxmc, queue lengths", "jaxmc, with sojourn times"
_RUNS = 20


def _network(track_times: bool, num_steps: int) -> Run:
    use_jax()
    import jax

    import jaxmc

    model = stations.build(stations.FIVE_STATIONS, track_times=track_times)
    reward = {"jobs": model.jobs()} | ({"sojourn": model.sojourn_time()} if track_times else {})
    options = {"num_steps": num_steps, "num_chains": 256, "devices": jax.devices()}

    def run(seed: int) -> tuple[int, float]:
        mean = jaxmc.batch_means(jax.random.key(seed), model, reward, **options)
        return int(mean.num_steps), float(mean.value["jobs"][0])

    return run


def main() -> None:
    results = race(
        "Five stations with lognormal service; two devices (the estimate is the jobs at the first)",
        {
            LENGTHS: partial(_network, False, 200_000),
            TIMES: partial(_network, True, 50_000),
            "Ciw": partial(peer, "stations", "ciw_run", stations.FIVE_STATIONS, 10_000),
            "SimPy": partial(peer, "stations", "simpy_run", stations.FIVE_STATIONS, 20_000),
        },
        rounds=5,
    )
    for library in ("Ciw", "SimPy"):
        compare(results, LENGTHS, library, 100)
        compare(results, TIMES, library, 30)
    _agreement()


def _agreement() -> None:
    use_jax()
    import jax

    import jaxmc

    print(f"\n## Agreement with {_RUNS} runs of Ciw\n")
    print("| network | figures | 95% intervals overlap | all at once | sojourn time | in Ciw |")
    print("|---|--:|--:|--:|--:|--:|")
    for name in ("FIVE_STATIONS", "BLOCKING", "TRIAGE"):
        network = getattr(stations, name)
        model, theirs = stations.build(network), ciw_estimates(network, _RUNS, 10_000)
        options = {"num_steps": 40_000, "num_chains": 256, "devices": jax.devices()}
        ours = jaxmc.batch_means(jax.random.key(0), model, model.summary(), **options)
        each = _overlaps(ours, theirs, 0.95)
        # Among dozens of 95% intervals some miss by chance, so the verdict is Bonferroni's.
        together = _overlaps(ours, theirs, 1 - 0.05 / len(each))
        (mean, stderr), value = theirs["sojourn_time"], ours.value["sojourn_time"]
        print(
            f"| {name.lower()} | {len(each)} | {each.sum()} | {met(together.all())} | "
            f"{value:.3f} ± {1.96 * ours.stderr['sojourn_time']:.3f} | "
            f"{mean:.3f} ± {stats.t.ppf(0.975, _RUNS - 1) * stderr:.3f} |",
            flush=True,
        )


def _overlaps(ours: Any, theirs: dict[str, tuple], level: float) -> np.ndarray:
    (low, high), student = ours.interval(level), stats.t.ppf((1 + level) / 2, _RUNS - 1)
    return np.hstack(
        [
            (mean + student * stderr >= low[name]) & (mean - student * stderr <= high[name])
            for name, (mean, stderr) in theirs.items()
            if name in low
        ]
    )
