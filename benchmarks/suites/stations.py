"""A network with general clocks: its speed beside Ciw and SimPy, and agreement with Ciw."""

from functools import partial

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
    print("| network | figures | 95% intervals overlap | sojourn time | in Ciw |")
    print("|---|--:|--:|--:|--:|")
    student = stats.t.ppf(0.975, _RUNS - 1)
    for name in ("FIVE_STATIONS", "BLOCKING", "TRIAGE"):
        network = getattr(stations, name)
        model, theirs = stations.build(network), ciw_estimates(network, _RUNS, 10_000)
        options = {"num_steps": 40_000, "num_chains": 256, "devices": jax.devices()}
        ours = jaxmc.batch_means(jax.random.key(0), model, model.summary(), **options)
        (low, high), overlaps = ours.interval(), []
        for measure in ours.value:
            mean, half = theirs[measure][0], student * theirs[measure][1]
            overlaps += np.ravel(
                (mean + half >= low[measure]) & (mean - half <= high[measure])
            ).tolist()
        (mean, stderr), value = theirs["sojourn_time"], ours.value["sojourn_time"]
        print(
            f"| {name.lower()} | {len(overlaps)} | {sum(overlaps)} ({met(all(overlaps))}) | "
            f"{value:.3f} ± {high['sojourn_time'] - value:.3f}"
            f" | {mean:.3f} ± {student * stderr:.3f} |",
            flush=True,
        )
