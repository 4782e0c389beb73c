"""The rewritten step must do what the step does under a plain vmap."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats
from jax import lax

import jaxmc
from jaxmc._engine import streams
from jaxmc._engine.kernel import Kernel, graph, loops, reader, rules, special
from tests.support import KEY, assert_agrees, chain_with, identity

TABLE = np.arange(12.0, dtype=np.float32).reshape(3, 4)

# Each takes a vector (4,), a matrix (3, 4) and two indices, which may be out of range.
UNROLLED = {
    "arithmetic": lambda x, m, i, j: jnp.where(m > x, jnp.exp(x) * m, i - TABLE),
    "moves": lambda x, m, i, j: (m.T[::-2], jnp.roll(x, 1), jnp.tile(x, 2), jnp.split(m, [1], 1)),
    "joins": lambda x, m, i, j: (jnp.vstack([m, x]), jnp.stack([x, x], 1), jnp.unstack(m)),
    "reshape": lambda x, m, i, j: (m.reshape(2, 6), lax.reshape(m, (12,), (1, 0))),
    "pad": lambda x, m, i, j: lax.pad(m, x[0], [(1, 0, 1), (0, 1, 0)]),
    "reduce": lambda x, m, i, j: (m.sum(0), m.max(), m.prod(1), (m > 0).all(1), (x < 0).any()),
    "running": lambda x, m, i, j: (m.cumsum(0), lax.cummax(m, 1, True), x.cumprod()),
    "best": lambda x, m, i, j: (m.round().argmin(0), jnp.sqrt(m).argmax(1), x.argmax()),
    "dot": lambda x, m, i, j: (m @ x, x @ x, m @ m.T, (x > 0) @ TABLE.T),
    "index": lambda x, m, i, j: (x[i], m[i, j], m[:, j], lax.dynamic_slice(m, (i, j), (2, 2))),
    "gather": lambda x, m, i, j: (x[jnp.stack([i, j])], m[:, jnp.stack([i, 0, j])]),
    "fill": lambda x, m, i, j: (jnp.take(x, i), m.at[i, j].get(mode="fill", fill_value=7)),
    "table": lambda x, m, i, j: jnp.asarray(TABLE)[i],
    "set": lambda x, m, i, j: (x.at[i].set(9), m.at[:, j].set(x[:3]), m.at[1, 2].set(x[0])),
    "add": lambda x, m, i, j: (x.at[jnp.stack([i, j, i])].add(1), m.at[i].multiply(x)),
    "clip": lambda x, m, i, j: (x.at[i].max(0, mode="clip"), m.at[i, 1:3].min(0)),
    "update": lambda x, m, i, j: lax.dynamic_update_slice(m, x[None, :2], (i, j)),
    "order": lambda x, m, i, j: (jnp.sort(m), m.round().argsort(0), jnp.lexsort(m.round())),
    "either": lambda x, m, i, j: jnp.where(
        i < j, (k := x.astype(int)).at[i].add(1), k.at[j].set(0)
    ),
    "neutral": lambda x, m, i, j: (0 + (k := m.astype(int)).sum(0), 1 * k.cumsum(1)),
    "diagonal": lambda x, m, i, j: (jnp.diagonal(m), jnp.einsum("ij,ij->i", m, m + x)),
    "empty": lambda x, m, i, j: jnp.concatenate([x[:0], x]),
    "branch": lambda x, m, i, j: lax.switch(i, [jnp.sin, jnp.cos, jax.nn.relu], x),
}
LEFT_WHOLE = {
    "sort": lambda x, m, i, j: jnp.sort(x > 0) + m,
    "apply": lambda x, m, i, j: x.at[i].apply(jnp.negative),
    "large": lambda x, m, i, j: (jnp.arange(100) * x[0]).sum() + x,
    "crop": lambda x, m, i, j: lax.pad(x, 0.0, [(-1, 1, 0)]),
    "bytes": lambda x, m, i, j: lax.bitcast_convert_type(x, jnp.uint8),
    "loop": lambda x, m, i, j: lax.fori_loop(0, jnp.abs(i), lambda _, y: y * 0.5, x),
    "batched": lambda x, m, i, j: jnp.take_along_axis(m, jnp.stack([i, j, i])[:, None] % 4, 1),
    "flip": lambda x, m, i, j: jnp.flip(x[0]),
    "search": lambda x, m, i, j: jnp.searchsorted(jnp.abs(m).cumsum(), x[0]),
    "nothing": lambda x, m, i, j: x + x[:0].sum(),
}


def arguments(count=200, sizes=((4,), (3, 4))):
    rng = np.random.default_rng(0)
    x, m = (rng.normal(size=(count, *shape)).astype(np.float32) for shape in sizes)
    return x, m, *rng.integers(-6, 7, (2, count), np.int32)


def kernel_of(function, inputs):
    """A kernel whose step puts `function(*inputs)` first in the carry; and that carry."""
    results = jax.eval_shape(jax.vmap(function), *inputs)
    carry = jax.tree.map(jnp.zeros_like, results), inputs
    return Kernel(
        lambda _, x: (function(*x[1]), x[1]), streams.root_cipher(KEY), carry, True
    ), carry


def assert_same_as_vmap(function, inputs):
    @jax.jit
    def both(inputs):
        kernel, carry = kernel_of(function, inputs)
        counter = streams.first_counter(jnp.arange(len(inputs[0])))
        return kernel.run(counter, carry, 1)[0], jax.vmap(function)(*inputs)

    for left, right in zip(*map(jax.tree.leaves, both(inputs)), strict=True):
        assert (left.shape, left.dtype) == (right.shape, right.dtype)
        np.testing.assert_allclose(left, right, rtol=1e-5, atol=1e-5)


def nodes_of(function, inputs):
    """What the loop over steps computes."""
    found = []

    def build(inputs):
        found.extend(loops.every_node(kernel_of(function, inputs)[0]._steps._stages.looping))

    jax.eval_shape(build, inputs)
    return found


@pytest.mark.parametrize("name", UNROLLED | LEFT_WHOLE)
def test_unrolling_changes_no_result(name):
    assert_same_as_vmap((UNROLLED | LEFT_WHOLE)[name], arguments())


@pytest.mark.parametrize("name", UNROLLED)
def test_the_rules_leave_only_scalar_arithmetic(name):
    nodes = nodes_of(UNROLLED[name], arguments())
    assert {node.op.kind for node in nodes} <= {"input", "pointwise"}
    assert {node.shape for node in nodes} == {()}


@pytest.mark.parametrize("size", [1, 7, 33, 100])
def test_a_sort_keeps_ties_in_order_and_nan_last(size):
    values = np.float32([np.nan, -np.inf, np.inf, -0.0, *range(-3, 4)])
    inputs = (np.random.default_rng(0).choice(values, (200, size)),)

    def both(x):
        return jnp.sort(x), jnp.argsort(x, descending=True)

    assert_same_as_vmap(both, inputs)
    assert "sort" not in {node.op.name for node in nodes_of(both, inputs)}


@pytest.mark.parametrize("size", [3, 40])
def test_the_largest_few_are_picked_as_jax_picks_them(size):
    values = np.float32([np.nan, -np.nan, -np.inf, np.inf, -0.0, *range(-3, 4)])
    rng = np.random.default_rng(0)
    inputs = rng.choice(values, (200, size)), rng.choice(np.int32([-(2**31), 0, 5]), (200, size))

    def both(x, y):
        return lax.top_k(x, 3), lax.top_k(y, 2)

    assert_same_as_vmap(both, inputs)
    assert "top_k" not in {node.op.name for node in nodes_of(both, inputs)}


WIDE, ALL = 150, np.arange(150)
JUMPS = np.eye(WIDE, k=1, dtype=np.int32) - np.eye(WIDE, dtype=np.int32)

# Ways to list next states. Each takes a state, and a parameter that is an array of places.
LISTINGS = {
    "table": lambda x, p: x + JUMPS,
    "eyes": lambda x, p: jnp.maximum(
        x + jnp.vstack([jnp.eye(WIDE), -jnp.eye(WIDE)]).astype(int), 0
    ),
    "stack": lambda x, p: jnp.stack(
        [
            y
            for i in range(0, WIDE, 9)
            for y in (x, x.at[i].add(1), x.at[i].set(x[i + 1]).at[0].min(i))
        ]
    ),
    "vmap": lambda x, p: jax.vmap(lambda i, j: x.at[i].add(-1).at[j].set(x[i]))(p, ALL + 1),
    "nested": lambda x, p: jax.vmap(
        lambda i: jax.vmap(lambda j: x.at[3 * i + j].add(i - j))(p[:5])
    )(ALL[:4]).reshape(-1, WIDE),
    "tile": lambda x, p: jnp.tile(x, (WIDE, 1)).at[ALL, p].multiply(x),
    "pairs": lambda x, p: (x + JUMPS[:9, None] - JUMPS[None, 5:]).reshape(-1, WIDE),
    "where": lambda x, p: jnp.concatenate([jnp.where((x > 0)[:, None], x + JUMPS, x), 0 * x[None]]),
}


@pytest.mark.parametrize("name", LISTINGS)
def test_a_next_state_is_made_without_the_others(name):
    rng = np.random.default_rng(0)
    inputs = rng.integers(-2, 9, (400, WIDE), np.int32), rng.integers(0, 2**20, 400, np.int32)

    def chosen(x, event):
        listed = LISTINGS[name](x, jax.lax.optimization_barrier(ALL * 7 % WIDE))
        return listed[event % len(listed)]

    assert_same_as_vmap(chosen, inputs)
    assert max(node.size for node in nodes_of(chosen, inputs)) == WIDE


@pytest.mark.parametrize("rows", [2, 4, 9, 12, 36])
def test_a_table_of_writes_may_be_cut_into_other_rows(rows):
    rng = np.random.default_rng(0)
    inputs = rng.integers(9, size=(99, 6), dtype=np.int32), rng.integers(rows, size=99)

    def chosen(x, row):
        table = jax.vmap(lambda i: x.at[x[i] - 1].set(-i))(np.arange(6))
        return table.reshape(rows, -1)[row], jnp.cumsum(jnp.tile(x, 30)[None], 0)

    assert_same_as_vmap(chosen, inputs)


def test_an_entry_of_a_tables_row_is_one_read():
    table = jnp.asarray(np.random.default_rng(0).normal(size=(50, 12)), float)

    def entry(x, m, i, j):
        return table[jnp.arange(50)[7 * i]][j]

    assert_same_as_vmap(entry, arguments())
    assert [node.op.kind for node in nodes_of(entry, arguments())].count("take") == 1


@pytest.mark.parametrize("dtype", [np.float32, np.int32])
def test_a_write_that_is_dropped_undoes_no_other(dtype):
    rng = np.random.default_rng(0)
    first = rng.integers(-9, 10, (300, 40)).astype(dtype)
    places = rng.choice(np.int32([0, 1, 99]), (300, 6))
    hows = "add", "set", "max", "multiply", "min", "set"

    def step(_, carry):
        x, places = carry
        for number, how in enumerate(hows):
            x = getattr(x.at[places[number]], how)(number - 2 + 2 * (number == 3))
        return x, places

    @jax.jit
    def both(carry):
        kernel = Kernel(step, streams.root_cipher(KEY), carry, on_cpu=True)
        counter = streams.first_counter(jnp.arange(300))
        return kernel.run(counter, carry, 1)[0], jax.vmap(step)(counter, carry)[0]

    np.testing.assert_array_equal(*both((first, places)))


def test_a_single_flip_touches_a_single_entry():
    def step(_, carry):
        spins, i = carry
        flipped = spins.at[i % 20, i // 20].multiply(-1)
        spins = jnp.where(spins[i % 7, 3] + spins[2, i % 5] >= 0, flipped, spins)
        sums = (carry[0] > 0).sum() + (2 * carry[0]).astype(float).sum().astype(int)
        return spins.at[i % 3, 7].add(i % 2), (17 * i + spins[i % 20, 0] + sums) % 400

    rng = np.random.default_rng(0)
    first = rng.choice(np.int32([-1, 1]), (5, 20, 20)), np.arange(5, dtype=np.int32)

    @jax.jit
    def run(carry):
        kernel = Kernel(step, streams.root_cipher(KEY), carry, on_cpu=True)
        assert [x.op.kind for x in kernel._steps._stages.looping if x.size > 1] == ["input"]
        plain = lax.fori_loop(0, 64, lambda _, x: jax.vmap(step)(x[1], x), carry)
        return kernel.run(streams.first_counter(jnp.arange(5)), carry, 64)[0], plain[0]

    np.testing.assert_array_equal(*run(first))


@pytest.mark.parametrize("dtype", [np.int32, np.uint32])
def test_a_mean_of_integers_neither_drifts_nor_wraps(dtype):
    def step(_, carry):
        _, x, i = carry
        return x.mean(), x.at[i % 6].set(jnp.where(i % 12 < 6, 2**30 + i, i).astype(dtype)), i + 1

    first = np.zeros(12, np.float32), np.ones((12, 200), dtype), np.arange(12, dtype=np.int32)
    first[1][:, :6] = 2**30

    @jax.jit
    def run(carry):
        kernel = Kernel(step, streams.root_cipher(KEY), carry, on_cpu=True)
        assert [x.op.kind for x in kernel._steps._stages.looping if x.size > 1] == ["input"]
        return kernel.run(streams.first_counter(jnp.arange(12)), carry, 32)[0]

    x, i = first[1].astype(np.int64), first[2]
    for _ in range(31):
        x[np.arange(12), i % 6], i = np.where(i % 12 < 6, 2**30 + i, i), i + 1
    assert x.sum(1).min() < 2**10
    assert x.sum(1).max() > 2**32
    np.testing.assert_allclose(run(first), x.mean(1), rtol=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.int32, np.int8, bool])
def test_a_product_with_a_fixed_matrix_of_any_density(dtype):
    rng = np.random.default_rng(0)
    x = rng.integers(-99, 99, (5, 70)).astype(dtype)

    @jax.jit
    def products(matrix):
        def function(x):
            return matrix @ x, jnp.stack([x[:45], x[25:]]) @ matrix

        assert "product" in {node.op.kind for node in nodes_of(function, (x,))}
        kernel, carry = kernel_of(function, (x,))
        return kernel.run(streams.first_counter(jnp.arange(5)), carry, 1)[0]

    for density in (0, 0.05, 0.2, 1):
        matrix = (rng.integers(1, 9, (45, 70)) * (rng.random((45, 70)) < density)).astype(dtype)
        right, left = products(matrix)
        np.testing.assert_array_equal(right, x @ matrix.T)
        np.testing.assert_array_equal(left, np.stack([x[:, :45], x[:, 25:]], 1) @ matrix)


@pytest.mark.parametrize("size", [20, 32])
def test_a_step_of_many_small_reads_keeps_its_arrays_whole(size):
    def resampled(x, shares):
        return x[jnp.searchsorted(jnp.cumsum(jax.nn.softmax(x)), jax.nn.sigmoid(shares))]

    inputs = arguments(20, ((size,), (size,)))[:2]
    assert sum(node.op.kind == "take" for node in nodes_of(resampled, inputs)) < 10
    assert_same_as_vmap(resampled, inputs)


def test_a_step_of_much_shared_arithmetic_stays_in_scalars():
    def diffused(x):
        for _ in range(44):
            x = x * jnp.roll(x, 1) - jnp.roll(x, 7)
        return x

    assert all(node.size == 1 for node in nodes_of(diffused, arguments(20, ((32,), (1,)))[:1]))


def count_up_to(limit):
    """It never ends for a limit of 0."""
    return lax.while_loop(lambda n: n != limit, lambda n: n % 1000 + 1, 1)


def test_a_branch_that_is_not_taken_neither_raises_nor_hangs():
    def step(key, x):
        x = eqx.error_if(x, x < 0, "negative")
        x += lax.cond(lax.optimization_barrier(0) > 0, count_up_to, identity, 0)
        return (lax.cond(x > 0, count_up_to, identity, x) + 1) % 4

    options = {"num_steps": 64, "num_chains": 4, "start": np.arange(4), "warmup": 0}
    assert jaxmc.batch_means(KEY, chain_with(step), identity, **options).value == 1.5


def test_a_check_in_a_step_still_fires():
    model = chain_with(lambda _, x: eqx.error_if(x, x > 5, "too many") + 1)
    with pytest.raises(Exception, match="too many"):
        jax.block_until_ready(jaxmc.simulate(KEY, model, 10))


def test_a_key_in_a_loop_leaves_the_other_draws_as_they_were():
    def below(key):
        def retry(loop):
            key, own = jax.random.split(loop[0])
            return key, jax.random.uniform(own)

        return lax.while_loop(lambda loop: loop[1] > 0.25, retry, (key, 1.0))[1]

    def path(draw):
        def step(key, _):
            first, second = jax.random.split(key)
            return jnp.stack([jax.random.uniform(first), draw(second)])

        return jaxmc.simulate(KEY, chain_with(step, np.zeros(2)), 4000).states[1:]

    looped = path(below)
    np.testing.assert_array_equal(looped[:, 0], path(jax.random.uniform)[:, 0])
    assert scipy.stats.kstest(4 * looped[:, 1], "uniform").pvalue > 1e-6


@pytest.mark.parametrize("sampler", ["poisson", "binomial", "gamma"])
@pytest.mark.parametrize("keys", ["one", "each", "shared"])
def test_samplers_are_recognised_unless_entries_share_their_draw(precision, sampler, keys):
    def draw(key, x):
        return getattr(jax.random, sampler)(key, x, *[0.3] * (sampler == "binomial")).astype(float)

    def step(key, carry):
        if keys == "each":
            return (jax.vmap(draw)(jax.random.split(key, 3), carry[0]),)
        return ((draw if keys == "one" else jax.vmap(draw, (None, 0)))(key, carry[0]),)

    def build(carry):
        nodes = Kernel(step, streams.root_cipher(KEY), carry, True)._steps._stages.looping
        # JAX repeats a shared key for each entry, except for Poisson draws.
        is_known = sampler != "poisson" or keys != "shared"
        assert [node.op.name for node in nodes if node.op.kind == "sample"] == [sampler] * is_known

    jax.eval_shape(build, (np.ones((2, 3)),))


def test_wide_draws_are_not_made_ahead():
    def step(key, carry):
        return (carry[0] + jax.random.exponential(key, (10_000,)).mean(),)

    def run(carry):
        kernel = Kernel(step, streams.root_cipher(KEY), carry, on_cpu=True)
        return kernel.run(streams.first_counter(jnp.arange(64)), carry, kernel.block_length(64))

    memory = jax.jit(run).lower((np.zeros(64, np.float32),)).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 4 * (64 * 10_000 * 4)


def noisy():
    return chain_with(lambda key, x: (x + jax.random.uniform(key, (2,)).sum()) / 2, 0.0)


def test_the_switch_turns_the_rewriting_off(monkeypatch):
    model, options = noisy(), {"num_steps": 500, "num_chains": 64}
    fast = jaxmc.batch_means(KEY, model, identity, **options)
    monkeypatch.delattr(reader.Reader, "read")
    with jaxmc.plain_steps():
        plain = jaxmc.batch_means(KEY, model, identity, **options)
        path = jaxmc.simulate(KEY, chain_with(lambda _, x: x + 2), 3)
    assert plain.value != fast.value
    assert_agrees(plain, 1.0)
    assert path.states.tolist() == [0, 2, 4, 6]


@pytest.mark.parametrize("fault", ["parameter", "bug"])
def test_a_failed_rewrite_falls_back_with_one_warning(monkeypatch, fault):
    if fault == "parameter":
        monkeypatch.setitem(rules.RULES, "reduce_sum", lambda x: x)
    else:
        monkeypatch.delattr(graph, "cut")
    with pytest.warns(RuntimeWarning, match="could not rewrite") as caught:
        estimate = jaxmc.batch_means(KEY, noisy(), identity, num_steps=500, num_chains=64)
    assert len(caught) == 1
    assert_agrees(estimate, 1.0)


@pytest.mark.parametrize(
    ("shape", "repeats"), [((5,), 20), ((16, 16), 20), ((100,), 2)], ids=["split", "big", "whole"]
)
def test_a_block_is_repeated_steps(shape, repeats):
    def step(key, carry, xp=jnp):
        x, count = carry
        for _ in range(repeats):
            x = (3 * x + xp.roll(x, 1) + x.sum()) % 1009
        return x, count + 1

    first = np.random.default_rng(0).integers(1009, size=(3, *shape), dtype=np.int32)
    carry, expected = (first, np.zeros(3, np.int32)), []
    for _ in range(4):
        lanes = zip(*(expected[-1] if expected else carry), strict=True)
        expected.append(jax.tree.map(lambda *x: np.stack(x), *(step(None, x, np) for x in lanes)))

    @jax.jit
    def run(carry):
        kernel = Kernel(step, streams.root_cipher(KEY), carry, on_cpu=True)
        counter = streams.first_counter(jnp.arange(3))
        return kernel.run(counter, carry, 4, jnp.int32(3)), kernel.record(counter, carry, 4)[1]

    third, history = run(carry)
    np.testing.assert_array_equal(third[0], expected[2][0])
    np.testing.assert_array_equal(third[1], 3)
    np.testing.assert_array_equal(history, [x for x, _ in expected])


def test_an_accelerator_records_columns_of_any_type():
    def step(_, carry):
        n = carry[1] + 1
        return (n % 3 == 0, -n, jnp.where(n == 5, jnp.nan, -n / 4), n.astype(jnp.int8)), n

    counts = np.arange(33, dtype=np.int32)[:, None] + np.int32([0, 7])
    expected = jax.device_get(jax.jit(step)(None, (None, counts - 1))[0])

    @jax.jit
    def record(carry):
        kernel = Kernel(step, streams.root_cipher(KEY), carry, on_cpu=False)
        return kernel.record(streams.first_counter(jnp.arange(2)), carry, 32)[1]

    for found, rows in zip(
        record((tuple(x[0] for x in expected), counts[0])), expected, strict=True
    ):
        np.testing.assert_array_equal(found, rows[1:], strict=True)


@pytest.mark.parametrize("name", ["log", "log1p", "sqrt", "rsqrt"])
def test_inline_logarithms_and_roots_are_accurate(x64, name):
    rng = np.random.default_rng(0)
    sizes = np.concatenate([10 ** rng.uniform(-300, 300, 10**4), 10 ** rng.uniform(-18, 1, 10**4)])
    x = np.concatenate([sizes, -sizes, 1 + sizes, 1 - sizes, [0, 1, -1, np.inf, -np.inf, np.nan]])
    with np.errstate(all="ignore"):
        expected = 1 / np.sqrt(x) if name == "rsqrt" else getattr(np, name)(x)
    np.testing.assert_allclose(jax.jit(getattr(special, name))(x), expected, rtol=1e-15)


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_inline_sines_are_accurate(x64, name):
    sizes = 10 ** np.random.default_rng(0).uniform(-20, 9, 10**4)
    x = np.concatenate([sizes, -sizes, np.arange(-999, 999) * np.pi / 2, [np.inf, np.nan]])
    inline = jax.jit(getattr(special, name))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(inline(x), getattr(np, name)(x), rtol=2e-15)
    assert np.all(np.abs(inline(10.0 ** np.arange(300))) <= 1)


def test_the_inline_conversions_are_exact(x64):
    rng = np.random.default_rng(0)
    x = rng.integers(-(2**63), 2**63, 10**4) >> rng.integers(0, 64, 10**4)
    x[:3] = -(2**63), 2**63 - 1, 2**53 + 1
    np.testing.assert_array_equal(jax.jit(special.to_float)(x), x.astype(float))
    y = np.concatenate([x, x / 7, x * 3.0, [np.inf, -np.inf, np.nan, -0.9]])
    np.testing.assert_array_equal(jax.jit(special.to_integer)(y), jnp.asarray(y).astype(int))


def test_the_inline_remainder_is_exact(x64):
    rng = np.random.default_rng(0)
    x = rng.integers(-(2**63), 2**63, 10**4) >> rng.integers(0, 64, 10**4)
    x[:3] = -(2**63), 2**63 - 1, 0
    divisor = 2 + (
        rng.integers(special.LARGEST_DIVISOR - 1, size=10**4) >> rng.integers(0, 21, 10**4)
    )
    np.testing.assert_array_equal(jax.jit(special.remainder)(x, divisor), np.fmod(x, divisor))


def test_random_integers_are_uniform_on_their_range(precision):
    lows, highs = np.array([0, -3, 5, -(2**31)]), np.array([24, 4, 5, 2**31 - 1])

    def step(key, _):
        return jax.random.randint(key, (4,), lows, highs)

    draws = np.asarray(jaxmc.simulate(KEY, chain_with(step, 0 * lows), 20_000).states[1:], int)
    assert set(draws[:, 2]) == {5}
    for cells, count in [(draws[:, 0], 24), (draws[:, 1] + 3, 7), ((draws[:, 3] >> 28) + 8, 16)]:
        assert set(cells) == set(range(count))
        assert scipy.stats.chisquare(np.bincount(cells)).pvalue > 1e-6


def test_the_inline_inverse_error_function_is_accurate(x64):
    sizes = 10 ** np.random.default_rng(0).uniform(-16, 0, 10**4)
    x = np.concatenate([sizes, 1 - sizes, sizes - 1, [0, 1, -1, 2, np.nan]])
    np.testing.assert_allclose(jax.jit(special.erf_inv)(x), scipy.special.erfinv(x), rtol=1e-13)
