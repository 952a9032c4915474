"""Bernoulli bandits without context. A lifetime is one episode."""

from typing import Literal

import jax
import jax.numpy as jnp
from gymnasium.spaces import Box, Discrete

from symla.environments.base import ENVIRONMENTS, Environment, Step
from symla.settings import Count
from symla.spaces import PyTree, vector_space


class BernoulliBandit(Environment):
    """The task is each arm's probability of paying 1."""

    # The expected payout is the same objective as the sampled one, with less noise.
    scored_by: Literal["expected", "sampled"] = "expected"

    @property
    def observation_space(self) -> Box:
        return vector_space(1, bound=1.0)

    def reset(self, task: jax.Array, key: jax.Array) -> tuple[PyTree, jax.Array]:
        return (), jnp.zeros(1)

    def step(
        self, task: jax.Array, state: PyTree, action: jax.Array, key: jax.Array
    ) -> tuple[PyTree, Step]:
        payout = task[action]
        reward = jax.random.bernoulli(key, payout).astype(jnp.float32)
        score = payout if self.scored_by == "expected" else reward
        return (), Step(jnp.zeros(1), reward, score=score)

    def best_score(self, task: jax.Array) -> jax.Array:
        return task.max()


@ENVIRONMENTS.register
class UniformBandit(BernoulliBandit):
    """Any number of independent arms, each with a payout probability from U[0, 1]."""

    arms: Count = 2

    @property
    def action_space(self) -> Discrete:
        return Discrete(self.arms)

    def draw_task(self, key: jax.Array) -> jax.Array:
        return jax.random.uniform(key, (self.arms,))


@ENVIRONMENTS.register
class WangBandit(BernoulliBandit):
    """The five two-armed bandits of Wang et al. (2016)."""

    kind: Literal["independent", "uniform", "easy", "medium", "hard"] = "independent"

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
