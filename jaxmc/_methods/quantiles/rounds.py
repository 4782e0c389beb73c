"""Rounds for an estimate that cannot be extended: each is a longer run of its own."""

from collections.abc import Callable
from typing import final

import jax
from jaxtyping import PRNGKeyArray

from ..._core.estimate import Estimate
from ..._core.types import State
from ..._engine.compile import eagerly
from ..stopping.chains import LongChains
from ..stopping.driver import Rounds, distrusted


@final
class Reruns(Rounds):
    """`run` takes a key, the chains' starts and each one's steps, at first `length`.

    With `warming`, the starts are those of its chains, which go on until they have settled.
    If a run `is_warm`, by a warm-up of its own, those chains need only cease to drift.
    """

    starts_over = True

    def __init__(
        self,
        run: Callable[[PRNGKeyArray, State, int], Estimate],
        starts: State,
        warming: LongChains | None,
        length: int,
        limit: int,
        is_warm: bool,
    ):
        self._run, self._starts, self._warming, self._length = run, starts, warming, length
        self.limit, self._is_warm, self._is_ready = limit, is_warm, warming is None

    def grow(self, key: PRNGKeyArray, steps: float) -> Estimate:
        warmup_key, key = eagerly(lambda: tuple(jax.random.split(key)))
        warming, count = self._warming, len(jax.tree.leaves(self._starts)[0])
        if warming is not None and not self._is_ready:
            warming.grow(warmup_key, warming.work)
            self._starts = self._starts if self._is_warm else warming.walk.starts
            self._is_ready = not warming.is_drifting if self._is_warm else warming.is_settled
        self._length += int(steps // count)
        estimate = self._run(key, self._starts, self._length)
        self.work = self._length * count
        return estimate if self._is_ready else distrusted(estimate)

    def explain_doubt(self, estimate: Estimate, is_final: bool) -> str:
        if self._warming is None or self._is_ready:
            return "too few outputs lie beyond that level"
        return self._warming.explain_doubt(estimate, is_final)
