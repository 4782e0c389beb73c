"""`make gpu-check`: fails unless every estimator's loops and memory suit a GPU.

The time to compile depends on the machine, so it gets a verdict but fails nothing.
"""

import multiprocessing
import os
import sys

os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc
from jaxmc import models

from ..everyday.models import Ising
from ..harness import CORES, met, print_header, print_row
from ..models import Queue
from .compiler import Program, a100, compiled

MOST_SECONDS, MOST_BYTES, LIGHT = 20, 2 * 10**9, 8


class _Bounded(Queue):
    """With a capacity, which the methods for monotone chains need."""

    def bounds(self) -> tuple[int, int]:
        return 0, 100

    def step(self, key: jax.Array, x: jax.Array) -> jax.Array:
        return jnp.minimum(super().step(key, x), 100)


class _Scored(Queue):
    def log_prob(self, x: jax.Array, following: jax.Array) -> jax.Array:
        return jnp.log(jnp.where(following > x, self.p, 1 - self.p))


def _same(x: jax.Array) -> jax.Array:
    return x


def _is_long(x: jax.Array) -> jax.Array:
    return x > 9


def _call(method: object, *arguments: object, **options: object) -> object:
    return lambda key, devices: method(key, *arguments, devices=devices, **options)


def cases() -> dict[str, tuple[object, float]]:
    """Each call, and the steps a launch that its loops must keep. The aim is `LIGHT`."""
    queue, jobs, line = Queue(0.4), models.MM1(0.8, 1.0), models.TandemQueues(2, 50)
    mg1 = models.GGc(models.Exponential(1.0), models.Lognormal(-1.0, 0.8))
    chains, lattice = {"num_steps": 10**6, "num_chains": 2**15}, Ising(32, 0.2)
    slotted = models.SlottedQueue(0.4)
    seen = {"observe": lambda x: x // 10, "observed": 1, "num_paths": 2}
    spins = {"observe": lambda x: jnp.sign(x[1]), "observed": 1, "num_chains": 4}
    many, paths = {"num_cycles": 10**8}, {"num_paths": 10**8}
    long = {"num_steps": 10**6, "num_chains": 4096}
    even = np.arange(1, 51)

    def inside(model: jaxmc.Chain) -> dict[str, object]:
        return {"truncation": jaxmc.truncate(model, 40), "num_paths": 10**6}

    return {
        "`regenerative`": (_call(jaxmc.regenerative, queue, _same, **many), LIGHT),
        "`batch_means`": (_call(jaxmc.batch_means, queue, _same, **chains), LIGHT),
        "`quantile`": (_call(jaxmc.quantile, queue, _same, 0.9, num_steps=200_000), LIGHT),
        "`hitting_time`": (_call(jaxmc.hitting_time, queue, _is_long, **paths), LIGHT),
        "`hitting_probability`": (
            _call(jaxmc.hitting_probability, queue, _is_long, within=50, **paths),
            LIGHT,
        ),
        "`discounted`": (_call(jaxmc.discounted, queue, _same, factor=0.9, **paths), LIGHT),
        "`transient`, 50 times": (_call(jaxmc.transient, queue, _same, even, **paths), LIGHT),
        "`predict`, horizon 50,000": (
            _call(jaxmc.predict, queue, **seen, horizon=50_000, **many),
            LIGHT,
        ),
        "`predict`, horizon 5": (_call(jaxmc.predict, queue, **seen, horizon=5, **many), LIGHT),
        "`predict_long_run`, horizon 37": (
            _call(jaxmc.predict_long_run, queue, **seen, horizon=37, **long),
            LIGHT,
        ),
        "`predict_long_run`, a lattice": (
            _call(jaxmc.predict_long_run, lattice, **spins, horizon=5, num_steps=10**6),
            0,
        ),
        "`gradient`": (_call(jaxmc.gradient, _Scored(0.4), _same, **many), LIGHT),
        "`sandwich`": (_call(jaxmc.sandwich, _Bounded(0.4), 2**30, reward=_same), LIGHT),
        "`perfect_sample`": (_call(jaxmc.perfect_sample, _Bounded(0.4), 10**6), LIGHT),
        "`coupling_time`": (_call(jaxmc.coupling_time, _Bounded(0.4), 10**6), LIGHT),
        "`cosimla`": (_call(jaxmc.cosimla, slotted, _same, **inside(slotted)), LIGHT),
        "`cosimla`, M/M/1": (_call(jaxmc.cosimla, jobs, _same, **inside(jobs)), 2),
        "`transient`, uneven times": (_call(jaxmc.transient, queue, _same, even**2, **paths), 2),
        "`gradient`, M/M/1": (_call(jaxmc.gradient, jobs, _same, **many), 4),
        "`sandwich`, two queues in line": (_call(jaxmc.sandwich, line, 2**30, reward=_same), 2),
        "`perfect_sample`, two queues in line": (_call(jaxmc.perfect_sample, line, 10**6), 2),
        "`regenerative`, M/G/1 waits": (
            _call(jaxmc.regenerative, mg1, mg1.waiting_time(), **many),
            0,
        ),
    }


def _check(name: str) -> tuple[Program, bool]:
    call, least = cases()[name]
    program = compiled(call, a100())
    loops_suit = all(x.is_fixed and x.steps >= least * x.launches for x in program.loops)
    return program, program.bytes <= MOST_BYTES and loops_suit and bool(program.loops)


def main() -> int:
    names = [name for name in cases() if not sys.argv[1:] or any(x in name for x in sys.argv[1:])]
    columns = "steps / launches", "MB", "suits", "compile s", f"under {MOST_SECONDS}"
    print_header("Compiled for an A100", "call", *columns)
    verdicts = []
    with multiprocessing.get_context("spawn").Pool(int(os.environ.get("JOBS", CORES))) as pool:
        for name, (program, suits) in zip(names, pool.imap(_check, names), strict=True):
            loops = {
                f"{x.steps} / {x.launches}" + " (asks)" * (not x.is_fixed) for x in program.loops
            }
            counts = ", ".join(sorted(loops)), f"{program.bytes / 1e6:,.0f}", met(suits)
            print_row(name, *counts, f"{program.seconds:.0f}", met(program.seconds < MOST_SECONDS))
            verdicts.append(suits)
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
