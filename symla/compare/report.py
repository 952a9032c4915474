"""A comparison as tables, learning curves and one HTML page."""

import functools
import json
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import numpy as np

from symla.compare import kinship, statistics
from symla.compare.measuring import Record
from symla.compare.peers import PEERS
from symla.compare.running import RANDOM
from symla.compare.statistics import Interval
from symla.evaluation import plots
from symla.evaluation.results import Table, as_csv
from symla.live.learner import BUNDLED, bundled_learners, load
from symla.runtime import storage
from symla.studies import page
from symla.studies.sections import Section

BEST_PEER = "the best peer of each task"
AGGREGATES = ("Interquartile mean", "Plain mean", "Worst task")
Scores = dict[str, dict[str, np.ndarray]]  # By agent and task.


def write(records: Sequence[Record], folder: Path) -> tuple[list[Table], Path]:
    """Returns the tables, the aggregate last, and the page."""
    by_task = _by_task(records)
    marks = {task: _marks(group) for task, group in by_task.items()}
    inside = [task for task in by_task if kinship.INSIDE in marks[task].values()]
    tables = {task: _table_of_task(group, marks[task]) for task, group in by_task.items()}
    scores, left_out = normalise(records)
    summary = aggregate(scores, {task: own[0].task.kind for task, own in by_task.items()}, inside)
    trial = records[0].trial
    text = (
        f"Each agent starts from nothing and lives {trial.lifetime:,} steps. On each task, 0 is a "
        "random policy's mean score and 1 the best agent's. Brackets hold 95% intervals. An agent "
        "has a figure only for a group of tasks in all of which it took part."
    )
    if left_out:
        text += f" Left out, since no agent clearly beats a random policy: {', '.join(left_out)}."
    if inside:
        text += f" Inside a family that a learner here was meta-trained on: {', '.join(inside)}."
    agents = list(dict.fromkeys(record.trial.agent for record in records))
    sections = [Section("overview", "All tasks", text, _overview(scores, agents), [summary], {})]
    for task, group in by_task.items():
        settings = {r.trial.agent: json.dumps(r.contender.identity, indent=1) for r in group}
        text = f"Kind of task: {group[0].task.kind}. Times are the agent's own, on one core."
        if marks[task]:
            text += f" Kinship with the training tasks: {kinship.TASKS[task].reason}"
        name = Path(group[0].trial._replace(agent="curves").file_name).stem
        sections.append(Section(name, task, text, _curves(group, agents), [tables[task]], settings))
    storage.write_atomically(folder / "table.csv", _as_csv(records, marks))
    return [*tables.values(), summary], page.write(sections, folder, "symla comparison")


def normalise(records: Sequence[Record]) -> tuple[Scores, list[str]]:
    """Each life's score from random to best, and the tasks where those cannot be told apart."""
    groups = _by_task(records).items()
    return rescale({task: {r.trial.agent: r.scores for r in group} for task, group in groups})


def rescale(by_task: Mapping[str, Mapping[str, np.ndarray]]) -> tuple[Scores, list[str]]:
    """As `normalise`, from the scores of lives by task and agent."""
    scores: Scores = {}
    left_out = []
    for task, agents in by_task.items():
        lives = dict(agents)
        chance, best = (
            statistics.mean(lives.pop(RANDOM)),
            max(map(np.mean, lives.values()), default=-np.inf),
        )
        if not best > np.fmax(chance.high, chance.value):
            left_out.append(task)
            continue
        if peers := [lives[agent] for agent in lives if agent in PEERS]:
            lives[BEST_PEER] = max(peers, key=np.mean)
        for agent, own in lives.items():
            scores.setdefault(agent, {})[task] = (own - chance.value) / (best - chance.value)
    return scores, left_out


def aggregate(scores: Scores, kinds: dict[str, str], inside: Collection[str] = ()) -> Table:
    """The first rows leave out the tasks that are `inside` a family of training tasks."""
    tasks = [task for task in kinds if any(task in own for own in scores.values())]
    outside = [task for task in tasks if task not in inside]
    groups = {"not inside a family": outside} if outside and outside != tasks else {}
    groups["all"] = tasks
    if len({kinds[task] for task in tasks}) > 1:
        groups |= {kinds[task]: [t for t in tasks if kinds[t] == kinds[task]] for task in tasks}
    rows = []
    for name, group in groups.items():
        near = sum(task in inside for task in group)
        label = f"{name} ({len(group)}" + f", {near} inside a family" * bool(near) + ")"
        for agent in sorted(scores, key=lambda agent: (agent in PEERS, agent == BEST_PEER)):
            if scores[agent].keys() >= set(group):
                rows.append([label, agent, *summarise({t: scores[agent][t] for t in group})])
    title = "Normalised scores over tasks (0: random, 1: the best mean on each task)"
    return Table(title, ["tasks", "agent", *AGGREGATES], rows)


def summarise(by_task: Mapping[str, np.ndarray]) -> list[str]:
    """One agent's AGGREGATES. They go together, since the first hides a task that it fails on."""

    def cell(interval: Interval) -> str:
        value, *ends = (round(number, 2) + 0.0 for number in interval)
        return f"{value:.2f}" + ("" if np.isnan(ends[0]) else " [{:.2f}, {:.2f}]".format(*ends))

    lives, worst = list(by_task.values()), min(by_task, key=lambda task: by_task[task].mean())
    return [
        cell(statistics.interquartile_mean(lives)),
        cell(statistics.plain_mean(lives)),
        f"{cell(statistics.plain_mean([by_task[worst]]))}, {worst}",
    ]


def describe(interval: Interval) -> str:
    """To two digits of the margin."""
    margin = interval.high - interval.value
    if not margin > 0:
        return f"{interval.value + 0.0:,.6g}"
    digits = int(np.clip(1 - np.floor(np.log10(margin)), 0, 6))
    return f"{interval.value + 0.0:,.{digits}f} ± {margin:,.{digits}f}"


def _by_task(records: Sequence[Record]) -> dict[str, list[Record]]:
    tasks = dict.fromkeys(record.trial.task for record in records)
    return {task: [record for record in records if record.trial.task == task] for task in tasks}


def _marks(group: list[Record]) -> dict[str, str]:
    """By agent. A bundled learner is known by its digest, since a user's run can have any name."""
    names = {_digest(name): name for name in bundled_learners() if name in kinship.TRAINED_ON}
    return {
        record.trial.agent: mark
        for record in group
        if (name := names.get(record.contender.identity.get("learner", "")))
        and (mark := kinship.mark(record.trial.task, name))
    }


@functools.cache
def _digest(name: str) -> str:
    return load(BUNDLED / f"{name}.npz").digest


def _table_of_task(group: list[Record], marks: dict[str, str]) -> Table:
    trial, task = group[0].trial, group[0].task
    header = ["agent", task.score_name, "ms a step", "lifetimes", *["kinship"] * bool(marks)]
    rows = [
        [
            record.trial.agent,
            describe(statistics.mean(record.scores)),
            f"{1000 * record.seconds_per_step:.2g}",
            str(len(record.lives)),
            marks.get(record.trial.agent, ""),
        ][: len(header)]
        for record in sorted(group, key=lambda record: -record.scores.mean())
    ]
    return Table(f"{trial.task}: {trial.lifetime:,} steps, mean ± 95% interval", header, rows)


def _as_csv(records: Sequence[Record], marks: dict[str, dict[str, str]]) -> str:
    def row(record: Record) -> list[str | float]:
        task, agent = record.trial.task, record.trial.agent
        numbers = len(record.lives), *statistics.mean(record.scores), 1000 * record.seconds_per_step
        return [task, agent, record.task.score_name, *numbers, marks[task].get(agent, "")]

    header = ["task", "agent", "score", "lifetimes", "mean", "low", "high", "ms_per_step"]
    return as_csv([*header, "kinship"], map(row, records))


def _curves(group: list[Record], agents: list[str]) -> bytes:
    figure, (panel,) = plots.panels(1, height=3.8)
    figure.set_figwidth(7.5)
    for record in group:
        result, colour = record.result, f"C{agents.index(record.trial.agent)}"
        curve = result.return_curve or result.curve
        plots.draw_curve(panel, result.curve_steps, curve, result.agent, color=colour)
    plots.label_curves(panel, result.environment, result.score_name)
    if result.return_curve:
        panel.set_ylabel("return of the current episode (± s.e.)")
    plots.add_legend(figure)
    return plots.to_png(figure)


def _overview(scores: Scores, agents: list[str]) -> bytes:
    tasks = list(dict.fromkeys(task for own in scores.values() for task in own))
    figure, (panel,) = plots.panels(1, height=1.6 + 0.32 * len(tasks))
    figure.set_figwidth(7.5)
    for agent in filter(scores.__contains__, agents):
        means = [max(own.mean(), -0.5) for own in scores[agent].values()]
        marker, size = ("|", 11) if agent in PEERS else ("o", 7)
        panel.plot(
            means,
            [tasks.index(task) for task in scores[agent]],
            marker,
            color=f"C{agents.index(agent)}",
            markersize=size,
            markeredgewidth=2,
            label=agent.replace("$", r"\$"),
        )
    panel.set_yticks(range(len(tasks)), tasks, parse_math=False)
    panel.invert_yaxis()
    panel.grid(axis="y", alpha=0.3)
    panel.set_xlabel("mean score (0: random, 1: the best; cut off at -0.5)")
    if tasks:
        plots.add_legend(figure)
    return plots.to_png(figure)
