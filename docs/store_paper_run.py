"""Stores a run of a config in gin_configs/paper/ beside a run of its preset, and draws all such.

    python -m docs.store_paper_run RUN PRESET_RUN [EARLIER_LEARNER_FILE ...]

The run need not be finished. It gets the preset's meta-test, and its own tasks too. The scores of
its earlier learners stay stored, so calling this now and then gives a curve.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np

import symla
from symla.evaluation import plots
from symla.evaluation.protocol import evaluate
from symla.evaluation.results import read_results, write_results
from symla.runtime import storage
from symla.training.metrics import read_metrics
from symla.training.run_directory import METRICS, read_experiment

STORED = Path(__file__).parents[1] / "results/paper"
FIGURE = Path(__file__).with_name("figures") / "paper_recipes.png"
POINTS = 60


def curve(run: Path, generations: int | None = None) -> dict[str, list[float]]:
    """The population's score in a step, as means over spans that grow evenly in the logarithm."""
    lines, stages = read_metrics(run / METRICS)[:generations], read_experiment(run).stages
    scores = [line["fitness"] / stages[line["stage"]].lifetime for line in lines]
    ends = np.unique(np.geomspace(1, len(lines), POINTS).round().astype(int))
    return {
        "steps": [lines[end - 1]["steps"] for end in ends],
        "score": [float(part.mean()) for part in np.split(np.array(scores), ends[:-1])],
    }


def store(run: Path, preset: Path, *earlier: Path) -> None:
    experiment, test = read_experiment(run), read_experiment(preset).meta_test
    tasks = dict.fromkeys([*test.environments, *experiment.meta_test.environments])
    test, path = test.replace(environments=tuple(tasks)), STORED / f"{run.name}.json"
    along = read_results(path)[1]["along"] if path.exists() else {}
    for learner in map(symla.load, [*earlier, run / "learner.npz"]):
        results, made = evaluate(learner, test), learner.provenance
        scores = {x.environment: x.score for x in results if x.agent != "Random"}
        along[str(made["steps"])] = scores
    seconds = np.diff([line["seconds"] for line in read_metrics(run / METRICS)])
    STORED.mkdir(exist_ok=True)
    write_results(
        path,
        results,
        **{key: made[key] for key in ("steps", "seed", "generation", "hardware", "config")},
        planned=experiment.generations,
        seconds=made["generation"] * float(np.median(seconds)),  # As on an idle core.
        curves={"the paper's recipe": curve(run, made["generation"]), "our preset": curve(preset)},
        along=dict(sorted(along.items(), key=lambda item: int(item[0]))),
    )


def draw(runs: dict[str, dict[str, Any]]) -> bytes:
    figure, axes = plots.panels(len(runs))
    for panel, (name, run) in zip(axes, runs.items(), strict=True):
        for label, points in run["curves"].items():
            panel.plot(points["steps"], points["score"], label=label)
        panel.set(xscale="log", xlabel="steps of meta-training", ylabel="score in a step")
        plots.title(panel, name)
    plots.add_legend(figure)
    return plots.to_png(figure)


if __name__ == "__main__":
    store(*map(Path, sys.argv[1:]))
    stored = {path.stem: read_results(path)[1] for path in sorted(STORED.glob("*.json"))}
    storage.write_atomically(FIGURE, draw(stored))
