import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, stats

import jaxmc
from jaxmc import SimulationError, Status, models, stationary_distribution
from jaxmc._linalg import layout, long_run
from jaxmc._linalg import sparse as sparse_solves
from tests import published
from tests.support import KEY, Queue, Walk, chain_with, compilations, identity, slow

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("capacity", published.TANDEM)
def test_the_published_tandem(capacity):
    law, (size, mean) = (
        stationary_distribution(published.Tandem(capacity)),
        published.TANDEM[capacity],
    )
    assert len(law.probabilities) == size
    assert law.expect(published.tandem_jobs) == pytest.approx(mean, abs=1e-10)


@pytest.mark.parametrize(
    ("build", "law", "classes", "period"),
    [
        (
            lambda: models.FiniteChain([[1 - 1e-14, 1e-14], [2e-14, 1 - 2e-14]]),
            [2 / 3, 1 / 3],
            [[0, 1]],
            1,
        ),
        (lambda: models.FiniteChain(np.eye(2), initial=1), [0, 1], [[0], [1]], 1),
        (lambda: models.FiniteChain([[0.1, 0.9], [0, 1]]), [0, 1], [[1]], 1),
        (lambda: models.FiniteChain([[0, 1], [1, 0]]), [0.5, 0.5], [[0, 1]], 2),
        (lambda: models.FiniteChain(sparse.csr_array([[0, 1], [1, 0]])), [0.5, 0.5], [[0, 1]], 2),
        (lambda: models.FiniteCTMC([[-1, 1], [0, 0]]), [0, 1], [[1]], 1),
    ],
)
def test_awkward_matrices(build, law, classes, period):
    result = stationary_distribution(build())
    np.testing.assert_allclose(result.probabilities, law, rtol=1e-14)
    assert [states.tolist() for states in result.recurrent_classes] == classes
    assert result.period == period


@pytest.mark.parametrize("form", [list, sparse.csr_array])
def test_float64_input_counts_in_float32(form):
    with jax.enable_x64(False):
        law = stationary_distribution(models.FiniteChain(form([[1, 1e-130], [3e-130, 1]])))
    assert isinstance(law.probabilities, jax.Array)
    assert law.probabilities.dtype == jnp.float32
    assert law.probabilities.tolist() == [0.75, 0.25]


@pytest.mark.parametrize("size", [2, 7, 70])
def test_a_small_matrix_compiles_nothing(size):
    rates = np.random.default_rng(size).random((size, size))
    matrix, generator = rates / rates.sum(1, keepdims=True), rates - np.diag(rates.sum(1))
    with compilations() as seen:
        law = stationary_distribution(models.FiniteChain(matrix)).probabilities
        mean = jaxmc.steady_state(KEY, models.FiniteCTMC(generator), lambda x: x**2).value
    assert not seen
    np.testing.assert_allclose(law, time_average(matrix, 0), rtol=1e-12)
    expected = time_average(np.eye(size) + generator / size, 0) @ np.arange(size) ** 2
    np.testing.assert_allclose(mean, expected, rtol=1e-12)


def time_average(matrix, start):
    """The lazy chain is aperiodic and has the same limit, which squaring reaches."""
    power = (matrix + np.eye(len(matrix))) / 2
    for _ in range(40):
        power = power @ power
        power /= power.sum(1, keepdims=True)
    return power[start]


def random_matrix(seed, size):
    rng = np.random.default_rng(seed)
    weights = np.zeros((size, size))
    for row in weights:
        row[rng.integers(size, size=rng.integers(1, 3))] = rng.uniform(0.2, 1)
    return weights / weights.sum(1, keepdims=True)


@settings(max_examples=3)
@given(st.integers(0, 2**32 - 1))
@pytest.mark.slow
def test_random_chains(seed):
    matrix = random_matrix(seed, 9)
    law = stationary_distribution(models.FiniteChain(matrix), start=seed % 9)
    np.testing.assert_allclose(law.probabilities, time_average(matrix, seed % 9), atol=1e-12)


@pytest.mark.parametrize("solver", ["dense", "blocks", "direct", "iterative"])
def test_absorption_into_classes_of_several_periods(monkeypatch, solver):
    if solver != "dense":
        monkeypatch.setattr(long_run, "mergeable", lambda *_: 1)
    if solver in ("direct", "iterative"):
        monkeypatch.setattr(layout, "_MAX_CELLS", 0)
    if solver == "iterative":
        monkeypatch.setattr(sparse_solves, "_DIRECT_WIDTH", 0)
    matrix = np.zeros((8, 8))
    matrix[0, [1, 2, 4]], matrix[1, [0, 7]] = [0.5, 0.2, 0.3], [0.6, 0.4]
    matrix[[2, 3, 4, 5, 6, 7], [3, 2, 5, 6, 4, 7]] = 1
    law = stationary_distribution(models.FiniteChain(matrix))
    np.testing.assert_allclose(law.probabilities, time_average(matrix, 0), atol=1e-10)
    assert (law.periods, law.period) == ((2, 3, 1), 6)


@pytest.mark.parametrize(("size", "ratio"), [(32, 1e-6), (32, 1e6), (9, 1e25), (9, 1e-25)])
def test_a_small_chain_keeps_its_smallest_probabilities(size, ratio):
    rates = ratio * np.eye(size, k=1) + np.eye(size, k=-1)
    law = stationary_distribution(models.FiniteCTMC(rates - np.diag(rates.sum(1))))
    weights = ratio ** np.arange(size)
    np.testing.assert_allclose(law.probabilities, weights / weights.sum(), rtol=1e-13)


def test_probabilities_far_beyond_the_range_of_a_float():
    law = stationary_distribution(models.MMc(1000.0, 1.0, 1500, capacity=1500))
    np.testing.assert_allclose(
        law.probabilities[100:], stats.poisson.pmf(law.states[100:], 1000), rtol=1e-10
    )
    lost = law.expect(jaxmc.on_transition(lambda x, y: x == y))
    assert lost == pytest.approx(1000 * stats.poisson.pmf(1500, 1000), rel=1e-10)


def test_float32_keeps_small_probabilities():
    with jax.enable_x64(False):
        law = stationary_distribution(models.MMc(1.0, 4.0, capacity=50)).probabilities
    assert law.dtype == jnp.float32
    np.testing.assert_allclose(law, 0.75 * 0.25 ** np.arange(51), rtol=1e-6)


def test_a_chain_too_large_for_numpy_is_compiled_in_float64(monkeypatch):
    monkeypatch.setattr(long_run, "_MOST_PANELS", 0)
    with jax.enable_x64(False):
        law = stationary_distribution(models.FiniteChain([[1, 1e-130], [3e-130, 1]]))
    assert law.probabilities.tolist() == [0.75, 0.25]


def test_a_state_that_all_others_lead_to_keeps_the_levels_narrow(monkeypatch):
    monkeypatch.setattr(long_run, "_FEW_PANELS", long_run._MOST_PANELS)
    monkeypatch.delattr(sparse_solves, "time_in_cycles")
    model = chain_with(
        None,
        base=jaxmc.DTMC,
        transitions=lambda x: ([jnp.minimum(x + 1, 20_000), 0], [0.999, 0.001]),
    )
    law = stationary_distribution(model).probabilities
    np.testing.assert_allclose(law[:-1], 0.001 * 0.999 ** np.arange(20_000), rtol=1e-9)


def expander(size):
    """A mixture of permutations, whose jump chain has the uniform law."""
    rng = np.random.default_rng(0)
    jumps = sum(sparse.eye_array(size, format="csr")[rng.permutation(size)] for _ in range(3))
    speeds = rng.uniform(1, 2, size)
    rates = sparse.diags_array(speeds) @ jumps
    return models.FiniteCTMC(rates - sparse.diags_array(rates.sum(1))), 1 / speeds


@pytest.mark.slow
def test_wide_levels_go_to_the_sparse_solver():
    model, weights = expander(30_000)
    np.testing.assert_allclose(
        stationary_distribution(model).probabilities, weights / weights.sum(), 1e-7
    )


def test_a_sparse_solver_that_stops_short_is_an_error(monkeypatch):
    monkeypatch.setattr(sparse_solves, "_MAX_RESTARTS", 1)
    with pytest.raises(SimulationError, match="did not converge") as caught:
        stationary_distribution(expander(30_000)[0])
    assert caught.value.status == Status.NOT_CONVERGED


def test_a_truncation_serves_only_the_starts_that_it_holds():
    model = models.FiniteChain([[0.5, 0.5, 0], [1, 0, 0], [0, 0, 1]])
    truncation = jaxmc.truncate(model, 3)
    for start in (1, [0.5, 0.5, 0]):
        law = stationary_distribution(model, start=start, truncation=truncation)
        np.testing.assert_allclose(law.probabilities, [2 / 3, 1 / 3])
    for start in (2, [0.5, 0, 0.5]):
        with pytest.raises(ValueError, match="start lies outside the truncation"):
            stationary_distribution(model, start=start, truncation=truncation)
    laws = jax.vmap(lambda x: stationary_distribution(model, start=x, truncation=truncation))
    np.testing.assert_allclose(laws(np.array([1, 2])).probabilities[:, 0], [2 / 3, np.nan])


def test_a_rate_of_0_that_traps_a_truncated_chain_is_an_error():
    truncation = jaxmc.truncate(models.MMc(1.0, 2.0, capacity=3), 10)
    with pytest.raises(SimulationError, match="traps the chain"):
        stationary_distribution(model := models.MMc(0.0, 2.0, capacity=3), truncation=truncation)
    assert stationary_distribution(model).probabilities.tolist() == [1]


def test_holding_times_weight_a_discrete_chain():
    model = chain_with(
        None,
        base=jaxmc.DTMC,
        transitions=lambda x: ([1 - x], [1.0]),
        holding_time=lambda x: 1.0 + 2 * x,
    )
    assert stationary_distribution(model).expect(identity) == pytest.approx(0.75)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: Queue(0.4), TypeError, "needs the model's transitions"),
        (lambda: Walk(0.4, 0.6), ValueError, "more than 5,000 states.*cosimla"),
        (lambda: Walk(0.4, 0.5), SimulationError, "sum to 0.9"),
        (
            lambda: chain_with(None, 0.5, base=jaxmc.DTMC, transitions=lambda x: ([x], [1])),
            TypeError,
            "integer",
        ),
    ],
)
def test_models_that_cannot_be_solved(build, error, message):
    with pytest.raises(error, match=message):
        stationary_distribution(build(), max_states=5000)


@pytest.mark.parametrize("is_dense", [slow(False), True])
def test_the_slope_in_a_tiny_rate_of_a_reward_with_a_large_offset(is_dense):
    def mean(rate):
        # The rare state comes first in the matrix, and last in the search.
        model = models.BirthDeath(jnp.stack([1.0, rate]), [1.0, 1.0])
        if is_dense:
            model = models.FiniteCTMC(jnp.array([[-1, 1, 0], [rate, -1 - rate, 1], [0, 1, -1]]))
        return stationary_distribution(model).expect(lambda x: 1e15 + (2 - x if is_dense else x))

    # The mean is 1e15 + (1 + 2 rate) / (2 + rate).
    slope = jax.jit(jax.grad(mean)) if is_dense else jax.grad(mean)
    np.testing.assert_allclose(slope(1e-20), 0.75, rtol=1e-9)
