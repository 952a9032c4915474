"""Generated mazes and banded MDPs with distant rewards, and value iteration as their oracle."""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp

from symla.core.settings import Count, Fraction, Range
from symla.environments.base import ENVIRONMENTS, Advice, Step
from symla.environments.draws import Generator, pick
from symla.environments.grids.tabular import Tabular, TabularState

REACH, HURRY, COLLECT = range(3)
_DISCOUNT = 0.95


class MazeTask(NamedTuple):
    successors: jax.Array  # [states, actions], like the next four.
    rewards: jax.Array
    scores: jax.Array
    ends: jax.Array
    advice: jax.Array
    starts: jax.Array  # [states], the cumulative probability of starting in each.
    slip: jax.Array
    noise: jax.Array
    limit: jax.Array
    hides_limit: jax.Array  # Whether reaching it is reported as a termination.


@ENVIRONMENTS.register
class Maze(Tabular):
    """States seen one-hot, joined as a lattice with walls or as a band with short jumps.

    A lifetime draws the size, the layout, pits, how often an action slips, and one of three aims:
    reach a goal that pays, hurry to it while steps cost, or collect scattered prizes. The start is
    far from the goal, and the goal can be reached. The oracle earns a score of about 1 a step.
    """

    score_meaning = "scaled score"

    states: Annotated[int, Range(4, 1000)] = 16
    """The most states that a task can have."""
    actions: Count = 4
    """The number of actions. Lattices need at least 4."""
    lures: Fraction = 0.0
    """The share of lifetimes with a goal that pays in which pits and some detours pay a little."""

    def draw_task(self, key: jax.Array) -> MazeTask:
        prng, shape, places = Generator(key), (self.states, self.actions), jnp.arange(self.states)
        aim = prng.choice(0.55, 0.25, 0.2)
        used = jnp.floor(prng.uniform(max(4, 0.5 * self.states), 1.3 * self.states))
        used = jnp.minimum(used.astype(jnp.int32), self.states)
        successors, goal = self._draw_layout(prng, used)
        # Pits spare the goal and one state before it, so that some start can reach it.
        before = jnp.argmax((successors == goal).any(1))
        is_pit = prng.chance(prng.uniform(-0.1, 0.3), self.states)
        is_pit &= (places != goal) & (places != before)
        falls, arrives = is_pit[successors], (successors == goal) & (aim != COLLECT)

        def nearer(_: int, steps: jax.Array) -> jax.Array:
            return jnp.where(is_pit, jnp.inf, jnp.minimum(steps, 1 + steps[successors].min(1)))

        steps = jax.lax.fori_loop(0, self._sweeps, nearer, jnp.where(places == goal, 0.0, jnp.inf))
        steps = jnp.where(jnp.isfinite(steps) & (places < used), steps, 0)
        start = jnp.argmax(steps * prng.uniform(0.6, 1.0, self.states))
        starts = jnp.where(prng.chance(0.75), places == start, steps > 0)
        starts = jnp.cumsum(starts, dtype=jnp.float32)

        # Where steps cost, a pit that ended the episode would be a way out, so it sends one back.
        successors = jnp.where(falls & (aim == HURRY), start, successors)
        ends = arrives | falls & (aim != HURRY)
        prizes = prng.normal(*shape) * prng.chance(0.3, *shape)
        reaching = 1.0 * arrives - prng.chance(0.35) * falls - prng.chance(0.2) * 0.02
        hurrying = arrives * prng.chance(0.4) * 20.0 - 1 - falls * prng.log_uniform(2.0, 100.0)
        rewards = pick(aim, reaching, hurrying, prizes)
        slip = jnp.maximum(prng.uniform(-0.4, 0.2), 0)
        values = self._action_values(
            successors, jnp.where(aim == COLLECT, prizes, arrives), ends, slip
        )
        best = values.max(1, keepdims=True)
        unit = jnp.where(aim == COLLECT, 0.15, 0.012 * best + 1e-9)  # A step more costs 5%.
        distance = (jnp.diff(starts, prepend=0) * steps).sum() / jnp.maximum(starts[-1], 1)
        task = MazeTask(
            successors=successors,
            rewards=rewards,
            scores=jnp.where(aim == COLLECT, prizes, distance * arrives),
            ends=ends,
            advice=jax.nn.softmax((values - best) / unit),
            starts=starts / jnp.maximum(starts[-1], 1),
            slip=slip,
            noise=(aim == COLLECT) * jnp.maximum(prng.uniform(-0.5, 0.5), 0),
            limit=used * prng.log_uniform(2.0, 12.0),
            hides_limit=prng.chance(0.5),
        )
        if not self.lures:
            return task
        is_lure = falls | ~arrives & (steps[successors] >= steps[:, None]) & prng.chance(
            0.2, *shape
        )
        is_lure &= (aim == REACH) & prng.chance(self.lures)
        bait = prng.log_uniform(0.05, 0.5) / jnp.maximum(distance, 1)  # The goal pays more a step.
        return task._replace(rewards=jnp.where(is_lure, bait, rewards))

    def reset(self, task: MazeTask, key: jax.Array) -> tuple[TabularState, jax.Array]:
        position = jnp.argmax(task.starts > jax.random.uniform(key, (), jnp.float32))
        state = TabularState(position.astype(jnp.int32), jnp.zeros((), jnp.int32))
        return state, jax.nn.one_hot(position, self.states, dtype=jnp.float32)

    def step(
        self, task: MazeTask, state: TabularState, action: jax.Array, key: jax.Array
    ) -> tuple[TabularState, Step]:
        slips, other, noise = jax.random.uniform(key, (3,), jnp.float32)
        action = jnp.where(slips < task.slip, (other * self.actions).astype(jnp.int32), action)
        move = state.position, action
        after = TabularState(task.successors[move], state.time + 1)
        return after, Step(
            jax.nn.one_hot(after.position, self.states, dtype=jnp.float32),
            task.rewards[move] + task.noise * 12**0.5 * (noise - 0.5),
            terminated=task.ends[move] | task.hides_limit & (after.time >= task.limit),
            truncated=after.time >= task.limit,
            score=task.scores[move],
        )

    def advise(self, task: MazeTask, state: TabularState) -> Advice:
        return Advice(task.advice[state.position])

    @property
    def _sweeps(self) -> int:
        return min(self.states, 40) + 8

    def _draw_layout(self, prng: Generator, used: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Where each action leads, [states, actions], and the goal."""
        shape, places = (self.states, self.actions), jnp.arange(self.states)[:, None]
        goal = used - 1

        def integers(low: int, high: int, *shape: int) -> jax.Array:
            return jnp.floor(prng.uniform(low, high + 1, *shape)).astype(jnp.int32)

        # In a band, one action of each state leads on, and in some bands it is always the same.
        onward = integers(0, self.actions - 1, self.states, 1)
        leads_on = jnp.arange(self.actions) == jnp.where(prng.chance(0.25), onward[0], onward)
        band = jnp.clip(places + jnp.where(leads_on, 1, integers(-2, 2, *shape)), 0, goal)
        if self.actions < 4:
            return band, goal

        width = jnp.maximum(jnp.round(used**0.5 * prng.log_uniform(0.7, 1.5)), 2).astype(jnp.int32)
        direction = jax.random.permutation(prng.key(), self.actions)  # From the fifth on, none.
        across, down = (1 * (direction == a) - (direction == b) for a, b in ((0, 1), (2, 3)))
        target, column = places + across + down * width, places % width + across
        is_wall = prng.chance(prng.uniform(-0.2, 0.25), self.states) & (places[:, 0] < goal - width)
        is_open = (column >= 0) & (column < width) & (target >= 0) & (target <= goal)
        lattice = jnp.where(is_open & ~is_wall[jnp.clip(target, 0, goal)], target, places)
        is_lattice = prng.chance(0.6)
        return jnp.where(is_lattice, lattice, band), goal

    def _action_values(
        self, successors: jax.Array, rewards: jax.Array, ends: jax.Array, slip: jax.Array
    ) -> jax.Array:
        def sweep(_: int, values: jax.Array) -> jax.Array:
            exact = rewards + _DISCOUNT * jnp.where(ends, 0.0, values.max(1)[successors])
            return (1 - slip) * exact + slip * exact.mean(1, keepdims=True)

        return jax.lax.fori_loop(0, self._sweeps, sweep, jnp.zeros(rewards.shape, jnp.float32))
