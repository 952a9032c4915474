"""Grid worlds seen as binary images. Cells are numbered row by row."""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from gymnasium.spaces import Box, Discrete

from symla.core import rng
from symla.core.settings import Count, Natural, NonNegative, Range
from symla.core.spaces import PyTree, vector_space
from symla.environments.base import ENVIRONMENTS, Environment, Signals, Step

Side = Annotated[int, Range(2, 1000)]


class Grid(Environment):
    """Three channels; the actions are up, down, left and right, and walls stop a move."""

    size: Side = 3
    """The number of squares along a side."""

    @property
    def signals(self) -> Signals | None:
        return Signals((-1.0, 0.0, 1.0), 1.0)

    @property
    def observation_space(self) -> Box:
        return vector_space(3 * self.size**2, bound=1.0)

    @property
    def action_space(self) -> Discrete:
        return Discrete(4)

    def neighbour(self, cell: jax.Array, action: jax.Array) -> jax.Array:
        row, column = jnp.divmod(cell, self.size)
        row += (action == 1).astype(jnp.int32) - (action == 0)
        column += (action == 3).astype(jnp.int32) - (action == 2)
        return jnp.clip(row, 0, self.size - 1) * self.size + jnp.clip(column, 0, self.size - 1)

    def distance(self, cell: jax.Array, other: jax.Array) -> jax.Array:
        rows, columns = jnp.divmod(jnp.stack([cell, other]), self.size)
        return (jnp.abs(rows[0] - rows[1]) + jnp.abs(columns[0] - columns[1])).astype(jnp.float32)

    def image(self, cells: jax.Array) -> jax.Array:
        return jax.nn.one_hot(cells, self.size**2, dtype=jnp.float32).ravel()


@ENVIRONMENTS.register
class HeartTrap(Grid):
    """Reach the heart (+1) and avoid the trap (-1). Either ends the episode, and all three move."""

    swapped: bool = False
    """Makes the trap pay and the heart cost."""
    guidance: NonNegative = 0.0
    """Added to the score for a move towards the object that pays, and taken off for any other. The
    agent never sees it; it gives meta-training a signal before any reward is earned."""

    def reset(self, task: PyTree, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        # Each later draw skips the cells already taken, which is much cheaper than a shuffle.
        agent, heart, trap = rng.below(key, self.size**2 - np.arange(3, dtype=np.float32), (3,))
        heart += heart >= agent
        trap += trap >= jnp.minimum(agent, heart)
        trap += trap >= jnp.maximum(agent, heart)
        cells = jnp.stack([agent, heart, trap])
        return cells, self.image(cells)

    def step(
        self, task: PyTree, state: jax.Array, action: jax.Array, key: jax.Array
    ) -> tuple[jax.Array, Step]:
        agent, heart, trap = self.neighbour(state[0], action), state[1], state[2]
        reward = (agent == heart).astype(jnp.float32) - (agent == trap)
        cells = jnp.stack([agent, heart, trap])
        reward, prize = (-reward, trap) if self.swapped else (reward, heart)
        is_nearer = self.distance(agent, prize) < self.distance(state[0], prize)
        score = reward + self.guidance * (2 * is_nearer - 1) if self.guidance else None
        return cells, Step(self.image(cells), reward, terminated=reward != 0, score=score)


class DenseGridTask(NamedTuple):
    blocked: jax.Array  # [size^2]
    free: jax.Array  # The other cells' numbers.


class DenseGridState(NamedTuple):
    agent: jax.Array
    target: jax.Array
    time: jax.Array


@ENVIRONMENTS.register
class DenseGrid(Grid):
    """Each move pays the Manhattan distance it gains on a target. Obstacles last a lifetime."""

    size: Side = 5
    """The number of squares along a side."""
    obstacles: Natural = 3
    """The number of blocked squares."""
    max_steps: Count = 25
    """The time limit of an episode, needed because obstacles can wall the target in."""

    def validate(self) -> None:
        if self.obstacles > self.size**2 - 2:
            self.refuse("obstacles", f"must leave two cells free: at most {self.size**2 - 2}.")

    def draw_task(self, key: jax.Array) -> DenseGridTask:
        cells = jax.random.permutation(key, jnp.arange(self.size**2, dtype=jnp.int32))
        blocked = jnp.zeros(self.size**2, bool).at[cells[: self.obstacles]].set(True)
        return DenseGridTask(blocked, cells[self.obstacles :])

    def reset(self, task: DenseGridTask, key: jax.Array) -> tuple[DenseGridState, jax.Array]:
        agent, target = rng.below(key, len(task.free) - np.arange(2, dtype=np.float32), (2,))
        target += target >= agent
        state = DenseGridState(task.free[agent], task.free[target], jnp.zeros((), jnp.int32))
        return state, self._observe(task, state)

    def step(
        self, task: DenseGridTask, state: DenseGridState, action: jax.Array, key: jax.Array
    ) -> tuple[DenseGridState, Step]:
        agent = self.neighbour(state.agent, action)
        agent = jnp.where(task.blocked[agent], state.agent, agent)
        after = DenseGridState(agent, state.target, state.time + 1)
        return after, Step(
            self._observe(task, after),
            self.distance(state.agent, state.target) - self.distance(agent, state.target),
            terminated=agent == state.target,
            truncated=after.time >= self.max_steps,
        )

    def _observe(self, task: DenseGridTask, state: DenseGridState) -> jax.Array:
        return jnp.concatenate([self.image(jnp.stack([state.agent, state.target])), task.blocked])


class SlidingState(NamedTuple):
    grid: DenseGridState
    velocity: jax.Array  # [2], down and right; each is -1, 0 or 1.


@ENVIRONMENTS.register
class SlidingGrid(DenseGrid):
    """`DenseGrid` with momentum: an action changes the velocity, which is seen too.

    The agent slides until it brakes or hits something. Each step pays for being near the target,
    from 1 on it to 0 at the farthest, and only the time limit ends an episode.
    """

    @property
    def signals(self) -> Signals | None:
        return Signals((), 1.0)

    @property
    def observation_space(self) -> Box:
        return vector_space(3 * self.size**2 + 2, bound=1.0)

    def reset(self, task: DenseGridTask, key: jax.Array) -> tuple[PyTree, jax.Array]:
        grid, image = super().reset(task, key)
        return SlidingState(grid, jnp.zeros(2, jnp.int32)), jnp.pad(image, (0, 2))

    def step(
        self, task: DenseGridTask, state: PyTree, action: jax.Array, key: jax.Array
    ) -> tuple[PyTree, Step]:
        agent, target, time = state.grid
        push = (2 * (action % 2) - 1) * (jnp.arange(2) == action // 2)
        place = jnp.stack(jnp.divmod(agent, self.size))
        reached = jnp.clip(place + jnp.clip(state.velocity + push, -1, 1), 0, self.size - 1)
        reached = jnp.where(task.blocked[reached[0] * self.size + reached[1]], place, reached)
        grid = DenseGridState(reached[0] * self.size + reached[1], target, time + 1)
        velocity = reached - place
        return SlidingState(grid, velocity), Step(
            jnp.append(self._observe(task, grid), velocity.astype(jnp.float32)),
            1 - self.distance(grid.agent, target) / (2 * self.size - 2),
            truncated=grid.time >= self.max_steps,
        )
