"""Actor-critic on windows of lives that were played outside JAX, and are replayed in it."""

from typing import Any, NamedTuple, NoReturn

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from symla.agents.advisers import Adviser
from symla.core.errors import SymlaError
from symla.core.registry import PARTS
from symla.core.settings import Count, Fraction, NonNegative, Positive
from symla.core.spaces import PyTree, as_wide_as
from symla.environments.adapters.gymnasium_env import Gymnasium
from symla.optimizers._replaying import Cue, Groups, Recording, newborn, replay, summarise
from symla.optimizers.actor_critic import _advantages
from symla.optimizers.base import MetaOptimizer
from symla.optimizers.es import Decay
from symla.optimizers.muon import Muon, as_matrices
from symla.optimizers.problem import Problem

_WARM_UP = 30  # Updates. The critic starts from nothing, and the learner does not.
_STATISTICS_SPAN = 100  # Updates.
_CRITIC_STEPS, _CRITIC_RATE = 4, 0.003


class Statistics(NamedTuple):
    """Running means, for the critic's inputs and for the rewards."""

    ending: jax.Array
    running_reward: jax.Array  # Zero on a step that ends an episode.
    mean: jax.Array  # Of the observation, the reward and the gain.
    variance: jax.Array


class FinetuningState(NamedTuple):
    params: jax.Array
    moments: PyTree
    critic: PyTree
    critic_moments: PyTree
    statistics: Statistics
    updates: jax.Array


@PARTS.register
class Finetuning(MetaOptimizer):
    """Policy gradients through lives in a `Gymnasium` environment; `symla finetune` sets it up.

    It starts from `Experiment.start_from`, and keeps the learner that is best in validation. A
    member is a seed of the environment, and `Stage.evaluations` lives share it.
    """

    keeps_lives = needs_gradients = True

    minutes: Positive | None = 5.0
    """The run ends after this time or after `Stage.generations`, whichever comes first. With None,
    an unbroken run can be repeated to the bit."""
    timeout: Positive = 30.0
    """The seconds after which one call of the environment counts as hanging."""
    learning_rate: Positive = 0.0015
    """Muon's step size. It falls to zero by the end of the run."""
    discount: Decay = 0.9
    """Discounts later rewards. Raise it if actions pay off after more than some ten steps."""
    trace_decay: Fraction = 0.8
    """The lambda of generalised advantage estimation."""
    entropy_bonus: NonNegative = 0.0
    """The weight of the policy's entropy, beside advantages that are standardised."""
    critic_size: Count = 64
    """The width of the critic's two hidden layers."""

    def check_problem(self, problem: Problem) -> None:
        first, *others = problem.environments
        if others or not isinstance(first, Gymnasium):
            raise SymlaError(
                "Finetuning takes one Gymnasium environment. For JAX ones, use ActorCritic."
            )
        if first.shuffled or first.blind or first.terminations != "ignored":
            raise SymlaError(
                "Finetuning raises the return of an episode in the environment as it is. Leave "
                "out Gymnasium.shuffled, Gymnasium.blind and Gymnasium.terminations."
            )
        if problem.renewal:
            raise SymlaError("Finetuning renews no lives together. Leave out Stage.renewal.")
        if problem.short_lives:
            raise SymlaError("Finetuning has no short lives. Leave out Stage.short_lives.")
        if isinstance(problem.agent, Adviser) or problem.agent.has_rare_work:
            raise SymlaError(
                f"{type(problem.agent).__name__} learns by rules that are designed by hand, and "
                "cannot be fine-tuned. Start from a meta-learned rule, as in --learner=blackbox."
            )

    def init(self, params: jax.Array, key: jax.Array, problem: Problem) -> NoReturn:
        self._refuse_jax()

    def ask(self, state: PyTree, key: jax.Array, problem: Problem) -> NoReturn:
        self._refuse_jax()

    def tell(self, state: PyTree, proposal: PyTree, outcomes: Any, problem: Problem) -> NoReturn:
        self._refuse_jax()

    def params(self, state: FinetuningState, problem: Problem) -> jax.Array:
        return state.params

    def first_state(
        self, params: jax.Array, key: jax.Array, problem: Problem, groups: Groups
    ) -> FinetuningState:
        weights, inputs = problem.agent.prepare(problem.unflatten(params)), groups[0][0].inputs
        summary = summarise(problem.agent, newborn(problem.agent, groups, weights, key[None]), 1)
        features = jnp.zeros(summary.shape[1] + inputs + 3, jnp.float32)
        critic = self._critic().init(key, features)
        zero, zeros = jnp.float32(0), jnp.zeros(inputs + 2, jnp.float32)
        return FinetuningState(
            params,
            self._rule(zero).init(as_matrices(problem.unflatten(params))),
            critic,
            optax.adam(_CRITIC_RATE).init(critic),
            Statistics(zero, zero, zeros, zeros),
            jnp.int32(0),
        )

    def update(
        self, state: FinetuningState, recording: Recording, problem: Problem, groups: Groups
    ) -> FinetuningState:
        """One step along the gradient through the recorded window."""
        statistics, scaled = self._standardise(state, recording.cues)
        ages = recording.ages + jnp.arange(len(scaled))[:, None]
        extras = jnp.stack([recording.cues.done, (1.0 + ages) ** -0.5], -1)
        seen = jnp.concatenate([jnp.clip(scaled[..., :-1], -5, 5), extras], -1)

        def loss(params: jax.Array) -> tuple[jax.Array, PyTree]:
            weights = problem.agent.prepare(problem.unflatten(params))
            log_probabilities, entropies, summaries = replay(
                problem.agent, groups, weights, recording
            )
            features = jnp.concatenate([summaries, seen], -1).astype(jnp.float32)
            values = self._value(state.critic, features)
            advantages = jax.vmap(_advantages, (1, 1, 0, None, None), 1)(
                scaled[1:, :, -1], values[:-1], values[-1], self.discount, self.trace_decay
            )
            credit = _less_shared_luck(advantages, problem.lives[0])
            credit = (credit - credit.mean()) / (credit.std() + 1e-8)
            objective = credit * log_probabilities + self.entropy_bonus * entropies
            return -objective.mean(), (features[:-1], values[:-1] + advantages)

        gradient, examples = jax.grad(loss, has_aux=True)(state.params)
        warm_up = jnp.minimum((state.updates + 1) / _WARM_UP, 1) ** 2
        rule = self._rule(self.learning_rate * warm_up * (1 - recording.share_done))
        change, moments = rule.update(
            as_matrices(problem.unflatten(gradient)),
            state.moments,
            as_matrices(problem.unflatten(state.params)),
        )
        params, updates = state.params + ravel_pytree(change)[0], state.updates + 1
        critic, critic_moments = self._fit_critic(state, *examples)
        after = FinetuningState(params, moments, critic, critic_moments, statistics, updates)
        return as_wide_as(after, state)

    def _standardise(self, state: FinetuningState, cues: Cue) -> tuple[Statistics, jax.Array]:
        """The observations, the rewards and, last, the gains that training maximises."""
        old, rate = state.statistics, 1 / jnp.minimum(state.updates + 1, _STATISTICS_SPAN)
        ending = old.ending + rate * (cues.terminated[1:].mean() - old.ending)
        running = (cues.reward * ~cues.terminated)[1:].mean()
        running = old.running_reward + rate * (running - old.running_reward)
        # Credit goes on into the next episode, where what was learned pays. So an ending has to
        # forfeit what the episode would have earned, or a fall would cost nothing.
        gains = cues.reward - cues.terminated * running / jnp.maximum(ending, 1 - self.discount)
        values = jnp.concatenate([cues.observation, jnp.stack([cues.reward, gains], -1)], -1)
        mean = old.mean + rate * (values[1:].mean((0, 1)) - old.mean)
        variance = old.variance + rate * (((values[1:] - mean) ** 2).mean((0, 1)) - old.variance)
        spread = jnp.sqrt(variance) + 1e-4 * jnp.abs(mean) + 1e-18  # Above rounding errors.
        return Statistics(ending, running, mean, variance), (values - mean) / spread

    def _fit_critic(self, state: FinetuningState, features: Any, targets: Any) -> PyTree:
        def step(fit: PyTree, batch: PyTree) -> tuple[PyTree, None]:
            gradient = jax.grad(lambda c: optax.l2_loss(self._value(c, batch[0]), batch[1]).mean())
            change, moments = optax.adam(_CRITIC_RATE).update(gradient(fit[0]), fit[1])
            return as_wide_as((optax.apply_updates(fit[0], change), moments), fit), None

        count = min(_CRITIC_STEPS, len(targets))
        order = jnp.arange(len(targets) // count * count).reshape(-1, count).T
        batches = features[order], targets[order]
        return jax.lax.scan(step, (state.critic, state.critic_moments), batches)[0]

    def _value(self, critic: PyTree, features: jax.Array) -> jax.Array:
        return (
            jnp.asarray(self._critic().apply(critic, features))[..., 0] / (1 - self.discount) ** 0.5
        )

    def _critic(self) -> nn.Module:
        head = nn.Dense(1, kernel_init=nn.initializers.zeros)
        hidden = nn.Dense(self.critic_size), nn.relu, nn.Dense(self.critic_size), nn.relu
        return nn.Sequential([*hidden, head])

    def _rule(self, rate: jax.Array) -> optax.GradientTransformation:
        return optax.chain(optax.clip_by_global_norm(1.0), Muon().transformation(rate))

    def _refuse_jax(self) -> NoReturn:
        raise SymlaError("Finetuning plays its lives in Python. Run it with `symla finetune`.")


def _less_shared_luck(advantages: jax.Array, twins: int) -> jax.Array:
    """Takes out what the other lives with the same seed predict of each advantage, [T, lives].

    They meet the same disturbances but draw other actions, so this lowers noise and adds no bias.
    """
    if twins == 1:
        return advantages
    own = advantages.reshape(len(advantages), -1, twins) - advantages.mean()
    others = (own.sum(2, keepdims=True) - own) / (twins - 1)
    slope = jnp.clip((own * others).sum() / ((others**2).sum() + 1e-20), 0, 1)
    return (own - slope * others).reshape(advantages.shape)
