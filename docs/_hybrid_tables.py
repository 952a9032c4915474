"""The tables of hybrid.md."""

import json
from pathlib import Path

import numpy as np

from symla.compare import report, statistics
from symla.evaluation.results import read_results

_RESULTS = Path(__file__).parents[1] / "results"
_ARBITERS = {"turns": "`TurnTaking`", "fixed": "`FixedChoice`"}


def _cell(values: np.ndarray) -> str:
    return report.describe(statistics.mean(values))


def motor_table() -> list[list[str]]:
    lives = json.loads((_RESULTS / "motor.json").read_bytes())["lives"]
    return [
        ["Controller", "Error over the whole life", "Settled error", "Volts changed a step"],
        *([name, *map(_cell, np.array(figures).T)] for name, figures in lives.items()),
    ]


def arbiter_scores() -> dict[str, dict[str, np.ndarray]]:
    """By task and agent."""
    found: dict[str, dict[str, np.ndarray]] = {}
    for path in sorted((_RESULTS / "arbiters").glob("*.json")):
        (result,), rest = read_results(path)
        lives = sorted(rest["lives"], key=lambda life: life["index"])
        found.setdefault(result.environment, {})[result.agent] = np.array(
            [x["score"] for x in lives]
        )
    return found


def arbiter_table() -> list[list[str]]:
    rows = [["Task", "`hybrid`", *_ARBITERS.values(), "Each adviser alone", "Random"]]
    for task, own in arbiter_scores().items():
        gaps = {name: _cell(x - own["hybrid"]) for name, x in own.items()}
        advisers = sorted(
            own.keys() - {"hybrid", "Random", *_ARBITERS}, key=lambda a: -own[a].mean()
        )
        alone = "; ".join(f"`{name}` {gaps[name]}" for name in advisers)
        score = f"{own['hybrid'].mean():,.0f}"
        rows.append([f"`{task}`", score, *(gaps[x] for x in _ARBITERS), alone, gaps["Random"]])
    return rows
