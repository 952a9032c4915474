import csv
import json
import runpy
import sys

import pytest
from absl import flags

from symla.cli import main
from symla.compare import running
from symla.evaluation.results import read_results

SMALL = ["compare", "--tasks=frozen_lake", "--lifetime=300", "--lifetimes=3", "--workers=1"]


def scores(folder):
    files = sorted((folder / "results").glob("*.json"))
    return {p.name: [life["scores"] for life in json.loads(p.read_text())["lives"]] for p in files}


def test_a_users_task_gets_tables_curves_and_a_page_and_workers_change_no_score(cli, tmp_path):
    given = ["--env=CartPole-v1", "--agents=cartpole,qlearning", "--tasks=frozen_lake"]
    with pytest.warns(UserWarning, match="never had 16 inputs"):
        status, output, error = cli(*SMALL, *given, f"--workdir={tmp_path}/one")
    assert status == 0 and "Interquartile" in output and "tuned for 2000 steps" in error
    with (tmp_path / "one/report/table.csv").open() as file:
        rows = {(row["task"], row["agent"]): row for row in csv.DictReader(file)}
    assert len(rows) == 5  # Q-learning has no table for CartPole.
    assert float(rows["CartPole-v1", "cartpole"]["mean"]) > 100
    assert 10 < float(rows["CartPole-v1", "Random"]["mean"]) < 40
    assert (tmp_path / "one/report/report.html").read_text().count("data:image/png") == 3

    assert cli(*SMALL, *given, f"--workdir={tmp_path}/two", "--workers=2")[0] == 0
    assert scores(tmp_path / "one") == scores(tmp_path / "two")


def test_an_interrupted_comparison_resumes_at_the_next_life(cli, tmp_path, monkeypatch):
    real, lived = running.run_life, []

    def run_life(trial, task, contender, index):
        lived.append((trial.agent, index))
        if len(lived) == 4:
            raise KeyboardInterrupt
        return real(trial, task, contender, index)

    monkeypatch.setattr(running, "run_life", run_life)
    statuses = [cli(*SMALL, "--agents=QLearning", f"--workdir={tmp_path}")[0] for _ in range(3)]
    assert statuses == [130, 0, 0] and len(lived) == 7 and len(set(lived)) == 6


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["--tasks=cartpol"], "Did you mean 'cartpole'"),
        (["--suite=finale"], "Did you mean 'final'"),
        (["--agents=nobody"], "Unknown learner"),
        (["--agents=SAC"], "SAC is for continuous tasks"),
        (["--agents=general,"], "empty name"),
        (["--agents=a/x.npz,b/x.npz"], "Rename one"),
        (["--agents=Random", "--env=Nowhere-v0"], "cannot make"),
        (["--agents=QLearning", "--tuned=missing.json"], "Cannot read missing.json"),
        (["--agents=Random", "--tasks=shuttle", "--mlbench_folder=."], "r-cran-mlbench"),
        (["--agents=general", "--tune"], "Unknown peer"),
        (["--gin.SEED=1"], "nothing uses the macro SEED"),
    ],
)
def test_a_mistake_is_named_before_any_life(cli, tmp_path, arguments, said):
    status, _, error = cli(*SMALL, f"--workdir={tmp_path}", *arguments)
    assert status == 2 and said in error and not list(tmp_path.rglob("*.json"))


def test_other_commands_refuse_its_flags(cli):
    status, _, error = cli("--gin_file=bandit.gin", "--seed=1")
    assert status == 2 and "--gin.SEED=1" in error


def test_the_earlier_command_writes_the_same_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(main, "run", lambda: main.main(main.parse_flags(sys.argv)))
    arguments = ["--agents=Random", "--tasks=cartpole", "--lifetime=100", "--lifetimes=1"]
    monkeypatch.setattr(sys, "argv", ["held_out", *arguments, "--devices=2"])
    flags.FLAGS.unparse_flags()
    runpy.run_module("examples.held_out", run_name="__main__")
    (result,), _ = read_results(tmp_path / "runs/held_out/cartpole-random-100.json")
    assert result.score_name == "-failures" and result.score.mean < 0
