"""Bernoulli bandits without context. A lifetime is one episode."""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from gymnasium.spaces import Box, Discrete

from symla.core import rng
from symla.core.settings import Count
from symla.core.spaces import PyTree, vector_space
from symla.environments.base import ENVIRONMENTS, Environment, Signals, Step


class Luck(NamedTuple):
    words: jax.Array  # Of the lifetime's random stream.
    places: jax.Array  # [arms], in the order of first pulls.
    pulls: jax.Array  # [arms]


class BernoulliBandit(Environment):
    """The task is each arm's probability of paying 1."""

    scored_by: Literal["expected", "sampled"] = "expected"
    """The payout that is scored. The expected one is the same objective with less noise."""
    shared_luck: bool = False
    """Gives both members of an ES pair the same payouts and outcomes, in whatever order they pull.
    No agent can tell, and the pair differs far less by luck."""

    @property
    def as_tested(self) -> Environment:
        return self.replace(shared_luck=False)

    @property
    def signals(self) -> Signals | None:
        return Signals((0.0, 1.0), 1.0, has_context=False)

    @property
    def observation_space(self) -> Box:
        return vector_space(1, bound=1.0)

    def reset(self, task: jax.Array, key: jax.Array) -> tuple[PyTree, jax.Array]:
        none = jnp.zeros(len(task), jnp.int32)
        return Luck(rng.words(key, 1)[0], none, none) if self.shared_luck else (), jnp.zeros(1)

    def step(
        self, task: jax.Array, state: PyTree, action: jax.Array, key: jax.Array
    ) -> tuple[PyTree, Step]:
        if self.shared_luck:
            is_pulled, is_tried = jnp.arange(len(task)) == action, state.pulls > 0
            places = jnp.where(is_tried, state.places, is_tried.sum(dtype=jnp.int32))
            state = Luck(state.words, places, state.pulls + is_pulled)
            action, pulls = ((x * is_pulled).sum() for x in (places, state.pulls))
            key = jax.random.fold_in(rng.wrap(state.words), pulls * len(task) + action)
        payout = task[action]
        reward = jax.random.bernoulli(key, payout).astype(jnp.float32)
        score = payout if self.scored_by == "expected" else reward
        return state, Step(jnp.zeros(1), reward, score=score)

    def best_score(self, task: jax.Array) -> jax.Array:
        return task.max()


@ENVIRONMENTS.register
class UniformBandit(BernoulliBandit):
    """Any number of independent arms, each with a payout probability from U[0, 1]."""

    arms: Count = 2
    """The number of arms."""

    @property
    def action_space(self) -> Discrete:
        return Discrete(self.arms)

    def draw_task(self, key: jax.Array) -> jax.Array:
        return jax.random.uniform(key, (self.arms,))


@ENVIRONMENTS.register
class WangBandit(BernoulliBandit):
    """The five two-armed bandits of Wang et al. (2016)."""

    kind: Literal["independent", "uniform", "easy", "medium", "hard"] = "independent"
    """Independent payouts, or ones that sum to 1: uniform, or 0.1, 0.25 or 0.4 for the worse."""

    @property
    def action_space(self) -> Discrete:
        return Discrete(2)

    def draw_task(self, key: jax.Array) -> jax.Array:
        payouts = jax.random.uniform(key, (2,))
        if self.kind == "independent":
            return payouts
        first = payouts[0]
        if self.kind != "uniform":
            worse = {"easy": 0.1, "medium": 0.25, "hard": 0.4}[self.kind]
            first = jnp.where(first < 0.5, worse, 1 - worse)
        return jnp.stack([first, 1 - first])


@ENVIRONMENTS.register
class FirstArmBandit(BernoulliBandit):
    """Two arms, of which the first always pays 0.9 and the second 0.1: a policy can be inborn."""

    swapped: bool = False
    """Makes the second arm the better one."""

    def validate(self) -> None:
        if self.shared_luck:
            self.refuse("shared_luck", "must be off here: it would make any first pull the best.")

    @property
    def action_space(self) -> Discrete:
        return Discrete(2)

    def draw_task(self, key: jax.Array) -> jax.Array:
        return jnp.array([0.1, 0.9] if self.swapped else [0.9, 0.1], jnp.float32)
