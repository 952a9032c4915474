"""What a meta-optimiser maximises."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np

from symla.agents.base import Agent, param_shapes
from symla.core.spaces import PyTree
from symla.environments.base import Environment
from symla.optimizers.cohort import total_scores


@dataclasses.dataclass(frozen=True)
class Problem:
    """The weighted mean lifetime score of a flat parameter vector over some environments."""

    agent: Agent
    environments: tuple[Environment, ...]
    shares: tuple[float, ...]  # One for each environment; they sum to 1.
    lifetime: int
    evaluations: int  # Lifetimes in each environment for each member.
    population: int
    window: int | None = None  # The steps of a life in one generation, if lives outlast it.
    short_lives: float = 0.0  # The share of lives that last only one window.
    copies: tuple[int, ...] = ()  # Multiplies `evaluations` for each environment; by default 1.
    renewal: int | None = None  # The generations after which all lives end together.

    @property
    def lives(self) -> tuple[int, ...]:
        """Of each member, in each environment."""
        return tuple(self.evaluations * n for n in self.copies or (1,) * len(self.environments))

    @property
    def steps_per_life(self) -> int:
        """In one generation."""
        return self.window or self.lifetime

    @property
    def shapes(self) -> PyTree:
        return param_shapes(self.agent, self.environments[0].spaces)

    @property
    def size(self) -> int:
        return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(self.shapes))

    @property
    def steps_per_generation(self) -> int:
        return self.population * sum(self.lives) * self.steps_per_life

    def unflatten(self, flat: jax.Array | np.ndarray) -> PyTree:
        leaves, structure = jax.tree.flatten(self.shapes)
        ends = np.cumsum([leaf.size for leaf in leaves])
        parts = [
            flat[end - leaf.size : end].reshape(leaf.shape)
            for leaf, end in zip(leaves, ends, strict=True)
        ]
        return jax.tree.unflatten(structure, parts)

    def lifetime_keys(self, key: jax.Array) -> jax.Array:
        return jax.random.split(key, (len(self.environments), max(self.lives)))

    def fitness(self, flat: jax.Array, key: jax.Array) -> jax.Array:
        """Vectors given the same key meet the same tasks and the same random numbers."""
        weights = self.agent.prepare(self.unflatten(flat))
        parts = zip(
            self.environments, self.shares, self.lives, self.lifetime_keys(key), strict=True
        )
        return jnp.stack(
            [
                share
                * total_scores(self.agent, environment, weights, keys[:n], self.lifetime).mean()
                for environment, share, n, keys in parts
            ]
        ).sum()
