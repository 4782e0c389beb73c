"""A checked call to `steady_state`, and what the methods tried so far have found out."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, cast, final

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from ..._core.chain import Chain, EventChain
from ..._core.checks import is_key
from ..._core.estimate import Estimate, noted
from ..._core.originals import in_full
from ..._core.status import SimulationError, Status
from ..._core.types import Devices, Reward, State
from ..._engine.compile import at_once, on_host
from ..._engine.deadline import OutOfTime
from ..._engine.devices import Placement
from ...stats._ratio import Transform
from ...stats._samples import in_float64
from ..controls.controls import Controls
from ..controls.fit import Option, read_controls
from ..evidence.evidence import Evidence
from ..shared.averaging import Averaging, first_state
from ..shared.chains import chain_starts
from ..shared.rewards import trace_transform
from ..stopping.driver import Rounds, drive, longest_round
from ..stopping.goal import Goal
from ..stopping.pool import Sums, pooled
from .constants import can_vary, is_steady
from .pilot import Pilot
from .survey import Survey

# One lane in this many starts from each suspect state.
_SCOUTS = 16
# A cycle may take this many steps, however short a round must be.
_LEAST_CYCLE_CAP = 2**20


class Unsuitable(Exception):
    """Why a method does not suit the model; and a state that it did not come back from."""

    def __init__(self, why: str, stuck: State | None = None):
        super().__init__(why)
        self.stuck = stuck


@final
@dataclasses.dataclass(eq=False, kw_only=True)
class Case:
    """If it `is_forced`, a method that is merely slow is still used.

    Attributes:
        suspects: States that may lie in a part of the chain which a run would not find.
        doubt: A reason to believe no simulation, if there is one.
        survey: The states near the start, if they have been listed.
        features: Those that the user gave for controls.
        controls: Those in use.
        results: The shapes of the value.
    """

    key: PRNGKeyArray
    model: Chain
    reward: Reward
    given_start: Any
    regeneration: Any
    denominator: Reward | None
    transform: Transform | None
    given_controls: Option
    num_chains: int | None
    devices: Devices
    goal: Goal
    is_forced: bool

    def __post_init__(self) -> None:
        key, model, controls = self.key, self.model, self.given_controls
        self.key, self.pilot_key, self.trial_key = at_once(_split, key, 3)
        self.start, self.placement = first_state(model, self.given_start), Placement(self.devices)
        self.num_lanes = self.num_chains or self.placement.default_lanes
        starts = chain_starts(key, model, self.given_start, self.num_lanes)
        self.walk = Averaging(model, starts, self.reward, self.denominator)
        self.max_cycle_steps = max(int(longest_round(starts)) // 16, _LEAST_CYCLE_CAP)
        self.evidence, self.suspects, self.doubt = Evidence(model, self.start), [], ""
        self.survey: Survey | None = None
        self.may_control = isinstance(controls, str) and controls == "auto"
        self.features = None if self.may_control else read_controls(controls, self.walk)
        self.controls: Controls | None = None
        reward = self.walk.reward
        self.results = (trace_transform(self.transform, reward.results) or reward).results

    @functools.cached_property
    def can_vary(self) -> PyTree:
        return can_vary(self.walk, self.reward)

    @functools.cached_property
    def pilot(self) -> Pilot:
        return Pilot(self.pilot_key, self.model, self.start)

    @functools.cached_property
    def is_random(self) -> bool:
        has_key = any(map(is_key, jax.tree.leaves(self.start)))
        return (
            has_key
            or self.model._start_law(self.given_start) is not None
            or self.model._is_random(self.start)
        )

    def new_key(self) -> PRNGKeyArray:
        """Later rounds also get new ones, and so do not repeat the earlier."""
        self.key, key = at_once(_split, self.key, 2)
        return key

    def suspect(self, state: State) -> None:
        """Start some lanes there, so that the others must agree with them."""

        def placed(starts: Any, one: Any) -> Any:
            if is_key(starts):
                return starts
            starts = np.array(starts)
            starts[len(self.suspects) :: _SCOUTS] = one
            return jax.device_put(starts)

        self.suspects.append(state)
        starts = jax.tree.map(placed, self.walk.starts, state)
        self.walk = self.walk.replace(starts=starts)

    def estimate(self, sums: Sums, steps: float) -> Estimate:
        figures = {}
        if self.controls is not None:
            *blended, ratio = in_float64(
                Controls.blend, in_full(self.controls), *sums, np.float64(steps)
            )
            sums, figures = Sums(*blended), {"variance_ratio": ratio}
        estimate = pooled(sums, steps, self.transform, self.can_vary, lambda: self._is_steady)
        return noted(estimate, **figures)

    @functools.cached_property
    def _is_steady(self) -> PyTree:
        return on_host(is_steady, self.walk, self.pilot.path)

    def drive(self, rounds: Rounds, objection: Any = None) -> Estimate:
        objection = objection or self.evidence.objection
        return drive(
            self.key, rounds, self.goal, self.placement, lambda x: self.doubt or objection(x)
        )

    def listable(self) -> EventChain:
        if why := why_unlistable(self.model, self.start):
            raise Unsuitable(why)
        return cast(EventChain, self.model)


def why_unlistable(model: Chain, state: State) -> str:
    if not isinstance(model, EventChain):
        return "the model lists no transitions to solve"
    if any(is_key(x) or x.dtype.kind not in "biu" for x in jax.tree.leaves(state)):
        return "the states are not whole numbers, so they cannot be listed"
    return ""


@contextlib.contextmanager
def unsuitable_if_late(
    goal: Goal, share: float, placement: Placement, is_forced: bool
) -> Iterator[None]:
    """A solver gets this share of a budget of time. The rest is left for simulation."""
    try:
        with goal.deadline(1 if is_forced else share, placement):
            yield
    except OutOfTime:
        if is_forced:
            raise
        raise Unsuitable("there was no time to solve it") from None


@contextlib.contextmanager
def unsuitable_if_faulty(model: Any, is_forced: bool) -> Iterator[None]:
    """A fault in a state that is all but never visited need not stop a simulation."""
    try:
        yield
    except SimulationError as error:
        if is_forced or (model._matrix() is not None and error.status != Status.NOT_CONVERGED):
            raise
        raise Unsuitable(f"solving it failed ({error.status.name})") from None


def explained(estimate: Estimate, method: str, reasons: list[str]) -> Estimate:
    sentence = "; ".join(dict.fromkeys(reasons))
    return noted(estimate, method=method, reason=f"{sentence[0].upper()}{sentence[1:]}.")


def _split(key: PRNGKeyArray, count: int) -> list[PRNGKeyArray]:
    return list(jax.random.split(key, count))
