"""The exports treat wild values, tiny units and missing rewards as the live agent does."""

import functools
import json
import os
import shutil
import subprocess

import numpy as np
import onnxruntime
import pytest

import symla
from symla.export import playground
from symla.export.onnx_step import to_onnx
from symla.export.portable import as_json
from tests.support import recording
from tests.support.live import BOX, TWO

REPLAY = """
import fs from "node:fs";
import { Agent } from "./agent.mjs";
const [learner, rows] = JSON.parse(fs.readFileSync(0));
const agent = new Agent(JSON.parse(learner), { inputs: 4, actions: 2 });
console.log(JSON.stringify(rows.map(({ observation, reward, done, truncated, taken }) => {
  agent.step(observation, reward ?? undefined, done, { truncated, taken });
  return { probabilities: agent.probabilities };
})));
"""
pytestmark = pytest.mark.filterwarnings("ignore::symla.live.specialists.WildValueWarning")


def wild_life():
    """Meets every rule of the guard, and starts with a restart."""
    random, rows = np.random.default_rng(0), []
    values = np.column_stack([random.normal(size=(260, 4)), random.random(260) < 0.5])
    values[:, 3] = np.sin(np.arange(260) / 9)
    values[[0, 50, 60], [0, 1, 3]] = 1e9, 1e30, 7
    values[[70, 80, 90, 100, 117, 130], 4] = -999, -999, -60, -60, 100, 1e6
    values[140:170, 2] = 9999
    values[190:, 1] *= 1e3
    for time, row in enumerate(values * [1e-12, 1, 1, 1e12, 1e-12]):
        *observation, reward = np.float32(row).tolist()
        outcome = {"done": time % 13 == 0 < time, "truncated": time % 52 == 0 < time}
        taken = int(random.integers(2)) if time else None
        rows.append({"observation": observation, "reward": reward, "taken": taken} | outcome)
    return rows


def life_with_missing_rewards():
    rows = wild_life()[10:130]
    rows[0]["taken"] = None
    for time in (0, 1, 16, 20, 21, 22, 29, 30, 43, 61, 70, 71):
        rows[time]["reward"] = None
    for time in (22, 43, 70):
        rows[time]["observation"] = rows[time - 1]["observation"]
    return rows


@functools.cache
def in_python(life):
    agent, policies = symla.load("blackbox").agent(BOX, TWO), []
    for row in life():
        agent.step(**row)
        policies.append(agent.probabilities)
    return {"probabilities": np.array(policies)}


@pytest.mark.parametrize("life", [wild_life, life_with_missing_rewards])
def test_javascript_agrees(tmp_path, life):
    if not shutil.which("node") and not os.environ.get("CI"):
        pytest.skip("needs node")
    (tmp_path / "agent.mjs").write_text(playground.read("agent.js"), encoding="utf-8")
    (tmp_path / "replay.mjs").write_text(REPLAY)
    given = json.dumps([as_json(symla.load("blackbox"), ""), life()])
    run = subprocess.run(
        ["node", "replay.mjs"], cwd=tmp_path, input=given, capture_output=True, text=True
    )
    assert run.returncode == 0 and run.stderr.count("guard: false") == 1, run.stderr
    recording.assert_same_policies(json.loads(run.stdout), in_python(life))


def in_onnx(model, rows):
    state, policies = [], []
    for row in rows:
        taken = row.pop("taken")
        row |= {"last_action": [taken == 0, taken == 1], "continuous": 0, "state": state}
        feed = {name: np.asarray(x, np.float32) for name, x in row.items()}
        probabilities, state = model.run(["probabilities", "next_state"], feed)
        policies.append({"probabilities": probabilities})
    return policies, state


def test_onnx_agrees_and_outlives_a_nan():
    model = onnxruntime.InferenceSession(to_onnx(symla.load("blackbox")))
    recording.assert_same_policies(in_onnx(model, wild_life())[0], in_python(wild_life))
    rows = wild_life()[:40]
    rows[20]["observation"][1], rows[25]["reward"] = np.nan, np.inf
    assert np.isfinite(in_onnx(model, rows)[1]).all()
