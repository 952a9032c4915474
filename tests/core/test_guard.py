import jax
import numpy as np
import pytest

from symla.core import _guard
from symla.core._guard import RESTART, WARN

STEPS = 400
NOISE = np.random.default_rng(0).normal(size=(STEPS, 2)).astype(np.float32)
COINS = np.float32(np.random.default_rng(1).random(STEPS) < 0.5)


@jax.jit
def _scan(*rows):
    return jax.lax.scan(lambda state, row: _guard.screen(state, *row, 1e18), _guard.init(2), rows)


def screen(observations=NOISE, rewards=COINS, ends=()):
    done = np.isin(np.arange(STEPS), ends)
    given = (np.float32(x) for x in (observations, rewards, done, 0 * done))
    return jax.device_get(_scan(*given)[1])


def put(values, where, value):
    values = np.array(np.broadcast_to(values, np.shape(values) or STEPS), np.float32)
    values[where] = value
    return values


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
@pytest.mark.parametrize(
    ("rewards", "ends"),
    [
        (COINS, range(STEPS)),
        (put(0, [300, 350], [1000, 1]), ()),
        (put(-0.001, [100, 200, 300], [100, -5, 100]), (100, 200, 300)),
    ],
    ids=["bandit", "sparse", "goals at terminations"],
)
def test_ordinary_values_pass_bit_for_bit(rewards, ends, unit):
    given = np.float32(unit * put(NOISE, (slice(200), 1), 0)), np.float32(unit * rewards)
    *passed, verdicts = screen(*given, ends)
    assert [x.tobytes() for x in passed] == [x.tobytes() for x in given] and not verdicts.any()


@pytest.mark.parametrize("value", [-999, 9999, 1e20, -3e38])
def test_recurring_glitches_stay_just_beyond_all_other_values(value):
    at = np.arange(40, STEPS, 20)
    seen, paid, verdicts = screen(put(NOISE, (at, 0), value), put(COINS, at, value), range(STEPS))
    assert (paid[at] == (1.5 if value > 0 else -0.5)).all()
    assert (np.sign(value) * seen[at, 0] > 2).all() and np.abs(seen).max() < 8
    assert np.array_equal(seen[:, 1], NOISE[:, 1])
    assert np.array_equal(np.flatnonzero(verdicts.any(1)), at) and verdicts.max() == WARN


@pytest.mark.parametrize("factor", [30, 1e3, 1e12])
def test_a_lasting_change_of_scale_is_followed(factor):
    scale = put(1, slice(200, None), factor)
    given = NOISE * scale[:, None], COINS * scale
    *passed, verdicts = screen(*given)
    assert all(np.array_equal(a[260:], b[260:]) for a, b in zip(passed, given, strict=True))
    assert verdicts.max() == WARN


def test_sparse_rewards_may_change_their_scale_too():
    rewards = put(0, slice(0, None, 8), 1) * put(1, slice(100, None), 1e6)
    assert np.array_equal(screen(rewards=rewards).reward[260:], rewards[260:])


def test_a_stuck_sensor_is_no_change_of_scale():
    assert np.abs(screen(put(NOISE, slice(100, 300), 9999)).observation).max() < 8


def test_a_cliff_counts_in_full_from_its_second_time_without_a_warning():
    _, paid, verdicts = screen(rewards=put(-1, [50, 250, 390], -100))
    assert paid[[50, 250, 390]].tolist() == [-1.5, -100, -100] and not verdicts.any()


def test_a_reset_may_land_outside_the_first_episodes_range():
    readings = put(1 + 0.001 * NOISE, slice(50, None), -1)
    assert not screen(readings, ends=[50]).verdicts.any() and screen(readings).verdicts.any()


@pytest.mark.parametrize("time", [0, 1])
def test_a_glitch_with_no_past_to_judge_it_by_asks_for_one_early_restart(time):
    for given in ({"rewards": put(COINS, time, -1e9)}, {"observations": put(NOISE, time, 1e9)}):
        verdicts = screen(**given).verdicts.max(1)
        (when,) = np.flatnonzero(verdicts)
        assert verdicts[when] == WARN + RESTART and when < 16
