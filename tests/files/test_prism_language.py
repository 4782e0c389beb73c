"""What PRISM's manual says a model means, and what is refused."""

import codecs
import contextlib
import math
import re

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmc
from jaxmc import SimulationError, io
from jaxmc.io import _vectors
from jaxmc.io._prism import scope, table

from .support import QUEUE, answer, check, prism


def one_module(commands, kind="dtmc", before="", variables="x : [0..3];"):
    return f"{kind}\n{before}\nmodule m\n{variables}\n{commands}\nendmodule\n"


def moves(model, state):
    """The total weight of each next state, by the table that simulations use."""
    found = {}
    for row, weight in zip(*jax.device_get(model.transitions(np.int32(state))), strict=True):
        if weight != 0:
            found[tuple(row.tolist())] = found.get(tuple(row.tolist()), 0) + float(weight)
    return found


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return prism(tmp_path_factory.mktemp("plain"), one_module("", variables="x : [3..3];"))


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("22/7", 22 / 7),
        ("1-x-2*-x/4", -0.5),
        ("round(-x/2) + 10*round(x/2)", 19),
        ("floor(-x/2) + 10*ceil(-x/2)", -12),
        ("mod(-x, 5)", 2),
        ("log(9, x) + pow(x, 2) + pow(9, 0.5) + 2^x", 22),
        ("func(max, 1, x, 2.5) * min(x, 2)", 6),
        ("pow(x, 30) / 1e14", 3**30 / 1e14),
        ("x=1 ? 1 : x=3 ? .5e1 : 3", 5),
        ("!x=3 | x>2 & false", 0),
        ("false => false <=> false", 1),
        ('"init" & "deadlock"', 1),
    ],
)
def test_expressions(plain, text, value):
    assert answer(plain, text) == pytest.approx(value, rel=1e-14)


# Trees as (text, precedence, value at x = 3), written with as few brackets as the manual allows.
def _joined(left, sign, right):
    level, function = {
        "+": (1, lambda a, b: a + b),
        "-": (1, lambda a, b: a - b),
        "*": (2, lambda a, b: a * b),
        "/": (2, lambda a, b: a / b),
    }[sign := "+" if right[2] == 0 else sign]
    first = left[0] if left[1] >= level else f"({left[0]})"
    second = right[0] if right[1] > level else f"( {right[0]} // a comment\n)"
    return f"{first}{sign}{second}", level, function(left[2], right[2])


def _chosen(left, right):
    return (
        f"{left[0]}<=x+.001&!false?{left[0]}:{right[0]}",
        0,
        (left if left[2] <= 3.001 else right)[2],
    )


def _bracketed(tree):
    return tree if tree[1] else (f"({tree[0]})", 3, tree[2])


TREES = st.recursive(
    st.just(("x", 3, 3)) | st.integers(0, 9).map(lambda n: (str(n), 3, n)),
    lambda trees: (
        st.builds(_joined, trees, st.sampled_from("+-*/"), trees)
        | st.builds(_chosen, trees.map(_bracketed), trees)
        | trees.map(lambda x: (f"-({x[0]})", 3, -x[2]))
        | st.builds(lambda a, b: (f"max({a[0]},{b[0]})", 3, max(a[2], b[2])), trees, trees)
    ),
    max_leaves=8,
)


@settings(max_examples=60)
@given(TREES)
def test_random_expressions_mean_what_python_computes(plain, tree):
    assert answer(plain, tree[0]) == pytest.approx(tree[2], rel=1e-12, abs=1e-12)


WORDS = re.findall(r'\w+\'?|"\w+"|->|\.\.|\S', re.sub("//.*", "", QUEUE.read_text()))


@settings(max_examples=100)
@given(
    st.lists(st.tuples(st.integers(0, len(WORDS) - 1), st.sampled_from(["", *WORDS])), max_size=2)
)
def test_a_damaged_file_is_read_or_refused_by_name(tmp_path_factory, edits):
    words = [dict(edits).get(place, word) for place, word in enumerate(WORDS)]
    message = "model.prism"
    with contextlib.suppress(SimulationError):
        try:
            model = prism(tmp_path_factory.getbasetemp(), "\n".join(words), N=2)
            assert 0 <= answer(model, "S=? [ true ]") <= 1 + 1e-12
        except ValueError as error:
            message = str(error)
    assert "model.prism" in message or "constant N" in message


def test_enabled_choices_are_equally_likely_and_a_deadlock_stays_put(tmp_path):
    text = one_module("[] x=0 -> 0.5:(x'=1) + 0.5:(x'=2); [a] x=0 -> (x'=3); [b] true -> (x'=1);")
    text += "module n y:[0..2]; [a] y=0 -> (y'=1); [a] y=0 -> (y'=2); [b] false -> true; endmodule"
    model = prism(tmp_path, text + " rewards [a] true : 6; [] true : 30; endrewards")
    expected = {(1, 0): 1 / 6, (2, 0): 1 / 6, (3, 1): 1 / 3, (3, 2): 1 / 3}
    assert moves(model, [0, 0]) == pytest.approx(expected)
    assert moves(model, [1, 0]) == {(1, 0): 1}
    assert answer(model, "P=? [ F x=3 ]") == pytest.approx(2 / 3)
    assert answer(model, "R=? [ C<=5 ]") == pytest.approx(6 * 2 / 3 + 30 / 3)


def test_synchronised_rates_multiply_and_updates_read_the_old_state(tmp_path):
    text = one_module("[a] true -> 2:(x'=y); [] g -> 7:(g'=false);", "ctmc", "global g : bool;")
    model = prism(
        tmp_path, text + "module n y:int init 2; [a] true -> 3:(y'=x) + 5:true; endmodule"
    )
    assert model.variables == ("g", "x", "y")
    assert moves(model, [1, 0, 2]) == {(1, 2, 0): 6, (1, 2, 2): 10, (0, 0, 2): 7}


def test_formulas_are_expanded_before_renaming_and_constants_after(tmp_path):
    before = "const double a=1; const double b=3; const double c=2*a; formula idle = x=0;"
    text = one_module("[go] idle -> a+c : (x'=1);", "ctmc", before)
    model = prism(tmp_path, text + "module n = m [x=y, a=b, go=run] endmodule")
    assert moves(model, [0, 0]) == {(1, 0): 3, (0, 1): 5}
    assert moves(model, [1, 0]) == {(1, 1): 5}


@pytest.mark.parametrize("most_scalars", [0, 400])
def test_commands_that_share_rows_keep_their_meaning(tmp_path, monkeypatch, most_scalars):
    monkeypatch.setattr(_vectors, "MOST_SCALARS", most_scalars)
    monkeypatch.setattr(table, "_FEW_ROWS", 0)
    commands = """[s] x=y -> 0.25:(x'=0) + 0.75:(x'=2); [s] !(x=y) -> (x'=y); [s] x>2 -> (x'=1);"""
    model = prism(tmp_path, one_module(commands) + "module n = m [x=y, y=x] endmodule")
    assert moves(model, [1, 1]) == {(0, 0): 1 / 16, (0, 2): 3 / 16, (2, 0): 3 / 16, (2, 2): 9 / 16}
    assert moves(model, [3, 0]) == {(0, 3): 0.5, (1, 3): 0.5}


@pytest.mark.slow
def test_many_operations_are_evaluated_as_vectors(tmp_path):
    model = prism(tmp_path, one_module("", before="const double a = 0.5;"))
    text = "+".join(
        f"(x/3<{n}/100 | x=1 | false ? pow(x,2)*a+{n} : mod({n},x+1))" for n in range(150)
    )
    expected = [
        sum(x**2 / 2 + n if x / 3 < n / 100 or x == 1 else n % (x + 1) for n in range(150))
        for x in range(4)
    ]
    assert jax.vmap(model.reward(text))(np.arange(4)[:, None]).tolist() == expected


def test_a_product_beyond_32_bits_is_compared_rightly(tmp_path):
    model = prism(tmp_path, one_module("", variables="x : [0..100000]; y : int;"))
    states = np.array([[50_000, 50_000], [65_536, 65_536], [4097, 4097], [1, 1]])
    passes = jax.jit(jax.vmap(model.predicate("x*y > 1000 & x*y != 16785408")))
    assert passes(states).tolist() == [True, True, True, False]


def test_comparisons_of_reals_are_those_of_float64(tmp_path):
    model = prism(tmp_path, one_module("", variables="x : [0..100];"))
    passes = jax.jit(jax.vmap(model.predicate("x*0.1 <= 0.3 | floor(x/49*49) < x")))
    expected = [x * 0.1 <= 0.3 or math.floor(x / 49 * 49) < x for x in range(101)]
    assert passes(np.arange(101)[:, None]).tolist() == expected


@pytest.mark.parametrize(
    ("kind", "command", "message"),
    [
        ("dtmc", "[] true -> (x'=x+1);", r"takes x to 4, outside \[0..3\]"),
        ("dtmc", "[] true -> 0.5:(x'=1) + 0.4:true;", "sum to 0.9"),
        ("ctmc", "[] true -> 1-2*x:(x'=1);", "is -1"),
    ],
)
def test_an_invalid_command_is_an_error_where_it_is_reached(tmp_path, kind, command, message):
    model = prism(tmp_path, one_module(command, kind))
    with pytest.raises(SimulationError, match=f"model.prism, line 5: .*{message}"):
        check(model, "S=? [ x=0 ]")
    with pytest.raises(SimulationError, match=f"model.prism, line 5: .*{message}"):
        jaxmc.simulate(jax.random.key(0), model, 10)
    with pytest.raises(SimulationError, match=f"model.prism, line 5: .*{message}"):
        jaxmc.stationary_distribution(model)


def test_an_invalid_command_that_is_blocked_is_no_error(tmp_path):
    text = one_module("[a] true -> 1/x : (x'=x-1); [] x=0 -> (x'=1);", "ctmc")
    model = prism(tmp_path, text + "module n [a] x>0 -> 3:true; endmodule")
    assert moves(model, [0]) == {(1,): 1}
    assert answer(model, "S=? [ x=0 ]") == pytest.approx(0.75)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (one_module("", "mdp"), "line 1: jaxmc does not support Markov decision processes"),
        (one_module("", ""), "line 1: jaxmc does not support Markov decision processes"),
        (one_module("", variables="c : clock;"), "line 4: .* timed automata"),
        (one_module("") + "system m endsystem", "line 7: .* system ... endsystem"),
        (one_module("[] x=0 -> (x'=1)"), "line 6: did not expect 'endmodule'"),
        (one_module("[] x=0 -> (x=1);"), "line 5: .* An update needs a prime"),
        (one_module("[] y=0 -> true;"), "line 5: y is not defined"),
        (one_module("[] x -> true;"), "line 5: a guard must be a truth value"),
        (one_module("[] true -> (x'=x/2);"), "line 5: the new x must be an integer"),
        (one_module("[] true -> (x'=1) & (x'=2);"), "line 5: x is updated twice"),
        (one_module("[a] true -> (g'=1);", before="global g:[0..1];"), "line 5: .* global g"),
        (one_module("") + "module n [] true -> (x'=1); endmodule", "line 7: only its own module"),
        (one_module("") + "module n = m [a=b] endmodule", "x is already defined. Rename it in n"),
        (one_module("", variables="x : [0..3] init 4;"), "line 4: x starts at 4"),
        (one_module("", before="const int N;"), "line 2: the constant N has no value"),
        (one_module("", before="formula f = g; formula g = f;"), "line 2: f .* itself"),
        (one_module("", before="const int N = pow(2, 40);"), "line 2: .* 32 bits"),
        (one_module("") + "rewards [a] true : 1; endrewards", "line 7: no command has the action"),
        (one_module(f"[] {'!' * 5000}true -> true;"), "line 5: the nesting is deeper"),
        (one_module("(" * 10**6), "line 5: the nesting is deeper"),
        ("dtmc\nmodule m x : [0..1];", "line 2: the text ends too soon"),
    ],
    ids=lambda x: x[:40],
)
def test_refusals(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        prism(tmp_path, text)


def test_a_model_with_too_many_initial_states_still_has_a_first(tmp_path):
    variables = "".join(f"x{n} : [0..999];" for n in range(4))
    model = prism(tmp_path, one_module("", variables=variables) + "init x0>5 & x3>x0 endinit")
    assert model.initial_state().tolist() == [6, 0, 0, 7]
    with pytest.raises(ValueError, match=r"line 7: init \.\.\. endinit leaves too many"):
        check(model, "S=? [ x0=6 ]")


def test_limits_of_size_and_expansion(tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="larger than the limit"):
        prism(tmp_path, " " * (2**24 + 1))
    copies = "".join(f"module m{n} = m [x=x{n}] endmodule\n" for n in range(500))
    with pytest.raises(ValueError, match="expands to over 200,000 commands"):
        prism(tmp_path, one_module("[] true -> true;" * 500) + copies)
    monkeypatch.setattr(scope, "MAX_EXPANSION", 1000)
    with pytest.raises(ValueError, match="renaming adds over"):
        prism(tmp_path, one_module(f"[] {'x+' * 100}1>0 -> true;") + copies)
    doubling = "".join(f"formula f{n + 1} = f{n} + f{n};" for n in range(60))
    model = prism(tmp_path, one_module("", before="formula f0 = x + 1.0;" + doubling))
    assert answer(model, "f60") == 2.0**60
    assert answer(model, "+".join(["(x+1)"] * 3000)) == 3000


@pytest.mark.parametrize(
    ("constants", "message"),
    [({"N": 2.5}, "a whole number"), ({"N": 2, "arival": 1}, "Did you mean arrival")],
)
def test_wrong_constants(constants, message):
    with pytest.raises(ValueError, match=message):
        io.read_prism(QUEUE, constants=constants)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_and_line_ends_change_nothing(tmp_path, encoding):
    text = "// Café … N = 9\n" + QUEUE.read_text()
    (path := tmp_path / "queue.sm").write_bytes(codecs.encode(text.replace("\n", "\r\n"), encoding))
    assert answer(io.read_prism(path, constants={"N": 2}), 'S=? ["full"]') == pytest.approx(1 / 7)
