"""Where lanes run, and how many suit the backend."""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Bool, PyTree

from .._core.checks import is_transformed
from .._core.modules import replaced
from .._core.types import Devices
from .arguments import Call
from .host.threads import CHUNKS
from .platforms import by_platform
from .sums import IN_ORDER

_AXIS = "lanes"
_CPU_LANES, _MOST_CPU_LANES = 256, 2**14
# A chunk's lanes fill vector registers, and their states should stay in the cache.
_VECTOR, _CHUNK_BYTES = 16, 2**19
# Over fewer lanes than this, LLVM unrolls a short loop and does not vectorise it.
_NARROWEST = 64
# Each chunk costs its thread about a millisecond.
_MOST_CHUNKS = 256
# An accelerator compiles anew for each number of lanes, so there are few. Each lane wants this
# many parts of a run, and with under `_WORTH_AN_ACCELERATOR` lanes the CPU is the faster.
_ACCELERATOR_LANES, _PARTS_A_LANE, _WORTH_AN_ACCELERATOR = (2**12, 2**15), 8, 2**10
# What the lanes hold, of which XLA keeps several copies.
_MOST_BYTES = 2**27


@final
class Placement(eqx.Module):
    """The user's `devices=`. No mesh means JAX's default device.

    A CPU runs lanes in chunks of about `width`, on threads if it `has_threads`. Nothing here
    depends on the number of cores, so results do not.
    """

    mesh: Mesh | None = eqx.field(static=True)
    on_cpu: bool = eqx.field(static=True)
    has_threads: bool = eqx.field(static=True, default=False)
    is_final: bool = eqx.field(static=True, default=False)  # No export can change the platform.
    exported_lanes: int = eqx.field(static=True, default=0)  # Those that an accelerator would take.
    width: int = eqx.field(static=True, default=_CPU_LANES)
    narrowest: int = eqx.field(static=True, default=_NARROWEST)  # Worth a thread of its own.
    # The fewest. It ignores the devices, so that the results do too.
    default_lanes: ClassVar[int] = _CPU_LANES

    def __init__(self, devices: Devices):
        self.mesh = _as_mesh(devices)
        if self.mesh is not None:
            device = self.mesh.devices.flat[0]
        else:
            device = jax.config.jax_default_device or jax.default_backend()  # pyright: ignore[reportAttributeAccessIssue]
        self.on_cpu = getattr(device, "platform", device) == "cpu"
        self.is_final = self.has_threads = False
        self.width, self.narrowest, self.exported_lanes = _CPU_LANES, _NARROWEST, 0

    def on_threads(self) -> "Placement":
        return self.replace(is_final=True, has_threads=True, width=_CPU_LANES // 2)

    def for_state(self, state: PyTree) -> "Placement":
        """With chunks narrow enough for lanes that each hold this."""
        size = size_of(state)
        fitting = power_below(max(_CHUNK_BYTES // max(size, 1), _NARROWEST))
        narrowest = _VECTOR if size * _NARROWEST * 4 > _CHUNK_BYTES else _NARROWEST
        return self.replace(width=min(self.width, fitting), narrowest=narrowest)

    def replace(self, **fields: Any) -> "Placement":
        return replaced(self, **fields)

    def lanes_for(self, parts: float, held: int = 0) -> int:
        """The lanes for so many cycles, or like parts of a run, if each holds so many bytes.

        More lanes fill more cores, and fewer wait less for their slowest. So on a CPU both the
        lanes and the parts in each grow as the square root.
        """
        wanted = min(power_below(int(parts**0.5) // 2), _MOST_CPU_LANES)
        if not self.on_cpu:
            wanted = max((n for n in _ACCELERATOR_LANES if n * _PARTS_A_LANE <= parts), default=0)
        fitting = power_below(_MOST_BYTES // max(held, 1))
        return max(self.default_lanes, min(wanted, fitting))

    def width_for(self, parts: float, held: int) -> int:
        """The lanes of one group, where groups of them take turns."""
        return self.default_lanes if self.on_cpu else self.lanes_for(parts * _PARTS_A_LANE, held)

    def for_lanes(self, count: int) -> "Placement":
        """The CPU's, for a direct call that names no devices and has few lanes to fill."""
        is_free = self.mesh is None and not is_transformed()
        return self.replace(on_cpu=True) if is_free and count < _WORTH_AN_ACCELERATOR else self

    @property
    def may_be_exported(self) -> bool:
        """Inside the user's `jit`, a CPU's trace may yet be exported for an accelerator."""
        return self.on_cpu and self.mesh is None and not self.is_final and is_transformed()

    @property
    def num_devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def spans_processes(self) -> bool:
        return self.mesh is not None and self.mesh.is_multi_process

    def spread(
        self,
        work: Callable[..., PyTree],
        num_lanes: int,
        /,
        by_lane: dict[str, PyTree] | None = None,
        **named: PyTree,
    ) -> PyTree:
        """Run `work(placement, lane numbers, **named)` on each chunk, and join the results.

        `work` must close over no array. It also gets, by name, its own rows of `by_lane`.
        Chunks are equal, so it may see lanes past `num_lanes`, whose rows are 0; they are
        dropped.
        """
        call, dynamic = Call.of(work, **named)
        return self._by_platform(lambda at, *x: at._spread(call, num_lanes, *x), dynamic, by_lane)

    def run_once(self, work: Callable[..., PyTree], /, **named: PyTree) -> PyTree:
        """`work(placement, **named)` for the platform that runs it. It closes over no array."""
        call, dynamic = Call.of(work, **named)
        return self._by_platform(lambda at, dynamic: call.run(dynamic, at), dynamic)

    def _by_platform(self, work: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        if not self.may_be_exported:
            return work(self, *arguments)
        own = self.replace(is_final=True, exported_lanes=0)
        both = (functools.partial(work, x) for x in (own, self.replace(on_cpu=False)))
        return by_platform(*both, *arguments)

    def _spread(self, call: Call, num_lanes: int, dynamic: list[Any], by_lane: PyTree) -> PyTree:
        chunks, width = self._cut(-(-num_lanes // self.num_devices))
        shape = self.num_devices, chunks, width

        def in_chunks(x: Array) -> Array:
            padding = [(0, math.prod(shape) - num_lanes)] + [(0, 0)] * (x.ndim - 1)
            return jnp.pad(x, padding).reshape(shape + x.shape[1:])

        numbers = jnp.arange(math.prod(shape), dtype=jnp.int32).reshape(shape)
        rows = numbers, jax.tree.map(in_chunks, by_lane or {})

        if not self.on_cpu:
            # XLA would work out each lane's start while compiling, which takes it minutes.
            dynamic, rows = lax.optimization_barrier((dynamic, rows))

        def on_device(dynamic: list[Any], rows: PyTree) -> PyTree:
            index = 0 if self.mesh is None else lax.axis_index(_AXIS)
            rows = jax.tree.map(lambda x: x[index], rows)
            chunk = functools.partial(_run_chunk, call, self, dynamic)
            if chunks == 1 and not self.has_threads:
                return chunk(jax.tree.map(lambda x: x[0], rows))
            with jax.named_scope(CHUNKS):
                results = lax.map(chunk, rows)
            return jax.tree.map(lambda x: lax.collapse(x, 0, 2), results)

        def gathered(*arguments: PyTree) -> PyTree:
            return lax.all_gather(on_device(*arguments), _AXIS, tiled=True)

        whole = PartitionSpec()
        run = on_device
        if self.mesh is not None:
            run = jax.shard_map(
                gathered, mesh=self.mesh, in_specs=whole, out_specs=whole, check_vma=False
            )
        return jax.tree.map(lambda x: x[:num_lanes], run(dynamic, rows))

    def _cut(self, lanes: int) -> tuple[int, int]:
        """The number of chunks, and the lanes in each."""
        chunks = -(-lanes // self.width) if self.on_cpu else 1
        if self.has_threads:
            chunks = min(max(chunks, 1 + (lanes >= 2 * self.narrowest)), _MOST_CHUNKS)
        return chunks, lanes if chunks == 1 else -(-lanes // (chunks * _VECTOR)) * _VECTOR

    def anywhere(self, flags: Bool[Array, " n"]) -> Bool[Array, " n"]:
        """Inside `spread`: whether each flag is set on some device."""
        if self.mesh is None:
            return flags
        return lax.pmax(flags.astype(jnp.int32), _AXIS) > 0


@jax.jit(static_argnums=(0, 1))
def _run_chunk(call: Call, placement: Placement, dynamic: list[Any], rows: PyTree) -> PyTree:
    """Its trace, and so its program, is shared by all runs whose chunks are alike."""
    numbers, own = rows
    with IN_ORDER(not placement.on_cpu):
        return call.run(dynamic, placement, numbers, **own)


def power_below(count: int) -> int:
    """The largest power of two up to `count`, and at least 1."""
    return 1 << max(count, 1).bit_length() - 1


def size_of(tree: PyTree) -> int:
    return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(tree))


def _as_mesh(devices: Any) -> Mesh | None:
    if devices is None:
        return None
    listed = list(np.array(devices.devices if isinstance(devices, Mesh) else devices, object).flat)
    if not all(isinstance(device, jax.Device) for device in listed):
        raise TypeError(
            "devices must be a list of devices, such as jax.devices(), or a "
            f"jax.sharding.Mesh, not {devices!r}."
        )
    if not listed or len(set(listed)) < len(listed):
        raise ValueError("devices must name at least one device, and none twice.")
    return Mesh(np.array(listed), (_AXIS,))
