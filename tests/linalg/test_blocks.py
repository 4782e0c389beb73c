"""The eliminations, against dense NumPy and exact rational arithmetic."""

from fractions import Fraction

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxmc._linalg import arrays, coding, gth, layout
from jaxmc._linalg.blocks import Factors, Returns
from jaxmc._linalg.edges import Edges

pytestmark = pytest.mark.usefixtures("x64")
seeds = st.integers(0, 2**32 - 1)
SOLVERS = gth.occupancy, jax.jit(gth.occupancy)  # In NumPy, and in JAX.


@given(seeds, st.sampled_from([5, 96]))
def test_occupancy_is_the_inverse(seed, size):
    rng = np.random.default_rng(seed)
    rates, leaks = rng.random((size, size)), rng.random(size)
    expected = np.linalg.inv(np.diag(leaks + rates.sum(1)) - rates)
    for occupancy in SOLVERS:
        np.testing.assert_allclose(occupancy(rates, leaks), expected, rtol=1e-10)


def exact_occupancy(rates, leaks):
    exact, size = np.vectorize(Fraction), len(leaks)
    table = np.hstack(
        [np.diag(exact(leaks) + exact(rates).sum(1)) - exact(rates), exact(np.eye(size))]
    )
    for i in range(size):
        row = table[i] / table[i, i]
        table -= np.outer(table[:, i], row)
        table[i] = row
    return table[:, size:].astype(float)


@given(seeds)
def test_every_entry_keeps_its_relative_accuracy(seed):
    rng = np.random.default_rng(seed)
    rates, leaks = 10 ** rng.uniform(-25, 0, (5, 5)), 10 ** rng.uniform(-40, -20, 5)
    expected = exact_occupancy(rates, leaks)
    for occupancy in SOLVERS:
        np.testing.assert_allclose(occupancy(rates, leaks), expected, rtol=1e-14)


@given(seeds, st.sampled_from([0, 1, 3, 8, 30]))
def test_lu_is_kept_only_where_it_is_as_accurate(seed, decades):
    rng = np.random.default_rng(seed)
    rates, leaks = 10 ** rng.uniform(-12, 0, (8, 8)), 10 ** rng.uniform(-decades - 1, -decades, 8)
    expected = exact_occupancy(rates, leaks)
    for occupancy in SOLVERS:
        np.testing.assert_allclose(occupancy(rates, leaks), expected, rtol=1e-14)


def test_an_ordinary_block_needs_lu_alone(monkeypatch):
    rng = np.random.default_rng(0)
    rates, leaks = rng.random((96, 96)) / 96, rng.uniform(0.5, 1, 96)
    monkeypatch.setattr(gth, "_by_states", lambda rates, *_: np.nan * rates)
    expected = np.linalg.inv(np.diag(leaks + rates.sum(1)) - rates)
    for occupancy in gth.occupancy, jax.jit(lambda *x: gth.occupancy(*x)):
        np.testing.assert_allclose(occupancy(rates, leaks), expected, rtol=1e-12)


def test_block_solves_across_segments_match_dense_ones(monkeypatch):
    monkeypatch.setattr(layout, "_WORTH_A_SEGMENT", 0)
    monkeypatch.setattr(layout, "_MAX_SEGMENTS", 2)
    rng = np.random.default_rng(0)
    level = np.repeat(np.arange(6), [1, 3, 7, 70, 40, 2])
    size, exits = len(level), 3
    matrix = (np.abs(level[:, None] - level) <= 1) * (rng.random((size, size)) < 0.1)
    matrix |= level[:, None] + 1 == level
    out = (rng.random((size, exits)) < 0.05) | (level[:, None] == 5)
    rates = np.hstack([matrix, out]) * rng.uniform(0.5, 2, (size, size + exits))
    edges = Edges(size, *np.nonzero(rates), np.flatnonzero(rates))
    arranged = layout.Layout(edges, exits)
    assert len(arranged.segments) == 2
    given, entries = rng.random((size, 2)), np.array([0, 20, 100])

    def solve(rates):
        factors = Factors(arranged, rates)
        left, right = factors.occupancy(given[:, 0]), factors.accumulated(given, 0)
        return (
            left.at_scale(0),
            right.at_scale(0),
            factors.passage(Returns(np.arange(3), entries, np.ones(3))),
        )

    times = np.linalg.inv(np.diag(rates.sum(1)) - rates[:, :size])
    expected = given[:, 0] @ times, times @ given, times[entries] @ rates[:, size:]
    for found in solve(rates.ravel()), jax.jit(solve)(rates.ravel()):
        for ours, theirs in zip(found, expected, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-10)


def test_a_long_sum_by_groups_has_no_bias_in_float32():
    terms, groups = np.full(2**17, 0.1, np.float32), np.arange(2**17) // 50_000
    sums = jax.jit(arrays.sum_by, static_argnums=2)(terms, groups, 3)
    np.testing.assert_allclose(sums, 0.1 * np.bincount(groups), rtol=3e-6)  # A plain sum: 5e-4.


@pytest.mark.parametrize("spacing", [1, 10**5], ids=["by address", "by bisection"])
def test_lookup(spacing):
    cells = (
        np.random.default_rng(0).permutation(np.indices((7, 7, 3)).reshape(3, -1).T - 2) * spacing
    )
    lookup = jax.device_put(coding.Lookup(cells[:50]))
    found = jax.jit(jax.vmap(lambda x: lookup(x)))(np.vstack([cells, cells[:9] + 20 * spacing]))
    np.testing.assert_array_equal(found, np.r_[np.arange(50), np.full(len(cells) - 41, -1)])
