"""Lifetimes in a Gymnasium environment, through the same interface that users call."""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium.spaces import Discrete
from gymnasium.wrappers import TransformObservation

from symla.agents.uniform import Random
from symla.core.errors import SymlaError
from symla.core.spaces import Spaces, vector_space
from symla.environments.adapters.gymnasium_env import Gymnasium
from symla.evaluation.results import Traces, count_bins
from symla.live import conversion
from symla.live.learner import Learner
from symla.live.numbers import as_flags
from symla.live.playing import Episode


class Transition(NamedTuple):
    reward: float
    terminated: bool
    done: bool


def run(learner: Learner, source: Gymnasium, length: int, lifetimes: int, seed: int) -> Traces:
    return run_with_episodes(learner, source, length, lifetimes, seed)[0]


def run_with_episodes(
    learner: Learner, source: Gymnasium, length: int, lifetimes: int, seed: int
) -> tuple[Traces, list[list[Episode]]]:
    """The last episode of a life is played to its end, for its return alone."""
    lives = []
    with contextlib.closing(source.make()) as plain, source.blaming_options():
        time_limit = plain.spec.max_episode_steps if plain.spec else None

        def life(index: int) -> list[Transition]:
            random = np.random.default_rng([seed, index])
            environment = shuffle(plain, random) if source.shuffled else plain
            if source.blind:
                zeros = np.zeros(source.spaces.inputs, np.float32)
                space = vector_space(len(zeros))
                environment = TransformObservation(environment, lambda _: zeros, space)
            steps = live(learner, environment, int(random.integers(2**32)))
            lived = list(itertools.islice(steps, length))
            while goes_on(lived, length, time_limit):
                lived.append(next(steps))
            lives.append(episodes_of(lived))
            return lived

        return tally(life, source.score, length, lifetimes), lives


def goes_on(lived: Sequence[Transition], length: int, time_limit: int | None) -> bool:
    """Whether a life of `length` steps, or the episode that it would cut off, has steps left.

    Without a time limit, that episode gets `length` more, unless no episode has ever ended.
    """
    if len(lived) < length:
        return True
    overtime = time_limit or length * any(step.done for step in lived)
    return not lived[-1].done and len(lived) < length + overtime


def episodes_of(steps: Sequence[Transition]) -> list[Episode]:
    ends = [time for time, step in enumerate(steps[:-1], 1) if step.done]
    parts = np.split([step.reward for step in steps], ends)
    return [Episode(float(rewards.sum()), len(rewards)) for rewards in parts]


def tally(
    life: Callable[[int], Iterable[Transition]],
    score: Callable[[float, bool], float],
    length: int,
    lifetimes: int,
) -> Traces:
    """Sums up the first `length` steps of `life(0)`, `life(1)` and so on."""
    bins = count_bins(length)
    traces = Traces(np.zeros((lifetimes, bins)), np.zeros(lifetimes), np.zeros(lifetimes), None)
    for index in range(lifetimes):
        for time, step in enumerate(itertools.islice(life(index), length)):
            traces.scores[index, time * bins // length] += score(step.reward, step.terminated)
            traces.reward[index] += step.reward
            traces.episodes[index] += step.done
    return traces


def live(
    learner: Learner, environment: gymnasium.Env[Any, Any], seed: int, guard: bool = True
) -> Iterator[Transition]:
    guard = guard and not isinstance(learner.architecture, Random)  # No value can mislead it.
    agent = learner.agent(environment.observation_space, environment.action_space, seed, guard)
    observation, info = environment.reset(seed=seed)
    step = Transition(0.0, False, False)
    while True:
        is_cut, mask = step.done and not step.terminated, info.get("action_mask")
        action = agent.step(observation, step.reward, step.done, is_cut, mask)
        observation, reward, terminated, truncated, info = environment.step(action)
        step = Transition(float(reward), bool(terminated), bool(terminated or truncated))
        yield step
        if step.done:
            observation, info = environment.reset()


def shuffle(
    environment: gymnasium.Env[Any, Any], random: np.random.Generator
) -> gymnasium.Env[Any, Any]:
    space = environment.action_space
    if not isinstance(space, Discrete):
        raise SymlaError(f"Gymnasium.shuffled needs Discrete actions, not {space}. Turn it off.")
    spaces = Spaces.of(environment.observation_space, space)
    encode = conversion.encoder(environment.observation_space)
    inputs, outputs = random.permutation(spaces.inputs), random.permutation(spaces.outputs)
    seen = TransformObservation(
        environment, lambda x: encode(x)[inputs].astype(np.float32), vector_space(spaces.inputs)
    )
    return _ShuffledActions(seen, int(space.start), outputs)


class _ShuffledActions(gymnasium.Wrapper[Any, Any, Any, Any]):
    def __init__(self, environment: gymnasium.Env[Any, Any], start: int, order: np.ndarray) -> None:
        super().__init__(environment)
        self.action_space, self._start, self._order = Discrete(len(order)), start, order

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, self._shuffle_mask(info)

    def step(self, action: Any) -> Any:
        *outcome, info = self.env.step(int(self._start + self._order[action]))
        return *outcome, self._shuffle_mask(info)

    def _shuffle_mask(self, info: dict[str, Any]) -> dict[str, Any]:
        if (mask := info.get("action_mask")) is None:
            return info
        return info | {"action_mask": as_flags(mask, self._order.shape, "mask")[self._order]}
