"""Laws for the clocks of a `GSMP`. Each is a function from a key to a time."""

import abc
from typing import Any, ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._core import events
from .._core.checks import check_count
from .._core.purity import check_pure
from .._core.uniforms import normal, open_uniform, unit_exponential
from .._engine.compile import eagerly
from .._methods.shared.rewards import check_function
from . import _parameters as check

Scalar = Float[Array, ""]


class Law(eqx.Module):
    # Whether what is left of a running clock has the law of a new one.
    memoryless: ClassVar[bool] = False
    # Whether no one time has a chance of its own, so that the clock never ties with another.
    continuous: ClassVar[bool] = True

    @abc.abstractmethod
    def __call__(self, key: PRNGKeyArray) -> Scalar:
        """Sample a time."""

    @abc.abstractmethod
    def mean(self) -> Scalar: ...

    @abc.abstractmethod
    def variance(self) -> Scalar: ...


def check_clock(name: str, law: Any) -> None:
    if not callable(law) or isinstance(law, type):
        raise TypeError(
            f"{name} must be a clock, such as jaxmc.models.Exponential(2.0), Deterministic(1.0) "
            f"or any function from a key to a time, not {law!r}."
        )
    check_function(name, law, ("key",), " Draw from that key with jax.random.")
    if not isinstance(law, Law):
        check_pure(name, law, jax.eval_shape(lambda: jax.random.key(0)))


@final
class Exponential(Law):
    """Its mean is `1 / rate`. At rate 0 it never runs out."""

    memoryless: ClassVar[bool] = True
    rate: Scalar

    def __init__(self, rate: ArrayLike):
        self.rate = check.rate("rate", rate)

    def __call__(self, key: PRNGKeyArray) -> Scalar:
        return unit_exponential(key) * (1 / self.rate)

    @check.closed_form
    def mean(self) -> Scalar:
        return 1 / self.rate

    @check.closed_form
    def variance(self) -> Scalar:
        return self.mean() ** 2


@final
class Deterministic(Law):
    """Always `time`."""

    continuous: ClassVar[bool] = False
    time: Scalar

    def __init__(self, time: ArrayLike):
        self.time = check.rate("time", time)

    def __call__(self, key: PRNGKeyArray) -> Scalar:
        return self.time

    def mean(self) -> Scalar:
        return self.time

    @check.closed_form
    def variance(self) -> Scalar:
        return jnp.zeros_like(self.time)


@final
class Uniform(Law):
    """Uniform between `low` and `high`."""

    low: Scalar
    high: Scalar

    def __init__(self, low: ArrayLike, high: ArrayLike):
        self.low, self.high = check.rate("low", low), check.rate("high", high)
        check.ascending(low=low, high=high)

    def __call__(self, key: PRNGKeyArray) -> Scalar:
        valid = (self.low >= 0) & (self.high >= self.low)
        return self.low + check.nan_unless(valid, self.high - self.low) * open_uniform(key)

    @check.closed_form
    def mean(self) -> Scalar:
        return (self.low + self.high) / 2

    @check.closed_form
    def variance(self) -> Scalar:
        return (self.high - self.low) ** 2 / 12


@final
class Erlang(Law):
    """The sum of `phases` exponential times, each of this `rate`."""

    phases: int
    rate: Scalar

    def __init__(self, phases: int, rate: ArrayLike):
        self.phases = check_count("phases", phases, maximum=1000)
        self.rate = check.positive("rate", rate)

    def __call__(self, key: PRNGKeyArray) -> Scalar:
        uniforms = open_uniform(key, (self.phases,))
        # One logarithm serves four phases, whose product underflows once in 1e32 draws.
        groups = jnp.pad(uniforms, (0, -self.phases % 4), constant_values=1).reshape(-1, 4)
        return -jnp.log(groups.prod(1)).sum() * (1 / self.rate)

    @check.closed_form
    def mean(self) -> Scalar:
        return self.phases / self.rate

    @check.closed_form
    def variance(self) -> Scalar:
        return self.phases / self.rate**2


class ShapeAndScale(Law):
    shape: Scalar
    scale: Scalar

    def __init__(self, shape: ArrayLike, scale: ArrayLike):
        self.shape, self.scale = check.positive("shape", shape), check.positive("scale", scale)


@final
class Gamma(ShapeAndScale):
    """Its mean is `shape * scale`. It samples by rejection, so a short `Erlang` is faster."""

    def __call__(self, key: PRNGKeyArray) -> Scalar:
        valid = self.shape > 0
        draw = jax.random.gamma(key, jnp.where(valid, self.shape, 1), dtype=self.scale.dtype)
        return draw * check.nan_unless(valid, self.scale)

    @check.closed_form
    def mean(self) -> Scalar:
        return self.shape * self.scale

    @check.closed_form
    def variance(self) -> Scalar:
        return self.shape * self.scale**2


@final
class Hyperexponential(Law):
    """Exponential at `rates[i]`, with chance `probabilities[i]`."""

    probabilities: Float[Array, " branches"]
    rates: Float[Array, " branches"]

    def __init__(self, probabilities: Any, rates: Any):
        self.probabilities = check.probability("probabilities", probabilities, (None,))
        self.rates = check.positive("rates", rates, self.probabilities.shape)
        check.sums_to_one("probabilities", check.as_array("probabilities", probabilities, (None,)))

    def __call__(self, key: PRNGKeyArray) -> Scalar:
        branch_key, time_key = jax.random.split(key)
        valid = events.are_probabilities(self.probabilities) & jnp.all(self.rates > 0)
        means = check.nan_unless(valid, 1 / self.rates)
        return unit_exponential(time_key) * means[events.choose(branch_key, self.probabilities)]

    @check.closed_form
    def mean(self) -> Scalar:
        return jnp.average(1 / self.rates, weights=self.probabilities)

    @check.closed_form
    def variance(self) -> Scalar:
        return jnp.average(2 / self.rates**2, weights=self.probabilities) - self.mean() ** 2


@final
class Lognormal(Law):
    """Its logarithm is normal, with mean `log_mean` and standard deviation `log_std`.

    >>> round(float(jaxmc.models.Lognormal.with_moments(mean=2.0, std=3.0).variance()), 3)
    9.0
    """

    log_mean: Scalar
    log_std: Scalar

    def __init__(self, log_mean: ArrayLike, log_std: ArrayLike):
        self.log_mean = check.parameter("log_mean", log_mean)
        self.log_std = check.rate("log_std", log_std)

    @staticmethod
    def with_moments(mean: ArrayLike, std: ArrayLike) -> "Lognormal":
        """The law whose times themselves have this mean and standard deviation."""
        mean, std = check.positive("mean", mean), check.rate("std", std)

        def parameters() -> tuple[Scalar, Scalar]:
            log_variance = jnp.log1p((std / mean) ** 2)
            return jnp.log(mean) - log_variance / 2, jnp.sign(std) * jnp.sqrt(log_variance)

        return Lognormal(*eagerly(parameters))

    def __call__(self, key: PRNGKeyArray) -> Scalar:
        spread = check.nan_unless(self.log_std >= 0, self.log_std)
        return jnp.exp(self.log_mean + spread * normal(key))

    @check.closed_form
    def mean(self) -> Scalar:
        return jnp.exp(self.log_mean + self.log_std**2 / 2)

    @check.closed_form
    def variance(self) -> Scalar:
        return self.mean() ** 2 * jnp.expm1(self.log_std**2)


@final
class Weibull(ShapeAndScale):
    """It outlasts t with chance `exp(-(t / scale) ** shape)`."""

    def __call__(self, key: PRNGKeyArray) -> Scalar:
        power = check.nan_unless(self.shape > 0, 1 / self.shape)
        return self.scale * jnp.exp(power * jnp.log(unit_exponential(key)))

    @check.closed_form
    def mean(self) -> Scalar:
        return self.scale * special.gamma(1 + 1 / self.shape)

    @check.closed_form
    def variance(self) -> Scalar:
        return self.scale**2 * special.gamma(1 + 2 / self.shape) - self.mean() ** 2


@final
class Empirical(Law):
    """One of the recorded `times`, each as likely as another."""

    continuous: ClassVar[bool] = False
    times: Float[Array, " n"]

    def __init__(self, times: Any):
        self.times = check.rate("times", times, (None,))

    def __call__(self, key: PRNGKeyArray) -> Scalar:
        return self.times[jax.random.randint(key, (), 0, len(self.times), jnp.int32)]

    @check.closed_form
    def mean(self) -> Scalar:
        return self.times.mean()

    @check.closed_form
    def variance(self) -> Scalar:
        return self.times.var()
