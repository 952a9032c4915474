"""A table of the states that were met, and value iteration on its counts.

It keeps two values for each state. One is of the reward, with a bonus for the noise in each
estimate. The other is of reaching actions that were seldom tried, and leads there by the shortest
known way, however far. That one is followed until some step has paid more than nothing, and from
then on for a small share of the time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from symla.agents.advisers._base import ADVISERS, Adviser, Report, Traits, Transition, best_of, fade
from symla.agents.advisers._replay import mean
from symla.core.settings import Count, Fraction, NonNegative
from symla.core.spaces import PyTree, Spaces

_SWEEPS = 4  # In each step.
_NOVELTY_DISCOUNT = 0.9
_EXCURSION = 24.0  # Steps. Exploring comes in runs, since what is new may be far away.
_MEMORY = 500  # Tries of one action in one state. Older ones fade.


class Table(NamedTuple):
    keys: jax.Array  # [S], hashes of observations. The last place stands for all that found none.
    size: jax.Array
    tries: jax.Array  # [B, S], like the next two.
    rewards: jax.Array
    is_barred: jax.Array  # By the latest mask.
    starts: jax.Array  # [S], how often an episode began there.
    moves: jax.Array  # [3, M]: an action, its state and the next, or S for a termination.
    chances: jax.Array  # [M], of each move. Those of unused places are 0.
    values: jax.Array  # [2, B, S]: of the reward, and of novelty.


class CountsMemory(NamedTuple):
    multipliers: jax.Array  # [A], of the hash.
    table: Table
    place: jax.Array
    steps: jax.Array
    repeats: jax.Array  # How many steps were not the first try of their action and state.
    noise: jax.Array  # The mean surprise of those, in units of value.
    surprises: jax.Array  # The share of them that differed from the usual outcome.
    familiarity: jax.Array  # [2], the recent share of known states, and of known actions in them.
    has_paid: jax.Array
    credit: jax.Array  # Steps of exploring that have been saved up.
    is_exploring: jax.Array


@ADVISERS.register
class Counts(Adviser):
    """Counts and value iteration with deep exploration, for tasks with few distinct states."""

    traits = Traits(-1, looks_ahead=1, has_model=1, is_nonlinear=1, generalises=-1)
    needs = "at most 64 Discrete actions"

    states: Count = 1024
    """The most states that it tells apart. It keeps four times as many moves between them."""
    discount: Fraction = 0.97
    """Of rewards."""
    optimism: NonNegative = 1.0
    """The bonus of an action, in standard errors of its value."""
    exploring_share: Fraction = 0.03
    """Of its steps, spent on the way to seldom tried actions once some step has paid."""

    def fits(self, spaces: Spaces) -> bool:
        return not spaces.continuous and spaces.outputs <= 64

    def init_memory(self, params: PyTree, key: jax.Array, spaces: Spaces) -> CountsMemory:
        zero, pairs = jnp.zeros((), jnp.float32), (spaces.outputs, self.states + 1)
        table = Table(
            keys=jnp.zeros(pairs[1], jnp.int32),
            size=jnp.int32(0),
            tries=jnp.zeros(pairs, jnp.float32),
            rewards=jnp.zeros(pairs, jnp.float32),
            is_barred=jnp.zeros(pairs, bool),
            starts=jnp.zeros(pairs[1], jnp.float32),
            moves=jnp.full((3, 4 * self.states), -1, jnp.int32),
            chances=jnp.zeros(4 * self.states, jnp.float32),
            values=jnp.zeros((2, *pairs), jnp.float32),
        )
        multipliers = jax.random.bits(key, (spaces.inputs,), jnp.uint32).view(jnp.int32) | 1
        counters = jnp.int32(0), zero, zero, zero, zero, jnp.zeros(2, jnp.float32)
        return CountsMemory(multipliers, table, *counters, zero > 0, zero + _EXCURSION, zero > 0)

    def learn(
        self, params: PyTree, memory: CountsMemory, step: Transition, spaces: Spaces
    ) -> CountsMemory:
        table, origin, action = memory.table, memory.place, step.action.argmax().astype(jnp.int32)
        # A full table that no longer meets its states starts again.
        is_stale = (table.size == self.states) & (memory.familiarity[0] < 0.01)
        table = table._replace(
            size=table.size * ~is_stale,
            tries=table.tries * ~is_stale,
            starts=table.starts * ~is_stale,
            chances=table.chances * ~is_stale,
        )
        table, place, is_known = self._find(table, _hash(step.next_observation, memory.multipliers))
        table = table._replace(
            is_barred=table.is_barred.at[:, place].set(~step.allowed),
            starts=table.starts.at[place].add(jnp.float32(step.done | ~step.happened)),
        )
        counts = step.happened & ~step.truncated & (origin < self.states) & ~is_stale
        is_repeat = counts & (table.tries[action, origin] > 0)
        target = jnp.where(step.terminated, self.states + 1, place)
        move = jnp.stack([action, origin, target])
        table, surprise, is_unusual = self._record(table, move, step.reward, counts)

        steps, repeats = memory.steps + 1, memory.repeats + is_repeat
        memory = memory._replace(
            place=place,
            steps=steps,
            repeats=repeats,
            noise=jnp.where(is_repeat, fade(memory.noise, surprise, repeats, 500), memory.noise),
            surprises=jnp.where(
                is_repeat, fade(memory.surprises, is_unusual, repeats, 200), memory.surprises
            ),
            familiarity=fade(memory.familiarity, jnp.stack([is_known, is_repeat]), steps, 64),
            has_paid=memory.has_paid | step.happened & (step.reward > 0),
        )
        values = jax.lax.fori_loop(
            0,
            jnp.where(memory.familiarity[0] > 0.01, _SWEEPS, 0),
            lambda _, values: self._sweep(memory, table, values),
            table.values,
        )
        return memory._replace(table=table._replace(values=values))

    def advise(
        self, params: PyTree, memory: CountsMemory, step: Transition, spaces: Spaces
    ) -> tuple[CountsMemory, jax.Array]:
        worth, novelty = memory.table.values[:, :, memory.place]
        is_untried = (memory.table.tries[:, memory.place] == 0) & step.allowed
        novelty = jnp.where(is_untried, 1, novelty)
        is_due = (memory.credit >= _EXCURSION) | memory.is_exploring & (memory.credit > 0)
        explores = (is_due | ~memory.has_paid) & (novelty.max() > 1e-5)
        credit = memory.credit + self.exploring_share - is_due
        logits = best_of(jnp.where(explores, novelty, worth), step.allowed)
        return memory._replace(credit=credit, is_exploring=is_due), logits

    def report(self, memory: CountsMemory) -> Report:
        states, pairs = memory.familiarity
        return Report(states, (1 - memory.surprises) * (memory.repeats > 0), pairs)

    def hold_memory(self, before: CountsMemory, after: CountsMemory) -> CountsMemory:
        is_known = after.place < before.table.size
        return before._replace(place=jnp.where(is_known, after.place, self.states))

    def permute_memory(
        self, memory: CountsMemory, inputs: jax.Array, outputs: jax.Array
    ) -> CountsMemory:
        table = memory.table
        actions = jnp.append(jnp.argsort(outputs), -1)[table.moves[0]].astype(jnp.int32)
        table = table._replace(
            tries=table.tries[outputs],
            rewards=table.rewards[outputs],
            is_barred=table.is_barred[outputs],
            moves=table.moves.at[0].set(actions),
            values=table.values[:, outputs],
        )
        return memory._replace(multipliers=memory.multipliers[inputs], table=table)

    def _find(self, table: Table, key: jax.Array) -> tuple[Table, jax.Array, jax.Array]:
        places = jnp.arange(self.states + 1, dtype=jnp.int32)
        place = jnp.where((table.keys == key) & (places < table.size), places, table.size).min()
        size = jnp.minimum(jnp.maximum(table.size, place + 1), self.states)
        return (
            table._replace(keys=table.keys.at[place].set(key), size=size),
            place,
            place < table.size,
        )

    def _record(
        self, table: Table, move: jax.Array, reward: jax.Array, counts: jax.Array
    ) -> tuple[Table, jax.Array, jax.Array]:
        """Also returns how far the outcome was from its mean in value, and whether it differed."""
        pair = move[0], move[1]
        tries = table.tries[pair] + counts
        rate = counts / jnp.clip(tries, 1, _MEMORY)
        is_sibling = (table.moves[0] == move[0]) & (table.moves[1] == move[1])
        is_same = is_sibling & (table.moves[2] == move[2])
        worth = jnp.append(table.values[0].max(0), 0)
        onward = worth[move[2]] - (is_sibling * table.chances * worth[table.moves[2]]).sum()
        error = reward - table.rewards[pair]
        is_unusual = ((is_same * table.chances).sum() < 0.5) | (jnp.abs(error) > 1e-4 * abs(reward))
        at = jnp.where(is_same, -1, table.chances).argmin()  # Or else in place of the rarest.
        chances = table.chances * (1 - rate * is_sibling)
        chance = jnp.where(counts, chances[at] * is_same[at] + rate, chances[at])
        table = table._replace(
            tries=table.tries.at[pair].set(tries),
            rewards=table.rewards.at[pair].add(rate * error),
            moves=table.moves.at[:, at].set(jnp.where(counts, move, table.moves[:, at])),
            chances=chances.at[at].set(chance),
        )
        return table, jnp.abs(error + self.discount * onward), is_unusual

    def _sweep(self, memory: CountsMemory, table: Table, values: jax.Array) -> jax.Array:
        worth, novelty = jnp.where(table.is_barred, -jnp.inf, values).max(1)
        onward = jnp.append(worth, 0), jnp.append(novelty, mean(novelty, table.starts))
        action, origin, target = table.moves
        where, shape = action * (self.states + 1) + origin, table.tries.shape
        worth, novelty = (
            jax.ops.segment_sum(table.chances * x[target], where, table.tries.size).reshape(shape)
            for x in onward
        )
        is_tried, tries = table.tries > 0, jnp.maximum(table.tries, 1)
        bonus = self.optimism * memory.noise * jax.lax.rsqrt(tries)
        worth = table.rewards + bonus + self.discount * worth
        # An untried action is taken to be a little better than those that were tried.
        flat, weights = worth.ravel(), is_tried.ravel()
        usual = mean(flat, weights)
        untried = usual + 0.5 * mean(jnp.abs(flat - usual), weights) + 1e-4 * jnp.abs(usual)
        doubt = (memory.surprises > 0.02) * memory.has_paid / (1 + tries) ** 2
        novelty = jnp.maximum(doubt, _NOVELTY_DISCOUNT * novelty)
        return jnp.stack([jnp.where(is_tried, worth, untried), jnp.where(is_tried, novelty, 1)])


def _hash(observation: jax.Array, multipliers: jax.Array) -> jax.Array:
    words = jnp.where(observation == 0, 0, observation.view(jnp.int32))  # Zero has two signs.
    words = (words ^ (words >> 15)) * multipliers
    return (words ^ (words >> 13)).sum(dtype=jnp.int32)
