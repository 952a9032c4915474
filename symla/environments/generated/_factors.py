"""Generated tables of two factors, whose rewards come late and depend on both together."""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from gymnasium.spaces import Box, Discrete

from symla.core import rng
from symla.core.settings import Count, Fraction, Range
from symla.core.spaces import vector_space
from symla.environments.base import ENVIRONMENTS, Advice, Environment, Step
from symla.environments.draws import Generator, pick

_DISCOUNT = 0.9
_SWEEPS = 16


class FactorTask(NamedTuple):
    moves: jax.Array  # [positions, actions]
    successors: jax.Array  # [events]
    is_due: jax.Array  # [events]: whether it is settled now.
    starts: jax.Array  # [2]: so many of the first positions and events can begin a round.
    payouts: jax.Array  # [events, positions], like the next.
    scores: jax.Array
    advice: jax.Array  # [events, positions, actions]
    order: jax.Array  # [inputs]
    rest: jax.Array  # The chance that a settled round ends the episode, if it was lost or won.


class FactorState(NamedTuple):
    position: jax.Array
    event: jax.Array


@ENVIRONMENTS.register
class FactoredTable(Environment):
    """Actions move one factor over a random graph. The other runs along a chain by itself.

    Where its chain ends, a random table of both factors pays, and another chain begins. Both are
    seen one-hot. A lifetime draws the graph, the chains, the table and what ends an episode.
    """

    score_meaning = "scaled score"

    positions: Annotated[int, Range(2, 100)] = 5
    """The most values of the factor that actions move."""
    events: Annotated[int, Range(4, 1000)] = 15
    """The most values of the other."""
    actions: Count = 3
    """The number of actions."""
    oracle_caution: Fraction = 0.0
    """The oracle plans as if this share of its later actions were random, and so moves early. At 0
    it advises every action that it can still make up for, which a learner may not."""

    @property
    def observation_space(self) -> Box:
        return vector_space(self.positions + self.events, bound=1.0)

    @property
    def action_space(self) -> Discrete:
        return Discrete(self.actions)

    def draw_task(self, key: jax.Array) -> FactorTask:
        prng, events, places = Generator(key), jnp.arange(self.events), jnp.arange(self.positions)

        def integers(
            low: jax.typing.ArrayLike, high: jax.typing.ArrayLike, *shape: int
        ) -> jax.Array:
            return jnp.floor(prng.uniform(low, jnp.add(high, 1), *shape)).astype(jnp.int32)

        used = jnp.minimum(integers(2, 1.5 * self.positions), self.positions)
        # One action leads on from each position, so all can be reached.
        jumps = integers(-2, 2, self.positions, self.actions)
        jumps = jnp.where(prng.chance(0.6), jumps[:1], jumps).at[:, 0].set(1)
        jumps = jumps.at[:, -1].set(jnp.where(prng.chance(0.7), -1, jumps[:, -1]))
        moves = places[:, None] + jumps[:, jax.random.permutation(prng.key(), self.actions)]
        moves = jnp.where(prng.chance(0.5), moves % used, jnp.clip(moves, 0, used - 1))

        chains = integers(2, min(self.events // 2, 6))
        length = jnp.minimum(integers(2, 1.5 * self.events // chains), self.events // chains)
        is_due, successors = (
            events >= chains * (length - 1),
            jnp.minimum(events + chains, events[-1]),
        )
        wanted = (integers(0, used - 1) + events % chains) % used
        wins = (places == wanted[:, None]) | prng.chance(
            prng.uniform(-0.3, 0.3), len(events), len(places)
        )
        scores = 1.0 * wins * is_due[:, None]
        loss = pick(prng.choice(0.45, 0.4, 0.15), 0.0, 1.0, prng.uniform(0.0, 3.0))

        def of_actions(values: jax.Array) -> jax.Array:
            return jnp.where(is_due[:, None], scores, _DISCOUNT * values[successors])[:, moves]

        def sweep(_: jax.Array, values: jax.Array) -> jax.Array:
            worth, caution = of_actions(values), self.oracle_caution
            return (1 - caution) * worth.max(2) + caution * worth.mean(2)

        worth = of_actions(jax.lax.fori_loop(0, _SWEEPS, sweep, 0 * scores))
        return FactorTask(
            moves=moves,
            successors=successors,
            is_due=is_due,
            starts=jnp.stack([jnp.where(prng.chance(0.5), used, 1), chains]),
            payouts=scores - loss * ~wins * is_due[:, None],
            scores=length * scores,
            advice=jax.nn.softmax(50 * worth / (worth.max(2, keepdims=True) + 1e-9)),
            order=jax.random.permutation(prng.key(), self.spaces.inputs),
            rest=pick(
                prng.choice(0.55, 0.3, 0.15), jnp.ones(2), jnp.array([1.0, 0.0]), jnp.zeros(2)
            ),
        )

    def reset(self, task: FactorTask, key: jax.Array) -> tuple[FactorState, jax.Array]:
        state = FactorState(*map(rng.below, jax.random.split(key), task.starts))
        return state, self._observe(task, state)

    def step(
        self, task: FactorTask, state: FactorState, action: jax.Array, key: jax.Array
    ) -> tuple[FactorState, Step]:
        position, is_due = task.moves[state.position, action], task.is_due[state.event]
        event = jnp.where(is_due, rng.below(key, task.starts[1]), task.successors[state.event])
        after, score = FactorState(position, event), task.scores[state.event, position]
        ended = is_due & (task.rest[1 * (score > 0)] > 0)
        reward = task.payouts[state.event, position]
        return after, Step(self._observe(task, after), reward, terminated=ended, score=score)

    def advise(self, task: FactorTask, state: FactorState) -> Advice:
        return Advice(task.advice[state.event, state.position])

    def _observe(self, task: FactorTask, state: FactorState) -> jax.Array:
        is_lit = (task.order == state.position) | (task.order == self.positions + state.event)
        return is_lit.astype(jnp.float32)
