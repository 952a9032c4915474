"""Model-predictive control on a fitted model.

Each step samples smooth changes of the last plan, and improves the best by one step of iLQR (Li and
Todorov, 2004). A plan has feedback gains, so that samples stay near it on unstable systems.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from symla.agents.advisers import _model, _replay
from symla.agents.advisers._base import ADVISERS, Adviser, Report, Traits, Transition, around, fade
from symla.agents.advisers._model import Basis, Model
from symla.agents.advisers._replay import Replay
from symla.core import rng
from symla.core.settings import Count
from symla.core.spaces import PyTree, Spaces

_FIRST_FIT = 16
_STEP_SIZES = np.array([0, 0.03, 0.1, 0.2, 0.35, 0.6, 1, 2], "f")


class Plan(NamedTuple):
    states: jax.Array  # [H, A]
    actions: jax.Array  # [H, B]
    gains: jax.Array  # [H, B, A]


class PlannerMemory(NamedTuple):
    basis: Basis
    replay: Replay
    model: Model
    plan: Plan
    planned_for: jax.Array  # The step at which the plan begins.
    streams: jax.Array  # [B, 2]
    errors: jax.Array  # [2, 2]: recent squared errors and squared targets, of changes and rewards.


@ADVISERS.register
class Planner(Adviser):
    """Fits the step and the reward by ridge regression, and plans several continuous actions."""

    traits = Traits(-1, looks_ahead=1, has_model=1, is_nonlinear=1, generalises=1)
    needs = "continuous actions, and at most 128 inputs and actions together"

    horizon: Count = 24
    """The steps in a plan."""
    samples: Count = 48
    """The changes of the plan that each step tries."""
    rows: Count = 2048
    """How many of the latest steps the model is fitted to."""

    def fits(self, spaces: Spaces) -> bool:
        return spaces.continuous and spaces.inputs + spaces.outputs <= 128

    def init_memory(self, params: PyTree, key: jax.Array, spaces: Spaces) -> PlannerMemory:
        a, b, h = spaces.inputs, spaces.outputs, self.horizon
        basis_key, stream_key = jax.random.split(key)
        basis, replay = Basis.draw(basis_key, a + b), Replay.empty(a, b, self.rows)
        model = jax.tree.map(jnp.zeros_like, jax.eval_shape(_model.fit, basis, replay))
        plan = Plan(*(jnp.zeros(shape, jnp.float32) for shape in ((h, a), (h, b), (h, b, a))))
        streams, errors = rng.words(stream_key, b), jnp.zeros((2, 2), jnp.float32)
        return PlannerMemory(basis, replay, model, plan, jnp.int32(-1), streams, errors)

    def learn(
        self, params: PyTree, memory: PlannerMemory, step: Transition, spaces: Spaces
    ) -> PlannerMemory:
        replay, model = memory.replay.add(step), memory.model
        state = model.scale.apply(step.observation)
        change = model.scale.apply(step.next_observation) - state
        targets = jnp.append(change, model.rewards.apply(step.reward))
        features = memory.basis.features(jnp.append(state, step.action)[:, None])[:, 0]
        squares = jnp.stack([model.weights @ features - targets, targets]) ** 2
        news = jnp.stack([squares[:, :-1].mean(1) * ~step.done, squares[:, -1]], axis=1)
        model = jax.lax.cond(
            step.happened & _replay.is_due(replay.steps, _FIRST_FIT, 128),
            lambda: _model.fit(memory.basis, replay),
            lambda: model,
        )
        errors = fade(memory.errors, news, replay.steps / 4, 100)
        return memory._replace(replay=replay, model=model, errors=errors)

    def advise(
        self, params: PyTree, memory: PlannerMemory, step: Transition, spaces: Spaces
    ) -> tuple[PlannerMemory, jax.Array]:
        state, steps = memory.model.scale.apply(step.next_observation), memory.replay.steps
        is_stale = step.done | (memory.planned_for != steps)
        plan = jax.tree.map(lambda x: jnp.where(is_stale, 0, x), memory.plan)

        def improve(_: int, carry: tuple[Plan, jax.Array]) -> tuple[Plan, jax.Array]:
            streams, keys = rng.advance(carry[1])
            plan = _best(memory, state, carry[0], self._changes(keys))
            return _newton_step(memory, state, plan), streams

        rounds = (steps >= _FIRST_FIT) * jnp.where(is_stale, 3, 1)
        plan, streams = jax.lax.fori_loop(0, rounds, improve, (plan, memory.streams))
        noise = jnp.where(steps < _FIRST_FIT, 0.7, jnp.clip(20 / (1 + steps), 0.01, 0.1))
        policy = around(plan.actions[0], noise)
        plan = jax.tree.map(lambda x: jnp.concatenate([x[1:], x[-1:]]), plan)
        return memory._replace(plan=plan, planned_for=steps + 1, streams=streams), policy

    def report(self, memory: PlannerMemory) -> Report:
        errors, targets = memory.errors
        steps, rewards = jnp.clip(1 - errors / (targets + 1e-9), 0, 1) * (targets > 0)
        rows = jnp.minimum(memory.replay.steps, self.rows)
        return Report(rewards, steps, rows / (rows + memory.model.weights.shape[1]))

    def hold_memory(self, before: PlannerMemory, after: PlannerMemory) -> PlannerMemory:
        was_planned = after.planned_for != before.planned_for
        planned_for = jnp.where(was_planned, before.replay.steps + 1, -1)
        return before._replace(plan=after.plan, planned_for=planned_for, streams=after.streams)

    def permute_memory(
        self, memory: PlannerMemory, inputs: jax.Array, outputs: jax.Array
    ) -> PlannerMemory:
        order, (states, actions, gains) = jnp.append(inputs, len(inputs) + outputs), memory.plan
        return memory._replace(
            basis=memory.basis.permute(order),
            replay=memory.replay.permute(inputs, outputs),
            model=_model.permute(memory.model, inputs, order),
            plan=Plan(states[:, inputs], actions[:, outputs], gains[:, outputs][:, :, inputs]),
            streams=memory.streams[outputs],
        )

    def _changes(self, keys: jax.Array) -> jax.Array:
        """[H, B, samples]: straight lines between random knots, from none to large ones."""
        knots = np.linspace(0, self.horizon - 1, self.horizon // 4 + 1)
        lines = np.stack([np.interp(range(self.horizon), knots, y) for y in np.eye(len(knots))], 1)
        draws = jax.vmap(lambda key: jax.random.normal(key, (len(knots), self.samples)))(keys)
        sizes = np.linspace(0, 1.2, self.samples, dtype=np.float32) ** 2
        return jnp.einsum("hk,bks->hbs", np.float32(lines), jnp.float32(draws)) * sizes


def _best(memory: PlannerMemory, state: jax.Array, plan: Plan, changes: jax.Array) -> Plan:
    def advance(states: jax.Array, terms: PyTree) -> tuple[jax.Array, PyTree]:
        planned, change = terms
        feedback = planned.gains @ (states - planned.states[:, None])
        actions = jnp.clip(planned.actions[:, None] + change + feedback, -1, 1)
        points = jnp.concatenate([states, actions])
        states, costs = _model.predict(memory.basis, memory.model, points)
        return states, (points, costs)

    start = jnp.tile(state[:, None], (1, changes.shape[-1]))
    _, (points, costs) = jax.lax.scan(advance, start, (plan, changes))
    points = jnp.nan_to_num(points[..., jnp.nan_to_num(costs.sum(0), nan=jnp.inf).argmin()])
    return Plan(points[:, : len(state)], points[:, len(state) :], plan.gains)


def _newton_step(memory: PlannerMemory, state: jax.Array, plan: Plan) -> Plan:
    n, curvature = len(state), memory.model.curvature
    points = jnp.concatenate([plan.states, plan.actions], axis=1).T

    def shifted(shift: jax.Array) -> jax.Array:
        states, costs = _model.predict(memory.basis, memory.model, points + shift[:, None])
        return jnp.concatenate([states, costs[None]]).T

    def back_up(later: PyTree, terms: PyTree) -> tuple[PyTree, jax.Array]:
        (slope, hessian), (derivatives, action) = later, terms
        jacobian = derivatives[:n]
        slope = derivatives[n] + slope @ jacobian
        hessian = curvature + jacobian.T @ hessian @ jacobian
        is_free = (jnp.abs(action) < 0.999) | (slope[n:] * action >= 0)
        of_actions = hessian[n:, n:] * is_free * is_free[:, None] + jnp.diag(0.02 + ~is_free)
        crossed = jnp.concatenate([slope[n:, None], hessian[n:, :n]], axis=1)
        law = -_replay.solve(of_actions, crossed * is_free[:, None])
        change = hessian[:n, n:] @ law
        hessian = hessian[:n, :n] + change[:, 1:]
        return (slope[:n] + change[:, 0], (hessian + hessian.T) / 2), law

    derivatives = jax.jacfwd(shifted)(jnp.zeros(len(points), jnp.float32))
    last = jnp.zeros(n, jnp.float32), curvature[:n, :n]
    _, laws = jax.lax.scan(back_up, last, (derivatives, plan.actions), reverse=True)
    laws = jnp.clip(jnp.nan_to_num(laws), -1e3, 1e3)
    return _best(memory, state, plan._replace(gains=laws[..., 1:]), laws[..., :1] * _STEP_SIZES)
