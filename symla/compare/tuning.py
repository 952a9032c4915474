"""Chooses each peer's settings for each kind of task, on generated tasks alone.

Random search with successive halving. In a round, every remaining trial lives once in the same
draw of each generated family. Scores are put on a scale from a draw's worst trial to its best.
"""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np

from symla.compare import contenders
from symla.compare._needs import require
from symla.compare.measuring import seed_of
from symla.compare.peers import PEERS, LogUniform
from symla.compare.tasks import Env, Kind
from symla.compare.workers import Workers
from symla.environments import (
    ClusterBandit,
    Maze,
    PayoffBandit,
    RandomGraph,
    RotorSystem,
    SpringSystem,
)
from symla.environments.adapters.as_gymnasium import AsGymnasium
from symla.environments.base import Environment
from symla.runtime import locks, machine, storage

TUNING_VERSION = 1
FAMILIES: dict[Kind, tuple[Environment, ...]] = {
    "bandit": (
        PayoffBandit(48, 8, "clusters", drifting=0.0),
        PayoffBandit(16, 6, "linear", drifting=0.0),
        ClusterBandit(32, 8, 24),
    ),
    "table": (Maze(16), Maze(40), RandomGraph(20)),
    "control": (
        SpringSystem(aim="survive"),
        SpringSystem(aim="escape", levels=3),
        SpringSystem(aim="hold", levels=3),
    ),
    "continuous": (
        SpringSystem(aim="survive", levels=None),
        RotorSystem(levels=None),
        SpringSystem(aim="steer", levels=None, forces=2),
    ),
}


def tune(
    peers: Sequence[str],
    folder: Path,
    lifetime: int,
    trials: int = 20,
    seed: int = 0,
    workers: int | None = None,
) -> Path:
    """Resumes the searches in `folder`, and returns the file of the chosen settings."""
    require(need for name in peers for need in PEERS[name].needs)
    with storage.writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    path, chosen = folder / "tuned.json", {}
    with locks.holding(folder), Workers(workers) as pool:
        for name in peers:
            chosen[name] = {
                kind: _Search(name, kind, lifetime, trials, seed, folder).run(pool)
                for kind in PEERS[name].kinds
            }
        made_by = {"lifetime": lifetime, "trials": trials, "seed": seed}
        storage.supersede_unless_made_by(made_by, path)
        earlier = contenders.read_tuned(path)["settings"] if path.exists() else {}
        header = storage.stamp("tuned-peers", contenders.TUNED_VERSION) | made_by
        storage.write_json(path, header | {"settings": earlier | chosen})
    return path


def draw_trials(name: str, count: int, seed: int) -> list[dict[str, Any]]:
    random, search = np.random.default_rng([seed, *name.encode()]), PEERS[name].search

    def draw(choices: list[Any] | LogUniform) -> Any:
        if isinstance(choices, LogUniform):
            return float(f"{np.exp(random.uniform(*np.log(choices))):.2g}")
        return choices[random.integers(len(choices))]

    drawn = [{key: draw(choices) for key, (_, choices) in search.items()} for _ in range(count - 1)]
    return [PEERS[name].usual, *drawn]


def merits(scores: np.ndarray) -> np.ndarray:
    """From [trials, lives], where NaN marks a life that diverged, to a number for each trial."""
    worst = np.nan_to_num(np.fmin.reduce(scores))
    scores = np.where(np.isnan(scores), worst, scores) - worst
    return (scores / np.maximum(scores.max(0), 1e-30)).mean(1)


class _Search:
    def __init__(
        self, name: str, kind: Kind, lifetime: int, trials: int, seed: int, folder: Path
    ) -> None:
        self.name, self.kind, self.lifetime, self.seed = name, kind, lifetime, seed
        self.trials, self.path = draw_trials(name, trials, seed), folder / f"{name}-{kind}.json"
        self.made_by = {
            "peer": name,
            "families": [family.label for family in FAMILIES[kind]],
            "lifetime": lifetime,
            "seed": seed,
            "trials": [contenders.peer(name, trial).identity for trial in self.trials],
        }
        storage.supersede_unless_made_by(self.made_by, self.path)
        self.scores: list[dict[str, float | None]] = [{} for _ in self.trials]  # By life.
        if self.path.exists():
            self.scores = storage.read_json(self.path, "tuning", TUNING_VERSION)["scores"]

    def run(self, pool: Workers) -> dict[str, Any]:
        remaining, families = list(range(len(self.trials))), FAMILIES[self.kind]
        # Peers without a network are quick, so each of their rounds has more draws.
        lives, each_round = 0, len(families) * (1 if PEERS[self.name].is_slow else 3)
        while len(remaining) > 1:
            lives += each_round
            jobs = {
                (trial, str(life)): functools.partial(self._score, trial, life)
                for life in range(lives)
                for trial in remaining
                if str(life) not in self.scores[trial]
            }
            for (trial, life), score in pool.run(jobs, f"{self.name}, {self.kind}"):
                self.scores[trial][life] = score
                self._store()
            table = [[self.scores[trial][str(n)] for n in range(lives)] for trial in remaining]
            order = np.argsort(-merits(np.array(table, np.float64)), kind="stable")
            remaining = [remaining[place] for place in order[: -(-len(order) // 3)]]
        self._store(chosen=remaining[0])
        return self.trials[remaining[0]]

    def _score(self, trial: int, life: int) -> float | None:
        families = FAMILIES[self.kind]
        env = _Scored(AsGymnasium(families[life % len(families)]), self.kind == "bandit")
        try:
            contender = contenders.peer(self.name, self.trials[trial])
            contender.live(env, seed_of(self.seed, life), self.lifetime)
        except ValueError as error:  # PyTorch refuses a distribution whose parameters are NaN.
            if "invalid values" not in str(error):
                raise
            return None
        score = sum(env.scores[: self.lifetime])
        return round(score, 2) if np.isfinite(score) else None

    def _store(self, **outcome: int) -> None:
        content = self.made_by | {"hardware": machine.processor(), "scores": self.scores} | outcome
        storage.write_json(self.path, storage.stamp("tuning", TUNING_VERSION) | content)


class _Scored(gymnasium.Wrapper[Any, Any, Any, Any]):
    def __init__(self, env: Env, ends_every_step: bool) -> None:
        super().__init__(env)
        self.ends_every_step = ends_every_step
        self.scores: list[float] = []

    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = self.env.step(action)
        self.scores.append(info["score"])
        return observation, reward, terminated or self.ends_every_step, truncated, info
