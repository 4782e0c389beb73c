"""Changes a frozen module without running its constructor."""

import copy
from typing import Any, TypeVar

Module = TypeVar("Module")


def replaced(module: Module, **fields: Any) -> Module:
    """A copy with other fields, static ones included. They are not checked again."""
    module = copy.copy(module)
    vars(module).update(fields)
    return module
