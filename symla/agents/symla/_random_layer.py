"""A hidden layer with random weights, drawn at birth, whose outputs are the keys of a memory."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from symla.agents.least_squares.features import _wave

_SMOOTHEST, _ROUGHEST = 0.6, 2.8  # Frequencies, from nearly linear to nearly a table.
_MOST_ACTIVE = 40.0  # Inputs. With more of them active at once, the keys get no smoother.
_KEYS_PER_INPUT = 16
_WINDOW = 2000  # Steps. Keys must change far more slowly than the memory that they address.
_FARTHEST = 6.0  # In units.


class RandomLayer(NamedTuple):
    """Random Fourier features (Rahimi and Recht, 2007) of observations in any units.

    An input's unit is its mean deviation, with each deviation weighted by its own size. That is 1/2
    for an indicator however rare it is, where a standard deviation would inflate it. The more
    inputs are active at once, the smoother the keys: a one-hot code comes again and can be looked
    up, but an image does not.
    """

    directions: jax.Array  # [F, A]
    phases: jax.Array  # [F]
    centre: jax.Array  # [A], like the next two.
    deviation: jax.Array
    unit: jax.Array
    powers: jax.Array  # [2]: the mean sums of an observation's squares and fourth powers, in units.
    steps: jax.Array

    @classmethod
    def draw(cls, key: jax.Array, inputs: int, most: int) -> "RandomLayer":
        """With the free sizes of an export, it has the most keys, and the further ones stay 0."""
        is_free = jax.export.is_symbolic_dim(inputs)
        width = most if is_free else min(most, _KEYS_PER_INPUT * inputs)
        direction_key, phase_key = jax.random.split(key)
        return cls(
            jax.random.normal(direction_key, (width, inputs), jnp.float32),
            jax.random.uniform(phase_key, (width,), jnp.float32),
            *(jnp.zeros(shape, jnp.float32) for shape in (inputs, inputs, inputs, 2, ())),
        )

    def apply(self, observation: jax.Array) -> tuple["RandomLayer", jax.Array]:
        """The first key is 1, and the others have a length of about 1."""
        count = jnp.minimum(self.steps + 1, _WINDOW)
        reach = jnp.where(self.unit > 0, _FARTHEST * self.unit, jnp.inf)
        surprise = jnp.clip(observation - self.centre, -reach, reach)
        centre = jnp.where(count > 1, self.centre + surprise / count, observation)
        size = jnp.abs(surprise) * (count > 1)
        deviation = self.deviation + (size - self.deviation) / count
        unit = self.unit + _share(size / count, deviation) * (size - self.unit)
        scaled = jnp.clip(_share(observation - centre, unit), -_FARTHEST, _FARTHEST)
        powers = jnp.stack([(scaled**2).sum(), (scaled**4).sum()])
        powers = self.powers + (powers - self.powers) / count
        active = jnp.clip(_share(powers[0] ** 2, powers[1]), 1, _MOST_ACTIVE)
        after = RandomLayer(self.directions, self.phases, centre, deviation, unit, powers, count)
        return after, self._keys(_share(scaled, jnp.sqrt(powers[0] * jnp.sqrt(active))))

    def permute(self, inputs: jax.Array) -> "RandomLayer":
        centre, deviation, unit = (x[inputs] for x in (self.centre, self.deviation, self.unit))
        directions = self.directions[:, inputs]
        return self._replace(directions=directions, centre=centre, deviation=deviation, unit=unit)

    def _keys(self, point: jax.Array) -> jax.Array:
        width, inputs = self.directions.shape
        places = np.arange(width, dtype=np.float32)
        used = jnp.minimum(_KEYS_PER_INPUT * jnp.asarray(inputs, jnp.float32), width)
        frequencies = _SMOOTHEST * (_ROUGHEST / _SMOOTHEST) ** (places / (used - 1))
        turns = jnp.dot(self.directions, point, precision="highest") * frequencies / (2 * np.pi)
        keys = jnp.where(places < used, _wave(turns + self.phases) * jnp.sqrt(2 / used), 0)
        return jnp.where(places == 0, 1, keys)


def _share(part: jax.Array, whole: jax.Array) -> jax.Array:
    return part / jnp.where(whole > 0, whole, jnp.inf)
