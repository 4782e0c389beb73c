"""Rounds for an estimate that cannot be extended: each is a longer run of its own."""

import dataclasses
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
@dataclasses.dataclass(eq=False)
class Reruns(Rounds):
    """`run` takes a key, the chains' starts and each one's steps, at first `length`.

    With `warming`, the starts are those of its chains, which go on until they have settled.
    If a run `is_warm`, by a warm-up of its own, those chains need only cease to drift.
    """

    run: Callable[[PRNGKeyArray, State, int], Estimate]
    starts: State
    warming: LongChains | None
    length: int
    is_warm: bool
    limit: float

    starts_over = True
    _is_ready = False

    def grow(self, key: PRNGKeyArray, steps: float) -> Estimate:
        warmup_key, key = eagerly(lambda: tuple(jax.random.split(key)))
        warming, count = self.warming, len(jax.tree.leaves(self.starts)[0])
        if warming is not None and not self._is_ready:
            warming.grow(warmup_key, warming.work)
            self.starts = self.starts if self.is_warm else warming.walk.starts
            self._is_ready = not warming.is_drifting if self.is_warm else warming.is_settled
        self.length += int(steps // count)
        estimate = self.run(key, self.starts, self.length)
        self.work = self.length * count
        return estimate if warming is None or self._is_ready else distrusted(estimate)

    def explain_doubt(self, estimate: Estimate, is_final: bool) -> str:
        if self.warming is None or self._is_ready:
            return "too few outputs lie beyond that level"
        return self.warming.explain_doubt(estimate, is_final)
