"""Runs studies, and keeps a small data file for each finished run."""

import logging
from collections.abc import Sequence
from pathlib import Path

from symla.agents.base import param_shapes, same_shapes
from symla.config.loading import Config, load_config, takes_effect
from symla.core.errors import SymlaError
from symla.evaluation.results import write_results
from symla.runtime import hosts, storage
from symla.studies.catalogue import RIVALS, Study, Task
from symla.training.experiment import Experiment
from symla.training.loop import train
from symla.training.run_directory import changes_since, extends

logger = logging.getLogger("symla")


def reproduce(
    studies: Sequence[Study],
    preset: str,
    seeds: Sequence[int],
    bindings: Sequence[str],
    workdir: Path,
    results: Path,
    recompute: bool = False,
) -> None:
    """Skips what `results` holds, or with `recompute` sets it aside and trains from the start."""
    own = _share_out(bindings, [task for study in studies for task in study.tasks], preset)
    # All are loaded first, so that a mistake shows now and not hours from now.
    plan = [
        (study, task, agent, seed, configure(task, preset, agent, seed, own[task]))
        for study in studies
        for seed in seeds
        for task in study.tasks
        for agent in RIVALS
        if task.files(preset, agent)
    ]
    if not plan:
        raise SymlaError(
            "The paper has no such task, so it has no paper preset. Use --preset=small."
        )
    names = [f"{s.name}/{t.name}-{a}-{seed}".replace(" ", "_").lower() for s, t, a, seed, _ in plan]

    def find_done() -> bytes:
        if recompute:
            for name in names:
                storage.supersede(workdir / name)
                storage.supersede(results / f"{name}.json")
        pairs = zip(names, plan, strict=True)
        return bytes(_is_done(results / f"{name}.json", run[-1].experiment) for name, run in pairs)

    runs = zip(plan, names, hosts.from_leader(find_done), strict=True)
    for number, ((study, task, agent, _, config), name, is_done) in enumerate(runs, 1):
        record = results / f"{name}.json"
        logger.info("Run %d of %d, %s%s.", number, len(plan), name, ", is done" * bool(is_done))
        if is_done:
            continue
        trained = train(config.experiment, workdir / name, config_text=config.text)
        if hosts.is_leader():
            labels = {"study": study.name, "task": task.name, "agent": agent, "preset": preset}
            storage.supersede(record)  # That of a shorter run, which this one has extended.
            write_results(record, trained.results, **labels, **trained.learner.provenance)


def _users(binding: str, task: Task, preset: str, bindings: Sequence[str]) -> list[str]:
    """The agents whose config for this task uses one of the `bindings`."""
    given = [*task.bindings, "SEED=0", *bindings]
    configs = {agent: task.files(preset, agent) for agent in RIVALS}
    return [a for a, files in configs.items() if files and takes_effect(binding, files, given)]


def _share_out(
    bindings: Sequence[str], tasks: Sequence[Task], preset: str
) -> dict[Task, list[str]]:
    """Gives each task the bindings that it uses. One that none uses goes to all, to be refused."""
    takers = {b: [task for task in tasks if _users(b, task, preset, bindings)] for b in bindings}
    return {task: [b for b in bindings if task in takers[b] or not takers[b]] for task in tasks}


def configure(task: Task, preset: str, agent: str, seed: int, bindings: Sequence[str]) -> Config:
    files = task.files(preset, agent)
    fixed = [*task.bindings, f"SEED={seed}"]

    def is_for_the_rival(binding: str) -> bool:
        """Such as its own settings, or those of a meta-optimiser that only it trains with."""
        users = _users(binding, task, preset, bindings)
        return bool(users) and agent not in users

    own = [*fixed, *(b for b in bindings if not is_for_the_rival(b))]
    config = load_config(files, own)
    stage, tests = config.experiment.stages[-1], config.experiment.meta_test.environments
    if not all(
        same_shapes(param_shapes(stage.agent, e.spaces), stage.problem.shapes) for e in tests
    ):
        # Its own size alone, and without the settings that only training's scope has.
        plain = f"Evaluation.environments=[@{type(stage.environments[0]).__name__}()]"
        config = load_config(files, [*own, plain])
    return config


def _is_done(record: Path, experiment: Experiment) -> bool:
    if not record.exists():
        return False
    changes = changes_since(record, experiment)
    if not all(extends(change, 0) for change in changes):
        listing = "".join(f"\n  {path}: {old!r} -> {new!r}" for path, old, new in changes[:5])
        raise SymlaError(
            f"{record} was made under other settings, such as:{listing}\n"
            "Pass another --results folder, or --recompute to set it aside and compute it anew."
        )
    return not changes
