"""A run small enough to repeat often, and ways to look at it."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import symla
from symla.config.loading import load_config
from symla.training import loop

ROOT = Path(__file__).parents[2]
TINY = Path(__file__).with_name("tiny.gin")
MAIN = [sys.executable, str(ROOT / "launch/main.py")]


def tiny(*bindings):
    return load_config([TINY], bindings).experiment


def flat_params(source):
    learner = source if isinstance(source, symla.Learner) else symla.load(source)
    return np.asarray(ravel_pytree(learner.params)[0])


def metrics(workdir, *names):
    lines = [json.loads(line) for line in Path(workdir, "metrics.jsonl").read_text().splitlines()]
    return [tuple(line[name] for name in names) for line in lines]


def history(workdir):
    """Everything that two runs of the same experiment must share, to the bit."""
    return flat_params(workdir).tobytes(), metrics(workdir, "generation", "fitness", "steps")


def snapshot(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def skip_meta_test(patch):
    patch.setattr(loop, "evaluate", lambda *_: [])
    patch.setattr(loop, "_write_outcome", lambda *_: None)


def train_only(*arguments, **options):
    """For fixtures that outlive a test, and so cannot use its set-up."""
    symla.devices.configure(2)
    with pytest.MonkeyPatch.context() as patch:
        skip_meta_test(patch)
        symla.train(*arguments, **options)
