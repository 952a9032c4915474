"""The kernel as a JAX function: `vmap` at any depth becomes one native call."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from symla.agents.kernel.library import TARGET
from symla.agents.kernel.packing import Packed, pad
from symla.agents.layer import Layer, LayerInputs, LayerState


def step(layer: Layer, packed: Packed, state: LayerState, inputs: LayerInputs) -> LayerState:
    """Computes what `Layer.__call__` does."""
    hidden, cell = (pad(x, -1, packed.variant.lanes) for x in (state.hidden, state.cell))
    operands = (hidden, cell, state.forward, state.backward, *inputs)
    call = _native(packed.variant.name, layer.ticks, layer.average, layer.refresh)
    hidden, cell, *messages = call(packed.weights, *(x.astype(jnp.float32) for x in operands))
    return LayerState(hidden[..., : layer.hidden_size], cell[..., : layer.hidden_size], *messages)


@functools.cache
def _native(variant: str, ticks: int, average: bool, refresh: bool) -> Callable[..., Any]:
    @jax.custom_batching.custom_vmap
    def call(weights: jax.Array, *operands: jax.Array) -> tuple[jax.Array, ...]:
        results = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in operands[:4]]
        in_place = {index + 1: index for index in range(4)}
        native = jax.ffi.ffi_call(TARGET, results, input_output_aliases=in_place)
        options = {"ticks": np.int64(ticks), "average": average, "refresh": refresh}
        return tuple(native(weights, *operands, variant=variant, **options))

    @call.def_vmap
    def batch(size: int, batched: Sequence[bool], weights: jax.Array, *operands: jax.Array) -> Any:
        # Shared weights are not copied: the kernel broadcasts them, and reuses them from cache.
        full = (
            x if is_batched else jnp.broadcast_to(x, (size, *x.shape))
            for x, is_batched in zip(operands, batched[1:], strict=True)
        )
        return call(weights if batched[0] else weights[None], *full), (True,) * 4

    return call
