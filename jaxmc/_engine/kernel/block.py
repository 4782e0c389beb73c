"""Runs a step for a block of iterations on many lanes: rewritten, or else as it stands."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import final

import jax
import jax.core
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from ..._core.counts import Count
from ..._core.states import one_like
from ..derivatives import refuse_derivatives
from ..streams import Words, example_key, jax_key
from .accelerated import Accelerated
from .rewritten import Rewritten

Step = Callable[[PRNGKeyArray, PyTree], PyTree]

# JAX counts this among the settings for which it compiles anew.
_IS_PLAIN = jax.make_user_context(False)


@contextlib.contextmanager
def plain_steps() -> Iterator[None]:
    """Run each step just as it is written, under `jax.vmap`, with none of jaxmc's rewriting.

    It is slower, often many times over, and is for checking a result that you doubt. A key
    gives other draws, of the same law.

    >>> queue = jaxmc.models.MM1(arrival_rate=1.0, service_rate=2.0)
    >>> with jaxmc.plain_steps():
    ...     mean = jaxmc.regenerative(jax.random.key(0), queue, lambda x: x, num_cycles=10**5)
    >>> round(float(mean.value), 1)
    1.0
    """
    with _IS_PLAIN(True):
        yield


@final
class Kernel:
    """A step `(key, carry) -> carry`, prepared for lanes.

    Build it outside the loop that uses it: work on parameters alone is done here.
    `carry` is an example, with a leading axis of lanes.
    """

    def __init__(self, step: Step, cipher: Words, carry: PyTree, on_cpu: bool):
        program = jax.make_jaxpr(step)(example_key(), one_like(carry))
        steps = None
        if not _IS_PLAIN.value:
            try:
                steps = (Rewritten if on_cpu else Accelerated)(program, cipher, carry, on_cpu)
            except Exception as error:
                warnings.warn(
                    f"jaxmc could not rewrite this step for speed on jax {jax.__version__} "
                    f"({type(error).__name__}: {error}), so it runs under a plain vmap. The "
                    "results are right, but slower. To ask for that, use jaxmc.plain_steps().",
                    RuntimeWarning,
                    stacklevel=1,
                )
        self._steps = steps or _Plain(program, cipher)

    @property
    def is_light(self) -> bool:
        """Whether a step is a short stretch of plain scalar arithmetic."""
        return self._steps.is_light

    def block_length(self, longest: int) -> int:
        """The longest power of two, up to `longest`, whose draws are few enough."""
        return self._steps.block_length(longest)

    def holding(self, steps: int) -> int:
        """The length of a block that holds so many steps, and runs well."""
        return self._steps.holding(steps) if isinstance(self._steps, Accelerated) else steps

    def run(
        self,
        counter: Count,
        carry: PyTree,
        length: int,
        steps: Int[Array, ""] | None = None,
        idles: bool = False,
    ) -> PyTree:
        """Take `length` steps from `counter` on, or only the first `steps` of them.

        A step that `idles` undoes itself in some lanes, which an accelerator compiles slowly.
        """
        if steps is None and isinstance(self._steps, Accelerated):
            return self._steps.run(counter, carry, length, None, idles)
        taken = jnp.int32(length if steps is None else steps)
        return self._steps.run(counter, carry, length, taken)

    def record(self, counter: Count, carry: PyTree, length: int) -> tuple[PyTree, PyTree]:
        """Take `length` steps. Also return each `carry[0]`, with axes (length, lanes, ...)."""
        return self._steps.record(counter, carry, length)


@final
class _Plain:
    is_light = False

    def __init__(self, program: PyTree, cipher: Words):
        self._jaxpr, self._cipher = program.jaxpr, cipher
        self._constants = refuse_derivatives(list(program.consts))

    def block_length(self, longest: int) -> int:
        return longest

    def run(self, counter: Count, carry: PyTree, length: int, steps: Int[Array, ""]) -> PyTree:
        return lax.fori_loop(
            0, steps, lambda i, x: self._step(counter.plus(i), x), refuse_derivatives(carry)
        )

    def record(self, counter: Count, carry: PyTree, length: int) -> tuple[PyTree, PyTree]:
        def step(carry: PyTree, index: Array) -> tuple[PyTree, PyTree]:
            carry = self._step(counter.plus(index), carry)
            return carry, carry[0]

        return lax.scan(step, refuse_derivatives(carry), jnp.arange(length))

    def _step(self, counter: Count, carry: PyTree) -> PyTree:
        def step(counter: Count, *leaves: Array) -> list[Array]:
            key = jax_key(self._cipher, counter)
            return jax.core.eval_jaxpr(self._jaxpr, self._constants, key, *leaves)

        leaves, structure = jax.tree.flatten(carry)
        return structure.unflatten(jax.vmap(step)(counter, *leaves))
