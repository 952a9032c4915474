"""Peers without a network: the linear bandit rules, and tabular Q-learning."""

import collections
import functools
import itertools
from typing import Any

import numpy as np

from symla.agents.bandits.linear import LinearRule, LinearThompson, LinUCB
from symla.compare.peers.units import Inputs, Normalised
from symla.compare.tasks import Env
from symla.evaluation.gymnasium_loop import live
from symla.live.learner import Learner


def _linear(
    rule: type[LinearRule], env: Env, seed: int, steps: int, inputs: Inputs, **settings: Any
) -> None:
    env = Normalised(env, inputs, scales_rewards=True)
    life = live(Learner(rule(**settings)), env, seed, guard=False)  # As for every other peer.
    collections.deque(itertools.islice(life, steps), maxlen=0)


lin_ucb = functools.partial(_linear, LinUCB)
linear_thompson = functools.partial(_linear, LinearThompson)


def q_learning(
    env: Env,
    seed: int,
    steps: int,
    learning_rate: float,
    discount: float,
    epsilon: float,
    optimism: float,
    replays: int,
) -> None:
    """Values start at `optimism` times the largest reward. Each step also replays earlier ones."""
    env, random = Normalised(env, "raw"), np.random.default_rng(seed)
    actions = int(env.action_space.n)  # type: ignore[attr-defined]
    table: dict[bytes, list[float]] = collections.defaultdict(lambda: [optimism] * actions)
    replay: list[tuple[list[float], int, float, float, list[float], list[int]]] = []
    values, peak = table[env.reset(seed=seed)[0].tobytes()], 1e-30
    for time in range(steps):
        allowed = np.flatnonzero(env.allowed).tolist()
        least = -np.inf if random.random() < epsilon else max(values[a] for a in allowed)
        choices = [action for action in allowed if values[action] >= least]
        action = choices[random.integers(len(choices))]
        observation, reward, terminated, truncated, _ = env.step(action)
        following, peak = table[observation.tobytes()], max(peak, abs(float(reward)))
        allowed = np.flatnonzero(env.allowed).tolist()
        replay.append((values, action, reward, discount * (not terminated), following, allowed))
        for index in (time, *random.integers(time + 1, size=replays)):
            row, taken, paid, weight, after, allowed = replay[index]
            best = max(map(after.__getitem__, allowed))
            row[taken] += learning_rate * (paid / peak + weight * best - row[taken])
        values = table[env.reset()[0].tobytes()] if terminated or truncated else following
