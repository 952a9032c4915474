"""Tables of the runs in results/paper/, which store_paper_run.py writes."""

import re
from typing import NamedTuple

from docs._pooled import Pick, _files, _score, cell, regret, said
from docs._tables import Rows
from symla.evaluation.results import Estimate

_SWINGING = "Projected(Padded(DenseCartPole, outputs=4))"
_FALLING = "Projected(Padded(DenseCartPole(can_fall=True), outputs=4))"
_OWN_GRID = "Projected(DenseGrid)"


class Recipe(NamedTuple):
    preset: str  # Its files in results/.
    tests: dict[str, str]  # The label of each environment, and what to call it.
    pick: Pick = _score


RECIPES = {
    "wang_bandits": Recipe(
        "bandits/independent-symla-*",
        {"WangBandit": "regret on independent arms"}
        | {f"WangBandit(kind={x})": f"on {x} ones" for x in ("uniform", "easy", "medium", "hard")},
        regret,
    ),
    "cartpole": Recipe(
        "control/cartpole-symla-*",
        {"CartPole": "falls", "Shuffled(CartPole)": "falls when shuffled"},
    ),
    "dense_grid": Recipe(
        "transfer/dense_grid-symla-*",
        {
            _OWN_GRID: "reward on its grid of 25 squares",
            "Projected(DenseGrid(size=3, obstacles=1))": "on the preset's of 9",
            _SWINGING: "on the swinging pole",
            _FALLING: "falls of the falling pole",
        },
    ),
}


def budgets() -> Rows:
    rows = [["Recipe", "Generations", "Share of the paper's", "Billions of steps", "Core-hours"]]
    for name in RECIPES:
        ((_, run),) = _files(f"paper/{name}")
        done = f"{run['generation']:,}", f"{run['generation'] / run['planned']:.1%}"
        rows.append(
            [f"`{name}`", *done, f"{run['steps'] / 1e9:.1f}", f"{run['seconds'] / 3600:.1f}"]
        )
    return rows


def scores() -> Rows:
    rows = [["Recipe, meta-test", "The paper's recipe", "Our preset", "Random"]]
    for name, (preset, tests, pick) in RECIPES.items():
        sources = (f"paper/{name}", "SymLA"), (preset, "SymLA"), (f"paper/{name}", "Random")
        for label, words in tests.items():
            figures = (cell(source, f"^{re.escape(label)}$", pick) for source in sources)
            rows.append([f"`{name}`, {words}", *figures])
    return rows


def transfer() -> Rows:
    """The meta-test of `dense_grid`, as its training went on."""
    tests = {
        _OWN_GRID: "Its grid, reward",
        _SWINGING: "Swinging pole, reward",
        f"Blind({_SWINGING})": "The same, blind",
        _FALLING: "Falling pole, falls",
        f"Blind({_FALLING})": "The same, blind ",
    }
    ((results, run),) = _files("paper/dense_grid")
    chance = {x.environment: x for x in results if x.agent == "Random"}
    rows = {
        f"{int(steps) * run['generation'] // run['steps']:,}": scores
        for steps, scores in run["along"].items()
    } | {"Random": {label: result.score for label, result in chance.items()}}
    return [
        ["Generation", *tests.values()],
        *(
            [row, *(said(Estimate(*scores[x]), chance[x].score_name) for x in tests)]
            for row, scores in rows.items()
        ),
    ]
