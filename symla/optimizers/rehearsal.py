"""Meta-trains the arbiter of a `Hybrid` on recorded lives of its advisers.

A step of real advisers costs a millisecond, too much for a policy gradient. So each adviser lives
each task once, alone. A rehearsal splices those lives: a turn in which an adviser is followed has
the outcome of a turn of its own life. Three things stand in for what splicing misses.

- An adviser learns less from the turns of others, so it ages more slowly meanwhile.
- Where the task has inertia, a newly chosen adviser inherits the worse outcomes of the one before.
- Advisers fail more often on real tasks than on these, which a meta-learned one may even have been
  trained on. So they are handicapped at random.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from symla.agents.advisers import Report, Traits
from symla.agents.hybrid import Arbiter, Hybrid, Panel
from symla.agents.hybrid._ledger import Ledger, Turn
from symla.core.errors import SymlaError
from symla.core.settings import Count, Fraction, NonNegative, Positive, Seed
from symla.core.spaces import PyTree
from symla.optimizers import _recording
from symla.optimizers._recording import Recordings
from symla.optimizers.base import OPTIMIZERS, MetaOptimizer, Outcome
from symla.optimizers.imitation import ImitationState
from symla.optimizers.problem import Problem
from symla.optimizers.schedules import Schedule, value_at

_REPEATS = 6  # Of each rehearsal, with other choices. Their mean is the baseline.
_DISCOUNT = 0.95  # For each turn.


class _Cast(NamedTuple):
    """One task, and who takes part in a rehearsal of it."""

    task: Recordings
    transfer: jax.Array  # How much of another's turn counts for an adviser's age.


@OPTIMIZERS.register
class Rehearsal(MetaOptimizer):
    """A policy gradient for the arbiter of a `Hybrid`, on the true score of recorded lives.

    Each generation rehearses `Stage.evaluations` tasks of each environment. The fitness is 0 for
    chance, and about 1 for the best adviser in hindsight.
    """

    lives: Count = 32
    """The tasks of each environment that are recorded."""
    seed: Seed = 0
    """Decides those tasks."""
    folder: str | None = None
    """Keeps the recordings for later runs. Empty it after changing an adviser's code."""
    learning_rate: Positive | Schedule = 0.01
    """The step size of Adam: a number or a schedule."""
    weight_decay: NonNegative = 0.02
    """Keeps the arbiter from learning the recorded tasks by heart."""
    entropy_bonus: NonNegative | Schedule = 0.01
    """For each turn, as a share of the best adviser's lead over chance."""
    handicapped_rules: tuple[Fraction, ...] = (0.2, 0.85)
    """The shares of rehearsals, with discrete and with continuous actions, in which the outcomes of
    a meta-learned adviser are moved towards those of chance, by 40% on average."""
    handicapped_others: tuple[Fraction, ...] = (0.03, 0.3)
    """The same for each other adviser but the user, who is recorded as good, weak or wrong."""

    def validate(self) -> None:
        for name in ("handicapped_rules", "handicapped_others"):
            if len(getattr(self, name)) != 2:
                self.refuse(name, "needs two shares: for discrete actions, and for continuous.")

    def check_problem(self, problem: Problem) -> None:
        if not isinstance(problem.agent, Hybrid) or not jax.tree.leaves(problem.shapes["arbiter"]):
            raise SymlaError(
                "Rehearsal trains the arbiter of a Hybrid. Set Stage.agent = @Hybrid(), with an "
                "arbiter that has parameters, or choose another meta-optimiser."
            )

    def init(self, params: jax.Array, key: jax.Array, problem: Problem) -> ImitationState:
        self.check_problem(problem)  # A benchmark starts a stage without checking it.
        updates = jnp.zeros((), jnp.int32)
        moments = self._rule(updates).init(problem.unflatten(params)["arbiter"])
        return ImitationState(params, moments, updates)

    def params(self, state: ImitationState, problem: Problem) -> jax.Array:
        return state.params

    def ask(self, state: ImitationState, key: jax.Array, problem: Problem) -> ImitationState:
        return state

    def evaluate(
        self, proposal: ImitationState, index: jax.Array, key: jax.Array, problem: Problem
    ) -> Outcome:
        agent, steps = problem.agent, problem.lifetime
        assert isinstance(agent, Hybrid)
        made = agent, problem.environments, self.lives, steps, self.seed, self.folder
        pick_key, cast_key, luck_key = jax.random.split(jax.random.fold_in(key, index), 3)
        count, lives = sum(problem.lives), jnp.array(problem.lives)
        kinds = jnp.repeat(jnp.arange(len(lives)), lives, total_repeat_length=count)
        picks = kinds * self.lives + jax.random.randint(pick_key, (count,), 0, self.lives)
        tasks = jax.tree.map(lambda x: jnp.asarray(x)[picks], _recording.record(*made))
        casts = jax.vmap(self._cast)(tasks, jax.random.split(cast_key, count))
        casts = jax.tree.map(lambda x: jnp.repeat(x, _REPEATS, axis=0), casts)
        keys, lengths = jax.random.split(luck_key, count * _REPEATS), _recording.turn_lengths(steps)
        shares = (jnp.array(problem.shares) / lives)[kinds, None, None] / _REPEATS

        def loss_and_fitness(params: PyTree) -> tuple[jax.Array, jax.Array]:
            results = jax.vmap(functools.partial(_rehearse, agent.arbiter, params, steps))(
                casts, keys
            )
            scores, logs, entropies = (x.reshape(count, _REPEATS, -1) for x in results)
            scores *= lengths / steps
            turns = jnp.arange(len(lengths))
            returns = scores @ jnp.tril(_DISCOUNT ** jnp.abs(turns[:, None] - turns))
            advantages = jax.lax.stop_gradient(returns - returns.mean(1, keepdims=True))
            bonus = value_at(self.entropy_bonus, proposal.updates) * entropies * lengths / steps
            return -(shares * (advantages * logs + bonus)).sum(), (shares * scores).sum()

        params = problem.unflatten(proposal.params)["arbiter"]
        gradient, fitness = jax.grad(loss_and_fitness, has_aux=True)(params)
        return Outcome(fitness[None], gradient)

    def tell(
        self, state: ImitationState, proposal: PyTree, outcomes: Outcome, problem: Problem
    ) -> ImitationState:
        params = problem.unflatten(state.params)
        gradient = jax.tree.map(lambda x: x.mean(0), outcomes.gradient)
        change, moments = self._rule(state.updates).update(
            gradient, state.moments, params["arbiter"]
        )
        params |= {"arbiter": optax.apply_updates(params["arbiter"], change)}
        flat = jnp.concatenate([x.ravel() for x in jax.tree.leaves(params)])
        return ImitationState(flat, moments, state.updates + 1)

    def _rule(self, updates: jax.Array) -> optax.GradientTransformation:
        rate = value_at(self.learning_rate, updates)
        adam = optax.adamw(rate, b2=0.99, weight_decay=self.weight_decay)
        return optax.chain(optax.clip_by_global_norm(0.1), adam)

    def _cast(self, task: Recordings, key: jax.Array) -> _Cast:
        """The last row, which was chance, becomes a stranger that may have anyone's life."""
        rows, keys = len(task.exists), jax.random.split(key, 3)
        index, (fails, stays) = jnp.arange(rows), jax.random.uniform(keys[0], (2, rows), "f")
        shares = jnp.array([self.handicapped_others, self.handicapped_rules], jnp.float32)
        share = shares[jnp.int32(task.traits[:, 0] > 0), jnp.int32(task.facts[1])]
        share *= task.traits[:, 1] <= 0
        handicap = jnp.clip(1.2 * jnp.maximum(1 - fails / (share + 1e-9), 0) ** 2, 0, 1)
        source = index.at[-1].set(jax.random.randint(keys[1], (), 0, rows))

        def blend(x: jax.Array) -> jax.Array:
            return (x[source].T + handicap * (x[-1] - x[source]).T).T

        exists = (task.exists > 0) & (stays < jnp.where(index < rows - 2, 0.95, 0.2))
        task = task._replace(
            turns=blend(task.turns),
            scores=blend(task.scores),
            exists=exists | (index == 0) & ~exists.any(),
        )
        return _Cast(task, jax.random.uniform(keys[2], (), jnp.float32, 0.4, 1))


def _rehearse(
    arbiter: Arbiter, params: PyTree, steps: int, cast: _Cast, key: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """For each turn: the mean score, the log probability of the choice, and its entropy."""
    task, lengths = cast.task, _recording.turn_lengths(steps)
    rows, (inputs, is_continuous, inertia) = jnp.arange(len(task.exists)), task.facts
    ends, exists = lengths.cumsum(), task.exists > 0

    def turn(carry: PyTree, terms: PyTree) -> tuple[PyTree, PyTree]:
        (ledger, state, ages, before), (length, noise, luck) = carry, terms
        at = jnp.minimum((ends <= ages[:, None] + 0.5).sum(1), len(ends) - 1)
        reports, scores = Report(*task.reports[rows, at].T), task.scores[rows, at]
        panel = Panel(ledger, Traits(*task.traits.T), reports, exists, inputs, is_continuous)
        state, logits = arbiter.weigh(params, state, panel)
        logs = jax.nn.log_softmax(jnp.where(exists, logits, -1e9))
        chosen = (logs + noise).argmax()
        before = jnp.where(ledger.turns.any() & (luck < 0.6 * inertia), before, chosen)
        source = jnp.where(scores[before] < scores[chosen], before, chosen)
        is_chosen = jnp.float32(rows == chosen)
        ledger = ledger.follow(is_chosen).close(Turn(*(length * task.turns[source, at[source]])))
        ages += length * jnp.maximum(is_chosen, cast.transfer)
        outputs = scores[source], logs @ is_chosen, -jnp.exp(logs) @ logs
        return (ledger, state, ages, before), outputs

    noise_key, luck_key = jax.random.split(key)
    noise = jax.random.gumbel(noise_key, (len(lengths), len(rows)), jnp.float32)
    terms = jnp.float32(lengths), noise, jax.random.uniform(luck_key, lengths.shape)
    newborn = Ledger.empty(len(rows)), arbiter.init_state(len(rows))
    return jax.lax.scan(turn, (*newborn, jnp.zeros(len(rows), jnp.float32), rows[0]), terms)[1]
