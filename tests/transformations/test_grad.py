import jax
import pytest

import jaxmc
from tests.support import KEY, Queue, chain_with, identity
from tests.transformations.cases import each_method, queue


@each_method
def test_a_derivative_is_refused_and_never_zero(run):
    def first_float(rate):
        return next(x for x in jax.tree.leaves(run(KEY, queue(rate))) if x.dtype.kind == "f").sum()

    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.grad(first_float)(1.0)


def test_a_parameter_hidden_in_a_closure_is_refused_too():
    def mean(p):
        model = chain_with(lambda key, x: Queue(p).step(key, x))
        return jaxmc.batch_means(KEY, model, identity, num_steps=100).value

    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.jacfwd(mean)(0.3)


def test_stop_gradient_lets_a_run_sit_inside_a_loss():
    def loss(p):
        model = Queue(jax.lax.stop_gradient(p))
        return p * jaxmc.regenerative(KEY, model, identity, num_cycles=1000).value

    value, slope = jax.value_and_grad(loss)(0.25)
    assert slope == pytest.approx(float(value) / 0.25)
