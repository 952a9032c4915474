"""Which configs make up each study."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from symla.core.errors import unknown

RIVALS = ("SymLA", "MetaRNN")


class Task(NamedTuple):
    """One thing to meta-train on. Its config also names what to meta-test on."""

    name: str
    small: str  # The config for two cores.
    paper: str | None  # None for a task that the paper does not have.
    bindings: tuple[str, ...] = ()
    small_meta_rnn: str | None = None  # Where the overlay on `small` would not do.
    small_overlay: str = "meta_rnn.gin"

    def files(self, preset: str, agent: str) -> list[str]:
        config = self.small if preset == "small" else self.paper
        if config is None:
            return []
        if agent != "MetaRNN":
            return [config]
        if preset == "small" and self.small_meta_rnn:
            return [self.small_meta_rnn]
        return [config, self.small_overlay if preset == "small" else "meta_rnn.gin"]


def _bandit(name: str, small: str, paper: str, binding: str) -> Task:
    files = f"studies/{small}.gin", f"paper/{paper}.gin"
    return Task(name, *files, (binding,), small_overlay="parts/bandits_rl2.gin")


def _curriculum(name: str) -> Task:
    return Task(name, f"learners/{name}.gin", f"paper/{name}.gin", (), f"studies/{name}_rl2.gin")


class Study(NamedTuple):
    name: str
    title: str
    claim: str
    tasks: tuple[Task, ...]

    @property
    def is_relative(self) -> bool:
        """Whether the paper draws its curves above a random policy's."""
        return self.name == "transfer"


STUDIES = (
    Study(
        "bandits",
        "Similar environments",
        "On the five two-armed bandits of Wang et al., SymLA is comparable to MetaRNN.",
        tuple(
            _bandit(kind, small, "wang_bandits", f"KIND='{kind}'")
            for kind, small in (
                ("independent", "wang_independent"),
                *((kind, "wang_bandits") for kind in ("uniform", "easy", "medium", "hard")),
            )
        ),
    ),
    Study(
        "arms",
        "Unseen action spaces",
        "SymLA carries over to numbers of arms that it was not trained on; MetaRNN cannot.",
        tuple(
            _bandit(f"{arms} arms", small, "arms", f"ARMS={arms}")
            for arms, small in ((2, "arms"), (5, "five_arms"), (10, "arms"))
        ),
    ),
    Study(
        "control",
        "Unseen observation spaces",
        "With observations and actions shuffled, SymLA does as well as before and MetaRNN fails.",
        tuple(
            Task(Path(config).stem, config, f"paper/{Path(config).name}")
            for config in ("cartpole.gin", "learners/acrobot.gin", "learners/mountain_car.gin")
        ),
    ),
    Study(
        "heart_trap",
        "Unseen tasks",
        "With the rewards swapped, SymLA still learns which object pays, and MetaRNN does not.",
        (_curriculum("heart_trap"),),
    ),
    Study(
        "transfer",
        "Unseen environments",
        "Meta-trained on a grid world, SymLA learns CartPole, and MetaRNN does not.",
        (
            _curriculum("dense_grid"),
            Task(
                "grid and systems",
                "studies/grid_and_systems.gin",
                paper=None,
                small_meta_rnn="studies/grid_and_systems_rl2.gin",
            ),
        ),
    ),
)


def choose(names: Sequence[str]) -> list[Study]:
    """By name, by number from 1, or by the name of one task. None means all."""
    choices = {"all": list(STUDIES)}
    for number, study in enumerate(STUDIES, 1):
        for task in study.tasks:
            choices[task.name.replace(" ", "_")] = [study._replace(tasks=(task,))]
        choices[study.name] = choices[str(number)] = [study]
    for name in names:
        if name.lower() not in choices:
            raise unknown("study", name, choices)
    return list(dict.fromkeys(s for name in names or ["all"] for s in choices[name.lower()]))
