import json

import pytest

from symla import SymlaError
from symla.compare import search
from symla.config.loading import load_config
from symla.runtime import locks
from tests.support.runs import TINY


def test_trials_start_with_the_config_and_never_repeat():
    space = search.Search([], [], ["A=1|2|2", "B=@X()|@Y()"], 1)
    drawn = space.draw(20)
    assert drawn[0] == [] and len({tuple(own) for own in drawn}) == len(drawn) == 5
    assert space.draw(3) == drawn[:3]


@pytest.mark.parametrize("choice", ["ES.sigma", "=1|2", "ES.sigma=1|"])
def test_a_malformed_choice_is_refused(choice):
    with pytest.raises(SymlaError, match="Write a choice"):
        search.Search([], [], [choice], 1).draw(2)


def test_a_shorter_experiment_keeps_the_shape_of_its_schedules():
    whole = load_config(["bandit.gin"], []).experiment
    (stage,), (short,) = whole.stages, search.with_length(whole, 0.25).stages
    assert short.generations == short.optimizer.sigma.generations == stage.generations // 4
    assert short.optimizer.sigma.end == stage.optimizer.sigma.end


def test_tune_fills_the_time_resumes_and_keeps_a_failed_trial(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(search.timing, "time_in_turn", lambda calls, seconds: [[0.5]])
    flags = ["tune", f"--gin_file={TINY}", f"--workdir={tmp_path}", "--trial_seconds=2"]
    assert "--choices" in cli(*flags)[2]
    assert cli(*flags, "--choices=ES.sigma=-1")[0] == 2 and not list(tmp_path.iterdir())

    flags.append("--choices=Stage.evaluations=2000000000")
    assert cli(*flags, "--trials=1")[0] == 0
    status, out, err = cli(*flags)
    assert status == 0 and "Trial 2 of 2" in err and "Trial 1" not in err
    first, too_large = json.loads((tmp_path / "results/tiny.json").read_text())["trials"]
    assert first["generations"] == [4] and 0 < first["score"][0] < 20
    assert too_large["score"] is None and out.index("as it is") < out.index("Stage.eval")


def test_a_busy_folder_is_refused_with_the_flag_that_moves_it(cli, tmp_path):
    flags = ["tune", f"--gin_file={TINY}", f"--results={tmp_path}", "--choices=ES.sigma=0.1"]
    with locks.holding(tmp_path):
        status, _, err = cli(*flags)
    assert status == 2 and "use another --results" in err
