"""The symmetry of an arbiter: it is indifferent to the number and order of advisers."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np

from symla.agents.advisers import Report, Traits
from symla.agents.hybrid import Arbiter, Panel
from symla.agents.hybrid._ledger import Ledger, Turn
from symla.checks.symmetries import _assert_close
from symla.core.spaces import PyTree

_TURNS, _ADVISERS = 12, 5


def assert_advisers_are_alike(arbiter: Arbiter, params: PyTree, seed: int = 0) -> None:
    """Permuting advisers permutes their logits, and one that is never ready changes nothing."""
    random = np.random.default_rng(seed)
    rewards, followed = random.normal(size=_TURNS), random.integers(_ADVISERS - 1, size=_TURNS)
    rows = (
        followed == np.arange(_ADVISERS)[:, None],
        random.choice([-1, 1], (_ADVISERS, len(Traits._fields))),
        random.random((_ADVISERS, _TURNS, len(Report._fields))),
        np.arange(_ADVISERS) < _ADVISERS - 1,
    )

    def logits(order: np.ndarray) -> np.ndarray:
        own = (np.float32(x[order]) for x in rows)
        return np.asarray(_unroll(arbiter, params, np.float32(rewards), *own))

    everyone, order = np.arange(_ADVISERS), np.roll(np.arange(_ADVISERS), 2)
    expected = logits(everyone)
    chex.assert_shape(expected, (_TURNS, _ADVISERS))
    _assert_close(logits(order), expected[:, order], "the logits of permuted advisers")
    _assert_close(logits(everyone[:-1]), expected[:, :-1], "the logits without an idle adviser")


@functools.partial(jax.jit, static_argnums=0)
def _unroll(
    arbiter: Arbiter,
    params: PyTree,
    rewards: jax.Array,
    followed: jax.Array,
    traits: jax.Array,
    reports: jax.Array,
    is_ready: jax.Array,
) -> jax.Array:
    def turn(carry: PyTree, terms: PyTree) -> tuple[PyTree, jax.Array]:
        (ledger, state), (reward, chosen, report) = carry, terms
        outcome = Turn.empty()._replace(steps=jnp.float32(8), reward=reward)
        ledger = ledger.follow(chosen).close(outcome)
        facts = jnp.float32(3), jnp.float32(0)
        panel = Panel(ledger, Traits(*traits.T), Report(*report.T), is_ready > 0, *facts)
        state, logits = arbiter.weigh(params, state, panel)
        return (ledger, state), logits

    newborn = Ledger.empty(len(traits)), arbiter.init_state(len(traits))
    return jax.lax.scan(turn, newborn, (rewards, followed.T, reports.swapaxes(0, 1)))[1]
