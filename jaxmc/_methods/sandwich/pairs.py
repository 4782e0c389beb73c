"""Two paths driven by the same randomness, which become one when they meet."""

from typing import NamedTuple, final

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree

from ..._core import states
from ..._core.counts import Count
from ..._core.order import in_order
from ..._core.status import Status, first_failure, flag
from ..._core.types import State
from ..._engine import streams
from ..._engine.devices import Placement
from ..._engine.jobs import Diagnosis, start_job
from ..._engine.kernel import Kernel
from ..._engine.sums import longest_block
from ..shared.averaging import Averaging

CROSSED = (
    "The paths from the bounds lost their order, near state {state}, so the model is not "
    "monotone or bounds() does not hold all its states. Draw the event without regard to the "
    "state. A CTMC is seldom monotone until it is wrapped in jaxmc.models.Uniformized."
)


class Pair(NamedTuple):
    """Bounds on a path; or, if `corrects`, a new path and the old one that it replaces."""

    first: State
    second: State
    left: Int[Array, ""]  # Steps to take.
    corrects: Bool[Array, ""]
    steps_apart: Int[Array, ""]
    meeting: State  # Where they met, once they have.
    crossed: Bool[Array, ""]

    @staticmethod
    def of(first: State, second: State, left: Array, corrects: Array | None = None) -> "Pair":
        no = jnp.zeros(left.shape, bool)
        return Pair(first, second, left, no if corrects is None else corrects, 0 * left, first, no)

    def is_apart(self) -> Bool[Array, " lanes"]:
        return ~jax.vmap(states.equal)(self.first, self.second)


class _Path(NamedTuple):
    """A pair that has met."""

    state: State
    left: Int[Array, ""]
    sums: PyTree


@final
class Pairs:
    """Runs lanes of pairs like `example`. Bounds are `ordered`; corrections are not.

    Bounds gain the reward once they have met. A correction gains the difference between
    its paths, and stops when they meet.
    """

    def __init__(
        self, placement: Placement, key: PRNGKeyArray, walk: Averaging, example: Pair, ordered: bool
    ):
        lanes, advance = start_job(walk, 0 * example.left)

        def one(key: PRNGKeyArray, path: _Path) -> _Path:
            following, gains, _ = advance(key, path.state)
            moved = _Path(following, path.left - 1, jax.tree.map(jnp.add, path.sums, gains))
            return states.select(path.left > 0, moved, path)

        def two(key: PRNGKeyArray, inner: tuple[Pair, PyTree]) -> tuple[Pair, PyTree]:
            pair, sums = inner
            first, gains, _ = advance(key, pair.first)
            second, old_gains, _ = advance(streams.for_another_path(key), pair.second)
            apart = ~states.equal(pair.first, pair.second)
            moved = pair._replace(
                first=first,
                second=second,
                left=pair.left - 1,
                steps_apart=pair.steps_apart + apart,
                meeting=states.select(apart, first, pair.meeting),
                crossed=pair.crossed | (ordered and ~in_order(walk.model, first, second)),
            )
            if not ordered:
                change = jax.tree.map(jnp.subtract, gains, old_gains)
                gains = states.select(pair.corrects, change, gains)
            counts = ~apart if ordered else apart == pair.corrects
            sums = states.select(counts, jax.tree.map(jnp.add, sums, gains), sums)
            return states.select(pair.left > 0, (moved, sums), inner)

        cipher, self._on_cpu = streams.root_cipher(key), placement.on_cpu
        self.zeros = lanes.totals.rounded
        self._diagnosis = Diagnosis(walk, example.first, self.zeros)
        self._one = Kernel(one, cipher, self._joined(example), placement.on_cpu)
        self._two = Kernel(two, cipher, (example, self.zeros), placement.on_cpu)
        self.length = self._one.block_length(4 * longest_block())

    def block(self, counter: Count, pair: Pair, length: int) -> tuple[Pair, PyTree, Array]:
        """The pairs up to `length` steps later, their gains, and their statuses."""

        def both() -> tuple[Pair, PyTree]:
            return self._two.run(counter, (pair, self.zeros), length, steps)

        def single() -> tuple[Pair, PyTree]:
            path = self._one.run(counter, self._joined(pair), length, steps, idles=True)
            second = jax.vmap(states.select)(pair.left > 0, path.state, pair.second)
            return pair._replace(first=path.state, second=second, left=path.left), path.sums

        # A pair with no steps left stands still, so an accelerator can run the whole block.
        busy, steps = pair.left > 0, jnp.minimum(pair.left.max(), length) if self._on_cpu else None
        after, sums = lax.cond(jnp.any(busy & pair.is_apart()), both, single)
        after = after._replace(left=jnp.where(after.corrects & ~after.is_apart(), 0, after.left))
        first = self._diagnosis(after.first, sums, busy)
        second = self._diagnosis(after.second, self.zeros, busy)
        crossed = flag(after.crossed, Status.BOUNDS_CROSSED)
        return after, sums, first_failure(first, second, crossed)

    def _joined(self, pair: Pair) -> _Path:
        return _Path(pair.first, pair.left, self.zeros)
