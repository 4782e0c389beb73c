"""The exact long-run law of a finite chain."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ..._core import chain
from ..._core.chain import CTMC, Chain, EventChain, StartLaw
from ..._core.checks import check_count, is_traced, is_transformed, namespace
from ..._core.settings import standard_settings
from ..._core.states import one_like
from ..._core.status import SimulationError, Status
from ..._core.types import Reward, State
from ..._engine.compile import at_once, call_compiled, eagerly
from ..._engine.devices import Placement
from ..._engine.faults import describe_invalid_weights
from ..._engine.functions import TracedFunction
from ..._engine.sums import IN_ORDER, scatter_add
from ..._linalg.arrays import at_each, computed, widened, without_derivatives
from ..._linalg.coding import encode
from ..._linalg.edges import Edges, closed_classes, periods
from ..._linalg.explore import Explorer, Graph, event_rates
from ..._linalg.listable import check_listable, known_start, outside_jit
from ..._linalg.long_run import LongRun, arranged_law, dense_law, long_run, solve_on
from ...stats._ratio import align
from ..cosimla.truncation import FAULTS, MAX_STATES, Truncation, check_fit, evaluate, precise_rates
from ..evidence.evidence import Evidence
from ..shared.failures import raise_unless_ok
from ..shared.rewards import as_fraction, map_reward, weighted_sum

MAX_LISTED, _MAX_DENSE = 6_000_000, 2048


@final
class Distribution(eqx.Module):
    """The long-run law of a finite chain.

    Attributes:
        states: The states, sorted and stacked along a leading axis.
        probabilities: The long-run share of time in each.
        recurrent_classes: The closed classes, each an array of positions in `states`.
        periods: The period of each class: 1 in continuous time.
        period: The least common multiple of the periods of the classes within reach.
    """

    states: State
    probabilities: Float[Array, " states"]
    recurrent_classes: tuple[np.ndarray, ...] | None
    periods: tuple[int, ...] | None = eqx.field(static=True)
    period: int | None = eqx.field(static=True)
    _edges: tuple[Any, Any, Float[Any, " edges"]] = eqx.field(repr=False)

    def expect(self, reward: Reward) -> PyTree[Float[Array, "..."]]:
        """The long-run mean of a reward, which takes the forms that `regenerative`'s does."""
        above, below = as_fraction(reward, None, "denominator")
        return at_once(ratio, self._mean(above), None if below is None else self._mean(below))

    def _mean(self, reward: Reward, of: Callable[[Any], Any] = lambda x: x) -> PyTree:
        """The mean of `of(reward)`, which outside a transformation is in NumPy."""
        law = self.states, self.probabilities, self._edges
        law = jax.tree.map(jnp.asarray, law) if is_transformed() else widened(law)
        states, probabilities, (sources, targets, rates) = law

        def mean(function: Any, weights: Array, *places: Any) -> PyTree:
            function = TracedFunction(function, *[one_like(states)] * len(places), sources=[reward])
            points = (jax.tree.map(lambda x, at=at: x[at], states) for at in places)
            values = jax.tree.map(of, computed(at_each, function, *points))
            return (centred_mean if len(places) == 1 else weighted_sum)(weights, values)

        return map_reward(
            "reward",
            reward,
            lambda function: mean(function, probabilities, slice(None)),
            lambda function: mean(function, probabilities[sources] * rates, sources, targets),
        )


def centred_mean(chances: Float[Array, " n"], values: PyTree) -> PyTree:
    """The slopes of chances sum to 0 only up to rounding, which a large mean would magnify."""
    means = weighted_sum(chances, values)
    if not is_traced(chances):
        return means
    centres = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), jax.lax.stop_gradient(means))
    rest = weighted_sum(chances, jax.tree.map(jnp.subtract, values, centres))
    return jax.tree.map(jnp.add, centres, rest)


def ratio(means: PyTree, below: PyTree | None) -> PyTree:
    return means if below is None else jax.tree.map(jnp.divide, means, align(below, means, 0))


@standard_settings()
def stationary_distribution(
    model: Chain,
    *,
    start: Any = None,
    max_states: int | None = None,
    truncation: Truncation | None = None,
) -> Distribution:
    """Solve for the long-run share of time in each state of a finite chain.

    The chain may be periodic or reducible: the result is the time average from the start.
    It lists the states on the host, and solves in float64. A model traced by `jit` or `vmap`
    needs a matrix, or `truncation`; it then reports no classes, and a failure is NaN.

    >>> law = jaxmc.stationary_distribution(jaxmc.models.MMc(1.0, 1.0, capacity=3))
    >>> law.probabilities.tolist(), float(law.expect(lambda jobs: jobs))
    ([0.25, 0.25, 0.25, 0.25], 1.5)

    Args:
        model: A `DTMC` or `CTMC` whose state is made of integers or booleans.
        start: The first state, or a distribution. By default, the model's own.
        max_states: A chain that reaches more states than this is an error. By default, 6
            million; or 500,000 if some event can fire without end.
        truncation: The result of `truncate` with no exit state, to reuse its list. It must
            hold the start.

    Returns:
        A `Distribution` over the states within reach, or over all rows of a matrix.
    """
    model = check_listable(model, "stationary_distribution")
    cap = None if max_states is None else check_count("max_states", max_states)
    if truncation is not None:
        return _on_truncation(model, truncation, start)
    if is_traced(without_derivatives((model, start))) and model._matrix() is not None:
        return _on_traced_matrix(model, start)

    plain, first = known_start(model, start, "stationary_distribution")
    with outside_jit():
        matrix = plain._matrix()
        listing = None if matrix is None else Listing.of_matrix(plain, matrix, first)
    if listing is None:
        listing = _searched(model, plain, first, cap)
    elif is_traced(model):
        listing = listing._replace(rates=widened(model._matrix()[3]))  # pyright: ignore[reportOptionalSubscript]
    return solved(model, listing)[0]


def _searched(model: EventChain, plain: EventChain, first: StartLaw, cap: int | None) -> "Listing":
    """The states that `plain` reaches, with the rates of `model`, which may have derivatives."""
    with outside_jit():
        explorer = Explorer(plain, first.states, in_float64=not is_transformed())
        cap = cap or default_cap(plain, explorer)
        graph = explorer.whole_graph(
            cap,
            f"The chain reaches more than {cap:,} states, and perhaps infinitely many. Use "
            "jaxmc.cosimla, which needs only some of them, or raise max_states.",
        )
        listing = Listing.of_graph(explorer, graph, first.probabilities)
    if not is_transformed():
        return listing
    rates = call_compiled(_rates, Placement(None).for_lanes(1), model=model, states=listing.states)
    return listing._replace(rates=widened(rates)[graph.edges.sources, graph.events])


def default_cap(model: EventChain, explorer: Explorer) -> int:
    """A chain that looks infinite is given up on sooner. It lists the first states to see."""
    is_ample = explorer.exhaust(MAX_STATES) or looks_infinite(model, explorer)
    return MAX_STATES if is_ample else MAX_LISTED


def looks_infinite(model: EventChain, explorer: Explorer) -> bool:
    """Whether an event can fire without end, from the first or the last state that was listed."""
    ends = [explorer.states(x) for x in explorer.expanded[[0, -1]]]
    return any(map(Evidence(model, ends[0]).is_unbounded, ends))


class Listing(NamedTuple):
    """A finite chain."""

    states: State
    edges: Edges
    rates: Any
    start: np.ndarray  # The chance of each state.

    @staticmethod
    def of_graph(explorer: Explorer, graph: Graph, chances: Any) -> "Listing":
        size = graph.edges.size
        start = np.bincount(explorer.starts, chances, graph.numbers.max() + 1)[graph.numbers[:size]]
        return Listing(explorer.states(graph.numbers[:size]), graph.edges, graph.rates, start)

    @staticmethod
    def of_matrix(model: EventChain, matrix: Any, first: StartLaw) -> "Listing":
        (size, sources, targets, rates), starts = matrix, first.states
        for start in starts[np.isnan(rates).any() | (starts < 0) | (starts >= size)]:
            message = describe_invalid_weights(model, start)
            raise SimulationError(message, Status.INVALID_TRANSITIONS)
        edges = Edges(size, sources, targets, np.arange(len(rates))).where(rates > 0)
        start = np.bincount(starts, first.probabilities, size)
        return Listing(np.arange(size, dtype=starts.dtype), edges, widened(rates), start)


def solved(model: Chain, listing: Listing) -> tuple[Distribution, LongRun]:
    states, edges, rates, start = listing
    classes = closed_classes(edges)
    law, reached, *_ = solution = long_run(edges, rates, classes, start)
    if not is_traced(is_finite := namespace(law).isfinite(law).all()) and not is_finite:
        raise SimulationError(
            "The elimination overflowed: the chain's rates, or its holding times, span more "
            "than a float can hold. Use float64; or if a holding time is 0, steady_state.",
            Status.NOT_FINITE,
        )
    lengths = [1] * len(classes) if isinstance(model, CTMC) else periods(edges, classes)
    period = math.lcm(*(lengths[number] for number in reached))
    moves = edges.sources, edges.targets, rates[edges.events]
    with outside_jit():
        states, law = jax.device_put(states), law if is_traced(law) else jax.device_put(law)
    return Distribution(states, law, tuple(classes), tuple(lengths), period, moves), solution


def _on_truncation(model: EventChain, truncation: Truncation, start: Any) -> Distribution:
    if not isinstance(truncation, Truncation) or truncation.num_exits:
        raise ValueError(
            "truncation must come from jaxmc.truncate and hold the whole chain, with no exit "
            "state. For part of a chain, use cosimla."
        )
    check_fit(truncation, model)
    rates, _, status, state = call_compiled(
        _evaluate, Placement(None).for_lanes(1), truncation, model, precise_rates(truncation, model)
    )
    if not is_traced(status):
        raise_unless_ok(status, state, model, FAULTS)
    is_inside = start is None or eagerly(lambda: _starts_inside(model, truncation, start))
    if not is_traced(is_inside) and not is_inside:
        raise ValueError(
            "start lies outside the truncation, and may lead to another class of states. Pass it "
            "as start= to jaxmc.truncate too."
        )
    sources, rates = np.arange(rates.size) // rates.shape[1], widened(rates).ravel()
    law = solve_on(
        truncation._layout_for(rates),
        arranged_law,
        rates,
        returns=widened(truncation._returns),
        groups=np.zeros(truncation.num_states, int),
        count=1,
    ).at_scale(0)
    if is_traced((law, is_inside)):
        law = law * jnp.where((status == Status.OK) & is_inside, 1, jnp.nan)
    elif np.isfinite(law).all():
        law = jax.device_put(law)
    else:
        raise SimulationError(
            "The law is not finite. Either a rate has become 0 since jaxmc.truncate and traps the "
            "chain, or the rates span more than a float can hold. Leave truncation out.",
            Status.NOT_FINITE,
        )
    moves = sources, widened(truncation._targets).ravel(), rates
    return Distribution(truncation.states, law, None, None, None, moves)


def _starts_inside(model: EventChain, truncation: Truncation, start: Any) -> Bool[Array, ""]:
    def is_inside(state: Any) -> Array:
        return truncation._lookup(encode(chain.start_state(model, state))) >= 0

    if (law := model._start_law(start)) is None:
        return is_inside(start)
    return jnp.all(jax.vmap(is_inside)(law.states) | (law.probabilities == 0))


def _evaluate(_: Placement, *arguments: Any) -> tuple[Any, ...]:
    return evaluate(*arguments)


def _on_traced_matrix(model: Any, start: Any) -> Distribution:
    size, sources, targets, rates = model._matrix()
    if size > _MAX_DENSE:
        raise ValueError(
            f"A traced matrix is solved densely, for up to {_MAX_DENSE:,} states. Call "
            "jaxmc.truncate outside jit and vmap, and pass the result as truncation=."
        )
    first, start = model._start_law(start), chain.start_state(model, start)
    states, chances = (start, 1.0) if first is None else first
    with IN_ORDER(None):
        matrix = scatter_add(jnp.zeros((size, size)), (sources, targets), rates)
    law = dense_law(matrix, jnp.zeros(size).at[states].add(chances))
    law = law * jnp.where(chain.has_invalid_weights(model, start), jnp.nan, 1)
    return Distribution(
        jnp.arange(size, dtype=start.dtype), law, None, None, None, (sources, targets, rates)
    )


def _rates(_: Placement, *, model: EventChain, states: State) -> Float[Array, "states events"]:
    return jax.vmap(lambda state: event_rates(model, state)[1])(states)
