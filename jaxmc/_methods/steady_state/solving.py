"""The methods of `steady_state` that list states. Each runs, or says why it does not suit."""

import contextlib
import functools
from collections.abc import Iterator

import jax
import numpy as np

from ..._core import states
from ..._core.estimate import Estimate
from ..._core.status import SimulationError, Status
from ..._engine.deadline import OutOfTime
from ..._linalg.edges import widest_level
from ..._linalg.listable import known_start
from ..cosimla import estimator as cosimla
from ..cosimla.rounds import Solves
from ..cosimla.truncation import truncate
from ..exact.distribution import Distribution, Listing, solved
from ..exact.growing import grown_mean
from ..exact.mean import exact_mean
from ..shared.averaging import one_start
from ..shared.rewards import is_conditional
from .case import Case, Unsuitable, unsuitable_if_faulty, unsuitable_if_late
from .pilot import stays_inside
from .survey import Survey

_TRUNCATED_STATES, _EXCURSIONS, _LONGEST_EXCURSION = 2048, 4096, 2**22
_MOST_OUTSIDE = 0.05
_FIRST_SET = 1024
# A chain with wider levels near its start has too many dimensions to follow on a hunch.
_FOLLOWED_WIDTH = 1000
_SHARE = 0.7  # Of a budget of time.


def exactly(case: Case) -> tuple[Estimate, str]:
    model = case.listable()
    with _solving(case):
        if (matrix := model._matrix()) is not None:
            first = known_start(model, case.given_start, "steady_state")[1]
            listing = Listing.of_matrix(model, matrix, first)
        else:
            case.survey = survey = Survey(model, case.given_start, case.evidence, case.is_forced)
            if not survey.is_whole:
                return _if_found(case, survey)
            graph = survey.explorer.graph(survey.explorer.expanded)
            listing = Listing.of_graph(survey.explorer, graph, survey.chances)
        law, solution = solved(model, listing)
        estimate = _mean(case, law, solution.error)
        if solution.error and not (
            case.is_forced or case.goal.is_met(_mean(case, law), estimate.stderr)
        ):
            raise Unsuitable("its solution by iteration is not precise enough")
    return estimate, f"the chain has only {listing.edges.size:,} states, so it was solved"


def after_getting_stuck(case: Case) -> tuple[Estimate, str]:
    """Follow the chain to where a cycle or an excursion did not come back from."""
    survey = case.survey
    if survey is None or widest_level(survey.explorer.graph(survey.near).edges) > _FOLLOWED_WIDTH:
        raise Unsuitable("")
    with _solving(case):
        seeds = [survey.explorer.number(one_start(state)) for state in case.suspects]
        return _follow(case, survey, np.concatenate(seeds))


def _if_found(case: Case, survey: Survey) -> tuple[Estimate, str]:
    why = f"the chain has over {survey.cap:,} states"
    if case.is_forced:
        raise Unsuitable(why)
    if (finding := survey.finding()) is not None:
        why, seeds = f"{why}, and {finding.what}", finding.numbers
        for number in seeds:
            case.suspect(survey.explorer.states(number))
    elif (trap := case.evidence.trap) is not None:
        why = f"{why}, and it can be trapped at state {states.describe(trap)}"
        seeds = survey.explorer.number(one_start(trap))
    else:
        raise Unsuitable(why)
    try:
        with _solving(case):
            estimate, how = _follow(case, survey, seeds)
    except Unsuitable as failure:
        raise Unsuitable(f"{why}; {failure}") from None
    return estimate, f"{why}; {how}"


def _follow(case: Case, survey: Survey, seeds: np.ndarray) -> tuple[Estimate, str]:
    explorer, case.survey = survey.explorer, None
    members = survey.near if len(seeds) else np.array(explorer.search(explorer.starts, _FIRST_SET))
    can_vary = (
        case.can_vary if case.transform is None else jax.tree.map(lambda _: True, case.results)
    )
    wells = [np.zeros(0, int)]
    try:
        estimate = grown_mean(
            explorer,
            np.asarray(survey.chances),
            np.union1d(members, explorer.starts),
            seeds,
            functools.partial(_mean, case),
            can_vary,
            case.goal.is_met,
            wells.append,
        )
    except OutOfTime:
        case.doubt = "there was no time to find out where its rare events lead. Raise max_seconds"
        raise
    if estimate is None:
        for number in wells[-1]:
            case.suspect(explorer.states(number))
        raise Unsuitable("no set of states that can be solved holds all that matters")
    count = len(estimate.diagnostics["probabilities"])
    how = f"it was solved on a set that grew to {count:,} states, beyond which nothing counts"
    return estimate, how


def _mean(case: Case, law: Distribution, error: float = 0) -> Estimate:
    return exact_mean(law, case.reward, case.denominator, case.transform, error)


@contextlib.contextmanager
def _solving(case: Case) -> Iterator[None]:
    with (
        unsuitable_if_faulty(case.model, case.is_forced),
        unsuitable_if_late(case.goal, _SHARE, case.placement, case.is_forced),
    ):
        yield


def by_cosimla(case: Case) -> tuple[Estimate, str]:
    model = case.listable()
    if is_conditional(case.reward) or case.denominator is not None or case.transform is not None:
        raise Unsuitable("COSIMLA gives only plain means over time")
    if case.suspects or case.doubt or case.evidence.trap is not None:
        raise Unsuitable("no truncation is sure to hold all of it")
    try:
        truncation = truncate(model, _TRUNCATED_STATES, start=case.start)
    except (ValueError, SimulationError):
        raise Unsuitable("no truncation of it can be solved") from None
    stays = stays_inside(case.pilot_key, model, truncation, case.start)
    outside = 0 if stays else case.pilot.share_outside(truncation.states)
    found = f"its likeliest {truncation.num_states:,} states held {1 - outside:.0%} of a pilot run"
    if outside > _MOST_OUTSIDE and not case.is_forced:
        raise Unsuitable(found.replace("held", "held only"))
    cap = case.max_cycle_steps if case.is_forced else min(case.max_cycle_steps, _LONGEST_EXCURSION)
    paths = max(_EXCURSIONS // max(truncation.num_exits, 1), 16)
    options = {"num_paths": paths, "max_cycle_steps": cap, "devices": case.devices}
    rounds = Solves(
        lambda key: cosimla.prepare(key, model, case.reward, truncation=truncation, **options),
        case.can_vary,
    )
    try:
        return case.drive(rounds, rounds.objection), found
    except SimulationError as error:
        if case.is_forced:
            raise
        if error.status == Status.CYCLE_TOO_LONG:
            raise Unsuitable(f"an excursion ran past {cap:,} steps", error._state) from None
        raise Unsuitable(f"COSIMLA failed ({error.status.name})") from None
