"""Reads a model's events at chosen states, on the host. A state is a row of numbers."""

import functools
import math
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ..._core import chain, states
from ..._core.chain import Chain, EventChain
from ..._core.checks import is_key, is_transformed
from ..._core.types import State
from ..._engine.arguments import Call
from ..._engine.compile import on_host
from ..._engine.kernel.control import is_harmless
from ..._linalg.coding import decode, encode_stacked

_BATCH, _BATCH_CELLS, _MOST_PARAMETERS, _MOST_KINDS = 128, 2**17, 2**16, 256

Row = Float[np.ndarray, " width"]
Rows = Float[np.ndarray, "states width"]


class Table(NamedTuple):
    moves: Float[np.ndarray, "states events width"]
    weights: Float[np.ndarray, "states events"]  # 0 for staying put, and NaN if they are invalid.
    totals: Float[np.ndarray, "states 1"]  # With staying put.


class _Kind(NamedTuple):
    """What is known of a kind of model, whatever the size of its parameters."""

    events: int
    fruitless: dict[Hashable, Any]


_KINDS: dict[Hashable, _Kind] = {}


@final
class Probe:
    """For states like `like`, a `batch` at a time.

    Attributes:
        fruitless: The searches that found nothing in this kind of model, and need no repeating.
    """

    def __init__(self, model: EventChain, like: State, batch: int, fruitless: dict[Hashable, Any]):
        self.model, self._like, self.batch, self.fruitless = model, like, batch, fruitless

    def row(self, state: State) -> Row:
        return encode_stacked(jax.tree.map(lambda x: np.asarray(x, float)[None], state))[0]

    def state(self, row: Row) -> State:
        return decode(row, self._like)

    def describe(self, row: Row) -> str:
        return states.describe(self.state(row))

    def table(self, rows: Rows) -> Table:
        count, parts = math.ceil(max(len(rows), 1) / self.batch), []
        with np.errstate(all="ignore"):
            for batch in np.resize(rows, (count, self.batch, rows.shape[1])):
                following, weights, valid = on_host(_tables, self.model, decode(batch, self._like))
                leaves = [x.reshape(*weights.shape, -1) for x in jax.tree.leaves(following)]
                moves = np.concatenate(leaves, 2, dtype=float) - batch[:, None]
                weights = np.where(valid[:, None], weights.astype(float), np.nan)
                parts.append((moves, weights * moves.any(2), weights.sum(1, keepdims=True)))
        return Table(*(np.concatenate(x)[: len(rows)] for x in zip(*parts, strict=True)))

    def slopes(self, rows: Rows) -> Float[np.ndarray, "states events parameters"]:
        """Of the weights at up to a batch of states."""
        batch = decode(np.resize(rows, (self.batch, rows.shape[1])), self._like)
        return np.asarray(on_host(_weight_slopes, self.model, batch))[: len(rows)]

    def walk(
        self, walkers: Rows, odds: Callable[[np.ndarray], np.ndarray]
    ) -> Iterator[tuple[Rows, Table]]:
        """The same endless paths each time, whose events are chosen by `odds(weights)`."""
        generator = np.random.default_rng(0)
        while True:
            yield walkers, (table := self.table(walkers))
            bids = odds(table.weights) / generator.exponential(size=table.weights.shape)
            moves = table.moves[np.arange(len(walkers)), bids.argmax(1)]
            walkers = walkers + np.where((bids > 0).any(1, keepdims=True), moves, 0)


def probe_of(model: Chain, state: State) -> Probe | None:
    """None for a model without `transitions`, or one too large to look into."""
    if not isinstance(model, EventChain) or is_transformed():
        return None
    like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), state)
    call, leaves = Call.of(_tables, model)
    has_keys = any(is_key(x) for x in jax.tree.leaves((like, leaves)) if hasattr(x, "dtype"))
    if has_keys or sum(map(np.size, leaves)) > _MOST_PARAMETERS:
        return None
    signs = (np.sign(x) if x.dtype.kind == "f" else x for x in map(np.asarray, leaves))
    if (name := (call, *((x.shape, x.tobytes()) for x in signs))) not in _KINDS:
        if len(_KINDS) > _MOST_KINDS:
            _KINDS.clear()
        _KINDS[name] = _Kind(_count_events(model, like), {})
    events, fruitless = _KINDS[name]
    width = sum(x.size for x in jax.tree.leaves(like))
    batch = events and min(_BATCH, _BATCH_CELLS // (events * width))
    return Probe(model, like, batch, fruitless) if batch else None


def _tables(model: EventChain, stacked: State) -> tuple[State, Array, Array]:
    following, weights = jax.vmap(functools.partial(chain.event_table, model))(stacked)
    return following, weights, jax.vmap(functools.partial(chain.valid_weights, model))(weights)


def _weight_slopes(model: EventChain, stacked: State) -> Float[Array, "states events parameters"]:
    parameters, rest = eqx.partition(model, eqx.is_inexact_array)
    flat, unflatten = ravel_pytree(parameters)
    return jax.jacfwd(lambda x: _tables(eqx.combine(unflatten(x), rest), stacked)[1])(flat)


def _count_events(model: EventChain, like: State) -> int:
    """0 if `transitions` could hang or raise in a state that the chain never reaches."""
    program = jax.make_jaxpr(lambda x: chain.event_table(model._for_listing(), x))(like)
    return program.out_avals[-1].size if is_harmless(program.eqns) else 0  # pyright: ignore[reportAttributeAccessIssue]
