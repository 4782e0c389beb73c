import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc import batch_means, cosimla, models, perfect_sample, predict, regenerative, transient
from jaxmc._engine import devices, sums
from jaxmc._engine.compile import call_compiled
from jaxmc._engine.devices import Placement
from tests.support import KEY, assert_agrees, chain_with, identity, slow
from tests.transformations.cases import METHODS, TRUNCATION, assert_same, bounded, member, queue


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


@pytest.mark.parametrize(
    ("name", "platform"),
    [*((name, "cuda") for name in METHODS), ("regenerative", "tpu")]
    + [slow(name, "tpu") for name in list(METHODS)[1:]],
)
def test_export(name, platform):
    """From a CPU host, it gives the accelerator's own program. Nothing is run."""
    program = jax.jit(lambda key: jax.tree.leaves(METHODS[name](key, queue())))
    text = jax.export.export(program, platforms=[platform])(KEY).mlir_module()
    assert "jaxmc_steps" in text
    assert "callback" not in text
    assert "xla_cpu" not in text


def test_an_export_from_a_cpu_adds_in_order():
    def add(_, values):
        return sums.scatter_add(jnp.zeros(3), jnp.arange(8) % 3, values)

    program = jax.jit(lambda x: call_compiled(add, Placement(None), x))
    np.testing.assert_array_equal(program(values := jnp.arange(8.0)), [9, 12, 7])
    for platform in ("cpu", "cuda"):
        text = jax.export.export(program, platforms=[platform])(values).mlir_module()
        assert ("stablehlo.sort" in text) == (platform == "cuda")


SIZED = {
    "regenerative": lambda key, model: regenerative(key, model, identity, num_cycles=2**15 + 77),
    "transient": lambda key, model: transient(key, model, identity, 2, num_paths=2**15 + 77),
    "predict": lambda key, model: predict(key, model, identity, 1, horizon=1, num_cycles=2**15),
    "perfect_sample": lambda key, model: perfect_sample(key, bounded(model), 4096),
    "cosimla": lambda key, model: cosimla(
        key, model, identity, truncation=TRUNCATION, num_paths=2**17
    ),
}


@pytest.mark.parametrize("name", [x if x == "regenerative" else slow(x) for x in SIZED])
def test_an_export_from_a_cpu_has_an_accelerators_lanes(name):
    program = jax.jit(lambda key: jax.tree.leaves(SIZED[name](key, queue())))
    for platform in ("cpu", "cuda"):
        text = jax.export.export(program, platforms=[platform])(KEY).mlir_module()
        # A block's draws, for each step and lane.
        assert bool(re.search(r"tensor<\d\d+x4096x", text)) == (platform == "cuda")


@pytest.mark.parametrize("name", ["regenerative", slow("transient"), slow("predict")])
def test_exported_lanes_do_the_same_work(monkeypatch, name):
    """The cycles and paths of this chain all have one length."""

    def run():
        # A new class each time, so that no trace is reused.
        return jax.jit(SIZED[name])(KEY, chain_with(lambda _, x: (x + 1) % 3, jnp.int32(0)))

    usual = run()
    monkeypatch.setattr(devices, "by_platform", lambda _, elsewhere, *x: elsewhere(*x))
    found = run()
    assert found.ok
    assert (found.value, found.num_steps) == (usual.value, usual.num_steps)


@pytest.fixture
def accelerator(monkeypatch):
    """The CPU takes an accelerator's code and sizes."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert not Placement(None).on_cpu


@pytest.fixture
def short_kernels(request, monkeypatch):
    """Of eight steps, except in slow tests: a CPU takes seconds to compile one of 32."""
    if not request.node.get_closest_marker("slow"):
        monkeypatch.setattr("jaxmc._engine.kernel.accelerated._STEPS_BY_OPERATIONS", {})


@pytest.mark.parametrize(
    "name", [name if name in ("batch_means", "predict") else slow(name) for name in METHODS]
)
def test_an_accelerators_code_gives_the_same_answers(request, name):
    usual = METHODS[name](KEY, queue())
    request.getfixturevalue("accelerator")
    assert_same(jax.jit(METHODS[name])(KEY, queue()), usual)


@pytest.mark.parametrize("horizon", [5, slow(37), slow([3, 21])], ids=str)
def test_an_accelerators_side_paths_stop_at_the_horizon(request, short_kernels, horizon):
    """It takes a short block as one kernel, and rounds a longer one up."""

    def run(key):
        sizes = {"horizon": horizon, "num_paths": 2, "num_cycles": 500, "num_lanes": 32}
        return predict(key, models.SlottedQueue(0.3), identity, 1, **sizes)

    usual = run(KEY)
    request.getfixturevalue("accelerator")
    assert_same(jax.jit(run)(KEY), usual)


def test_an_accelerator_writes_to_a_wide_state_no_more_than_it_should(request):
    model = chain_with(lambda _, x: x.at[x[0] % 300 + 1].add(1).at[0].add(7), jnp.zeros(301, int))

    def run(key):
        return batch_means(key, model, identity, num_steps=37, num_chains=2, num_batches=2).value

    usual = run(KEY)
    request.getfixturevalue("accelerator")
    np.testing.assert_allclose(jax.jit(run)(KEY), usual, rtol=1e-6)


@pytest.mark.parametrize("count", [40, slow(300)], ids=["rows compared", "rows sorted"])
def test_an_accelerator_puts_each_reading_in_its_row(accelerator, short_kernels, count):
    """Each row's readings are known exactly, and a path does not end with a block."""
    model, times = chain_with(lambda _, x: x + 1, jnp.int32(0)), 2 * np.arange(count) + 1

    def run(key):
        return transient(key, model, lambda x: jnp.stack([x, x % 4]), times, num_paths=5000).value

    np.testing.assert_allclose(jax.jit(run)(KEY), np.stack([times, times % 4], 1), rtol=1e-6)


def test_an_accelerator_has_lanes_for_the_work_and_leaves_small_runs_to_the_cpu(accelerator):
    large, small = (regenerative(KEY, queue(), identity, num_cycles=n) for n in (2**18, 1000))
    assert (large.diagnostics["num_lanes"], small.diagnostics["num_lanes"]) == (2**15, 256)
    assert_agrees(large, 0.5)
    assert Placement(None).for_lanes(256).on_cpu
    assert Placement(None).lanes_for(10**9, held=2**16) == 2**11


def test_sums_in_order_are_numpys():
    generator = np.random.default_rng(0)
    index, values = tuple(generator.integers(4, size=(2, 100))), generator.random((100, 3))
    np.add.at(exact := np.ones((4, 4, 3)), index, values)
    with sums.IN_ORDER(True):
        found = jax.jit(sums.scatter_add)(jnp.ones((3, 4, 3)), index, values)
    np.testing.assert_allclose(found, exact[:3], rtol=1e-6)


def test_a_program_exported_from_a_cpu_serves_all_platforms():
    def mean(key):
        return regenerative(key, queue(), identity, num_cycles=1000).value

    exported = jax.export.export(jax.jit(mean), platforms=["cpu", "cuda", "tpu"])(KEY)
    np.testing.assert_allclose(exported.call(KEY), mean(KEY), rtol=1e-5)
