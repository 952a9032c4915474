"""A pole on a cart (Barto, Sutton and Anderson, 1983), with Gymnasium's constants."""

import math

import jax
import jax.numpy as jnp
from gymnasium.spaces import Box, Discrete

from symla.core.settings import Count
from symla.core.spaces import vector_space
from symla.environments.base import ENVIRONMENTS, Signals, Step
from symla.environments.control.classic import ClassicControl, wrap_angle

GRAVITY, FORCE, SECONDS = 9.8, 10.0, 0.02
POLE_MASS, TOTAL_MASS, HALF_LENGTH = 0.1, 1.1, 0.5
TRACK_LIMIT, ANGLE_LIMIT = 2.4, math.radians(12)


@ENVIRONMENTS.register
class CartPole(ClassicControl):
    """Gymnasium's CartPole-v1. Every step pays 1, the last included, so falls are the score."""

    score_meaning = "-falls"

    @property
    def signals(self) -> Signals | None:
        return Signals((1.0,), 10.0)

    @property
    def observation_space(self) -> Box:
        return vector_space(4)

    @property
    def action_space(self) -> Discrete:
        return Discrete(2)

    def start(self, key: jax.Array) -> jax.Array:
        return jax.random.uniform(key, (4,), minval=-0.05, maxval=0.05)

    def move(self, physics: jax.Array, action: jax.Array) -> tuple[jax.Array, Step]:
        # The pole is never far from upright here, where these series are exact in float32.
        angle, square = physics[2], physics[2] ** 2
        sine = angle * (1 - square * (1 / 6 - square * (1 / 120 - square / 5040)))
        cosine = 1 - square * (1 / 2 - square * (1 / 24 - square / 720))
        physics = _integrate(physics, action, sine, cosine)
        fell = (jnp.abs(physics[0]) > TRACK_LIMIT) | (jnp.abs(physics[2]) > ANGLE_LIMIT)
        return physics, Step(physics, 1.0, terminated=fell, score=jnp.where(fell, -1.0, 0.0))


@ENVIRONMENTS.register
class DenseCartPole(CartPole):
    """CartPole paid for being upright and centred. The pole may swing all the way round."""

    score_meaning = "reward"
    max_steps: Count = 200
    """The time limit of an episode."""
    can_fall: bool = False
    """Ends an episode at 12 degrees, as Gymnasium does. Every step then pays nearly 1, so falls
    are the score."""

    @property
    def score_name(self) -> str:
        return CartPole.score_meaning if self.can_fall else self.score_meaning

    @property
    def signals(self) -> Signals | None:
        return Signals((), 100.0)

    def move(self, physics: jax.Array, action: jax.Array) -> tuple[jax.Array, Step]:
        physics = _integrate(physics, action, jnp.sin(physics[2]), jnp.cos(physics[2]))
        physics = physics.at[2].set(wrap_angle(physics[2]))
        upright = (1 + jnp.cos(physics[2])) / 2
        centred = (1 + 0.1 ** ((physics[0] / 2) ** 2)) / 2
        left_track = jnp.abs(physics[0]) > TRACK_LIMIT
        step = Step(physics, upright * centred, terminated=left_track)
        if not self.can_fall:
            return physics, step
        fell = left_track | (jnp.abs(physics[2]) > ANGLE_LIMIT)
        return physics, step._replace(terminated=fell, score=jnp.where(fell, -1.0, 0.0))


def _integrate(
    physics: jax.Array, action: jax.Array, sine: jax.Array, cosine: jax.Array
) -> jax.Array:
    _, velocity, _, angular_velocity = physics
    force = jnp.where(action == 1, FORCE, -FORCE)
    thrust = (force + POLE_MASS * HALF_LENGTH * angular_velocity**2 * sine) / TOTAL_MASS
    inertia = HALF_LENGTH * (4 / 3 - POLE_MASS / TOTAL_MASS * cosine**2)
    angular_acceleration = (GRAVITY * sine - thrust * cosine) / inertia
    acceleration = thrust - POLE_MASS * HALF_LENGTH / TOTAL_MASS * angular_acceleration * cosine
    rates = jnp.stack([velocity, acceleration, angular_velocity, angular_acceleration])
    return physics + SECONDS * rates
