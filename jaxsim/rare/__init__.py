"""The probabilities of rare events, by climbing a ladder of levels with a swarm of particles."""

from ._functions import exceedance_probability, hitting_probability, splitting_probability
from ._result import Probability

__all__ = ["Probability", "exceedance_probability", "hitting_probability", "splitting_probability"]
