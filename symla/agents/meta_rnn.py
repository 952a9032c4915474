"""MetaRNN, or RL^2 (Duan et al., 2016; Wang et al., 2016): one LSTM over the whole percept."""

from typing import NamedTuple

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp

from symla.agents import lstm
from symla.agents.base import AGENTS, Agent
from symla.agents.scaling import InputScaling, ScalingState
from symla.core.settings import Count, Positive
from symla.core.spaces import Percept, PyTree, Spaces


class MetaRNNState(NamedTuple):
    hidden: jax.Array  # [N]
    cell: jax.Array  # [N]
    scaling: ScalingState


class _Network(nn.Module):
    spaces: Spaces
    hidden_size: int
    forget_bias: float
    input_init_gain: float

    @nn.compact
    def __call__(
        self, hidden: jax.Array, cell: jax.Array, percept: Percept
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        n, external = self.hidden_size, self.spaces.inputs + self.spaces.outputs
        signals = jnp.stack([percept.reward, percept.done])
        inputs = jnp.concatenate([percept.observation, percept.action, signals, hidden])

        def init_gates(key: jax.Array) -> jax.Array:
            weights = jax.random.normal(key, (len(inputs), 4 * n)) / len(inputs) ** 0.5
            return weights.at[:external].multiply(self.input_init_gain).astype(jnp.float32)

        # One product for all inputs: at these sizes each extra operation costs more than its sums.
        gates = inputs @ self.param("gates", init_gates)
        gates += self.param("bias", lambda _: lstm.initial_bias(n, self.forget_bias))
        hidden, cell = lstm.update(gates, cell)
        head = nn.DenseGeneral(
            self.spaces.policy_shape, kernel_init=nn.initializers.normal(n**-0.5), name="policy"
        )
        return hidden, cell, head(hidden)


@AGENTS.register
class MetaRNN(Agent):
    """RL^2: an ordinary LSTM, tied to the sizes and the order of its inputs and outputs."""

    is_recurrent = True

    hidden_size: Count = 16
    """The number of LSTM units."""
    logit_gain: Positive = 1.0
    """Multiplies the output to give the policy."""
    forget_bias: float = 1.0
    """The initial bias of the forget gate."""
    input_init_gain: Positive = 1.0
    """Multiplies the initial weights of the observation and the last action."""
    scaling: InputScaling = InputScaling()
    """How observations and rewards are scaled."""

    def init_params(self, key: jax.Array, spaces: Spaces) -> PyTree:
        hidden, cell, _ = self.init_state({}, key, spaces)
        percept = Percept.first(jnp.zeros(spaces.inputs), spaces)
        return self._network(spaces).init(key, hidden, cell, percept)["params"]

    def init_state(self, params: PyTree, key: jax.Array, spaces: Spaces) -> MetaRNNState:
        zeros = jnp.zeros(self.hidden_size, jnp.float32)
        return MetaRNNState(zeros, zeros, self.scaling.init(spaces))

    def step(
        self, params: PyTree, state: MetaRNNState, percept: Percept, spaces: Spaces
    ) -> tuple[MetaRNNState, jax.Array]:
        chex.assert_shape(percept.observation, (spaces.inputs,))
        scaling, percept = self.scaling.apply(state.scaling, percept)
        result: PyTree = self._network(spaces).apply({"params": params}, *state[:2], percept)
        hidden, cell, policy = result
        return MetaRNNState(hidden, cell, scaling), self.logit_gain * policy

    def permute_state(
        self, state: MetaRNNState, inputs: jax.Array, outputs: jax.Array
    ) -> MetaRNNState:
        return state._replace(scaling=state.scaling.permute(inputs))

    def summarise(self, state: MetaRNNState) -> jax.Array:
        return state.hidden

    def _network(self, spaces: Spaces) -> _Network:
        return _Network(spaces, self.hidden_size, self.forget_bias, self.input_init_gain)
