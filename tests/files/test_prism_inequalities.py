"""Inequalities narrow a variable, even one whose range is too wide to go through."""

import jax.numpy as jnp
import numpy as np
import pytest

from .support import answer, prism


@pytest.mark.parametrize(
    ("low", "high", "choices"),
    [("x<5", "x>=5", [1, 1, 1]), ("x<=5", "x>5", [1, 1, 1]), ("x<=5", "x>=5", [1, 2, 1])],
)
def test_commands_share_a_row_only_if_their_guards_exclude_each_other(tmp_path, low, high, choices):
    first = f"module m x : [0..1000000]; [a] {low} -> (x'=x+1); [a] {high} -> (x'=x-1); endmodule"
    # Enough rows for sharing to be tried.
    steps = " + ".join(f"1 : (y'={n})" for n in range(17))
    model = prism(tmp_path, f"ctmc {first} module n y : [0..16]; [a] true -> {steps}; endmodule")
    rates = np.array([model.transitions(jnp.array([x, 0]))[1] for x in (4, 5, 6)])
    assert rates.shape[1] == 17 * max(choices)
    assert rates.sum(1).tolist() == [17 * n for n in choices]


@pytest.mark.parametrize("domain", ["[0..1000000000]", "int"])
@pytest.mark.parametrize("condition", ["x>=3 & x<=5", "x>2 & x<6"])
def test_inequalities_give_the_initial_states(tmp_path, domain, condition):
    model = prism(tmp_path, f"dtmc module m x : {domain}; endmodule init {condition} endinit")
    assert model.initial_state().tolist() == [3]
    assert answer(model, 'filter(sum, x, "init")') == 3 + 4 + 5
