"""The exact long-run law of a finite chain, whatever its classes."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._core.checks import is_traced, namespace
from .._core.settings import standard_settings
from .._core.status import SimulationError
from .._engine.deadline import waited_for
from . import sparse
from .arrays import add_at, max_by, product, sum_by, widened, without_derivatives
from .blocks import Factors, Returns
from .circuit import entering, exit_shares
from .edges import Edges, distances
from .gth import PANEL, occupancy_until
from .layout import Layout, TooWide, arrange
from .scaled import Scaled

# NumPy takes about a millisecond for a panel. The most take as long as compiling.
_FEW_PANELS, _MOST_PANELS = 500, 6000


class LongRun(NamedTuple):
    """A solution.

    Attributes:
        law: The long-run share of time in each state.
        reached: The closed classes within reach.
        log_times: Of each state's share of the time in its class; or, if the chain has a choice
            of classes, of a transient state's total time. None if the rates are traced.
        error: A bound on the sum of the law's errors, if they are not all relative.
    """

    law: Float[Array, " states"]
    reached: np.ndarray
    log_times: Any
    error: float


def long_run(
    edges: Edges, rates: Float[Any, " events"], classes: list[np.ndarray], start: np.ndarray
) -> LongRun:
    """From the law `start`. Known rates are NumPy's float64, as the result then is."""
    label = np.full(edges.size, -1)
    label[np.concatenate(classes)] = np.repeat(np.arange(len(classes)), list(map(len, classes)))
    within_reach = label >= 0
    if len(classes) > 1:
        within_reach = distances(edges, np.flatnonzero(start)) >= 0
    reached = np.unique(label[within_reach & (label >= 0)])
    recurrent = np.flatnonzero(np.isin(label, reached))
    members = [np.searchsorted(recurrent, classes[number]) for number in reached]
    groups = np.searchsorted(reached, label[recurrent])
    shares, error = _within_classes(edges.among(recurrent), rates, members, groups)
    law, times = shares.at_scale(0), [(recurrent, shares)]
    if len(reached) > 1:
        chances = np.bincount(label[recurrent], start[recurrent], len(classes))
        if len(transient := np.flatnonzero(within_reach & (label < 0))):
            edges = edges.among(transient)
            time, more = time_until_exit(edges, rates, start[transient])
            flows, ends = flows_out(edges, rates, time)
            chances = chances + sum_by(flows, label[ends], len(classes))
            times, error = [*times, (transient, time)], error + more
        law = law * (chances / chances.sum())[label[recurrent]]
    logs = None
    if not is_traced(rates):
        logs = np.full(len(label), -np.inf)
        for states, time in times:
            logs[states] = time.log()
    return LongRun(add_at(np.zeros(len(label), law.dtype), recurrent, law), reached, logs, error)


def time_until_exit(edges: Edges, rates: Any, entering: np.ndarray) -> tuple[Scaled, float]:
    """The time in each state of a chain that is sure to leave, and the error as in `LongRun`."""
    edges = edges._replace(targets=np.minimum(edges.targets, edges.size))

    def by_blocks() -> tuple[Layout, Callable[..., Scaled], dict[str, Any]]:
        return Layout(edges, 1, mergeable(edges, rates)), _occupancy, {"entering": entering}

    sparsely = functools.partial(sparse.occupancy, edges, rates, entering)
    time, error = _solved(by_blocks, sparsely, rates, edges.size)
    if not is_traced(time) and not np.isfinite(time.values).all():
        with contextlib.suppress(TooWide):
            time = _by_restarting(edges, rates, entering)
    return time, error


def _by_restarting(edges: Edges, rates: Any, entering: np.ndarray) -> Scaled:
    """The time until exit, from the law of the chain that starts afresh on leaving.

    Blocks find a law even where a well takes longer to leave than a float can hold.
    """
    size, firsts = edges.size, np.flatnonzero(entering)
    events = len(rates) + np.arange(len(firsts))
    closed = edges._replace(size=size + 1).plus(np.full(len(firsts), size), firsts, events)
    rates, groups = np.append(rates, entering[firsts]), np.zeros(size + 1, int)
    layout, returns = arrange(closed, 0, [np.arange(size + 1)], mergeable(closed, rates))
    law = solve_on(layout, arranged_law, rates, returns=returns, groups=groups, count=1)
    return Scaled(law.values[:size] / law.values[size], law.exponent[:size] - law.exponent[size])


def flows_out(edges: Edges, rates: Any, time: Scaled) -> tuple[Array, np.ndarray]:
    """The chance to leave by each edge out of a set from `Edges.among`, and where it leads."""
    _, sources, targets, events = edges.exits()
    flows = Scaled(time.values[sources] * rates[events], time.exponent[sources])
    return flows.at_scale(0), targets


def _within_classes(
    edges: Edges, rates: Array, classes: list[np.ndarray], groups: np.ndarray
) -> tuple[Scaled, float]:
    """The stationary law of each class, given that all states lie in one."""
    if len(classes) == edges.size:
        return Scaled.of(np.ones(edges.size)), 0
    if edges.size <= (merged := mergeable(edges, rates)):
        time = _time_in_cycles(edges, rates, classes)
        return Scaled.of(time / np.bincount(groups, time)[groups]), 0

    def by_blocks() -> tuple[Layout, Callable[..., Scaled], dict[str, Any]]:
        logs = None
        if is_traced(rates) and not is_traced(known := without_derivatives(rates)):
            logs = _within_classes(edges, widened(known), classes, groups)[0].log()
        layout, returns = arrange(edges, 0, classes, merged, logs)
        return layout, arranged_law, {"returns": returns, "groups": groups, "count": len(classes)}

    def sparsely() -> tuple[np.ndarray, float]:
        time, error = sparse.time_in_cycles(edges, rates, classes)  # pyright: ignore[reportArgumentType]
        return time / np.bincount(groups, time)[groups], error

    return _solved(by_blocks, sparsely, rates, edges.size)


def _time_in_cycles(edges: Edges, rates: Any, classes: list[np.ndarray]) -> np.ndarray:
    """Like `sparse.time_in_cycles`, for states so few that laying them out would take longer."""
    matrix: Any = np.zeros((edges.size, edges.size))
    np.add.at(matrix, (edges.sources, edges.targets), rates[edges.events])
    is_home: Any = np.isin(np.arange(edges.size), [states[0] for states in classes])
    with np.errstate(all="ignore"):
        return is_home + is_home @ matrix @ occupancy_until(matrix, is_home)


def _solved(
    by_blocks: Callable[[], Any], sparsely: Callable[[], Any], rates: Array, size: int
) -> Any:
    """Blocks are accurate for any rates. If they would be slow, a sparse solver has a try first."""

    @functools.cache
    def blocks() -> Any:
        with contextlib.suppress(TooWide):
            return by_blocks()

    if is_traced(rates):
        if blocks() is None:
            raise TypeError(
                "This chain is too wide for dense blocks, and the sparse solver that takes their "
                "place cannot be differentiated. Make the model smaller."
            )
    elif size > PANEL * _FEW_PANELS or blocks() is None or _panels(blocks()[0]) > _FEW_PANELS:
        try:
            time, error = sparsely()
            return Scaled.of(time), error
        except SimulationError:
            if blocks() is None:
                raise
    layout, solve, others = blocks()
    return solve_on(layout, solve, rates, **others), 0


def mergeable(edges: Edges, rates: Array) -> int:
    """How many states may share a level, and so a power of two, to shorten NumPy's loops."""
    if is_traced(rates) or edges.size > PANEL * _MOST_PANELS:
        return 1
    decades = np.log10(np.append(rates[rates > 0], 1))
    return int(min(PANEL, 250 / (np.ptp(decades) + np.log10(PANEL))))


def solve_on(layout: Layout, solve: Callable[..., Any], rates: Array, **others: Any) -> Any:
    """`solve(layout, rates, **others)`: in NumPy if it can be, unless compiling is quicker."""
    if is_traced((layout, rates)):
        return eqx.filter_jit(solve)(layout, rates, **others)

    def run(program: Callable[..., Any]) -> Any:
        with np.errstate(all="ignore"), jax.enable_x64(True), jax.core.eval_context():
            return jax.device_get(program(layout, rates, **others))

    if _panels(layout) <= _MOST_PANELS:
        return run(solve)
    return waited_for(standard_settings()(lambda: run(eqx.filter_jit(solve))))


def _panels(layout: Layout) -> float:
    shapes = [segment.states.shape for segment in layout.segments]
    return sum(height * (0.25 + width / PANEL * (1 + width**2 / 1e5)) for height, width in shapes)


def arranged_law(
    layout: Layout, rates: Array, returns: Int[Array, " exits"], groups: Array, count: int
) -> Scaled:
    """The law of each of `count` closed classes, from what `arrange` gave."""
    xp, factors = namespace(rates), Factors(layout, rates)
    back = Returns(xp.arange(len(returns)), returns, xp.ones(len(returns)))
    shares = exit_shares(factors, back)[0] if count == 1 else back.weights
    time = factors.occupancy(entering(factors, back, shares))
    top = max_by(time.magnitude(), groups, count)[groups]
    totals = sum_by(time.at_scale(top), groups, count)[groups]
    return Scaled(time.values / totals, time.exponent - top)


@jax.jit
def dense_law(rates: Float[Array, "n n"], start: Float[Array, " n"]) -> Float[Array, " n"]:
    """`long_run` for a traced matrix, whose classes must be found by arithmetic."""
    size = len(rates)
    reach = (rates > 0) | jnp.eye(size, dtype=bool)
    for _ in range(size.bit_length()):
        reach = product(reach.astype(float), reach.astype(float)) > 0

    def homes(merits: Any) -> Array:
        best = jnp.argmax(jnp.where(reach, merits, -1), 1)
        return jnp.all(reach <= reach.T, 1) & (best == jnp.arange(size))

    # Each class's likeliest state: the slopes of times between visits to a rare one would cancel.
    fixed, is_home = jax.lax.stop_gradient(rates), homes(1)
    away = product(product(is_home * 1.0, fixed), occupancy_until(fixed, is_home))
    is_home = homes(is_home + away)
    times = occupancy_until(rates, is_home)
    absorbed = start + product(product(start, times), rates)
    cycles = jnp.eye(size) + product(rates, times)
    return product(jnp.where(is_home, absorbed, 0) / cycles.sum(1), cycles)


def _occupancy(layout: Layout, rates: Array, entering: Array) -> Scaled:
    return Factors(layout, rates).occupancy(entering)
