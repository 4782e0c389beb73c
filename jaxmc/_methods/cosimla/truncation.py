"""Choosing the finite set of states on which COSIMLA does its algebra."""

import contextlib
from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._core import chain, states
from ..._core.chain import Chain, EventChain
from ..._core.checks import check_count, is_traced, is_transformed
from ..._core.originals import in_full
from ..._core.settings import standard_settings
from ..._core.status import Status, first_failure, flag
from ..._core.types import State
from ..._engine.compile import eagerly, on_host
from ..._linalg import sparse
from ..._linalg.arrays import at_each, computed
from ..._linalg.coding import Lookup, decode
from ..._linalg.edges import Edges, closed_classes
from ..._linalg.explore import Explorer, Graph, event_rates, refined
from ..._linalg.layout import Layout, TooWide, arrange
from ..._linalg.listable import check_listable, concrete, known_start, outside_jit
from ..._linalg.long_run import mergeable
from ..shared.rewards import trace_predicate

MAX_STATES = 500_000
# For the statuses that `evaluate` gives.
FAULTS = {
    Status.INVALID_TRUNCATION: "At state {state} the model has a transition that it lacked when it "
    "was truncated. Call jaxmc.truncate again, with no rate at 0 that may grow.",
    Status.INVALID_HOLDING_TIME: "The holding time at state {state} is 0, negative or not finite. "
    "A solver needs it above 0; regenerative allows 0.",
}
_MAX_ROUNDS = 60


@final
class Truncation(eqx.Module):
    """A finite set of states, with the structure that COSIMLA needs.

    It holds no rates. It serves any model with the same transitions enabled, so it can be
    passed into `jit` and `vmap` while the parameters change.

    Attributes:
        states: The states in the set, sorted and stacked along a leading axis.
        exit_states: The states outside that one transition can reach.
    """

    states: State
    exit_states: State
    # The number of each event's next state, exits after the set; -1 if it is disabled.
    _targets: Int[Array, "states events"]
    _layout: Layout
    _lookup: Lookup
    # Where the layout's exits that are not real ones lead.
    _returns: Int[Array, " n"]
    # The default regeneration set.
    _core: Bool[Array, " states"]

    @property
    def num_states(self) -> int:
        return len(self._targets)

    @property
    def num_exits(self) -> int:
        return self._layout.num_exits - len(self._returns)

    def _layout_for(self, rates: Float[Array, " events"]) -> Layout:
        """With narrow levels joined, if the rates are NumPy's."""
        if is_traced(rates):
            return self._layout
        edges = Edges.of_table(np.asarray(self._targets))
        return arrange(edges, self.num_exits, closed_classes(edges), mergeable(edges, rates))[0]

    def __repr__(self) -> str:
        return f"Truncation({self.num_states:,} states, {self.num_exits:,} exit states)"


@standard_settings()
def truncate(
    model: Chain,
    inside: Callable[[State], Any] | int,
    *,
    start: Any = None,
    max_states: int = MAX_STATES,
) -> Truncation:
    """List a finite set of a model's states, and the states by which the chain leaves it.

    It runs on the host, outside `jit` and `vmap`.

    >>> jaxmc.truncate(jaxmc.models.MM1(1.0, 2.0), lambda jobs: jobs <= 20)
    Truncation(21 states, 1 exit states)

    Args:
        model: A `DTMC` or `CTMC` whose state is made of integers or booleans.
        inside: A predicate, for the states that can be reached without leaving it; or a
            number, for that many states that seem likeliest in the long run.
        start: Where the search begins. By default, the model's initial state.
        max_states: A predicate that admits more states than this is an error.
    """
    model = check_listable(model, "truncate")
    cap = check_count("max_states", max_states)
    plain, (starts, _) = known_start(model, start, "truncate")
    first, admits = jax.tree.map(lambda x: x[0], starts), None
    if callable(inside):
        admits = concrete(trace_predicate("inside", inside, state=first), "truncate")
    else:
        cap = check_count("inside", inside, maximum=cap)
    with outside_jit():
        explorer = Explorer(plain, starts, admits)
        return _build(
            explorer, _likeliest(explorer, cap) if admits is None else _admitted(explorer, cap)
        )


def precise_rates(truncation: Truncation, model: EventChain) -> Float[Any, "states events"] | None:
    """On a direct call, the rates in float64.

    In float32 one such as `1 - (1 - p) ** n` keeps few digits, which no error bar would show.
    """
    if is_transformed():
        return None
    # Code that fixes its own dtypes may not run in float64.
    with contextlib.suppress(TypeError, ValueError), jax.enable_x64(True):
        return on_host(_refined_rates, in_full(model), truncation.states)
    return None


def _refined_rates(model: EventChain, stacked: State) -> Float[Array, "states events"]:
    def rates(model: EventChain, state: State) -> Array:
        return event_rates(model, state)[1]

    return jax.vmap(lambda x: refined(rates(model, x), rates, model, x))(stacked)


def evaluate(
    truncation: Truncation, model: Any, precise: Array | None
) -> tuple[Float[Array, "states events"], State, Int[Array, ""], State]:
    """The rates and next states in the truncation, their status, and a state that shows it.

    The rates take their values from `precise`, and keep their own derivatives.
    """
    known = jax.tree.map(lambda *x: jnp.concatenate(x), truncation.states, truncation.exit_states)

    def at(state: State, targets: Array) -> tuple[Array, State, Array]:
        next_states, rates = event_rates(model, state)
        same = jax.vmap(states.equal)(next_states, jax.tree.map(lambda x: x[targets], known))
        status = first_failure(
            flag(chain.has_invalid_weights(model, state), Status.INVALID_TRANSITIONS),
            flag(~jnp.all(jnp.isfinite(rates)), Status.INVALID_HOLDING_TIME),
            flag(jnp.any((rates > 0) & ~(same & (targets >= 0))), Status.INVALID_TRUNCATION),
        )
        return rates, next_states, status

    rates, next_states, statuses = jax.vmap(at)(truncation.states, truncation._targets)
    if precise is not None:
        moved = precise + (rates - jax.lax.stop_gradient(rates))
        rates = jnp.where((rates > 0) & (precise > 0), moved, rates)
    worst = jnp.argmax(statuses != Status.OK)
    return rates, next_states, statuses[worst], jax.tree.map(lambda x: x[worst], truncation.states)


def check_fit(truncation: Truncation, model: EventChain) -> None:
    def form(tree: PyTree) -> PyTree:
        return jax.tree.structure(tree), [(x.shape[1:], x.dtype) for x in jax.tree.leaves(tree)]

    rows, weights = jax.eval_shape(lambda: chain.event_table(model, chain.start_state(model, None)))
    if form(truncation.states) != form(rows) or truncation._targets.shape[1] != weights.size:
        raise ValueError(
            "truncation was made for a model with other states or another number of events. "
            "Call jaxmc.truncate on this one."
        )


def regeneration_set(truncation: Truncation, regeneration: Any, like: State) -> Array:
    """A mask over the truncation. It is empty if a traced choice proves invalid."""
    if regeneration is None:
        return truncation._core
    if callable(regeneration):
        test = trace_predicate("regeneration", regeneration, state=like)
    else:
        state = eagerly(lambda: states.given_state("regeneration", regeneration, like))
        test = jax.tree_util.Partial(states.equal, state)
    inside, beyond = (
        computed(at_each, test, x) for x in (truncation.states, truncation.exit_states)
    )
    if is_traced(inside):
        return inside & ~jnp.any(beyond)
    if np.any(beyond):
        state = jax.tree.map(lambda x: x[np.argmax(beyond)], truncation.exit_states)
        raise ValueError(
            f"regeneration must lie inside the truncation, but includes {states.describe(state)}, "
            "which is outside. Narrow it, or widen the truncation."
        )
    if not np.any(inside):
        raise ValueError(
            "regeneration includes no state of the truncation. Widen it, or leave it out to "
            "have one chosen."
        )
    return inside


def _admitted(explorer: Explorer, cap: int) -> Graph:
    graph = explorer.whole_graph(
        cap,
        f"The predicate admits more than {cap:,} states, and perhaps infinitely many. "
        "Bound every component of the state, or raise max_states in jaxmc.truncate.",
    )
    for number in np.setdiff1d(explorer.starts, graph.numbers[: graph.edges.size]):
        raise ValueError(
            f"The search starts at state {states.describe(explorer.states(number))}, which the "
            "predicate does not admit. Widen it, or pass a state inside as start=."
        )
    return graph


def _likeliest(explorer: Explorer, count: int) -> Graph:
    """Grow the set, keep where the chain lingers, and repeat until little changes."""
    kept, mass = explorer.starts[:1], np.ones(1)
    for _ in range(_MAX_ROUNDS):
        size = min(max(2 * len(kept), 16), count)
        graph = explorer.graph(explorer.search(kept, 2 * size))
        numbers = graph.numbers[: graph.edges.size]
        entering = np.zeros(numbers.max() + 1)
        entering[kept] = mass
        time = sparse.time_before_leaving(graph.edges, graph.weights, entering[numbers])
        best = np.argsort(-time, kind="stable")[:size]
        settled = np.isin(numbers[best], kept).mean() > 0.98
        kept, mass = numbers[best], time[best] / time.max()
        if settled:
            break
    return explorer.graph(kept)


def _build(explorer: Explorer, graph: Graph) -> Truncation:
    size, like = graph.edges.size, explorer.like
    rows, table = graph.rows, np.full((size, explorer.num_events), -1, np.int32)
    table[graph.edges.sources, graph.events] = graph.edges.targets
    num_exits, edges = len(rows) - size, Edges.of_table(table)
    classes = closed_classes(edges)
    if len(classes) > (0 if num_exits else 1):
        trap = states.describe(decode(rows[classes[-1][0]], like))
        raise ValueError(
            f"The chain is not irreducible: once at state {trap}, it never reaches some "
            "others. Pass a state of the class that you want as start= to jaxmc.truncate, or "
            "use stationary_distribution if the chain is finite."
        )
    core = sparse.far_from_exits(graph.edges, graph.weights) if num_exits else np.ones(size, bool)
    try:
        layout, returns = arrange(edges, num_exits, classes)
    except TooWide as error:
        raise ValueError(
            f"This truncation has {error.args[0]:,} states at one distance from its corner, "
            "too many for dense blocks. Choose fewer states: simulation covers the rest."
        ) from None
    inner, exits = (decode(x, like) for x in np.split(rows, [size]))
    tables = inner, exits, table, layout, Lookup(rows[:size].astype(int)), returns, core
    return Truncation(*jax.device_put(tables))
