"""An estimate from lanes whose totals are kept on the host, and added to round by round."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..._core.counts import Count
from ..._core.estimate import Estimate
from ..._core.status import Status
from ...stats._errors import error_of_influences, rounding
from ...stats._ratio import Transform, ratio_estimate, ratio_influences
from ...stats._samples import in_float64, trace_transform
from ...stats._tails import heaviest_total

# A spread this many times the rounding error is taken for none at all.
_FLAT = 2
# The spread of events in fewer lanes is so often far too small that a run would stop on it.
_FEW_LANES = 8


class Sums(NamedTuple):
    """Each lane's numerators and denominators, in trees of equal shapes."""

    above: PyTree[Float[Any, "lanes ..."]]
    below: PyTree[Float[Any, "lanes ..."]]

    def on_host(self) -> "Sums":
        return jax.tree.map(lambda x: np.asarray(x, np.float64), self)

    def folded(self, groups: int) -> "Sums":
        """On the host, with lanes that are `groups` apart added up."""
        return jax.tree.map(lambda x: x.reshape(-1, groups, *x.shape[1:]).sum(0), self.on_host())


def epsilon() -> np.float64:
    """That of the precision in which lanes run."""
    return np.float64(jnp.finfo(jnp.result_type(float)).eps)


def pooled(
    sums: Sums,
    steps: float,
    transform: Transform | None = None,
    can_vary: PyTree = None,
    is_steady: Callable[[], PyTree] | None = None,
) -> Estimate:
    """The ratio of the sums, with an infinite error for a component that has shown no spread.

    If it `can_vary`, it may yet do so on some rare event. But one that is not 0, and not
    `is_steady()` along a path, just has an exact mean, as the throughput of a regular stream has.
    """
    estimate, is_flat, is_zero, is_empty = in_float64(
        _estimate, sums, trace_transform(transform, sums.above, 1), epsilon()
    )
    if can_vary is not None:
        is_flat = jax.tree.map(np.logical_and, is_flat, can_vary)
    if is_steady is not None and _any(jax.tree.map(lambda x, zero: x & ~zero, is_flat, is_zero)):
        is_flat = jax.tree.map(lambda x, a, b: x & (a | b), is_flat, is_zero, is_steady())
    doubts = jax.tree.map(np.logical_or, is_flat, is_empty)
    if transform is not None:
        in_doubt = _any(doubts)
        doubts = jax.tree.map(lambda _: in_doubt, estimate.value)
    stderr = jax.tree.map(lambda x, doubt: np.where(doubt, np.inf, x), estimate.stderr, doubts)
    figures = {"pareto_k": np.float64(heaviest_total(*sums))}
    estimate = dataclasses.replace(
        estimate, stderr=stderr, diagnostics=figures, _steps=Count.of(int(steps))
    )
    # Back to the precision, and the kind of array, that every estimator gives.
    return jax.device_put(estimate)


def _any(masks: PyTree) -> bool:
    return any(map(np.any, jax.tree.leaves(masks)))


def _estimate(
    sums: Sums, transform: Any, epsilon: Array
) -> tuple[Estimate, PyTree, PyTree, PyTree]:
    # The totals were rounded in the model's precision, not in the float64 of this function.
    coarseness = epsilon / jnp.finfo(jnp.float64).eps
    plain, estimate = (
        ratio_estimate(*sums, Count.of(0), method="delta", transform=f, coarseness=times)
        for f, times in ((None, 1), (transform, coarseness))
    )
    is_flat = jax.tree.map(
        lambda x, s: s <= _FLAT * coarseness * rounding(x), plain.value, plain.stderr
    )
    is_empty = jax.tree.map(lambda x: (x != 0).sum(0) < min(_FEW_LANES, len(x)), sums.below)

    def skewness(stderr: Array, influences: Array) -> Array:
        random = error_of_influences(influences)
        return jnp.nan_to_num(random.skewness * (random.stderr / stderr) ** 3)

    skews = jax.tree.map(skewness, estimate.stderr, ratio_influences(*sums, transform))
    estimate = dataclasses.replace(estimate, _skewness=skews, status=jnp.int32(Status.OK))
    return estimate, is_flat, jax.tree.map(lambda x: x == 0, plain.value), is_empty
