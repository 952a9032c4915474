"""Generated systems with more unstable modes than forces, and limits that are dear to cross."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from gymnasium.spaces import Box

from symla.core.settings import Count
from symla.core.spaces import vector_space
from symla.environments.base import ENVIRONMENTS, Advice, Step
from symla.environments.control.classic import ControlState
from symla.environments.draws import Generator, pick
from symla.environments.generated.forces import Pushed
from symla.environments.generated.mechanics import Mechanics


class ModalTask(NamedTuple):
    mechanics: Mechanics
    shapes: jax.Array  # [sensors, modes]: how much of each mode a sensor reads.
    start: jax.Array  # [modes], the largest position to begin with.
    kicks: jax.Array  # The largest change of a velocity by chance, as a share of that.
    prices: jax.Array  # [3]: what a step pays, and what a squared reading and an ending cost.
    limit: jax.Array
    gain: jax.Array  # The oracle's.


@ENVIRONMENTS.register
class ModalSystem(Pushed):
    """Modes of different speeds, which every force pushes and every sensor reads a mixture of.

    The fastest is unstable, and so may be as many others as there are forces. An episode ends when
    a reading passes 1. That forfeits a bonus, or costs as much as many steps. The oracle is a
    linear-quadratic regulator, and earns a score of about 1 a step.
    """

    score_meaning = "scaled score"

    modes: Count = 3
    """The number of modes. Each adds a position and a velocity to the observation."""
    levels: Count | None = None
    """The number of evenly spaced values of a force. None: forces are continuous."""

    @property
    def observation_space(self) -> Box:
        return vector_space(2 * self.modes)

    def draw_task(self, key: jax.Array) -> ModalTask:
        prng, n, m, rank = Generator(key), self.modes, self.forces, jnp.arange(self.modes)
        # Modes of nearly the same speed could not be pushed apart by one force.
        rates = jnp.cumprod(prng.uniform(1.8, 3.0, n).at[0].set(1) ** (-1 / m))
        is_unstable = (rank == 0) | (rank <= m) & prng.chance(0.6, n)
        swings = prng.uniform(0.2, 1.0, n) * ~((rank == n - 1) & prng.chance(0.6))
        leverage = prng.sign(n, m) * prng.uniform(0.5, 1.5, n, m) * rates[:, None] ** 1.5
        strength = prng.log_uniform(0.7, 4.0 if self.levels else 12.0)
        system = Mechanics(
            springs=jnp.diag(jnp.where(is_unstable, -1.0, swings) * rates**2),
            softening=prng.uniform(0.0, 0.3),
            damping=rates * prng.uniform(0.0, 0.4, n) * prng.chance(0.5),
            pushes=strength * leverage * (1 if self.levels else m**-0.5),
            neutral=jnp.zeros(m, jnp.float32),
            pace=prng.log_uniform(0.1, 0.25 if self.levels else 0.6),
            is_symplectic=prng.chance(0.7),
        )
        shapes = jnp.eye(n) + prng.uniform(0.0, 1.2) * prng.normal(n, n)
        shapes *= prng.sign(n, 1) / jnp.linalg.norm(shapes, axis=1, keepdims=True)
        cost, tidiness = prng.log_uniform(10.0, 200.0), prng.log_uniform(0.05, 1.0)
        prices = [1, 0, 0], [1, tidiness, 1], [0, 0, 1], [1, 0, cost], [0, 1, cost]
        return ModalTask(
            mechanics=system,
            shapes=shapes,
            start=prng.log_uniform(0.02, 0.12) * rates**0.5,
            kicks=prng.chance(0.5) * prng.uniform(0.0, 0.4),
            prices=pick(prng.choice(0.25, 0.35, 0.1, 0.15, 0.15), *jnp.array(prices, jnp.float32)),
            limit=prng.log_uniform(100.0, 1000.0),
            gain=system.regulator(jnp.ones(n), jnp.zeros(n), (0.1 + 0.3 * strength) * strength),
        )

    def reset(self, task: ModalTask, key: jax.Array) -> tuple[ControlState, jax.Array]:
        draws = jax.random.uniform(key, (2, self.modes), jnp.float32, -1.0)
        physics = task.start * draws * jnp.array([[1.0], [0.3]], jnp.float32)
        return ControlState(physics, jnp.zeros((), jnp.int32)), _readings(task, physics).ravel()

    def step(
        self, task: ModalTask, state: ControlState, action: jax.Array, key: jax.Array
    ) -> tuple[ControlState, Step]:
        pace, luck = task.mechanics.pace, jax.random.uniform(key, (self.modes,), jnp.float32, -1.0)
        physics = task.mechanics.advance(state.physics, self.force(action))
        physics = physics.at[1].add(pace * task.kicks * task.start * luck)
        readings = _readings(task, physics)
        fell, (bonus, tidiness, cost) = jnp.abs(readings[0]).max() > 1, task.prices
        return ControlState(physics, state.time + 1), Step(
            readings.ravel(),
            bonus - tidiness * (readings[0] ** 2).mean() - cost * fell,
            terminated=fell,
            truncated=state.time + 1 >= task.limit,
            score=1 - 2.5 * fell / pace,
        )

    def advise(self, task: ModalTask, state: ControlState) -> Advice:
        force = (task.gain[:, :-1] * state.physics.ravel()).sum(1)
        # Between discrete levels, a mean force is reached only by choosing more firmly.
        return Advice(self.action_for(force * (4.0 if self.levels else 1.0)))


def _readings(task: ModalTask, physics: jax.Array) -> jax.Array:
    return (task.shapes * physics[:, None]).sum(2)
