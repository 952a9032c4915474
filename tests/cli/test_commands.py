import json
import os
import re
import subprocess
import sys

import pytest

import symla
from symla.core import registry
from tests.support.runs import TINY, history, snapshot

CONFIG = f"--gin_file={TINY}"


def test_train_then_repeat_then_eval(cli, tmp_path, monkeypatch):
    run = tmp_path / "run"
    status, out, err = cli(CONFIG, f"--workdir={run}", "--gin.SEED=1", "--gin_bindings=SEED = 2")
    assert status == 0 and "SymLA" in out and "Random" in out and "±" in out
    assert "generation 6/6" in err and "left" in err and "\x1b" not in err
    assert "SEED = 2" in (run / "config.gin").read_text()
    for name in ("learning_curve.png", "training.png"):
        assert (run / name).read_bytes().startswith(b"\x89PNG")
    own = json.loads((run / "results.json").read_text())["results"]

    with monkeypatch.context() as patch:
        patch.setattr(sys.stderr, "isatty", lambda: True)
        patch.setenv("TERM", "xterm")
        status, _, err = cli(f"--gin_file={run / 'config.gin'}", f"--workdir={tmp_path / 'again'}")
    assert status == 0 and "\x1b[" in err and "left" in err
    assert history(tmp_path / "again") == history(run)

    before = snapshot(run)
    assert cli("eval", f"--learner={run}", f"--workdir={run}")[0] == 0
    assert json.loads((run / "eval/results.json").read_text())["results"] == own
    assert before.items() <= snapshot(run).items()

    flags = ["eval", f"--learner={run}", f"--workdir={tmp_path / 'eval'}", CONFIG]
    assert "UniformBandit(arms=10)" in cli(*flags, "--gin.UniformBandit.arms=10")[1]
    earlier = (tmp_path / "eval/results.json").read_bytes()
    assert "Acrobot-v1" in cli(*flags, "--env=Acrobot-v1")[1]
    assert (tmp_path / "eval/superseded/1/results.json").read_bytes() == earlier

    # The run's own meta-test has 8 lifetimes and the seed 2. These flags give the defaults.
    defaults = [
        "--gin.Evaluation.lifetimes=100",
        "--gin.Evaluation.seed=0",
        "--gin.Stage.lifetime=100",
    ]
    assert "of 100 lifetimes of 100 steps" in cli(*flags[:-1], *defaults)[1]
    stored = json.loads((tmp_path / "eval/results.json").read_text())
    assert stored["evaluation"]["settings"]["seed"] == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([CONFIG, "--gin.ES.sigmaa=1"], "Did you mean 'sigma'"),
        ([CONFIG, "--gin.Stage.environments=[@Cartpol()]"], "Did you mean 'CartPole'"),
        ([CONFIG, "--gin.SEED", "1"], "--gin.SEED=VALUE"),
        ([CONFIG, "--gin.Stage.agent=@Thompson()"], "no parameters to meta-train"),
        ([CONFIG, "--gin.SymLA.backend=neon"], "'auto', 'jax'"),
        ([CONFIG, "--gin.Stage.environments=@Shuffled()"], "Shuffled.environment has no default"),
        (
            [
                "--gin_file=bandit.gin",
                "--gin_file=meta_rnn.gin",
                "--gin.Evaluation.environments=@Acrobot()",
            ],
            "MetaRNN was made for 1 input(s) and 2 discrete action(s) and cannot run with 6",
        ),
        (["--gin_file=bandits.gin"], "Did you mean 'bandit.gin'"),
        ([], "Pass --gin_file"),
        (["--gin_fil=bandit.gin"], "Did you mean: gin_file"),
        (["trian"], "Did you mean 'train'"),
        (["eval", "--learner=Random"], "nothing to evaluate on"),
        (["eval", "--learner=SymLA", CONFIG], "no parameters yet"),
        (["eval", "--learner=Random", CONFIG, "--gin.ES.sigma=1"], "no effect on this command"),
        (["--coordinator=127.0.0.1", "--num_processes=2", "--process_id=0"], "must be HOST:PORT"),
        (["--coordinator=127.0.0.1:99999"], "must be HOST:PORT"),
        (["bench", "--suite=fast"], "Valid choices: latency, scaling, speed"),
    ],
)
def test_bad_input_gets_a_short_error_and_nothing_is_written(cli, tmp_path, arguments, message):
    status, _, err = cli(*arguments, f"--workdir={tmp_path / 'run'}")
    error = err.splitlines()[-1]
    assert status == 2 and error.startswith("Error: ") and message in error and len(error) < 900
    assert not list(tmp_path.iterdir())


def test_check_passes_symla_and_fails_meta_rnn(cli):
    status, out, _ = cli("check", CONFIG)
    assert (status, out.count("holds"), out.count("FAILS")) == (0, 5, 0)
    status, out, _ = cli("check", "--gin_file=meta_rnn.gin")
    assert (status, out.count("holds"), out.count("FAILS")) == (1, 2, 3)


def test_list_and_help(cli):
    status, out, _ = cli("list")
    assert status == 0
    assert all(name in out for name in [*registry.names(), "bench/grid.gin", "Bundled learners"])
    status, out, _ = cli("--help")
    assert status == 0 and "bench" in out
    assert "--gin_search_paths" in cli("train", "--help")[1]


def test_list_explains_a_component_and_tells_configs_from_parts(cli):
    status, out, _ = cli("list", "es")
    assert status == 0 and re.search(r"sigma +0\.035 +The standard deviation", out)
    runnable, parts = cli("list")[1].split("Configs to run")[1].split("Parts, to include")
    assert " bandit.gin" in runnable and " meta_rnn.gin" in parts and " base.gin" in parts
    assert "Did you mean 'SymLA'" in cli("list", "simla")[2]
    assert cli("--version")[:2] == (0, f"symla {symla.__version__}\n")


def test_a_reader_that_has_gone_gets_no_traceback():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "symla", "--version"]
    result = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (result.returncode, result.stderr) == (141, b"")


def test_bench_measures_a_config(cli):
    status, out, _ = cli("bench", CONFIG, "--bench_seconds=0")
    assert status == 0 and "steps/s" in out and " to " in out
