"""What the step compiler concludes from the bounds of integers must hold for every value."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmc
from jaxmc._engine.kernel import graph
from tests.support import KEY, chain_with

EDGES = [0, 1, -1, 2, 7, -7, 24, 127, 255, 2**15, 2**31 - 1, -(2**31), 2**31, 2**63 - 1, -(2**63)]
TYPES = [np.int64, np.int64, np.int32, np.int8, np.uint8, np.uint32, np.bool_]
BINARY = ["add", "sub", "mul", "max", "min", "rem", "lt", "le", "gt", "ge", "eq", "ne"]
MOVES = st.tuples(
    st.sampled_from([*BINARY, "clamp", "convert", "wrap", "select", "widen"]),
    st.integers(0, 5),
    st.sampled_from(EDGES),
    st.sampled_from(TYPES),
)


def evaluated(node, source, inputs):
    values = {source: inputs}
    for x in graph.in_order([node], values.__contains__):
        function = graph._IN_NUMPY[x.op.name] if x.op.kind == "pointwise" else x.op.function
        values[x] = np.asarray(function(*(values[y] for y in x.operands))).astype(x.dtype)
    return np.broadcast_to(values[node], inputs.shape)


def moved(name, x, y, number, dtype):
    """Each of `x`, `y` and the result is a node with its values."""

    def apply(name, *pairs):
        node = graph.apply(name, *(pair[0] for pair in pairs))
        return node, graph._IN_NUMPY[name](*(pair[1] for pair in pairs)).astype(node.dtype)

    def convert(pair, dtype):
        return graph.convert(pair[0], dtype), pair[1].astype(dtype)

    def constant(number):
        value = np.asarray(number).astype(x[0].dtype)
        return graph.constant(value), value

    if name in ("convert", "widen") or x[0].dtype == bool:
        return convert(x, dtype if name == "convert" else np.int64)
    y, fixed = convert(y, x[0].dtype), constant(number)
    if name == "clamp":
        return apply(name, constant(-3), x, fixed)
    if name == "wrap":
        return apply("select_n", apply("lt", x, constant(0)), x, apply("add", x, fixed))
    if name == "select":
        return apply("select_n", apply("and", apply("lt", x, fixed), apply("ne", x, fixed)), x, y)
    return apply(name, x, y if dtype == np.int64 else fixed)


@settings(max_examples=400)
@given(st.sampled_from([np.int8, np.int32, np.int64]), st.lists(MOVES, min_size=3, max_size=12))
def test_no_value_changes_or_leaves_its_span(dtype, moves):
    inputs = np.add.outer(EDGES, [-1, 0, 1]).ravel().astype(dtype)
    source = graph.unknown((), inputs.dtype, graph.STATE)
    pairs = [(source, inputs)]
    with np.errstate(all="ignore"):
        for name, back, number, target in moves:
            node, values = moved(name, pairs[-1], pairs[-1 - back % len(pairs)], number, target)
            np.testing.assert_array_equal(evaluated(node, source, inputs), values)
            assert node.span.low <= int(values.min()) <= int(values.max()) <= node.span.high
            pairs.append((node, values))


def test_an_index_in_range_needs_no_check_and_no_64_bits():
    site = graph.apply("clamp", 0, graph.unknown((), np.dtype(np.int32), graph.STATE), 22)
    index = graph.apply("rem", graph.apply("add", graph.convert(site, np.int64), 1), 24)
    checked = graph.convert(graph.apply("clamp", 0, index, 23), np.int32)
    assert checked is graph.apply("add", site, 1)


def test_neighbours_of_a_random_site_wrap_and_clamp_as_in_jax(precision):
    table, offsets = jax.device_put(np.arange(200) ** 2), (-201, -1, 0, 1, 150)

    def around(site):
        reads = [[table[(site + k) % 200], table[site + k], (site * k) // 7] for k in offsets]
        return jnp.append(site, jnp.array(reads))

    def step(key, _):
        return around(jax.random.randint(key, (), -2, 200))

    model = chain_with(step, np.zeros(1 + 3 * len(offsets), int))
    path = np.asarray(jaxmc.simulate(KEY, model, 4000).states)[1:]
    assert {-2, 199} <= set(path[:, 0])
    np.testing.assert_array_equal(path, jax.jit(jax.vmap(around))(path[:, 0]))
