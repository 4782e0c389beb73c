"""A job for the lane engine, and the bookkeeping that all its schedules share."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._core.checks import is_key
from .._core.counts import Count
from .._core.states import any_leaf, one_like
from .._core.status import Status, first_failure, flag
from .._core.tables import pick
from . import jaxprs, streams
from .devices import Placement
from .host.threads import BLOCKS
from .sums import Totals

# Devices compare notes this often. That spreads news of a failure, and keeps them close:
# XLA ends the process if one waits 40 seconds for another.
_STEPS_BETWEEN_MEETINGS = 2**14
_LIGHT_STEPS_BETWEEN_MEETINGS = 2**17
_WIDE = 32


class Job(eqx.Module):
    """What one lane does. The engine supplies the lanes, the keys and the sums."""

    @abc.abstractmethod
    def start(self, lane: Int[Array, ""]) -> PyTree:
        """The lane's first carry."""

    @abc.abstractmethod
    def advance(
        self, key: PRNGKeyArray, carry: PyTree
    ) -> tuple[PyTree, PyTree[Float[Array, "..."]], Bool[Array, ""]]:
        """One step: the next carry, the gains to add up, and whether a cycle ended."""

    @abc.abstractmethod
    def diagnose(self, carry: PyTree, totals: PyTree) -> Int[Array, ""]:
        """A `Status` for the lane. It is asked before the run and after each block."""


class Tally(NamedTuple):
    """What the lanes gathered. Every leaf has a leading axis of lanes."""

    totals: PyTree[Float[Array, "lanes ..."]]
    steps: Count
    carry: PyTree
    status: Int[Array, " lanes"]

    def failure(self) -> tuple[Int[Array, ""], PyTree]:
        """The status of the whole run, and the carry of a lane that shows it."""
        lane = jnp.argmin(jnp.where(self.status == Status.OK, len(Status), self.status))
        return pick((self.status, self.carry), lane)


class Lanes(NamedTuple):
    counter: Count
    carry: PyTree
    totals: Totals | Any
    status: Int[Array, " lanes"]

    def after(self, steps: Array | int, carry: PyTree, sums: PyTree) -> "Lanes":
        return Lanes(self.counter.plus(steps), carry, self.totals.plus(sums), self.status)


def forked(
    placement: Placement, run: Callable[..., Tally], quotas: Int[Array, " lanes"], **named: PyTree
) -> Tally:
    """`run(placement, quotas=quotas, **named)`, with an accelerator's lanes if exported for one.

    Several of those then share each quota, so that the tally keeps its shape.
    """
    if not placement.exported_lanes:
        return run(placement, quotas=quotas, **named)
    return placement.run_once(_forked, run=run, quotas=quotas, named=named)


def _forked(
    placement: Placement, *, run: Callable[..., Tally], quotas: Array, named: dict[str, PyTree]
) -> Tally:
    def joined(forks: Tally) -> Tally:
        status, carry = forks.failure()
        totals = jax.tree.map(lambda x: x.sum(0, x.dtype), forks.totals)
        return Tally(totals, forks.steps.total(), carry, status)

    if (count := placement.exported_lanes // len(quotas)) < 2:
        return run(placement, quotas=quotas, **named)
    each, extra = jnp.divmod(quotas, count)
    shares = each[None] + (jnp.arange(count, dtype=jnp.int32)[:, None] < extra[None])
    tally = run(placement, quotas=shares.ravel(), **named)
    return jax.vmap(joined, 1)(jax.tree.map(lambda x: x.reshape(shares.shape + x.shape[1:]), tally))


def fitted(placement: Placement, job: Job) -> Placement:
    """With chunks that suit the size of the job's carry."""
    return placement.for_state(jax.eval_shape(lambda: job.start(jnp.int32(0))))


def start_job(job: Job, numbers: Int[Array, " share"]) -> tuple[Lanes, Callable[..., Any]]:
    """Lanes yet to be diagnosed; and `job.advance`, whose trace a kernel's step can use again."""
    advance = jax.jit(lambda key, carry: job.advance(key, carry), inline=True)
    carry = jax.vmap(job.start)(numbers)
    _, gains, _ = jax.eval_shape(advance, streams.example_key(), one_like(carry))
    zeros = jax.tree.map(lambda x: jnp.zeros(numbers.shape + x.shape, x.dtype), gains)
    return Lanes(streams.first_counter(numbers), carry, Totals.start(zeros), 0 * numbers), advance


@final
class Diagnosis:
    """Finds the faults of lanes like these. Build it outside the loop, as a `Kernel`."""

    def __init__(self, job: Job, carry: PyTree, totals: PyTree):
        def diagnose(carry: PyTree, totals: PyTree) -> Array:
            not_finite = flag(any_leaf(lambda x: ~jnp.isfinite(x), totals), Status.NOT_FINITE)
            return first_failure(job.diagnose(carry, totals), not_finite)

        self._diagnose = jax.vmap(jaxprs.hoisted(diagnose, *one_like((carry, totals))))

    def __call__(self, carry: PyTree, totals: PyTree, watched: Array) -> Int[Array, " lanes"]:
        return jnp.where(watched, self._diagnose(carry, totals), int(Status.OK))

    def checked(self, lanes: Lanes, watched: Bool[Array, " lanes"]) -> Lanes:
        totals = lanes.totals and lanes.totals.rounded
        return lanes._replace(status=self(lanes.carry, totals, watched))


def lanes_last_loop(
    goes_on: Callable[[PyTree], Array], turn: Callable[[PyTree], PyTree], first: PyTree
) -> PyTree:
    """A `while_loop` that holds wide carries as the kernel does, so XLA need not turn them."""

    def each_carry(change: Callable[..., Array], *trees: PyTree) -> PyTree:
        def changed(x: Any, *others: Any) -> Any:
            carries = (y.carry for y in (x, *others))
            return x._replace(carry=jax.tree.map(change, *carries)) if is_lanes(x) else x

        return jax.tree.map(changed, *trees, is_leaf=is_lanes)

    def is_lanes(x: Any) -> bool:
        return isinstance(x, Lanes)

    def is_wide(x: Array) -> bool:
        return x.size > _WIDE * len(x) and not is_key(x)

    def turned(loop: PyTree) -> PyTree:
        return each_carry(lambda x: x.reshape(len(x), -1).T if is_wide(x) else x, loop)

    def usual(loop: PyTree) -> PyTree:
        return each_carry(lambda x, y: x.T.reshape(y.shape) if is_wide(y) else x, loop, first)

    last = lax.while_loop(
        lambda x: goes_on(usual(x)), lambda x: turned(turn(usual(x))), turned(first)
    )
    return usual(last)


def repeat(
    placement: Placement,
    block: Callable[[PyTree], PyTree],
    progress: Callable[[PyTree], Bool[Array, " 2"]],
    loop: PyTree,
    length: int,
    is_light: bool = False,
) -> PyTree:
    """Run blocks while `progress` says (work left, failed) = (yes, no) over all devices."""

    def goes_on(flags: Array) -> Array:
        return flags[0] & ~flags[1]

    if placement.mesh is None:
        # A thread puts a number of blocks in place of the -1, which stands for no limit.
        with jax.named_scope(BLOCKS):
            return lanes_last_loop(
                lambda x: (x[0] != 0) & goes_on(x[1]),
                lambda x: (x[0] - (x[0] > 0), progress(after := block(x[2])), after),
                (jnp.int32(-1), progress(loop), loop),
            )[2]

    most = _LIGHT_STEPS_BETWEEN_MEETINGS if is_light else _STEPS_BETWEEN_MEETINGS

    def until_meeting(outer: PyTree) -> PyTree:
        _, loop = lax.while_loop(
            lambda x: (x[0] < most) & goes_on(progress(x[1])),
            lambda x: (x[0] + length, block(x[1])),
            (jnp.int32(0), outer[1]),
        )
        return goes_on(placement.anywhere(progress(loop))), loop

    return lax.while_loop(lambda x: x[0], until_meeting, (jnp.asarray(True), loop))[1]
