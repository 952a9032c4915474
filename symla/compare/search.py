"""A random search over gin bindings, in which every trial gets the same wall time."""

import logging
import math
import statistics
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from symla.bench import timing
from symla.config.loading import load_config
from symla.config.text import split_choice
from symla.core.errors import SymlaError
from symla.core.settings import Settings
from symla.evaluation.protocol import Evaluation
from symla.evaluation.results import Estimate, Table
from symla.optimizers.schedules import Schedule
from symla.runtime import locks, machine, storage
from symla.training.experiment import Experiment, Stage
from symla.training.loop import train

logger = logging.getLogger("symla")
TRIALS_VERSION = 1
_TIMING_SHARE = 0.1  # Of a trial. In less, a passing load on the machine decides its length.


class Search(NamedTuple):
    files: Sequence[str]
    bindings: Sequence[str]
    choices: Sequence[str]  # Each as in "ES.sigma=0.05|0.1".
    seconds: float  # Of a trial's generations, without compiling.

    def draw(self, count: int) -> list[list[str]]:
        """The config as it is, and then different combinations. More of them start the same."""
        choices = map(split_choice, self.choices)
        options = [[f"{name}={value}" for value in values] for name, values in choices]
        random, drawn = np.random.default_rng(0), dict[tuple[str, ...], None]({(): None})
        while len(drawn) < min(count, bool(options) + math.prod(map(len, options))):
            drawn[tuple(own[random.integers(len(own))] for own in options)] = None
        return [list(bindings) for bindings in drawn]

    def run(self, count: int, path: Path, search_paths: Sequence[str] = ()) -> Table:
        """Stores each trial in `path` as it ends, and resumes from there."""
        drawn = self.draw(count)
        # All are loaded first, so that a mistake shows now and not hours from now.
        experiments = [
            load_config(self.files, [*self.bindings, *own], search_paths).experiment
            for own in drawn
        ]
        for experiment in experiments:
            experiment.check()
        with storage.writing(path.parent):
            path.parent.mkdir(parents=True, exist_ok=True)
        made_by = self._asdict() | {"config": self._first_config(search_paths)}
        with locks.holding(path.parent):
            storage.supersede_unless_made_by(made_by, path)
            stored: dict[str, Any] = storage.stamp("trials", TRIALS_VERSION) | made_by
            stored["trials"] = []
            if path.exists():
                stored = storage.read_json(path, "trials", TRIALS_VERSION)
            for number in range(len(stored["trials"]), len(drawn)):
                logger.info("Trial %d of %d: %s", number + 1, len(drawn), " ".join(drawn[number]))
                outcome = _try(experiments[number], self.seconds)
                stored["trials"].append({"bindings": drawn[number]} | outcome)
                storage.write_json(path, stored | {"hardware": machine.processor()})
        return _rank(stored["trials"])

    def _first_config(self, search_paths: Sequence[str]) -> str:
        return load_config(self.files, self.bindings, search_paths).text


def with_length(experiment: Experiment, factor: float) -> Experiment:
    """With `factor` times the generations, in every stage and every schedule."""

    def scaled(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(scaled, value))
        if not isinstance(value, Settings):
            return value
        changes = {name: scaled(part) for name, part in value.values().items()}
        if isinstance(value, Stage | Schedule):
            changes["generations"] = max(round(value.generations * factor), 1)
        return value.replace(**changes)

    return experiment.replace(stages=scaled(experiment.stages))


def _filling(experiment: Experiment, seconds: float) -> Experiment:
    whole, each = 0.0, max(_TIMING_SHARE * seconds / len(experiment.stages), 0.5)
    for stage in experiment.stages:
        (durations,) = timing.time_in_turn([timing.whole_generation(stage)], each)
        whole += stage.generations * statistics.median(durations)
    return with_length(experiment, seconds / whole)


def _try(experiment: Experiment, seconds: float) -> dict[str, Any]:
    """Scores on the last stage's environments, so that the meta-test's stay unseen."""
    last, test = experiment.stages[-1], experiment.meta_test
    evaluation = Evaluation(last.environments, test.lifetime, test.lifetimes, test.seed)
    with tempfile.TemporaryDirectory() as folder:
        try:
            short = _filling(experiment, seconds).replace(evaluation=evaluation, validation=None)
            results = train(short, folder, checkpoint_seconds=math.inf).results
        except SymlaError as error:  # Diverged or too large: a finding, and no reason to stop.
            return {"generations": [], "score": None, "error": str(error).replace(folder, "it")}
    outcome = {"generations": [stage.generations for stage in short.stages]}
    scores = [result.score for result in results if result.agent == type(last.agent).__name__]
    means, errors = np.nan_to_num(np.array(scores, np.float64)).T * last.problem.shares
    return outcome | {"score": [float(means.sum()), float(np.linalg.norm(errors))]}


def _rank(trials: Sequence[dict[str, Any]]) -> Table:
    ranked = sorted(trials, key=lambda trial: -trial["score"][0] if trial["score"] else math.inf)
    rows = [
        [
            " ".join(trial["bindings"]) or "the config as it is",
            ", ".join(map(str, trial["generations"])),
            str(Estimate(*trial["score"])) if trial["score"] else trial["error"],
        ]
        for trial in ranked
    ]
    return Table(
        "Trials, best first; ± s.e. over lifetimes", ["trial", "generations", "score"], rows
    )
