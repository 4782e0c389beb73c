"""Sorts a step's operations into those run once, once a block and once a step."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jax.extend.core import JaxprEqn, Var

from ..._core.checks import is_key
from ..jaxprs import variables
from .sharing import consumers


class Stages(NamedTuple):
    setup: list[JaxprEqn]  # Depend on parameters alone.
    drawing: list[JaxprEqn]  # Depend on the counter too.
    looping: list[JaxprEqn]  # Depend on the carry too.
    draws: list[Var]  # What `drawing` hands to `looping`.


def sort_stages(jaxpr: Any, counter: Sequence[Var], carry: Sequence[Var]) -> Stages:
    setup, keyed, looping = [], [], []
    on_counter, on_carry = set(counter), set(carry)
    equations = _live(jaxpr)
    for equation in equations:
        inputs = variables(equation.invars)
        if equation.effects or not on_carry.isdisjoint(inputs):
            looping.append(equation)
            on_carry.update(equation.outvars)
        elif not on_counter.isdisjoint(inputs):
            keyed.append(equation)
            on_counter.update(equation.outvars)
        else:
            setup.append(equation)

    needed = _inputs(looping, jaxpr.outvars)
    drawing = _up_to_forks(keyed, [v for v in needed if v in on_counter], counter)
    early = {id(equation) for equation in (*setup, *drawing)}
    looping = [equation for equation in equations if id(equation) not in early]
    drawn = {*counter, *(v for equation in drawing for v in equation.outvars)}
    draws = [v for v in _inputs(looping, jaxpr.outvars) if v in drawn]
    return Stages(setup, drawing, looping, draws)


def _inputs(equations: list[JaxprEqn], outputs: Sequence[Any]) -> list[Var]:
    atoms = [*(atom for equation in equations for atom in equation.invars), *outputs]
    return list(dict.fromkeys(variables(atoms)))


def _live(jaxpr: Any) -> list[JaxprEqn]:
    needed, live = set(variables(jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not needed.isdisjoint(equation.outvars):
            live.append(equation)
            needed.update(variables(equation.invars))
    return live[::-1]


def _up_to_forks(
    keyed: list[JaxprEqn], needed: list[Var], counter: Sequence[Var]
) -> list[JaxprEqn]:
    """The equations from each hash up to where its value forks or grows.

    XLA computes each stored array from scratch, so storing two arrays that derive from
    one draw would hash twice.
    """
    feeds = consumers(keyed, needed)
    kept: list[JaxprEqn] = []
    random: set[Var] = set()
    deferred: set[Var] = set()
    for equation in keyed:
        inputs: list[Any] = variables(equation.invars)
        outputs: list[Any] = list(equation.outvars)
        sources = [v for v in inputs if v in random]
        size = sum(v.aval.size for v in outputs)
        fed = set().union(*(feeds[v] for v in outputs))
        forks = any(feeds[v] != fed or v.aval.size < size for v in sources)
        if forks or not deferred.isdisjoint(inputs):
            deferred.update(outputs)
        else:
            kept.append(equation)
            random.update(v for v in outputs if not is_key(v.aval))
    return kept
