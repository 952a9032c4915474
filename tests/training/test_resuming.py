import fcntl
import os
import signal

import numpy as np
import pytest

import symla
from symla import SymlaError
from symla.runtime import devices
from symla.training.generation import Generations
from symla.training.interrupts import Interrupted
from symla.training.run_directory import RunDirectory
from tests.support.runs import flat_params, history, metrics, snapshot, tiny


def test_a_moved_run_is_extended_under_a_relative_path(half, unbroken, monkeypatch, caplog):
    monkeypatch.chdir(half.parent)
    with (half / "metrics.jsonl").open("a") as file:
        file.write('{"generation": 4, "fitness": 0}\n{"generation": 5, "fit')
    symla.train(tiny(), half.name)
    assert "Resuming after generation 3" in caplog.text
    assert history(half) == unbroken
    assert metrics(half, "generation", "steps")[-1] == (6, 6 * 10 * 2 * 20)


def test_a_run_resumes_on_another_device_count(half, runs):
    devices.configure(3)
    symla.train(tiny(), half)
    np.testing.assert_allclose(flat_params(half), flat_params(runs / "whole"), atol=1e-6)


@pytest.mark.parametrize(
    ("change", "shown"),
    [
        ("ES.sigma = 0.3", "optimizer.sigma: 0.25 -> 0.3"),
        ("SEED = 1", "seed: 0 -> 1"),
        ("GENERATIONS = 2", "generations: 3 -> 2"),
        ("Stage.agent = @MetaRNN()", "agent: 'SymLA' -> 'MetaRNN'"),
    ],
)
def test_any_other_change_is_refused_with_the_difference(half, change, shown):
    before = snapshot(half)
    with pytest.raises(SymlaError, match=shown):
        symla.train(tiny(change), half)
    assert snapshot(half) == before


def test_a_folder_with_other_files_of_our_names_is_left_alone(tmp_path):
    (tmp_path / "results.json").write_text("mine")
    with pytest.raises(SymlaError, match="not a run to resume"):
        symla.train(tiny(), tmp_path)
    assert snapshot(tmp_path) == {tmp_path / "results.json": b"mine"}


@pytest.mark.parametrize("is_nfs", [False, True])
def test_a_second_trainer_is_refused(half, is_nfs, monkeypatch):
    def as_from_two_hosts(descriptor, operation, flock=fcntl.flock):
        if fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_RDWR:  # Others lock one host alone.
            flock(descriptor, operation)

    if is_nfs:
        monkeypatch.setattr(fcntl, "flock", as_from_two_hosts)
    before = snapshot(half)
    with RunDirectory(half, tiny()) as first:
        first.inspect()
        for _ in range(2):
            with pytest.raises(SymlaError, match=r"Another process.*--workdir"):
                symla.train(tiny(), half)
    assert snapshot(half) == before


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_and_says_how_to_resume(half, unbroken, monkeypatch, number):
    advance, handler = Generations.advance, signal.getsignal(number)

    def signalled(self, state, generation):
        if generation == 3:
            signal.raise_signal(number)
        return advance(self, state, generation)

    monkeypatch.setattr(Generations, "advance", signalled)
    with pytest.raises(Interrupted, match=r"Saved generation 4 .* same command again"):
        symla.train(tiny(), half)
    assert signal.getsignal(number) == handler
    symla.train(tiny(), half)
    assert history(half) == unbroken


def test_a_curriculum_carries_parameters_on_gains_a_stage_and_resumes_inside_it(runs, tmp_path):
    (first,) = tiny().stages
    second = first.replace(environments=[symla.environments.UniformBandit(arms=3)], lifetime=5)

    def train(name, *generations):
        stages = [
            s.replace(generations=n) for s, n in zip((first, second), generations, strict=False)
        ]
        symla.train(tiny().replace(stages=stages), tmp_path / name)

    train("whole", 6, 3)
    for generations in ([4], [6, 1], [6, 3]):
        train("parts", *generations)
    assert history(tmp_path / "parts") == history(tmp_path / "whole")
    assert metrics(tmp_path / "whole", "stage") == [(0,)] * 6 + [(1,)] * 3
    assert metrics(tmp_path / "whole", "steps")[-1] == (10 * 2 * (6 * 20 + 3 * 5),)
    # Three steps of Adam at 0.01 from where the first stage ended.
    assert 0 < abs(flat_params(tmp_path / "whole") - flat_params(runs / "whole")).max() < 0.035
    with pytest.raises(SymlaError, match=r"stages\[0\].generations: 6 -> 7"):
        train("whole", 7, 3)
    with pytest.raises(SymlaError, match=r"stages: \['Stage', 'Stage'\] -> \['Stage'\]"):
        train("whole", 6)


def test_a_stage_that_has_not_begun_can_change(half, unbroken):
    planned = tiny().replace(stages=[*tiny().stages, tiny("ES.sigma = 0.3").stages[0]])
    with RunDirectory(half, planned) as directory:
        directory.begin(directory.inspect().position, "", tensorboard=False)
    symla.train(tiny(), half)
    assert history(half) == unbroken


def test_two_configs_in_one_process_do_not_share_a_compiled_program(unbroken, tmp_path):
    symla.train(tiny("ES.learning_rate = 0.02"), tmp_path / "other")
    symla.train(tiny(), tmp_path / "same")
    assert history(tmp_path / "same") == unbroken != history(tmp_path / "other")


def test_a_run_starts_from_a_learner(runs, tmp_path):
    start = f"Experiment.start_from = '{runs / 'whole'}'"
    symla.train(tiny(start, "GENERATIONS = 1", "SEED = 5"), tmp_path / "next")
    assert abs(flat_params(tmp_path / "next") - flat_params(runs / "whole")).max() < 0.0101
    with pytest.raises(SymlaError, match="do not fit"):
        symla.train(tiny(start, "SymLA.hidden_size = 5"), tmp_path / "other")
    assert not (tmp_path / "other").exists()


def test_metrics_reach_tensorboard(tmp_path):
    pytest.importorskip("tensorboardX")
    symla.train(tiny(), tmp_path, tensorboard=True)
    (events,) = snapshot(tmp_path / "tensorboard").values()
    assert events.count(b"best_fitness") == 6
