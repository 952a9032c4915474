"""Any registered environment, a plugin's too, as a task of a comparison."""

import collections
import contextlib
import hashlib
from collections.abc import Iterable
from typing import Any

import gymnasium

from symla.compare.tasks import Env, Task, kind_of
from symla.environments import Gymnasium
from symla.environments.adapters.as_gymnasium import AsGymnasium
from symla.environments.base import Environment

_LONGEST_NAME = 80  # It becomes part of a file's name.


def of_environments(environments: Iterable[Environment]) -> dict[str, Task]:
    return {_name(environment): _task(environment) for environment in environments}


def _name(environment: Environment) -> str:
    label = environment.label
    if len(label) <= _LONGEST_NAME:
        return label
    return f"{label[:_LONGEST_NAME]}-{hashlib.sha256(label.encode()).hexdigest()[:8]}"


def _task(environment: Environment) -> Task:
    lives = _Lives(environment)
    with contextlib.closing(lives.make(0)) as env:
        return Task(lives.make, environment.score_name, lives.score, kind_of(env))


class _Lives:
    """A step's score need not follow from its reward, so those of the latest life are kept."""

    def __init__(self, environment: Environment) -> None:
        self._environment = environment
        self._scores: collections.deque[float] = collections.deque()

    def make(self, seed: int) -> Env:
        if isinstance(self._environment, Gymnasium):
            return self._environment.make()
        self._scores.clear()
        return _Noting(AsGymnasium(self._environment), self._scores)

    def score(self, reward: float, terminated: bool) -> float:
        """Asked once for each step, in order."""
        if isinstance(self._environment, Gymnasium):
            return self._environment.score(reward, terminated)
        return self._scores.popleft()


class _Noting(gymnasium.Wrapper[Any, Any, Any, Any]):
    def __init__(self, env: Env, scores: collections.deque[float]) -> None:
        super().__init__(env)
        self._scores = scores

    def step(self, action: Any) -> Any:
        outcome = self.env.step(action)
        self._scores.append(outcome[-1]["score"])
        return outcome
