"""The held-out suite. Do not read this file while making a learner: see docs/held_out.md."""

import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np

from symla.compare import datasets
from symla.compare._needs import Package
from symla.compare._task import Env, Kind, Task
from symla.core.errors import import_extra

_EXTRA = "held-out"
DRAW_SEED = 2026
GROUPS = {
    "bandit": ("letters", "soybean", "splice_junctions", "vehicles"),
    "discrete": ("deep_sea_treasure", "door_key", "motor_switching", "fruit_tree"),
    "continuous": ("walker", "pusher", "ant", "motor_currents"),
    "obscured": ("higher_lower", "moving_obstacles", "lane_keeping", "reservoir"),
}


def draw_halves() -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Each gets two tasks of each group."""
    random = np.random.RandomState(DRAW_SEED)  # Unlike a Generator's, its stream never changes.
    drawn = [random.permutation(sorted(names)).tolist() for names in GROUPS.values()]
    first = tuple(name for names in drawn for name in names[:2])
    return first, tuple(name for names in drawn for name in names[2:])


def catalogue(mlbench_folder: Path) -> dict[str, Task]:
    def table(name: str, label: str) -> Task:
        make = functools.partial(datasets.coded_table, mlbench_folder, name, label)
        return Task(make, kind="bandit", needs=datasets.mlbench_needs(mlbench_folder, name))

    def task(kind: Kind, module: str, make: Callable[..., Env], name: str, **options: Any) -> Task:
        needs = (Package(module, _EXTRA),)
        return Task(functools.partial(make, name, **options), kind=kind, needs=needs)

    motor, objectives = "gym_electric_motor", "mo_gymnasium"
    return {
        "letters": table("LetterRecognition", "lettr"),
        "soybean": table("Soybean", "Class"),
        "splice_junctions": table("DNA", "Class"),
        "vehicles": table("Vehicle", "Class"),
        "deep_sea_treasure": task("table", objectives, _summed, "deep-sea-treasure-concave-v0"),
        "door_key": task("table", "minigrid", _minigrid, "MiniGrid-DoorKey-5x5-v0"),
        "motor_switching": task("control", motor, _motor, "Finite-CC-PMSM-v0"),
        "fruit_tree": task("table", objectives, _summed, "fruit-tree-v0"),
        "walker": task("continuous", "mujoco", _plain, "Walker2d-v5"),
        "pusher": task("continuous", "mujoco", _plain, "Pusher-v5"),
        "ant": task("continuous", "mujoco", _plain, "Ant-v5"),
        "motor_currents": task("continuous", motor, _motor, "Cont-CC-PMSM-v0"),
        "higher_lower": task("table", "popgym", _plain, "popgym:popgym-HigherLowerEasy-v0"),
        "moving_obstacles": task(
            "table", "minigrid", _minigrid, "MiniGrid-Dynamic-Obstacles-5x5-v0"
        ),
        "lane_keeping": task("continuous", "highway_env", _plain, "highway_env:lane-keeping-v0"),
        "reservoir": task(
            "continuous", objectives, _summed, "water-reservoir-v0", normalized_action=True
        ),
    }


def _plain(name: str, seed: int, **options: Any) -> Env:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*precision lowered")
        # Gymnasium's checker warns of vector rewards, and of readings beyond their nominal bounds.
        return gymnasium.make(name, disable_env_checker=True, **options)


def _summed(name: str, seed: int, **options: Any) -> Env:
    """Every objective weighs 1."""
    wrappers = import_extra("mo_gymnasium.wrappers", _EXTRA)
    return wrappers.LinearReward(_plain(f"mo_gymnasium:{name}", seed, **options))


def _minigrid(name: str, seed: int) -> Env:
    """The agent's own view, without the mission's text."""
    return import_extra("minigrid.wrappers", _EXTRA).ImgObsWrapper(_plain(f"minigrid:{name}", seed))


def _motor(name: str, seed: int) -> Env:
    return _SeededEpisodes(_plain(f"gym_electric_motor:{name}", seed, visualization=()))


class _SeededEpisodes(gymnasium.Wrapper[Any, Any, Any, Any]):
    """For a task that seeds itself from the system's entropy whenever `reset` is given no seed."""

    _seeds: np.random.Generator | None = None

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        if seed is not None or self._seeds is None:
            self._seeds = np.random.default_rng(seed)
        return self.env.reset(seed=int(self._seeds.integers(2**31)), options=options)
