import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from scipy import linalg, sparse, stats

import jaxmc
from benchmarks.hard.models import Line
from jaxmc import models
from jaxmc._linalg.edges import Edges
from jaxmc._linalg.resolvent import by_resolvent
from jaxmc._linalg.uniformisation import Uniformised, by_powers, by_squares
from jaxmc._methods.horizons import exact
from tests.methods.horizons import models as known
from tests.methods.horizons.models import Births, Epidemic, Slow, at, busy, calls
from tests.support import KEY, Queue, chain_with, identity, slow

DEPARTURES = jaxmc.on_transition(lambda x, y: y < x)
STEPS = jaxmc.on_transition(lambda x, y: 1.0)


def test_an_infinite_chain_at_times_in_any_order(precision):
    times = [5.0, 0.0, 0.5, 5.0]
    mean = jaxmc.transient(KEY, calls(400.0), busy, times)
    assert mean.diagnostics["method"] == "exact"
    assert "grew" in mean.diagnostics["reason"]
    value, stderr = np.asarray(mean.value), np.asarray(mean.stderr)
    assert np.all(np.abs(value - known.mean_calls(times, 400)) <= 2 * stderr)
    assert np.all(stderr <= {"float32": 1e-5, "float64": 1e-10}[precision] * value)


def test_a_law_keeps_its_tails_and_can_be_a_start(x64):
    law = jaxmc.transient_distribution(calls(), [2.0, 1.0])
    poisson = stats.poisson.pmf(np.arange(120), known.mean_calls([[2.0], [1.0]]))
    assert_allclose(law.probabilities[:, :120], poisson, rtol=1e-10)
    assert_allclose(law.expect({"mean": busy})["mean"], known.mean_calls([2, 1]), rtol=1e-12)
    later = jaxmc.transient(KEY, calls(), busy, 2.0, start=jaxmc.transient_distribution(calls(), 1))
    assert_allclose(float(later), known.mean_calls(3), rtol=1e-12)
    with pytest.raises(ValueError, match="single time"):
        jaxmc.transient(KEY, calls(), busy, 1.0, start=law)


@pytest.mark.parametrize(("level", "chance"), [(25, 4.042996e-15), slow(50, 3.801225e-31)])
def test_overflow_of_two_queues_in_line(level, chance):
    line = models.JacksonNetwork([0.1, 0], [0.45, 0.45], [[0, 1], [0, 0]])
    overflow = jaxmc.hitting_probability(
        KEY, line, lambda x: x.sum() == level, avoid=lambda x: x.sum() == 0, start=[1, 0]
    )
    assert_allclose(float(overflow), chance, rtol=1e-6)


def test_gamblers_ruin(x64):
    walk, odds = models.SlottedQueue(0.4), 1.5
    chance = jaxmc.hitting_probability(KEY, walk, at(30), avoid=at(0), start=10)
    steps = jaxmc.hitting_time(KEY, walk, lambda x: (x == 0) | (x == 30), start=10)
    wins = (odds**10 - 1) / (odds**30 - 1)
    assert_allclose([chance.value, steps.value], [wins, (10 - 30 * wins) / 0.2], rtol=1e-12)
    assert jaxmc.hitting_probability(KEY, walk, at(0), avoid=at(0), within=0).value == 1
    assert jaxmc.hitting_time(KEY, walk, at(0)).value == 0


def test_a_chain_on_which_value_iteration_stops_early(x64):
    # Haddad and Monmege's: each of 100 steps towards an end falls back to the middle by half.
    size, matrix = 100, np.zeros((201, 201))
    for x in range(1, size):
        matrix[x, [x - 1, size]] = matrix[-1 - x, [-x, size]] = 0.5
    matrix[size, [size - 1, size + 1]], matrix[[0, -1], [0, -1]] = [0.7, 0.3], 1
    chance = jaxmc.hitting_probability(KEY, models.FiniteChain(matrix, initial=size), at(0))
    assert_allclose(float(chance), 0.7, rtol=1e-12)


def test_the_final_size_of_an_epidemic(x64):
    ends = jaxmc.on_transition(lambda x, y: (y["i"] == 0) & (12 - y["s"] == jnp.arange(13)))
    law = jaxmc.hitting_time(KEY, Epidemic(0.125, 12), lambda x: x["i"] == 0, reward=ends)
    assert_allclose(law.value, known.final_size(0.125, 12), rtol=1e-12)


def test_totals_and_means_over_transitions(x64):
    found = jaxmc.on_transition(lambda x, y: jnp.stack([x, x == 0]), given=lambda x, y: y > x)
    reward = {"jobs": identity, "departures": DEPARTURES, "found": found}
    totals = jaxmc.transient(KEY, models.MM1(1.0, 2.0), reward, 3.0, cumulative=True).value
    time = known.law_and_occupancy(known.queue_generator(1, 2), 3)[1]
    assert_allclose(totals["jobs"], time @ np.arange(60), rtol=1e-11)
    assert_allclose(totals["departures"], 2 * time[1:].sum(), rtol=1e-11)
    assert_allclose(totals["found"], [time @ np.arange(60) / 3, time[0] / 3], rtol=1e-11)


@settings(max_examples=12)
@given(arrays(float, (4, 4), elements=st.sampled_from([0, 0, 0.01, 1, 30])), st.floats(0.01, 50))
def test_any_small_chain_agrees_with_dense_algebra(rates, time):
    generator, start = known.generator_of(rates), np.array([0.5, 0.25, 0.25, 0])
    model, jobs = models.FiniteCTMC(generator, initial=start), np.arange(4)
    law = jaxmc.transient_distribution(model, time).probabilities
    assert_allclose(law, start @ linalg.expm(generator * time), atol=1e-6)
    value = start @ np.linalg.solve(np.log(2) * np.eye(4) - generator, jobs)
    assert_allclose(float(jaxmc.discounted(KEY, model, identity, 0.5)), value, rtol=1e-6)
    # The law of the time to reach the last state is of phase type.
    passage = jaxmc.hitting_probability(KEY, model, at(3), within=[time]).value
    survival = start[:3] @ linalg.expm(generator[:3, :3] * time).sum(1)
    assert_allclose(passage, 1 - survival, atol=1e-6)
    mean, is_sure = (
        jaxmc.hitting_time(KEY, model, at(3)),
        jaxmc.hitting_probability(KEY, model, at(3)),
    )
    assert np.isfinite(mean.value) == (is_sure.value == 1)


def test_discrete_time(x64):
    matrix, jobs = np.array([[0.5, 0.5, 0], [0.25, 0.25, 0.5], [1, 0, 0]]), np.arange(3)
    model = models.FiniteChain(matrix)
    means = [np.linalg.matrix_power(matrix, n)[0] @ jobs for n in (0, 1, 2, 10**9)]
    assert_allclose(jaxmc.transient(KEY, model, identity, [0, 1.5, 2, 1e9]).value, means, rtol=1e-6)
    totals = jaxmc.transient(KEY, model, [identity, STEPS], 2.5, cumulative=True).value
    assert_allclose(totals, [means[1] + means[2] / 2, 2], rtol=1e-12)
    values = jaxmc.discounted(KEY, model, [identity, STEPS], 0.9).value
    assert_allclose(values, [np.linalg.solve(np.eye(3) - 0.9 * matrix, jobs)[0], 10], rtol=1e-12)


def test_a_reward_may_be_infinite_beyond_the_horizon():
    line = models.FiniteChain([[0.5, 0.5, 0], [0, 0.5, 0.5], [0, 0, 1]])

    def mean(scale, time, **options):
        return jaxmc.transient(KEY, line, lambda x: scale / (2 - x), time, **options).value

    assert_allclose(jax.value_and_grad(mean)(1.0, 1), 0.75, rtol=1e-6)
    assert mean(1.0, 2, cumulative=True) == 1.25
    with pytest.raises(jaxmc.SimulationError, match="infinite at state 2"):
        mean(1.0, 2)
    law = jaxmc.transient_distribution(line, [1, 2])
    assert law.expect(lambda x: 1 / (2 - x)).tolist() == [0.75, np.inf]


def test_holding_times_on_a_lattice():
    model, times = Slow(jnp.array([0.2, 0.3, 1.0])), [0.6, 1.5, 7.0]
    exact = np.array([known.slow_totals((2, 3, 10), round(10 * time)) for time in times]).T
    assert_allclose(jaxmc.transient_distribution(model, times).expect(identity), exact[0], 1e-5)
    totals = jaxmc.transient(KEY, model, [identity, STEPS], times, cumulative=True)
    assert_allclose(totals.value, exact[1:], rtol=1e-5)
    with pytest.raises(ValueError, match="multiples of one unit"):
        jaxmc.transient(KEY, Slow(jnp.array([0.0, 0.3, 1.0])), identity, 1.0, method="exact")


def stiff(size):
    """A switch that flips at rate 1e6, and lets calls in at 2e-6 times `size / 8` while on."""
    up = sparse.eye_array(size, k=1)
    slowly = sparse.kron(np.diag([0, size / 4]), up) + sparse.kron(
        np.eye(2), up.T * np.arange(size)[:, None]
    )
    rates = 1e-6 * slowly + sparse.kron([[0, 1e6], [1e6, 0]], sparse.eye_array(size))
    return models.FiniteCTMC(sparse.csr_array(rates - sparse.diags_array(rates.sum(1))))


@pytest.mark.parametrize("size", [64, slow(2400)])
def test_rates_from_a_millionth_to_a_million(size, x64):
    times = np.array([1e4, 1e6, 1e8])
    mean = jaxmc.transient(KEY, stiff(size), lambda x: x % size, times)
    assert_allclose(mean.value, known.mean_calls(times, size / 8e6, 1e-6), rtol=1e-7)


def test_the_three_solvers_agree_with_the_matrix_exponential():
    rates = np.random.default_rng(0).lognormal(0, 2, (12, 12)) * (1 - np.eye(12))
    edges = Edges.of_table(np.where(rates > 0, np.arange(12), -1))
    given = {"start": np.eye(12)[0], "times": np.array([0, 0.003, 0.4, 9]), "columns": np.eye(12)}
    chain = Uniformised.of(edges, rates.ravel(), is_discrete=False)
    exact = np.array(
        [known.law_and_occupancy(known.generator_of(rates), t) for t in given["times"]]
    )
    courses = by_powers(chain, **given), by_squares(chain, **given)
    for course in (*courses, by_resolvent(edges, rates.ravel(), **given)):
        assert_allclose(np.stack([course.at, course.until], 1), exact, atol=1e-10)


def test_a_target_that_may_be_missed():
    model = models.FiniteChain([[0.5, 0.125, 0.375], [0, 1, 0], [0, 0, 1]])
    time = jaxmc.hitting_time(KEY, model, at(2))
    assert time.value == np.inf
    assert "state 1 and never" in time.diagnostics["reason"]
    assert jaxmc.hitting_probability(KEY, model, at(2)).value == 0.75
    assert jaxmc.hitting_probability(KEY, model, at(7)).value == 0


@pytest.mark.slow
def test_a_chain_that_drifts_away_or_explodes():
    with pytest.warns(RuntimeWarning, match="taken never to reach"):
        extinction = jaxmc.hitting_probability(KEY, Births(2.0, 1.0), at(0), start=3)
    assert_allclose(float(extinction), 1 / 8, rtol=1e-6)
    with pytest.raises(ValueError, match="seems to explode"):
        jaxmc.transient_distribution(Births(1.0, 0.0, 2.0), 3.0)


def test_a_discounted_total_that_diverges_has_no_answer(x64):
    def value(growth):
        walk = models.MM1(1.0, 1e-9)
        return jaxmc.discounted(KEY, walk, lambda x: growth**x, np.exp(-0.25), method="exact")

    assert_allclose(float(value(1.2)), 20, rtol=1e-6)
    with pytest.raises(jaxmc.SimulationError, match="diverges"):
        value(1.26)


def test_a_discounted_reward_that_overflows_where_it_matters_draws_a_warning():
    walk, budget = models.MM1(1.0, 1e-9), {"max_steps": 10**4}
    with pytest.warns(RuntimeWarning) as caught:
        jaxmc.discounted(KEY, walk, lambda x: 1.21**x, np.exp(-0.25), **budget)
    assert "overflows in states that still matter" in str(caught[0].message)


def test_a_law_at_several_times_is_no_start():
    queue = models.MM1(1.0, 2.0)
    law = jaxmc.transient_distribution(queue, [0.0, 5.0])
    for call in (
        lambda: jaxmc.simulate(KEY, queue, 5, start=law),
        lambda: jaxmc.stationary_distribution(queue, start=law),
        lambda: jaxmc.steady_state(KEY, queue, lambda x: x, start=law),
        lambda: jaxmc.transient(KEY, queue, lambda x: x, 1.0, start=law),
    ):
        with pytest.raises(ValueError, match="several times"):
            call()


def test_an_answer_beyond_float32_is_not_passed_off():
    with pytest.warns(RuntimeWarning, match="too small for float32"):
        jaxmc.hitting_probability(KEY, models.MM1(1.0, 2.0), at(200), avoid=at(0), start=1)
    with pytest.raises(jaxmc.SimulationError, match="too large"):
        jaxmc.hitting_time(KEY, models.MM1(1.0, 2.0), at(200))


def test_a_budget_of_time_ends_a_solution():
    ring = sparse.csr_array((np.ones(5000), (np.arange(5000), np.roll(np.arange(5000), 1))))
    with pytest.warns(RuntimeWarning, match="ran out"):
        mean = jaxmc.transient(
            KEY, models.FiniteChain(ring), identity, 1e7, method="exact", max_seconds=0
        )
    assert mean.status == jaxmc.Status.OUT_OF_BUDGET


def four_answers(arrival, service, factor, **options):
    queue = models.MM1(arrival, service)
    estimates = (
        jaxmc.transient(KEY, queue, lambda x: factor * x, [1.0, 3.0], **options),
        jaxmc.hitting_probability(KEY, queue, at(3), within=2.0, **options),
        jaxmc.hitting_time(KEY, queue, at(0), start=2, **options),
        jaxmc.discounted(KEY, queue, DEPARTURES, factor, **options),
    )
    return jnp.hstack([estimate.value for estimate in estimates])


def four_exact(arrival, service, factor):
    generator, jobs = known.queue_generator(arrival, service), np.arange(60)
    means = [factor * linalg.expm(generator * time)[0] @ jobs for time in (1, 3)]
    value = np.linalg.solve(-np.log(factor) * np.eye(60) - generator, service * (jobs > 0))[0]
    passage = 1 - linalg.expm(2 * generator[:3, :3])[0].sum()
    return np.array([*means, passage, 2 / (service - arrival), value])


def test_gradients(x64):
    point = np.array([1.0, 2.0, 0.5])
    found = jax.jacfwd(lambda x: four_answers(*x))(point)
    assert_allclose(found, known.slopes(four_exact, point), rtol=1e-6, atol=1e-9)


@pytest.mark.slow
def test_gradients_of_a_law_in_its_matrix_and_its_start(x64):
    def chance(stay, first):
        matrix = jnp.array([[stay, 1 - stay], [0, 1]])
        model = models.FiniteChain(matrix, initial=jnp.stack([first, 1 - first]))
        return jaxmc.transient_distribution(model, 300).probabilities[0]

    slopes = jax.grad(chance, (0, 1))(0.5, 0.25)
    assert_allclose(slopes, [0.25 * 300 * 0.5**299, 0.5**300], rtol=1e-6)


QUEUE = models.MM1(1.0, 2.0)
FOUND = jaxmc.on_transition(lambda x, y: x, given=lambda x, y: y > x)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: jaxmc.transient(KEY, QUEUE, identity, [1, -1]), ValueError, "not negative"),
        (lambda: jaxmc.transient(KEY, QUEUE, identity, []), ValueError, "a vector"),
        (lambda: jaxmc.transient(KEY, QUEUE, identity, "noon"), TypeError, "times must be"),
        (lambda: jaxmc.transient(KEY, QUEUE, STEPS, 1), ValueError, "cumulative=True"),
        (lambda: jaxmc.transient(KEY, QUEUE, FOUND, 0, cumulative=True), ValueError, "Leave 0"),
        (lambda: jaxmc.transient(KEY, QUEUE, identity, 1, method="lu"), ValueError, "simulation"),
        (lambda: jaxmc.transient(KEY, QUEUE, identity, 1, num_paths=9, rtol=1), TypeError, "Leave"),
        (
            lambda: jaxmc.transient(KEY, Queue(0.4), identity, 1, method="exact"),
            ValueError,
            "lists",
        ),
        (lambda: jaxmc.hitting_time(KEY, QUEUE, 3), TypeError, "target must be a function"),
        (lambda: jaxmc.hitting_time(KEY, QUEUE, '"full"'), TypeError, "model.predicate"),
        (lambda: jaxmc.hitting_probability(KEY, QUEUE, identity), TypeError, "one boolean"),
        (lambda: jaxmc.hitting_probability(KEY, QUEUE, at(1), avoid=0), TypeError, "avoid must"),
        (lambda: jaxmc.discounted(KEY, QUEUE, identity, 1.0), ValueError, "between 0 and 1"),
        (lambda: jaxmc.transient_distribution(Queue(0.4), 1), TypeError, "use transient"),
        (lambda: jaxmc.transient_distribution(QUEUE, 9, max_states=5), ValueError, "max_states"),
        (
            lambda: jax.jit(lambda m: jaxmc.hitting_time(KEY, m, at(1)))(QUEUE),
            TypeError,
            "needs num_paths",
        ),
        (
            lambda: jax.grad(lambda t: jaxmc.transient(KEY, QUEUE, identity, t).value)(1.0),
            TypeError,
            "no derivative in times",
        ),
        (
            lambda: jax.grad(lambda x: jaxmc.transient(KEY, Slow(x), identity, 2).value)(
                jnp.ones(3)
            ),
            TypeError,
            "holding time",
        ),
    ],
)
def test_bad_input(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_a_quotient_of_integers_is_not_rounded_to_float32(x64):
    def moran(x):
        meetings = x * (200 - x) / 200
        return jnp.stack([x + 1, x - 1]), jnp.stack([0.8 * meetings, meetings])

    model = chain_with(None, jnp.int32(1), base=jaxmc.CTMC, transitions=moran)
    fixation = jaxmc.hitting_probability(KEY, model, lambda x: x == 200)
    assert_allclose(float(fixation), (1 - 1 / 0.8) / (1 - 0.8**-200), rtol=1e-12)


def test_a_rate_keeps_the_wrapping_of_its_integers(x64):
    def transitions(x):
        return jnp.stack([x + 1]), jnp.stack([(x + 250 + 10) / 3])

    model = chain_with(None, jnp.uint8(0), base=jaxmc.CTMC, transitions=transitions)
    assert_allclose(float(jaxmc.hitting_time(KEY, model, lambda x: x == 1)), 3 / 4, rtol=1e-6)


@pytest.mark.parametrize("failure", [1e-12, 1e-25])
def test_gradients_that_are_tiny_beside_the_answer(x64, failure):
    def answers(rates):
        unit = models.BirthDeath(rates[:1], rates[1:])
        return jnp.stack(
            [
                jaxmc.transient(KEY, unit, lambda x: 1e6 + (x == 0), 50.0).value,
                jaxmc.transient_distribution(unit, 50.0).expect(lambda x: 1e6 + (x == 0)),
            ]
        )

    # By then the chance of being up is repair / (failure + repair).
    assert_allclose(jax.jacfwd(answers)(np.array([failure, 1])), [[-1, failure]] * 2, rtol=1e-4)


def test_the_gradient_of_a_passage_in_a_tiny_rate(x64):
    def passage(back):
        line = models.BirthDeath([1.0, 1.0], jnp.stack([back, 1.0]))
        return jaxmc.hitting_time(KEY, line, lambda x: x == 2).value  # 2 + back

    assert_allclose(jax.grad(passage)(1e-18), 1, rtol=1e-4)


def test_many_parameters_that_move_few_rates_take_few_solutions(monkeypatch):
    mixing, solutions = np.random.default_rng(0).uniform(0, 0.02, (2, 100)), []
    solve = exact.solve
    monkeypatch.setattr(exact, "solve", lambda *x: solutions.append(1) or solve(*x))

    def closed_form(weights):
        up, down = jnp.asarray(mixing) @ weights
        return -up / (up + down) * jnp.expm1(-0.7 * (up + down))

    class Mixed(jaxmc.CTMC):
        weights: jax.Array

        def initial_state(self):
            return jnp.int32(0)

        def transitions(self, x):
            return 1 - x[None], (mixing.astype(np.float32) @ self.weights)[x][None]

    found = jax.grad(lambda x: jaxmc.transient(KEY, Mixed(x), identity, 0.7).value)(jnp.ones(100))
    assert_allclose(found, jax.jit(jax.grad(closed_form))(np.ones(100)), rtol=1e-4, atol=1e-8)
    assert len(solutions) < 20


def test_a_factor_is_checked_inside_jit_too():
    factor = jnp.float32(1.5)
    with pytest.raises(ValueError, match="between 0 and 1"):
        jax.jit(lambda: jaxmc.discounted(KEY, Queue(0.4), identity, factor=factor, num_paths=9))()


def test_a_mean_time_takes_in_a_far_well_that_is_seldom_reached():
    def rates(x, xp):
        return xp.where((x >= 40) & (x < 3000), 1.0105, 0.5), 1.0

    ups = np.log(rates(np.arange(1.0, 4000), np)[0])
    found = jaxmc.hitting_time(KEY, Line(rates, 1), at(0), method="exact")
    assert_allclose(found.value, 1 + np.exp(np.cumsum(ups)).sum(), rtol=1e-3)
    assert found.stderr < 1e-3 * found.value


def test_a_chance_survives_a_well_that_takes_longer_to_leave_than_a_float_can_hold():
    rates = sparse.diags_array([[2.0] * 2001, [1.0] * 2001], offsets=[1, -1]).tolil()
    rates[0, 1], rates[1, 2], rates[1, 0], rates[2, 0] = 0, 0, 0, 3
    rates.setdiag(-rates.sum(1))
    found = jaxmc.hitting_probability(KEY, models.FiniteCTMC(rates.tocsr()), at(1), start=2)
    assert found.value == pytest.approx(0.25)
