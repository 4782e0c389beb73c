"""The wait for a first answer in a new process, beside Numba's first call of a parallel loop.

Imports are not timed, and nothing is read from a cache on disk. jaxmc is in float32, as it is
for a user who sets no option.
"""

import math
import statistics
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

import jaxmc

from ..everyday.timing import pooled
from ..harness import Mean, met, print_agreement, print_header, print_row, process
from ..models import Queue
from ..peers import everyday, loops

ROUNDS = 3
ARRIVAL_RATE, SERVERS = 2.4, 3
# Lognormal service with mean 1.
MU, SIGMA = -0.125, 0.5


def matrix() -> Mean:
    law = jaxmc.stationary_distribution(jaxmc.models.FiniteChain([[0.9, 0.1], [0.4, 0.6]]))
    return Mean(law.probabilities.tolist()[0], float(jnp.finfo("float32").eps))


def readme() -> Mean:
    return _to_one_percent(Queue(0.4), lambda x: x)


def markov_queue() -> Mean:
    return _to_one_percent(jaxmc.models.MMc(ARRIVAL_RATE, 1.0, SERVERS), lambda jobs: jobs)


def general_queue() -> Mean:
    arrival, service = jaxmc.models.Exponential(ARRIVAL_RATE), jaxmc.models.Lognormal(MU, SIGMA)
    queue = jaxmc.models.GGc(arrival, service, SERVERS)
    return _to_one_percent(queue, queue.waiting_time())


def _to_one_percent(model: jaxmc.Chain, reward: Callable) -> Mean:
    mean = jaxmc.steady_state(jax.random.key(0), model, reward, rtol=0.01, progress=False)
    return Mean(float(mean.value), float(mean.stderr))


def erlang_jobs() -> Mean:
    load = ARRIVAL_RATE / SERVERS
    *idle, full = (ARRIVAL_RATE**n / math.factorial(n) for n in range(SERVERS + 1))
    delayed = full / (full + (1 - load) * sum(idle))
    return Mean(ARRIVAL_RATE + delayed * load / (1 - load), 0)


def simulated_wait() -> Mean:
    parameters = (ARRIVAL_RATE, MU, SIGMA, SERVERS)
    return pooled(*everyday.lognormal_queue(0, 64, 10**4, 10**6, parameters))


class Question(NamedTuple):
    title: str
    ask: Callable[[], Mean]
    truth: Callable[[], Mean]
    target: float


QUESTIONS = {
    "matrix": Question("The stationary law of a small matrix", matrix, lambda: Mean(0.8, 0), 0.2),
    "readme": Question("The README's example", readme, lambda: Mean(2, 0), 1.2),
    "mmc": Question("The jobs in an M/M/3 queue, to 1%", markov_queue, erlang_jobs, 2),
    "mgc": Question("The wait in an M/G/3 queue, to 1%", general_queue, simulated_wait, 4),
}
PARTS = tuple(QUESTIONS)

_compiled: list[str] = []


def prepare() -> None:
    """Calling this in a new process also makes it import this module."""

    def listen(event: str, duration_secs: float, **_: object) -> None:
        if event.endswith("backend_compile_duration"):
            _compiled.append(event)

    jax.config.update("jax_enable_compilation_cache", False)
    jax.monitoring.register_event_duration_secs_listener(listen)


def count_programs() -> int:
    return len(_compiled)


def numba_queue() -> Mean:
    return Mean(loops.queue(0, 0.4, 2**20)[1], math.nan)


class Wait(NamedTuple):
    first: float
    warm: float
    programs: int
    answer: Mean


def wait_for(ask: Callable[[], Mean]) -> Wait:
    with process() as call:
        call(prepare)
        seconds, answer = call(ask)
        programs = call(count_programs).result
        # One call in several takes a pass of Python's garbage collector, of about 80 ms.
        warm = statistics.median(call(ask).seconds for _ in range(3))
        return Wait(seconds, warm, programs, answer)


def main(*names: str) -> None:
    questions = [QUESTIONS[name] for name in names or PARTS]
    asks = [numba_queue, *(question.ask for question in questions)]
    peer, *ours = zip(*([wait_for(ask) for ask in asks] for _ in range(ROUNDS)), strict=True)
    unit = statistics.median(wait.first for wait in peer)

    columns = ("First call, s", "Over Numba's", "Target", "Programs", "A later call, ms")
    print_header("A first answer, in a new process", "", *columns)
    print_row("Numba `prange`, the README's queue", f"{unit:.2f}", 1, "", "", "")
    disagreeing, notes = [], []
    for question, waits in zip(questions, ours, strict=True):
        first = statistics.median(wait.first for wait in waits)
        warm = statistics.median(wait.warm for wait in waits)
        print_row(
            question.title,
            f"{first:.2f}",
            f"{first / unit:.2f}",
            f"{question.target:g}: {met(first / unit <= question.target)}",
            waits[0].programs,
            f"{1e3 * warm:.1f}",
        )
        if not waits[0].answer.agrees(question.truth()):
            disagreeing.append(question.title)
        if question.ask is matrix:
            notes.append(f"- the small matrix takes under 10 ms when warm: {met(warm < 0.01)}")
    print("", *notes, sep="\n")
    print_agreement(disagreeing)
