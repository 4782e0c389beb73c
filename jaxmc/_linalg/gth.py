"""Dense elimination without subtraction (Grassmann, Taksar and Heyman, 1985).

Each pivot is formed as the sum of the rates that leave its state, where LU would subtract
those that return. Every entry of the result thus keeps its relative accuracy.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

PANEL = 32


def occupancy(
    rates: Float[Array, "n n"], leaks: Float[Array, " n"], used: Int[Array, ""] | None = None
) -> Float[Array, "n n"]:
    """The mean time spent in state j, from state i, before leaking away.

    That is the inverse of `diag(leaks + rates.sum(1)) - rates`; the diagonal of `rates`
    is ignored. Above `PANEL`, the size must be a multiple of it. States from `used`
    on are padding, whose entries in the result mean nothing.
    """
    size = len(leaks)
    if size <= PANEL:
        return _by_states(rates, leaks)
    index = jnp.arange(size)

    def eliminate(panel: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
        """Gauss-Jordan in place: columns already passed hold the inverse."""
        table, leaks = both
        first = panel * PANEL
        here = (index >= first) & (index < first + PANEL)
        rows = lax.dynamic_slice_in_dim(table, first, PANEL)
        own_leaks = lax.dynamic_slice_in_dim(leaks, first, PANEL)
        onward = jnp.sum(jnp.where(index >= first + PANEL, rows, 0), axis=1)
        inverse = _by_states(lax.dynamic_slice_in_dim(rows, first, PANEL, 1), own_leaks + onward)
        rows = product(inverse, lax.dynamic_update_slice_in_dim(rows, jnp.eye(PANEL), first, 1))
        columns = lax.dynamic_slice_in_dim(table, first, PANEL, 1)
        table = jnp.where(here, 0, table) + product(columns, rows)
        leaks = leaks + product(columns, product(inverse, own_leaks))
        return lax.dynamic_update_slice_in_dim(table, rows, first, 0), leaks

    limit = size if used is None else used

    def unless_padding(panel: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
        return lax.cond(panel * PANEL < limit, eliminate, lambda _, both: both, panel, both)

    step = eliminate if size <= 4 * PANEL else unless_padding
    return lax.fori_loop(0, size // PANEL, step, (rates, leaks))[0]


def _by_states(rates: Array, leaks: Array) -> Array:
    index = jnp.arange(len(leaks))

    def eliminate(state: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
        table, leaks = both
        row, column, leak = (
            lax.dynamic_index_in_dim(x, state, axis, False, allow_negative_indices=False)
            for x, axis in [(table, 0), (table, 1), (leaks, 0)]
        )
        here = index == state
        pivot = leak + jnp.sum(jnp.where(index > state, row, 0))
        row = jnp.where(here, 1, row) / pivot
        table = jnp.where(here[:, None], row, jnp.where(here, 0, table) + column[:, None] * row)
        return table, leaks + column * (leak / pivot)

    return lax.fori_loop(0, len(leaks), eliminate, (rates, leaks))[0]


def padded_size(size: int) -> int:
    return size if size <= PANEL else -(-size // PANEL) * PANEL


def occupancy_until(rates: Float[Array, "n n"], is_home: Bool[Array, " n"]) -> Float[Array, "n n"]:
    """The mean time spent in j, from i, before reaching a home. Any size will do."""
    size = len(rates)
    spare, away = padded_size(size) - size, ~is_home
    inside = away[:, None] & away
    leaks = jnp.pad(jnp.where(away, jnp.sum(rates * is_home, 1), 1), (0, spare), constant_values=1)
    times = occupancy(jnp.pad(jnp.where(inside, rates, 0), (0, spare)), leaks)
    return jnp.where(inside, times[:size, :size], 0)


def product(left: Array, right: Array) -> Array:
    """A matrix product at full precision, which accelerators do not give by default."""
    return jnp.linalg.matmul(left, right, precision=lax.Precision.HIGHEST)
