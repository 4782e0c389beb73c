"""The networks of `benchmarks.stations` in Ciw and SimPy.

An event is an arrival from outside or the end of a service, as a step of jaxmc is.
"""

import itertools
import math
import random
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..stations import Law


def _ciw_law(law: Law | None) -> Any:
    from ciw import dists

    if law is None:
        return None
    swapped = law.name in ("Erlang", "Weibull")
    return getattr(dists, law.name)(*law.parameters[:: -1 if swapped else 1])


def _ciw_records(seed: int, network: dict[str, Any], horizon: float) -> list[Any]:
    import ciw

    classes = list(network.get("priorities", ["job"]))

    def by_class(name: str, default: Any = None) -> dict[str, Any]:
        value = network[name]
        return {k: value.get(k, default) if isinstance(value, dict) else value for k in classes}

    def laws(name: str) -> dict[str, Any]:
        return {k: list(map(_ciw_law, x)) for k, x in by_class(name, [None] * count).items()}

    count = len(by_class("services")[classes[0]])
    servers = network.get("servers", [1] * count)
    options: dict[str, Any] = {}
    if "capacities" in network:
        options["queue_capacities"] = np.subtract(network["capacities"], servers).tolist()
    if "priorities" in network:
        options["priority_classes"] = network["priorities"]
    if "patience" in network:
        options["reneging_time_distributions"] = laws("patience")
    ciw.seed(seed)
    simulation = ciw.Simulation(
        ciw.create_network(
            arrival_distributions=laws("arrivals"),
            service_distributions=laws("services"),
            routing=by_class("routing"),
            number_of_servers=servers,
            **options,
        )
    )
    simulation.simulate_until_max_time(horizon)
    return simulation.get_all_records()


def ciw_run(seed: int, network: dict[str, Any], horizon: float) -> tuple[int, float]:
    """The events, and the mean jobs at the first station."""
    records = _ciw_records(seed, network, horizon)
    events = len(records) + len({record.id_number for record in records})
    return events, sum(r.exit_date - r.arrival_date for r in records if r.node == 1) / horizon


def ciw_measures(seed: int, network: dict[str, Any], horizon: float) -> dict[str, np.ndarray]:
    """What jaxmc's `summary` gives, from the jobs that arrive in the middle nine tenths."""
    records = _ciw_records(seed, network, horizon)
    first, last = 0.05 * horizon, 0.95 * horizon
    visits: dict[int, list[Any]] = {}
    for record in records:
        visits.setdefault(record.id_number, []).append(record)
    sojourns = [
        trip[-1].exit_date - trip[0].arrival_date
        for trip in visits.values()
        if first <= trip[0].arrival_date < last and trip[-1].record_type == "service"
    ]

    def at(node: int) -> dict[str, float]:
        here = [r for r in records if r.node == node and first <= r.arrival_date < last]
        admitted = [r for r in here if r.record_type != "rejection"]
        served = [r for r in admitted if r.record_type == "service"]
        servers = network["servers"][node - 1] if "servers" in network else 1
        return {
            "jobs": sum(r.exit_date - r.arrival_date for r in admitted) / (last - first),
            "queue_length": sum(r.waiting_time for r in admitted) / (last - first),
            "utilisation": sum(r.service_time for r in served) / (last - first) / servers,
            "throughput": len(served) / (last - first),
            "blocked": sum(r.time_blocked for r in served) / (last - first),
            "loss": 1 - len(admitted) / len(here),
            "abandonment": 1 - len(served) / len(admitted),
            "waiting_time": np.mean([r.waiting_time for r in served]),
            "response_time": np.mean([r.exit_date - r.arrival_date for r in served]),
        }

    stations = [at(node) for node in sorted({record.node for record in records})]
    measures = {name: np.array([row[name] for row in stations]) for name in stations[0]}
    return measures | {"sojourn_time": np.mean(sojourns)}


def ciw_estimates(network: dict[str, Any], runs: int, horizon: float) -> dict[str, tuple]:
    """Each measure's mean over independent runs, and its standard error."""
    results = [ciw_measures(seed, network, horizon) for seed in range(runs)]
    columns = {name: np.array([result[name] for result in results]) for name in results[0]}
    return {name: (x.mean(0), x.std(0, ddof=1) / math.sqrt(runs)) for name, x in columns.items()}


def simpy_run(seed: int, network: dict[str, Any], horizon: float) -> tuple[int, float]:
    """For Poisson arrivals at the first of some single lognormal servers. As `ciw_run`."""
    import simpy

    draw, world = random.Random(seed), simpy.Environment()
    (rate,), laws = network["arrivals"][0].parameters, [x.parameters for x in network["services"]]
    servers = [simpy.Resource(world) for _ in laws]
    routes = [list(itertools.accumulate([*row, 1 - sum(row)])) for row in network["routing"]]
    places = range(len(laws) + 1)
    events, first_stays = 0, 0.0

    def job() -> Iterator[Any]:
        nonlocal events, first_stays
        station, events = 0, events + 1
        while station < len(laws):
            arrived = world.now
            with servers[station].request() as turn:
                yield turn
                yield world.timeout(draw.lognormvariate(*laws[station]))
            events += 1
            if station == 0:
                first_stays += world.now - arrived
            (station,) = draw.choices(places, cum_weights=routes[station])

    def source() -> Iterator[Any]:
        while True:
            yield world.timeout(draw.expovariate(rate))
            world.process(job())

    world.process(source())
    world.run(until=horizon)
    return events, first_stays / horizon
