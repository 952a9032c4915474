"""The interface shared by learned and hand-written learning algorithms."""

import abc
import functools
from typing import ClassVar

import jax
import jax.numpy as jnp

from symla.core import actions, rng
from symla.core.errors import SymlaError
from symla.core.registry import Registry
from symla.core.settings import Settings
from symla.core.spaces import Percept, PyTree, Spaces


class Agent(Settings, abc.ABC):
    """Pure functions for one lifetime: `params` are meta-learned, `state` is learned in life.

    States are trees of plain arrays. An agent that needs random numbers after birth keeps
    `rng.words` in its state.
    """

    has_rare_work: ClassVar[bool] = False  # Whether some steps cost far more than the others.
    is_recurrent: ClassVar[bool] = False  # Whether it acts on recent steps too. See `hold`.
    needs_probing: ClassVar[bool] = False  # Whether it unlearns if continuous actions lack noise.
    takes_advice: ClassVar[bool] = False  # Whether it has a use for `note_advice`.
    reward_bounds: ClassVar[tuple[float, float] | None] = None  # If it can take no others.
    largest_value: ClassVar[float] = 1e18  # Of an input or a reward. Its square fits float32.

    def init_params(self, key: jax.Array, spaces: Spaces) -> PyTree:
        """Where meta-training starts. By default there is nothing to meta-learn."""
        return {}

    def adopt(self, params: PyTree) -> PyTree:
        """The parameters of a learner of this architecture, as this agent's first ones."""
        return params

    def prepare(self, params: PyTree) -> PyTree:
        """Work done once per lifetime; `init_state` and `step` receive the result."""
        return params

    @abc.abstractmethod
    def init_state(self, params: PyTree, key: jax.Array, spaces: Spaces) -> PyTree:
        """The state at birth."""

    @abc.abstractmethod
    def step(
        self, params: PyTree, state: PyTree, percept: Percept, spaces: Spaces
    ) -> tuple[PyTree, jax.Array]:
        """Returns the next state and a policy of shape `spaces.policy_shape`."""

    def perceive(self, percept: Percept, spaces: Spaces) -> Percept:
        """What `step` is given. By default a continuous action is kept within [-1, 1]."""
        return percept._replace(action=actions.squash(percept.action, spaces))

    def note_time_limit(self, state: PyTree, is_time_limit: jax.Array) -> PyTree:
        """Says before a step if its percept's ending was a time limit. Most agents ignore this."""
        return state

    def note_mask(self, state: PyTree, allowed: jax.Array) -> PyTree:
        """Says before a step which discrete actions `restrict` will allow. Most ignore this."""
        return state

    def note_advice(self, state: PyTree, advice: jax.Array, is_given: jax.Array) -> PyTree:
        """Shows before a step the encoded action that the user advises, if one `is_given`."""
        return state

    def hold(self, before: PyTree, after: PyTree) -> PyTree:
        """Of a recurrent agent: `after`, but with only what it had learned `before` that step.

        The default is for one whose memory and recent past cannot be told apart.
        """
        return after

    def restrict(self, state: PyTree, logits: jax.Array, allowed: jax.Array) -> jax.Array:
        """The logits that `step` has just returned with `state`, when only some are allowed."""
        return jnp.where(allowed, jnp.maximum(logits, -1e30), -jnp.inf)

    def permute_state(self, state: PyTree, inputs: jax.Array, outputs: jax.Array) -> PyTree:
        """The state after seeing `observation[inputs]` and `action[outputs]` instead."""
        return state

    def summarise(self, state: PyTree) -> jax.Array:
        """Features for a critic, [F], where F does not depend on the spaces."""
        return jnp.zeros(0)

    def check_spaces(self, spaces: Spaces) -> None:
        """Raises SymlaError for spaces that this agent can never handle."""

    def in_pure_jax(self) -> "Agent":
        """The same agent without native code, so that it can be exported to any device."""
        return self

    def differentiable(self) -> "Agent":
        """The same agent in a form that `jax.grad` can go through."""
        return self.in_pure_jax()

    def portable(self) -> "Agent":
        """The agent as it is stored: without choices that are tied to this machine."""
        return self

    @property
    def working_copies(self) -> int:
        """The memory that a step touches, as a multiple of the state."""
        return 6  # For an LSTM: the old state, the new one, and two sets of gates.

    def describe_backend(self) -> str:
        return "pure JAX"


AGENTS = Registry("architecture", Agent)  # type: ignore[type-abstract]


@functools.lru_cache(maxsize=256)
def param_shapes(agent: Agent, spaces: Spaces) -> PyTree:
    agent.check_spaces(spaces)
    return jax.eval_shape(lambda: agent.init_params(rng.key(0), spaces))


def same_shapes(first: PyTree, second: PyTree) -> bool:
    return bool(jax.tree.map(jnp.shape, first) == jax.tree.map(jnp.shape, second))


def require_fit(agent: Agent, made_for: Spaces, spaces: Spaces) -> None:
    """Raises unless parameters that were made for one pair of spaces also work in another."""
    if not same_shapes(param_shapes(agent, made_for), param_shapes(agent, spaces)):
        raise SymlaError(
            f"{type(agent).__name__} was made for {made_for} and cannot run with {spaces}. "
            "Valid choices: spaces of the first size, the Padded wrapper to bring "
            "environments to one size, or SymLA, which works at any size."
        )
