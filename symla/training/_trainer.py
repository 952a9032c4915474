"""Takes a run through its generations, and saves it on the way."""

import logging
import time
from typing import Any

from symla.agents._backends import backend_of
from symla.core import specs
from symla.core.errors import SymlaError
from symla.live.learner import LEARNER_FILE, Learner
from symla.runtime import devices, hosts, machine, storage
from symla.training import _starting
from symla.training.checkpoints import Checkpoint, Position
from symla.training.generation import Diverged, Generations
from symla.training.interrupts import Interrupted, Interrupts
from symla.training.progress import Progress
from symla.training.run_directory import RunDirectory

logger = logging.getLogger("symla")


class Trainer:
    def __init__(
        self,
        run: RunDirectory,
        stages: list[Generations],
        config_text: str,
        checkpoint_seconds: float,
    ) -> None:
        self.run, self.experiment = run, run.experiment
        self.config_text, self.checkpoint_seconds = config_text, checkpoint_seconds
        self.spec = specs.to_spec(self.experiment)
        self.stages = stages
        for stage in self.stages:
            stage.check_memory()
        self.experiment.meta_test.check_memory(self.experiment.stages[-1].agent)

    @property
    def stage(self) -> Generations:
        return self.stages[self.position.stage]

    def start(self, tensorboard: bool) -> None:
        def open_run() -> bytes:
            position, arrays = self.run.inspect() or self._first_checkpoint()
            self.run.begin(position, self.config_text, tensorboard)
            return storage.pack_archive(position._asdict(), arrays)

        # Only process 0 touches the disk, so hosts need no shared file system.
        position, arrays = storage.unpack_archive(hosts.from_leader(open_run))
        self.position: Position = Position(**position)
        self.state = storage.fill_leaves(self.stage.state_shapes(), "state", arrays)
        self.saved = self.position.generation
        problem = self.stage.problem
        logger.info(
            "%s %s (%s parameters; %s) on %s, in %s.",
            f"Resuming after generation {self.saved}:" if self.saved else "Meta-training",
            type(problem.agent).__name__,
            f"{problem.size:,}",
            backend_of(problem.agent).describe_backend(),
            devices.describe(),
            self.run.path,
        )

    def finish(self) -> Learner:
        with Interrupts() as interrupts, Progress(self.experiment, self.position) as progress:
            saved_at = time.monotonic()
            while not self._is_over():
                self._advance_or_save(progress)
                stop = interrupts.agreed()
                stage_ended = self.position.stage_generation == self.stage.stage.generations
                is_due = time.monotonic() - saved_at >= self.checkpoint_seconds
                is_due &= self.position.stage_generation % (self.stage.stage.renewal or 1) == 0
                # The first save comes at once, so that a disk that cannot take it shows early.
                if stop or stage_ended or is_due or self._is_over() or not self.saved:
                    self._save()
                    saved_at = time.monotonic()
                if stop:
                    raise Interrupted(
                        f"Saved generation {self.saved} in {self.run.path}. "
                        "Run the same command again to resume.",
                        stop,
                    )
        if hosts.is_leader():  # A crash may have come between the last checkpoint and its export.
            self._learner().save(self.run.path / LEARNER_FILE)
        return self._learner()

    def _is_over(self) -> bool:
        return self.position.generation >= self.experiment.generations

    def _first_checkpoint(self) -> Checkpoint:
        first, params = self.stages[0], None
        if self.experiment.start_from is not None:
            params = _starting.first_params(self.experiment.start_from, first.stage)
        return Checkpoint(Position(), storage.name_leaves(first.start(params), "state"))

    def _advance_or_save(self, progress: Progress) -> None:
        good = self.state, self.position
        try:
            self._advance(progress)
        except Diverged as error:
            self.state, self.position = good
            self._save()
            raise SymlaError(
                f"{error} The run stopped with its last good state, that of generation "
                f"{self.position.generation}."
            ) from None

    def _advance(self, progress: Progress) -> None:
        started = time.perf_counter()
        number, generation, state = self.position.stage, self.position.stage_generation, self.state
        if generation == self.stage.stage.generations:
            number, generation = number + 1, 0
            state = self.stages[number].start(self.stage.params(state))
        self.state, report = self.stages[number].advance(state, generation)
        self.position = Position(
            stage=number,
            stage_generation=generation + 1,
            generation=self.position.generation + 1,
            steps=self.position.steps + self.stages[number].problem.steps_per_generation,
            seconds=round(self.position.seconds + time.perf_counter() - started, 6),
        )
        if hosts.is_leader():
            line = {"generation": self.position.generation, "stage": number}
            line |= {k: v for k, v in report._asdict().items() if k != "is_flat"}
            line |= self._validate()
            self.run.metrics.append(line | _cost(self.position))
            progress.update(self.position, report)

    def _validate(self) -> dict[str, Any]:
        validation, stage = self.experiment.validation, self.stage.stage
        if validation is None or self.position.stage_generation % validation.every:
            return {}
        return {"validation": validation.measure(stage.agent, self.stage.params(self.state))}

    def _save(self) -> None:
        if hosts.is_leader():
            arrays = storage.name_leaves(self.state, "state")
            self.run.save(Checkpoint(self.position, arrays), self._learner())
        self.saved = self.position.generation

    def _learner(self) -> Learner:
        provenance = {
            "seed": self.experiment.seed,
            "generation": self.position.generation,
            "hardware": f"{devices.describe()}, {machine.processor()}",
            "config": self.config_text,
            "experiment": self.spec,
        }
        stage = self.stage.stage
        params = self.stage.params(self.state)
        spaces = stage.environments[0].spaces
        return Learner(stage.agent, params, spaces, _cost(self.position) | provenance)


def _cost(position: Position) -> dict[str, float]:
    return {"steps": position.steps, "seconds": position.seconds}
