"""States are pytrees of fixed-shape arrays: conversion, checks and comparison."""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PyTree

from .checks import is_key, is_traced
from .types import State

T = TypeVar("T", bound=tuple)


def one_like(stacked: PyTree) -> PyTree[jax.ShapeDtypeStruct]:
    """The shapes and dtypes of one of these stacked states."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), stacked)


def as_state(tree: PyTree, owner: str = "initial_state()") -> State:
    """Turn each leaf into an array whose dtype a loop will keep."""

    def convert(leaf: Any) -> Array:
        try:
            array = jnp.asarray(leaf)
        except (TypeError, ValueError):
            raise TypeError(
                f"A state must be a pytree of arrays or numbers, but holds {leaf!r}. "
                "Code names and categories as integers."
            ) from None
        return array.astype(array.dtype) if _is_weak(array) else array

    if not jax.tree.leaves(tree):
        raise TypeError(f"{owner} returned {tree!r}. Return an array or a pytree of arrays.")
    return jax.tree.map(convert, tree)


def given_state(name: str, value: PyTree, like: State, owner: str = "the model's state") -> State:
    """Convert a state typed by the user, such as `3` or `[1, 0]`, to match `like`."""

    def convert(where: str, leaf: Any, model: Array) -> Array:
        if is_key(model):
            return leaf
        array = jnp.asarray(leaf) if is_traced(leaf) else np.asarray(leaf)
        if array.dtype.kind in "OSU":
            raise TypeError(f"{name}{where} must be numeric, not {leaf!r}.")
        if array.shape != model.shape:
            raise ValueError(
                f"{name}{where} has shape {array.shape}, but {owner} has shape {model.shape}."
            )
        if not jnp.issubdtype(model.dtype, jnp.inexact):
            if is_traced(array):
                fits = not jnp.issubdtype(array.dtype, jnp.inexact)
            else:
                with np.errstate(invalid="ignore"):
                    fits = np.array_equal(array.astype(model.dtype), array)
            if not fits:
                raise ValueError(
                    f"{name}{where} is {leaf!r}, which {owner} ({model.dtype}) cannot hold."
                )
        return jnp.asarray(array.astype(model.dtype))

    return _map_like(convert, name, value, like, owner)


def returned_state(
    source: str,
    value: PyTree,
    like: State,
    rows: tuple[int, ...] = (),
    owner: str = "initial_state()",
) -> State:
    """Check that a model's method kept the state's structure, shapes and dtypes."""

    def check(where: str, leaf: Any, model: Array) -> Array:
        array = jnp.asarray(leaf)
        if array.shape != rows + model.shape:
            raise TypeError(
                f"{source}{where} has shape {array.shape}, but must have shape "
                f"{rows + model.shape}: a state keeps the shape that {owner} "
                "gives it" + (", with one row for each event." if rows else ".")
            )
        # A Python scalar has no dtype of its own, so `jnp.where(c, 1, 0)` may adopt one.
        adopts = _is_weak(array) and jnp.result_type(array, model.dtype) == model.dtype
        if array.dtype != model.dtype and not adopts:
            raise TypeError(
                f"{source}{where} has dtype {array.dtype}, but the state has dtype "
                f"{model.dtype}. Cast it with .astype, or have {owner} return "
                f"{array.dtype}."
            )
        return array.astype(model.dtype) if _is_weak(array) else array

    return _map_like(check, source, value, like, owner)


def stacked(rows: Any, like: State) -> Any:
    """A list of states of several parts as one, whose parts are lists. Anything else as it is."""
    form = jax.tree.structure(like)
    if type(rows) not in (list, tuple) or jax.tree_util.treedef_is_leaf(form):
        return rows
    if jax.tree.structure(rows) == form or {*map(jax.tree.structure, rows)} != {form}:
        return rows
    return form.unflatten(map(list, zip(*map(jax.tree.leaves, rows), strict=True)))


def _is_weak(array: Array) -> bool:
    return jax.typeof(array).weak_type


def _map_like(convert: Any, name: str, value: PyTree, like: State, owner: str) -> State:
    paths, structure = jax.tree.flatten_with_path(like)
    try:
        leaves = structure.flatten_up_to(value)
    except (TypeError, ValueError):
        leaves = None
    if leaves is None or any(x is None or isinstance(x, dict) for x in leaves):
        raise TypeError(
            f"{name} has structure {jax.tree.structure(value)}, but {owner} has "
            f"structure {structure}."
        )
    return structure.unflatten(
        convert(f" at {jax.tree_util.keystr(path)}" if path else "", leaf, model)
        for leaf, (path, model) in zip(leaves, paths, strict=True)
    )


def any_leaf(test: Any, *trees: PyTree) -> Bool[Array, ""]:
    """Whether an elementwise `test` holds anywhere in the trees."""
    found = [jnp.any(x) for x in jax.tree.leaves(jax.tree.map(test, *trees))]
    return functools.reduce(jnp.logical_or, found) if found else jnp.asarray(False)


def equal(left: State, right: State) -> Bool[Array, ""]:
    return ~any_leaf(jnp.not_equal, left, right)


def has_nan(state: State) -> Bool[Array, ""]:
    return any_leaf(lambda x: None if is_key(x) else jnp.isnan(x), state)


def select(condition: Bool[ArrayLike, ""], if_true: PyTree, if_false: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def describe(state: State) -> str:
    """One short line for an error message."""

    def plain(leaf: Array) -> Any:
        return "key" if is_key(leaf) else np.asarray(leaf).tolist()

    text = " ".join(repr(jax.tree.map(plain, state)).split())
    return text if len(text) <= 200 else text[:197] + "..."


def never_a_number(kind: type[T]) -> type[T]:
    """For a named tuple around a model's state: `state == 0` is an error, and not just False."""

    def guarded(compare: Any) -> Any:
        def method(state: Any, other: Any) -> Any:
            if isinstance(other, int | float | np.generic | np.ndarray | jax.Array):
                raise TypeError(
                    f"This state, {kind.__name__}, has several parts, so it never equals a "
                    f"number. Compare one of them, such as its .{state._fields[0]}."
                )
            return compare(state, other)

        return method

    kind.__eq__, kind.__ne__ = guarded(tuple.__eq__), guarded(tuple.__ne__)
    return kind
