import jax
import numpy as np
import pytest

from jaxmc import regenerative
from jaxmc._engine.devices import Placement
from tests.support import KEY, identity
from tests.transformations.cases import METHODS, assert_same, each_method, member, queue


@pytest.mark.parametrize(
    "devices",
    [lambda: jax.devices()[1:], lambda: jax.make_mesh((1, 2), ("rows", "columns"))],
    ids=["the second", "a mesh"],
)
def test_other_ways_to_name_devices(devices):
    run, pinned = METHODS["regenerative"], jax.device_put(KEY, jax.devices()[0])
    first = run(pinned, queue(), devices=devices())
    assert_same(first, run(KEY, queue()))
    # A result, which lives on those devices, can be the next model's parameter.
    assert run(KEY, queue(first.value), devices=devices()).ok


def test_devices_inside_jit_and_vmap():
    run, keys = METHODS["regenerative"], jax.random.split(KEY)
    batch = jax.jit(jax.vmap(lambda key: run(key, queue(), devices=jax.devices())))(keys)
    assert_same(member(batch, 1), run(keys[1], queue()))


@each_method
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_export(run, platform):
    """This checks lowering, with the accelerator's own choices. Nothing is run."""
    with jax.default_device("gpu" if platform == "cuda" else "tpu"):
        assert not Placement(None).on_cpu
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: platform)
        program = jax.jit(lambda key, model: jax.tree.leaves(run(key, model)))
        leaves, structure = jax.tree.flatten(queue())
        export = jax.export.export(
            jax.jit(lambda key, *xs: program(key, structure.unflatten(xs))), platforms=[platform]
        )
        text = export(KEY, *leaves).mlir_module()
    assert "stablehlo.while" in text
    assert "callback" not in text
    assert "xla_cpu" not in text


def test_a_program_exported_from_a_cpu_serves_all_platforms():
    def mean(key):
        return regenerative(key, queue(), identity, num_cycles=1000).value

    exported = jax.export.export(jax.jit(mean), platforms=["cpu", "cuda", "tpu"])(KEY)
    np.testing.assert_allclose(exported.call(KEY), mean(KEY), rtol=1e-5)
