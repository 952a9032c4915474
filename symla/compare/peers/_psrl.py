"""Posterior sampling for reinforcement learning (PSRL), over the states seen so far."""

import numpy as np

from symla.compare.peers.units import Normalised
from symla.compare.tasks import Env

_END = 0  # The state that follows a termination. It is worth nothing.
_ATOMS = 2  # The successors that stand for the prior in one draw. All of them would cost S^2 A.
_TOLERANCE = 1e-3  # Of value iteration, in units of the largest reward.
_MOST_SWEEPS = 200


class _Posterior:
    """Dirichlet over each move's successors, and normal-gamma over its rewards."""

    def __init__(self, states: int, actions: int) -> None:
        self.numbers: dict[bytes, int] = {}
        self.visits, self.rewards, self.squares = np.zeros((3, states, actions))
        self.allowed = np.ones((states, actions), bool)  # As when each state was last seen.
        self.peak = 1e-30
        self._edges: dict[tuple[int, int], int] = {}
        self._moves, self._successors, self._counts = np.zeros((3, states), int)
        self._values = np.zeros(states)

    def number(self, observation: np.ndarray) -> int:
        return self.numbers.setdefault(observation.tobytes(), len(self.numbers) + 1)

    def add(self, state: int, action: int, reward: float, successor: int) -> None:
        self.visits[state, action] += 1
        self.rewards[state, action] += reward
        self.squares[state, action] += reward**2
        self.peak = max(self.peak, abs(reward))
        move = state * self.visits.shape[1] + action
        edge = self._edges.setdefault((move, successor), len(self._edges))
        self._moves[edge], self._successors[edge] = move, successor
        self._counts[edge] += 1

    def draw_action_values(
        self,
        random: np.random.Generator,
        discount: float,
        prior_visits: float,
        prior_reward: float,
        reward_spread: float,
    ) -> np.ndarray:
        """The optimal ones, [states, actions], of one task drawn from the posterior."""
        states, edges = len(self.numbers) + 1, len(self._edges)
        visits = self.visits[:states] + prior_visits
        means = (self.rewards[:states] / self.peak + prior_visits * prior_reward) / visits
        squares = self.squares[:states] / self.peak**2 + prior_visits * prior_reward**2
        scatter = prior_visits * reward_spread**2 + np.maximum(squares - visits * means**2, 0) / 2
        variances = scatter / random.standard_gamma(1 + self.visits[:states] / 2)
        rewards = random.normal(means, np.sqrt(variances / visits))

        unseen = np.repeat(np.arange(visits.size), _ATOMS)
        moves = np.concatenate([self._moves[:edges], unseen])
        guesses = random.integers(states, size=len(unseen))
        successors = np.concatenate([self._successors[:edges], guesses])
        counts = np.concatenate([self._counts[:edges], np.full(len(unseen), prior_visits / _ATOMS)])
        weights = random.standard_gamma(counts) + 1e-300  # A small shape can underflow to zero.
        weights *= discount / np.bincount(moves, weights)[moves]

        values = self._values[:states]  # Starts from the last draw's.
        choosable = np.where(self.allowed[:states], 0.0, -np.inf)
        for _ in range(_MOST_SWEEPS):
            future = np.bincount(moves, weights * values[successors]).reshape(visits.shape)
            best = (rewards + future + choosable).max(1)
            best[_END] = 0
            change, values[:] = np.abs(best - values).max(), best
            if change < _TOLERANCE:
                break
        return rewards + future


def train(env: Env, seed: int, steps: int, period: int, **prior: float) -> None:
    """Draws a task for each episode, after `period` steps of one, and on meeting a new state."""
    env, random = Normalised(env, "raw"), np.random.default_rng(seed)
    posterior = _Posterior(2 * steps + 1, int(env.action_space.n))  # type: ignore[attr-defined]
    observation, values, age = env.reset(seed=seed)[0], np.zeros(0), 0
    for _ in range(steps):
        state = posterior.number(observation)
        posterior.allowed[state] = env.allowed
        if state >= len(values) or age >= period:
            values, age = posterior.draw_action_values(random, **prior), 0
        action = int(np.where(env.allowed, values[state], -np.inf).argmax())
        observation, reward, terminated, truncated, _ = env.step(action)
        successor = _END if terminated else posterior.number(observation)
        posterior.add(state, action, reward, successor)
        age += 1
        if terminated or truncated:
            observation, age = env.reset()[0], period
