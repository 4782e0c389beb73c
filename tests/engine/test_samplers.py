"""The samplers of `jax.random` that loop must keep their laws inside a step.

`JAXMC_TEST_EFFORT=64` takes 64 times the draws, and every sampler in every form.
"""

import os
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random
from scipy import stats

import jaxmc
from tests.support import KEY

EFFORT = int(os.environ.get("JAXMC_TEST_EFFORT", "1"))
pytestmark = [pytest.mark.long_run] * (EFFORT > 1)
CHAINS, STEPS = 256, 256 * EFFORT
TAILS = np.array([1e-10, 1e-4, 1e-3, 0.01, 0.1, 0.3])
LEVELS = np.concatenate([TAILS, [0.5], 1 - TAILS[::-1]])
# The chance that a right sampler fails one comparison, of which there are several thousand.
FALSE_ALARM = 1e-8

FORMS = ("fixed scalar", "varying vector", "fixed vector", "varying scalar")


class Law(NamedTuple):
    draw: Callable
    truth: Callable
    cases: list[tuple]
    # How many forms to compile in each precision. One does for a law that is built on another.
    num_forms: int = 1

    def forms(self, precision):
        return FORMS[:: 1 if precision == "float64" else -1][: self.num_forms * EFFORT]


def middle_share(key, *concentrations):
    return random.dirichlet(key, jnp.stack(concentrations, -1))[..., 1]


SHAPES = [(1e-2,), (0.5,), (1.0,), (2.5,), (100.0,), (1e6,)]
MEANS = [(0,), (1e-3,), (7,), (12,), (30,), (127,), (129,), (1e3,), (1e6,)]
TRIALS = [(0, 0.3), (1, 0.3), (20, 0), (20, 0.3), (20, 1), (50, 0.3), (1e3, 0.999)]
TRIALS += [(100, 0.51), (260, 0.49), (330, 0.6)]
TRIALS += [(1e6, chance) for chance in (0, 1e-6, 0.3, 0.999, 1)]
LAWS = {
    "gamma": Law(random.gamma, stats.gamma, SHAPES, 2),
    "poisson": Law(random.poisson, stats.poisson, MEANS, 2),
    "binomial": Law(random.binomial, stats.binom, TRIALS, 2),
    "loggamma": Law(random.loggamma, stats.loggamma, [(1e-2,), (2.5,), (1e6,)]),
    "beta": Law(random.beta, stats.beta, [(1e-2, 1e-2), (0.7, 3), (2, 5), (1e6, 1e6), (1, 1e6)]),
    "dirichlet": Law(
        middle_share,
        lambda a, b, c: stats.beta(b, a + c),
        [(1e-2, 1e-2, 1e-2), (1, 2, 3), (1e6, 0.5, 1e3)],
    ),
    "chisquare": Law(random.chisquare, stats.chi2, [(0.5,), (3,), (1e6,)]),
    "t": Law(lambda key, dof: random.t(key, dof, jnp.shape(dof)), stats.t, [(1,), (4.5,), (1e6,)]),
}


class Draws(jaxmc.Chain):
    """Draws from the law of the first row of `parameters`, in each of several forms.

    A varying draw takes its parameters from the state. On odd turns they are the second row, so
    that neighbouring chains and entries need different branches of the sampler.
    """

    name: str = eqx.field(static=True)
    forms: tuple[str, ...] = eqx.field(static=True)
    parameters: jax.Array

    def initial_state(self):
        return jnp.int32(0), jnp.zeros(len(self.forms))

    def step(self, key, state):
        law, turn = LAWS[self.name], 1 - state[0]
        rows = {
            "fixed scalar": self.parameters[0],
            "varying scalar": self.parameters[turn],
            "fixed vector": self.parameters,
            "varying vector": self.parameters[jnp.stack([turn, 1 - turn])],
        }
        draws = []
        for form, own_key in zip(self.forms, random.split(key, len(self.forms)), strict=True):
            draw = law.draw(own_key, *rows[form].T)
            draws.append(draw[turn if "varying" in form else 0] if draw.ndim else draw)
        return turn, jnp.stack(draws).astype(float)


def edges_and_chances(truth, dtype):
    """Points near the quantiles that `dtype` holds, and the chance of being at most each."""
    edges, limits = truth.ppf(LEVELS), np.finfo(dtype)
    if isinstance(truth.dist, stats.rv_discrete):
        edges -= LEVELS < 0.5
        return edges.astype(dtype), truth.cdf(edges)
    # Underflow and rounding decide what happens next to the ends of the support.
    low, high = truth.support()
    edges = np.clip(edges, low + 1e6 * limits.tiny, high - 1e3 * limits.eps).astype(dtype)
    return edges, truth.cdf(edges.astype(float) + np.abs(np.spacing(edges)) / 2)


def assert_binomial(counts, trials, chances, label):
    law = stats.binom(trials, chances)
    tails = np.minimum(law.cdf(counts), law.sf(counts - 1))
    assert np.all(tails > FALSE_ALARM / 2), f"{label}: {counts}, not {law.mean().round(1)}"


def all_cases():
    """A law that is built on another takes its turn at the precisions."""
    for turn, (name, law) in enumerate(LAWS.items()):
        both = ["float32", "float64"]
        for precision in both if law.num_forms * EFFORT > 1 else [both[turn % 2]]:
            yield from ((precision, name, case) for case in law.cases)


@pytest.mark.parametrize(
    ("precision", "name", "case"), list(all_cases()), ids=str, indirect=["precision"]
)
def test_a_draw_has_its_law(precision, name, case):
    assert_law(precision, name, case)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gamma", "poisson", "binomial"])
def test_the_laws_survive_xlas_optimising(name):
    for case in LAWS[name].cases:
        assert_law("float32", name, case)


def assert_law(precision, name, case):
    law = LAWS[name]
    forms = law.forms(precision)
    other = law.cases[law.cases.index(case) - len(law.cases) // 2]
    parameters = np.array([case, other], precision)
    edges, chances = edges_and_chances(law.truth(*parameters[0].tolist()), precision)
    is_halved = np.array([form == "varying scalar" for form in forms])

    def at_most(state):
        turn, draws = state
        return (draws[:, None] <= edges) & ~(is_halved[:, None] & (turn == 1))

    shares = jaxmc.batch_means(
        random.fold_in(KEY, law.cases.index(case)),
        Draws(name, forms, jax.device_put(parameters)),
        at_most,
        num_steps=STEPS,
        num_chains=CHAINS,
        warmup=1,
        start=(np.arange(CHAINS) % 2, np.zeros((CHAINS, len(forms)))),
    ).value
    counts = np.round(np.asarray(shares, float) * CHAINS * STEPS)
    for form, row, halved in zip(forms, counts, is_halved, strict=True):
        assert_binomial(row, CHAINS * STEPS // (1 + halved), chances, form)


# The laws of the entries of `Several`'s draws. Small shapes and large means reject most often.
SEVERAL = [stats.gamma(1.1)] * 3 + [stats.poisson(40)] * 2
SEVERAL += [stats.poisson(3), stats.binom(60, 0.4), stats.norm(), stats.uniform()]


class Several(jaxmc.Chain):
    """The state is the draws of this step and of the last."""

    def initial_state(self):
        return jnp.zeros((2, len(SEVERAL)))

    def step(self, key, state):
        keys = random.split(key, 6)
        draws = [
            random.gamma(keys[0], 1.1),
            random.gamma(keys[1], 1.1, (2,)),
            random.poisson(keys[2], jnp.array([40, 40, 3])),
            random.binomial(keys[3], 60, 0.4),
            random.normal(keys[4]),
            random.uniform(keys[5]),
        ]
        return jnp.stack([jnp.hstack(draws), state[0]])


def test_split_keys_and_successive_steps_are_independent_on_many_chains():
    medians = np.array([law.median() for law in SEVERAL], np.float32)
    chances = np.array([law.cdf(law.median()) for law in SEVERAL])

    def both_low(state):
        low = state <= medians
        return low[0, :, None] & low.ravel()

    mean = jaxmc.batch_means(KEY, Several(), both_low, num_steps=STEPS, num_chains=CHAINS, warmup=2)
    expected = np.outer(chances, np.tile(chances, 2))
    np.fill_diagonal(expected, chances)
    value, stderr = np.asarray(mean.value), np.asarray(mean.stderr)
    assert np.all(stderr < 0.003)
    assert np.all(np.abs(value - expected) < 5.5 * stderr)


def test_one_path_has_the_laws_and_is_independent():
    size = CHAINS * STEPS
    draws = np.asarray(jaxmc.simulate(KEY, Several(), size).states)[1:, 0]
    for column, law in zip(draws.T, SEVERAL, strict=True):
        edges, chances = edges_and_chances(law, column.dtype)
        assert_binomial((column[:, None] <= edges).sum(0), size, chances, law.dist.name)
    ranks = stats.rankdata(draws, axis=0) - size / 2
    # Distances from the middle show a dependence that has no direction.
    for values in (ranks, np.abs(ranks)):
        lagged = np.hstack([np.roll(values, lag, 0) for lag in range(4)])
        correlations = np.corrcoef(lagged.T) - np.eye(lagged.shape[1])
        assert np.abs(correlations).max() < 5.5 / size**0.5
