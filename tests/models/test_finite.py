import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse, stats

from jaxmc import SimulationError, regenerative, simulate
from jaxmc._core.events import open_uniform
from jaxmc.models import FiniteChain, FiniteCTMC, _rows
from tests.support import KEY, assert_agrees, identity

KEYS = jax.random.split(KEY, 5000)
sample = jax.jit(lambda model, state: jax.vmap(model.step, (0, None))(KEYS, state))


@given(st.integers(0, 2**32 - 1), st.integers(0, 18), st.floats(0.1, 1))
def test_rows_are_sampled_in_proportion_and_zeros_never(seed, state, density):
    rng = np.random.default_rng(seed)
    weights = rng.uniform(0.2, 1, (19, 19)) * (rng.random((19, 19)) < density)
    weights[:, seed % 19] += 0.2
    matrix = weights / weights.sum(1, keepdims=True)
    counts = np.bincount(sample(FiniteChain(matrix), state), minlength=19)
    row = matrix[state]
    assert np.all(np.abs(counts - len(KEYS) * row) <= 5 * stats.binom.std(len(KEYS), row))


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("size", [1, 2, 5, 17, 70])
@pytest.mark.parametrize("is_ragged", [False, True])
def test_a_step_inverts_the_running_sum_of_its_row(form, size, is_ragged):
    # Sixty-fourths add up exactly, so NumPy's search must agree on every draw.
    rng = np.random.default_rng(size)
    widths = [size] + [2 if is_ragged else size] * (size - 1)
    matrix = np.stack(
        [np.bincount(rng.choice(rng.choice(size, n), 64), minlength=size) / 64 for n in widths]
    )
    uniforms = jax.vmap(lambda key: open_uniform(key, jnp.result_type(float)))(KEYS)
    model = FiniteChain(form(matrix))
    for state, row in enumerate(matrix):
        expected = np.searchsorted(row.cumsum(), uniforms, side="right")
        np.testing.assert_array_equal(sample(model, state), expected)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_the_extreme_uniforms_pick_entries_with_weight(form, monkeypatch):
    matrix = np.tile([0, 0.1, 0, 0.2, 0.3, 0.39999, 0, 0], (8, 1))
    for uniform, expected in [(1e-30, 1), (1 - 2**-24, 5)]:
        monkeypatch.setattr(_rows, "open_uniform", lambda _, dtype, u=uniform: jnp.asarray(u))
        assert FiniteChain(form(matrix)).step(KEY, 3) == expected


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_rows_with_no_rate_stay_put(form):
    model = FiniteCTMC(form(np.array([[0, 0, 0], [1.0, -2, 1], [0, 0, 0]])))
    assert [set(sample(model, state).tolist()) for state in range(3)] == [{0}, {0, 2}, {2}]


def test_every_form_of_a_matrix_gives_the_same_path():
    rows = [[0.5, 0.5, 0], [0, 0.25, 0.75], [1, 0, 0]]
    shuffled = pd.DataFrame(rows, index=list("abc"), columns=list("abc"))[list("cab")]
    forms = [np.array(rows), jnp.array(rows), sparse.coo_matrix(rows), shuffled]
    expected = simulate(KEY, FiniteChain(rows), 500).states
    for form in forms:
        np.testing.assert_array_equal(simulate(KEY, FiniteChain(form), 500).states, expected)


def test_a_sparse_matrix_stays_sparse_even_with_one_full_row():
    size = 100_000
    others = np.arange(1, size)
    entries = np.r_[np.full(size - 1, 1 / (size - 1)), np.ones(size - 1)]
    star = FiniteChain(
        sparse.coo_array((entries, (np.r_[0 * others, others], np.r_[others, 0 * others])))
    )
    assert sum(leaf.size for leaf in jax.tree.leaves(star)) < 6 * size
    assert_agrees(regenerative(KEY, star, identity, num_cycles=10_000), size / 4)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_generator_against_its_null_space(form):
    rates = np.array([[0, 2, 1, 0], [0, 0, 3, 0], [1, 0, 0, 0.5], [4, 4, 4, 0]])
    generator = rates - np.diag(rates.sum(1))
    law = linalg.null_space(generator.T)[:, 0]
    model = FiniteCTMC(form(generator))
    estimate = regenerative(KEY, model, lambda x: x == jnp.arange(4), num_cycles=50_000)
    assert_agrees(estimate, law / law.sum())


def test_rounded_float32_rows_stay_in_range():
    model = FiniteChain(np.array([[0.5, 0.49999], [0.3, 0.69999]], np.float32))
    assert set(np.unique(simulate(KEY, model, 10**6).states)) == {0, 1}


def test_labels():
    frame = pd.DataFrame([[0, 1], [1, 0]], index=["up", "down"], columns=["up", "down"])
    model = FiniteChain(frame, initial="down")
    assert (model.index("up"), model.label(model.initial_state())) == (0, "down")
    with pytest.raises(ValueError, match="The labels are 'up', 'down'"):
        model.index("sideways")


def test_a_start_outside_the_matrix():
    with pytest.raises(SimulationError, match=r"out of range.*at state 7"):
        regenerative(KEY, FiniteChain([[0, 1], [1, 0]]), identity, num_cycles=10, start=7)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: FiniteChain([[0.333] * 3] * 3), r"row 0 sums to 0.999.*matrix / matrix.sum"),
        (lambda: FiniteChain([[0.9, 0.5], [0.1, 0.5]]), "transpose"),
        (lambda: FiniteChain([[-1, 1], [1, -1]]), "use FiniteCTMC"),
        (lambda: FiniteChain([[np.nan, 1], [1, 0]]), r"matrix\[0, 0\] is nan"),
        (lambda: FiniteChain([[0.5, 0.5]]), "square"),
        (lambda: FiniteChain(np.eye(2), initial=2), "below 2"),
        (lambda: FiniteChain(np.eye(2), labels="aa"), "2 different names"),
        (lambda: FiniteChain(np.eye(2), initial="a"), "no labels"),
        (lambda: FiniteCTMC([[1, -1], [1, -1]]), r"generator\[0, 1\] is -1"),
        (lambda: FiniteCTMC([[0, 1], [2, 0]]), "diagonal entry"),
        (lambda: FiniteCTMC([[np.nan, 1], [2, -2]]), "nan"),
        (lambda: FiniteCTMC([[-1, 2], [1, -2]]), "transpose"),
    ],
)
def test_bad_matrices(build, message):
    with pytest.raises(ValueError, match=message):
        build()
