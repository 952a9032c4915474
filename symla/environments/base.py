"""The interface of environments: a task for each lifetime, and episodes within it."""

import abc
import functools
from typing import Any, ClassVar, NamedTuple

import gymnasium
import jax
from jax.typing import ArrayLike

from symla.core.registry import Registry
from symla.core.settings import Settings, defaults
from symla.core.spaces import PyTree, Spaces


class Step(NamedTuple):
    """What an action led to. The agent sees the flat `observation`, [A], and the `reward`.

    Meta-training maximises `score`, which is by default the reward. `feedback`, [B], is shown to
    the agent in place of its own action.
    """

    observation: jax.Array
    reward: ArrayLike
    terminated: ArrayLike = False
    truncated: ArrayLike = False
    score: ArrayLike | None = None
    feedback: jax.Array | None = None

    @property
    def effective_score(self) -> ArrayLike:
        return self.reward if self.score is None else self.score


class Advice(NamedTuple):
    """What an oracle that knows the task would do.

    `action`, [B], is the probability of each action, or a vector within the bounds. `weight` is
    that of this step in the loss; make it 0 where the oracle has no answer.
    """

    action: jax.Array
    weight: ArrayLike = 1.0


class Signals(NamedTuple):
    """What an environment shows, so that a learner trained there can tell when it is elsewhere."""

    rewards: tuple[float, ...]  # Every value that occurs; empty if there are many.
    largest_observation: float  # A generous bound on the magnitude.
    has_context: bool = True  # Whether the observation ever changes.


class Environment(Settings, abc.ABC):
    """Pure functions. `step` does not reset: the lifetime loop does, when an episode ends."""

    score_meaning: ClassVar[str] = "reward"

    @property
    @abc.abstractmethod
    def observation_space(self) -> gymnasium.Space[Any]:
        """A Gymnasium space. Flattened, it has the A inputs."""

    @property
    @abc.abstractmethod
    def action_space(self) -> gymnasium.Space[Any]:
        """A `Discrete` of B actions, or a `Box` of B values."""

    def draw_task(self, key: jax.Array) -> PyTree:
        """What stays fixed for a lifetime, such as arm payouts or a permutation."""
        return ()

    @abc.abstractmethod
    def reset(self, task: PyTree, key: jax.Array) -> tuple[PyTree, jax.Array]:
        """Returns the first state of an episode and its observation, flattened to [A]."""

    def next_episode(self, task: PyTree, state: PyTree, key: jax.Array) -> tuple[PyTree, jax.Array]:
        """`reset` after an episode that ended in `state`, for what outlasts it, such as a clock."""
        return self.reset(task, key)

    @abc.abstractmethod
    def step(
        self, task: PyTree, state: PyTree, action: jax.Array, key: jax.Array
    ) -> tuple[PyTree, Step]:
        """`action` is an index counted from 0, or a vector, [B], within the bounds."""

    def advise(self, task: PyTree, state: PyTree) -> Advice | None:
        """An oracle's next action, if there is one. `Imitation` reads it; the agent never does."""
        return None

    def best_score(self, task: PyTree) -> jax.Array | None:
        """The score of a step for an agent that knows the task, where that defines a regret."""
        return None

    def unwrap(self, task: PyTree) -> tuple["Environment", PyTree]:
        """The innermost environment and its part of the task."""
        return self, task

    @property
    def signals(self) -> Signals | None:
        return None

    @property
    def as_tested(self) -> "Environment":
        """Without any setting that only lowers the noise of meta-training."""
        return self

    @property
    def reaches_outside(self) -> bool:
        """Whether its settings name something to import, read or download."""
        return False

    @functools.cached_property
    def spaces(self) -> Spaces:
        """The sizes and bounds of the two spaces, as an agent is told them."""
        return Spaces.of(self.observation_space, self.action_space)

    @property
    def score_name(self) -> str:
        return self.score_meaning

    @property
    def label(self) -> str:
        """The name, with the settings that are not at their defaults."""
        usual = defaults(type(self))
        parts = [
            value.label if isinstance(value, Environment) else f"{name}={value}"
            for name, value in self.values().items()
            if name not in usual or value != usual[name]
        ]
        return type(self).__name__ + (f"({', '.join(parts)})" if parts else "")


ENVIRONMENTS = Registry("environment", Environment)  # type: ignore[type-abstract]
