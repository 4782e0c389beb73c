import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxmc
from jaxmc._core.counts import Count


def estimate(value, stderr, dof=1e9, steps=1234):
    value, stderr = jax.tree.map(np.asarray, (value, stderr))
    dof = jax.tree.map(lambda x: np.full(x.shape, dof), value)
    return jaxmc.Estimate(value, stderr, np.int32(0), {}, Count.of(steps), dof)


@given(st.integers(1, 100_000), st.floats(0.5, 0.999))
def test_intervals_are_students(dof, level):
    expected = stats.t.interval(level, dof, loc=3, scale=2)
    np.testing.assert_allclose(estimate(3.0, 2.0, dof).interval(level), expected, atol=1e-5)


@pytest.mark.parametrize("level", [0, 1, 95, float("nan")])
def test_a_level_is_a_probability(level):
    with pytest.raises(ValueError, match="between 0 and 1"):
        estimate(1.0, 1.0).interval(level)


@pytest.mark.parametrize(
    ("value", "stderr", "text"),
    [
        (2.00345678, 0.0123, "2.003 (1.979 to 2.028); 95% interval"),
        (0.5, 0.0, "0.5 (0.5 to 0.5); 95% interval"),
        (1.23456e-9, 1e-11, "1.235e-09 (1.215e-09 to 1.254e-09); 95% interval"),
        (
            {"a": np.ones(2)},
            {"a": np.ones(2)},
            "a: [1.0 (-1.0 to 3.0), 1.0 (-1.0 to 3.0)]; 95% intervals",
        ),
    ],
)
def test_printing_shows_the_digits_that_the_error_supports(value, stderr, text):
    assert str(estimate(value, stderr)) == f"Estimate({text}, 1,234 steps)"


def test_a_large_estimate_prints_on_one_short_line():
    text = str(estimate(np.ones((50, 50)), np.ones((50, 50))))
    assert "\n" not in text
    assert len(text) < 500


def test_many_arrays_print_on_a_line_each():
    ones = {name: np.ones(2) for name in "abcdef"}
    rows = [f"  {name}: [1.0 (-1.0 to 3.0), 1.0 (-1.0 to 3.0)]" for name in ones]
    lines = str(estimate(ones, ones)).splitlines()
    assert lines == ["Estimate(", *rows, "  95% intervals, 1,234 steps", ")"]


def test_estimates_and_errors_survive_pickling():
    error = jaxmc.SimulationError("why", jaxmc.Status.NOT_FINITE, estimate(1.0, 0.1))
    copy = pickle.loads(pickle.dumps(error))
    assert (str(copy), copy.status, str(copy.result)) == ("why", error.status, str(error.result))


@given(st.lists(st.integers(0, 2**44), min_size=8, max_size=8), st.integers(0, 2**31 - 1))
def test_counts_are_exact_past_32_bits(numbers, extra):
    counts = Count(*map(jnp.asarray, zip(*map(Count.of, numbers), strict=True)))
    assert counts.plus(extra).total().value() == sum(numbers) + 8 * extra
