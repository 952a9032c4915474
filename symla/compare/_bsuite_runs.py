"""One run of a bsuite experiment, as a stream of steps that ends when its score is settled."""

import inspect
from typing import Any

import numpy as np

from symla.core.errors import import_extra

# bsuite's scoring of these fails with pandas 2 and later, so `Run` applies its rule: the share of
# bad episodes falls below a limit, from some episode on, before dithering would find the goal.
SEAS = {"deep_sea": (0.9, 0), "deep_sea_stochastic": (0.8, 100)}
_FORGIVENESS = 100  # Episodes.


class Run:
    """After its end it shows the same step again, so that it can wait for others in a batch."""

    def __init__(self, bsuite_id: str, seed: int, episodes: int | None = None) -> None:
        self._experiment = bsuite_id.partition("/")[0]
        settings = import_bsuite("sweep").SETTINGS[bsuite_id]
        self.env = _load(self._experiment, settings, seed)
        self._episodes = episodes or self.env.bsuite_num_episodes
        self._tally: dict[str, Any] = {"episode": 0, "total_return": 0.0}
        if self._experiment in SEAS:
            self._episodes = min(self._episodes, 2 ** settings["size"] + _FORGIVENESS - 1)
            self._tally["is_solved"] = False
            self.env = import_bsuite("utils.wrappers").Logging(self.env, self)
        self.observation, self.reward, self.done = self.env.reset().observation, 0.0, False

    @property
    def is_over(self) -> bool:
        return bool(self._tally["episode"] >= self._episodes or self._tally.get("is_solved"))

    @property
    def row(self) -> dict[str, Any]:
        """As in bsuite's log."""
        return {k: np.asarray(x).item() for k, x in (self._tally | self.env.bsuite_info()).items()}

    def step(self, action: int) -> None:
        if self.is_over:
            return
        step = self.env.step(action)
        self.reward, self.done = float(step.reward), step.last()
        self._tally["total_return"] += self.reward
        self._tally["episode"] += self.done
        self.observation = (self.env.reset() if self.done else step).observation

    def write(self, row: dict[str, Any]) -> None:
        """bsuite calls this at the episodes that it logs, and scores only those."""
        limit, first = SEAS[self._experiment]
        if row["episode"] >= first and row["total_bad_episodes"] / row["episode"] < limit:
            self._tally["is_solved"] = True


def import_bsuite(module: str) -> Any:
    return import_extra(f"bsuite.{module}", "compare")


def _load(experiment: str, settings: dict[str, Any], seed: int) -> Any:
    """The sweep leaves most seeds as None, which draws them from the operating system."""
    load = import_bsuite("bsuite").EXPERIMENT_NAME_TO_ENVIRONMENT[experiment]
    if experiment in SEAS:  # The stochastic one's own loader takes no seed.
        load = import_bsuite("environments.deep_sea").DeepSea
        settings = settings | {"deterministic": experiment == "deep_sea"}
    own = inspect.signature(load).parameters.get("seed")
    if own is not None and settings.get("seed", own.default) is None:
        settings = settings | {"seed": seed}
    return load(**settings)
