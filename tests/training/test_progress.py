import logging

from symla.training.checkpoints import Position
from symla.training.generation import Report
from symla.training.progress import Progress
from tests.support.runs import tiny


def test_the_speed_shown_is_that_of_the_current_stage_without_its_compiling(caplog):
    (stage,) = tiny("GENERATIONS = 3").stages
    steps, elapsed = stage.problem.steps_per_generation, 0.0
    progress = Progress(tiny().replace(stages=[stage, stage]), Position())
    with caplog.at_level(logging.INFO, "symla"):
        for done, seconds in enumerate([9, 0.01, 0.01, 50, 2, 2]):
            elapsed += seconds
            position = Position(done // 3, done % 3 + 1, done + 1, (done + 1) * steps, elapsed)
            progress.update(position, Report(0.0, 0.0, 0, False))
    assert f" {steps // 2} steps/s" in caplog.messages[-1]
