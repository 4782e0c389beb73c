"""The gradient of a long-run mean in a model's parameters, with error bars."""

import dataclasses
import inspect
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from ..._core import chain
from ..._core.chain import Chain
from ..._core.checks import is_traced, is_transformed
from ..._core.estimate import Estimate, with_status
from ..._core.status import Status, first_failure, flag
from ..._core.types import Devices, Reward, State
from ..._engine.compile import call_compiled
from ..._engine.devices import Placement
from ...stats._errors import error_of_influences, rounding, with_rounding
from ...stats._ratio import Transform, ratio_influences
from .. import regenerative
from ..cosimla import estimator as cosimla
from ..evidence.evidence import Evidence
from ..shared.averaging import Averaging
from ..shared.failures import Problem, checked
from ..shared.rewards import (
    OnTransition,
    as_floats,
    as_fraction,
    flatten,
    has_transitions,
    is_method_of,
    unflatten,
)

# A run is repeated with its reward centred if rounding is this share of a derivative.
_BLURRED = 1e-4


def gradient(
    key: PRNGKeyArray,
    model: Chain,
    reward: Reward,
    *,
    num_cycles: int | None = None,
    truncation: Any = None,
    devices: Devices = None,
    **options: Any,
) -> Estimate:
    """Estimate the derivative of a long-run mean in each real parameter of the model.

    >>> queue, key = jaxmc.models.MM1(1.0, 2.0), jax.random.key(0)
    >>> slope = jaxmc.gradient(key, queue, lambda x: x, num_cycles=10**6)
    >>> round(float(slope.value.arrival_rate), 1), round(float(slope.value.service_rate), 1)
    (2.0, -1.0)

    Args:
        key: A random key, typed or legacy.
        model: A `DTMC`, a `CTMC`, or a `Chain` with `log_prob`; or a continuous recursion,
            with `derivative="path"`.
        reward: As in `regenerative`, for one number; or for several, with a `transform`
            that makes one of them.
        num_cycles: Estimate by `regenerative`, with this many cycles.
        truncation: Or estimate by `cosimla`, which also needs `num_paths`.
        devices: A list of devices, or a mesh.
        **options: The other arguments of the method chosen, such as `controls`.

    Returns:
        An `Estimate` whose value and standard error are shaped like the model, with None
        for what is not a float. Its diagnostic `mean` is the `Estimate` of the mean itself.
    """
    if (num_cycles is None) == (truncation is None):
        raise ValueError(
            "Pass either num_cycles, to use regeneration, or truncation and num_paths, to use "
            "COSIMLA. For an exact slope, apply jax.grad to stationary_distribution(model).expect; "
            "and for one over a horizon, to transient or the like."
        )
    chain.check_model(model)
    if is_method_of((reward, options.get("denominator")), model):
        raise TypeError(
            "gradient holds the reward fixed, but this one is a method of the model. Use "
            "eqx.filter_grad(lambda m: jaxmc.regenerative(key, m, reward, ...).value) instead, "
            "and take the reward from m inside that function."
        )
    options["devices"] = devices
    if num_cycles is not None:
        prepare, size = regenerative.prepare, {"num_cycles": num_cycles}
    elif options.pop("controls", None) is not None:
        raise ValueError("controls are for num_cycles. COSIMLA solves Poisson's equation itself.")
    else:
        prepare, size = cosimla.prepare, {"truncation": truncation}
    try:
        call = inspect.signature(prepare).bind(key, model, reward, **size, **options)
    except TypeError as error:
        raise TypeError(f"gradient with {next(iter(size))}: {error}.") from None

    def run(problem: Problem) -> tuple[Estimate, Array, State]:
        arguments = problem.arguments | {"method_core": problem.core, "walk": problem.walk}
        estimate, is_blurred, state = call_compiled(
            _gradient, problem.placement, by_cycles=num_cycles is not None, **arguments
        )
        return checked(estimate, model, state, problem.messages), is_blurred, state

    estimate, is_blurred, state = run(problem := prepare(**call.arguments))
    if not is_traced(is_blurred) and is_blurred and options.get("transform") is None:
        mean = estimate.diagnostics["mean"]
        if centred := _centred(reward, options.get("denominator"), flatten(mean.value)[0]):
            again = run(prepare(**(call.arguments | centred)))[0]
            estimate = dataclasses.replace(again, diagnostics=estimate.diagnostics)
    if num_cycles is not None:
        Evidence(model, state).warn(estimate.num_steps, of_slopes=True)
    elif not is_transformed() and (found := cosimla.outside(problem, estimate.diagnostics["mean"])):
        found.warn(estimate.num_steps)
    return estimate


def _centred(reward: Reward, denominator: Reward | None, mean: Array) -> dict[str, Any]:
    """The arguments for the reward less its mean, if that can be taken before any rounding."""
    reward, denominator = as_fraction(reward, denominator, "denominator")
    if has_transitions(reward) != has_transitions(denominator):
        return {}

    def of(part: Reward, *states: State) -> Array:
        values = jax.tree.map(lambda function: function(*states), part, is_leaf=callable)
        return flatten(as_floats("reward", values))[0]

    def below(*states: State) -> Any:
        return 1.0 if denominator is None else of(denominator, *states)

    def above(*states: State) -> Array:
        return of(reward, *states) - mean * below(*states)

    kind = OnTransition if has_transitions(reward) else lambda function: function
    return {"reward": kind(above), "denominator": None if denominator is None else kind(below)}


def _gradient(
    placement: Placement, *, method_core: Any, walk: Averaging, by_cycles: bool, **arguments: Any
) -> tuple[Estimate, Bool[Array, ""], State]:
    """The derivative of the error's expansion is the expansion of the derivative's error.

    Also says whether a derivative is blurred by the size of the mean. COSIMLA centres its rewards.
    """
    parameters, rest = eqx.partition(walk.model, eqx.is_inexact_array)
    if not jax.tree.leaves(parameters):
        raise ValueError(
            f"{type(walk.model).__name__} has no field that is a float or an array of floats, so "
            "there is nothing to differentiate. Write 1.0 for 1."
        )

    def estimate_at(parameters: PyTree) -> tuple[tuple[Array, Array], PyTree]:
        moved = walk.replace(model=eqx.combine(parameters, rest))
        mean, influences, state = method_core(
            placement, walk=moved, with_influences=not by_cycles, **arguments
        )
        if [x.shape for x in jax.tree.leaves(mean.value)] != [()]:
            raise ValueError(
                "gradient needs a reward that is one number. For several, use jax.jacfwd."
            )
        terms = jnp.zeros(1)
        if by_cycles:
            (above, below), transform = influences, arguments["transform"]
            terms = _cancelling(above, below, transform)
            influences = ratio_influences(above, below, transform)
        return (jnp.append(flatten(influences), flatten(mean.value)), terms), (mean, state)

    both, (mean, state) = jax.jacfwd(estimate_at, has_aux=True)(parameters)
    slopes, terms = (jax.vmap(flatten)(x).astype(float) for x in both)
    value, error = slopes[-1], error_of_influences(slopes[:-1])
    error = error._replace(dof=jnp.minimum(error.dof, flatten(mean._dof)))
    floor = rounding(terms).sum(0)
    is_blurred = jnp.any(floor > jnp.maximum(error.stderr / 2, _BLURRED * abs(value)))
    error = with_rounding(error, jnp.hypot(rounding(value), floor))
    status = first_failure(mean.status, flag(~jnp.all(jnp.isfinite(slopes)), Status.NOT_FINITE))
    value, stderr, dof, skewness = (unflatten(x, parameters) for x in (value, *error))
    estimate = Estimate(value, stderr, status, {}, mean._steps, dof, _skewness=skewness)
    return with_status(estimate, status, mean=mean), is_blurred, state


def _cancelling(above: PyTree, below: PyTree, transform: Transform | None) -> Array:
    """Their slopes are what the denominators take from a derivative, and the numerators return."""
    tops, bottoms = jax.lax.stop_gradient(jax.tree.map(lambda x: x.sum(0), (above, below)))
    ratios = jax.tree.map(jnp.divide, tops, bottoms)
    weights = jax.grad(lambda x: flatten(x if transform is None else transform(x))[0])(ratios)
    return flatten(
        jax.tree.map(lambda w, r, t, x: w * r * (x / t), weights, ratios, bottoms, below)
    )
