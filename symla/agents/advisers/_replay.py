"""The latest transitions, and the regressions that advisers fit to them. Rows are the last axis."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from symla.agents.advisers._base import Transition
from symla.agents.least_squares import ridge

FARTHEST = 8.0  # In standard deviations.


class Replay(NamedTuple):
    observations: jax.Array  # [A, N]
    actions: jax.Array  # [B, N]
    outcomes: jax.Array  # [3, N]: the reward, and whether it terminated or was truncated.
    next_observations: jax.Array  # Or [0, N], if they are not kept.
    steps: jax.Array

    @classmethod
    def empty(cls, inputs: int, outputs: int, rows: int, keeps_next: bool = True) -> "Replay":
        widths = inputs, outputs, 3, inputs * keeps_next
        arrays = (jnp.zeros((n, rows), jnp.float32) for n in widths)
        return cls(*arrays, jnp.zeros((), jnp.int32))  # type: ignore[call-arg]

    def add(self, step: Transition) -> "Replay":
        """What did not happen is written too, but is not counted, so it is overwritten."""
        outcome = jnp.stack([step.reward, step.terminated, step.truncated], dtype=jnp.float32)
        following = step.next_observation[: len(self.next_observations)]
        row = step.observation, step.action, outcome, following
        at = self.steps % self.outcomes.shape[1]
        arrays = (
            jax.lax.dynamic_update_index_in_dim(rows, x, at, 1)
            for rows, x in zip(self[:4], row, strict=True)
        )
        return Replay(*arrays, self.steps + step.happened)  # type: ignore[call-arg]

    @property
    def filled(self) -> jax.Array:
        return jnp.float32(jnp.arange(self.outcomes.shape[1]) < self.steps)

    @property
    def rewards(self) -> jax.Array:
        return self.outcomes[0]

    @property
    def terminated(self) -> jax.Array:
        return self.outcomes[1] * self.filled

    @property
    def continued(self) -> jax.Array:
        """The rows whose next observation is of the same episode."""
        return self.filled * (1 - self.outcomes[1] - self.outcomes[2])

    def permute(self, inputs: jax.Array, outputs: jax.Array) -> "Replay":
        return self._replace(
            observations=self.observations[inputs],
            actions=self.actions[outputs],
            next_observations=self.next_observations[inputs[: len(self.next_observations)]],
        )


class Scale(NamedTuple):
    centre: jax.Array
    unit: jax.Array  # 0 for a constant, which is then read as 0.

    @classmethod
    def of(cls, x: jax.Array, weights: jax.Array) -> "Scale":
        """The mean and the standard deviation, with no square that could overflow or vanish."""
        first = x[..., weights.argmax(), None]
        offsets = (x - first) * (weights > 0)
        size = jnp.abs(offsets).max(-1, keepdims=True)
        shares = offsets / jnp.where(size > 0, size, 1)
        centre = mean(shares, weights)[..., None]
        deviation = jnp.sqrt(mean((shares - centre) ** 2, weights))
        return cls((first + centre * size)[..., 0], deviation * size[..., 0])

    def apply(self, x: jax.Array, farthest: float = FARTHEST) -> jax.Array:
        """`x` is one value, or has rows."""
        centre, unit = (a[..., None] if x.ndim > a.ndim else a for a in self)
        scaled = jnp.clip((x - centre) / jnp.where(unit > 0, unit, 1), -farthest, farthest)
        return scaled * (unit > 0)

    def permute(self, order: jax.Array) -> "Scale":
        return Scale(self.centre[order], self.unit[order])


def mean(x: jax.Array, weights: jax.Array) -> jax.Array:
    return (x * weights).sum(-1) / jnp.maximum(weights.sum(), 1e-6)


def is_due(steps: jax.Array, first: int, longest: int) -> jax.Array:
    """From step `first`, at intervals that grow with age from 8 steps to `longest`."""
    interval = 8 << jnp.clip(25 - jax.lax.clz(steps), 0, 20)  # An eighth to a sixteenth of it.
    return (steps >= first) & (steps % jnp.minimum(interval, longest) == 0)


def regress(
    features: jax.Array, targets: jax.Array, weights: jax.Array, penalties: tuple[float, ...]
) -> jax.Array:
    """Ridge weights, [H, K], with each target's penalty by generalised cross-validation."""
    weighted = features * weights
    gram, moments = weighted @ features.T, targets @ weighted.T
    floor = 1e-5 * gram.diagonal()  # Above what rounding takes from an eigenvalue.

    def fit(penalty: jax.Array) -> tuple[jax.Array, jax.Array]:
        root = ridge.inverse_cholesky(gram + jnp.diag(penalty + floor))
        found = ridge.solve(root, moments)
        used = len(gram) - ((penalty + floor) * root**2).sum()
        error = mean((found @ features - targets) ** 2, weights)
        return found, error / jnp.maximum((weights > 0).sum() - 1.4 * used, 1e-3) ** 2

    found, errors = jax.lax.map(fit, jnp.array(penalties, jnp.float32))
    return jnp.take_along_axis(found, errors.argmin(0)[None, :, None], axis=0)[0]


def solve(matrix: jax.Array, right: jax.Array) -> jax.Array:
    """For a small positive definite matrix, where a call of LAPACK would cost more than this."""
    size, work = len(matrix), jnp.concatenate([matrix, right], axis=1)

    def eliminate(k: jax.Array, work: jax.Array) -> jax.Array:
        row = work[k] / work[k, k]
        return jnp.where(jnp.arange(size)[:, None] == k, row, work - work[:, k, None] * row)

    return jax.lax.fori_loop(0, size, eliminate, work, unroll=size <= 4)[:, size:]
