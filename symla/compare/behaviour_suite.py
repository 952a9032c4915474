"""Seven experiments of DeepMind's bsuite, at their full length and by their own scoring."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete

from symla.compare.contenders import open_learner
from symla.compare.running import label_agents
from symla.compare.workers import Workers
from symla.core.errors import import_extra, unknown
from symla.core.spaces import vector_space
from symla.evaluation.results import Estimate, Table
from symla.live.learner import Learner
from symla.runtime import locks, machine, storage

BSUITE_VERSION = 1
EXPERIMENTS = (
    *("bandit", "bandit_noise", "bandit_scale"),
    *("catch", "catch_noise", "catch_scale", "discounting_chain"),
)
_RUNS_AT_ONCE = 10  # One call steps them all, which costs far less than a call for each.


def run(
    agents: Sequence[str],
    experiments: Sequence[str],
    folder: Path,
    seed: int = 0,
    workers: int | None = None,
    recompute: bool = False,
) -> Table:
    """Stores runs as they end, and resumes from there."""
    for name in set(experiments) - set(EXPERIMENTS):
        raise unknown("bsuite experiment", name, EXPERIMENTS)
    learners = {label: open_learner(source) for label, source in label_agents(agents).items()}
    sweep = _import("sweep").SWEEP
    with storage.writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    with locks.holding(folder), Workers(workers) as pool:
        stored, jobs = dict[str, Any](), {}
        for label, learner in learners.items():
            path = folder / f"{label}.json"
            # Files without the last entry are from unseeded tasks, and cannot be made again.
            made_by = {"learner": learner.digest, "seed": seed, "seeds_tasks": True}
            storage.supersede_unless_made_by(made_by, path)
            if recompute:
                storage.supersede(path)
            stored[label] = storage.stamp("bsuite", BSUITE_VERSION) | made_by | {"runs": {}}
            if path.exists():
                stored[label] = storage.read_json(path, "bsuite", BSUITE_VERSION)
            for experiment in experiments:
                own = [name for name in sweep if name.partition("/")[0] == experiment]
                for start in range(0, len(own), _RUNS_AT_ONCE):
                    names = tuple(own[start : start + _RUNS_AT_ONCE])
                    if not stored[label]["runs"].keys() >= set(names):
                        first_seed = seed + sweep.index(names[0])
                        jobs[label, names] = functools.partial(live, learner, names, first_seed)
        for (label, names), rows in pool.run(jobs, "bsuite"):
            stored[label]["runs"] |= dict(zip(names, rows, strict=True))
            content = stored[label] | {"hardware": machine.processor()}
            storage.write_json(folder / f"{label}.json", content)
    table = [[e, *(str(score(e, own["runs"])) for own in stored.values())] for e in experiments]
    return Table("bsuite's scores, ± the jackknife s.e. over runs", ["experiment", *stored], table)


def live(
    learner: Learner, bsuite_ids: Sequence[str], seed: int, episodes: int | None = None
) -> list[dict[str, Any]]:
    """Runs of one experiment, whose episodes are all as long. Returns each one's last log row."""
    envs = [_load(name, seed + index) for index, name in enumerate(bsuite_ids)]
    inputs = vector_space(int(np.prod(envs[0].observation_spec().shape)))
    agents = learner.agents(inputs, Discrete(envs[0].action_spec().num_values), len(envs), seed)
    episodes, (rewards, totals) = episodes or envs[0].bsuite_num_episodes, np.zeros((2, len(envs)))
    for episode in range(episodes):
        steps = [env.reset() for env in envs]
        while not steps[0].last():
            observations = np.array([step.observation.ravel() for step in steps])
            actions = agents.step(observations, rewards, steps[0].first() and episode > 0)
            steps = [env.step(int(action)) for env, action in zip(envs, actions, strict=True)]
            rewards = np.array([step.reward for step in steps], np.float64)
            totals = totals + rewards
    rows = (
        {"episode": episodes, "total_return": total} | env.bsuite_info()
        for env, total in zip(envs, totals, strict=True)
    )
    return [{name: np.asarray(value).item() for name, value in row.items()} for row in rows]


def score(experiment: str, runs: dict[str, Any]) -> Estimate:
    analysis, settings = _import(f"experiments.{experiment}.analysis"), _import("sweep").SETTINGS
    rows = [row | settings[n] for n, row in runs.items() if n.partition("/")[0] == experiment]
    table = import_extra("pandas", "compare").DataFrame(rows)
    without_one = [analysis.score(table.drop(index)) for index in table.index]
    return Estimate(
        float(analysis.score(table)), float(np.std(without_one) * (len(rows) - 1) ** 0.5)
    )


def _load(bsuite_id: str, seed: int) -> Any:
    """The sweep leaves most seeds as None, which draws them from the operating system."""
    settings = dict(_import("sweep").SETTINGS[bsuite_id])
    if "seed" in settings and settings["seed"] is None:
        settings["seed"] = seed
    return _import("bsuite").load(bsuite_id.partition("/")[0], settings)


def _import(module: str) -> Any:
    return import_extra(f"bsuite.{module}", "compare")
