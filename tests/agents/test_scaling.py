import jax
import numpy as np

from symla import Spaces
from symla.agents import InputScaling
from symla.checks import trajectories

SPACES = Spaces(3, 2)


def scale(scaling, percepts):
    return jax.lax.scan(scaling.apply, scaling.init(SPACES), percepts)[1]


def test_each_feature_is_standardised_by_its_own_history():
    percepts = trajectories.draw_percepts(SPACES, steps=50)
    observations = np.float32(percepts.observation * [1e-3, 1, 1e3] + [0, 5, -100])
    scaled = scale(InputScaling(True, True), percepts._replace(observation=observations))
    for raw, seen in ((observations, scaled.observation), (percepts.reward, scaled.reward)):
        np.testing.assert_allclose(seen[-1], (raw[-1] - raw.mean(0)) / raw.std(0), rtol=1e-3)


def test_a_constant_becomes_zero_or_without_centring_its_sign():
    percepts = trajectories.draw_percepts(SPACES)._replace(reward=np.full(24, -7, np.float32))
    np.testing.assert_array_equal(scale(InputScaling(False, True), percepts).reward, 0)
    uncentred = scale(InputScaling(False, True, center=False), percepts)
    np.testing.assert_allclose(uncentred.reward, -1, rtol=1e-5)


def test_rewards_can_keep_their_sign_while_observations_are_centred():
    percepts = trajectories.draw_percepts(SPACES)._replace(reward=np.full(24, -7, np.float32))
    seen = scale(InputScaling(True, True, center_rewards=False), percepts)
    np.testing.assert_allclose(seen.reward, -1, rtol=1e-5)
    centred = scale(InputScaling(True, True), percepts)
    np.testing.assert_array_equal(seen.observation, centred.observation)
