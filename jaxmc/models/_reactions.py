"""Chemical reaction networks."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._core.checks import is_traced
from . import _parameters as check
from ._matrices import by_label
from ._queues import Counting

Table = tuple[tuple[int, ...], ...]


@final
class ReactionNetwork(Counting):
    """Chemical kinetics. The state is the number of molecules of each species.

    By mass action, a reaction fires at its rate times the number of distinct sets of reactants,
    as in Gillespie's algorithm: for `2A -> B` that is `rate * a * (a - 1) / 2`.

    Args:
        reactants: `reactants[r][s]` molecules of species s are used by reaction r.
        products: The molecules that each reaction makes, in the same form.
        rates: The rate constant of each reaction.
        initial: The first state. By default, no molecules.
        species: Their names. A reaction's reactants and products, and `initial`, may then be
            dicts such as `{"A": 2}`.
        rate_laws: By a reaction's number, a function that takes the place of mass action. It gets
            the amounts as floats, in a dict if they have names. The reaction fires at its rate
            times the result, as long as its reactants are there.

    >>> birth_and_decay = jaxmc.models.ReactionNetwork([[0], [1]], [[1], [0]], [4, 2])
    >>> birth_and_decay.transitions(jnp.array([3]))[1].tolist()
    [4.0, 6.0]
    >>> enzyme = jaxmc.models.ReactionNetwork(
    ...     [{"S": 1}], [{"P": 1}], [10], species=["S", "P"], initial={"S": 3},
    ...     rate_laws={0: lambda n: n["S"] / (1 + n["S"])},
    ... )
    >>> enzyme.transitions(enzyme.initial_state())[1].tolist()
    [7.5]
    """

    rates: Float[Array, " reactions"]
    initial: Int[Array, " species"]
    reactants: Table = eqx.field(static=True)
    products: Table = eqx.field(static=True)
    rate_laws: dict[int, Callable[[Any], Any]]
    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        reactants: Any,
        products: Any,
        rates: Any,
        *,
        initial: Any = None,
        species: Sequence[str] | None = None,
        rate_laws: Mapping[int, Callable[[Any], Any]] | None = None,
    ):
        self.names = names = _checked_names(species)
        reactants, products, initial = (_in_order(x, names) for x in (reactants, products, initial))
        if is_traced((reactants, products)):
            raise TypeError("reactants and products cannot be traced. Pass lists of integers.")
        used = check.whole("reactants", reactants, (None, len(names) or None))
        made = check.whole("products", products, used.shape)
        self.reactants, self.products = (tuple(map(tuple, x.tolist())) for x in (used, made))
        self.rates = check.rate("rates", rates, used.shape[:1])
        shape = used.shape[1:]
        self.initial = check.whole(
            "initial", np.zeros(shape) if initial is None else initial, shape
        )
        self.rate_laws = _checked_laws({} if rate_laws is None else rate_laws, len(used))

    def species(self, name: str) -> Callable[[Array], Int[Array, ""]]:
        """The reward that counts the molecules of one species."""
        position = _position(name, self.names)
        return lambda counts: counts[position]

    def initial_state(self) -> Int[Array, " species"]:
        return jnp.asarray(self.initial)

    def transitions(
        self, counts: Array
    ) -> tuple[Int[Array, "reactions species"], Float[Array, " reactions"]]:
        used = np.array(self.reactants, np.int32)
        ends, amounts, rates = used.cumsum(1), counts.astype(float), self.rates
        for molecule in range(ends.max()):
            # The species of each reaction's next molecule, and how many of it came before.
            species, is_used = np.argmax(ends > molecule, 1), ends[:, -1] > molecule
            taken = is_used * (molecule - (ends - used)[np.arange(len(used)), species])
            rates = rates * jnp.where(is_used, (amounts[species] - taken) * (1 / (taken + 1)), 1)
        if self.names and self.rate_laws:
            amounts = dict(zip(self.names, amounts, strict=True))
        for reaction, law in self.rate_laws.items():
            if jnp.shape(factor := law(amounts)) != ():
                raise TypeError(f"rate_laws[{reaction}] must return one number, not an array.")
            factor = jnp.where(jnp.all(counts >= used[reaction]), factor, 0)
            rates = jnp.where(np.arange(len(used)) == reaction, self.rates * factor, rates)
        return counts + (np.array(self.products, np.int32) - used), jnp.asarray(rates)


def _checked_names(species: Any) -> tuple[str, ...]:
    names = () if species is None else tuple(species)
    if isinstance(species, str | set) or not all(isinstance(x, str) for x in names):
        raise TypeError(f'species must be a list of names such as ["A", "B"], not {species!r}.')
    if len(set(names)) < len(names):
        raise ValueError(f"species has a name twice: {names}. Give each its own.")
    return tuple(map(str, names))


def _checked_laws(laws: Any, count: int) -> dict[int, Callable[[Any], Any]]:
    if not isinstance(laws, Mapping) or not all(map(callable, laws.values())):
        raise TypeError(
            f"rate_laws must be a dict from a reaction's number to a function: {laws!r}."
        )
    for reaction in laws.keys() - range(count):
        raise ValueError(f"rate_laws has {reaction!r}, but the reactions are 0 to {count - 1}.")
    return {int(reaction): law for reaction, law in laws.items()}


def _position(name: str, names: tuple[str, ...]) -> int:
    if name not in names:
        known = f"They are {', '.join(names)}." if names else "Name them with species=[...]."
        raise ValueError(f"No species is called {name!r}. {known}")
    return names.index(name)


def _in_order(amounts: Any, names: tuple[str, ...]) -> Any:
    """With each dict of amounts as a list."""
    if isinstance(amounts, Mapping):
        by_position = {_position(name, names): x for name, x in amounts.items()}
        return [by_position.get(position, 0) for position in range(len(names))]
    if isinstance(amounts, list | tuple):
        return [_in_order(x, names) for x in amounts]
    return by_label(amounts, names)
