"""Other simulation libraries. Each function returns its steps and its estimate."""

import functools
import random
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np


@functools.cache
def _markov_chain(matrix: Callable[[int], np.ndarray], size: int) -> Any:
    import quantecon

    return quantecon.MarkovChain(matrix(size))


def quantecon_path(
    seed: int, matrix: Callable[[int], np.ndarray], size: int, num_steps: int
) -> tuple[int, float]:
    path = _markov_chain(matrix, size).simulate(num_steps + 1, init=0, random_state=seed)
    return num_steps, float(path[::1000].mean())


def ciw_queue(seed: int, load: float, horizon: float) -> tuple[int, float]:
    """Steps are arrivals and departures; the mean is by Little's law."""
    import ciw

    ciw.seed(seed)
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(load)],
        service_distributions=[ciw.dists.Exponential(1.0)],
        number_of_servers=[1],
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(horizon)
    records = simulation.get_all_records()
    return 2 * len(records), sum(r.exit_date - r.arrival_date for r in records) / horizon


def simpy_queue(seed: int, load: float, horizon: float) -> tuple[int, float]:
    """Steps are arrivals and departures; the mean is by Little's law."""
    import simpy

    draw, world = random.Random(seed), simpy.Environment()
    server, stays = simpy.Resource(world), []

    def customer() -> Iterator[Any]:
        arrived = world.now
        with server.request() as turn:
            yield turn
            yield world.timeout(draw.expovariate(1.0))
        stays.append(world.now - arrived)

    def source() -> Iterator[Any]:
        while True:
            yield world.timeout(draw.expovariate(load))
            world.process(customer())

    world.process(source())
    world.run(until=horizon)
    return 2 * len(stays), sum(stays) / horizon
