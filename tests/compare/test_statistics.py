import numpy as np
import pytest
import scipy.stats

from symla.compare import report, statistics, tuning
from symla.compare.statistics import Interval


def test_the_interval_of_a_mean_is_students():
    assert statistics.mean(np.array([1.0, 2, 3])) == pytest.approx((2, -0.4841, 4.4841), abs=1e-4)
    assert np.isnan(statistics.mean(np.array([1.0])).high)


def test_the_interquartile_mean_is_the_trimmed_mean_with_tasks_weighing_the_same():
    few, many = np.random.default_rng(0).normal(size=4), np.random.default_rng(1).normal(2, size=12)
    value, low, high = statistics.interquartile_mean([few, many])
    assert value == pytest.approx(scipy.stats.trim_mean([*few, *few, *few, *many], 0.25))
    assert low < value < high


def test_the_bootstrap_draws_within_tasks():
    assert statistics.interquartile_mean([np.zeros(5), np.ones(3)]) == pytest.approx((0.5,) * 3)


def test_the_plain_mean_weighs_tasks_the_same_and_has_the_interval_of_a_mean():
    few, many = (np.random.default_rng(n).normal(n / 50, size=n) for n in (100, 400))
    value, low, high = statistics.plain_mean([few, many])
    assert value == pytest.approx((few.mean() + many.mean()) / 2)
    error = (few.var() / 100 + many.var() / 400) ** 0.5 / 2
    assert (high - low) / 2 == pytest.approx(1.96 * error, rel=0.1)


def test_a_failure_that_the_interquartile_mean_hides_stands_beside_it():
    scores = {"x": {task: np.full(3, 1.0) for task in "abc"} | {"d": np.full(3, -1.0)}}
    table = report.aggregate(scores, dict.fromkeys("abcd", "control"), inside=["a", "b"])
    assert table.header[2:] == ["Interquartile mean", "Plain mean", "Worst task"]
    zero, one, worst = "0.00 [0.00, 0.00]", "1.00 [1.00, 1.00]", "-1.00 [-1.00, -1.00], d"
    assert table.rows == [
        ["not inside a family (2)", "x", zero, zero, worst],
        ["all (4, 2 inside a family)", "x", one, "0.50 [0.50, 0.50]", worst],
    ]


@pytest.mark.parametrize(
    ("value", "margin", "text"),
    [(1234.5, 56.0, "1,234 ± 56"), (-2.345, 0.456, "-2.35 ± 0.46"), (7.0, np.nan, "7")],
)
def test_a_score_has_the_digits_of_its_margin(value, margin, text):
    assert report.describe(Interval(value, value - margin, value + margin)) == text


def test_a_trials_merit_ignores_each_lifes_units_and_a_diverged_life_is_the_worst():
    scores = np.array([[1000, 0.0, 5], [0, 0.2, 5], [np.nan, 0.1, 5]])
    assert tuning.merits(scores) == pytest.approx([1 / 3, 1 / 3, 1 / 6])
