"""The experiments of DeepMind's bsuite, at their full length and by their own scoring."""

import functools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete

from symla.compare._bsuite_runs import SEAS, Run, import_bsuite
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
)  # Those that take minutes.
_OF_MANY_SIZES = (*SEAS, "memory_len", "memory_size", "umbrella_length", "umbrella_distract")
_ALL = (
    *EXPERIMENTS,
    *_OF_MANY_SIZES,
    *("mountain_car", "mountain_car_noise", "mountain_car_scale"),
    *("cartpole", "cartpole_noise", "cartpole_scale", "cartpole_swingup"),
)  # But the three on MNIST, whose data bsuite would download.
_RUNS_AT_ONCE = 10  # One call steps them all, which costs far less than a call for each.


def run(
    agents: Sequence[str],
    experiments: Sequence[str],
    folder: Path,
    seed: int = 0,
    workers: int | None = None,
    recompute: bool = False,
) -> Table:
    """Stores runs as they end, and resumes from there. The experiment `all` stands for all."""
    for name in set(experiments) - {*_ALL, "all"}:
        raise unknown("bsuite experiment", name, (*_ALL, "all"))
    experiments = _ALL if "all" in experiments else experiments
    learners = {label: open_learner(source) for label, source in label_agents(agents).items()}
    sweep = import_bsuite("sweep").SWEEP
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
                for names in _batches(experiment, learner):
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
    """Runs of one experiment, with observations of one size. Returns each one's last log row."""
    runs = [Run(name, seed + index, episodes) for index, name in enumerate(bsuite_ids)]
    inputs, actions = runs[0].observation.size, runs[0].env.action_spec().num_values
    agents = learner.agents(vector_space(inputs), Discrete(actions), len(runs), seed)
    while not all(run.is_over for run in runs):
        percepts = ((run.observation.ravel(), run.reward, run.done) for run in runs)
        chosen = agents.step(*map(np.array, zip(*percepts, strict=True)))
        for run, action in zip(runs, chosen, strict=True):
            run.step(int(action))
    return [run.row for run in runs]


def score(experiment: str, runs: dict[str, Any]) -> Estimate:
    settings = import_bsuite("sweep").SETTINGS
    names = [name for name in runs if name.partition("/")[0] == experiment]
    rows = [runs[name] | settings[name] | {"bsuite_id": name} for name in names]
    table = import_extra("pandas", "compare").DataFrame(rows)

    def of(part: Any) -> float:
        if experiment in SEAS:
            return float(part.is_solved.mean())
        return float(import_bsuite(f"experiments.{experiment}.analysis").score(part))

    without_one = [of(table.drop(index)) for index in table.index]
    return Estimate(of(table), float(np.std(without_one) * (len(rows) - 1) ** 0.5))


def _batches(experiment: str, learner: Learner) -> Iterator[tuple[str, ...]]:
    """Runs that differ in their size go alone.

    So do those of a learner with rare work, whose lives take turns anyway: each is stored sooner.
    """
    names = [name for name in import_bsuite("sweep").SWEEP if name.partition("/")[0] == experiment]
    size = (
        1 if experiment in _OF_MANY_SIZES or learner.architecture.has_rare_work else _RUNS_AT_ONCE
    )
    return (tuple(names[start : start + size]) for start in range(0, len(names), size))
