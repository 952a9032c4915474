"""The covariance of a regression's weights, as recursive least squares keeps it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

PRIOR = 4.0  # The variance of a weight, as a multiple of the noise in a target.
_DRIFT = 1e-4  # The share of its way back to the prior that a covariance goes at each write.


class Covariances(NamedTuple):
    """C matrices P, and the keys p that were last asked about. No gradient passes through them."""

    matrices: jax.Array  # [C, F, F]
    keys: jax.Array  # [F]
    products: jax.Array  # [C, F]: P p

    @classmethod
    def prior(cls, count: int, width: int) -> "Covariances":
        matrices = jnp.tile(_prior(width), (count, 1, 1))
        return cls(matrices, jnp.zeros(width, jnp.float32), jnp.zeros((count, width), jnp.float32))

    @property
    def variances(self) -> jax.Array:
        """Of a prediction for the keys, [C]: p . P p."""
        return jnp.maximum((self.products * self.keys).sum(1), 1e-6)

    def asked(self, keys: jax.Array) -> "Covariances":
        keys, rows = jax.lax.stop_gradient(keys), self.matrices.reshape(-1, keys.shape[0])
        if self.matrices.shape[0] == 1:  # On a CPU, each form is the quicker one in its case.
            products = jnp.dot(rows, keys, precision="highest")
        else:
            products = (rows * keys).sum(1)
        return Covariances(self.matrices, keys, products.reshape(self.products.shape))

    def step(self, written: jax.Array, keys: jax.Array) -> "Covariances":
        """Counts the last keys as a sample, with a weight for each matrix, and asks about these."""
        written = jax.lax.stop_gradient(written)
        # Its outer product is symmetric to the last bit.
        halved = self.products * jnp.sqrt(written / (1 + self.variances))[:, None]
        drift, prior = _DRIFT * written[:, None, None], _prior(keys.shape[0])
        matrices = (1 - drift) * (self.matrices - halved[:, :, None] * halved[:, None])
        return self._replace(matrices=matrices + drift * prior).asked(keys)


def _prior(width: int) -> jax.Array:
    return PRIOR * jnp.eye(width, dtype=jnp.float32)
