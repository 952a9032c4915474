"""Replays the same steps in Python and in each export.

A row holds the arguments of `LiveAgent.step`. With `restore`, the life is first saved, and taken
over by a new agent. The result of a row is None if it was refused.
"""

import ctypes
import functools
import json
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np
import onnxruntime
import pytest
from gymnasium import spaces as gym

import symla
from symla import checks
from symla.agents import DeltaSymLA, InputScaling, RidgeSymLA, SymLA
from symla.core import rng
from symla.core.spaces import Spaces
from symla.export import playground
from symla.export.firmware import to_c
from symla.export.onnx_step import to_onnx
from symla.export.portable import as_json

SEED = 7
STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Wshadow", "-Wdouble-promotion", "-Werror"]
SCALED = InputScaling(True, True, window=60, observation_gain=0.7, reward_gain=1.3)
# Together they turn every setting both ways.
OPTIONS = {
    "listing": SymLA(
        6,
        3,
        pooling="sum",
        refresh_messages=True,
        sees_done=False,
        link_size=2,
        backward_message_size=5,
    ),
    "deep": SymLA(
        5, 4, hidden_layers=(3, 2), sees_changes=True, center_actions=True, scaling=SCALED
    ),
    "no heads": DeltaSymLA(4, 3, heads=0, link_size=2, scaling=SCALED.replace(center=False)),
    # With free sizes it has more keys than the live agent of a few inputs.
    "ridge": RidgeSymLA(4, 3, 1, scaling=SCALED, heads=2, readout_size=3, ridge_heads=2, keys=70),
}
REPLAY = """
import fs from "node:fs";
import { Agent } from "./agent.mjs";
const revive = (_, x) => (x?.number ? +x.number : x); // JSON has no NaN and no infinity.
const [learner, options, rows] = JSON.parse(fs.readFileSync(0), revive);
let agent = new Agent(learner, options);
console.log(JSON.stringify(rows.map(({ observation, reward, done, restore, ...more }) => {
  const saved = restore && JSON.stringify(agent.save());
  if (saved) agent = new Agent(learner, { ...options, seed: 1 }).restore(JSON.parse(saved));
  try {
    return { action: agent.step(observation, reward, done, more), ...agent };
  } catch (error) {
    if (error instanceof RangeError) return null;
    throw error;
  }
})));
"""


@functools.cache
def learner_named(name):
    if name not in OPTIONS:
        return symla.load(name)
    return symla.Learner(OPTIONS[name], checks.draw_params(OPTIONS[name], Spaces(3, 2)))


def node(folder, script, stdin=""):
    if not shutil.which("node") and not os.environ.get("CI"):
        pytest.skip("needs node")
    (folder / "script.mjs").write_text(script)
    run = subprocess.run(
        ["node", "script.mjs"], cwd=folder, input=stdin, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    return run


def session(model):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(model, options)


def in_python(learner, spaces, rows, guard=True):
    """Each result has the normal numbers that a continuous action was drawn with."""
    agent, results = learner.agent(*spaces, seed=SEED, guard=guard), []
    is_box = isinstance(spaces[1], gym.Box)
    for row in rows:
        noise = is_box and _noise(agent.state.stream, spaces[1].shape)
        try:
            action = agent.step(**{name: x for name, x in row.items() if name != "restore"})
            results.append({"action": action, "probabilities": agent.probabilities, "noise": noise})
        except symla.SymlaError:
            results.append(None)
    return results


@functools.partial(jax.jit, static_argnums=1)
def _noise(stream, shape):
    return jax.random.normal(rng.advance(stream)[1][0], shape)


def encoded(action, space):
    """As ONNX takes it. An action outside the space becomes NaN."""
    if isinstance(space, gym.Box):
        scaled = (2 * np.asarray(action) - space.low - space.high) / (space.high - space.low)
        return np.where(np.abs(scaled) <= 1, scaled, np.nan)
    is_in = space.contains(np.asarray(action, space.dtype))
    return gym.flatten(space, action) if is_in else np.full(gym.flatdim(space), np.nan)


def _is_free(learner):
    return type(learner.architecture) in (SymLA, DeltaSymLA, RidgeSymLA)


@functools.cache
def _free_model(learner, guard):
    return session(to_onnx(learner, guard, options=True))


def in_onnx(learner, spaces, rows, guard=True):
    is_box = isinstance(spaces[1], gym.Box)
    if _is_free(learner) and not isinstance(spaces[1], gym.MultiDiscrete):
        model = _free_model(learner, guard)
    else:
        model = session(to_onnx(learner, guard, spaces))
    state, last, results = np.zeros(0, np.float32), np.zeros(gym.flatdim(spaces[1])), []
    for row in rows:
        given = {name: row.get(name, False) for name in ("done", "truncated", "observation")}
        given |= {name: row[name] for name in ("mask", "deterministic") if name in row}
        given |= (
            {"has_reward": 0, "reward": 0} if row["reward"] is None else {"reward": row["reward"]}
        )
        given |= {"advice": encoded(row["advice"], spaces[1])} if "advice" in row else {}
        given["last_action"] = encoded(row["taken"], spaces[1]) if "taken" in row else last
        state = np.frombuffer(state.tobytes(), np.float32) if row.get("restore") else state
        given |= {"state": state, "continuous": is_box, "seed": SEED}
        feed = {name: np.asarray(x, np.float32) for name, x in given.items()}
        probabilities, mean, deviation, state = model.run(None, feed)
        if np.isnan([probabilities, mean, deviation]).all():
            results.append(None)
            continue
        last = np.tanh(mean) if is_box else probabilities
        results.append({"probabilities": probabilities, "mean": mean, "deviation": deviation})
    return results


def in_javascript(learner, spaces, rows, guard=True):
    is_box = isinstance(spaces[1], gym.Box)
    sizes = dict(zip(("inputs", "actions"), map(gym.flatdim, spaces), strict=True))
    options = sizes | {"continuous": is_box, "seed": SEED, "guard": guard}

    def plain(name, value):
        if is_box and name in ("taken", "advice"):
            value = encoded(value, spaces[1])
        value = np.asarray(value).tolist()
        return jax.tree.map(lambda x: x if np.isfinite(x) else {"number": json.dumps(x)}, value)

    rows = [{name: plain(name, x) for name, x in row.items()} for row in rows]
    given = f"[{as_json(learner, '', spaces)},{json.dumps(options)},{json.dumps(rows)}]"
    with tempfile.TemporaryDirectory() as name:
        Path(name, "agent.mjs").write_text(playground._module(), encoding="utf-8")
        return json.loads(node(Path(name), REPLAY, given).stdout)


class Firmware:
    """The C export, built without a warning and called through its header's types."""

    def __init__(self, learner, spaces, guard=True, flags=()):
        with tempfile.TemporaryDirectory() as folder:
            for name, text in to_c(learner, spaces, guard).items():
                Path(folder, name).write_text(text)
            sizes = "sizeof(symla_agent), sizeof(symla_scratch), SYMLA_ACTION_SIZE, SYMLA_OUTPUTS"
            Path(folder, "sizes.c").write_text(
                f'#include "symla_agent.h"\nconst long long sizes[] = {{{sizes}}};\n'
            )
            command = ["cc", *STRICT, *flags, "-shared", "-fPIC", "symla_agent.c", "sizes.c", "-lm"]
            subprocess.run([*command, "-o", "agent.so"], cwd=folder, check=True)
            self.library = ctypes.CDLL(str(Path(folder, "agent.so")))
        own, scratch, entries, outputs = (ctypes.c_longlong * 4).in_dll(self.library, "sizes")
        # Whatever the memory held before must not matter.
        self.agent, self.scratch = (np.full(size, 255, np.uint8) for size in (own, scratch))
        leaves = jax.tree.leaves(getattr(spaces[1], "spaces", spaces[1]))
        action = "f4" if any(isinstance(leaf, gym.Box) for leaf in leaves) else "i4", (entries,)
        flags = "reward_is_missing done truncated deterministic has_mask has_taken has_advice"
        fields = [("observation", "f4", (gym.flatdim(spaces[0]),)), ("reward", "f4")]
        fields += [*((name, "?") for name in flags.split()), ("mask", "?", (outputs,))]
        self.input = np.dtype([*fields, ("taken", *action), ("advice", *action)], align=True)
        fields = [(name, "f4", (outputs,)) for name in ("probabilities", "mean", "deviation")]
        self.output = np.dtype([("action", *action), *fields, ("guard", "i4"), ("channel", "i4")])

    def init(self, seed):
        self.library.symla_init(self.agent.ctypes, self.scratch.ctypes, ctypes.c_uint32(seed))

    def step(self, **row):
        given, output = np.zeros((), self.input), np.zeros((), self.output)
        row |= {f"has_{name}": name in row for name in ("mask", "taken", "advice")}
        row |= {"reward": 0, "reward_is_missing": True} if row["reward"] is None else {}
        for name, value in row.items():
            given[name] = value
        arrays = self.agent, self.scratch, given, output
        return self.library.symla_step(*(x.ctypes for x in arrays)), output


def in_c(learner, spaces, rows, guard=True):
    firmware, results = _firmware(learner, _Same(spaces), guard), []
    firmware.init(SEED)
    for row in map(dict, rows):
        if row.pop("restore", False):
            saved = firmware.agent.tobytes()
            firmware.init(1)
            firmware.agent[:] = np.frombuffer(saved, np.uint8)
        status, output = firmware.step(**row)
        results.append(None if status else {name: output[name] for name in output.dtype.names})
    return results


class _Same(tuple):
    """Spaces as a key."""

    def __hash__(self):
        return hash(repr(self))


_firmware = functools.cache(Firmware)
TARGETS = {"onnx": in_onnx, "javascript": in_javascript, "c": in_c}
