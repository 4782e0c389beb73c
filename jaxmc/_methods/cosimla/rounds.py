"""Rounds of COSIMLA, each solved apart and all of one size."""

import dataclasses
from collections.abc import Callable
from typing import final

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from ..._core.estimate import Estimate
from ..._engine.compile import at_once
from ..evidence.evidence import Evidence
from ..merge import weighted_mean
from ..shared.failures import Problem
from ..stopping.driver import Rounds
from .estimator import outside, solved

# What a solve counts for, in steps, so that a run with few excursions ends too.
_SOLVE = 2**24


@final
class Solves(Rounds):
    longest = 8 * _SOLVE

    def __init__(self, prepare: Callable[[PRNGKeyArray], Problem], can_vary: PyTree):
        self._prepare, self._can_vary = prepare, can_vary
        self._mean: Estimate | None = None
        self._evidence: Evidence | None = None
        self._count = 0

    def objection(self, _: float) -> str:
        """The algebra sees every event inside the truncation, however slow."""
        if self._evidence is None or self._mean is None:
            return ""
        return self._evidence.objection(max(float(self._mean.num_steps), 1))

    def grow(self, key: PRNGKeyArray, steps: float) -> Estimate:
        target = self.work + steps
        while True:
            problem = self._prepare(at_once(jax.random.fold_in, key, np.uint32(self._count)))
            new = solved(problem)
            self._evidence = self._evidence or outside(problem, new)
            mean = new if self._mean is None else weighted_mean([self._mean, new], [self._count, 1])
            self._mean, self._count = mean, self._count + 1
            self.work += max(int(new.num_steps), _SOLVE)
            if self.work >= target:
                break
        # The algebra is exact inside the truncation, so only an exact 0 has gone unseen.
        stderr = jax.tree.map(
            lambda x, can: np.where((x == 0) & can, np.inf, x),
            jax.device_get(mean.stderr),
            self._can_vary,
        )
        return dataclasses.replace(mean, stderr=jax.device_put(stderr), diagnostics=new.diagnostics)
