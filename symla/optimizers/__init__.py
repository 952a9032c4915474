"""Meta-optimisers and their schedules."""

from symla.optimizers.actor_critic import ActorCritic
from symla.optimizers.es import ES
from symla.optimizers.schedules import Cosine, Exponential, Linear

__all__ = [
    "ActorCritic",
    "Cosine",
    "ES",
    "Exponential",
    "Linear",
]
