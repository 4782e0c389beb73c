"""The rewritten step must do what the step does under a plain vmap."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax import lax

from jaxmc._engine import streams
from jaxmc._engine.kernel import Kernel, special
from jaxmc._engine.kernel.unroll import Unroller, Value
from tests.support import KEY

TABLE = np.arange(12.0, dtype=np.float32).reshape(3, 4)

# Each takes a vector (4,), a matrix (3, 4) and two indices, which may be out of range.
UNROLLED = {
    "arithmetic": lambda x, m, i, j: jnp.where(m > x, jnp.exp(x) * m, i - TABLE),
    "moves": lambda x, m, i, j: (m.T[::-2], jnp.roll(x, 1), jnp.tile(x, 2), jnp.split(m, [1], 1)),
    "joins": lambda x, m, i, j: (jnp.vstack([m, x]), jnp.stack([x, x], 1), jnp.unstack(m)),
    "reshape": lambda x, m, i, j: (m.reshape(2, 6), lax.reshape(m, (12,), (1, 0))),
    "pad": lambda x, m, i, j: lax.pad(m, x[0], [(1, 0, 1), (0, 2, 0)]),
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
    "branch": lambda x, m, i, j: lax.switch(i, [jnp.sin, jnp.cos, jax.nn.relu], x),
}
LEFT_WHOLE = {
    "sort": lambda x, m, i, j: jnp.sort(x) + m,
    "apply": lambda x, m, i, j: x.at[i].apply(jnp.negative),
    "large": lambda x, m, i, j: (jnp.arange(100) * x[0]).sum() + x,
    "crop": lambda x, m, i, j: lax.pad(x, 0.0, [(-1, 1, 0)]),
    "bytes": lambda x, m, i, j: lax.bitcast_convert_type(x, jnp.uint8),
    "loop": lambda x, m, i, j: lax.fori_loop(0, jnp.abs(i), lambda _, y: y * 0.5, x),
    "batched": lambda x, m, i, j: jnp.take_along_axis(m, jnp.stack([i, j, i])[:, None] % 4, 1),
    "empty": lambda x, m, i, j: jnp.concatenate([x[:0], x]),
}


def arguments(count=200):
    rng = np.random.default_rng(0)
    x, m = (rng.normal(size=(count, *shape)).astype(np.float32) for shape in [(4,), (3, 4)])
    return x, m, *rng.integers(-6, 7, (2, count), np.int32)


def unrolled(function):
    def run(*args):
        program = jax.make_jaxpr(function)(*args)
        return [x.whole for x in Unroller(True, on_cpu=True).run(program, list(map(Value, args)))]

    return run


@pytest.mark.parametrize("name", UNROLLED | LEFT_WHOLE)
def test_unrolling_changes_no_result(name):
    function = (UNROLLED | LEFT_WHOLE)[name]
    ours, plain = jax.jit(jax.vmap(lambda *a: (unrolled(function)(*a), function(*a))))(*arguments())
    for left, right in zip(ours, jax.tree.leaves(plain), strict=True):
        assert (left.shape, left.dtype) == (right.shape, right.dtype)
        np.testing.assert_allclose(left, right, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", UNROLLED)
def test_the_rules_leave_only_scalar_arithmetic(name):
    program = jax.make_jaxpr(unrolled(UNROLLED[name]))(*(x[0] for x in arguments()))
    names = {equation.primitive.name for equation in program.eqns}
    assert not {n for n in names if n.startswith(("scatter", "reduce", "cum", "dynamic", "arg"))}
    assert not names & {"gather", "dot_general", "cond", "pad"}


@pytest.mark.parametrize(
    ("shape", "repeats"), [((5,), 20), ((16, 16), 20), ((100,), 2)], ids=["split", "big", "whole"]
)
def test_a_block_is_repeated_steps(shape, repeats):
    def step(key, carry):
        x, count = carry
        for _ in range(repeats):
            x = (3 * x + jnp.roll(x, 1) + x.sum()) % 1009
        return x, count + 1

    first = np.random.default_rng(0).integers(1009, size=(3, *shape), dtype=np.int32)
    carry, expected = (first, np.zeros(3, np.int32)), []
    for _ in range(4):
        expected.append(jax.vmap(step, (None, 0))(None, expected[-1] if expected else carry))

    @jax.jit
    def run(carry):
        kernel = Kernel(step, streams.root_cipher(KEY), carry, on_cpu=True)
        counter = streams.first_counter(jnp.arange(3))
        return kernel.run(counter, carry, 4, jnp.int32(3)), kernel.record(counter, carry, 4)[1]

    third, history = run(carry)
    np.testing.assert_array_equal(third[0], expected[2][0])
    np.testing.assert_array_equal(third[1], 3)
    np.testing.assert_array_equal(history, [x for x, _ in expected])


@pytest.mark.parametrize("name", ["log", "log1p"])
def test_inline_logarithms_are_accurate(x64, name):
    rng = np.random.default_rng(0)
    sizes = np.concatenate([10 ** rng.uniform(-300, 300, 10**4), 10 ** rng.uniform(-18, 1, 10**4)])
    x = np.concatenate([sizes, -sizes, 1 + sizes, 1 - sizes, [0, 1, -1, np.inf, -np.inf, np.nan]])
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(x)
    np.testing.assert_allclose(jax.jit(getattr(special, name))(x), expected, rtol=1e-15)


def test_the_inline_inverse_error_function_is_accurate(x64):
    sizes = 10 ** np.random.default_rng(0).uniform(-16, 0, 10**4)
    x = np.concatenate([sizes, 1 - sizes, sizes - 1, [0, 1, -1, 2, np.nan]])
    np.testing.assert_allclose(jax.jit(special.erf_inv)(x), scipy.special.erfinv(x), rtol=1e-13)
