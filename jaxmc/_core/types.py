"""Type aliases shared by the whole package."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
from jaxtyping import Array, PyTree

State: TypeAlias = PyTree[Array]
Reward: TypeAlias = Callable[..., Any] | PyTree[Callable[..., Any]]
Devices: TypeAlias = Sequence[Any] | jax.sharding.Mesh | None
