"""Tables of the runs in results/paper/, which store_paper_run.py writes."""

import re
from typing import NamedTuple

from docs._pooled import _files, cell
from docs._tables import Rows


class Recipe(NamedTuple):
    preset: str  # Its files in results/.
    tests: dict[str, str]  # The label of each environment, and what to call it.


RECIPES = {
    "cartpole": Recipe(
        "control/cartpole-symla-*",
        {"CartPole": "falls", "Shuffled(CartPole)": "falls when shuffled"},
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
    for name, (preset, tests) in RECIPES.items():
        sources = (f"paper/{name}", "SymLA"), (preset, "SymLA"), (f"paper/{name}", "Random")
        for label, said in tests.items():
            figures = (cell(source, f"^{re.escape(label)}$") for source in sources)
            rows.append([f"`{name}`, {said}", *figures])
    return rows
