import dataclasses
import sys

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxmc
from jaxmc import plot
from jaxmc._core.counts import Count
from jaxmc._core.labelled import Labelled
from jaxmc._methods.exact.distribution import Distribution
from jaxmc._methods.sandwich.path import Sandwich
from jaxmc._methods.simulate import Path

matplotlib.use("Agg")
Z95, Z50 = stats.norm.ppf([0.975, 0.75])
OK, FAILED = np.int32(0), np.int32(jaxmc.Status.NOT_FINITE)


@pytest.fixture
def ax():
    return Figure().subplots()


def estimate(value, stderr=0.1, steps=100, status=OK, **diagnostics):
    value = jax.tree.map(np.asarray, value)
    stderr, dof = (jax.tree.map(lambda x, y=y: np.full(x.shape, y), value) for y in (stderr, 1e9))
    return jaxmc.Estimate(value, stderr, status, diagnostics, Count.of(steps), dof)


def law(states, probabilities):
    return Distribution(states, np.asarray(probabilities), None, None, None, (None, None, None))


def stored(states):
    return Sandwich(states, None, None, 1, None, OK, Count.of(0))


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def edges(band, x):
    """The least and greatest height of a filled band at each x."""
    corners = band.get_paths()[0].vertices
    heights = [corners[corners[:, 0] == at, 1] for at in x]
    return np.array([(y.min(), y.max()) for y in heights]).T


def bars(ax):
    return [(bar.get_center()[0], bar.get_height()) for bar in ax.patches]


class Drain(jaxmc.Chain):
    """Two tanks that lose a unit a step. The second is empty by step 5."""

    flips: bool = False

    def initial_state(self):
        return jnp.zeros(2, jnp.int32)

    def bounds(self):
        return self.initial_state(), jnp.array([3, 5], jnp.int32)

    def step(self, key, x):
        return self.bounds()[1] - x if self.flips else jnp.maximum(x - 1, 0)


def test_only_the_plots_are_public():
    names = {name for name in vars(plot) if not name.startswith("_")}
    assert names == {"convergence", "coupling", "curve", "distribution", "forecast", "path"}
    assert names == set(plot.__all__)


@pytest.mark.parametrize("names", [["jobs"], ["jobs[0]", "jobs[1]"]])
def test_a_networks_path_shows_its_jobs(ax, names):
    laws = [jaxmc.models.Exponential(1.0)] * len(names)
    start = jaxmc.models.QueueingNetwork(laws, laws).initial_state()
    states = jax.tree.map(lambda x: np.stack([x] * 3), start)
    states.discrete.jobs[:, -1, 0] = 0, 1, 2
    plot.path(stored(states), ax=ax)
    assert legend(ax) == names
    assert_array_equal(ax.lines[-1].get_ydata(), [0, 1, 2])


def test_without_matplotlib_the_error_names_the_remedy(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot.path(stored(np.arange(3)))


def test_a_new_figure_is_made_only_without_axes_and_no_setting_changes(ax):
    settings, figures = dict(matplotlib.rcParams), pyplot.get_fignums()
    assert plot.path(stored(np.arange(3)), ax=ax) is ax
    assert pyplot.get_fignums() == figures
    figure = plot.path(stored(np.arange(3))).figure
    assert pyplot.get_fignums() == [*figures, figure.number]
    pyplot.close(figure)
    assert dict(matplotlib.rcParams) == settings


def test_a_path_holds_each_state_until_the_next_time(ax):
    plot.path(Path(np.array([0, 1, 0]), OK, np.array([0, 0.5, 2])), ax=ax)
    (line,) = ax.lines
    assert_array_equal(line.get_path().vertices, [[0, 0], [0.5, 0], [0.5, 1], [2, 1], [2, 0]])
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_legend()) == ("time", "state", None)


def test_a_path_is_drawn_in_order_of_time(ax):
    plot.path(Path(np.array([7, 5, 6]), OK, np.array([3.0, 1, 2])), ax=ax)
    assert_array_equal(ax.lines[0].get_data(), [[1, 2, 3], [5, 6, 7]])


def test_a_path_names_its_components(ax):
    states = {"_up": np.array([True, False]), "jobs": np.array([[1, 2], [3, 4]])}
    plot.path(Path(states, OK, None), ax=ax)
    assert legend(ax) == ["up", "jobs[0]", "jobs[1]"]
    assert_array_equal([line.get_ydata() for line in ax.lines], [[1, 0], [1, 3], [2, 4]])
    assert ax.get_xlabel() == "step"


def test_a_stored_sandwich_is_drawn_through_a_function(ax):
    plot.path(stored(np.array([[1, 2], [3, 4]])), jnp.sum, label="total", ax=ax)
    assert_array_equal(ax.lines[0].get_xydata(), [[0, 3], [1, 7]])
    assert legend(ax) == ["total"]


def test_a_long_path_is_thinned_and_keeps_its_peaks_and_long_stays(ax):
    rng = np.random.default_rng(0)
    values, gaps = rng.uniform(size=10**6), rng.exponential(size=10**6)
    peaks = np.arange(1234, 10**6, 5000)
    values[peaks], gaps[500_001] = 2 * (-1.0) ** np.arange(len(peaks)), 1e5
    times = np.cumsum(gaps)
    x, y = plot.path(Path(values, OK, times), ax=ax).lines[0].get_data()
    assert len(x) <= 10_000
    assert_array_equal(y, values[np.searchsorted(times, x)])
    assert set(times[[0, *peaks, 500_000, 500_001, -1]]) <= set(x)


def test_the_bounds_meet_when_the_whole_states_do(ax):
    plot.coupling(jax.random.key(0), Drain(), 6, lambda x: x[0], ax=ax)
    lower, upper, meeting = ax.lines
    assert_array_equal([lower.get_ydata(), upper.get_ydata()], [[0] * 7, [3, 2, 1, 0, 0, 0, 0]])
    assert (meeting.get_xdata()[0], legend(ax)) == (5, ["bounds meet at step 5"])


def test_bounds_that_have_not_met_say_so(ax):
    plot.coupling(jax.random.key(0), Drain(), 4, ax=ax)
    assert legend(ax) == ["[0]", "[1]"]
    assert "not met" in ax.get_xlabel()


def test_the_bounds_enclose_the_path_of_the_same_key(ax):
    key, model = jax.random.key(3), jaxmc.models.TandemQueues(1, 6)
    lower, upper, _ = (line.get_ydata() for line in plot.coupling(key, model, 200, ax=ax).lines)
    between = jaxmc.simulate(key, model, 200, start=jnp.array([3])).states[:, 0]
    assert np.all((lower <= between) & (between <= upper))
    assert (lower[0], upper[0], lower[-1]) == (0, 6, upper[-1])


def test_bounds_that_cross_are_a_failure(ax):
    with pytest.raises(jaxmc.SimulationError, match="crossed at step 1"):
        plot.coupling(jax.random.key(0), Drain(flips=True), 4, ax=ax)


@pytest.mark.parametrize("as_history", [False, True])
def test_convergence_is_drawn_in_order_of_steps(ax, as_history):
    runs = (estimate(2.1, 0.1, 2**40), estimate(3.0, 1.0, 100))
    given = estimate(2.1, history=runs) if as_history else list(runs)
    curve, truth = plot.convergence(given, exact=2, level=0.5, ax=ax).lines
    assert_array_equal(curve.get_xydata(), [[100, 3.0], [2**40, 2.1]])
    expected = np.array([3.0, 2.1]) + Z50 * np.outer([-1, 1], [1.0, 0.1])
    assert_allclose(edges(ax.collections[0], [100, 2**40]), expected, atol=1e-6)
    assert (truth.get_ydata()[0], ax.get_xscale()) == (2, "log")
    assert "50%" in ax.get_ylabel()


def test_each_component_converges_to_its_own_line(ax):
    runs = [estimate({"a": np.array([1.0, 2]) * n, "b": 3.0 * n}, steps=n) for n in (1, 2)]
    plot.convergence(runs, exact={"a": [4, 5], "b": 6}, ax=ax)
    assert legend(ax) == ["a[0]", "a[1]", "b", "exact"]
    drawn = [line.get_ydata() for line in ax.lines]
    assert_array_equal(drawn, [[1, 2], [2, 4], [3, 6], [4, 4], [5, 5], [6, 6]])
    colors = [line.get_color() for line in ax.lines]
    assert colors[:3] == colors[3:]


def test_an_infinite_interval_spans_the_axes(ax):
    plot.convergence([estimate(1.0, np.inf, 10), estimate(1.0, 0.1, 20)], ax=ax)
    assert_array_equal(ax.lines[1].get_xydata(), [[10, 0], [10, 1]])


def test_a_lone_estimate_of_no_steps_shows_with_its_interval(ax):
    plot.convergence([estimate(1.0, 0.1, 0)], ax=ax)
    ends = [[0, 1 - 0.1 * Z95], [0, 1 + 0.1 * Z95]]
    assert_allclose(ax.collections[0].get_segments()[0], ends, atol=1e-6)
    assert ax.get_xlim()[0] < 0 < ax.get_xlim()[1]


@pytest.mark.parametrize("steps", [0, 88_898_272])
def test_a_lone_precise_estimate_has_axes_that_can_be_read(ax, steps):
    plot.convergence([estimate(99.0005, 0.002, steps)], exact=99, ax=ax)
    ax.figure.draw_without_rendering()
    low, high = ax.get_xlim()
    ticks = [x for x in ax.get_xticks() if low <= x <= high]
    assert len(ticks) >= 2
    assert min(ticks) >= 0
    assert "99.000" in [label.get_text() for label in ax.get_yticklabels()]


def test_a_finite_queue_has_geometric_bars(ax):
    plot.distribution(jaxmc.stationary_distribution(jaxmc.models.MMc(1.0, 2.0, capacity=2)), ax=ax)
    assert_allclose(bars(ax), [(0, 4 / 7), (1, 2 / 7), (2, 1 / 7)], atol=1e-6)


PAIRS, SHARES = np.array([[0, 0], [0, 1], [1, 0], [1, 1]]), [0.1, 0.2, 0.3, 0.35]


def test_each_component_gets_its_marginal(ax):
    plot.distribution(law(PAIRS, SHARES), ax=ax)
    assert_allclose([line.get_ydata() for line in ax.lines], [[0.3, 0.65], [0.4, 0.55]])
    assert legend(ax) == ["[0]", "[1]"]


def test_a_truncated_law_tells_what_it_leaves_out(ax):
    result = estimate(7.0, states=PAIRS, probabilities=np.array(SHARES), mass_outside=0.05)
    plot.distribution(result, jnp.sum, ax=ax)
    assert_allclose(bars(ax), [(0, 0.1), (1, 0.5), (2, 0.35)], atol=1e-12)
    assert ax.get_ylabel() == "probability (0.05 lies outside)"


def test_an_estimate_over_a_law_has_its_own_colour(ax):
    plot.distribution(law(np.arange(2), [0.5, 0.5]), label="exact", ax=ax)
    plot.distribution(estimate(np.array([0.4, 0.6])), label="estimate", ax=ax)
    (points,) = ax.lines
    assert to_rgb(points.get_color()) != to_rgb(ax.patches[0].get_facecolor())
    assert sorted(legend(ax)) == ["estimate", "exact"]


def test_a_large_law_is_one_curve(ax):
    plot.distribution(law(np.arange(10**5), np.full(10**5, 1e-5)), ax=ax)
    assert (len(ax.patches), len(ax.lines[0].get_xdata())) == (0, 10**5)


@pytest.mark.parametrize(("states", "x"), [(None, [0, 1]), ([5, 7], [5, 7])])
def test_estimated_probabilities_have_error_bars(ax, states, x):
    plot.distribution(estimate(np.array([0.25, 0.75]), 0.01), states=states, ax=ax)
    assert_array_equal(ax.lines[0].get_data(), [x, [0.25, 0.75]])
    heights = np.array(ax.collections[0].get_segments())[..., 1]
    assert_allclose(heights, np.add.outer([0.25, 0.75], [-0.01 * Z95, 0.01 * Z95]), atol=1e-6)


FORECAST = estimate(np.array([[1.0, 2, 3], [4, 5, 6]]), seen_in=np.array([50, 50]))


def test_a_forecast_has_a_curve_for_each_observed_value(ax):
    plot.forecast(FORECAST, [7, 9], horizon=[0, 10, 5], ax=ax)
    assert_array_equal(ax.lines[1].get_data(), [[0, 5, 10], [4, 6, 5]])
    expected = np.add.outer([-0.1 * Z95, 0.1 * Z95], [1, 3, 2])
    assert_allclose(edges(ax.collections[0], [0, 5, 10]), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("observed", "names"),
    [
        (None, ["observed[0]", "observed[1]"]),
        (range(2), ["observed 0", "observed 1"]),
        ((7, 9), ["observed 7", "observed 9"]),
        ({"a": [1, 2], "b": np.array([True, False])}, ["observed 1, True", "observed 2, False"]),
    ],
)
def test_a_forecast_names_its_curves(ax, observed, names):
    assert legend(plot.forecast(FORECAST, observed, horizon=range(3), ax=ax)) == names


def test_one_observed_value_may_have_a_vector_target(ax):
    result = dataclasses.replace(FORECAST, diagnostics={"seen_in": np.array(50)})
    plot.forecast(result, True, horizon=[0.5, 1.5], ax=ax)
    assert_array_equal([line.get_ydata() for line in ax.lines], [[1, 4], [2, 5], [3, 6]])
    assert legend(ax)[2] == "observed True, [2]"


SHORT, VECTOR = stored(np.arange(3)), estimate(np.array([0.5, 0.5]))
RUNS = estimate(np.ones(2), status=np.zeros(2, np.int32))
BAD_CALLS = [
    (TypeError, "result of jaxmc.simulate", lambda: plot.path(np.arange(3))),
    (TypeError, "one matplotlib Axes", lambda: plot.path(SHORT, ax=Figure())),
    (TypeError, "function of", lambda: plot.path(SHORT, 3)),
    (TypeError, "real numbers", lambda: plot.path(SHORT, lambda x: None)),
    (TypeError, "outside jit", lambda: jax.jit(lambda x: plot.path(stored(x)))(np.arange(3))),
    (ValueError, "one state", lambda: plot.path(Path(np.array(1), OK, np.array(3.0)))),
    (ValueError, "without reward", lambda: plot.path(stored(None))),
    (ValueError, "NOT_FINITE", lambda: plot.path(Path(np.arange(3), FAILED, None))),
    (ValueError, "1,000 components", lambda: plot.path(stored(np.zeros((2, 1000))))),
    (TypeError, "no bounds", lambda: plot.coupling(jax.random.key(0), jaxmc.models.MM1(1, 2), 5)),
    (ValueError, "num_steps", lambda: plot.coupling(jax.random.key(0), Drain(), 0)),
    (ValueError, "history", lambda: plot.convergence(VECTOR)),
    (ValueError, "empty", lambda: plot.convergence([])),
    (TypeError, "list of", lambda: plot.convergence([1.0])),
    (ValueError, "2 runs", lambda: plot.convergence([RUNS])),
    (ValueError, "NOT_FINITE", lambda: plot.convergence([estimate(np.nan, status=FAILED)])),
    (ValueError, "differ in shape", lambda: plot.convergence([VECTOR, estimate(1.0)])),
    (ValueError, "shaped like", lambda: plot.convergence([VECTOR], exact=[1, 2, 3])),
    (ValueError, "shaped like", lambda: plot.convergence([estimate({"a": 1.0})], exact={"b": 1})),
    (ValueError, "between 0 and 1", lambda: plot.convergence([VECTOR], level=95)),
    (TypeError, "not list", lambda: plot.distribution([0.5, 0.5])),
    (ValueError, "not a vector", lambda: plot.distribution(estimate(0.5))),
    (ValueError, r"leaves \[0, 1\]", lambda: plot.distribution(estimate(np.array([4.0, 1.0])))),
    (ValueError, "cannot regroup", lambda: plot.distribution(VECTOR, jnp.sum)),
    (ValueError, "one number for each", lambda: plot.distribution(VECTOR, states=[1])),
    (ValueError, "its own states", lambda: plot.distribution(law(PAIRS, SHARES), states=[1])),
    (ValueError, "NaN", lambda: plot.distribution(law(np.arange(1), [np.nan]))),
    (ValueError, "several laws", lambda: plot.distribution(law(PAIRS, np.ones((4, 2))))),
    (TypeError, "jaxmc.predict", lambda: plot.forecast(VECTOR, horizon=[0, 1])),
    (ValueError, "does not fit", lambda: plot.forecast(FORECAST, horizon=[0, 1])),
    (TypeError, "real numbers", lambda: plot.forecast(FORECAST, horizon="soon")),
    (ValueError, "2 observed values", lambda: plot.forecast(FORECAST, [1], horizon=range(3))),
]


@pytest.mark.parametrize(("error", "message", "call"), BAD_CALLS, ids=[x[1] for x in BAD_CALLS])
def test_bad_input_is_refused_before_a_figure_is_made(error, message, call):
    figures = pyplot.get_fignums()
    with pytest.raises(error, match=message):
        call()
    assert pyplot.get_fignums() == figures


def test_a_transient_law_is_drawn_at_each_time():
    coin = jaxmc.models.FiniteChain([[0.5, 0.5], [0.0, 1.0]])
    ax = plot.distribution(jaxmc.transient_distribution(coin, [1, 2]))
    assert [bar.get_height() for bar in ax.patches] == [0.5, 0.5, 0.25, 0.75]
    assert [x.get_text() for x in ax.get_legend().get_texts()] == ["t = 1", "t = 2"]


def test_a_vector_from_steady_state_is_drawn_as_it_was_asked_for(ax):
    coin = jaxmc.models.FiniteChain([[0.5, 0.25, 0.25]] * 3)
    law = jaxmc.steady_state(jax.random.key(0), coin, lambda x: jnp.stack([x == 2, x < 2]))
    assert_allclose(plot.distribution(law, ax=ax).lines[0].get_xydata(), [(0, 0.25), (1, 0.75)])


def test_exact_values_go_by_a_networks_names(ax):
    run = estimate(Labelled(np.array([1.0, 2]), ("b", "a")))
    plot.convergence([run], exact={"a": 5, "b": 4}, ax=ax)
    assert [line.get_ydata()[0] for line in ax.lines[-2:]] == [4, 5]
