"""Whole lives of each adviser alone, kept as the turns that an arbiter would see."""

import functools
import hashlib
import json
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from symla import lifetime
from symla.agents import Random
from symla.agents.advisers import Adviser, Given, Report, Transition
from symla.agents.hybrid import Hybrid
from symla.agents.hybrid._ledger import Turn, is_boundary
from symla.core import rng, specs
from symla.core.spaces import PyTree
from symla.environments.base import Environment
from symla.optimizers import advice
from symla.runtime import compilation_cache, devices, storage

_SCORE = len(Turn._fields)  # A recorded turn has a Turn's fields, the score, and the first report.


class Recordings(NamedTuple):
    """For N tasks and K rows: the advisers that fit, a made-up user's advice, and chance."""

    turns: Any  # [N, K, T, 7], as means over each turn's steps.
    scores: Any  # [N, K, T], likewise. Chance has a mean of 0, and the best adviser about 1.
    reports: Any  # [N, K, T, 3]
    traits: Any  # [N, K, 6]
    exists: Any  # [N, K]
    facts: Any  # [N, 3]: the inputs, whether actions are continuous, and the inertia.


def turn_lengths(steps: int) -> np.ndarray:
    with jax.core.eval_context():
        return np.diff(np.flatnonzero(is_boundary(np.arange(steps))), append=steps)


@functools.lru_cache(maxsize=4)
def record(
    agent: Hybrid,
    environments: tuple[Environment, ...],
    lives: int,
    steps: int,
    seed: int,
    folder: str | None,
) -> Recordings:
    """`lives` tasks of each environment in turn. All advisers meet the same ones."""
    fitting = [
        [x for x in agent.named(e.spaces).values() if not x.takes_advice] for e in environments
    ]
    rows, parts = max(map(len, fitting)), []
    for environment, advisers in zip(environments, fitting, strict=True):
        found = [
            _stored(x, environment, lives, steps, seed, folder) for x in (*advisers, Given(), None)
        ]
        blank = rows - len(advisers)
        table = np.stack([*found[:-2], *[found[-1]] * blank, *found[-2:]], axis=1)
        traits = [
            *(x.traits for x in advisers),
            *[Adviser.traits] * blank,
            Given.traits,
            Adviser.traits,
        ]
        exists = [True] * len(advisers) + [False] * blank + [True, True]
        scores = table[..., _SCORE]
        totals = np.average(scores, axis=-1, weights=turn_lengths(steps))
        leads = totals[:, : len(advisers)].max(1) - totals[:, -1]
        units = np.maximum(leads, 0.5 * np.abs(leads).mean() + 1e-12)
        spaces, inertia = environment.spaces, table[:, -1, :, -1].mean(-1).clip(0, 1)
        parts.append(
            Recordings(
                table[..., :_SCORE],
                (scores - totals[:, -1, None, None]) / units[:, None, None],
                table[..., _SCORE + 1 : -1],
                np.tile(np.array(traits), (lives, 1, 1)),
                np.tile(exists, (lives, 1)),
                np.stack(np.broadcast_arrays(spaces.inputs, spaces.continuous, inertia), axis=1),
            )
        )
    return jax.tree.map(lambda *x: np.nan_to_num(np.concatenate(x, dtype=np.float32)), *parts)


def _stored(
    adviser: Adviser | None,
    environment: Environment,
    lives: int,
    steps: int,
    seed: int,
    folder: str | None,
) -> np.ndarray:
    made_by = specs.to_spec([adviser and adviser.portable(), environment, lives, steps, seed])
    digest = hashlib.sha256(json.dumps(made_by).encode()).hexdigest()
    path = folder and Path(folder, f"{digest[:24]}.npz")
    if path and path.exists():
        return storage.unpack_archive(path.read_bytes())[1]["turns"]
    name = type(adviser).__name__ if adviser else "chance"
    logging.getLogger("symla").info("Recording %s in %s.", name, environment.label)
    compilation_cache.make_room()
    with jax.core.eval_context():
        keys = jax.random.split(rng.key(seed, rng.Stream.TRAINING), lives)
        params = adviser.init_params(rng.key(seed), environment.spaces) if adviser else {}
        live = jax.jit(
            functools.partial(_live, adviser, environment, steps),
            compiler_options=devices.quick_compilation(),
        )
        each_step = np.stack([live(params, key) for key in keys])
    lengths = turn_lengths(steps)
    starts = lengths.cumsum() - lengths
    turns = np.add.reduceat(each_step, starts, axis=1) / np.float32(lengths[:, None])
    turns[..., _SCORE + 1 : -1] = each_step[:, starts, _SCORE + 1 : -1]
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        storage.write_atomically(path, storage.pack_archive({"made_by": made_by}, {"turns": turns}))
    return turns


def _live(
    adviser: Adviser | None, environment: Environment, steps: int, params: PyTree, key: jax.Array
) -> jax.Array:
    """For each step: a Turn's fields, the score, the report, and how alike observations stay."""
    is_made_up = isinstance(adviser, Given)
    agent = Random() if adviser is None or is_made_up else adviser
    weights, user = agent.prepare(params), _made_up_user(environment, jax.random.fold_in(key, 1))

    def step(life: lifetime.Life, time: jax.Array) -> tuple[lifetime.Life, PyTree]:
        state, policy = lifetime.think(agent, environment, weights, life.agent_state, life.percept)
        report = agent.report(state.memory) if isinstance(agent, Adviser) else Report()
        policy = user(life, policy) if is_made_up else policy
        life, outcome, is_cut = lifetime.act(environment, life, policy, time)
        blank = Transition(*[jnp.ones((), bool)] * len(Transition._fields))
        ended = {"terminated": (outcome.done > 0) & ~is_cut, "truncated": is_cut}
        turn = Turn.empty().add(blank._replace(reward=outcome.reward, **ended))
        row = jnp.array([*turn, outcome.score, *report], jnp.float32)
        life = life._replace(agent_state=agent.note_time_limit(state, is_cut))
        return life, (row, life.percept.observation)

    first = lifetime.begin(agent, environment, weights, key)
    rows, seen = jax.lax.scan(step, first, jnp.arange(steps))[1]
    seen = (seen - seen.mean(0)) / (seen.std(0) + 1e-12)
    likeness = (seen * jnp.roll(seen, 4, axis=0)).sum(1) / ((seen**2).sum(1).mean() + 1e-6)
    return jnp.column_stack([rows, likeness])


def _made_up_user(
    environment: Environment, key: jax.Array
) -> Callable[[lifetime.Life, jax.Array], jax.Array]:
    """A controller that is as good as the oracle, too weak, or wrong. Without an oracle, chance."""
    spaces, (kind, share) = environment.spaces, jax.random.uniform(key, (2,), jnp.float32)
    gain = jnp.select([kind < 0.5, kind < 0.8], [1.0, 0.6 * share**2], -share)

    def control(life: lifetime.Life, chance: jax.Array) -> jax.Array:
        oracle = environment.advise(life.task, life.world)
        if oracle is None:
            return chance
        target = advice.as_target(oracle.action, spaces, 0.01)
        if spaces.continuous:
            return target.at[:, 0].multiply(gain)
        return 8 * gain * target

    return control
