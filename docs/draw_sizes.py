"""Stores and draws the validation scores of runs of blackbox/sizes.gin, given as arguments."""

import sys
from pathlib import Path
from typing import Any

import numpy as np

import symla
from symla.evaluation import plots
from symla.runtime import storage
from symla.training.metrics import read_metrics
from symla.training.run_directory import METRICS

STORED = Path(__file__).parents[1] / "results/blackbox/sizes.json"
FIGURE = Path(__file__).with_name("figures") / "blackbox_sizes.png"


def summarise(run: Path) -> dict[str, Any]:
    learner = symla.load(run / "learner.npz")
    settings = learner.architecture.values()
    lines = [line for line in read_metrics(run / METRICS) if "validation" in line]
    return {
        "units": settings["hidden_size"],
        "heads": settings["heads"],
        "parameters": learner.size,
        "seed": learner.provenance["seed"],
        "steps": [line["steps"] for line in lines],
        "validation": [line["validation"] for line in lines],
    }


def draw(runs: list[dict[str, Any]]) -> bytes:
    figure, (by_steps, by_size) = plots.panels(2)
    for run in runs:
        scores, label = np.mean(run["validation"], 1), "{units} units, {heads} heads".format(**run)
        style = {"marker": "o" if run["heads"] else "x", "linestyle": "-" if run["heads"] else ":"}
        (line,) = by_steps.plot(run["steps"], scores, label=label, **style)
        by_size.plot(run["parameters"], scores[-1], color=line.get_color(), label=label, **style)
    by_steps.set(xlabel="steps of meta-training", ylabel="validation (1: the oracle)")
    by_size.set(xlabel="parameters", ylabel="validation at the end")
    by_size.sharey(by_steps)
    plots.add_legend(figure)
    return plots.to_png(figure)


if __name__ == "__main__":
    summaries = sorted((summarise(Path(run)) for run in sys.argv[1:]), key=lambda r: r["units"])
    storage.write_json(STORED, summaries)
    storage.write_atomically(FIGURE, draw(summaries))
