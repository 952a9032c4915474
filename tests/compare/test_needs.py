"""What a comparison lacks is named at once, and only when there are lives to live."""

import re
import shutil
import sys

import gymnasium
import pytest

from symla.compare import running, tasks
from tests.support.runs import ROOT

OPTIONAL = "sklearn", "gymnax", "Box2D", "mujoco", "popgym", "rdata", "sbx", "stable_baselines3"


@pytest.fixture
def bare(cli, monkeypatch, tmp_path):
    """`symla compare` with no optional package and no data."""
    for module in (*OPTIONAL, "vowpalwabbit"):
        monkeypatch.setitem(sys.modules, module, None)
    folders = (f"--{name}={tmp_path}" for name in ("workdir", "fashion_folder", "mlbench_folder"))
    common = "compare", "--workers=1", *folders
    return lambda *arguments: cli(*common, *arguments)


def test_all_that_is_missing_is_named_at_once(bare):
    status, _, error = bare("--suite=development,final", "--agents=PPO,SAC,VowpalWabbit")
    files = "t10k-images", "t10k-labels", "Shuttle.rda", "Satellite.rda"
    named = *OPTIONAL, "vowpalwabbit", *files, "dataset-fashion-mnist", "r-cran-mlbench"
    assert status == 2 and [name for name in named if name not in error] == []
    assert error.count("pip install '.[compare]'") == 1


def test_tuning_names_every_missing_peer_before_it_starts(bare, tmp_path):
    status, _, error = bare("--tune")
    assert status == 2 and "vowpalwabbit, stable_baselines3, sbx" in error
    assert not list(tmp_path.rglob("*.json"))


def test_stored_results_need_nothing_and_more_lives_need_only_their_own(bare, tmp_path):
    results = tmp_path / "results"
    results.mkdir()
    for name in ("shuttle-ppo", "shuttle-random", "shuttle-linucb"):
        shutil.copy(ROOT / f"results/final/{name}-2000.json", results)
    before = {path: path.read_bytes() for path in results.iterdir()}
    given = "--tasks=shuttle", "--agents=PPO,LinUCB", "--lifetimes=20", "--peer_share=0.5"

    status, output, _ = bare(*given)
    assert status == 0 and "1,672 ± 36" in output
    status, _, error = bare(*given, "--lifetimes=21", "--peer_share=0.1")
    assert status == 2 and "rdata" in error and "stable_baselines3" not in error
    status, _, error = bare(*given, "--recompute")
    assert status == 2 and "rdata, stable_baselines3" in error
    assert {path: path.read_bytes() for path in results.iterdir()} == before


def test_no_message_or_page_installs_symla_by_its_name():
    files = ROOT / "README.md", *(ROOT / "docs").rglob("*.md"), *(ROOT / "symla").rglob("*.py")
    by_name = re.compile(r"""(pip install|uv add)( -\S+)* ['"]?symla\b(?!/)""")
    assert by_name.search("pip install -U 'symla[onnx]'")
    assert [path.name for path in files if by_name.search(path.read_text())] == []


class Dials(gymnasium.Env):
    observation_space = gymnasium.spaces.Discrete(1)
    action_space = gymnasium.spaces.MultiDiscrete([2, 3])

    def reset(self, seed=None, options=None):
        return 0, {}

    def step(self, action):
        return 0, float(action.sum()), False, False, {}


@pytest.mark.parametrize("by_kind", [False, True])
def test_a_peer_that_sits_out_is_named_and_its_package_is_not_needed(
    bare, tmp_path, caplog, by_kind
):
    dials = tasks.Task(lambda _: Dials(), kind="table")
    agents = ["PPO", "SAC", "general"]
    comparison = running.Comparison({"a": dials, "b": dials}, agents, 5, 1, by_kind=by_kind)
    planned = comparison._plan(tmp_path, recompute=False)
    assert {record.trial.agent for record in planned} == {"general", "Random"}
    said = ["PPO sits out a, b. PPO needs Discrete or bounded Box actions."]
    said += ["SAC sits out a, b. SAC is for continuous tasks, not table."] * (not by_kind)
    assert caplog.messages == said
