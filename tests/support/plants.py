"""Small Gymnasium tasks whose best policy is known."""

import gymnasium
import numpy as np
from gymnasium import spaces as gym


class Lock(gymnasium.Env):
    """Twelve right moves in a row pay 1, and each costs a little. A mask bars a wrong move."""

    observation_space, action_space = gym.Discrete(13), gym.Discrete(3)
    code = np.random.default_rng(0).integers(3, size=13)

    def __init__(self, is_masked=False):
        self.is_masked = is_masked

    def look(self):
        mask = np.arange(3) != (self.code[self.place] + 1) % 3
        return self.place, {"action_mask": mask} if self.is_masked else {}

    def reset(self, seed=None):
        self.place = 0
        return self.look()

    def step(self, action):
        assert self.look()[1].get("action_mask", [True] * 3)[action]
        is_right = action == self.code[self.place]
        self.place += is_right
        reward = 1.0 if self.place == 12 else -0.001 * is_right
        return self.place, reward, not is_right or self.place == 12, False, self.look()[1]


class Rings(gymnasium.Env):
    """A contextual bandit: one arm pays inside a circle, and the other outside."""

    observation_space, action_space = gym.Box(-1, 1, (2,)), gym.Discrete(2)

    def __init__(self, swap_at=np.inf):
        self.left = swap_at

    def reset(self, seed=None):
        super().reset(seed=seed)
        self.context = self.np_random.uniform(-1, 1, 2)
        return self.context, {}

    def step(self, action):
        self.left -= 1
        right = (self.context @ self.context < 0.64) == (self.left > 0)
        return self.context, float(action == right), True, False, {}


class Tank(gymnasium.Env):
    """A level has to follow a set point that jumps every 100 steps, as a hidden load does."""

    observation_space, action_space = gym.Box(-np.inf, np.inf, (2,)), gym.Box(-1, 1, (1,))

    def __init__(self, load=0.0):
        self.most_load = load

    def look(self):
        if self.time % 100 == 0:
            self.target, self.load = self.np_random.uniform(-1, 1, 2) * [1, self.most_load]
        level = self.level + 0.005 * self.np_random.normal()
        return np.array([self.target - level, level])

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.time = self.level = 0
        return self.look(), {}

    def step(self, action):
        self.level += 0.1 * (2 * action[0] - self.level - self.load)
        error, self.time = abs(self.target - self.level), self.time + 1
        return self.look(), -error, False, False, {}


def rewards(learner, env, steps, seed=0, controller=None):
    """Of each step of a life. `learner` may be a live agent."""
    spaces = env.observation_space, env.action_space
    agent = learner.agent(*spaces, seed) if hasattr(learner, "agent") else learner
    (observation, info), paid, done = env.reset(seed=seed), [0.0], False
    for _ in range(steps):
        advice = controller and controller(observation)
        mask = info.get("action_mask")
        action = agent.step(observation, paid[-1], done, mask=mask, advice=advice)
        observation, reward, done, _, info = env.step(action)
        paid.append(reward)
        if done:
            observation, info = env.reset()
    return np.array(paid[1:])
