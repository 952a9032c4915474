"""Gives a peer flat, normalised inputs and plain actions, whatever the task's own spaces are."""

from typing import Any, Literal

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Discrete

from symla.compare.tasks import Env
from symla.core.errors import SymlaError
from symla.core.spaces import vector_space
from symla.live import conversion
from symla.live.numbers import as_flags

Inputs = Literal["standard", "peak", "raw"]
CLIP = 5.0


def suits(space: gymnasium.Space[Any]) -> bool:
    return isinstance(space, Discrete) or (isinstance(space, Box) and space.is_bounded())


class Normalised(gymnasium.Wrapper[Any, Any, Any, Any]):
    """Actions count from 0, or lie in [-1, 1]. All statistics are those of the life so far.

    'standard' inputs have mean 0 and variance 1. 'peak' divides each by its largest magnitude,
    which keeps zeros and one-hot codes. Rewards can be divided by their largest magnitude too.
    """

    def __init__(self, env: Env, inputs: Inputs, scales_rewards: bool = False) -> None:
        super().__init__(env)
        size, actions = gymnasium.spaces.flatdim(env.observation_space), env.action_space
        self.observation_space = vector_space(size)
        outputs = gymnasium.spaces.flatdim(actions)
        self.action_space = (
            vector_space(outputs, 1) if isinstance(actions, Box) else Discrete(outputs)
        )
        self._encode, self._decode = (
            conversion.encoder(env.observation_space),
            conversion.decoder(actions),
        )
        self._inputs, self._scales_rewards = inputs, scales_rewards
        self._mean, self._squares, self._peak = np.zeros((3, size))
        self._count, self._reward_peak = 0, 0.0
        self.allowed = np.ones(outputs, bool)  # By the latest `info["action_mask"]`.

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, Any]:
        observation, info = self.env.reset(seed=seed, options=options)
        return self._show(observation), self._read_mask(info, is_last=False)

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, Any]:
        action, space = np.ravel(action), self.env.action_space
        if isinstance(space, Box):
            action = space.low.ravel() + (action + 1) / 2 * (space.high - space.low).ravel()
        observation, given, terminated, truncated, info = self.env.step(self._decode(action))
        reward, info = float(given), self._read_mask(info, terminated or truncated)
        self._reward_peak = max(self._reward_peak, abs(reward))
        if self._scales_rewards and reward:
            reward /= self._reward_peak
        return self._show(observation), reward, bool(terminated), bool(truncated), info

    def _read_mask(self, info: dict[str, Any], is_last: bool) -> dict[str, Any]:
        """An episode's last state may allow nothing, since no action is due there."""
        mask = info.get("action_mask")
        if mask is not None and isinstance(self.action_space, Box):
            raise SymlaError("The action_mask must be None: only discrete actions can be masked.")
        allowed = as_flags(True if mask is None else mask, self.allowed.shape, "action_mask")
        if not (allowed.any() or is_last):
            raise SymlaError("The action_mask allows no action. Leave at least one entry True.")
        self.allowed = allowed if allowed.any() else ~allowed
        return {} if mask is None else {"action_mask": self.allowed}

    def _show(self, observation: Any) -> np.ndarray:
        x = self._encode(observation)
        if self._inputs == "peak":
            self._peak = np.maximum(self._peak, np.abs(x))
            x = x / np.maximum(self._peak, 1e-30)
        elif self._inputs == "standard":
            self._count += 1
            deviation = x - self._mean
            self._mean += deviation / self._count
            self._squares += deviation * (x - self._mean)
            x = np.clip(
                (x - self._mean) / np.sqrt(self._squares / self._count + 1e-30), -CLIP, CLIP
            )
        return x.astype(np.float32)
