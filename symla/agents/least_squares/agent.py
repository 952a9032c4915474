"""One step of life: learn from the last one, now and then refit everything, and choose."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp

from symla.agents.base import AGENTS, Agent
from symla.agents.least_squares import controller, fitting, forgetting, ridge, units
from symla.agents.least_squares.controller import Knobs
from symla.agents.least_squares.experience import Experience, Rows
from symla.agents.least_squares.features import Waves
from symla.settings import Count, Natural
from symla.spaces import Percept, PyTree, Spaces


class Model(NamedTuple):
    """What a refit leaves for the steps until the next."""

    knobs: Knobs
    inputs: units.Scale
    rewards: units.Scale
    forfeit: jax.Array
    fit: fitting.Fit
    statistics: jax.Array
    slot: jax.Array  # Where in the memory the current stretch will go.


class Outlook(NamedTuple):
    """The model's view of one observation."""

    observation: jax.Array  # [A]
    values: jax.Array  # [H]
    advantages: jax.Array  # [O, H]
    whitened: jax.Array  # [O, K]


class LeastSquaresState(NamedTuple):
    waves: Waves
    memory: Experience
    stretch: Experience
    model: Model
    outlook: Outlook
    time: jax.Array
    episode_time: jax.Array
    longest_episode: jax.Array


@AGENTS.register
class LeastSquares(Agent):
    """Random features, and output weights set by least squares under a meta-learned controller.

    Only `heads` and `controller_size` shape the parameters; the other sizes can change later.
    """

    features: Count = 128
    stretches: Count = 64  # Remembered at most. Beyond that, the most familiar one is forgotten.
    interval: Count = 32  # Steps in a stretch, and between refits.
    sweeps: Count = 4  # Of value iteration, in each refit.
    heads: Count = 2  # Value functions, each with a horizon of its own.
    controller_size: Count = 8
    recent: Natural = 0  # So many of the latest stretches are kept, however familiar.

    def validate(self) -> None:
        if self.recent > self.stretches:
            self.refuse(
                "recent",
                f"is {self.recent}, but only {self.stretches} stretches are remembered. "
                "Lower it, or raise `stretches`.",
            )

    def init_params(self, key: jax.Array, spaces: Spaces) -> PyTree:
        inputs = units.STATISTICS + 2 * self.heads + 2
        return controller.init(key, self.heads, inputs, self.controller_size)

    def init_state(self, params: PyTree, key: jax.Array, spaces: Spaces) -> LeastSquaresState:
        def zeros(*shape: int) -> jax.Array:
            return jnp.zeros(shape, jnp.float32)

        a, h, k = spaces.inputs, self.heads, self.features
        o = spaces.outputs * (1 + spaces.continuous)
        count = jnp.zeros((), jnp.int32)
        model = Model(
            knobs=controller.first_guess(h),
            inputs=units.Scale(zeros(a), zeros(a), zeros(a)),
            rewards=units.Scale(zeros(), zeros(), zeros()),
            forfeit=zeros(),
            fit=fitting.Fit(zeros(h, k), zeros(o, h, k), zeros(o, k, k), zeros(h), zeros(h) + 1),
            statistics=zeros(2 * h + 1),
            slot=count,
        )
        return LeastSquaresState(
            waves=Waves.draw(key, a, k),
            memory=Experience.empty((self.interval + 1, self.stretches), a, h, o),
            stretch=Experience.empty((self.interval + 1,), a, h, o),
            model=model,
            outlook=Outlook(zeros(a), zeros(h), zeros(o, h), zeros(o, k)),
            time=count,
            episode_time=zeros(),
            longest_episode=zeros(),
        )

    def step(
        self, params: PyTree, state: LeastSquaresState, percept: Percept, spaces: Spaces
    ) -> tuple[LeastSquaresState, jax.Array]:
        chex.assert_shape(percept.observation, (spaces.inputs,))
        chex.assert_shape(percept.action, (spaces.outputs,))
        choice, time = _options(percept.action, spaces), state.time
        # In the first stretch, a model is also fitted each time that the data has doubled.
        is_due = (time % self.interval == 0) | (time < self.interval) & (time & (time - 1) == 0)
        with jax.default_matmul_precision("highest"):  # Gram matrices need every bit.
            state = self._learn(state, percept, choice)
            memory, model = jax.lax.cond(
                is_due & (time > 1),
                lambda: self._refit(params, state, spaces),
                lambda: (state.memory, state.model),
            )
            outlook = _look(state.waves, model, percept.observation)
        state = state._replace(memory=memory, model=model, outlook=outlook, time=time + 1)
        return state, _policy(model, outlook, choice, spaces)

    def permute_state(
        self, state: LeastSquaresState, inputs: jax.Array, outputs: jax.Array
    ) -> LeastSquaresState:
        fit, outlook = state.model.fit, state.outlook
        options = jnp.arange(len(fit.roots)).reshape(len(outputs), -1)[outputs].ravel()

        def permute(x: Experience) -> Experience:
            return x._replace(observations=x.observations[inputs], choices=x.choices[options])

        return state._replace(
            waves=state.waves._replace(directions=state.waves.directions[inputs]),
            memory=permute(state.memory),
            stretch=permute(state.stretch),
            model=state.model._replace(
                inputs=units.Scale(*(x[inputs] for x in state.model.inputs)),
                fit=fit._replace(
                    advantage_weights=fit.advantage_weights[options], roots=fit.roots[options]
                ),
            ),
            outlook=Outlook(
                outlook.observation[inputs],
                outlook.values,
                outlook.advantages[options],
                outlook.whitened[options],
            ),
        )

    @property
    def working_copies(self) -> int:
        return 12  # A refit holds the features of the whole memory.

    def _learn(
        self, state: LeastSquaresState, percept: Percept, choice: jax.Array
    ) -> LeastSquaresState:
        """Records the last step, and updates the chosen option's advantages with it."""
        model, fit, before = state.model, state.model.fit, state.outlook
        lived = jnp.float32(state.time > 0)
        episode_time = state.episode_time + lived
        longest = jnp.maximum(state.longest_episode, episode_time)
        ending = percept.done * episode_time
        row = Experience(before.observation, before.values, choice, percept.reward, ending, lived)
        at = (state.time - 1) % self.interval
        stretch = jax.tree.map(
            lambda rows, x: jax.lax.dynamic_update_index_in_dim(rows, x, at, -1), state.stretch, row
        )
        stretch = stretch._replace(
            observations=jax.lax.dynamic_update_index_in_dim(
                stretch.observations, percept.observation, at + 1, -1
            )
        )

        gain = percept.reward - model.forfeit * units.is_early(ending, longest)
        gain = model.rewards.apply(gain[None])
        values = (
            fit.value_weights @ _features(state.waves, model, percept.observation[:, None])[:, 0]
        )
        surprise = gain + jax.nn.sigmoid(model.knobs.discount) * values - before.values
        errors = surprise - fit.mean_surprise - before.advantages
        roots, weights = jax.vmap(ridge.add_row)(
            fit.roots, fit.advantage_weights, before.whitened, errors, choice
        )
        return state._replace(
            stretch=stretch,
            model=model._replace(fit=fit._replace(roots=roots, advantage_weights=weights)),
            episode_time=episode_time - ending,
            longest_episode=longest,
        )

    def _refit(
        self, params: PyTree, state: LeastSquaresState, spaces: Spaces
    ) -> tuple[Experience, Model]:
        slot, longest = state.model.slot, state.longest_episode
        memory = jax.tree.map(lambda all, x: all.at[..., slot].set(x), state.memory, state.stretch)
        rows = Rows(memory)
        spread = units.Spread.of(rows.data.observations, rows)
        wage, early = units.wage(rows), units.is_early(rows.data.endings, longest)
        choices = jnp.log(2.0 if spaces.continuous else min(spaces.outputs, 12))[None] - 1
        statistics = [units.describe(rows, spread, wage, early), state.model.statistics, choices]
        knobs = controller.turn(params, jnp.concatenate(statistics), self.heads)

        # An early ending forfeits wages, so it is bad where steps pay and good where they cost.
        forfeit = wage * jnp.exp(knobs.ending)
        gains = rows.data.rewards - forfeit * early
        model = state.model._replace(
            knobs=knobs,
            inputs=units.input_scale(spread, knobs.input_unit),
            rewards=units.reward_scale(units.Spread.of(gains, rows), knobs.reward_unit),
            forfeit=forfeit,
        )
        fit, review = fitting.fit(
            rows,
            _features(state.waves, model, rows.data.observations),
            model.rewards.apply(gains),
            knobs,
            groups=spaces.outputs if spaces.continuous else 1,
            sweeps=self.sweeps,
        )
        memory, slot = forgetting.make_room(
            memory._replace(values=review.values),
            review.novelty,
            state.time // self.interval,
            self.recent,
        )
        return memory, model._replace(fit=fit, statistics=review.statistics, slot=slot)


def _options(action: jax.Array, spaces: Spaces) -> jax.Array:
    """A continuous output is a blend of two options: its lowest value and its highest."""
    return jnp.stack([1 - action, 1 + action], 1).ravel() / 2 if spaces.continuous else action


def _features(waves: Waves, model: Model, observations: jax.Array) -> jax.Array:
    return waves.features(model.inputs.apply(observations), model.knobs.frequencies)


def _look(waves: Waves, model: Model, observation: jax.Array) -> Outlook:
    fit, features = model.fit, _features(waves, model, observation[:, None])[:, 0]
    maps = (fit.value_weights, fit.advantage_weights, fit.roots)
    return Outlook(observation, *(matrix @ features for matrix in maps))


def _policy(model: Model, outlook: Outlook, last_choice: jax.Array, spaces: Spaces) -> jax.Array:
    knobs = model.knobs
    logits = (outlook.advantages * jnp.exp(knobs.vote) / model.fit.surprise_size).sum(1)
    logits += jnp.exp(knobs.optimism) * ridge.uncertainty((outlook.whitened**2).sum(1))
    logits += knobs.habit * last_choice
    if not spaces.continuous:
        return logits
    low, high = logits.reshape(-1, 2).T
    return jnp.stack([(high - low) / 2, jnp.zeros_like(low)], 1)
