"""SymLA and ES as one would first write them in JAX, to measure the tuned paths against.

Every cell multiplies its whole input, keys are threefry, and a device takes its share of the
population at once.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from symla import devices
from symla.agents.layer import LayerState
from symla.agents.symla import SymLA, SymLAState
from symla.spaces import Percept, PyTree, Spaces
from symla.training.experiment import Stage

_SOURCES = ("backward", "below", "forward", "above", "signals", "hidden")


class PlainSymLA(SymLA):
    """One layer, with the listing's options."""

    def prepare(self, params: PyTree) -> PyTree:
        return params | {"gates": jnp.concatenate([params[f"from_{name}"] for name in _SOURCES])}

    def step(
        self, params: PyTree, state: SymLAState, percept: Percept, spaces: Spaces
    ) -> tuple[SymLAState, jax.Array]:
        hidden, cell, forward, backward = state.layers[0]
        sources = (
            backward[:, None],
            percept.observation[:, None, None],
            forward,
            percept.action[:, None],
            jnp.stack([percept.reward, percept.done]),
        )
        inputs = [jnp.broadcast_to(x, (*hidden.shape[:2], x.shape[-1])) for x in sources]
        for _ in range(self.micro_ticks):
            gates = jnp.concatenate([*inputs, hidden], -1) @ params["gates"] + params["bias"]
            enter, candidate, forget, leave = jnp.split(gates, 4, -1)
            cell = jax.nn.sigmoid(forget) * cell + jax.nn.sigmoid(enter) * jnp.tanh(candidate)
            hidden = jax.nn.sigmoid(leave) * jnp.tanh(cell)
        forward, backward = (
            (hidden @ params[name]["kernel"] + params[name]["bias"]).mean(axis)
            for axis, name in enumerate(("to_forward", "to_backward"))
        )
        layer = LayerState(hidden, cell, forward, backward)
        return state._replace(layers=(layer,)), self.logit_gain * forward[:, 0]


def plain_generation(stage: Stage) -> Callable[[], object]:
    """Returns a function that computes one ES gradient for the stage."""
    problem = stage.replace(agent=PlainSymLA(**stage.agent.values())).problem
    pairs = stage.population // 2
    mean = 0.1 * jax.random.normal(jax.random.key(0), (problem.size,))

    def gradient(mean: jax.Array, pair: jax.Array) -> jax.Array:
        noise_key, task_key = jax.random.split(jax.random.key(pair))
        offset = 0.035 * jax.random.normal(noise_key, mean.shape)
        better = problem.fitness(mean + offset, task_key) - problem.fitness(mean - offset, task_key)
        return better * offset

    spread = devices.Spread(lambda mean: lambda pair: gradient(mean, pair), pairs, block=pairs)
    return lambda: spread(jax.device_get(mean)).mean(0)
