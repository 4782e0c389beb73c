"""Long-run analysis of Markov chains, with honest error bars."""

from . import models, stats
from ._core.chain import CTMC, DTMC, Chain
from ._core.estimate import Estimate
from ._core.status import SimulationError, Status
from ._methods.batch_means import batch_means
from ._methods.cosimla import cosimla
from ._methods.regenerative import regenerative
from ._methods.rewards import on_transition
from ._methods.simulate import simulate
from ._methods.stationary import stationary_distribution
from ._methods.truncate import truncate

__version__ = "0.1.0"

__all__ = [
    "CTMC",
    "DTMC",
    "Chain",
    "Estimate",
    "SimulationError",
    "Status",
    "batch_means",
    "cosimla",
    "models",
    "on_transition",
    "regenerative",
    "simulate",
    "stationary_distribution",
    "stats",
    "truncate",
]
