from xml.etree import ElementTree

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc
from jaxmc._core.counts import Count

GAP = "\N{VERTICAL ELLIPSIS}"


def estimate(value, stderr, status=0, **diagnostics):
    dof = jax.tree.map(lambda x: np.full(np.shape(x), 1e9), value)
    return jaxmc.Estimate(value, stderr, jnp.int32(status), diagnostics, Count.of(1234), dof)


def read(result):
    """The table's caption, as lines, and its rows, the heading first."""
    table = ElementTree.fromstring(result._repr_html_().replace("<br>", "\n"))
    rows = [[cell.text or "" for cell in row] for row in table.iter("tr")]
    return table.find("caption").text.split("\n"), rows


def test_a_number_is_one_row_with_the_digits_that_its_error_supports():
    assert read(estimate(2.00345678, 0.0123)) == (
        ["1,234 steps"],
        [["value", "standard error", "95% interval"], ["2.003", "0.012", "1.979 to 2.028"]],
    )


def test_rows_are_named_by_path_and_index():
    value = {"jobs": np.array([[1.0, 2.0]]), "rates": {"lost": 3.0}}
    stderr = {"jobs": np.array([[0.1, 1.0]]), "rates": {"lost": 0.0}}
    assert read(estimate(value, stderr))[1][1:] == [
        ["jobs[0, 0]", "1.00", "0.10", "0.80 to 1.20"],
        ["jobs[0, 1]", "2.0", "1.0", "0.0 to 4.0"],
        ["rates.lost", "3", "0", "3 to 3"],
    ]


def test_a_long_array_is_elided_and_its_neighbour_kept():
    value = {"a": np.arange(1e6), "b": 1.0}
    rows = read(estimate(value, {"a": np.ones(10**6), "b": 1.0}))[1][1:]
    ends = [f"a[{i}]" for i in (*range(5), *range(999_995, 10**6))]
    assert [row[0] for row in rows] == [*ends[:5], GAP, *ends[5:], "b"]
    assert rows[-2][1] == "999999.0"


def test_many_leaves_are_elided():
    names = [row[0] for row in read(estimate([1.0] * 100, [1.0] * 100))[1][1:]]
    assert names == [*map(str, range(10)), GAP, *map(str, range(90, 100))]


def test_names_and_reasons_are_escaped():
    name = "<script>a & b"
    caption, rows = read(estimate({name: 1.0}, {name: 1.0}, method="cosimla", reason="x < 5"))
    assert (rows[1][0], caption) == (name, ["1,234 steps", "cosimla: x < 5"])


def test_a_failure_is_named_and_only_strings_are_a_method():
    caption, rows = read(estimate(np.nan, np.nan, jaxmc.Status.DRIFTING, method=np.ones(3)))
    assert (caption, rows[1]) == (["1,234 steps; DRIFTING"], ["nan", "nan", "nan to nan"])


def test_a_vmapped_estimate_has_rows_for_each_run():
    runs = jax.vmap(lambda x, status: estimate(x, x / 10, status))(
        jnp.array([1.0, jnp.nan, 3.0]), jnp.array([0, jaxmc.Status.NOT_FINITE, 0])
    )
    caption, rows = read(runs)
    assert caption == ["3,702 steps in 3 runs; NOT_FINITE in 1"]
    assert [row[:2] for row in rows[1:]] == [["[0]", "1.00"], ["[1]", "nan"], ["[2]", "3.00"]]


def test_an_estimate_without_numbers_has_no_table():
    tables = []
    jax.jit(lambda x: tables.append(estimate(x, x)._repr_html_()))(1.0)
    tables.append(jax.eval_shape(lambda: estimate(1.0, 1.0))._repr_html_())
    assert tables == [None, None]
