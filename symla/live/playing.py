"""The loop of an agent in a Gymnasium environment, or of many in a vector environment."""

import logging
import sys
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import gymnasium
import jax
import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper

from symla.core.errors import SymlaError, unknown
from symla.live.agent import LiveAgent
from symla.live.vector import LiveAgents


class Episode(NamedTuple):
    """An episode's return and its number of steps."""

    total_reward: float
    length: int


class Episodes(list[Episode]):
    """The episodes that ended, in the order in which they did.

    `lives` says which life of a vector environment each belongs to. `unfinished` has, for each
    life, the episode that the last step cut off.
    """

    def __init__(self) -> None:
        super().__init__()
        self.lives: list[int] = []
        self.unfinished: list[Episode] = []

    @property
    def returns(self) -> np.ndarray:
        return np.array([episode.total_reward for episode in self])

    @property
    def lengths(self) -> np.ndarray:
        return np.array([episode.length for episode in self], int)


def play(
    agent: LiveAgent | LiveAgents,
    env: gymnasium.Env[Any, Any] | VectorEnv,
    steps: int = 2000,
    seed: int | None = None,
    deterministic: bool = False,
    progress: bool | None = None,
) -> Episodes:
    """Resets `env` with `seed`, steps it `steps` times, and returns the episodes.

    Masks are read from `info["action_mask"]`. The agent goes on from what it knew, and keeps what
    it learns. There is a progress bar in a terminal or a notebook, or as `progress` says.
    """
    _check(agent, env, steps)
    agent.interrupt()
    episodes, rounds = Episodes(), _counting(steps, progress)
    if isinstance(agent, LiveAgents):
        _play_many(agent, env, rounds, seed, deterministic, episodes)
        return episodes
    observation, info = env.reset(seed=seed)
    outcome, total, length = (0.0, False, False), 0.0, 0
    for _ in rounds:
        action = agent.step(observation, *outcome, info.get("action_mask"), None, deterministic)
        observation, reward, terminated, truncated, info = env.step(action)
        outcome = reward, bool(terminated or truncated), bool(truncated and not terminated)  # type: ignore[assignment]
        total, length = total + float(reward), length + 1
        if outcome[1]:
            episodes.append(Episode(total, length))
            episodes.lives.append(0)
            (observation, info), total, length = env.reset(), 0.0, 0
    episodes.unfinished = [Episode(total, length)]
    if steps:
        agent.finish(outcome[0], outcome[1] and not outcome[2])
    return episodes


def _play_many(
    agents: LiveAgents, env: Any, rounds: Iterable[int], seed: Any, mode: bool, episodes: Episodes
) -> None:
    autoreset = agents.autoreset_mode = _autoreset_mode(env, agents.autoreset_mode)
    observations, info = env.reset(seed=seed)
    masks, terminated = _masks(info, len(agents)), np.zeros(len(agents), bool)
    rewards, totals, lengths = np.zeros((3, len(agents)))
    dones, has_stepped = terminated, False
    for _ in rounds:
        mask = _batched(masks, agents.action_space)
        actions = agents.step(observations, rewards, dones, dones & ~terminated, mask, None, mode)
        counts = ~dones | (autoreset != AutoresetMode.NEXT_STEP)
        observations, rewards, terminated, truncated, info = env.step(actions)
        terminated, has_stepped = np.asarray(terminated, bool), True
        masks = _masks(info, len(agents))
        dones = terminated | np.asarray(truncated, bool)
        totals, lengths = totals + counts * np.asarray(rewards), lengths + counts
        for life in np.flatnonzero(dones).tolist():
            episodes.append(Episode(float(totals[life]), int(lengths[life])))
            episodes.lives.append(life)
        totals[dones] = lengths[dones] = 0
        if autoreset == AutoresetMode.DISABLED and dones.any():
            observations, info = env.reset(options={"reset_mask": dones.copy()})
            pairs = zip(dones, _masks(info, len(agents)), masks, strict=True)
            masks = [new if is_done else old for is_done, new, old in pairs]
    episodes.unfinished = [Episode(float(t), int(n)) for t, n in zip(totals, lengths, strict=True)]
    if has_stepped:
        agents.finish(rewards, terminated)


def _autoreset_mode(env: VectorEnv, given: AutoresetMode) -> AutoresetMode:
    stated = _stated_mode(env)
    if stated is None:
        if given == AutoresetMode.SAME_STEP:  # The default, so perhaps nobody chose it.
            logging.getLogger("symla").warning(
                "This vector environment states no autoreset mode, so `play` takes the agents' "
                "SameStep. To state one, set `env.autoreset_mode = 'NextStep'` or 'SameStep'."
            )
        return given
    try:
        return AutoresetMode(stated)
    except ValueError:
        modes = [mode.value for mode in AutoresetMode]
        raise unknown("autoreset mode of the environment", str(stated), modes) from None


def _stated_mode(env: VectorEnv) -> Any:
    """The attribute comes first: Gymnasium shares `metadata` between environments of a class."""
    own, listed = getattr(env, "autoreset_mode", None), env.metadata.get("autoreset_mode")
    if not isinstance(env, VectorWrapper):
        return own or listed
    if any(cls.__module__.startswith("gymnasium.wrappers") for cls in type(env).__mro__):
        own = None  # These copy it from the shared metadata.
    is_changed = listed != env.env.metadata.get("autoreset_mode")
    return own or (listed if is_changed else None) or _stated_mode(env.env)


def _masks(info: Any, count: int, key: str = "action_mask") -> list[Any]:
    """Each life's mask, or None if its `info` had none."""
    if isinstance(info, Sequence):  # As under DictInfoToList.
        return [own.get(key) for own in info]
    masks = info.get(key)
    if masks is None:
        return [None] * count
    if isinstance(masks, dict):
        names = [name for name in masks if name not in {f"_{other}" for other in masks}]
        parts = {name: _masks(masks, count, name) for name in names}
        masks = [{name: parts[name][life] for name in names} for life in range(count)]
    if f"_{key}" not in info:
        return list(masks)
    return [mask if given else None for mask, given in zip(masks, info[f"_{key}"], strict=True)]


def _batched(masks: list[Any], space: Any) -> Any:
    """One mask for `agents.step`, in which a life that has none may do anything."""
    given = [mask for mask in masks if mask is not None]
    if not given:
        return None
    if isinstance(space, spaces.Dict) and all(isinstance(mask, dict) for mask in given):
        return {
            name: _batched([(mask or {}).get(name) for mask in masks], space.spaces.get(name))
            for name in {name for mask in given for name in mask}
        }
    if isinstance(space, spaces.Tuple) and all(len(mask) == len(space) for mask in given):
        rows = [(None,) * len(space) if mask is None else mask for mask in masks]
        return tuple(_batched([row[i] for row in rows], part) for i, part in enumerate(space))
    if len(given) == len(masks):
        return masks
    free = 2 if isinstance(space, spaces.MultiBinary) else 1  # There, 0 and 1 force a value.
    anything = jax.tree.map(lambda part: np.full(np.shape(part), free), given[0])
    return [anything if mask is None else mask for mask in masks]


def _check(agent: Any, env: Any, steps: Any) -> None:
    if not isinstance(agent, LiveAgent | LiveAgents):
        raise SymlaError("`play` takes an agent. Make one with `learner.agent(...)`.")
    if not hasattr(env, "reset"):
        raise SymlaError(f"`play` takes an environment, as `gymnasium.make` gives, not {env!r}.")
    if not hasattr(steps, "__index__") or steps < 0:
        raise SymlaError(f"`steps` must be a whole number of at least 0, not {steps!r}.")
    count = env.num_envs if isinstance(env, VectorEnv) else None
    if count != getattr(agent, "count", None):
        raise SymlaError(
            "Use `learner.agent(env.observation_space, env.action_space)` for this environment."
            if count is None
            else "Use `learner.agents(env.single_observation_space, env.single_action_space, "
            f"count={count})` for this vector environment."
        )


def _counting(steps: int, progress: bool | None) -> Iterable[int]:
    if not (sys.stderr.isatty() or "ipykernel" in sys.modules if progress is None else progress):
        return range(steps)
    from rich.console import Console
    from rich.progress import track

    return track(range(steps), "Playing", console=Console(stderr=True))
