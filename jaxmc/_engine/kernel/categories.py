"""Draws a category from one uniform, where JAX takes the largest of a Gumbel draw for each."""

import functools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._core import events
from ..._core.uniforms import open_uniform
from .. import jaxprs, streams
from . import graph, tables
from .graph import Node
from .keys import Key


class SharedGumbels(Exception):
    """A step is monotone, or draws twice from one key, so it may rely on their coupling."""


class Race(NamedTuple):
    """The variables of `argmax(gumbel(key) + logits)`."""

    key: Any
    logits: Any
    axis: int
    dtype: Any


def is_gumbel(equation: JaxprEqn) -> bool:
    is_jaxs = jaxprs.is_call_of(equation, "_gumbel", jax.random.categorical)
    return is_jaxs and len(equation.invars) == 1


def races(jaxpr: Any) -> dict[Any, Race]:
    """By the variable of the winner, where nothing else sees the draws."""
    gumbels = {x.outvars[0]: x.invars[0] for x in jaxpr.eqns if is_gumbel(x)}
    if not gumbels:
        return {}
    uses = Counter(jaxprs.variables([*jaxpr.outvars, *(v for x in jaxpr.eqns for v in x.invars)]))
    sums, found = {}, {}
    for equation in jaxpr.eqns:
        name, own = equation.primitive.name, [*jaxprs.variables(equation.invars)]
        if name == "add" and len(own) == 2:
            (total,) = equation.outvars
            for noise, logits in (own, own[::-1]):
                is_private = noise in gumbels and uses[noise] == uses[total] == 1
                if is_private and noise.aval == total.aval:
                    sums[total] = noise, logits
        elif name == "argmax" and own and own[0] in sums:
            (noise, logits), params = sums[own[0]], equation.params
            race = Race(gumbels[noise], logits, int(params["axes"][0]), params["index_dtype"])
            found[equation.outvars[0]] = race
    return found


def winner(
    read: Callable[[Any, Sequence[Any]], list[Any]], key: Any, logits: Node, axis: int, like: Node
) -> Node | None:
    """Of a race whose sums are `like` this. `read` gives a jaxpr's results."""
    if not isinstance(key, Key) or logits.dtype.itemsize < 4:
        return None
    if axis < len(key.first.shape) or key.first.op.name == "broadcast":
        return None
    logits = graph.broadcast(logits, like.shape)
    each = graph.to_front(logits, [axis])
    if row := tables.as_row(each):
        function, nodes = _of_row, row
    elif logits.op.name == "broadcast" and logits.op.params[0] == (axis,):
        function, nodes = functools.partial(_of_shared, shape=each.shape[1:]), logits.operands
    elif each.is_pointwise("log"):
        function, nodes = functools.partial(_of_each, are_logs=False), each.operands
    else:
        function, nodes = _of_each, [each]
    keys = jax.ShapeDtypeStruct(key.first.shape, streams.example_key().dtype)
    shapes = (jax.ShapeDtypeStruct(x.shape, x.dtype) for x in nodes)
    return read(jax.make_jaxpr(function)(keys, *shapes), [key, *nodes])[0]


def _weights(logits: Float[Array, " categories"]) -> Float[Array, " categories"]:
    """If the largest is infinite or NaN, the first such wins, as it does in JAX."""
    top = logits.max()
    is_best = jnp.arange(len(logits), dtype=jnp.int32) == jax.lax.argmax(logits, 0, jnp.int32)
    return jnp.where(jnp.isfinite(top), jnp.exp(logits - top), is_best.astype(logits.dtype))


def _of_row(key: PRNGKeyArray, logits: Float[Array, "rows categories"], row: Array) -> Array:
    return events.choose_in_row(key, jax.vmap(_weights)(logits), row)


def _of_shared(
    keys: PRNGKeyArray, logits: Float[Array, " categories"], shape: tuple[int, ...]
) -> Int[Array, "..."]:
    """Several draws from one law, as in resampling particles."""
    choose = jax.vmap(events.choose_in_row, (0, None, None))
    return choose(_for_each(keys, shape), _weights(logits)[None], jnp.int32(0)).reshape(shape)


def _of_one(key: PRNGKeyArray, x: Float[Array, " categories"], are_logs: bool) -> Int[Array, ""]:
    """Like a draw by `_weights`, without its search for the first of the largest."""
    x = x if are_logs else jnp.where(x < 0, jnp.nan, x)
    top = x.max()
    is_usual = jnp.isfinite(top) & (are_logs or top > 0)
    is_best = ((x == top) | jnp.isnan(x)).astype(x.dtype)
    weights = jnp.where(is_usual, jnp.exp(x - top) if are_logs else x / top, is_best)
    return events.at_share(jnp.where(is_usual, open_uniform(key), 0), weights)


def _of_each(
    keys: PRNGKeyArray, logits: Float[Array, "categories ..."], are_logs: bool = True
) -> Int[Array, "..."]:
    if logits.ndim == 1:
        return _of_one(keys, logits, are_logs)
    keys, columns = _for_each(keys, logits.shape[1:]), logits.reshape(len(logits), -1)
    return jax.vmap(_of_one, (0, 1, None))(keys, columns, are_logs).reshape(logits.shape[1:])


def _for_each(keys: PRNGKeyArray, shape: tuple[int, ...]) -> PRNGKeyArray:
    """A key for each entry of `shape`, in a row. The keys given have its first axes."""
    split = functools.partial(jax.random.split, num=math.prod(shape[keys.ndim :]))
    return jax.vmap(split)(keys.ravel()).ravel()
