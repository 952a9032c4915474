"""The algorithms that learners are compared with, and the settings that tuning may choose from."""

import json
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from symla.compare._needs import Need, Package
from symla.compare.peers import _psrl, _vowpal_wabbit, bootstrapped_dqn, libraries, simple
from symla.compare.tasks import Kind


class LogUniform(NamedTuple):
    low: float
    high: float


class Peer(NamedTuple):
    """`search` has, for each setting, its first value, and a list or a range to draw from."""

    train: Callable[..., None]  # From an environment, a seed, a number of steps and the settings.
    kinds: tuple[Kind, ...]
    search: Mapping[str, tuple[Any, list[Any] | LogUniform]]
    package: str | None = None
    is_slow: bool = True

    @property
    def usual(self) -> dict[str, Any]:
        return {name: first for name, (first, _) in self.search.items()}

    @property
    def needs(self) -> tuple[Need, ...]:
        return (Package(self.package),) if self.package else ()

    def unmet(self, setting: str, value: Any) -> str | None:
        """What the setting must be, unless the value is that. Numbers may leave the search."""
        first, drawn = self.search[setting]
        if isinstance(first, bool | str):
            return None if value in (first, *drawn) else f"one of {json.dumps(drawn)}"
        if isinstance(first, list):
            is_sizes = isinstance(value, list) and all(type(n) is int and n > 0 for n in value)
            return None if is_sizes else "a list of layer sizes"
        if isinstance(first, int):
            return None if type(value) is int and value >= 0 else "a whole number from 0"
        return None if type(value) in (int, float) and math.isfinite(value) else "a finite number"


_INPUTS = {"inputs": ("standard", ["standard", "peak"])}
_DISCOUNTS = (0.98, [0.9, 0.95, 0.98, 0.99])
_LINEAR = _INPUTS | {"ridge": (1.0, LogUniform(0.1, 30))}

# The first trials are the settings that are usual for small tasks, cut to a short life.
PEERS = {
    "LinUCB": Peer(
        simple.lin_ucb,
        ("bandit",),
        _LINEAR | {"exploration": (1.0, LogUniform(0.05, 2))},
        is_slow=False,
    ),
    "LinearThompson": Peer(
        simple.linear_thompson,
        ("bandit",),
        _LINEAR | {"exploration": (0.25, LogUniform(0.02, 1))},
        is_slow=False,
    ),
    "VowpalWabbit": Peer(
        _vowpal_wabbit.train,
        ("bandit",),
        _INPUTS
        | {
            "explorer": ("epsilon", ["epsilon", "squarecb", "squarecb", "bag", "cover"]),
            "epsilon": (0.05, LogUniform(0.005, 0.1)),
            "gamma_scale": (10.0, LogUniform(3, 1000)),
            "learning_rate": (0.5, LogUniform(0.02, 3)),
            "power_t": (0.5, [0.0, 0.5, 0.5]),
        },
        "vowpalwabbit",
        is_slow=False,
    ),
    "QLearning": Peer(
        simple.q_learning,
        ("table",),
        {
            "learning_rate": (0.5, LogUniform(0.1, 1)),
            "discount": _DISCOUNTS,
            "epsilon": (0.1, LogUniform(0.002, 0.2)),
            "optimism": (0.0, [0.0, 0.1, 0.3, 1.0]),
            "replays": (0, [0, 5, 20]),
        },
        is_slow=False,
    ),
    "PSRL": Peer(
        _psrl.train,
        ("table",),
        {
            "discount": _DISCOUNTS,
            "period": (50, [10, 30, 100]),
            "prior_visits": (1.0, LogUniform(0.01, 1)),
            "prior_reward": (0.0, [0.0, 0.1, 0.3, 1.0]),
            "reward_spread": (1.0, LogUniform(0.01, 1)),
        },
        is_slow=False,
    ),
    "PPO": Peer(
        libraries.ppo,
        ("bandit", "table", "control", "continuous"),
        _INPUTS
        | {
            "learning_rate": (0.003, LogUniform(3e-4, 2e-2)),
            "n_steps": (128, [32, 64, 128, 256]),
            "n_epochs": (10, [4, 10, 20]),
            "gamma": _DISCOUNTS,
            "gae_lambda": (0.8, [0.8, 0.95]),
            "ent_coef": (0.0, [0.0, 0.01, 0.05]),
            "clip_range": (0.2, [0.2, 0.4]),
            "net_arch": ([64, 64], [[], [64], [64, 64]]),
            "log_std_init": (0.0, [0.0, -1.0]),
        },
        "stable_baselines3",
    ),
    "DQN": Peer(
        libraries.dqn,
        ("bandit", "table", "control"),
        _INPUTS
        | {
            "learning_rate": (0.003, LogUniform(3e-4, 1e-2)),
            "learning_starts": (50, [10, 50, 150]),
            "batch_size": (64, [32, 64, 128]),
            "train_freq": (1, [1, 1, 2]),
            "target_update_interval": (10, [1, 10, 50]),
            "gamma": _DISCOUNTS,
            "n_steps": (3, [1, 3, 5]),
            "exploration_fraction": (0.1, LogUniform(0.02, 0.4)),
            "exploration_final_eps": (0.02, [0.0, 0.02, 0.05]),
            "net_arch": ([64, 64], [[64], [256], [64, 64]]),
        },
        "stable_baselines3",
    ),
    "BootstrappedDQN": Peer(
        bootstrapped_dqn.train,
        ("bandit", "table", "control"),
        _INPUTS
        | {
            "learning_rate": (0.001, LogUniform(3e-4, 1e-2)),
            "ensemble": (20, [10]),
            "batch_size": (128, [32, 64]),
            "prior_scale": (5.0, LogUniform(0.3, 10)),
            "discount": (0.99, _DISCOUNTS[1]),
            "target_period": (4, [1, 4, 16]),
            "mask_probability": (1.0, [0.5, 1.0]),
            "epsilon": (0.0, [0.0, 0.0, 0.03]),
        },
    ),
    "SAC": Peer(
        libraries.sac,
        ("continuous",),
        _INPUTS
        | {
            "learning_rate": (0.001, LogUniform(5e-4, 1e-2)),
            "learning_starts": (100, [20, 100]),
            "gradient_steps": (20, [2, 5, 10]),
            "droq": (True, [False, True]),
            "gamma": _DISCOUNTS,
            "tau": (0.005, LogUniform(0.005, 0.05)),
            "ent_coef": ("auto", ["auto", "auto_0.1", "auto_0.01"]),
        },
        "sbx",
    ),
}
