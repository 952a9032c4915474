import gymnasium
import jax
import numpy as np
import pytest

from symla.core import rng
from symla.environments import Acrobot, CartPole, DenseCartPole, MountainCar, Pendulum
from symla.environments.control.classic import ControlState


def pump(observation):
    """Pushes along the last velocity, which reaches the goal in Acrobot and MountainCar."""
    return 2 if observation[-1] > 0 else 0


@pytest.mark.parametrize(
    ("name", "ours", "policy", "endings"),
    [
        ("CartPole-v1", CartPole(), lambda o: int(o[2] + o[3] > 0), {"terminated", "truncated"}),
        ("Acrobot-v1", Acrobot(), pump, {"terminated", "truncated"}),
        ("MountainCar-v0", MountainCar(), pump, {"terminated", "truncated"}),
        ("Pendulum-v1", Pendulum(), lambda o: np.float32([2 * np.sign(o[2])]), {"truncated"}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_matches_gymnasium_step_by_step(name, ours, policy, endings):
    theirs, step, seen = gymnasium.make(name), jax.jit(ours.step), set()
    theirs.action_space.seed(0)
    for episode in range(6):
        observation, _ = theirs.reset(seed=episode)
        for time in range(1000):
            action = policy(observation) if episode % 2 else theirs.action_space.sample()
            state = ControlState(np.float32(theirs.unwrapped.state), np.int32(time))
            _, result = jax.device_get(step((), state, action, None))
            observation, reward, terminated, truncated, _ = theirs.step(action)
            np.testing.assert_allclose(result.observation, observation, rtol=1e-4, atol=2e-5)
            assert result.reward == pytest.approx(reward, abs=1e-4)
            assert (result.terminated, result.truncated) == (terminated, truncated)
            if result.score is not None:
                assert result.score == terminated * (-1 if name == "CartPole-v1" else 1)
            if terminated or truncated:
                seen.add("terminated" if terminated else "truncated")
                break
    assert seen == endings

    starts = jax.vmap(lambda key: ours.reset((), key)[1])(jax.random.split(rng.key(0), 1000))
    their_starts = np.array([theirs.reset()[0] for _ in range(1000)])
    for extreme in (np.min, np.max):
        slack = 0.05 * np.ptp(their_starts, axis=0)
        assert (abs(extreme(np.asarray(starts), 0) - extreme(their_starts, 0)) <= slack).all()


@pytest.mark.parametrize(
    ("position", "angle", "reward"), [(0, 0, 1.0), (2, 0, 0.55), (0, np.pi / 2, 0.5), (0, np.pi, 0)]
)
def test_dense_cartpole_pays_for_upright_and_centred(position, angle, reward):
    _, step = DenseCartPole().move(np.float32([position, 0, angle, 0]), 0)
    assert step.reward == pytest.approx(reward, abs=1e-6)
    assert not step.terminated


@pytest.mark.parametrize(("degrees", "falls"), [(11, False), (13, True)])
def test_a_dense_cartpole_that_can_fall_ends_at_twelve_degrees(degrees, falls):
    physics = np.float32([0, 0, np.radians(degrees), 0])
    free, strict = (DenseCartPole(can_fall=flag).move(physics, 0)[1] for flag in (False, True))
    assert (strict.terminated, strict.score, strict.reward) == (falls, -1.0 * falls, free.reward)
    assert not free.terminated


def test_partial_credit_adds_up_to_about_one_for_a_climb():
    car = MountainCar(partial_credit=True)
    move, physics, scores = jax.jit(car.move), np.float32([-np.pi / 6, 0]), []
    for _ in range(200):
        physics, step = move(physics, pump(physics))
        scores.append(float(step.score))
        if step.terminated:
            break
    assert step.terminated and sum(scores) == pytest.approx(1, abs=1e-3)
    assert 0.2 < sum(scores[: len(scores) // 4]) < sum(scores[: len(scores) // 2]) < 0.8
