"""`categorical`, `choice` and `permutation` must keep their laws inside a step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random
from scipy import stats

import jaxmc
from jaxmc._engine import streams
from jaxmc._engine.kernel import Kernel, loops
from tests.support import KEY, chain_with

ROWS, SIZE, LANES = 6, 12, 24_000
# A third of the entries are 0, and the rows do not sum to 1.
WEIGHTS = np.random.default_rng(0).uniform(0.2, 1, (ROWS, SIZE))
WEIGHTS *= np.add.outer(range(ROWS), range(SIZE)) % 3 > 0
SPARSE = np.eye(ROWS, SIZE) + 3 * np.eye(ROWS, SIZE, 6)


def drawn(draw):
    """`draw(key, row, table)` in each lane; the lanes' rows; and the widest array of a step."""
    rows, sizes = np.arange(LANES, dtype=np.int32) % ROWS, []

    @jax.jit
    def run(rows, table):
        def step(key, carry):
            return draw(key, carry[1], table), carry[1]

        shapes = jax.eval_shape(jax.vmap(lambda row: draw(KEY, row, table)), rows)
        carry = jax.tree.map(jnp.zeros_like, shapes), rows
        kernel = Kernel(step, streams.root_cipher(KEY), carry, on_cpu=True)
        stages = kernel._steps._stages
        nodes = loops.every_node(stages.drawing + stages.looping)
        sizes.extend(x.size for x in nodes if x.varies)
        return kernel.run(streams.first_counter(jnp.arange(LANES)), carry, 1)[0]

    return jax.tree.map(np.asarray, run(rows, WEIGHTS.copy())), rows, max(sizes)


def assert_law(draws, rows, weights):
    for row, chances in enumerate(weights / weights.sum(1, keepdims=True)):
        counts = np.bincount(draws[rows == row].ravel(), minlength=len(chances))
        assert not counts[chances == 0].any()
        assert stats.chisquare(counts[chances > 0], counts.sum() * chances[chances > 0])[1] > 1e-8


def test_a_draw_from_a_row_reads_no_whole_row(precision):
    # JAX remembers a constant in the precision in which it first met it.
    dense, sparse = WEIGHTS.copy(), SPARSE.copy()

    def draw(key, row, table):
        keys = random.split(key, 5)
        return (
            random.categorical(keys[0], jnp.log(table[row])),
            random.categorical(keys[1], jnp.log(dense)[row] / 2),
            random.categorical(keys[2], jnp.log(jnp.asarray(sparse)[row])),
            random.categorical(keys[3], jnp.log(table[row] + jnp.asarray(sparse)[row])),
            random.choice(keys[4], SIZE, p=table[row] / table[row].sum()),
        )

    draws, rows, widest = drawn(draw)
    laws = WEIGHTS, np.sqrt(WEIGHTS), SPARSE, WEIGHTS + SPARSE, WEIGHTS
    for each, weights in zip(draws, laws, strict=True):
        assert_law(each, rows, weights)
    assert widest < SIZE


def test_several_draws_at_once_are_independent(precision):
    def draw(key, row, table):
        keys, logits = random.split(key, 3), jnp.log(table[row, :5]) + row
        pair = jnp.stack([logits, logits])
        return (
            random.categorical(keys[0], logits, shape=(2,)),
            random.categorical(keys[1], pair.T, axis=0),
            jax.vmap(random.categorical)(random.split(keys[2]), pair),
        )

    draws, rows, _ = drawn(draw)
    pairs = np.einsum("ri,rj->rij", WEIGHTS[:, :5], WEIGHTS[:, :5]).reshape(ROWS, -1)
    for each in draws:
        assert_law(each @ [5, 1], rows, pairs)


def test_many_draws_from_one_law_share_its_sums(precision):
    def draw(key, row, table):
        logits = jnp.tile(jnp.log(table[row]), 3) + row
        return random.categorical(key, logits, shape=(2, 20))

    draws, rows, widest = drawn(draw)
    assert_law(draws, rows, np.tile(WEIGHTS, 3))
    assert widest < 100


def test_logits_that_are_not_finite_do_as_in_jax():
    inf, nan = np.inf, np.nan
    odd = [[0, inf, inf], [0, nan, inf], [-inf] * 3, [-inf, -inf, -1e30], [0, 1e30, 0], [nan] * 3]
    draws, rows, _ = drawn(lambda key, row, _: random.categorical(key, jnp.array(odd)[row]))
    np.testing.assert_array_equal(draws, np.asarray(random.categorical(KEY, np.array(odd)))[rows])


def test_the_logarithms_of_odd_weights_do_as_in_jax():
    inf, nan = np.inf, np.nan
    odd = np.float32([[1, inf, inf], [1, -1, nan], [0] * 3, [0, 0, 1e-30], [1, 3e38, 0], [nan] * 3])

    def draw(key, row, _):
        return random.categorical(key, jnp.log(jnp.asarray(odd)[row]))

    draws, rows, _ = drawn(draw)
    np.testing.assert_array_equal(draws, np.asarray(random.categorical(KEY, jnp.log(odd)))[rows])


@pytest.mark.parametrize("size", [4, 40])
def test_a_shuffle_is_uniform_and_a_sample_is_its_head(size):
    def draw(key, row, _):
        order = random.permutation(key, size)
        shifted = random.permutation(key, jnp.arange(size) + row + 0.5)
        return order, shifted, random.choice(key, size, (3,), replace=False)

    (order, shifted, sample), rows, _ = drawn(draw)
    assert np.all(np.sort(order) == np.arange(size))
    np.testing.assert_array_equal(shifted, order + rows[:, None] + 0.5)
    np.testing.assert_array_equal(sample, order[:, :3])
    for first, second in [(0, 1), (1, -1), (-2, -1)]:
        pairs = order[:, first] * size + order[:, second]
        assert_law(pairs, 0 * rows, 1 - np.eye(size).reshape(1, -1))


def test_a_small_sample_reads_no_whole_population():
    sample, _, widest = drawn(lambda key, *_: random.choice(key, 5000, (2,), replace=False))
    assert widest <= 2
    assert np.all(sample[:, 0] != sample[:, 1])
    assert stats.chisquare(np.bincount(sample.ravel() // 100)).pvalue > 1e-8


def test_draws_from_one_key_stay_coupled_as_in_jax():
    """To bar one category changes only the Gumbel draws that it had won."""

    def draw(key, row, _):
        logits = jnp.zeros(3) + row
        return random.categorical(key, logits), random.categorical(key, logits.at[0].set(-jnp.inf))

    (free, barred), _, _ = drawn(draw)
    np.testing.assert_array_equal(free[free > 0], barred[free > 0])
    assert set(barred[free == 0]) == {1, 2}


def test_a_loop_that_draws_from_one_key_repeats_its_draw():
    def draw(key, row, _):
        def again(seen):
            return seen[0] + 1, seen[1].at[random.categorical(key, jnp.zeros(3) + seen[0])].set(1)

        return jax.lax.while_loop(lambda x: x[0] < row, again, (0, jnp.zeros(3)))[1].sum()

    kinds, rows, _ = drawn(draw)
    np.testing.assert_array_equal(kinds, rows > 0)


def lattice_step(key, x):
    """Monotone under Gumbel draws. It is not under inversion, as the moves are out of order."""
    moves = jnp.array([0, 1, -1])
    return jnp.clip(moves[random.categorical(key, moves * (x - 2.0) / 2)] + x, 0, 4)


@pytest.mark.parametrize("policy", ["ordered", "one_bound"])
def test_the_sandwich_still_gives_simulates_path(policy):
    bounds = {"bounds": lambda: (0, 4)} if policy == "ordered" else {}
    model = chain_with(lattice_step, **bounds)
    result = jaxmc.sandwich(KEY, model, 2000, num_intervals=20, policy=policy)
    np.testing.assert_array_equal(result.states, jaxmc.simulate(KEY, model, 2000).states)
