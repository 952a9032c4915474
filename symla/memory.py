"""Estimates of memory, so that a job too large is refused before it is compiled."""

import functools
import math

import jax

from symla import devices, lifetime, rng
from symla.agents.base import Agent, param_shapes
from symla.environments.base import Environment
from symla.errors import SymlaError
from symla.spaces import PyTree

_MARGIN = 3  # Births, loop carries and results make copies beside the working set.
_COMPILER_BYTES = 200 << 20


def tree_bytes(tree: PyTree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


@functools.lru_cache(maxsize=256)
def life_bytes(agent: Agent, environment: Environment, in_jax: bool = True) -> int:
    """What one lifetime works on: the agent's state, and the environment's if that is in JAX."""
    copies, agent = agent.working_copies, agent.in_pure_jax()

    def birth(params: PyTree) -> PyTree:
        weights = agent.prepare(params)
        if in_jax:
            return lifetime.begin(agent, environment, weights, rng.key(0))
        return agent.init_state(weights, rng.key(0), environment.spaces)

    state = jax.eval_shape(birth, param_shapes(agent, environment.spaces))
    return copies * max(1, tree_bytes(state))


def require(bytes_per_device: int, job: str, fix: str) -> None:
    count = len(devices.local())
    needed = _MARGIN * bytes_per_device * count + _COMPILER_BYTES
    available = devices.memory_per_device() * count
    if needed > available:
        raise SymlaError(
            f"{job} needs about {needed / 1e9:,.1f} GB of memory on {count} device(s), and "
            f"{available / 1e9:,.1f} GB is available. {fix}"
        )
