"""What one visit to an observed value adds to a prediction's sums."""

import functools
from collections.abc import Callable
from typing import NamedTuple, final

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from ..._core import chain, states
from ..._core.status import Status
from ..._engine.marks import for_marked
from ..._engine.sums import scatter_add
from .futures import Futures
from .questions import Question

PILOT_PATHS = 3


class Sums(NamedTuple):
    futures: Float[Array, "... observed paths horizons k"]
    visits: Float[Array, "... observed"]
    side_steps: Float[Array, "..."]


class Findings(NamedTuple):
    """Sums so far, and the first failure of a side path, with the position that shows it."""

    sums: Sums
    status: Int[Array, ""]
    state: PyTree


@final
class Visitor:
    """Adds up the futures of visits by the lanes with these `numbers`."""

    def __init__(self, question: Question, futures: Futures, *, numbers: Array):
        self._question, self._futures, self._numbers = question, futures, numbers
        groups = len(numbers), 1, len(jax.tree.leaves(question.observed)[0])
        paths = PILOT_PATHS if question.is_pilot else 1
        width = jax.eval_shape(question.targets, futures.example).size
        shapes = (*groups, paths, len(question.horizons), width), groups, groups[:2]
        self.zeros = Sums(*map(jnp.zeros, shapes))

    def visit(self, ring: PyTree, first_row: Array, *, marks: Array, earlier: Array) -> Findings:
        """For the packed `marks` of a block of the ring. `earlier` counts each lane's visits."""
        question, size = self._question, len(jax.tree.leaves(ring)[0])

        def chunk(found: Findings, rows: Array, lanes: Array, turns: Array, real: Array) -> PyTree:
            def look(ahead: Array | int) -> PyTree:
                row = first_row + rows + ahead
                row = jnp.where(row < size, row, row - size)
                return jax.tree.map(lambda x: x[row, lanes], ring)

            ordinals = earlier[lanes] + turns.astype(jnp.uint32)
            own = self._follow(look, found, lanes=lanes, ordinals=ordinals, real=real)
            which = jnp.argmax(jax.vmap(question.matches)(look(0)), axis=1)
            place = jnp.where(real, lanes, len(self._numbers)), 0, which
            sums = Sums(
                scatter_add(found.sums.futures, place, jnp.moveaxis(own.sums.futures, 2, 0)),
                scatter_add(found.sums.visits, place, own.sums.visits),
                scatter_add(found.sums.side_steps, place[:2], own.sums.side_steps),
            )
            return own._replace(sums=sums)

        first = Findings(self.zeros, jnp.int32(Status.OK), self._futures.example)
        return for_marked(marks, self._futures.width, chunk, first)

    def _follow(
        self, look: Callable, before: Findings, *, lanes: Array, ordinals: Array, real: Array
    ) -> Findings:
        """Each visit's term of equation (4), times m. `look(t)` is the main path t steps on."""
        question, starts = self._question, look(0)
        targets = jax.vmap(jax.vmap(question.targets))

        def side_path(path: Array, found: Findings) -> Findings:
            numbers = ordinals * question.num_paths.astype(jnp.uint32) + path.astype(jnp.uint32)
            reached, steps, failure = self._futures.run(
                starts, lanes=self._numbers[lanes], numbers=numbers, wanted=real
            )
            futures = found.sums.futures.at[path if question.is_pilot else 0].add(targets(reached))
            sums = found.sums._replace(futures=futures, side_steps=found.sums.side_steps + steps)
            return Findings(sums, *states.select(found.status == Status.OK, failure, found[1:]))

        paths, horizons, width = self.zeros.futures.shape[3:]
        futures = jnp.zeros((paths, horizons, len(lanes), width))
        if is_timed := chain.defines(question.model, "holding_time"):
            starts = jax.vmap(lambda x: question.weighted(x, 1.0))(starts)
        else:
            futures = futures.at[0].add(targets(look(question.horizons[:, None])))
        stay = functools.partial(chain.checked_holding_time, question.model)
        weights = jax.vmap(stay)(question.state(starts))
        first = before._replace(sums=Sums(futures, weights, jnp.zeros(len(lanes))))
        last = lax.fori_loop(int(not is_timed), question.num_paths, side_path, first)
        return last._replace(sums=last.sums._replace(futures=last.sums.futures * weights[:, None]))
