"""Steps with several draws or a vector state, ready-made and user-written."""

from functools import partial

from ..contenders import peer, regenerative
from ..harness import compare, race
from ..problems import LOAD, OPEN_NETWORK

READY, WRITTEN = "jaxmc.models, 2 devices", "user-written, 2 devices"
NUMBA = "Numba prange, 2 threads"


def main() -> None:
    lindley = race(
        "Lindley's recursion at load 0.9, 2^22 cycles (exact mean wait 8.1)",
        {
            READY: partial(regenerative, "Lindley", (1.0, 1 / LOAD), 2**22, 2),
            WRITTEN: partial(regenerative, "Waits", (LOAD,), 2**22, 2),
            NUMBA: partial(peer, "loops", "lindley", LOAD, 2**22),
        },
    )
    compare(lindley, READY, NUMBA, 2)
    compare(lindley, WRITTEN, NUMBA, None)
    jackson = race(
        "Open network of four stations, 2^18 cycles (exact mean at the first 4)",
        {
            READY: partial(regenerative, "JacksonNetwork", OPEN_NETWORK, 2**18, 2),
            WRITTEN: partial(regenerative, "Network", OPEN_NETWORK, 2**18, 2),
            NUMBA: partial(peer, "loops", "jackson", *OPEN_NETWORK, 2**18),
        },
    )
    compare(jackson, READY, NUMBA, 2)
    compare(jackson, WRITTEN, NUMBA, None)
