"""Intervals of a mean, and aggregates over tasks."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.stats

LEVEL = 0.95
RESAMPLES = 2000


class Interval(NamedTuple):
    """An estimate, and its 95% interval, which is NaN if one sample is all there is."""

    value: float
    low: float
    high: float


def mean(samples: np.ndarray) -> Interval:
    """By Student's t."""
    value, margin = float(samples.mean()), np.nan
    if len(samples) > 1:
        quantile = scipy.stats.t.ppf((1 + LEVEL) / 2, len(samples) - 1)
        margin = quantile * samples.std(ddof=1) / len(samples) ** 0.5
    return Interval(value, value - margin, value + margin)


def interquartile_mean(tasks: Sequence[np.ndarray]) -> Interval:
    """The mean of the middle half of all lives, where every task weighs the same."""
    return _over_tasks(_middle_half, tasks)


def plain_mean(tasks: Sequence[np.ndarray]) -> Interval:
    """The mean of the tasks' means. Nothing is trimmed, so one failed task shows."""
    return _over_tasks(np.dot, tasks)


def _over_tasks(
    statistic: Callable[[np.ndarray, np.ndarray], np.ndarray], tasks: Sequence[np.ndarray]
) -> Interval:
    """The interval is by the bootstrap, which draws lives within each task."""
    weights = np.concatenate([np.full(len(lives), 1 / len(lives) / len(tasks)) for lives in tasks])
    value = float(statistic(np.concatenate(tasks), weights))
    if min(map(len, tasks)) < 2:
        return Interval(value, np.nan, np.nan)
    random = np.random.default_rng(0)
    drawn = np.hstack([random.choice(lives, (RESAMPLES, len(lives))) for lives in tasks])
    low, high = np.quantile(statistic(drawn, weights), [(1 - LEVEL) / 2, (1 + LEVEL) / 2])
    return Interval(value, float(low), float(high))


def _middle_half(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    order = values.argsort(-1)
    ends = np.clip(weights[order].cumsum(-1), 0.25, 0.75)
    return 2 * (np.take_along_axis(values, order, -1) * np.diff(ends, prepend=0.25)).sum(-1)
