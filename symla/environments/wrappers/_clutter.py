"""Wrappers that put into an observation what does not belong to the task."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from gymnasium.spaces import Box

from symla.core.settings import Count, Fraction
from symla.core.spaces import PyTree, vector_space
from symla.environments.base import ENVIRONMENTS, Step
from symla.environments.draws import Generator, pick
from symla.environments.wrappers.base import WrappedTask, Wrapper


class Crowd(NamedTuple):
    roles: jax.Array  # [extra inputs], like the next.
    sources: jax.Array
    hazard: jax.Array  # The chance in each step that a switch flips.


class Crowding(NamedTuple):
    inner: PyTree
    observation: jax.Array
    switches: jax.Array


@ENVIRONMENTS.register
class Crowded(Wrapper):
    """Adds many inputs: dead or constant ones, late copies of others, and switches that may flip.

    A lifetime draws their shares. Switches are off as an episode begins.
    """

    extra_inputs: Count = 64
    """The number of inputs to add."""

    @property
    def observation_space(self) -> Box:
        return vector_space(self.environment.spaces.inputs + self.extra_inputs)

    def draw_view(self, key: jax.Array) -> Crowd:
        prng, extra = Generator(key), self.extra_inputs
        shares = jnp.cumsum(prng.uniform(0.0, 1.0, 4) ** 2 * jnp.array([3, 1, 1, 1]) + 1e-6)
        return Crowd(
            roles=(prng.uniform(0.0, shares[-1], extra, 1) > shares).sum(1),
            sources=prng.uniform(0, self.environment.spaces.inputs, extra).astype(jnp.int32),
            hazard=prng.log_uniform(0.01, 0.3) / extra,
        )

    def inner_state(self, state: Crowding) -> PyTree:
        return state.inner

    def reset(self, task: WrappedTask, key: jax.Array) -> tuple[Crowding, jax.Array]:
        return self._begin(task.view, *self.environment.reset(task.inner, key))

    def next_episode(
        self, task: WrappedTask, state: Crowding, key: jax.Array
    ) -> tuple[Crowding, jax.Array]:
        return self._begin(task.view, *self.environment.next_episode(task.inner, state.inner, key))

    def step(
        self, task: WrappedTask, state: Crowding, action: jax.Array, key: jax.Array
    ) -> tuple[Crowding, Step]:
        step_key, flip_key = jax.random.split(key)
        inner, step = self.environment.step(task.inner, state.inner, action, step_key)
        flips = jax.random.bernoulli(flip_key, task.view.hazard, state.switches.shape)
        after = Crowding(inner, step.observation, state.switches ^ flips)
        return after, step._replace(observation=_crowded(task.view, after, state.observation))

    def _begin(self, crowd: Crowd, inner: PyTree, seen: jax.Array) -> tuple[Crowding, jax.Array]:
        state = Crowding(inner, seen, jnp.zeros(self.extra_inputs, bool))
        return state, _crowded(crowd, state, seen)


def _crowded(crowd: Crowd, state: Crowding, earlier: jax.Array) -> jax.Array:
    extra = pick(crowd.roles, 0.0, 1.0, earlier[crowd.sources], state.switches)
    return jnp.concatenate([state.observation, extra.astype(jnp.float32)])


@ENVIRONMENTS.register
class Glitchy(Wrapper):
    """In some lifetimes, a reading now and then drops to zero or is many times too large."""

    share: Fraction = 0.15
    """The share of lifetimes in which it happens."""

    def draw_view(self, key: jax.Array) -> jax.Array:
        """The chance of a glitch in each step, and the factor that it has."""
        prng = Generator(key)
        hazard = prng.chance(self.share) * prng.log_uniform(0.002, 0.03)
        return jnp.stack([hazard, prng.chance(0.7) * prng.sign() * prng.log_uniform(3.0, 30.0)])

    def step(
        self, task: WrappedTask, state: PyTree, action: jax.Array, key: jax.Array
    ) -> tuple[PyTree, Step]:
        (hazard, factor), (step_key, glitch_key) = task.view, jax.random.split(key)
        state, step = super().step(task, state, action, step_key)
        place = jnp.floor(
            jax.random.uniform(glitch_key, (), jnp.float32, 1e-7) / hazard * self.spaces.inputs
        )
        factors = jnp.where(jnp.arange(self.spaces.inputs) == place, factor, 1.0)
        return state, step._replace(observation=factors * step.observation)
