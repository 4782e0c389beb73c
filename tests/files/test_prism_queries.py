"""Properties against closed forms and matrix exponentials."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import jaxmc
from jaxmc import SimulationError, io
from jaxmc._methods.exact import distribution
from jaxmc.io._prism import check as checking
from jaxmc.io._prism import listing, solving

from .support import (
    PROPERTIES,
    QUEUE,
    RUIN,
    answer,
    assert_near,
    check,
    prism,
    queue_generator,
    ruin_bets,
    ruin_win,
)

Q, JOBS = queue_generator(5), np.arange(6)
LAW = 0.5**JOBS / np.sum(0.5**JOBS)


def flow(time, moving=JOBS >= 0):
    return linalg.expm(Q * moving[:, None] * time)


def integral(time, reward):
    return linalg.expm(np.block([[Q, reward[:, None]], [np.zeros(7)]]) * time)[:6, 6]


# From each state.
TIMED = {
    'P=? [ F<=2 "full" ]': flow(2, JOBS < 5)[:, 5],
    "P=? [ G<=2 jobs<3 ]": flow(2, JOBS < 3) @ (JOBS < 3),
    "P=? [ F[1.5,1.5] jobs=1 ]": flow(1.5)[:, 1],
    "P=? [ jobs<3 U[1,2] jobs=2 ]": flow(1, JOBS < 3) * (JOBS < 3) @ flow(1, JOBS < 2)[:, 2],
    "P=? [ jobs<2 U>=1 jobs=2 ]": flow(1, JOBS < 2) @ (JOBS < 2),
    "P=? [ G[1,2] jobs>0 ]": flow(1) @ flow(1, JOBS > 0) @ (JOBS > 0),
    'R{"jobs"}=? [ I=2 ]': flow(2) @ JOBS,
    'R{"served"}=? [ I=2 ]': 0 * JOBS,
    "R{2}=? [ C<=2 ]": integral(2, 2.0 * (JOBS > 0)),
    'R{"served"}=? [ S ]': np.full(6, 2 * (1 - LAW[0])),
    'S=? [ "full" ]': np.full(6, LAW[5]),
}


@pytest.fixture(scope="module")
def queue():
    return io.read_prism(QUEUE, PROPERTIES, constants={"N": 5})


@pytest.fixture(scope="module")
def ruins():
    return io.read_prism(RUIN, constants={"first": -1})


@pytest.mark.parametrize(("query", "truth"), TIMED.items())
def test_continuous_time_forwards_and_backwards(queue, query, truth):
    assert answer(queue, query) == pytest.approx(truth[0], rel=1e-11)
    assert answer(queue, f"filter(sum, {query})") == pytest.approx(truth.sum(), rel=1e-11)
    assert answer(queue, f"filter(avg, {query}, jobs>1)") == pytest.approx(truth[2:].mean())


def test_properties_by_name(queue):
    assert queue.properties == ("length", "overflow", 'P>=1 [ F "full" ]')
    length = check(queue, "length")
    assert length.diagnostics["method"] == "exact"
    assert abs(length.value - LAW @ JOBS) <= length.stderr < 1e-12
    assert answer(queue, "overflow") == pytest.approx(flow(2, JOBS < 5)[0, 5])


@pytest.mark.parametrize(
    ("query", "truth"),
    [
        ('filter(max, P=? [ F x=N ], "init")', ruin_win(7)),
        ('filter(min, P=? [ G x>0 ], "init")', ruin_win(1)),
        ('filter(max, S=? [ x=N ], "init")', ruin_win(7)),
        ('filter(max, R=? [ F over ], "init")', ruin_bets(np.arange(8)).max()),
        ("T=? [ F over {x=3} ]", ruin_bets(3)),
        ("filter(first, R=? [ F over ], x>1)", ruin_bets(2)),
        ("filter(max, R=? [ F x=N ])", np.inf),
        ("filter(state, R=? [ F x=N ], x=1)", np.inf),
        ("filter(count, P>0.2 [ F x=N ])", np.sum(ruin_win(np.arange(9)) > 0.2)),
        ("filter(exists, P<=0 [ F x=N ])", 1),
        ("filter(count, x>0 & mod(6, x)=0)", 4),
        ("filter(count, mod(6, x)=0 | x=0)", 5),
        ("filter(sum, x=0 ? 0 : floor(2/x))", 3),
        ("P>0.1 [ F x=N ]", 0),
        ("P>=1 [ F over ]", 1),
        ("P=? [ F<3 x=0 {x=1} ]", 0.6),
        ("P=? [ F<=3 x=0 {x=1} ]", 0.6 + 0.4 * 0.6**2),
        ("P=? [ x>0 U[2,3] x=0 {x=1} ]", 0.4 * 0.6**2),
        ("filter(sum, P=? [ x>0 U[2,2] x=0 ])", 0.6**2),
        ('R{"fortune"}=? [ C<=2 {x=4} ]', 4 + 3.8),
        ('R{"fortune"}=? [ I=2 {x=4} ]', 3.6),
    ],
)
def test_discrete_time_and_filters(ruins, query, truth):
    assert answer(ruins, query) == pytest.approx(truth, rel=1e-11)


def test_a_chance_that_rounds_to_0_or_1_is_neither():
    model = io.read_prism(RUIN, constants={"N": 200, "first": 1, "p": 0.001})
    assert (answer(model, "P>=1 [ F x=0 ]"), answer(model, "P>0 [ F x=N ]")) == (0, 1)


@pytest.mark.parametrize(
    ("kind", "query", "truth"),
    [
        ("ctmc", "P>0 [ F<=1 x=200 ]", 1),
        ("ctmc", "P>0 [ F<=0 x=200 ]", 0),
        ("ctmc", "P>0 [ x<200 U[1,2] x=200 ]", 1),
        ("ctmc", "P>=1 [ F<=1e6 x=1 ]", 0),
        ("ctmc", "S>0 [ x=200 ]", 1),
        ("ctmc", "S>=1 [ x<200 ]", 0),
        ("dtmc", "P>0 [ F<=200 x=200 ]", 1),
        ("dtmc", "P>0 [ F<=199 x=200 ]", 0),
        ("dtmc", "P>0 [ G<=1e6 x=0 ]", 1),
        ("dtmc", "P>0 [ F=1e4 x=200 ]", 1),
        ("dtmc", "filter(count, P>0 [ F=190 x=200 ])", 191),
    ],
)
def test_a_chance_that_underflows_is_not_0(tmp_path, kind, query, truth):
    command = "[] true -> 0.01:(x'=min(x+1,200)) + 0.99:(x'=0);"
    model = prism(tmp_path, f"{kind} module m x:[0..200]; {command} endmodule")
    assert answer(model, query) == truth


@pytest.mark.parametrize(("series", "krylov"), [(0, np.inf), (np.inf, 0)])
def test_a_far_time_by_the_methods_for_stiff_chains(monkeypatch, series, krylov):
    monkeypatch.setattr(solving, "_SLOW", 0)
    monkeypatch.setattr(solving.chebyshev, "seconds_by_series", lambda *_: series)
    monkeypatch.setattr(solving, "seconds_by_resolvent", lambda *_: krylov)
    model = io.read_prism(QUEUE, constants={"N": 60, "service": 1})
    decays, modes = linalg.eigh(queue_generator(60, service=1.0))
    decays, shares = decays[:-1], (modes[0] * (np.arange(61) @ modes))[:-1]
    total = 30 * 2000 + shares @ (np.expm1(2000 * decays) / decays)
    with monkeypatch.context() as patch:
        patch.delattr(solving.Solver, "_course")
        assert answer(model, "R=? [ C<=2000 ]") == pytest.approx(total, rel=1e-10)
        assert answer(model, "R=? [ I=2000 ]") == pytest.approx(
            30 + shares @ np.exp(2000 * decays), 1e-10
        )
    # They cannot resolve so rare an event, and give way.
    rare = io.read_prism(QUEUE, constants={"N": 100})
    assert answer(rare, 'P=? [ F=4000 "full" ]') == pytest.approx(0.5**101, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("P=? [ F x=N ]", "7 initial states give answers from"),
        ("P=? [ X over ]", "does not support the path operator X"),
        ("P=? [ F G over ]", "does not support a nested temporal formula"),
        ("P=? [ F P>0.5 [ F over ] ]", "does not support a P, R, S or filter inside"),
        ("R=? [ C ]", "does not support the total reward"),
        ("P=? [ F<=1.5 over ]", "whole number of steps"),
        ('R{"bet"}=? [ S ]', "Did you mean bets"),
        ("filter(max, P>0.5 [ F over ])", "needs a property that is a number"),
        ("filter(max, P=? [ F over ], x>N)", "0 states pass the filter"),
        ("R{1.5}=? [ S ]", "no reward structure '1.5'"),
        ("filter(max, pow(2, 5*x))", "no integer of 32 bits"),
        ("filter(min, floor(1/x))", "no integer of 32 bits"),
        ("P=? [ F x<2 & mod(3, x)<0 ]", "no integer of 32 bits"),
        ("wins", "no property wins"),
    ],
)
def test_refusals(ruins, query, message):
    with pytest.raises(ValueError, match=message):
        check(ruins, query)


@pytest.mark.slow
def test_too_many_states_are_simulated(monkeypatch):
    monkeypatch.setattr(checking, "MAX_LISTED", 4)
    estimate = check(model := io.read_prism(RUIN), "P=? [ F x=N ]")
    assert estimate.diagnostics["method"] == "simulation"
    assert estimate.diagnostics["reason"] == "It has over 4 states."
    assert_near(estimate, ruin_win(3))
    assert float(check(model, "P<0.2 [ F x=N ]")) == 1
    with pytest.raises(SimulationError, match="cannot be told from the threshold"):
        check(model, f"P<{ruin_win(3)} [ F x=N ]")
    with pytest.raises(ValueError, match="over 4 states"):
        check(model, "P=? [ F x=N ]", method="exact")


@pytest.mark.slow
@pytest.mark.parametrize("query", [list(TIMED)[at] for at in (1, 3, 5, 8, 9)])
def test_simulation_agrees(queue, query):
    assert_near(check(queue, query, method="simulation"), TIMED[query][0])


@pytest.mark.slow
def test_a_filter_by_simulation(ruins):
    estimate = check(ruins, 'filter(max, R=? [ F over ], "init" & x<4)', method="simulation")
    assert_near(estimate, ruin_bets(3))
    with pytest.raises(ValueError, match="a filter beyond the initial states"):
        check(ruins, "filter(max, R=? [ F over ])", method="simulation")


@pytest.mark.slow
def test_an_unbounded_variable(tmp_path):
    model = prism(tmp_path, "ctmc module m n : int; [] true -> 2 : (n'=n+1); endmodule")
    assert float(check(model, "P=? [ F<=3 n>9 ]")) == pytest.approx(stats.poisson.sf(9, 6), 1e-5)


def test_what_an_unbounded_model_cannot_answer_has_a_remedy(tmp_path):
    model = prism(tmp_path, "ctmc module m n : int; [] true -> 2 : (n'=n+1); endmodule")
    with pytest.raises(ValueError, match="a time bound that starts after 0"):
        check(model, "P=? [ F[1,2] n=3 ]", method="exact")
    with pytest.raises(SimulationError, match=r"0 or 1\. Bound the model"):
        check(model, "P>=1 [ F n=4 ]")


@pytest.mark.slow
def test_a_simulated_property_has_its_own_tolerance_and_remedies(queue, tmp_path):
    idle = check(queue, "P=? [ G<=4 jobs=0 ]", method="simulation", rtol=0.02)
    assert_near(idle, np.exp(-4))
    assert idle.stderr < 0.011 * idle.value
    endless = prism(tmp_path, "dtmc module m x : [0..2]; [] x<2 -> (x'=1-x); endmodule")
    with pytest.raises(SimulationError, match=r"had not ended.*nearer time bound"):
        check(endless, "P=? [ F x=2 ]", method="simulation")


def switches(count):
    text = "ctmc module m0 x0 : bool; [] !x0 -> 1 : (x0'=true); [] x0 -> 3 : (x0'=false); endmodule"
    return text + "".join(f" module m{n} = m0 [x0=x{n}] endmodule" for n in range(1, count))


@pytest.mark.slow
def test_a_wide_chain_is_solved_by_sweeps(tmp_path):
    model = prism(tmp_path, switches(13))
    estimate = check(model, "S=? [ x0 & x12 ]")
    assert abs(estimate.value - 1 / 16) <= estimate.stderr < 1e-9
    assert answer(model, "filter(max, T=? [ F x0 & x1 ])") == pytest.approx(3, rel=1e-9)


def test_only_a_chain_that_looks_infinite_has_the_lower_cap(monkeypatch):
    monkeypatch.setattr(distribution, "MAX_STATES", 10)
    law = jaxmc.stationary_distribution(jaxmc.models.MMc(1.0, 1.0, capacity=1999))
    np.testing.assert_allclose(law.probabilities, np.full(2000, 1 / 2000), rtol=1e-6)
    with pytest.raises(ValueError, match="more than 10 states"):
        jaxmc.stationary_distribution(jaxmc.models.MM1(1.0, 2.0))


def test_a_wide_chain_with_no_cycles(tmp_path):
    model = prism(tmp_path, switches(13).replace("[] x0 ->", "[] false ->"))
    harmonic = np.sum(1 / np.arange(1, 14))
    assert answer(model, 'T=? [ F "deadlock" ]') == pytest.approx(harmonic, rel=1e-13)


@pytest.mark.slow
def test_random_walks_tell_only_a_huge_chain_from_the_cap(tmp_path, monkeypatch):
    monkeypatch.setattr(listing, "_PROBE_AT", 1000)
    assert len(listing.StateSpace(prism(tmp_path, switches(14))._program, {}, 2**14)) == 2**14
    done = []
    with pytest.raises(listing.TooManyStates):
        listing.StateSpace(prism(tmp_path, switches(40))._program, {}, 10**6, done.append)
    assert sum(done) < 50_000


@pytest.mark.slow
def test_real_constants_can_be_swept_and_differentiated(precision):
    def length(service):
        model = io.read_prism(QUEUE, constants={"N": 5, "service": service})
        return jaxmc.stationary_distribution(model).expect(model.reward("jobs"))

    def truth(service):
        return service**-JOBS @ JOBS / jnp.sum(service**-JOBS)

    assert jax.grad(length)(2.0) == pytest.approx(float(jax.grad(truth)(2.0)), rel=1e-4)


@pytest.mark.slow
def test_a_sweep_by_vmap():
    def length(service):
        model = io.read_prism(QUEUE, constants={"N": 5, "service": service})
        return jaxmc.regenerative(jax.random.key(0), model, model.reward("jobs"), num_cycles=20_000)

    assert_near(jax.vmap(length)(jnp.array([1.0, 2.0])), np.array([2.5, LAW @ JOBS]))


def test_a_new_real_constant_keeps_the_structure(queue):
    other = io.read_prism(QUEUE, PROPERTIES, constants={"N": 5, "service": 4})
    assert jax.tree.structure(other) == jax.tree.structure(queue)
    edited = eqx.tree_at(lambda m: m.constants["service"], queue, 1.0)
    assert answer(edited, "length") == pytest.approx(2.5)
    with pytest.raises(TypeError, match="holds the reward fixed"):
        jaxmc.gradient(jax.random.key(0), queue, queue.reward("served"), num_cycles=100)


def test_a_disabled_rate_that_is_nan_has_no_derivative(tmp_path):
    text = "ctmc const double a; module m x : [0..1]; [] x>0 -> a*(1/x) : (x'=0); endmodule"
    slope = jax.grad(lambda a: prism(tmp_path, text, a=a).transitions(jnp.array([0]))[1].sum())
    assert slope(2.0) == 0


def test_a_constant_that_decides_is_not_a_parameter(tmp_path):
    text = "ctmc const double a; module m x : [0..9]; [] x<2*a -> a : (x'=x+1); endmodule"
    assert prism(tmp_path, text, a=1.2).constants == {}
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.grad(lambda a: prism(tmp_path, text, a=a).constants["a"])(1.2)


def test_a_start_is_given_by_name_and_within_range():
    model = io.read_prism(QUEUE, constants={"N": 5})

    def until_empty(start):
        empty = model.predicate("jobs = 0")
        return float(jaxmc.hitting_time(jax.random.key(0), model, empty, start=start))

    assert until_empty({"jobs": 3}) == pytest.approx(np.linalg.solve(-Q[1:, 1:], np.ones(5))[2])
    for start, message in ([6], r"jobs = 6, outside \[0..5\]"), ({"job": 1}, "'job'.*jobs"):
        with pytest.raises(ValueError, match=message):
            until_empty(start)


def test_a_target_that_is_certain_is_reached_however_long_that_takes(tmp_path):
    text = """ctmc module m x : [0..2000] init 1;
        [] x < 2000 -> 2 : (x' = x + 1); [] x > 0 -> 1 : (x' = x - 1); endmodule"""
    assert answer(prism(tmp_path, text), "P=? [ F x=0 ]") == 1
