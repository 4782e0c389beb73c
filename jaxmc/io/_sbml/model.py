"""An SBML file as a jaxmc model."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._core import events, states
from ..._core.chain import CTMC, Chain
from ..._core.status import Status, flag
from ..._core.uniforms import unit_exponential
from ..._engine.compile import at_once
from ..._methods.shared.times import slack
from .. import _expressions as ex
from .._constants import Constants, as_parameters
from .._expressions import Expression, Formulas
from .._text import PathLike, choices
from .._vectors import vectors
from .document import open_document
from .mathml import is_smooth_in_time
from .network import WHOLE, Network
from .rates import checked_rate, warn_beyond_float32
from .reader import Reader


class SbmlModel(Chain):
    """What `read_sbml` returns.

    Attributes:
        constants: Parameters, sizes and fixed amounts by name. A local one is `reaction.name`.
    """

    constants: Constants
    _network: Network = eqx.field(static=True, repr=False)

    @property
    def names(self) -> tuple[str, ...]:
        """Those of all the species."""
        return tuple(name for name, *_ in self._network.species)

    @property
    def variables(self) -> tuple[str, ...]:
        """The species that reactions change, in the order of a state's counts."""
        return tuple(v.name for v in self._network.variables if v.kind is int)

    def species(
        self, name: str, *, concentration: bool = False
    ) -> Callable[[Any], Float[Array, ""]]:
        """The reward that is a species' amount, or else its concentration."""
        file = self._network.file
        if name not in self.names:
            raise ValueError(f"{file} has no species {name!r}. {choices(str(name), self.names)}")
        _, x, volume = self._network.species[self.names.index(name)]
        if concentration and volume.is_number and math.isnan(volume.value):
            raise ValueError(f"{file}: the compartment of {name} has no size. Ask for its amount.")
        x = ex.apply("divide", x, volume) if concentration else x
        if is_smooth_in_time(x):
            raise ValueError(
                f"{file}: jaxmc does not support {name} varying continuously with time."
            )

        def reward(state: Any) -> Array:
            return self._values([x], state)[0]

        if x.constants:
            # `gradient` holds a reward fixed, and knows by this one that moves with the model.
            reward.__self__ = self  # pyright: ignore[reportFunctionMemberAccess]
        return reward

    def _values(self, roots: Sequence[Expression], state: Any) -> Float[Array, " roots"]:
        """On the host for a known state, where each operation would otherwise be compiled alone."""
        return at_once(type(self)._evaluated, self, roots, state)

    def _evaluated(self, roots: Sequence[Expression], state: Any) -> Float[Array, " roots"]:
        return vectors([roots], state, self.constants)[0]

    def _columns(self, state: Any, /) -> Any:
        return state

    def _counts(self) -> Int[Array, " species"]:
        return jnp.array([x.value for x in self._network.initial[: len(self.variables)]], jnp.int32)

    def _changes(self) -> Int[np.ndarray, "reactions species"]:
        table = np.zeros((max(len(self._network.reactions), 1), len(self.variables)), np.int32)
        for row, reaction in zip(table, self._network.reactions, strict=False):
            for v, change in reaction.changes:
                row[v.position] = change
        return table

    def _rates(self, state: Any) -> Float[Array, " reactions"]:
        """NaN for a reaction that could fire without its reactants."""
        return self._values([*map(checked_rate, self._network.reactions)] or [ex.ZERO], state)

    def _fault(self, state: Any, /) -> Int[Array, ""]:
        return flag(~events.are_rates(self._rates(state)), Status.INVALID_TRANSITIONS)

    def _describe_fault(self, state: Any, /) -> str:
        rates, columns = np.asarray(self._rates(state)), self._columns(state)
        reaction = self._network.reactions[np.argmin((rates >= 0) & np.isfinite(rates))]
        rate = float(self._values([reaction.rate], state)[0])
        where = ", ".join(f"{v.name}={columns[v.position]}" for v in self._network.variables[:20])
        rule = "0 without its reactants" if 0 < rate < math.inf else "finite and not negative"
        return (
            f"{reaction.place}: the rate of {reaction.name} is {rate:g} at ({where}), but must be "
            f"{rule}. Change its kinetic law."
        )


@final
class SbmlCTMC(SbmlModel, CTMC):
    """One with no events. A state is the counts of `variables`."""

    def initial_state(self) -> Int[Array, " species"]:
        return self._counts()

    def transitions(
        self, counts: Array, /
    ) -> tuple[Int[Array, "reactions species"], Float[Array, " reactions"]]:
        return counts + self._changes(), self._rates(counts)


class Moment(NamedTuple):
    """The state of a model with events."""

    counts: Int[Array, " species"]
    reals: tuple[Float[Array, ""], ...]  # What only events set.
    time: Float[Array, ""]
    lost: Float[Array, ""]  # What rounding has taken from the time.
    hazard: Float[Array, ""]  # The next reaction comes when the total rate has added up to this.
    was_true: tuple[Bool[Array, ""], ...]  # Each event's trigger.
    is_due: tuple[Bool[Array, ""], ...]
    saved: tuple[Float[Array, " assignments"], ...]  # From when each event was triggered.
    faulty: Int[Array, ""]  # An event that gave no whole count, or -1.


@final
class SbmlEvents(SbmlModel):
    """One with events, or rates that switch at given times.

    A step is a reaction, the arrival of such a time, or an event, which takes no time. So is the
    first step, which draws the first hazard.
    """

    def initial_state(self) -> Moment:
        return at_once(SbmlEvents._first_moment, self)

    def _first_moment(self) -> Moment:
        network, zero = self._network, jnp.zeros(())
        firsts = Formulas(network.initial[len(self.variables) :], jnp)((), self.constants)
        return Moment(
            self._counts(),
            tuple(jnp.asarray(x, float) for x in firsts),
            time=zero,
            lost=zero,
            hazard=zero,
            was_true=tuple(jnp.asarray(x.was_true) for x in network.events),
            is_due=tuple(jnp.asarray(False) for _ in network.events),
            saved=tuple(jnp.zeros(len(x.assignments) or 1) for x in network.events),
            faulty=jnp.int32(-1),
        )

    def holding_time(self, now: Moment, /) -> Float[Array, ""]:
        return self._next(now)[0]

    def step(self, key: PRNGKeyArray, now: Moment, /) -> Moment:
        hazard_key, reaction_key, event_key = jax.random.split(key, 3)
        hazard = unit_exponential(hazard_key)  # The host's logarithm would round it otherwise.
        return at_once(SbmlEvents._stepped, self, now, hazard, reaction_key, event_key)

    def _stepped(
        self, now: Moment, hazard: Array, reaction_key: PRNGKeyArray, event_key: PRNGKeyArray
    ) -> Moment:
        wait, reacts, alarm = self._next(now)
        reaction = events.choose(reaction_key, self._rates(now))
        fired = (now.counts + self._changes())[jnp.maximum(reaction, 0)]
        # Kahan's sum, so that the clock keeps in step with the engine's.
        time = now.time + (wait + now.lost)
        rings = alarm < jnp.inf
        after = now._replace(
            counts=jnp.where(reacts & (reaction >= 0), fired, now.counts),
            time=jnp.where(rings, alarm, time),
            lost=jnp.where(rings, 0, (wait + now.lost) - (time - now.time)),
            hazard=hazard,
        )
        after = self._noticed(self._executed(event_key, after)) if now.is_due else after
        return states.select(self._fault(now) == Status.OK, after, now)

    def _next(self, now: Moment) -> tuple[Array, Array, Array]:
        """The time to the next step, whether that is a reaction, and the alarm if it is one."""
        total, alarm = events.total(self._rates(now)), self._alarms(now).min()
        is_instant = _is_instant(now)
        idle = jnp.where(alarm < jnp.inf, jnp.inf, jnp.maximum(now.time, 1).clip(max=1e12))
        wait = jnp.where(total > 0, now.hazard / total, idle)
        left = jnp.maximum(alarm - now.time - now.lost, 0)
        rings = ~is_instant & (left <= wait)
        wait = jnp.where(is_instant, 0, jnp.minimum(wait, left))
        return wait, ~is_instant & ~rings, jnp.where(rings, alarm, jnp.inf)

    def _alarms(self, now: Moment) -> Float[Array, " alarms"]:
        """Infinite once they have rung."""
        alarms = self._values(self._network.alarms or [ex.number(math.inf)], now)
        return jnp.where(alarms > now.time, alarms, jnp.inf)

    def _stays_for_ever(self, now: Moment, /) -> Bool[Array, ""]:
        is_idle = (events.total(self._rates(now)) == 0) & (self._alarms(now).min() == jnp.inf)
        return is_idle & ~_is_instant(now)

    def _clocks_left(self, now: Moment, /) -> Float[Array, " events"]:
        wait = jnp.where(self._stays_for_ever(now), jnp.inf, self.holding_time(now))
        return jnp.append(self._alarms(now) - now.time, wait)

    @property
    def _longest_residue(self) -> float:
        return 0

    def _executed(self, key: PRNGKeyArray, now: Moment) -> Moment:
        """After the due event of the highest priority, if there is one. Ties go by lot."""
        own, is_due = self._network.events, jnp.array(now.is_due)
        priorities = jnp.where(is_due, self._values([x.priority for x in own], now), -jnp.inf)
        chosen = events.choose(key, (is_due & (priorities == priorities.max())).astype(float))
        columns, faulty = self._columns(now)[:-2], now.faulty
        for number, (event, saved) in enumerate(zip(own, now.saved, strict=True)):
            values = saved if event.is_prompt else self._assigned(number, now)
            for (v, _), value in zip(event.assignments, values, strict=False):
                if v.kind is int:
                    is_count = (abs(value - value.round()) <= WHOLE * value) & (value < 2.0**31)
                    faulty = jnp.where((chosen == number) & ~is_count, number, faulty)
                    value = value.round().astype(jnp.int32)
                columns[v.position] = jnp.where(chosen == number, value, columns[v.position])
        return now._replace(
            counts=jnp.array(columns[: len(now.counts)], jnp.int32),
            reals=tuple(columns[len(now.counts) :]),
            is_due=tuple(x & (chosen != number) for number, x in enumerate(now.is_due)),
            faulty=faulty,
        )

    def _noticed(self, now: Moment) -> Moment:
        """With the events due whose triggers have just become true."""
        own, is_due, saved = self._network.events, [], []
        is_true = tuple(self._values([x.trigger for x in own], now) > 0)
        for number, event in enumerate(own):
            rises = is_true[number] & ~now.was_true[number]
            is_due.append(rises | (now.is_due[number] & (is_true[number] | event.persists)))
            saved.append(jnp.where(rises, self._assigned(number, now), now.saved[number]))
        return now._replace(was_true=is_true, is_due=tuple(is_due), saved=tuple(saved))

    def _assigned(self, event: int, now: Moment) -> Float[Array, " assignments"]:
        return self._values(
            [x for _, x in self._network.events[event].assignments] or [ex.ZERO], now
        )

    def _evaluated(self, roots: Sequence[Expression], state: Any) -> Float[Array, " roots"]:
        return jnp.array(Formulas(roots, jnp)(self._columns(state), self.constants), float)

    def _columns(self, now: Moment, /) -> list[Any]:
        return [*now.counts, *now.reals, 2 * slack(self), now.time]

    def _fault(self, now: Moment, /) -> Int[Array, ""]:
        # Rates do not count in a state that an event is about to change.
        is_invalid = ~_is_instant(now) & (super()._fault(now) != Status.OK)
        return flag(is_invalid | (now.faulty >= 0), Status.INVALID_TRANSITIONS)

    def _describe_fault(self, now: Moment, /) -> str:
        if now.faulty < 0:
            return super()._describe_fault(now)
        return (
            f"{self._network.events[int(now.faulty)].place}: at time {float(now.time):g}, the "
            "event gives a species no whole number of molecules. Round it with floor."
        )


def _is_instant(now: Moment) -> Bool[Array, ""]:
    return jnp.any(jnp.array([now.hazard == 0, *now.is_due]))


def read_sbml(path: PathLike, *, constants: Mapping[str, Any] | None = None) -> SbmlModel:
    """Read a reaction network in SBML, of level 2 or 3. It needs `pip install python-libsbml`.

    Amounts count molecules, and a kinetic law is a reaction's rate. The model is a `CTMC`, or with
    events a `Chain`. It has `.species(name)` as a reward, the species' `.names`, and the real
    `.constants`. What is not supported raises a `ValueError` with the file and the line.

    Args:
        path: The model's file.
        constants: Values that replace those of parameters, sizes and initial amounts. A local
            parameter is called `reaction.name`. They may be traced, unless they set a count.
    """
    document = open_document(path)
    reader = Reader(document.getModel(), str(path), constants)
    network = reader.network()
    roots = [*network.initial, *network.alarms, *(x.rate for x in network.reactions)]
    roots += [x for _, *own in network.species for x in own]
    for event in network.events:
        roots += [event.trigger, event.priority, *(x for _, x in event.assignments)]
    reals = {name: reader.reals[name] for x in roots for name in sorted(x.constants)}
    warn_beyond_float32(network, reals)
    kind = SbmlEvents if network.events or network.alarms else SbmlCTMC
    return kind(as_parameters(reals), network)
