"""Gives a run its derivative, or stops one that would be silently wrong.

Reverse mode cannot pass through a `while_loop`. So a differentiated run is replaced by one
that also adds up its own Jacobian going forward, and a plain run is left as it is.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from .._core.settings import standard_settings

# Forward mode is safe from NaN in a branch not taken, but its cost grows with this.
_MAX_FORWARD = 64


@jax.custom_jvp
def refuse_derivatives(tree: PyTree) -> PyTree:
    """The identity, unless something tries to differentiate it."""
    return tree


@refuse_derivatives.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "This simulation cannot be differentiated: the derivative of a sampled path is not "
        "that of a long-run value, and is often just 0. Differentiate regenerative, cosimla or "
        "predict (once only), or stationary_distribution; or wrap the parameters in "
        "jax.lax.stop_gradient."
    )


class Varied(NamedTuple):
    """Which leaves of a pytree are being differentiated."""

    leaves: tuple[int, ...]

    def zeros(self, tree: PyTree, shape: tuple[int, ...] = ()) -> list[Array]:
        """Slopes of something of this shape: for each varied leaf, a last axis of its size."""
        leaves = jax.tree.leaves(tree)
        return [jnp.zeros((*shape, np.size(leaves[index]))) for index in self.leaves]

    def slopes(self, function: Callable[[PyTree], PyTree], tree: PyTree) -> list[PyTree]:
        """The slopes of `function` at `tree`."""
        count = sum(zero.size for zero in self.zeros(tree))
        jacobian = jax.jacfwd if count <= _MAX_FORWARD else jax.jacrev
        found = (jacobian(self.partial(function, tree, i))(self.flat(tree, i)) for i in self.leaves)
        return [jax.tree.map(lambda x: x.astype(float), slopes) for slopes in found]

    @staticmethod
    def flat(tree: PyTree, index: int) -> Array:
        return jnp.ravel(jax.tree.leaves(tree)[index])

    @staticmethod
    def partial(function: Callable[..., PyTree], tree: PyTree, index: int) -> Callable[..., PyTree]:
        """`function(tree, ...)`, as a function of one flattened leaf."""
        leaves, structure = jax.tree.flatten(tree)

        def of_leaf(flat: Array, *rest: Any) -> PyTree:
            changed = list(leaves)
            changed[index] = flat.reshape(jnp.shape(leaves[index]))
            return function(structure.unflatten(changed), *rest)

        return of_leaf


def with_jacobian(
    plain: Callable[..., tuple[PyTree, PyTree]],
    sloped: Callable[..., tuple[PyTree, list[PyTree], PyTree]],
    parameters: PyTree,
    *others: PyTree,
) -> tuple[PyTree, PyTree]:
    """`plain(parameters, *others)`, which returns values and extras that have no derivative.

    Under differentiation it is `sloped(varied, parameters, *others)`, which returns the
    values, their slopes and the extras. Neither may close over an array.
    """
    leaves, structure = jax.tree.flatten((parameters, others))
    arrays, fixed = eqx.partition(leaves, eqx.is_array)
    count = len(jax.tree.leaves(parameters))

    def rebuild(arrays: list[Array]) -> tuple[PyTree, ...]:
        parameters, others = structure.unflatten(eqx.combine(arrays, fixed))
        return parameters, *others

    @jax.custom_jvp
    def run(arrays: list[Array]) -> tuple[PyTree, PyTree]:
        return plain(*rebuild(arrays))

    @standard_settings()
    def rule(primals: Any, tangents: Any) -> Any:
        moving = {place: x for place, x in enumerate(tangents[0][:count]) if _moves(x)}
        if not moving:
            results = plain(*rebuild(primals[0]))
            return results, jax.tree.map(_no_change, results)
        values, slopes, extras = sloped(Varied(tuple(moving)), *rebuild(primals[0]))

        def change(*slopes: Array) -> Array:
            pairs = zip(slopes, moving.values(), strict=True)
            return jnp.sum(jnp.stack([jnp.sum(slope * jnp.ravel(x), -1) for slope, x in pairs]), 0)

        return (values, extras), (jax.tree.map(change, *slopes), jax.tree.map(_no_change, extras))

    run.defjvp(rule, symbolic_zeros=True)
    return run(arrays)


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero | None) and tangent.dtype != jax.dtypes.float0


def _no_change(x: Any) -> Any:
    return SymbolicZero(jax.typeof(x).to_tangent_aval())
