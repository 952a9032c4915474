"""`DeltaSymLA` with a second kind of memory, which solves a regression, and with traces."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from symla.agents.base import AGENTS
from symla.agents.symla import _ridge_memory
from symla.agents.symla._memory_layer import cell_shapes
from symla.agents.symla._random_layer import RandomLayer
from symla.agents.symla._readout import VOTE_GAIN
from symla.agents.symla._ridge_memory import RidgeState
from symla.agents.symla._sensing import sensed_shapes
from symla.agents.symla.delta import DeltaState, DeltaSymLA, _join, _split
from symla.agents.symla.layer import LayerInputs
from symla.core.settings import Count
from symla.core.spaces import Percept, PyTree, Spaces

_DECAYS = np.array([0.5, 0.9], np.float32)


class RidgeSymLAState(NamedTuple):
    delta: DeltaState
    layer: RandomLayer
    memory: RidgeState
    input_traces: jax.Array  # [A, 2], of this episode's observations.
    output_traces: jax.Array  # [B, 2], and of its actions.


@AGENTS.register
class RidgeSymLA(DeltaSymLA):
    """DeltaSymLA with further memories that solve a regression on a random hidden layer.

    Their targets and rates are meta-learned. The cells see what they read, how doubtful that is,
    and fading sums of the episode's observations and actions.
    """

    ridge_heads: Count = 6
    """The number of regressions for each output."""
    keys: Count = 128
    """The width of the random layer, but at most 16 for each input."""

    def validate(self) -> None:
        super().validate()
        if self.keys < 2:
            self.refuse("keys", "must be at least 2, since the first is a constant.")

    def init_params(self, key: jax.Array, spaces: Spaces) -> PyTree:
        layer_key, ridge_key = jax.random.split(key)
        sensed, message = sensed_shapes(self._sensing), self.layer.message_size
        column = message + sensed.above.shape[1] + len(sensed.signals) + 1
        return {
            "layer": self._memory_layer.init_params(layer_key, self._layer_shapes),
            "ridge": _ridge_memory.init_params(ridge_key, self.ridge_heads, column),
            "trust": jnp.zeros((self.ridge_heads + 1, message + 1), jnp.float32),
        }

    def prepare(self, params: PyTree) -> PyTree:
        return params | {"layer": self._prepare_layer(params["layer"], RidgeSymLA)}

    def init_state(self, params: PyTree, key: jax.Array, spaces: Spaces) -> RidgeSymLAState:
        cell_key, layer_key = jax.random.split(key)
        a, b = spaces.inputs, spaces.outputs
        layer = RandomLayer.draw(layer_key, a, self.keys)
        return RidgeSymLAState(
            super().init_state(params["layer"], cell_key, spaces),
            layer,
            RidgeState.empty(self.ridge_heads, b, len(layer.phases), spaces.continuous),
            *(jnp.zeros((size, len(_DECAYS)), jnp.float32) for size in (a, b)),
        )

    def step(
        self, params: PyTree, state: RidgeSymLAState, percept: Percept, spaces: Spaces
    ) -> tuple[RidgeSymLAState, jax.Array]:
        (sensed, layer), done = _split(state.delta), percept.done
        percept = percept._replace(truncated=state.delta.is_time_limit + percept.is_time_limit)
        sensed, inputs = self._sensing.sense(sensed, percept, spaces)
        random_layer, keys = state.layer.apply(percept.observation)
        signals = jnp.tile(jnp.append(inputs.signals, 1)[:, None], spaces.outputs)
        columns = jnp.concatenate([layer.cells.forward.T, inputs.above.T, signals])
        taken = None if spaces.continuous else percept.action
        memory, reads = _ridge_memory.step(
            params["ridge"], state.memory, keys, columns, taken, done
        )

        earlier = (1 - done) * state.input_traces, state.output_traces
        seen = _extended(inputs, *earlier, reads)
        layer, output = self._memory_layer.step(params["layer"], layer, seen, done)
        trust = params["trust"][:, :-1] @ layer.cells.forward.T + params["trust"][:, -1:]
        reads -= 0 if spaces.continuous else reads.mean(1, keepdims=True)
        output += VOTE_GAIN * jnp.pad((trust * reads).sum(0)[:, None], ((0, 0), (0, 1)))

        delta = _join(state.delta, sensed, layer)._replace(is_time_limit=jnp.float32(0))
        traces = _faded(earlier[0], inputs.below), (1 - done) * _faded(earlier[1], inputs.above)
        state = RidgeSymLAState(delta, random_layer, memory, *traces)
        return state, self._policy_head(output, spaces)

    def note_time_limit(self, state: RidgeSymLAState, is_time_limit: jax.Array) -> RidgeSymLAState:
        return state._replace(delta=super().note_time_limit(state.delta, is_time_limit))

    def hold(self, before: RidgeSymLAState, after: RidgeSymLAState) -> RidgeSymLAState:
        delta = super().hold(before.delta, after.delta)
        memory = before.memory.asked(after.memory.covariances.keys)
        memory = memory._replace(trace=jnp.zeros_like(memory.trace))
        return after._replace(delta=delta, layer=before.layer, memory=memory)

    def permute_state(
        self, state: RidgeSymLAState, inputs: jax.Array, outputs: jax.Array
    ) -> RidgeSymLAState:
        return RidgeSymLAState(
            super().permute_state(state.delta, inputs, outputs),
            state.layer.permute(inputs),
            state.memory.permute(outputs),
            state.input_traces[inputs],
            state.output_traces[outputs],
        )

    def summarise(self, state: RidgeSymLAState) -> jax.Array:
        return super().summarise(state.delta)

    @property
    def _layer_shapes(self) -> LayerInputs:
        return _extended_shapes(sensed_shapes(self._sensing), self.ridge_heads)

    @property
    def _cell_shapes(self) -> LayerInputs:
        return cell_shapes(self._layer_shapes, self._memory)


def _faded(traces: jax.Array, features: jax.Array) -> jax.Array:
    """Scaled so that white noise keeps its variance."""
    return _DECAYS * traces + np.sqrt(1 - _DECAYS**2) * features[:, :1]


def _extended(
    inputs: LayerInputs, input_traces: jax.Array, output_traces: jax.Array, reads: jax.Array
) -> LayerInputs:
    """An output sees each read, its lead over the mean, and whether it is the highest."""
    lead = reads - reads.mean(1, keepdims=True)
    spread = jnp.abs(lead).mean(1, keepdims=True) + 0.01
    is_highest = jnp.exp(2 * (reads - reads.max(1, keepdims=True)) / spread)
    is_highest = jax.lax.stop_gradient(is_highest)  # It is nearly a step.
    above = jnp.concatenate([jnp.tanh(reads), jnp.tanh(3 * lead), is_highest - 0.5]).T
    below = jnp.hstack([inputs.below, input_traces])
    return LayerInputs(below, jnp.hstack([inputs.above, output_traces, above]), inputs.signals)


@functools.lru_cache(maxsize=256)
def _extended_shapes(sensed: LayerInputs, heads: int) -> LayerInputs:
    shapes: Any = (1, len(_DECAYS)), (1, len(_DECAYS)), (heads + 1, 1)
    blanks = (jax.ShapeDtypeStruct(shape, jnp.float32) for shape in shapes)
    return LayerInputs(*jax.eval_shape(_extended, sensed, *blanks))
