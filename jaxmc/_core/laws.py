"""Many clocks, of which a step draws from one. Those of a family share the draw."""

import collections
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .checks import is_traced
from .dependence import results_that_vary
from .tables import NONE, pick
from .types import State

Clock: TypeAlias = Callable[[PRNGKeyArray], ArrayLike]

# Laws with no more numbers than this are cheap to choose among.
_SMALL_LAW = 8


def is_memoryless(clock: Any) -> bool:
    return getattr(clock, "memoryless", False)


def are_memoryless(clocks_at: Callable[[State], Any], like: State) -> np.ndarray:
    """The events whose clocks are exponential, at a rate that no state changes.

    An old clock keeps the rate at which it was set, and so would remember that state.
    """
    owners, declared = [], []

    def parameters(discrete: State) -> list[Array]:
        clocks, leaves = clocks_at(discrete), []
        for event, clock in enumerate([clocks] if callable(clocks) else clocks):
            declared.append(is_memoryless(clock))
            arrays = jax.tree.leaves(eqx.filter(clock, eqx.is_array))
            leaves += arrays
            owners.extend([event] * len(arrays))
        return leaves

    varying = results_that_vary(parameters, like)
    for event, varies in zip(owners, varying, strict=True):
        declared[event] &= not varies
    return np.array(declared, bool)


def may_tie(clocks: Iterable[Any]) -> bool:
    return sum(not getattr(clock, "continuous", False) for clock in clocks) > 1


@final
class Laws(eqx.Module):
    """A list of clocks and Nones, held as one clock with stacked parameters for each family."""

    families: tuple[Clock, ...]
    is_stacked: tuple[bool, ...] = eqx.field(static=True)
    places: tuple[tuple[int, int], ...] = eqx.field(static=True)  # Each one's family and row.

    def __init__(self, laws: Sequence[Clock | None]):
        members: dict[Any, list[Clock]] = collections.defaultdict(list)
        numbers, places = {}, []
        for law in laws:
            if law is None:
                places.append((NONE, 0))
                continue
            family = _family(law)
            if not (members[family] and isinstance(family, int)):
                members[family].append(law)
            places.append((numbers.setdefault(family, len(numbers)), len(members[family]) - 1))
        self.families = tuple(x[0] if len(x) == 1 else _stacked(x) for x in members.values())
        self.is_stacked, self.places = tuple(len(x) > 1 for x in members.values()), tuple(places)

    def __getitem__(self, index: int) -> Any:
        family, row = self.places[index]
        if family == NONE:
            return None
        return self._member(family, lambda x: (x if is_traced(x) else np.asarray(x))[row])

    def kinds(self) -> list[Any]:
        """For each law, what tells its kind with no look at its parameters."""
        return [None if family == NONE else self.families[family] for family, _ in self.places]

    def draw(
        self, key: PRNGKeyArray, index: Array, among: Any = slice(None), missing: float = np.inf
    ) -> Float[Array, ""]:
        """A time from a law that is `among` these; or `missing`, for None or no index."""
        families, rows = np.array(self.places, np.int32).T
        own, time = pick(families, index), jnp.asarray(missing, float)
        for family in sorted(set(families[among].tolist()) - {NONE}):
            law = self._member(family, lambda x: pick(x, pick(rows, index)))
            time = jnp.where((own == family) & (index != NONE), _one_time(law, key), time)
        return time

    def _member(self, family: int, row: Callable[[Any], Any]) -> Clock:
        law = self.families[family]
        if not self.is_stacked[family]:
            return law
        return jax.tree.map(lambda x: row(x) if eqx.is_array(x) else x, law)


def _one_time(law: Clock, key: PRNGKeyArray) -> Float[Array, ""]:
    time = jnp.asarray(law(key), float)
    if time.size != 1:
        raise TypeError(f"A clock must return one time, but {law!r} gave shape {time.shape}.")
    return time.reshape(())


def _family(law: Clock) -> Any:
    leaves, structure = jax.tree.flatten(law)
    if sum(np.size(leaf) for leaf in leaves if _is_number(leaf)) > _SMALL_LAW:
        return id(law)
    return structure, tuple(np.shape(leaf) if _is_number(leaf) else leaf for leaf in leaves)


def _stacked(laws: list[Clock]) -> Clock:
    def stack(*leaves: Any) -> Any:
        if not _is_number(leaves[0]):
            return leaves[0]
        return jnp.stack(leaves) if is_traced(leaves) else np.stack(leaves)

    return jax.tree.map(stack, *laws)


def _is_number(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, float)
