import datetime

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import jaxmc
from jaxmc import models, simulate

SWAP = [[0, 1], [1, 0]]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: models.MM1(-1, 2), "arrival_rate must be non-negative, but it is -1"),
        (lambda: models.MM1(1, np.nan), "service_rate must be finite"),
        (lambda: models.MM1([1, 2], 3), "jax.vmap"),
        (lambda: models.MMc(1, 2, 0), "servers must be a whole number of at least 1"),
        (lambda: models.MMc(1, 2, capacity=2.5), "capacity must be a whole number"),
        (lambda: models.MMc(1, 2, capacity=24.9999999), "but it is 24.9999999"),
        (lambda: models.ReactionNetwork([[1]], [[0]], [1], initial=[2.8e10]), "fit an int32"),
        (lambda: models.BirthDeath([1, 1], [1]), r"death_rates must have shape \(2\)"),
        (lambda: models.SlottedQueue(0.6, 0.6), r"up \+ down must be at most 1"),
        (lambda: models.TwoNodeNetwork(0.3, 1.2), "forward must be from 0 to 1"),
        (lambda: models.AR1(1.0), "between -1 and 1"),
        (lambda: models.Lindley(0, 1), "arrival_rate must be positive"),
        (lambda: models.JacksonNetwork([1, 0], [2, -3], SWAP), r"service_rates\[1\] is -3"),
        (lambda: models.JacksonNetwork([1, 0], [2, 3], [[0.6, 0.6], [0, 0]]), r"\[0\] is 1.2"),
        (lambda: models.JacksonNetwork([1, 0], [2, 3], SWAP, servers=[1] * 3), "servers must"),
        (lambda: models.ClosedNetwork([1, 2], [[0, 1], [0.5, 0]], 3), "row 1 sums to 0.5"),
        (lambda: models.ClosedNetwork([1, 2], np.eye(2), 3), "stations 0 and 1"),
        (lambda: models.ReactionNetwork([[1]], [[0]], [-1]), "rates must be non-negative"),
        (lambda: models.ReactionNetwork([[1]], [[0, 1]], [1]), "products must have shape"),
    ],
)
def test_bad_values(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("value", ["fast", None])
def test_bad_types(value):
    with pytest.raises(TypeError, match="service_rate must be a number"):
        models.MM1(1, value)


def test_a_count_may_be_off_by_rounding():
    def capacity(x):
        return models.MMc(1, 2, capacity=x).capacity

    assert capacity(24.999999999999996) == 25
    assert jax.jit(capacity)(np.float32(24.999998)) == 25


@pytest.mark.parametrize(
    "times",
    [
        pd.Series(pd.to_timedelta([2, 3], unit="m")),
        pd.Series(pd.date_range("2020", periods=2)),
        pd.Series(pd.date_range("2020", periods=2, tz="UTC")),
        np.array([120, 180], "m8[s]"),
        [datetime.timedelta(minutes=2)],
    ],
)
def test_dates_and_durations_need_a_unit(times):
    with pytest.raises(TypeError, match="Choose a unit"):
        models.Empirical(times)


def test_the_advice_on_units_works():
    durations = pd.Series(pd.to_timedelta([120, 180], unit="s"))
    assert models.Empirical(durations / np.timedelta64(1, "m")).times.tolist() == [2, 3]


def test_a_parameter_is_a_copy_in_floats(precision):
    given = np.arange(64.0)
    kept = models.parameter("given", given, (None,))
    given[:] = 0
    assert (kept.dtype, kept.tolist()) == (precision, list(range(64)))
    assert models.parameter("whole", 2).dtype == precision


def test_a_count_cannot_start_below_0():
    network = models.JacksonNetwork([1, 0], [2, 2], [[0, 1], [0, 0]])
    for model, start, message in (models.MM1(1, 2), -2, "it is -2"), (network, [0, -1], r"t\[1\]"):
        with pytest.raises(ValueError, match=f"start must be 0 or more.*{message}"):
            simulate(jax.random.key(0), model, 1, start=start)


def test_networks_line_up_labels():
    routing = pd.DataFrame({"b": [0.5, 0], "a": [0, 0]}, index=["a", "b"])
    plain = np.array([[0, 0.5], [0, 0]])
    for given in (routing, sparse.csr_array(plain)):
        np.testing.assert_array_equal(models.JacksonNetwork([1, 0], [4, 4], given).routing, plain)
    network = models.JacksonNetwork(pd.Series({"b": 0, "a": 1}), [4, 4], routing)
    assert network.arrival_rates.tolist() == [1, 0]
    clocks = [models.Exponential(1.0)] * 2
    by_name = models.QueueingNetwork(clocks, clocks, routing, names=["b", "a"])
    assert eqx.tree_equal(
        by_name, models.QueueingNetwork(clocks, clocks, plain.T, names=["b", "a"])
    )
    initial = pd.Series({"B": 0, "A": 7})
    decay = models.ReactionNetwork([{"A": 1}], [{}], [1], species=["A", "B"], initial=initial)
    assert decay.initial.tolist() == [7, 0]


def test_a_uniformised_chain_reads_a_start_as_its_model_does_and_names_a_low_rate():
    switch = models.FiniteCTMC([[-1, 1], [2, -2]], labels=np.array(["up", "down"]))
    law = jaxmc.transient_distribution(models.Uniformized(switch, [2, 2]), 0, start="down")
    assert law.expect(lambda x: x) == 1
    with pytest.raises(jaxmc.SimulationError, match="Pass larger max_rates"):
        jaxmc.stationary_distribution(models.Uniformized(models.MMc(1, 2, 3, capacity=5), [1, 2]))
