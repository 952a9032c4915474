"""What each export needs in order to trace a learner's life."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from symla.agents import DeltaSymLA, RidgeSymLA, SymLA
from symla.agents.base import Agent
from symla.core.errors import SymlaError
from symla.core.spaces import PyTree, Spaces
from symla.export._life import Life, Space, State
from symla.export._lowering import Unsupported
from symla.live.learner import Learner
from symla.runtime import storage


class Layout:
    """A state as a list of its arrays, without the empty ones."""

    def __init__(self, life: Life, weights: PyTree) -> None:
        with jax.enable_x64(False):
            self._template = jax.eval_shape(life.birth, weights, np.uint32(0))
        named = storage.name_leaves(self._template, "state").items()
        self.leaves = {name.removeprefix("state/"): x for name, x in named if 0 not in x.shape}

    def flatten(self, state: State) -> list[Array]:
        pairs = zip(jax.tree.leaves(state), jax.tree.leaves(self._template), strict=True)
        return [jnp.asarray(x, like.dtype) for x, like in pairs if 0 not in like.shape]

    def unflatten(self, arrays: Any) -> State:
        rest = iter(arrays)
        return jax.tree.map(
            lambda x: jnp.zeros(x.shape, x.dtype) if 0 in x.shape else next(rest), self._template
        )


def open_life(
    learner: Learner, spaces: tuple[Space, Space] | None, guard: bool = True, draws: bool = False
) -> tuple[Life, PyTree]:
    """With the weights that its functions take."""
    if spaces is not None:
        learner.check_gymnasium_spaces(*spaces)
    elif has_free_sizes(learner.architecture):
        learner.check_spaces(Spaces(1, 2))
    else:
        raise SymlaError(
            f"This learner is a {type(learner.architecture).__name__}, and only SymLA, "
            "DeltaSymLA and RidgeSymLA leave Python with their sizes free. Give `symla export` an "
            "environment, as in --env=CartPole-v1, or choose another, such as --learner=blackbox."
        )
    life = Life(learner.architecture, spaces, guard, draws)
    with jax.enable_x64(False):
        return life, jax.device_get(Learner(life.agent, learner.params).weights)


def has_free_sizes(agent: Agent) -> bool:
    """A subclass may branch on a size, and a symbolic one would take a branch without a word."""
    return type(agent) in (SymLA, DeltaSymLA, RidgeSymLA)


@contextlib.contextmanager
def naming(agent: Agent) -> Iterator[None]:
    """Says whose operation cannot be exported."""
    try:
        yield
    except Unsupported as error:
        raise SymlaError(
            f"{type(agent).__name__} cannot be exported, since it uses the operation {error}, at "
            f"{error.where}. Write that with plain arithmetic, indexing and loops in JAX, or "
            "choose another learner."
        ) from None
