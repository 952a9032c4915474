"""From data files to the tables and figures of a report."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from symla.core.errors import SymlaError
from symla.evaluation import plots
from symla.evaluation.results import Estimate, Result, Table, read_results, tabulate
from symla.studies.catalogue import RIVALS, STUDIES, Study
from symla.studies.verdicts import Verdict, blinded, judge
from symla.training.run_directory import CONFIG, RESULTS

# SymLA is drawn wider, so that it shows where the two coincide.
STYLES = {"SymLA": {"color": "C0", "linewidth": 4}, "MetaRNN": {"color": "C1", "linewidth": 1.5}}
BLIND_STYLE = {"linestyle": ":", "linewidth": 1.5}


class Section(NamedTuple):
    name: str
    title: str
    text: str
    figure: bytes  # A PNG.
    tables: list[Table]
    configs: dict[str, str]  # By caption.


class Record(NamedTuple):
    results: list[Result]
    context: dict[str, Any]


def of_run(folder: Path) -> list[Section]:
    results, _ = read_results(folder / RESULTS)
    config = (folder / CONFIG).read_text(encoding="utf-8", errors="replace")
    figure, name = plots.to_png(plots.learning_curves(results)), folder.resolve().name
    return [Section("run", name, "", figure, tabulate(results), {CONFIG: config})]


def of_studies(folder: Path) -> list[Section]:
    sections = []
    for study in STUDIES:
        if records := _read(study, folder):
            sections.append(_of_study(study, records))
    if not sections:
        raise SymlaError(f"{folder} has no results. Run `symla reproduce`, or pass --results.")
    return sections


def verdicts(folder: Path) -> list[Verdict]:
    return [judge(study, _Pool(study, _read(study, folder)).runs) for study in STUDIES]


def _read(study: Study, folder: Path) -> list[Record]:
    return [Record(*read_results(path)) for path in sorted((folder / study.name).glob("*.json"))]


class _Pool:
    """A study's results, by training task, agent and test environment, with one for each seed."""

    def __init__(self, study: Study, records: Sequence[Record]) -> None:
        self.runs: dict[tuple[str, str, str], list[Result]] = {}
        for results, context in records:
            for result in results:
                is_peer = result.agent != context["agent"]
                if not is_peer or context["agent"] == RIVALS[0]:  # Both met the same tasks.
                    key = (context["task"], result.agent, result.environment)
                    self.runs.setdefault(key, []).append(result)
        self.tasks = [t.name for t in study.tasks if any(key[0] == t.name for key in self.runs)]

    def environments(self, task: str | None = None) -> list[str]:
        keys = sorted(self.runs, key=lambda key: key[1] != RIVALS[0])
        return list(dict.fromkeys(key[2] for key in keys if task in (None, key[0])))

    def agents(self) -> list[str]:
        found = {key[1] for key in self.runs}
        return [name for name in RIVALS if name in found] + sorted(found - set(RIVALS))

    def estimate(self, key: tuple[str, str, str], pick: Callable[[Result], Any]) -> Estimate:
        """Over seeds; with a single seed, over its lifetimes."""
        each = [pick(result) for result in self.runs[key]]
        return each[0] if len(each) == 1 else Estimate.of([estimate.mean for estimate in each])

    def curve(self, key: tuple[str, str, str], is_relative: bool) -> list[Estimate]:
        """If relative, less the curve of the random policy, which met the same tasks."""
        points = range(len(self.runs[key][0].curve))
        curve = [self.estimate(key, lambda r, at=at: r.curve[at]) for at in points]  # type: ignore[misc]
        if not is_relative:
            return curve
        chance = self.curve((key[0], "Random", key[2]), is_relative=False)
        return [own._replace(mean=own.mean - c.mean) for own, c in zip(curve, chance, strict=True)]


def _of_study(study: Study, records: Sequence[Record]) -> Section:
    pool = _Pool(study, records)
    is_bandit = all(result.regret for record in records for result in record.results)
    figure, tables = _regret_matrices(pool) if is_bandit else _curves(pool, study.is_relative)
    seeds = sorted({record.context["seed"] for record in records})
    text = (
        f"The paper's claim: {study.claim} Below: {len(records)} runs with the seeds {seeds}. "
        "Errors are standard errors over seeds, or over lifetimes where there is one seed."
    )
    for task in study.tasks:
        if task.finding and task.name in pool.tasks:
            text += f" The training set '{task.name}' is ours, and no test of that claim."
    caption = "{task}, {agent}, seed {seed}: {steps:,} steps in {seconds:.0f} s on {hardware}"
    configs = {caption.format(**record.context): record.context["config"] for record in records}
    return Section(study.name, study.title, text, plots.to_png(figure), tables, configs)


def _regret_matrices(pool: _Pool) -> tuple[Any, list[Table]]:
    agents, environments = [a for a in pool.agents() if a in RIVALS], pool.environments()
    columns = [_short(environment) for environment in environments]
    figure, axes = plots.panels(len(agents), height=3.8)
    regrets = {key: pool.estimate(key, lambda result: result.regret) for key in pool.runs}
    rewards = {key: pool.estimate(key, lambda result: result.score) for key in pool.runs}
    highest = max(regret.mean for key, regret in regrets.items() if key[1] in RIVALS)
    tables = []
    for agent, panel in zip(agents, axes, strict=True):
        cells = [[regrets.get((task, agent, e)) for e in environments] for task in pool.tasks]
        means = np.array([[cell.mean if cell else np.nan for cell in row] for row in cells])
        panel.imshow(means, cmap="Blues", vmin=0, vmax=1.6 * highest, aspect="auto")
        for row, column in np.argwhere(np.isfinite(means)):
            panel.text(column, row, f"{means[row, column]:.2f}", ha="center", va="center")
        panel.set_xticks(range(len(columns)), columns, rotation=30, parse_math=False)
        panel.set_yticks(range(len(pool.tasks)), pool.tasks)
        panel.set(xlabel="tested on", ylabel="trained on")
        plots.title(panel, f"{agent}: regret (lower is better)")
        for name, estimates in (("regret", regrets), ("reward", rewards)):
            rows = [
                [task, *(str(estimates.get((task, agent, e), "")) for e in environments)]
                for task in pool.tasks
            ]
            tables.append(Table(f"{agent}: {name}", ["trained on", *columns], rows))
    return figure, tables


def _curves(pool: _Pool, is_relative: bool) -> tuple[Any, list[Table]]:
    controls = set(map(blinded, pool.environments()))  # Each is drawn beside its own test.
    by_task = [[(t, e) for e in pool.environments(t) if e not in controls] for t in pool.tasks]
    tests = [test for row in by_task for test in row]
    if len(by_task) == 3:  # Each task fills a column.
        tests.sort(key=lambda test: pool.environments(test[0]).index(test[1]))
    figure, axes = plots.panels(len(tests), height=2.7)
    rows, first_panels = [], dict[str, Any]()
    shares_tests = len({environment for _, environment in tests}) < len(tests)
    for (task, environment), panel in zip(tests, axes, strict=True):
        if not is_relative and (twin := first_panels.setdefault(task, panel)) is not panel:
            panel.sharey(twin)
        lines = [(agent, agent, environment, STYLES.get(agent, {})) for agent in pool.agents()]
        lines += [
            (f"{agent}, blind", agent, blinded(environment), STYLES[agent] | BLIND_STYLE)
            for agent in RIVALS
        ]
        for label, agent, test, style in lines:
            if (key := (task, agent, test)) not in pool.runs:
                continue
            first = pool.runs[key][0]
            curve = pool.curve(key, is_relative)
            score_name = first.score_name + " above random" * is_relative
            plots.draw_curve(panel, first.curve_steps, curve, label, **style)
            plots.label_curves(panel, f"{task}:\n" * shares_tests + environment, score_name)
            picks = (lambda r: r.score, lambda r: r.fifths[0], lambda r: r.improvement)
            figures = [str(pool.estimate(key, pick)) for pick in picks]
            each = ", ".join(f"{result.score.mean + 0:.2f}" for result in pool.runs[key])
            rows.append([task, environment, label, first.score_name, *figures, each])
    plots.add_legend(figure)
    header = [
        "trained on",
        "tested on",
        "agent",
        "score",
        "in a lifetime",
        "first fifth",
        "last - first",
        "by seed",
    ]
    return figure, [Table("Scores", header, sorted(rows, key=lambda row: row[:2]))]


def _short(label: str) -> str:
    defaults = {"WangBandit": "independent", "UniformBandit": "2 arms"}
    value = label.rpartition("=")[2].rstrip(")")
    return defaults.get(label) or (f"{value} arms" if value.isdecimal() else value)
