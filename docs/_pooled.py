"""Tables of the meta-tests in results/, pooled over meta-training seeds."""

import functools
import json
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from docs._tables import ROOT, Rows, span, title
from symla.compare.tasks import SUITES
from symla.evaluation.results import Estimate, Result, read_results
from symla.studies.catalogue import RIVALS, STUDIES

Source = tuple[str, str]  # A pattern of files in results/, without their suffix, and an agent.
Pick = Callable[[Result], Any]  # Gives an Estimate.
_COUNTED_AGAINST = ("-falls", "-failures")


@functools.cache
def _files(pattern: str) -> list[tuple[list[Result], dict[str, Any]]]:
    if not (paths := sorted((ROOT / "results").glob(f"{pattern}.json"))):
        raise ValueError(f"results/ has no file like {pattern}.json.")
    return [read_results(path) for path in paths]


def _score(result: Result) -> Estimate:
    return result.score


def regret(result: Result) -> Estimate | None:
    return result.regret


def cell(source: Source, test: str = "", pick: Pick = _score) -> str:
    """Over seeds; with a single seed, over its lives. `test` is searched for in the labels."""
    results = [
        result
        for results, _ in _files(source[0])
        for result in results
        if result.agent == source[1] and re.search(test, result.environment)
    ]
    if not results:
        return ""
    if len({result.environment for result in results}) > 1:
        raise ValueError(f"{test!r} matches several tests of {source}.")
    each = [pick(result) for result in results]
    pooled = each[0] if len(each) == 1 else Estimate.of([x.mean for x in each])
    return said(pooled, results[0].score_name)


def said(estimate: Estimate, score_name: str) -> str:
    mean, error = estimate
    mean = (-mean if score_name in _COUNTED_AGAINST else mean) + 0.0
    digits = 0 if error >= 10 else 1 if error >= 1 else 2
    return f"{mean:,.{digits}f} ± {error:,.{digits}f}"


def grid(
    corner: str, tests: Mapping[str, str], sources: Mapping[str, Source], pick: Pick = _score
) -> Rows:
    rows = [[label, *(cell(s, t, pick) for t in tests.values())] for label, s in sources.items()]
    return [[corner, *tests], *rows]


def fifths(lives: Mapping[str, tuple[Source, str]]) -> Rows:
    """Each row is an agent in a test."""
    picks = [lambda result, at=at: result.fifths[at] for at in range(5)]
    rows = [[label, *(cell(*life, pick) for pick in picks)] for label, life in lives.items()]
    return [["Fifth of a life", "1st", "2nd", "3rd", "4th", "5th"], *rows]


def rivals(study: str, labels: Mapping[str, str] | None = None) -> dict[str, Source]:
    """Each agent of a study after each of its training tasks. `labels` may rename those."""
    (tasks,) = (x.tasks for x in STUDIES if x.name == study)
    return {
        f"{agent}, {(labels or {}).get(task.name, task.name)}": (
            f"{study}/{task.name.replace(' ', '_')}-{agent.lower()}-*",
            agent,
        )
        for task in tasks
        for agent in RIVALS
    }


def budgets() -> Rows:
    def costs(pattern: str) -> list[str]:
        runs = [context for _, context in _files(pattern)]
        millions, seconds = ([run["steps"] / 1e6 for run in runs], [run["seconds"] for run in runs])
        return [span(millions, ",.0f"), span(seconds, ",.0f")]

    rows = [["Study", "Agent, trained on", "Millions of steps", "Seconds"]]
    for number, study in enumerate(STUDIES, 1):
        rows += [[str(number), label, *costs(s[0])] for label, s in rivals(study.name).items()]
    return rows


def long_lives(*learners: str) -> Rows:
    def change(task: str, learner: str) -> str:
        return cell((f"compare/{task}-{learner}-20000", learner), pick=lambda r: r.improvement)

    def first(task: str, learner: str) -> str:
        return cell((f"compare/{task}-{learner}-20000", learner), pick=lambda r: r.fifths[0])

    def name(task: str) -> str:
        (result,), _ = _files(f"compare/{task}-random-20000")[0]
        return title(task) + ", falls" * (result.score_name in _COUNTED_AGAINST)

    columns = [f"`{x}`, {part}" for x in learners for part in ("first fifth", "change by the last")]
    return [
        ["Task", *columns],
        *(
            [name(task), *(figure(task, x) for x in learners for figure in (first, change))]
            for task in SUITES["development"]
        ),
    ]


def sizes() -> Rows:
    rows = [["Units", "Fast weights", "Parameters", "Validation"]]
    for run in json.loads((ROOT / "results/blackbox/sizes.json").read_bytes()):
        counts = (f"{run[key]:,}" for key in ("units", "heads", "parameters"))
        rows.append([*counts, f"{np.mean(run['validation'][-1]):.2f}"])
    return rows


def memories() -> Rows:
    tasks = ["Springs", "Smooth springs", "Joint", "Contexts", "Maze", "Cues", "Two factors"]
    rows = [["Architecture", "Units; fast weights", "Seed", *tasks, "Mean"]]
    for run in json.loads((ROOT / "results/blackbox/memories.json").read_bytes()):
        scores = run["validation"][-1]
        setting = f"`{run['architecture']}`", "{units}; {heads}".format(**run), str(run["seed"])
        rows.append([*setting, *(f"{x:z.2f}" for x in (*scores, np.mean(scores)))])
    return rows
