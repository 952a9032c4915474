"""Moore's underpowered car in a valley, with Gymnasium's constants."""

import jax
import jax.numpy as jnp
from gymnasium.spaces import Box, Discrete

from symla.environments.base import ENVIRONMENTS, Step
from symla.environments.control import ClassicControl
from symla.settings import Count
from symla.spaces import vector_space

LEFT_WALL, RIGHT_WALL, GOAL = -1.2, 0.6, 0.5
FORCE, GRAVITY, MAX_SPEED = 0.001, 0.0025, 0.07


@ENVIRONMENTS.register
class MountainCar(ClassicControl):
    """Gymnasium's MountainCar-v0. Every step pays -1, the last included, so goals are the score."""

    score_meaning = "goals"
    max_steps: Count = 200

    @property
    def observation_space(self) -> Box:
        return vector_space(2)

    @property
    def action_space(self) -> Discrete:
        return Discrete(3)

    def start(self, key: jax.Array) -> jax.Array:
        return jnp.stack([jax.random.uniform(key, minval=-0.6, maxval=-0.4), 0.0])

    def move(self, physics: jax.Array, action: jax.Array) -> tuple[jax.Array, Step]:
        position, velocity = physics
        velocity += (action - 1) * FORCE - GRAVITY * jnp.cos(3 * position)
        velocity = jnp.clip(velocity, -MAX_SPEED, MAX_SPEED)
        position = jnp.clip(position + velocity, LEFT_WALL, RIGHT_WALL)
        velocity = jnp.where(position <= LEFT_WALL, jnp.maximum(velocity, 0), velocity)
        reached = (position >= GOAL) & (velocity >= 0)
        physics = jnp.stack([position, velocity])
        return physics, Step(physics, -1.0, terminated=reached, score=reached)
