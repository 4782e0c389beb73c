"""Turns the numbers for each start into a property's one answer, by its threshold and filter."""

import dataclasses

import numpy as np

from ..._core.counts import Count
from ..._core.estimate import Estimate, noted, student_quantile
from ..._core.status import SimulationError, Status, warn
from ..._methods.exact.mean import exact_estimate
from .queries import Query
from .solving import Answer

_ROUNDING = 32 * np.finfo(float).eps
# A simulated number is on one side of a threshold if this interval is.
_SURE = 0.999
_REDUCTIONS = {"min": np.min, "max": np.max, "avg": np.mean, "sum": np.sum, "count": np.sum}
_REDUCTIONS |= {"forall": np.min, "exists": np.max}


def certain(answer: Answer, rounding: float = _ROUNDING) -> Estimate:
    """In NumPy's float64, which JAX's float32 mode leaves alone."""
    value = np.asarray(answer.value, float)
    error = np.asarray(answer.error + rounding * np.abs(np.nan_to_num(value, posinf=0)))
    return exact_estimate(value, error)


def combined(answers: Answer, asked: Query, question: Query) -> Estimate:
    """Of exact answers to `question`, which is `asked` or its complement."""
    values, errors = answers
    if question.threshold is None:
        return _filtered(values, errors, asked)
    sign, level = question.threshold
    is_tie = (level != 0) & (np.abs(values - level) <= errors + _ROUNDING * abs(level))
    if np.any(is_tie & (values != level)):
        warn(
            f"{asked.place}: the answer is within its error of {level:g}, and is taken to equal it."
        )
    verdict = _filtered(
        getattr(np, sign)(np.where(is_tie, level, values), level), 0 * errors, asked
    )
    # A search of the graph finds no number.
    if len(values) > 1 or question.is_qualitative:
        return verdict
    number = values[0] if question is asked else 1 - values[0]
    return noted(verdict, compared=certain(Answer(number, errors[0])))


def of_runs(runs: list[Estimate], asked: Query, question: Query) -> Estimate:
    """Of independent estimates, one for each start."""
    if len(runs) == 1 and question.threshold is None:
        return runs[0]
    values, errors = np.array([(x.value, x.stderr) for x in runs], float).T
    if question.threshold is not None:
        truths = np.array([_side(x, asked, *question.threshold) for x in runs])
        estimate = _filtered(truths, np.zeros(len(runs)), asked)
        if len(runs) == 1:
            estimate = noted(
                estimate, compared=runs[0] if question is asked else complement(runs[0])
            )
    elif asked.filter in ("avg", "sum"):
        scale = len(runs) if asked.filter == "avg" else 1
        estimate = certain(Answer(values.sum() / scale, np.linalg.norm(errors) / scale))
    else:
        # The extreme of several errs by no more than the worst of them does.
        quantiles = student_quantile(1 - 0.025 / np.array([len(runs), 1]), np.inf)
        estimate = _filtered(values, errors * quantiles[0] / quantiles[1], asked)
    steps = Count.of(sum(int(x.num_steps) for x in runs))
    status = np.int32(max(int(x.status) for x in runs))
    dof = np.asarray(min(float(x._dof) for x in runs))
    return dataclasses.replace(estimate, status=status, _steps=steps, _dof=dof, _floor=None)


def complement(chance: Estimate) -> Estimate:
    skewness, errors = (None if x is None else -x for x in (chance._skewness, chance._errors))
    return dataclasses.replace(chance, value=1 - chance.value, _skewness=skewness, _errors=errors)


def _side(run: Estimate, asked: Query, sign: str, level: float) -> bool:
    low, high = map(float, run.interval(_SURE))
    # One path that does it shows that a chance is above 0.
    is_seen = level == 0 and asked.kind == "until" and run.value > 0
    is_sharp = run.stderr == 0 and run.diagnostics["method"] == "exact"
    if not (is_seen or is_sharp or high < level or low > level):
        remedy = "Lower rtol"
        if level == 0 and asked.kind == "until":
            remedy = "Only a listing of all states can show a chance to be 0 or 1. Bound the model"
        raise SimulationError(
            f"{asked.place}: the estimate cannot be told from the threshold, since its {_SURE:.1%} "
            f"interval holds it. {remedy}, or ask for the number with =?.",
            Status.NOT_CONVERGED,
            run,
        )
    return getattr(np, sign)(float(run.value), level)


def _filtered(values: np.ndarray, errors: np.ndarray, query: Query) -> Estimate:
    """With no filter, a truth must hold in all initial states, and a number be the same in all."""
    name = query.filter if query.filter in _REDUCTIONS else "min"
    if query.filter is None and not query.is_truth and not np.allclose(values, values[0], 1e-9, 0):
        raise query.place.error(
            f"the {len(values):,} initial states give answers from {values.min():.6g} to "
            f'{values.max():.6g}. Say which is wanted, as in filter(max, ..., "init").'
        )
    error = errors.sum() if name == "sum" else errors.max()
    return certain(Answer(_REDUCTIONS[name](values), error), 0 if query.is_truth else _ROUNDING)
