"""The user's own controller, as an adviser."""

import jax
import jax.numpy as jnp

from symla.agents.advisers._base import ADVISERS, Adviser, Traits, Transition
from symla.core import actions
from symla.core.spaces import PyTree, Spaces


@ADVISERS.register
class Given(Adviser):
    """Repeats the `advice` of `agent.step`. Alone, it acts at random on a step that has none."""

    takes_advice = True
    traits = Traits(is_given=1)

    def init_memory(self, params: PyTree, key: jax.Array, spaces: Spaces) -> PyTree:
        return ()

    def learn(self, params: PyTree, memory: PyTree, step: Transition, spaces: Spaces) -> PyTree:
        return memory

    def advise(
        self, params: PyTree, memory: PyTree, step: Transition, spaces: Spaces
    ) -> tuple[PyTree, jax.Array]:
        return memory, step.has_advice * actions.certain(step.advice, spaces)

    def is_ready(self, step: Transition) -> jax.Array:
        return step.has_advice & ~jnp.any((step.advice == 1) & ~step.allowed)
