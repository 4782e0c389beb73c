import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._engine.sums import Totals


def test_totals_keep_what_a_plain_float32_sum_loses():
    def add(_, sums):
        return sums[0].plus(jnp.float32(0.1)), sums[1] + jnp.float32(0.1)

    ours, plain = jax.lax.fori_loop(0, 10**7, add, (Totals.start(jnp.float32(0)), jnp.float32(0)))
    exact = 10**7 * float(np.float32(0.1))
    assert abs(float(ours.rounded) / exact - 1) < 2e-7
    assert abs(float(plain) / exact - 1) > 1e-2
