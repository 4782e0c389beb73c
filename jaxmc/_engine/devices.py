"""Where lanes run, and how many suit the backend."""

from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Bool, Int, PyTree

from .._core.types import Devices

_CPU_LANES = 256
_ACCELERATOR_LANES = 2**15


@final
class Placement(eqx.Module):
    """The user's `devices=`. No mesh means JAX's default device."""

    mesh: Mesh | None = eqx.field(static=True)
    on_cpu: bool = eqx.field(static=True)

    def __init__(self, devices: Devices):
        self.mesh = _as_mesh(devices)
        if self.mesh is not None:
            device = self.mesh.devices.flat[0]
        else:
            device = jax.config.jax_default_device or jax.default_backend()  # pyright: ignore[reportAttributeAccessIssue]
        self.on_cpu = getattr(device, "platform", device) == "cpu"

    @property
    def default_lanes(self) -> int:
        """It ignores the number of devices, so that the results do too."""
        return _CPU_LANES if self.on_cpu else _ACCELERATOR_LANES

    @property
    def num_devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    def spread(self, work: Callable[[Int[Array, " share"]], PyTree], num_lanes: int) -> PyTree:
        """Give each device its share of the lane numbers, and gather the results.

        Shares are equal, so `work` may see lanes past `num_lanes`; they are dropped.
        """
        if self.mesh is None:
            return work(jnp.arange(num_lanes, dtype=jnp.int32))
        axes, share = self.mesh.axis_names, -(-num_lanes // self.mesh.size)

        def on_device() -> PyTree:
            results = work(lax.axis_index(axes) * share + jnp.arange(share, dtype=jnp.int32))
            return jax.tree.map(lambda x: lax.all_gather(x, axes, tiled=True)[:num_lanes], results)

        everywhere = PartitionSpec()
        return jax.shard_map(
            on_device, mesh=self.mesh, in_specs=(), out_specs=everywhere, check_vma=False
        )()

    def anywhere(self, flags: Bool[Array, " n"]) -> Bool[Array, " n"]:
        """Inside `spread`: whether each flag is set on some device."""
        if self.mesh is None:
            return flags
        return lax.pmax(flags.astype(jnp.int32), self.mesh.axis_names) > 0


def _as_mesh(devices: Any) -> Mesh | None:
    if devices is None:
        return None
    listed = list(
        np.ravel(devices.devices if isinstance(devices, Mesh) else np.array(devices, object))
    )
    if not all(isinstance(device, jax.Device) for device in listed):
        raise TypeError(
            "devices must be a list of devices, such as jax.devices(), or a "
            f"jax.sharding.Mesh, not {devices!r}."
        )
    if not listed or len(set(listed)) < len(listed):
        raise ValueError("devices must name at least one device, and none twice.")
    return Mesh(np.array(listed), ("lanes",))
