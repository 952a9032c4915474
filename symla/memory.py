"""Estimates of memory, so that a job too large is refused before it is compiled."""

import functools
import math

import jax

from symla import devices, lifetime, rng
from symla.agents.base import Agent, param_shapes
from symla.environments.base import Environment
from symla.errors import SymlaError
from symla.spaces import PyTree

WORKING_COPIES = 6  # A step holds the old state, the new one, and gates of twice its size.
_COMPILER_BYTES = 200 << 20


def tree_bytes(tree: PyTree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


@functools.lru_cache(maxsize=256)
def life_bytes(agent: Agent, environment: Environment, in_jax: bool = True) -> int:
    """The state of one lifetime: the agent's, and the environment's if that runs in JAX."""
    agent = agent.in_pure_jax()

    def birth(params: PyTree) -> PyTree:
        weights = agent.prepare(params)
        if in_jax:
            return lifetime.begin(agent, environment, weights, rng.key(0))
        return agent.init_state(weights, rng.key(0), environment.spaces)

    return max(1, tree_bytes(jax.eval_shape(birth, param_shapes(agent, environment.spaces))))


def require(bytes_per_device: int, job: str, fix: str) -> None:
    count = len(devices.local())
    needed = bytes_per_device * count + _COMPILER_BYTES
    available = devices.memory_per_device() * count
    if needed > available:
        raise SymlaError(
            f"{job} needs about {needed / 1e9:,.1f} GB of memory on {count} device(s), and "
            f"{available / 1e9:,.1f} GB is available. {fix}"
        )
