"""Arbiters decide whom to follow for the next turn. These two are designed, as yardsticks."""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp

from symla.agents.advisers import Report, Traits
from symla.agents.hybrid._ledger import Ledger
from symla.core.registry import Registry
from symla.core.settings import NonNegative, Settings
from symla.core.spaces import PyTree

_DECISIVE = 1e4  # Makes logits of a ranking.


class Panel(NamedTuple):
    """All that an arbiter sees of K advisers. It has no names, and no observations."""

    ledger: Ledger
    traits: Traits  # Each field is [K], as are those of the reports.
    reports: Report
    is_ready: jax.Array  # [K]
    inputs: jax.Array  # Their number.
    is_continuous: jax.Array


class Arbiter(Settings, abc.ABC):
    """Pure functions. The first axis of every array in a state is over the advisers."""

    def init_params(self, key: jax.Array) -> PyTree:
        return {}

    def init_state(self, advisers: int) -> PyTree:
        return ()

    @abc.abstractmethod
    def weigh(self, params: PyTree, state: PyTree, panel: Panel) -> tuple[PyTree, jax.Array]:
        """The next state, and the logits, [K], of following each adviser."""


ARBITERS = Registry("arbiter", Arbiter)  # type: ignore[type-abstract]


@ARBITERS.register
class TurnTaking(Arbiter):
    """Follows the adviser whose recent turns paid the most, with a bonus for few recent turns."""

    exploration: NonNegative = 0.5
    """The bonus after one recent turn, as a multiple of the spread of pay."""
    fading: NonNegative = 0.1
    """How quickly, in each turn, an adviser's past turns cease to count."""

    def weigh(self, params: PyTree, state: PyTree, panel: Panel) -> tuple[PyTree, jax.Array]:
        ledger = panel.ledger
        idle = ledger.turns.sum() - ledger.last_turn
        recent = jnp.minimum(ledger.turns, 10) * jnp.exp(-self.fading * idle)
        bonus = self.exploration * jax.lax.rsqrt(recent + 1e-4)
        return state, _DECISIVE * (ledger.in_units(ledger.means[0] - ledger.mean) + bonus)


@ARBITERS.register
class FixedChoice(Arbiter):
    """Picks by the kind of task, as the reports show it, and never looks at what turns paid.

    The user's advice comes first. Then a table where states repeat, a regression where there are
    no dynamics, a fitted model where it predicts the reward, and otherwise the meta-learned rule.
    """

    def weigh(self, params: PyTree, state: PyTree, panel: Panel) -> tuple[PyTree, jax.Array]:
        traits, suits = panel.traits, jnp.asarray(panel.reports.suitability)
        is_fitted, has_model = traits.is_meta_learned < 0, traits.has_model > 0
        iterates = is_fitted & ~has_model & (traits.looks_ahead > 0)
        is_bandit = jnp.any(iterates & (suits < 0.5) & panel.is_ready)
        ranks: list[PyTree] = [
            traits.is_meta_learned > 0,
            has_model & (suits > 0.8) & (traits.generalises > 0),
            (traits.looks_ahead < 0) & is_bandit,
            (traits.generalises < 0) & (suits > 0.5),
            traits.is_given > 0,
        ]
        rank = jnp.stack([place * x for place, x in enumerate(ranks, 1)]).max(0)
        return state, _DECISIVE * (rank + 0.5 * suits)
