"""What a prediction asks, checked and traced."""

from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree, Real

from ..._core import chain, states
from ..._core.chain import Chain
from ..._core.checks import check_count, is_traced
from ..._core.comparisons import check_comparisons
from ..._core.types import State
from ..._engine.functions import TracedFunction
from ..shared.rewards import as_floats, check_function, flatten
from .futures import step_bits

_MAX_PATHS = 2**16


class Axes(NamedTuple):
    """The leading axes of the answer: each shape is () or (n,)."""

    observed: tuple[int, ...]
    horizons: tuple[int, ...]


@final
class Question(eqx.Module):
    """The forecast k_t(y) of equation (2), with t the `horizons` and y the `observed` values."""

    model: Chain
    observe: TracedFunction
    observed: PyTree  # With a leading axis.
    target: TracedFunction
    horizons: Real[Any, " horizons"]
    num_paths: Int[Any, ""]
    # The longest horizon, in steps; 0 for a timed chain, all of whose futures are fresh.
    reach: int
    # Whether to sum each of three paths apart, to see how their number matters.
    is_pilot: bool
    axes: Axes

    # A lane's position is its state here, and holds a score too in a `ScoredQuestion`.

    def begin(self, state: State) -> PyTree:
        return state

    def state(self, position: PyTree) -> State:
        return position

    def step(self, key: PRNGKeyArray, position: PyTree) -> PyTree:
        return chain.checked_step(self.model, key, position)

    def restart(self, position: PyTree, following: PyTree) -> PyTree:
        """Where the next cycle starts, after this transition."""
        return following

    def weighted(self, position: PyTree, power: Array | float) -> PyTree:
        return position

    def targets(self, position: PyTree) -> Float[Array, " k"]:
        return flatten(self.target(position))

    def matches(self, state: State) -> Bool[Array, " observed"]:
        return jax.vmap(states.equal, (None, 0))(self.observe(state), self.observed)


def ask(
    model: Chain,
    *,
    observe: Any,
    observed: Any,
    horizon: Any,
    num_paths: Any,
    target: Any,
    num_lanes: int,
    is_pilot: bool = False,
) -> Question:
    chain.check_model(model)
    like, target = chain.start_state(model, None), observe if target is None else target
    check_function("observe", observe, ("state",))
    check_function("target", target, ("state",))

    def checked(name: str, function: Any, state: State) -> PyTree:
        result = function(state)
        check_comparisons(name, function, state)
        return result

    seen = TracedFunction(lambda x: checked("observe", observe, x), like, sources=[observe])
    values, several = _observed_values(observed, seen.results)
    is_timed = chain.defines(model, "holding_time")
    horizons = _horizons(horizon, is_timed, 2 ** step_bits(num_lanes) // 2)
    return Question(
        model=model,
        observe=seen,
        observed=values,
        target=TracedFunction(
            lambda x: as_floats("target", checked("target", target, x)), like, sources=[target]
        ),
        horizons=horizons.ravel(),
        num_paths=np.int32(check_count("num_paths", num_paths, maximum=_MAX_PATHS)),
        reach=0 if is_timed else int(horizons.max()),
        is_pilot=is_pilot,
        axes=Axes(several, horizons.shape),
    )


def _observed_values(observed: Any, like: PyTree) -> tuple[PyTree, tuple[int, ...]]:
    """The values along a leading axis, and that axis if the user gave one."""
    first, structure = jax.tree.leaves(like)[0], jax.tree.structure(like)
    try:
        given = structure.flatten_up_to(observed)[0]
        shape = jnp.asarray(given).shape if is_traced(given) else np.shape(given)
    except (TypeError, ValueError):
        shape = ()  # `given_state` explains.
    several = shape[:1] if len(shape) == first.ndim + 1 and 0 not in shape else ()
    stacked = jax.tree.map(lambda x: jax.ShapeDtypeStruct(several + x.shape, x.dtype), like)
    values = states.given_state("observed", observed, stacked, owner="the result of observe")
    values = values if is_traced(values) else jax.device_get(values)
    return values if several else jax.tree.map(lambda x: x[None], values), several


def _horizons(horizon: Any, is_timed: bool, most_steps: int) -> Any:
    if is_traced(horizon):
        raise TypeError("horizon cannot be traced. Pass all the horizons at once, as a list.")
    array = np.asarray(horizon)
    if array.dtype.kind not in "iuf" or array.ndim > 1 or array.size == 0:
        raise TypeError(f"horizon must be a number or a list of numbers, not {horizon!r}.")
    if not np.all(np.isfinite(array) & (array >= 0)):
        raise ValueError(f"horizon must be finite and not negative, not {horizon}.")
    if is_timed:
        return array.astype(jnp.result_type(float))
    if np.any(array % 1) or array.max() > most_steps:
        raise ValueError(
            f"The horizon of a discrete-time chain is a whole number of steps, up to "
            f"{most_steps:,}, not {horizon}."
        )
    return array.astype(np.int32)
