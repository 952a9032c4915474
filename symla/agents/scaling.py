"""Scaling of observations and rewards, as part of the learner."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from symla.core.registry import PARTS
from symla.core.settings import Count, Positive, Settings
from symla.core.spaces import Percept, Spaces


class Moments(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    mean: jax.Array
    variance: jax.Array


class ScalingState(NamedTuple):
    observation: Moments | None  # [A]
    reward: Moments | None

    def permute(self, inputs: jax.Array) -> "ScalingState":
        if self.observation is None:
            return self
        count, mean, variance = self.observation
        return self._replace(observation=Moments(count, mean[inputs], variance[inputs]))


@PARTS.register
class InputScaling(Settings):
    """Running normalisation and fixed gains. Every feature gets the same rule: symmetries hold."""

    normalize_observations: bool = False
    """Standardises each observation by its statistics in this lifetime."""
    normalize_rewards: bool = False
    """Standardises the reward by its statistics in this lifetime."""
    center: bool = True
    """Subtracts the mean. Without it, values are only divided by their root mean square."""
    window: Count = 10_000
    """Values older than about this many steps fade from the statistics."""
    clip: Positive = 5.0
    """The largest magnitude of a standardised value."""
    observation_gain: float = 1.0
    """Multiplies observations, after any standardising."""
    reward_gain: float = 1.0
    """Multiplies rewards, after any standardising."""
    center_rewards: bool = True
    """Whether `center` applies to rewards. Without it, a constant reward keeps its sign."""

    def init(self, spaces: Spaces) -> ScalingState:
        def empty(*shape: int) -> Moments:
            return Moments(*(jnp.zeros(s, jnp.float32) for s in ((), shape, shape)))

        return ScalingState(
            empty(spaces.inputs) if self.normalize_observations else None,
            empty() if self.normalize_rewards else None,
        )

    def apply(self, state: ScalingState, percept: Percept) -> tuple[ScalingState, Percept]:
        observation_moments, observation = self.normalize(
            state.observation, percept.observation, self.center
        )
        reward_moments, reward = self.normalize(
            state.reward, percept.reward, self.center and self.center_rewards
        )
        return ScalingState(observation_moments, reward_moments), percept._replace(
            observation=self.observation_gain * observation, reward=self.reward_gain * reward
        )

    def normalize(
        self, moments: Moments | None, x: jax.Array, center: bool
    ) -> tuple[Moments | None, jax.Array]:
        if moments is None:
            return None, x
        count = jnp.minimum(moments.count + 1, self.window)
        deviation = x - moments.mean
        mean = moments.mean + deviation / count if center else moments.mean
        variance = moments.variance + (deviation * (x - mean) - moments.variance) / count
        normalized = (x - mean) * jax.lax.rsqrt(_padded(variance))
        return Moments(count, mean, variance), jnp.clip(normalized, -self.clip, self.clip)


def _padded(variance: jax.Array) -> jax.Array:
    """Never zero. The padding shrinks with a small variance, so that tiny units are not lost."""
    return variance + jnp.where(variance > 1e-36, jnp.minimum(1e-4 * variance, 1e-12), 1e-12)
