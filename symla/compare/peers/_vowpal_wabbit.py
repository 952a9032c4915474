"""Vowpal Wabbit's contextual bandit, with one linear model for each action."""

import numpy as np

from symla.compare.peers.units import Inputs, Normalised
from symla.compare.tasks import Env
from symla.core.errors import import_extra


def train(
    env: Env,
    seed: int,
    steps: int,
    inputs: Inputs,
    explorer: str,
    epsilon: float,
    gamma_scale: float,
    learning_rate: float,
    power_t: float,
) -> None:
    """`epsilon` is for the explorer of that name, and `gamma_scale` for SquareCB."""
    exploring = {
        "epsilon": f"--epsilon {epsilon}",
        "squarecb": f"--squarecb --gamma_scale {gamma_scale}",
        "bag": "--bag 4 --greedify",
        "cover": "--cover 4 --psi 0.01 --nounif",
    }[explorer]
    model = import_extra("vowpalwabbit", "compare").Workspace(
        f"--cb_explore_adf --cb_type mtr -q ca {exploring} --learning_rate {learning_rate} "
        f"--power_t {power_t} --random_seed {seed} --quiet"
    )
    env, random = Normalised(env, inputs, scales_rewards=True), np.random.default_rng(seed)
    observation = env.reset(seed=seed)[0]
    for _ in range(steps):
        context = " ".join(f"{i}:{x:.6g}" for i, x in enumerate(observation.tolist()) if x)
        actions = np.flatnonzero(env.allowed).tolist()
        lines = [f"shared |c {context}", *(f"|a {action}" for action in actions)]
        chances = np.array(model.predict(lines))
        choice = random.choice(len(actions), p=chances / chances.sum())
        observation, reward, terminated, truncated, _ = env.step(actions[choice])
        lines[1 + choice] = f"0:{-reward}:{chances[choice]} {lines[1 + choice]}"
        model.learn(lines)
        if terminated or truncated:
            observation = env.reset()[0]
    model.finish()
