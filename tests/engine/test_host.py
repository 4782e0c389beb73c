"""NumPy's results are XLA's, and a direct call compiles its lane loop alone."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxmc
from jaxmc._engine.compile import eagerly, on_host
from jaxmc._engine.host import rules, xla
from tests.support import KEY, Queue, assert_agrees, chain_with, compilations, identity

X = np.array([[2.5, -0.5, 7.0, 1.5], [-3.25, 0.0, 2.5, 9.0], [4.0, 1e-3, -8.5, 0.5]], np.float32)
N = np.array([7, -7, 2, 0, -1, 40], np.int32)
ODD = np.array([np.nan, np.inf, -np.inf, 3e9, -3e9, -2.7, 0.0], np.float32)


def arithmetic(x, n, odd, _):
    of_floats = [jnp.sign, jnp.cbrt, jnp.exp2, jnp.expm1, jnp.log1p, jnp.tan, jnp.round, lax.round]
    of_floats += [lax.rsqrt, jax.nn.sigmoid, jax.nn.relu, lax.erf, lax.erf_inv, lambda x: x**-2]
    of_floats += [lambda x: jax.scipy.special.ndtri(0.5 + x / 20)]
    whole = [n // 3, n % -3, lax.div(n, -2), lax.rem(n, 4), n * 2**30, ~n, n >> 1, n << 29]
    whole += [lax.shift_right_logical(n, 3), n.astype(jnp.uint32) >> 33, x.view(jnp.int32)]
    edges = [odd.astype(jnp.int32), odd.astype(jnp.uint32), jnp.maximum(odd, 1), odd.argmax()]
    edges += [lax.round(odd), lax.div(6 + n, n), lax.rem(6 + n, n)]
    edges += [lax.select_n(n + 7, *(n * k for k in range(70)))]
    return [f(x) for f in of_floats], whole, edges, lax.clamp(0.0, odd, 1.0), x % 2, 2**x


def indexing(x, n, *_):
    read = [x[n], x[:, n], x[n, n], x[::-1, 1::2], x.at[n].get(mode="fill"), x[None, n[2]]]
    read += [jnp.take_along_axis(x, x.argsort(1), 1), lax.dynamic_slice(x, n[:2], (2, 2))]
    read += [jax.vmap(lambda row, i: lax.dynamic_slice(row, [i], [2]))(x, n[:3])]
    written = [x.at[n].add(1), x.at[:, n].add(2, mode="clip"), x.at[n[:4], 1:3].set(5)]
    written += [jax.vmap(lambda row, i: row.at[i].set(1))(x, n[2:5]), jnp.diag(n), jnp.tile(x, 2)]
    written += [lax.dynamic_update_slice(x, x[:2, :2], n[:2]), jnp.pad(x, ((1, 0), (0, 2)))]
    return read, written, jnp.split(x, [1], 1), list(x), jnp.stack([x, -x], 1).T.ravel()


def reductions(x, n, odd, _):
    sums = [x.sum(0), x.prod(), x.min(1), (x > 0).any(0), (x > 0).all(1), x[:0].max(initial=1)]
    sums += [x.cumsum(1), lax.cummin(x, 1, reverse=True), x @ x.T, jnp.einsum("ij,ij->j", x, x)]
    order = [jnp.sort(odd), jnp.lexsort((n, n % 2)), jnp.searchsorted(jnp.sort(odd), odd)]
    return sums, order, jnp.fft.irfft(jnp.abs(jnp.fft.rfft(x / 10, 8)) ** 2, 8), jnp.median(x, 0)


def control(x, n, *_):
    backwards = lax.scan(lambda c, row: (c * n[2] + row, c.sum()), x[0], x, reverse=True)
    return backwards, lax.switch(n[2], [jnp.sin, jnp.cos, jnp.abs], x), lax.map(jnp.sum, x[:0])


def draws(_, n, __, key):
    keys = jax.vmap(jax.random.fold_in)(jax.random.split(key, 6), n)
    chosen = jnp.where(n > 0, keys, key)[n[2:5]]
    return jax.random.key_data(chosen), jax.random.bits(key, (2, 3)), jax.random.normal(key, (4,))


@pytest.mark.parametrize("function", [arithmetic, indexing, reductions, control, draws])
def test_numpy_gives_the_compiled_result(function):
    with compilations() as seen:
        found = on_host(function, X, N, ODD, KEY)
    assert not seen
    wanted = jax.device_get(jax.jit(function)(X, N, ODD, KEY))
    chex.assert_trees_all_equal_shapes_and_dtypes(found, wanted)
    for left, right in zip(*map(jax.tree.leaves, (found, wanted)), strict=True):
        if left.dtype.kind == "f":
            np.testing.assert_allclose(left, right, rtol=1e-5, atol=1e-5)
        else:
            np.testing.assert_array_equal(left, right)


def test_what_numpy_cannot_do_is_compiled(monkeypatch):
    def halvings(n):
        return lax.while_loop(lambda x: x[0] > 1, lambda x: (x[0] // 2, x[1] + 1), (n, 0))[1]

    assert on_host(halvings, np.int32(40)) == 5
    for other in (jax.random.key(1, impl=name) for name in ("rbg", "philox4x32")):
        assert on_host(jax.random.bits, other) == jax.random.bits(other)
    assert on_host(lambda n: n.at[0].apply(jnp.negative), N)[0] == -N[0]
    # As if JAX had given an operation a new parameter.
    monkeypatch.setitem(rules.RULES, "rev", lambda x: x)
    np.testing.assert_array_equal(on_host(lambda n: n[::-1], N), N[::-1])
    assert eagerly(lambda: jnp.zeros(int(jnp.sum(N[2:4])))).shape == (2,)


def test_steady_state_compiles_one_program_and_the_analysis_none(capsys):
    model = chain_with(lambda key, x: Queue(0.25).step(key, x), np.int32(0))
    xla.cpu_options()
    other, data = jax.random.key(1), np.random.default_rng(0).normal(size=(3, 501))
    with compilations() as seen:
        runs = [jaxmc.steady_state(key, model, identity, progress=True) for key in (KEY, other)]
        merged = jaxmc.merge(*runs)
        means = [jaxmc.stats.batch_means(data), jaxmc.stats.autoregressive(data)]
        median = jaxmc.stats.pooled_quantile(data, 0.5)
        ends, ok = [x.interval(0.9) for x in (runs[0], merged, median)], runs[0].ok
    assert len(seen) == 1
    assert all(isinstance(x, jax.Array) for x in (*ends[0], *ends[1], ok))
    chex.assert_trees_all_close(ends[1], eqx.filter_jit(lambda x: x.interval(0.9))(merged))
    assert "compiling" in capsys.readouterr().err
    assert_agrees(merged, 0.5)
    assert all(isinstance(x, jax.Array) for x in (merged.value, runs[0].stderr, runs[0].status))
    np.testing.assert_allclose([mean.value for mean in means], data.mean())
    assert median.value == np.median(data)
