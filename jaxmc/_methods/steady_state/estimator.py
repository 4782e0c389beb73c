"""One call for a long-run mean: it chooses the method, and runs it for long enough."""

from typing import Any

from jaxtyping import PRNGKeyArray

from ..._core import chain
from ..._core.chain import Chain
from ..._core.checks import check_choice, check_count, check_key
from ..._core.estimate import Estimate
from ..._core.settings import standard_settings
from ..._core.types import Devices, Reward
from ..._engine.deadline import OutOfTime
from ..._engine.streams import MAX_LANES
from ...stats._ratio import Transform
from ..controls.fit import Option
from ..shared.room import with_room
from ..stopping.driver import OVERTIME, no_estimate
from ..stopping.goal import Goal
from ..stopping.watch import announcing
from .case import Case, Unsuitable, explained
from .simulating import by_batches, by_cycles
from .solving import after_getting_stuck, by_cosimla, exactly

METHODS = {
    "exact": exactly,
    "cosimla": by_cosimla,
    "regenerative": by_cycles,
    "batch_means": by_batches,
}


@with_room
def steady_state(
    key: PRNGKeyArray,
    model: Chain,
    reward: Reward,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    max_seconds: float | None = None,
    max_steps: int | None = None,
    progress: bool | None = None,
    method: str = "auto",
    start: Any = None,
    regeneration: Any = None,
    denominator: Reward | None = None,
    transform: Transform | None = None,
    controls: Option = "auto",
    num_chains: int | None = None,
    devices: Devices = None,
) -> Estimate:
    """Estimate a long-run mean to a stated precision, or as well as a budget allows.

    The run grows until each component's 95% interval reaches no further from its value than
    `atol + rtol * abs(value)`. With no tolerance and no budget, `rtol` is 0.01.

    >>> customers = jaxmc.models.Lindley(arrival_rate=1.0, service_rate=2.0)
    >>> wait = jaxmc.steady_state(jax.random.key(0), customers, lambda c: c.waiting_time)
    >>> round(float(wait.value), 1), wait.diagnostics["method"]
    (0.5, 'regenerative')

    It runs on the host, outside `jit` and `vmap`.

    Args:
        key: A random key, typed or legacy.
        model: The chain.
        reward: As in `regenerative`, as are `denominator` and `transform`.
        rtol: The relative precision.
        atol: The absolute precision, which a mean near 0 needs.
        max_seconds: A budget of time, compiling included, which one compilation may overrun.
        max_steps: A budget of steps, which unlike time gives the same result each time.
        progress: Whether to show a bar. By default, in a terminal or a notebook only.
        method: "auto" takes the first that suits the model, of "exact", "cosimla",
            "regenerative" and "batch_means".
        start: The first state, or a distribution. By default, the model's own.
        regeneration: As in `regenerative`, which is then the method.
        controls: As in `regenerative`, for a simulation. "auto" uses them where they apply and
            the wait would be long.
        num_chains: The chains for "batch_means", which is then the method. By default 256, and
            64 if the warm-up is long and those will do.
        devices: A list of devices, or a mesh, which may span processes.

    Returns:
        An `Estimate`, whose diagnostics include the `method`, the `reason` for it, and the
        `history` of estimates. If the budget ends before the precision is reached, or on
        Ctrl-C, it holds what there is, with the status `OUT_OF_BUDGET` or `INTERRUPTED`.
    """
    goal = Goal.of("steady_state", rtol, atol, max_seconds, max_steps, progress)
    key = check_key(key)
    model = chain.for_long_run(model)
    check_choice("method", method, ("auto", *METHODS))
    if regeneration is not None:
        if method not in ("auto", "regenerative"):
            raise ValueError(f'regeneration is for method="regenerative", not "{method}".')
        method = "regenerative"
    if num_chains is not None:
        num_chains = check_count("num_chains", num_chains, 2, MAX_LANES)
        if method not in ("auto", "batch_means"):
            raise ValueError(f'num_chains is for method="batch_means", not "{method}".')
        method = "batch_means"
    case = Case(
        key=key,
        model=model,
        reward=reward,
        given_start=start,
        regeneration=regeneration,
        denominator=denominator,
        transform=transform,
        given_controls=controls,
        num_chains=num_chains,
        devices=devices,
        goal=goal,
        is_forced=method != "auto",
    )
    reasons: list[str] = []
    waiting = [(name, METHODS[name]) for name in (METHODS if method == "auto" else [method])]
    with (
        standard_settings(),
        announcing(goal, case.placement),
        goal.deadline(OVERTIME, case.placement),
    ):
        while waiting:
            name, run = waiting.pop(0)
            try:
                if reasons and goal.is_overdue(case.placement):
                    raise OutOfTime
                estimate, reason = run(case)
            except Unsuitable as why:
                reasons += filter(None, [str(why)])
                if why.stuck is not None and not case.is_forced:
                    case.suspect(why.stuck)
                    waiting.insert(0, ("exact", after_getting_stuck))
                continue
            except OutOfTime:
                estimate, reason = no_estimate(case.results), "the time ran out"
            return explained(estimate, name, [*reasons, reason])
    if regeneration is not None:
        raise ValueError(f"This regeneration does not serve: {reasons[0]}. Leave it out.")
    raise ValueError(f'method="{method}" does not apply: {reasons[0]}. Leave method out.')
