"""SBML models whose laws are known."""

import math

import jax
import jax.numpy as jnp
import libsbml
import numpy as np
import pytest

import jaxmc
from jaxmc import SimulationError, io

from .support import DECAY, assert_near


def maths(formula):
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).split("?>")[1]


def reaction(law, side="Products", attributes='reversible="false"', count=1):
    use = f'<speciesReference species="X" stoichiometry="{count}" constant="true"/>'
    parts = f"<listOf{side}>{use}</listOf{side}><kineticLaw>{maths(law)}</kineticLaw>"
    return f'<listOfReactions><reaction id="r" {attributes}>{parts}</reaction></listOfReactions>'


def event(trigger, prompt=True, persistent=True, initial=False, extra="", **assignments):
    flags = f'initialValue="{initial:d}" persistent="{persistent:d}"'
    settings = "".join(
        f'<eventAssignment variable="{name}">{maths(x)}</eventAssignment>'
        for name, x in assignments.items()
    )
    return (
        f'<event useValuesFromTriggerTime="{prompt:d}"><trigger {flags}>{maths(trigger)}</trigger>'
        f"{extra}<listOfEventAssignments>{settings}</listOfEventAssignments></event>"
    )


def events(*written):
    return f"<listOfEvents>{''.join(written)}</listOfEvents>"


def priority(level):
    return f"<priority>{maths(level)}</priority>"


def rule(kind, name, formula):
    return f'<listOfRules><{kind} variable="{name}">{maths(formula)}</{kind}></listOfRules>'


def sbml(folder, *parts, first="0", **constants):
    flags = 'compartment="c" boundaryCondition="false" constant="false" hasOnlySubstanceUnits'
    (path := folder / "model.xml").write_text(
        f"""<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
        <model><listOfCompartments><compartment id="c" size="4" constant="true"/>
        </listOfCompartments><listOfSpecies><species id="X" initialAmount="{first}" {flags}="true"/>
        <species id="Y" initialAmount="0" {flags}="false"/></listOfSpecies>
        <listOfParameters><parameter id="k" value="2" constant="false"/></listOfParameters>
        {"".join(parts)}</model></sbml>"""
    )
    return io.read_sbml(path, constants=constants)


def course(model, name, times, paths=4000):
    return jaxmc.transient(jax.random.key(0), model, model.species(name), times, num_paths=paths)


def test_concentrations_boundaries_and_local_parameters():
    model = io.read_sbml(DECAY)
    assert (model.names, model.variables) == (("source", "X"), ("X",))
    following, rates = model.transitions(state := jnp.array([6]))
    assert (following.tolist(), rates.tolist()) == ([[7], [5]], [6, 3])
    assert model.species("source")(state) == model.species("X", concentration=True)(state) == 3


@pytest.mark.slow
def test_a_local_parameter_has_a_derivative():
    def mean(rate):
        model = io.read_sbml(DECAY, constants={"lose.k": rate})
        return jaxmc.transient(jax.random.key(0), model, model.species("X"), 2.0).value

    value, slope = jax.value_and_grad(mean)(0.5)
    assert (value, slope) == pytest.approx((12 - 12 / math.e, 48 / math.e - 24), rel=1e-4)


@pytest.mark.parametrize(
    ("law", "value"),
    [
        ("k * X^2 / (1 + X) - -1", 5.5),
        ("sqrt(X + 1) + root(3, 8) + log(2, 8) + log10(100) + ln(exponentiale)", 10),
        ("piecewise(1, X < 2, 5, 2 < X <= 3 && !(k == 1), 9)", 5),
        ("factorial(X) + ceil(X / 2) + abs(-X) + max(X, k, 1) + rem(X, 2) + quotient(7, X)", 17),
        ("sec(X)^2 + arccot(X) + cos(pi)", math.tan(3) ** 2 + math.atan(1 / 3)),
        ("floor(log10(1000 * (X - 2))) + floor(log(X, 243))", 8),
        ("hill(X, k)", 9 / 13),
    ],
)
def test_kinetic_laws(tmp_path, law, value):
    function = f'<functionDefinition id="hill">{maths("lambda(k, X, k^2 / (X^2 + k^2))")}'
    function = f"<listOfFunctionDefinitions>{function}</functionDefinition>"
    model = sbml(tmp_path, function, "</listOfFunctionDefinitions>", reaction(law))
    assert model.transitions(jnp.array([3]))[1][0] == pytest.approx(value, rel=1e-5)


def test_rules_and_initial_assignments(tmp_path):
    start = f'<initialAssignment symbol="X">{maths("k * c")}</initialAssignment>'
    start = f"<listOfInitialAssignments>{start}</listOfInitialAssignments>"
    model = sbml(tmp_path, start, rule("assignmentRule", "Y", "X + 1"), reaction("Y"), k=3)
    assert (state := model.initial_state()).tolist() == [12]
    assert (model.transitions(state)[1][0], model.species("Y")(state)) == (13, 52)


def test_an_event_at_a_time_is_seen_at_that_time(tmp_path):
    model = sbml(tmp_path, reaction("k"), events(event("time >= 3", X="100", k="10")))
    assert_near(course(model, "X", [2.9, 3, 4]), np.array([5.8, 100, 110]))


def test_a_late_event_is_on_time_in_float32_and_the_end_is_absorbing(tmp_path):
    parts = reaction("X", "Reactants"), events(event("time >= 86400", X="100"))
    model, key = sbml(tmp_path, *parts), jax.random.key(0)
    path = jaxmc.simulate(key, model, times=[86399.9, 86400, 1e30], max_steps=1000)
    assert path.states.counts.ravel().tolist() == [0, 100, 0]


def test_a_periodic_event_is_seen_at_its_times(tmp_path):
    ticks = events(event("time >= k", X="X + 1", k="k + 0.1"))
    model, counts = sbml(tmp_path, reaction("0"), ticks, k=0.1), np.arange(1, 200)
    path = jaxmc.simulate(jax.random.key(0), model, times=counts / 10)
    np.testing.assert_array_equal(path.states.counts[:, 0], counts)


@pytest.mark.long_run
def test_the_long_run_waits_for_a_switch(tmp_path):
    deaths = reaction("X", "Reactants").replace('id="r"', 'id="d"')
    both = reaction("piecewise(20, time < 300, 60)") + deaths
    model = sbml(tmp_path, both.replace("</listOfReactions><listOfReactions>", ""))
    assert_near(jaxmc.steady_state(jax.random.key(0), model, model.species("X")), 60)


def test_rounding_does_not_let_a_lone_molecule_pair_up(tmp_path):
    model = sbml(tmp_path, reaction("X * (X / k * k - 1)", "Reactants", count=2), k=49.0)
    with jax.enable_x64(True):
        assert [model.transitions(jnp.array([n]))[1][0] for n in (0, 1)] == [0, 0]
    assert model.transitions(jnp.array([3]))[1][0] == pytest.approx(6)


def test_a_law_that_float32_cannot_hold_draws_a_warning(tmp_path):
    law = reaction("1e30 * (X + 1) / k^2")
    with pytest.warns(RuntimeWarning, match="a part of the rate of r is 3.6e.47"):
        sbml(tmp_path, law, k=6e23)
    with jax.enable_x64(True):
        sbml(tmp_path, law, k=6e23)
    sbml(tmp_path, reaction("1 / (1 + exp(k - X))"), k=100)


def test_a_root_of_0_has_a_derivative(tmp_path):
    def rate(k, count):
        model = sbml(tmp_path, reaction("1 / (1 + (X / k)^0.5)"), k=k)
        return model.transitions(jnp.array([count]))[1][0]

    assert [jax.grad(rate)(4.0, count) for count in (0, 4)] == pytest.approx([0, 1 / 32])
    linear = jax.grad(
        lambda k: sbml(tmp_path, reaction("k^X"), k=k).transitions(jnp.ones(1, int))[1][0]
    )
    assert linear(0.0) == 1


@pytest.mark.slow
def test_a_rate_that_switches_and_an_event_on_the_state(tmp_path, x64):
    law = "piecewise(0, time < 1, k)"
    model = sbml(tmp_path, reaction(law), events(event("X >= 2", X="0")))
    assert_near(course(model, "X", [1.25, 1.5]), (1 - np.exp([-1.0, -2.0])) / 2)


@pytest.mark.slow
def test_simultaneous_events(tmp_path):
    model = sbml(
        tmp_path,
        events(
            event("true", initial=True, X="1000"),
            event("time > 1", extra=priority("4"), k="5"),
            event("time > 1", extra=priority("3"), X="X + k"),
            event("time > 1", extra=priority("2"), prompt=False, X="10 * X + k"),
            event("time > 1 && k < 3", extra=priority("1"), persistent=False, X="2000"),
            event("X == 25", Y="X"),
        ),
    )
    last = jax.tree.map(lambda x: x[-1], jaxmc.simulate(jax.random.key(0), model, 10).states)
    assert (model.species("X")(last), model.species("Y")(last)) == (25, 100)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (reaction("k", "Reactants"), r"line 6: the rate of r is 2 at \(X=0\)"),
        (reaction("k") + events(event("X > 0", X="X / 2")), "no whole number of molecules"),
    ],
    ids=["rate", "event"],
)
def test_faults_in_a_run(tmp_path, parts, message):
    with pytest.raises(SimulationError, match=message):
        jaxmc.simulate(jax.random.key(0), sbml(tmp_path, parts), 10)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (rule("rateRule", "k", "1"), "does not support rate rules"),
        (events(event("X > 1", extra=f"<delay>{maths('1')}</delay>", X="0")), "events with delays"),
        (events(event("X > 1", c="2")), "events that resize a compartment"),
        (events(event("sin(time) > 0", X="2")), "this use of time"),
        (reaction("delay(X, 1)"), "does not support delays"),
        (reaction("k * time"), "vary continuously with time"),
        (reaction("k - X", attributes='reversible="true"'), "reversible reactions with a net rate"),
        (reaction("k", attributes='reversible="false" fast="true"'), "fast reactions"),
        (reaction("k", count=0.5), "stoichiometry of X is 0.5"),
        (reaction("kk"), "kk is not defined. Did you mean k"),
        (rule("assignmentRule", "k", "k + 1") + reaction("k"), "in terms of itself"),
        ('<a xmlns="http://www.sbml.org/sbml/level3/version1/comp/version1"/>', "package comp"),
        ("<notes>" * 200, "nesting is deeper"),
        ("<listOfThings/>", "not valid SBML"),
        ("<", "not well-formed"),
    ],
    ids=lambda x: x[:30],
)
def test_refusals(tmp_path, parts, message):
    with pytest.raises(ValueError, match=rf"model.xml, line \d+: .*{message}"):
        sbml(tmp_path, parts)


def test_an_amount_must_be_whole(tmp_path):
    with pytest.raises(ValueError, match=r"line 3: the initial amount of X is 0\.5"):
        sbml(tmp_path, reaction("k"), first="0.5")


def test_no_entity_is_loaded(tmp_path):
    (tmp_path / "value.txt").write_text("4")
    doctype = f'?>\n<!DOCTYPE sbml [<!ENTITY k SYSTEM "{tmp_path}/value.txt">]>'
    (path := tmp_path / "model.xml").write_text(DECAY.read_text().replace("?>", doctype))
    with pytest.raises(ValueError, match="line 2: jaxmc does not support a DOCTYPE"):
        io.read_sbml(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings_and_line_ends_change_nothing(tmp_path, encoding):
    text = DECAY.read_text().replace("<!--", "<!-- µmol").replace("\n", "\r\n")
    (path := tmp_path / "model.xml").write_bytes(text.encode(encoding))
    assert io.read_sbml(path).transitions(jnp.array([6]))[1].tolist() == [6, 3]
