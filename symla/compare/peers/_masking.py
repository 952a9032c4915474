"""Action masks for Stable-Baselines3. Its contrib package has them for PPO, but not for DQN.

The mask rides at the end of the observation, so that the library's buffers keep it. The networks
do not see it, and their outputs for forbidden actions are overwritten.
"""

from typing import Any

import gymnasium
import numpy as np
import torch
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.vec_env import VecNormalize

from symla.compare.peers.units import Normalised
from symla.core.spaces import vector_space

_NEVER = -1e9  # Finite, so that a probability of 0 times its logarithm is 0.


class _AllowedActions(gymnasium.spaces.Discrete):
    """DQN explores by sampling its action space."""

    allowed: np.ndarray

    def sample(self, mask: Any = None, probability: Any = None) -> Any:
        return super().sample(None if self.allowed.all() else self.allowed.astype(np.int8))


class WithMask(gymnasium.Wrapper[Any, Any, Any, Any]):
    def __init__(self, env: Normalised) -> None:
        super().__init__(env)
        self._task, self.actions = env, gymnasium.spaces.flatdim(env.action_space)
        self.action_space = self._sampler = _AllowedActions(self.actions)
        inputs = gymnasium.spaces.flatdim(env.observation_space)
        self.observation_space = vector_space(inputs + self.actions)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        observation, info = self.env.reset(seed=seed, options=options)
        return self._join(observation), info

    def step(self, action: Any) -> Any:
        observation, *outcome = self.env.step(action)
        return self._join(observation), *outcome

    def _join(self, observation: np.ndarray) -> np.ndarray:
        self._sampler.allowed = self._task.allowed
        return np.concatenate([observation, self._task.allowed], dtype=np.float32)


class NormaliseAllButMask(VecNormalize):
    def normalize_obs(self, obs: Any) -> Any:
        return self._with_mask_of(obs, super().normalize_obs(obs))

    def unnormalize_obs(self, obs: Any) -> Any:
        return self._with_mask_of(obs, super().unnormalize_obs(obs))

    def _with_mask_of(self, original: np.ndarray, changed: Any) -> np.ndarray:
        actions = gymnasium.spaces.flatdim(self.action_space)
        changed[..., -actions:] = original[..., -actions:]
        return changed


class _SplitMask(BaseFeaturesExtractor):
    def __init__(self, observation_space: gymnasium.Space[Any], actions: int) -> None:
        super().__init__(observation_space, gymnasium.spaces.flatdim(observation_space) - actions)
        self._masks = torch.zeros(0)

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        self._masks = observations[:, self.features_dim :]
        return observations[:, : self.features_dim].contiguous()

    def forbid(self, head: Any, inputs: Any, outputs: torch.Tensor) -> torch.Tensor:
        return outputs.masked_fill(self._masks == 0, _NEVER)


def policy_options(env: WithMask) -> dict[str, Any]:
    arguments = {"actions": env.actions}
    return {"features_extractor_class": _SplitMask, "features_extractor_kwargs": arguments}


def obey_masks(policy: Any) -> None:
    """For a policy of PPO or DQN that was made with `policy_options`."""
    if hasattr(policy, "q_net"):
        for network in (policy.q_net, policy.q_net_target):
            network.register_forward_hook(network.features_extractor.forbid)
    else:
        policy.action_net.register_forward_hook(policy.features_extractor.forbid)
