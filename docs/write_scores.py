"""Rewrites the measured figures of the README and the manual from results/.

    python -m docs.write_scores

To add a table, put `<!-- scores: NAME -->` on any page, and NAME in TABLES of _tables.py. Those of
a suite read results/SUITE, and need its tasks in TASKS of symla/compare/kinship.py.
To add a learner, put it in LEARNERS of _tables.py and in TRAINED_ON of kinship.py. Peers need no
entry. To add a figure to a sentence, put the words around it in `phrases()`.
"""

import functools
import re

from docs import _stored as stored
from docs._tables import ROOT, TABLES, best, is_inside, marks, rescaled, score, span, suite, title
from symla.compare import statistics
from symla.compare.peers import PEERS
from symla.compare.running import RANDOM
from symla.compare.tasks import SUITES, catalogue

_TABLE = re.compile(r"^(<!-- scores: (.*) -->\n)(?:\|.*\n)*", re.MULTILINE)
_WHOLLY_TIED = ("README.md", "docs/compare.md")  # No figure there may be typed by hand.
_FIGURE = re.compile(r"\d+\.\d+|\d+ ±|\d+ times|\| \W?\d(?!\d*%)")
_NOT_MEASURED = re.compile(r"```.*?```|`.*?`|\]\(.*?\)|Python 3\.\d+", re.DOTALL)


def leads(which: str, task: str, rival: str) -> bool:
    """Whether the interval of `hybrid` lies wholly above the rival's."""
    own, other = (statistics.mean(suite(which)[task][a].scores) for a in ("hybrid", rival))
    return bool(own.low > other.high)


@functools.cache
def phrases() -> dict[str, dict[str, list[object]]]:
    """By page, the words around each figure that stands in a sentence, and the figures."""
    control = [t for t in SUITES["development"] if catalogue()[t].kind in ("control", "continuous")]
    rivals = {task: best("development", task, PEERS) for task in control if not is_inside(task)}
    systems = ROOT / "results/systems"
    minutes = span(stored.systems_minutes(systems), ".0f")

    def goals(task: str, agent: str) -> str:
        return span(stored.systems_means(systems, task, agent), ".1f")

    ablated = ("cartpole", "acrobot", "frozen_lake", "catch", "digits", "fashion_mnist")
    return {
        "README.md": {
            "a task that is {} to its": [marks("acrobot", ["blackbox"])],
            "Of {} further [control tasks]": [len(rivals)],
            "leads every peer on {}. On Acrobot it reaches {} goals, and the best peer {}. These": [
                sum(leads("development", task, rival) for task, rival in rivals.items()),
                *(score("development", "acrobot", a) for a in ("hybrid", rivals["acrobot"])),
            ],
            "after {} minutes on generated springs, reaches {} goals": [
                minutes,
                goals("Acrobot-v1", "SymLA"),
            ],
            "of Acrobot and {} of MountainCar": [goals("MountainCar-v0", "SymLA")],
            "A random policy reaches {} and {} goals": [
                f"{stored.systems_means(systems, task, RANDOM)[0]:g}"
                for task in ("Acrobot-v1", "MountainCar-v0")
            ],
        },
        "docs/compare.md": {
            "The aggregates leave out {}, where": [", ".join(map(title, rescaled("final")[1]))]
        },
        "docs/systems.md": {
            "which took {} minutes": [minutes],
            "| CartPole-v1 | {} |": [marks("cartpole", ["systems"])],
            "| Acrobot-v1 | {} |": [marks("acrobot", ["systems"])],
            "| MountainCar-v0 | {} |": [marks("mountain_car", ["systems"])],
        },
        "docs/general.md": {
            "| Kinship with the training tasks | |" + " {} |" * len(ablated): [
                marks(task, ["general"]) for task in ablated
            ]
        },
        "docs/blackbox.md": {"CartPole is {}, and": [marks("cartpole", ["blackbox"])]},
    }


def pages() -> dict[str, str]:
    """The text of every page, by its path in the repository."""
    paths = ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))
    return {path.relative_to(ROOT).as_posix(): path.read_text("utf-8") for path in paths}


def rewrite(page: str, text: str) -> str:
    def table(found: re.Match[str]) -> str:
        if found[2] not in TABLES:
            raise ValueError(f"{page} asks for the table {found[2]!r}, which is not in TABLES.")
        header, *rows = TABLES[found[2]]()
        lines = (f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows))
        return found[1] + _with_minus_signs("".join(lines))

    text = rest = _TABLE.sub(table, text)
    for phrase, figures in phrases().get(page, {}).items():
        pattern = r"([^|\n]+?)".join(
            r"\s+".join(map(re.escape, words.split(" "))) for words in phrase.split("{}")
        )
        if len(found := list(re.finditer(pattern, text))) != 1:
            raise ValueError(f"{page} must say {phrase!r} once, with no line break in a figure.")
        for group, figure in reversed(list(enumerate(figures, 1))):
            start, end = found[0].span(group)
            text = text[:start] + _with_minus_signs(str(figure)) + text[end:]
        rest = re.sub(pattern, "", rest)
    if page in _WHOLLY_TIED and (
        loose := _FIGURE.findall(_NOT_MEASURED.sub("", _TABLE.sub("", rest)))
    ):
        raise ValueError(f"{page} has figures that are not tied to results/: {loose}.")
    return text


def _with_minus_signs(text: str) -> str:
    return re.sub(r"(?<![\w-])-(?=\d)", "\N{MINUS SIGN}", text)


if __name__ == "__main__":
    for page, text in pages().items():
        if (fresh := rewrite(page, text)) != text:
            (ROOT / page).write_text(fresh, "utf-8")
            print(f"Rewrote {page}.")
