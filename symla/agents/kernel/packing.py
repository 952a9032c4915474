"""Lays out a layer's parameters as the kernel reads them (`Layout` in layer.h)."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np

from symla.agents.kernel.library import Variant
from symla.spaces import PyTree

# The kernel takes powers of two, and gets the candidate's tanh from a sigmoid of twice its input.
_GATE_SCALES = -math.log2(math.e) * np.array([[1], [2], [1], [1]], np.float32)
_GATE_INPUTS = ("backward", "below", "forward", "above", "signals")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    weights: jax.Array
    variant: Variant = dataclasses.field(metadata={"static": True})


def pad(x: jax.Array, axis: int, lanes: int) -> jax.Array:
    """Zero-pads to whole vectors. Units with zero weights and zero state stay zero."""
    widths = [(0, 0)] * x.ndim
    widths[axis] = (0, -x.shape[axis] % lanes)
    return jnp.pad(x, widths) if widths[axis][1] else x


def pack(params: PyTree, variant: Variant) -> Packed:
    lanes = variant.lanes

    def gate_panels(*blocks: jax.Array) -> jax.Array:
        """[K, 4N] -> [N / lanes, K, 4, lanes], so that a panel's weights are contiguous."""
        matrix = jnp.concatenate(blocks)
        gates = pad(matrix.reshape(len(matrix), 4, -1) * _GATE_SCALES, 2, lanes)
        return gates.reshape(len(matrix), 4, -1, lanes).transpose(2, 0, 1, 3)

    def message_panels(dense: PyTree) -> jax.Array:
        """[N, M] and a bias -> [M / lanes, N + 1, lanes]."""
        matrix = jnp.concatenate([pad(dense["kernel"], 0, lanes), dense["bias"][None]])
        return pad(matrix, 1, lanes).reshape(len(matrix), -1, lanes).transpose(1, 0, 2)

    backward, below, forward, above, signals = (params[f"from_{name}"] for name in _GATE_INPUTS)
    panels = (
        gate_panels(backward, below),
        gate_panels(forward, above, signals, params["bias"][None]),
        gate_panels(pad(params["from_hidden"], 0, lanes)),
        message_panels(params["to_forward"]),
        message_panels(params["to_backward"]),
    )
    return Packed(jnp.concatenate([p.ravel() for p in panels]).astype(jnp.float32), variant)
