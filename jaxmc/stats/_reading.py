"""Reads samples in the forms that users have them."""

import collections
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._core.checks import is_traced
from .._core.status import warn

MIN_SAMPLES = 8
_CHAIN_NAMES = ("chain", "walker", "replication", "replicate", "run")
_STEP_NAMES = ("draw", "step", "iteration", "sample", "time")


class Samples(NamedTuple):
    """Chains of unequal `lengths` are joined into one: a join only weakens the dependence."""

    chains: PyTree[Float[Array, "chains steps ..."]]
    lengths: tuple[int, ...] = ()

    def apart(self) -> list[PyTree]:
        """Arrays of chains, each of one length."""
        spans = itertools.starmap(slice, itertools.pairwise(np.cumsum([0, *self.lengths])))
        parts = [jax.tree.map(lambda x, span=span: x[:, span], self.chains) for span in spans]
        return parts or [self.chains]

    def first_steps(self) -> PyTree:
        return self._cut(slice(min(self.lengths, default=0)))

    def last_steps(self) -> PyTree:
        return self._cut(slice(-min(self.lengths, default=0), None))

    def _cut(self, steps: slice) -> PyTree:
        if not self.lengths:
            return self.chains
        join = (jnp if is_traced(self.chains) else np).concatenate
        return jax.tree.map(lambda *parts: join([x[:, steps] for x in parts]), *self.apart())


def read(name: str, values: Any) -> PyTree:
    """A float64 array, or a dict of them from a dict or a pandas frame. Tracers pass."""
    return _by_column(_array, name, values)


def read_samples(samples: Any) -> Samples:
    columns = _by_column(_chains, "samples", samples)
    leaves, structure = jax.tree.flatten(columns, lambda x: isinstance(x, Samples))
    shapes = {x.lengths or x.chains.shape[:2] for x in leaves}
    if len(shapes) > 1:
        raise ValueError(f"The columns of samples differ in shape: {sorted(shapes)}.")
    return Samples(structure.unflatten(x.chains for x in leaves), leaves[0].lengths)


def _by_column(convert: Any, name: str, values: Any) -> PyTree:
    if not (isinstance(values, Mapping) or hasattr(values, "columns")):
        return convert(name, values)
    labels = list(getattr(values, "columns", values))
    if not labels:
        raise ValueError(f"{name} has no columns.")
    if repeated := [label for label, count in collections.Counter(labels).items() if count > 1]:
        raise ValueError(f"{name} has several columns named {repeated[0]!r}. Rename all but one.")
    columns = {x: _by_column(convert, f"{name}[{x!r}]", values[x]) for x in labels}
    # JAX sorts the keys of a plain dict, which it cannot do with those of mixed types.
    is_mixed = len({type(label) for label in labels}) > 1
    return collections.OrderedDict(columns) if is_mixed else columns


def _chains(name: str, values: Any) -> Samples:
    is_list = isinstance(values, Sequence) or getattr(values, "dtype", None) == object  # noqa: E721
    first: Any = next(iter(values), None) if is_list else None
    if hasattr(first, "__len__") and np.ndim(first) and all(hasattr(x, "__len__") for x in values):
        parts = [_array(f"{name}[{at}]", x) for at, x in enumerate(values)]
        return _of_parts(name, parts, is_sure=not isinstance(first, list | tuple))
    order = _named_order(getattr(values, "dims", ()))
    array = _array(name, values)
    if order is not None:
        array = array.transpose([axis for axis in order if axis is not None])
    is_one = array.ndim == 1 or (order is not None and order[0] is None)
    return _of_table(array[None] if is_one else array, is_sure=order is not None)


def _of_parts(name: str, parts: list[Any], is_sure: bool) -> Samples:
    xp, lengths = jnp if is_traced(parts) else np, tuple(map(len, parts))
    if len({x.shape[1:] for x in parts}) > 1:
        raise ValueError(f"The chains of {name} may differ in length, but in no other axis.")
    if len(set(lengths)) == 1:
        return _of_table(xp.stack(parts), is_sure)
    if min(lengths) < MIN_SAMPLES:
        raise ValueError(
            f"samples needs at least {MIN_SAMPLES} steps in each chain, but chain "
            f"{np.argmin(lengths)} has {min(lengths)}. Leave it out."
        )
    return Samples(xp.concatenate(parts)[None], lengths)


def _of_table(array: Any, is_sure: bool) -> Samples:
    shape = array.shape[:2]
    if len(shape) < 2 or shape[0] == 0 or shape[1] < MIN_SAMPLES:
        raise ValueError(
            f"samples needs at least {MIN_SAMPLES} steps in each chain, but has (chains, steps) "
            f"= {shape}. Time runs along the second axis of a table: transpose it if need be."
        )
    if shape[0] > shape[1] and not is_sure:
        warn(
            f"samples is read as {shape[0]:,} chains of only {shape[1]:,} steps. If time runs "
            "along its first axis, pass np.swapaxes(samples, 0, 1). If those are chains, say so "
            "by passing list(np.asarray(samples))."
        )
    return Samples(array)


def _named_order(dims: tuple[Any, ...]) -> list[int | None] | None:
    """The axes of an xarray array as (chain or None, step, the rest), if their names tell."""
    names = [str(dim).lower().removesuffix("s") for dim in dims]
    chain, step = (
        next((names.index(name) for name in known if name in names), None)
        for known in (_CHAIN_NAMES, _STEP_NAMES)
    )
    rest = [axis for axis in range(len(dims)) if axis not in (chain, step)]
    if step is not None:
        return [chain, step, *rest]
    return [chain, *rest] if chain is not None and rest else None


def _array(name: str, values: Any) -> Any:
    if is_traced(values):
        return jnp.asarray(values, float)
    try:
        kind = np.asarray(values).dtype.kind
        array = np.asarray(values, np.float64) if kind in "biufO" else None
    except (TypeError, ValueError):
        array = None
    if array is None:
        raise TypeError(
            f"{name} must be real numbers, with none missing, in a sequence or in sequences of "
            "equal length. Convert times to seconds."
        )
    wrong = np.argwhere(~np.isfinite(array) | np.ma.getmask(values))
    if len(wrong):
        raise ValueError(
            f"{name}{wrong[0].tolist()} is NaN, infinite or masked, as are {len(wrong):,} in "
            "all. Remove or replace them; chains of unequal length go in a list."
        )
    return array
