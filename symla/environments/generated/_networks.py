"""Generated systems whose step is a random network, with many states and coupled actuators."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from gymnasium.spaces import Box

from symla.core.settings import Count
from symla.core.spaces import vector_space
from symla.environments.base import ENVIRONMENTS, Advice, Step
from symla.environments.control.classic import ControlState
from symla.environments.draws import Generator
from symla.environments.generated.forces import Pushed

_HORIZON, _DISCOUNT = 28, 0.95  # The oracle's.


class NetworkTask(NamedTuple):
    pace: jax.Array
    damping: jax.Array  # [states]
    coupling: jax.Array  # [states, states]
    pushes: jax.Array  # [states, forces]
    leverage: jax.Array  # [states, forces]: how the push of a force turns with one of the states.
    pivots: jax.Array  # [forces, states], which state that is.
    noise: jax.Array
    prices: jax.Array  # [3, states]: of each state, of its square, and of its change.
    effort: jax.Array
    bonus: jax.Array  # For each step.
    room: jax.Array  # Of the first state. Beyond it the episode ends.
    limit: jax.Array


@ENVIRONMENTS.register
class NetworkSystem(Pushed):
    """A random recurrent network as a plant, in which what a force does depends on the state.

    The reward is a random quadratic of the state and its change, less the effort. In some lifetimes
    every step also pays a bonus, until one state strays too far.
    """

    states: Count = 8
    """The number of states, all of which are seen."""
    has_oracle: bool = False
    """Whether it advises the push that would pay if none came after it. That is not the best."""

    @property
    def observation_space(self) -> Box:
        return vector_space(self.states)

    def draw_task(self, key: jax.Array) -> NetworkTask:
        prng, n, m = Generator(key), self.states, self.forces
        weights, swings = prng.normal(n, n) / n**0.5, prng.uniform(0.0, 1.0)
        can_fail, bends = prng.chance(0.4), prng.uniform(0.1, 0.9)
        strength = prng.log_uniform(0.7, 2.5) * (1 if self.levels else m**-0.5)
        is_priced = prng.chance(2 / n, 3, n).at[0, -1].set(True)
        prices = is_priced * jnp.stack([prng.normal(n), -prng.uniform(0, 0.3, n), prng.normal(n)])
        return NetworkTask(
            pace=prng.log_uniform(0.08, 0.4),
            damping=prng.log_uniform(0.2, 1.5, n).at[0].multiply(1 - 0.8 * can_fail),
            coupling=weights - swings * weights.T,
            pushes=strength * (1 - bends) * prng.normal(n, m) * prng.chance(0.6, n, m),
            leverage=strength * bends * prng.normal(n, m) * prng.chance(0.5, n, m),
            pivots=jax.nn.one_hot(prng.uniform(0, n, m).astype(jnp.int32), n, dtype=jnp.float32),
            noise=prng.chance(0.5) * prng.log_uniform(0.01, 0.3),
            prices=prices.at[2].multiply(prng.chance(0.5)),
            effort=prng.chance(0.7) * prng.log_uniform(0.03, 3.0),
            bonus=can_fail * prng.uniform(2.0, 6.0),
            room=jnp.where(can_fail, prng.uniform(0.8, 2.0), jnp.inf),
            limit=prng.log_uniform(100.0, 1000.0),
        )

    def reset(self, task: NetworkTask, key: jax.Array) -> tuple[ControlState, jax.Array]:
        physics = jax.random.uniform(key, (self.states,), jnp.float32, -0.2, 0.2)
        return ControlState(physics, jnp.zeros((), jnp.int32)), physics

    def step(
        self, task: NetworkTask, state: ControlState, action: jax.Array, key: jax.Array
    ) -> tuple[ControlState, Step]:
        force, noise = self.force(action), jax.random.normal(key, (self.states,), jnp.float32)
        physics, worth = _advance(task, state.physics, force, noise)
        reward = task.bonus + worth - task.effort * (force**2).mean()
        has_failed = jnp.abs(physics[0]) > task.room
        return ControlState(physics, state.time + 1), Step(
            physics,
            reward,
            terminated=has_failed,
            truncated=state.time + 1 >= task.limit,
            score=reward - 5 * task.bonus * has_failed,
        )

    def advise(self, task: NetworkTask, state: ControlState) -> Advice | None:
        if not self.has_oracle:
            return None

        def coast(physics: jax.Array, force: jax.Array) -> tuple[jax.Array, jax.Array]:
            physics, worth = _advance(task, physics, force, 0.0)
            danger = jax.nn.relu(jnp.abs(physics[0]) / task.room - 0.4)
            return physics, worth - 4 * task.bonus * danger**2

        def outlook(force: jax.Array) -> jax.Array:
            forces = jnp.pad(force[None], ((0, _HORIZON - 1), (0, 0)))
            return jax.lax.scan(coast, state.physics, forces)[1] @ _DISCOUNT ** jnp.arange(_HORIZON)

        slope = jax.grad(outlook)(jnp.zeros(self.forces, jnp.float32))
        force = slope * self.forces / (2 * task.effort + 0.5)
        return Advice(self.action_for(force, task.effort))


def _advance(
    task: NetworkTask, before: jax.Array, force: jax.Array, noise: jax.typing.ArrayLike
) -> tuple[jax.Array, jax.Array]:
    """The next state, and what it is worth."""
    pushes = task.pushes + task.leverage * jnp.sin(1.5 * (task.pivots * before).sum(1))
    rate = (task.coupling * jnp.tanh(before)).sum(1) + (pushes * force).sum(1)
    rate += task.noise * noise
    rate -= task.damping * before
    physics = jnp.clip(before + task.pace * rate, -5, 5)
    return physics, (task.prices * jnp.stack([physics, physics**2, rate])).sum()
