"""A ratio of sums over independent groups, or a smooth function of such ratios.

A group is a cycle, a lane of cycles or a batch. Groups need not be of equal size: the
residuals `numerator - ratio * denominator` have mean zero in each.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._core.counts import Count
from .._core.estimate import Estimate
from .._core.states import any_leaf
from .._core.status import Status, first_failure, flag
from ._errors import norm, rounding

METHODS = ("delta", "jackknife", "bootstrap")
_RESAMPLES = 2000

Transform = Callable[[PyTree], PyTree]


def ratio_estimate(
    numerators: PyTree[Float[Array, "groups ..."]],
    denominators: PyTree[Float[Array, "groups ..."]],
    steps: Count,
    *,
    method: str,
    transform: Transform | None = None,
    key: PRNGKeyArray | None = None,
    one_dependent: bool = False,
    coarseness: Array | float = 1,
) -> Estimate:
    """Estimate `transform(sum(numerators) / sum(denominators))`.

    The two trees have the same structure and shapes. The bootstrap needs `key`.
    `one_dependent` is for the delta method. The caller passes the result to `with_status`.
    The sums were rounded `coarseness` times as much as their dtype would round them.
    """
    groups = len(jax.tree.leaves(numerators)[0])
    ratios = jax.tree.map(_ratio, numerators, denominators)
    residuals = jax.tree.map(lambda y, t, r: y - r * t, numerators, denominators, ratios)
    value = ratios if transform is None else transform(ratios)
    errors, (floor, inner) = None, jax.tree.map(lambda x: coarseness * rounding(x), (value, ratios))
    if transform is not None:
        floor = jax.tree.map(jnp.hypot, floor, passed_on(transform, ratios, inner))

    def effect(shifts: PyTree) -> PyTree:
        """The change in the value when the ratios move by each row of `shifts`."""
        if transform is None:
            return shifts
        moved = jax.vmap(transform)(jax.tree.map(jnp.add, ratios, shifts))
        return jax.tree.map(jnp.subtract, moved, value)

    # A group that saw no event of a conditional mean says nothing of its spread.
    seen = jax.tree.map(lambda y, t: ((y != 0) | (t != 0)).sum(0), numerators, denominators)
    if transform is not None:
        fewest = ravel_pytree(seen)[0].min()
        seen = jax.tree.map(lambda v: jnp.full(v.shape, fewest), value)
    dof = jax.tree.map(lambda n, v: jnp.maximum(n - 1, 1).astype(v.dtype), seen, value)

    if method == "delta":
        changes = ratio_influences(numerators, denominators, transform)
        measure = _norm_with_neighbours if one_dependent else norm
        spread = jax.tree.map(lambda x, n: measure(x, (n + 1) / n), changes, dof)
    elif method == "jackknife":
        shifts = jax.tree.map(lambda z, t: z / (t - t.sum(0)), residuals, denominators)
        bias, spread = _jackknife(effect, shifts, groups)
        value = jax.tree.map(jnp.subtract, value, bias)
    else:
        assert key is not None
        resample_key, rounding_key = jax.random.split(key)
        errors = effect(_resampled_shifts(resample_key, residuals, denominators))
        spread = jax.tree.map(_spread_of_draws, errors)
        errors = jax.tree.map(lambda f, x: _with_rounding(rounding_key, f, x), floor, errors)

    stderr = jax.tree.map(jnp.hypot, spread, floor)
    status = first_failure(
        flag(any_leaf(lambda t: (t != 0).sum(0) < 2, denominators), Status.TOO_FEW_OBSERVATIONS),
        flag(any_leaf(lambda x: ~jnp.isfinite(x), (value, stderr)), Status.NOT_FINITE),
    )
    dof = jax.tree.map(lambda n: n / 3, dof) if one_dependent else dof
    floor = None if transform is None else floor
    return Estimate(value, stderr, status, {}, steps, dof, errors, _floor=floor)


def ratio_influences(
    numerators: PyTree, denominators: PyTree, transform: Transform | None
) -> PyTree:
    """Each group's part in the estimate's error, to first order."""
    ratios = jax.tree.map(_ratio, numerators, denominators)
    shifts = jax.tree.map(lambda y, t, r: (y - r * t) / t.sum(0), numerators, denominators, ratios)
    if transform is None:
        return shifts
    # A derivative, as of a quotient, takes powers of the means that may overflow or underflow.
    # So far from 1, differences over the size of the error stand in for it.
    sizes, stretch = jnp.abs(ravel_pytree(ratios)[0]), len(jax.tree.leaves(shifts)[0]) ** 0.5
    least = float(jnp.finfo(sizes.dtype).tiny) ** (1 / 3)
    is_extreme = jnp.any((sizes > 0) & (sizes < least) | (sizes > 1 / least))

    def moved(by: float) -> PyTree:
        return jax.vmap(transform)(jax.tree.map(lambda r, x: r + by * x, ratios, shifts))

    def chosen(tangent: Array, up: Array, down: Array) -> Array:
        secant = (up - down) / (2 * stretch)
        return jnp.where(is_extreme & jnp.isfinite(secant).all(0), secant, tangent)

    tangents = jax.vmap(jax.linearize(transform, ratios)[1])(shifts)
    return jax.tree.map(chosen, tangents, moved(stretch), moved(-stretch))


def passed_on(transform: Transform, values: PyTree, errors: PyTree) -> PyTree:
    """How far small errors in the values move the transform, which may cancel digits."""
    flat, unflatten = ravel_pytree(values)
    nudges = jnp.diag(ravel_pytree(errors)[0])
    nudged = jax.vmap(lambda x: transform(unflatten(x)))(flat + jnp.concatenate([nudges, -nudges]))

    def size(nudged: Array, value: Array) -> Array:
        # At the edge of the transform's domain, one of the two nudges leaves it.
        up, down = jnp.split(nudged - value, 2)
        return norm(jnp.nan_to_num(jnp.where(jnp.isnan(up), down, up)))

    return jax.tree.map(size, nudged, transform(values))


def align(denominators: PyTree, numerators: PyTree, leading: int) -> PyTree:
    """Repeat each denominator over the numerators it serves, past the leading axes."""

    def repeat(denominator: Array, numerator: Array) -> Array:
        missing = range(leading, leading + numerator.ndim - denominator.ndim)
        return jnp.broadcast_to(jnp.expand_dims(denominator, tuple(missing)), numerator.shape)

    try:
        return jax.tree.map(repeat, jax.tree.broadcast(denominators, numerators), numerators)
    except ValueError:
        wanted, given = (
            jax.tree.map(lambda x: list(x.shape[leading:]), x) for x in (numerators, denominators)
        )
        raise ValueError(
            f"denominator must be a scalar or be shaped like the reward, {wanted}, not {given}."
        ) from None


@jax.jit(inline=True)
def _ratio(numerator: Array, denominator: Array) -> Array:
    total = denominator.sum(0)
    first = numerator.sum(0) / total
    # A second pass recovers what the long sum rounded away.
    return first + (numerator - first * denominator).sum(0) / total


def _norm_with_neighbours(terms: Array, weight: float) -> Array:
    """With twice the lag-one products. If noise makes that negative, without them."""
    size = norm(terms)
    unit = terms / jnp.where(size > 0, size, 1)
    factor = 1 + 2 * jnp.sum(unit[1:] * unit[:-1], 0)
    return size * jnp.sqrt(weight * jnp.where(factor > 0, factor, 1))


def _jackknife(effect: Transform, shifts: PyTree, groups: int) -> tuple[PyTree, PyTree]:
    """The bias and the standard error, from the shifts that leaving out each group makes.

    These multiply a transform's rounding by the number of groups, and by its root. Shifts
    stretched to the size of the error give both to second order, and multiply nothing.
    """
    stretch = (groups - 1) ** 0.5
    stretched = jax.tree.map(lambda x: stretch * x, shifts)
    # The bias is linear in the mean shift, which so needs stretching twice.
    rest = jax.tree.map(lambda x: (stretch - 1) * x.mean(0, keepdims=True), stretched)

    def figures(near: Array, far: Array, rest: Array) -> tuple[Array, Array]:
        bias, far_bias = (groups - 1) * near.mean(0), far.mean(0) + rest[0]
        spread, far_spread = (norm(x - x.mean(0), 1 - 1 / groups) for x in (near, far / stretch))
        is_noise = jnp.abs(bias) > jnp.abs(far_bias) + spread / 10
        is_lost = jnp.sum((near == 0) & (far != 0), 0) > groups // 4
        is_rounded = (is_noise | is_lost) & jnp.isfinite(bias + far_bias)
        return jnp.where(is_rounded, far_bias, bias), jnp.where(is_rounded, far_spread, spread)

    near = effect(shifts)
    pairs = jax.tree.map(figures, near, effect(stretched), effect(rest))
    return jax.tree.transpose(jax.tree.structure(near), None, pairs)


def _resampled_shifts(key: PRNGKeyArray, residuals: PyTree, denominators: PyTree) -> PyTree:
    groups = len(jax.tree.leaves(residuals)[0])

    def resample(key: PRNGKeyArray) -> PyTree:
        # The remainder's bias, groups / 2**32, is immaterial; `randint` is far slower.
        picks = jax.random.bits(key, (groups,), jnp.uint32) % groups
        return jax.tree.map(lambda z, t: z[picks].sum(0) / t[picks].sum(0), residuals, denominators)

    return lax.map(resample, jax.random.split(key, _RESAMPLES), batch_size=50)


def _spread_of_draws(errors: Array) -> Array:
    """The standard deviation. A resample that missed every denominator is NaN."""
    defined = jnp.isfinite(errors)
    centred = jnp.where(defined, errors - errors.mean(0, where=defined), 0)
    return norm(centred, 1 / (defined.sum(0) - 1))


def _with_rounding(key: PRNGKeyArray, floor: Array, errors: Array) -> Array:
    noise = jax.random.normal(key, (_RESAMPLES,), floor.dtype)
    return jnp.moveaxis(errors, 0, -1) + floor[..., None] * noise
