import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse, stats

from jaxmc import SimulationError, regenerative, simulate, stationary_distribution
from jaxmc._core import events
from jaxmc.models import FiniteChain, FiniteCTMC, _alias
from tests.support import KEY, assert_agrees, identity

KEYS = jax.random.split(KEY, 5000)
sample = jax.jit(lambda model, state: jax.vmap(model.step, (0, None))(KEYS, state))

table_of = jax.jit(lambda model: _alias.alias_table(model.rows))


class Monotone(FiniteChain):
    def bounds(self):
        return 0, self.rows.size - 1


def implied_matrix(model):
    """The chances that the alias table gives, added up in float64."""
    starts, lengths, words = jax.device_get(table_of(model))
    cutoffs, targets = words[:, 0].view(f"f{words.itemsize}"), words[:, 1:]
    if targets.shape[1] == 1:
        targets = np.hstack(np.divmod(targets, 2 ** (4 * words.itemsize)))
    size = model.rows.size
    if not starts.ndim:
        starts, lengths = starts * np.arange(size), np.full(size, lengths)
    rows = np.repeat(np.arange(size), lengths)
    slots = np.arange(len(rows)) + (starts + lengths - np.cumsum(lengths))[rows]
    own = np.clip(cutoffs[slots].astype(np.float64), 0, 1)
    chances = np.stack([own, 1 - own], 1) / lengths[rows, None]
    places = np.repeat(rows, 2), targets[slots].ravel().astype(int)
    return sparse.csr_array((chances.ravel(), places), (size, size))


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
def test_a_monotone_step_inverts_the_running_sum_of_its_row(form, size, is_ragged):
    # Sixty-fourths add up exactly, so NumPy's search must agree on every draw.
    rng = np.random.default_rng(size)
    widths = [size] + [2 if is_ragged else size] * (size - 1)
    matrix = np.stack(
        [np.bincount(rng.choice(rng.choice(size, n), 64), minlength=size) / 64 for n in widths]
    )
    uniforms = np.asarray(jax.jit(jax.vmap(events.open_uniform))(KEYS))
    model = Monotone(form(matrix))
    for state, row in enumerate(matrix):
        expected = np.searchsorted(row.cumsum(), uniforms, side="right")
        np.testing.assert_array_equal(sample(model, state), expected)


@given(st.integers(0, 2**32 - 1), st.sampled_from([0, 0.01, 1, 25]))
def test_the_alias_table_gives_each_entry_its_chance(seed, decades):
    rng = np.random.default_rng(seed)
    weights = 10 ** -rng.uniform(0, decades, (19, 19)) * (
        rng.random((19, 19)) < rng.random((19, 1))
    )
    weights[:, seed % 19] = 1
    matrix = weights / weights.sum(1, keepdims=True)
    np.testing.assert_allclose(implied_matrix(FiniteChain(matrix)).toarray(), matrix, rtol=1e-5)


def test_the_alias_table_of_ragged_and_very_long_rows(precision):
    size, rng = 70_000, np.random.default_rng(0)
    long_rows = [np.ones(size), rng.random(size), np.r_[1e-5, np.full(size - 1, 1 + 1e-3)]]
    long_rows = np.array([row / row.sum() for row in long_rows])
    matrix = sparse.vstack([sparse.csr_array(long_rows), sparse.eye_array(size - 3, size)])
    errors = abs(implied_matrix(FiniteChain(matrix)) - matrix)
    assert errors.sum(1).max() < (1e-4 if precision == "float32" else 1e-12)
    assert errors.max() < 4 * np.finfo(precision).eps


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_the_extreme_bits_pick_entries_with_weight(form, monkeypatch):
    @jax.jit
    def draw(*words):
        monkeypatch.setattr(_alias, "_two_words", lambda _: words)
        return _alias.draw(KEY, table, jnp.int32(3))

    def step(first, second):
        return int(draw(np.uint32(first), np.uint32(second)))

    table = table_of(FiniteChain(form(np.tile([0, 1e-15, 0, 0.3, 0.3, 0.39999, 0, 0], (8, 1)))))
    top = 2**32 - 1
    assert (step(0, 0), step(top, 0)) == (1, 5)
    assert {step(0, top), step(top, top)} <= {3, 4, 5}
    # Of the 2**64 pairs of words, the first 18,447 with a second word of 0 give state 1.
    assert (step(18_400, 0) == 1, step(18_500, 0) == 1, step(0, 1) == 1) == (True, False, False)


def test_a_step_reads_two_numbers_whatever_the_length_of_its_row():
    table = jax.eval_shape(table_of, FiniteChain(np.full((300, 300), 1 / 300)))
    steps = jax.make_jaxpr(jax.vmap(_alias.draw, (0, None, 0)))(KEYS, table, np.arange(len(KEYS)))
    assert [e.params["slice_sizes"] for e in steps.eqns if e.primitive.name == "gather"] == [
        (1,)
    ] * 2


def test_a_step_follows_weights_that_were_updated():
    model = FiniteCTMC([[-1, 1, 0], [1, -2, 1], [1, 0, -1]])
    model = eqx.tree_at(lambda x: x.rows.weights, model, model.rows.weights * (np.arange(9) != 3))
    assert set(sample(model, 1).tolist()) == {2}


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
    assert simulate(KEY, model, 2, start="up").states.tolist() == [0, 1, 0]
    with pytest.raises(ValueError, match="No state is labelled 'sideways'"):
        stationary_distribution(model, start="sideways")


WEATHER = np.array([[0.9, 0.075, 0.025], [0.15, 0.8, 0.05], [0.25, 0.25, 0.5]])
DAYS = pd.date_range("2020-01-01", periods=3)


@pytest.mark.parametrize(
    ("rows", "columns"),
    [
        ([1, 2, 3], ["3", "1", "2"]),
        ([1.0, 2.0, 3.0], [" 3", "1 ", "02"]),
        (["a", "b ", "c"], [" c", " a", "b"]),
        ([False, True, None], ["None", "FALSE", "True"]),
        (DAYS, ["2020-01-03", "2020-01-01", "2020-01-02"]),
        (pd.RangeIndex(3), ["2", "0", "1"]),
        (["a", "a ", "b"], ["b", "a", "a "]),
    ],
)
def test_columns_are_matched_to_rows_by_label(rows, columns):
    frame = pd.DataFrame(WEATHER[:, [2, 0, 1]], rows, columns)
    for matrix in frame, xr.DataArray(frame, dims=("from", "to")):
        law = stationary_distribution(FiniteChain(matrix)).probabilities
        np.testing.assert_allclose(law, [0.625, 0.3125, 0.0625], rtol=1e-6)


def test_an_axis_with_no_labels_goes_by_position():
    for axis in "index", "columns":
        model = FiniteChain(pd.DataFrame(WEATHER, **{axis: list("cab")}))
        np.testing.assert_array_equal(model.rows.weights, WEATHER.ravel())


def test_false_and_true_as_labels():
    frame = pd.DataFrame([[0.1, 0.9], [0.3, 0.7]], [True, False], [False, True])
    model = FiniteChain(frame, initial=False)
    assert model.initial_state() == 1
    np.testing.assert_allclose(stationary_distribution(model).probabilities, [0.875, 0.125])


@pytest.mark.parametrize(
    "form", [np.array, list, pd.DataFrame, sparse.csr_array, sparse.coo_matrix]
)
def test_the_advice_for_percentages_works(form):
    names = {"np": np, "matrix": form((100 * WEATHER).tolist())}
    with pytest.raises(ValueError, match="To normalise") as caught:
        FiniteChain(names["matrix"])
    advice, _, before = str(caught.value).split("pass ")[1][:-1].partition(", after ")
    exec(before, names)
    np.testing.assert_allclose(FiniteChain(eval(advice, names)).rows.weights[:9], WEATHER.ravel())


def test_a_start_outside_the_matrix():
    model = FiniteChain([[0, 1], [1, 0]])
    with pytest.raises(SimulationError, match=r"out of range.*at state 7"):
        regenerative(KEY, model, identity, num_cycles=10, start=7)
    for start in (7, -1):
        with pytest.raises(SimulationError, match=f"out of range.*at state {start}"):
            simulate(KEY, model, 5, start=start)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: FiniteChain([[0.333] * 3] * 3), r"row 0 sums to 0.999.*matrix / matrix.sum"),
        (lambda: FiniteChain([[0.9, 0.5], [0.1, 0.5]]), "transpose"),
        (lambda: FiniteChain([[-1, 1], [1, -1]]), "use FiniteCTMC"),
        (lambda: FiniteChain([[np.nan, 1], [1, 0]]), r"matrix\[0, 0\] is nan"),
        (lambda: FiniteChain([[0.5, 0.5]]), "square"),
        (lambda: FiniteChain(pd.DataFrame(WEATHER, [*"abs"], [*"abe"])), "rows have 's'.*have 'e'"),
        (lambda: FiniteChain(pd.DataFrame(WEATHER[:2], [*"ab"], [*"abe"])), "square.*have 'e'"),
        (lambda: FiniteChain(pd.DataFrame(WEATHER, [*"aab"], [*"aba"])), "rows repeat 'a'"),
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
