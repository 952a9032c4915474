"""SymLA with fast weights in each cell, beside its LSTM."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from symla.agents.base import AGENTS
from symla.agents.scaling import Moments
from symla.agents.symla import kernel
from symla.agents.symla._base import (
    StateWithChanges,
    SymLABase,
    SymLAState,
    first_state,
    sensing_state,
    updated,
)
from symla.agents.symla._cells import summarise
from symla.agents.symla._memory import DeltaRule, Memory
from symla.agents.symla._memory_layer import MemoryLayer, MemoryLayerState, cell_shapes
from symla.agents.symla._readout import VOTE_GAIN as VOTE_GAIN
from symla.agents.symla._readout import Readout
from symla.agents.symla._sensing import ExtendedSensing, ExtendedState, sensed_shapes
from symla.agents.symla.agent import SymLA
from symla.agents.symla.layer import LayerInputs
from symla.core.settings import Count, Natural
from symla.core.spaces import Percept, PyTree, Spaces


class DeltaState(NamedTuple):
    """The parts' states, as files store them."""

    cells: SymLAState | StateWithChanges
    fast: PyTree  # The memory's.
    peak: jax.Array
    reward: Moments
    is_time_limit: jax.Array  # Only `note_time_limit` sets it, until the next step.


@AGENTS.register
class DeltaSymLA(SymLABase):
    """SymLA whose cells also hold fast weights, which the LSTMs write by a delta rule.

    It sees each input in a second way too: an observation as a share of its peak, which keeps
    zeros and one-hot codes, the reward standardised, which removes any offset, and the action
    squared. It is told its age, the number of inputs, whether actions are continuous, and whether
    an ending was a time limit. All outputs share a hidden layer before the policy.
    """

    needs_probing = True
    sees_time_limits = True

    heads: Natural = 8
    """The number of fast weights in each cell."""
    readout_size: Count = 16
    """The width of the hidden layer before the policy."""

    def validate(self) -> None:
        super().validate()
        if self.message_size < 2:
            self.refuse("message_size", "must be at least 2.")

    def init_params(self, key: jax.Array, spaces: Spaces) -> PyTree:
        return self._memory_layer.init_params(key, sensed_shapes(self._sensing))

    def prepare(self, params: PyTree) -> PyTree:
        return self._prepare_layer(params, DeltaSymLA)

    def _prepare_layer(self, params: PyTree, owner: type) -> PyTree:
        # A subclass with its own version of one of these may look inside the result.
        readers = "prepare", "init_state", "step"
        is_opaque = all(getattr(type(self), x) is getattr(owner, x) for x in readers)
        layer, variant = self._memory_layer, self._variant
        if is_opaque and kernel.suits_memory(variant, layer.memory.heads, layer.readout.size):
            return layer.prepare_whole(params, variant)
        return layer.prepare(params, variant)

    def init_state(self, params: PyTree, key: jax.Array, spaces: Spaces) -> Any:
        plain, peak, reward = self._sensing.init(spaces)
        cells, memory = self._memory_layer.init_state(key, spaces.inputs, spaces.outputs)
        return DeltaState(first_state(plain, (cells,)), memory, peak, reward, jnp.float32(0))

    def step(
        self, params: PyTree, state: Any, percept: Percept, spaces: Spaces
    ) -> tuple[Any, jax.Array]:
        sensed, layer = _split(state)
        percept = percept._replace(truncated=state.is_time_limit + percept.is_time_limit)
        sensed, inputs = self._sensing.sense(sensed, percept, spaces)
        layer, output = self._memory_layer.step(params, layer, inputs, percept.done)
        state = _join(state, sensed, layer)._replace(is_time_limit=jnp.float32(0))
        return state, self._policy_head(output, spaces)

    def note_time_limit(self, state: Any, is_time_limit: jax.Array) -> Any:
        # For callers from before `Percept.truncated`.
        return state._replace(is_time_limit=jnp.asarray(is_time_limit, jnp.float32))

    def hold(self, before: Any, after: Any) -> Any:
        (old_sensed, old_layer), (sensed, layer) = _split(before), _split(after)
        sensed = self._sensing.hold(old_sensed, sensed)
        return _join(before, sensed, self._memory_layer.hold(old_layer, layer))

    def permute_state(self, state: Any, inputs: jax.Array, outputs: jax.Array) -> Any:
        sensed, layer = _split(state)
        layer = self._memory_layer.permute(layer, inputs, outputs)
        return _join(state, self._sensing.permute(sensed, inputs), layer)

    def summarise(self, state: Any) -> jax.Array:
        return summarise(state.cells.layers[0])

    @property
    def _sensing(self) -> Any:
        return ExtendedSensing(super()._sensing)

    @property
    def _memory(self) -> Memory:
        return DeltaRule(self.heads)

    @property
    def _cell_shapes(self) -> LayerInputs:
        return cell_shapes(sensed_shapes(self._sensing), self._memory)

    @property
    def _memory_layer(self) -> MemoryLayer:
        return MemoryLayer(self._cells, self._memory, Readout(self.readout_size))


SymLA.register(DeltaSymLA)  # It was released as a subclass.


def _split(state: DeltaState) -> tuple[ExtendedState, MemoryLayerState]:
    sensed = ExtendedState(sensing_state(state.cells), state.peak, state.reward)
    return sensed, MemoryLayerState(state.cells.layers[0], state.fast)


def _join(state: DeltaState, sensed: ExtendedState, layer: MemoryLayerState) -> DeltaState:
    cells = updated(state.cells, sensed.plain, (layer.cells,))
    return state._replace(cells=cells, fast=layer.memory, peak=sensed.peak, reward=sensed.reward)
