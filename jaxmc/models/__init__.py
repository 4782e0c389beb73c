"""Ready models. Those with a closed form give it as `stationary_mean()`."""

from ._finite import FiniteChain, FiniteCTMC
from ._monotone import TandemQueues, Uniformized
from ._networks import ClosedNetwork, JacksonNetwork
from ._queues import MM1, BirthDeath, MMc
from ._reactions import ReactionNetwork
from ._recursions import AR1, Lindley
from ._slotted import SlottedQueue, TwoNodeNetwork

__all__ = [
    "AR1",
    "MM1",
    "BirthDeath",
    "ClosedNetwork",
    "FiniteCTMC",
    "FiniteChain",
    "JacksonNetwork",
    "Lindley",
    "MMc",
    "ReactionNetwork",
    "SlottedQueue",
    "TandemQueues",
    "TwoNodeNetwork",
    "Uniformized",
]
