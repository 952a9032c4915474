import jax
import numpy as np
import pytest

from symla.environments import Crowded, Glitchy, Maze, SetPoint
from symla.evaluation.oracle import follow_advice
from tests.support.lives import keys


def test_each_added_input_is_dead_constant_a_late_copy_or_a_switch():
    steps = follow_advice(Crowded(Maze(6, 2), 12), 200, 16)
    roles = set()
    for seen, ended in zip(steps.observation, steps.terminated | steps.truncated, strict=True):
        assert (seen[:, :6].sum(1) == 1).all()
        goes_on = ~ended[:-1]
        for extra in seen[:, 6:].T:
            is_copy = (extra[1:, None] == seen[:-1, :6])[goes_on].all(0).any()
            roles.add(
                f"always {extra[0]:.0f}"
                if np.ptp(extra) == 0
                else ("switch", "copy")[+int(is_copy)]
            )
    assert roles == {"always 0", "always 1", "copy", "switch"}


def test_a_glitch_changes_one_reading_at_the_drawn_rate_and_leaves_the_task_alone():
    inner = SetPoint()
    environment, task = Glitchy(inner), Glitchy(inner).draw_task(keys(1)[0])
    state, action = environment.reset(task, keys(1)[0])[0], np.zeros(inner.spaces.outputs)

    @jax.jit
    def steps(view):
        step = jax.vmap(environment.step, (None, None, None, 0))
        return step(task._replace(view=view), state, action, keys(4000))[1]

    plain, wild = steps(np.float32([0, 5])), steps(np.float32([0.1, 5]))
    is_changed = np.asarray(plain.observation != wild.observation)
    assert is_changed.sum(1).max() == 1 and is_changed.any(0).all()
    assert is_changed.any(1).mean() == pytest.approx(0.1, abs=0.02)
    np.testing.assert_allclose(wild.observation[is_changed], 5 * plain.observation[is_changed])
    np.testing.assert_array_equal(wild.reward, plain.reward)
