"""Lets a life go on until its last episode ends, whoever drives the environment."""

import contextlib
from collections.abc import Callable
from typing import Any

import gymnasium

from symla.compare._task import Env
from symla.evaluation.gymnasium_loop import Transition, goes_on

# Peers size their buffers for the longest life, and a time limit can be as good as endless.
_MOST_OVERTIME = 100_000


class _LifeOver(Exception):
    pass


class Recorded(gymnasium.Wrapper[Any, Any, Any, Any]):
    def __init__(self, env: Env) -> None:
        super().__init__(env)
        self.transitions: list[Transition] = []

    def step(self, action: Any) -> Any:
        _, reward, terminated, truncated, _ = outcome = self.env.step(action)
        done = bool(terminated or truncated)
        self.transitions.append(Transition(float(reward), bool(terminated), done))
        return outcome


class _Overtime(Recorded):
    def __init__(self, env: Env, lifetime: int) -> None:
        super().__init__(env)
        self.steps_before_overtime = lifetime
        self.time_limit = min((env.spec and env.spec.max_episode_steps) or 0, _MOST_OVERTIME)

    def step(self, action: Any) -> Any:
        outcome = super().step(action)
        if not goes_on(self.transitions, self.steps_before_overtime, self.time_limit):
            raise _LifeOver  # A library's loop has no other way out.
        return outcome


def played_out(
    live: Callable[[Env, int, int], list[Transition]], env: Env, seed: int, lifetime: int
) -> list[Transition]:
    """The life's steps, and then the rest of its last episode, as `symla eval` has them."""
    overtime = _Overtime(env, lifetime)
    with contextlib.suppress(_LifeOver):
        return live(overtime, seed, lifetime + (overtime.time_limit or lifetime))
    return overtime.transitions


def lifetime_of(env: Env, steps: int) -> int:
    """What a schedule should span, in a life of at most `steps`."""
    name = "steps_before_overtime"
    return env.get_wrapper_attr(name) if env.has_wrapper_attr(name) else steps
