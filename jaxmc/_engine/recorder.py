"""The lane engine's schedule for methods that need each step's gains, and not their sum."""

from typing import final

from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree

from .._core.counts import Count
from . import streams
from .devices import Placement
from .jobs import Diagnosis, Job, Lanes, start_job
from .kernel import Kernel

# A block of about this many cells outweighs its overhead and stays in the cache.
_CELLS = 2**16
_MIN_ROWS, _MAX_ROWS = 64, 2048


def block_rows(num_lanes: int) -> int:
    """A power of two. It ignores the number of devices, so that results do too."""
    return min(max(_CELLS >> (num_lanes - 1).bit_length(), _MIN_ROWS), _MAX_ROWS)


@final
class Recorder:
    """Runs a job's lanes a block at a time. Build it inside `Placement.spread`.

    Gains are the caller's to check: the job is diagnosed without totals.

    Attributes:
        first: The lanes before their first step, which is step `skipped` of their streams.
        rows: The steps in a block, at most `longest`.
    """

    def __init__(
        self,
        placement: Placement,
        key: PRNGKeyArray,
        job: Job,
        numbers: Int[Array, " share"],
        watched: Bool[Array, " share"],
        longest: int,
        skipped: Count | None = None,
    ):
        first, advance = start_job(job, numbers)

        def step(key: PRNGKeyArray, inner: PyTree) -> PyTree:
            carry, gains, _ = advance(key, inner[1])
            return gains, carry

        if skipped is not None:
            counter = Count(first.counter.high + skipped.high, first.counter.low + skipped.low)
            first = first._replace(counter=counter)
        self._diagnosis, self._blank = Diagnosis(job, first.carry, None), first.totals.rounded
        example = self._blank, first.carry
        self._kernel = Kernel(step, streams.root_cipher(key), example, placement.on_cpu)
        self.first = self._diagnosis.checked(first._replace(totals=None), watched)
        self.rows = self._kernel.block_length(longest)

    def block(self, lanes: Lanes, watched: Bool[Array, " share"]) -> tuple[Lanes, PyTree]:
        """The lanes a block later, and its gains with axes (rows, lanes, ...)."""
        inner = self._blank, lanes.carry
        (_, carry), gains = self._kernel.record(lanes.counter, inner, self.rows)
        status = self._diagnosis(carry, None, watched)
        return Lanes(lanes.counter.plus(self.rows), carry, None, status), gains
