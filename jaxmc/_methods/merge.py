"""One estimate from several independent ones."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, Float, PyTree

from .._core.checks import is_traced
from .._core.counts import Count
from .._core.display import times_of
from .._core.estimate import Estimate
from .._core.status import STOPPED_EARLY, Status, first_failure, warn
from .._engine.compile import at_once
from ..stats._errors import Error, error_of_sum, floor_of, with_rounding
from ..stats._samples import in_float64
from .stopping.goal import flat

# An error that is exactly 0 this often comes from the quantile of a discrete output.
_ATOM = 0.1
# A quantile's are infinite. A bootstrap of a mean that saw no event also has such an error.
_QUANTILES_DOF = 1e8
_APART, _FEW_HITS = 10, 30


def merge(*estimates: Estimate) -> Estimate:
    """Merge estimates of one quantity from runs with different keys, to extend a run.

    Each counts in proportion to its paths, or in a long-run mean to its steps. Weights from the
    standard errors would favour runs that happened to miss the long cycles, and bias the result.

    >>> queue, keys = jaxmc.models.MM1(1.0, 2.0), jax.random.split(jax.random.key(0))
    >>> runs = [jaxmc.regenerative(key, queue, lambda x: x, num_cycles=10**5) for key in keys]
    >>> bool(jaxmc.merge(*runs).stderr < runs[0].stderr)
    True

    Any bias that the runs share remains, so merge a few long runs and not many short ones.
    The quantile of a discrete output is that of the longest run.

    A run that is given twice is refused. But a merged estimate does not record its runs, so a
    repeat of one of them cannot be detected: `merge(merge(a, b), a)` counts `a` twice.
    """
    if not estimates or not all(isinstance(estimate, Estimate) for estimate in estimates):
        raise TypeError("merge takes one or more Estimates. For a list, write merge(*estimates).")
    forms = {str(jax.tree.map(jnp.shape, estimate.value)) for estimate in estimates}
    if len(forms) > 1:
        raise ValueError(f"The estimates must have values of one shape, not {sorted(forms)}.")
    times = [times_of(x) for x in estimates]
    if not is_traced(estimates):
        given = [x for x in times if x is not None]
        if not all(np.allclose(x, given[0], atol=0) for x in given):
            raise ValueError("The estimates are at different times. Give each run the same ones.")
        _check_usable(estimates)
    kept = {}
    for name in ("num_paths", "seen_in"):
        if all(name in x.diagnostics for x in estimates):
            counts = [x.diagnostics[name] for x in estimates]
            kept[name] = at_once(functools.reduce, jnp.add, counts)
    if all(x is not None for x in times):
        kept["times"] = times[0]
    paths = [x.diagnostics["num_paths"] for x in estimates] if "num_paths" in kept else None
    return dataclasses.replace(weighted_mean(estimates, paths), diagnostics=kept)


def weighted_mean(estimates: Sequence[Estimate], weights: Any = None) -> Estimate:
    """The weights default to the steps."""
    bare = [dataclasses.replace(estimate, diagnostics={}) for estimate in estimates]
    if weights is not None:
        weights = (jnp if is_traced(weights) else np).asarray(weights, float)
    # Results of `jaxmc.stats` are NumPy's, in float64 whatever JAX's mode.
    is_jax = isinstance(jax.tree.leaves(bare[0].value)[0], jax.Array)
    return (at_once if is_jax else in_float64)(_weighted_mean, bare, weights)


def _weighted_mean(estimates: list[Estimate], weights: Float[Array, " runs"] | None) -> Estimate:
    steps = [estimate._steps for estimate in estimates]
    if weights is None:
        weights = jnp.stack([count.to_float() for count in steps])
        # An estimate that took no step is exact.
        weights = jnp.where(jnp.any(weights == 0, 0), weights == 0, weights)
    weights = jnp.asarray(weights, jax.tree.leaves(estimates[0].value)[0].dtype)
    errors = [estimate._errors for estimate in estimates]
    shares = weights / weights.sum(0)

    def leaf(values: Array, stderr: Array, dof: Array, skewness: Array, floors: Array) -> Any:
        share = shares.reshape(shares.shape + (1,) * (values.ndim - shares.ndim))
        # Rounding is the same in every run, so only the rest of the error shrinks.
        is_known = jnp.isfinite(stderr) & (stderr > 0)
        random = jnp.where(is_known, stderr * jnp.sqrt(1 - jnp.minimum(floors / stderr, 1) ** 2), 0)
        skewness = jnp.where(random > 0, skewness * (stderr / random) ** 3, 0)
        floor = jnp.sum(share * jnp.minimum(floors, stderr), 0)
        error = with_rounding(error_of_sum(Error(share * random, dof, skewness)), floor)
        value = values[0] + jnp.sum(share * (values - values[0]), 0)
        is_unknown = jnp.any(jnp.isinf(stderr) & (share > 0), 0)
        return value, jnp.where(is_unknown, jnp.inf, error.stderr), *error[1:], floor

    stacked = jax.tree.map(lambda *x: jnp.stack(x), *map(_figures, estimates))
    structure = jax.tree.structure(stacked[0])
    value, stderr, dof, skewness, floor = jax.tree.transpose(
        structure, None, jax.tree.map(leaf, *stacked)
    )
    drawn = None
    if all(x is not None for x in errors):
        results = jax.tree.map(
            lambda *x: _with_atoms(shares, *x), dof, value, stderr, *stacked[:2], *errors
        )
        value, stderr, drawn = jax.tree.transpose(structure, None, results)
    total = steps[0]
    for count in steps[1:]:
        total = Count(total.high + count.high, total.low).plus(count.low)
    statuses = (estimate.status for estimate in estimates)
    failures = (jnp.where(jnp.isin(x, jnp.array(STOPPED_EARLY)), 0, x) for x in statuses)
    status, is_chance = first_failure(*failures), estimates[0]._is_chance
    return Estimate(value, stderr, status, {}, total, dof, drawn, skewness, floor, is_chance)


def _with_atoms(
    shares: Array,
    dof: Array,
    value: Array,
    stderr: Array,
    values: Array,
    stderrs: Array,
    *errors: Array,
) -> tuple[Array, Array, Array]:
    """Normal errors, except at an atom: the mean of two discrete quantiles is no quantile."""
    points = min(x.shape[-1] for x in errors)
    stacked = jnp.stack([x[..., :points] for x in errors])

    def of_longest(x: Array) -> Array:
        longest = jnp.argmax(shares, 0, keepdims=True)
        longest = longest.reshape(longest.shape + (1,) * (x.ndim - longest.ndim))
        return jnp.take_along_axis(x, longest, 0)[0]

    has_atom = jnp.any(_has_atom(stacked), 0) & (dof > _QUANTILES_DOF)
    normal = stderr[..., None] * special.ndtri((jnp.arange(points) + 0.25) / points)
    return (
        jnp.where(has_atom, of_longest(values), value),
        jnp.where(has_atom, of_longest(stderrs), stderr),
        jnp.where(has_atom[..., None], of_longest(stacked), normal.astype(value.dtype)),
    )


def _figures(estimate: Estimate) -> tuple[PyTree, ...]:
    skewness = estimate._skewness
    if skewness is None:
        skewness = jax.tree.map(lambda x: 0 * x, estimate.value)
    return estimate.value, estimate.stderr, estimate._dof, skewness, floor_of(estimate)


def _check_usable(given: Sequence[Estimate]) -> None:
    estimates = [x._on_host() for x in given]
    for place, estimate in enumerate(estimates):
        for code in set(np.ravel(estimate.status).tolist()) - {Status.OK, *STOPPED_EARLY}:
            raise ValueError(f"Estimate {place} failed, with status {Status(code).name}.")
        if any(np.isnan(x).any() for x in jax.tree.leaves(estimate.value)):
            raise ValueError(
                f"Estimate {place} is NaN: it stopped with nothing to average. Leave it out."
            )
    values, errors = (
        np.stack([flat(getattr(x, name)) for x in estimates]) for name in ("value", "stderr")
    )
    first: dict[bytes, int] = {}
    for j, x in enumerate(estimates):
        i = first.setdefault(flat((x.value, x.stderr, x._steps)).tobytes(), j)
        if i < j and _is_continuous(x, int(np.max(given[j].diagnostics.get("num_paths", 0)))):
            raise ValueError(
                f"Estimates {i} and {j} are the same, so they are not independent. Give each run "
                "its own key, from jax.random.split."
            )
    for j in range(len(estimates)):
        gaps = np.abs(values[:j] - values[j]) > _APART * np.hypot(errors[:j], errors[j])
        for i in np.flatnonzero(gaps.any(1)):
            return warn(
                f"Estimates {i} and {j} are over {_APART} standard errors apart. Check that they "
                "are of one model and reward."
            )


def _is_continuous(estimate: Estimate, paths: int) -> bool:
    """Whether it is random in a way that another run could not repeat by chance."""
    is_random = jax.tree.map(
        lambda x, floor: np.isfinite(x) & (x > 4 * floor), estimate.stderr, floor_of(estimate)
    )
    if estimate._errors is not None:
        is_random = jax.tree.map(
            lambda x, draws: x & ~_has_atom(draws), is_random, estimate._errors
        )
    is_random = flat(is_random) > 0
    if estimate._is_chance is not None and paths:
        # Equal counts of hits tell nothing, unless the steps vary too.
        is_few = (0.5 - abs(flat(estimate.value) - 0.5)) * paths < _FEW_HITS
        is_even = int(estimate._steps.value()) % paths == 0
        is_random &= (flat(estimate._is_chance) == 0) | ~(is_few | is_even)
    return bool(is_random.any())


def _has_atom(errors: Array) -> Array:
    return (errors == 0).mean(-1) > _ATOM
