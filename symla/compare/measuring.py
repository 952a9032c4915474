"""One contender's lifetimes on one task. Each is stored as it ends, so that it is lived once."""

import contextlib
import dataclasses
import hashlib
import json
import time
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from symla.compare._overtime import played_out
from symla.compare.contenders import Contender
from symla.compare.tasks import Env, Task
from symla.core.errors import SymlaError
from symla.evaluation import gymnasium_loop
from symla.evaluation.results import (
    Estimate,
    Result,
    Traces,
    bin_ends,
    read_results,
    summarise,
    write_results,
)
from symla.runtime import machine, storage

LATE_STEPS = 500


class Trial(NamedTuple):
    task: str
    agent: str
    lifetime: int
    lifetimes: int
    seed: int

    @property
    def file_name(self) -> str:
        name = f"{self.task}-{self.agent}-{self.lifetime}.json".lower()
        return "".join(c if c.isalnum() or c in "-_." else "_" for c in name)


class Life(NamedTuple):
    index: int  # type: ignore[assignment]
    score: float  # What it is judged by: the sum of `scores`, or the mean return of an episode.
    scores: list[float]  # In each bin of time.
    reward: float
    episodes: int
    late_episodes: int  # Those that ended in the last LATE_STEPS steps.
    seconds: float  # The contender's own, without the environment's.
    returns: list[float] | None = None  # Of the episode that is going on as each bin ends.


class _Timed(gymnasium.Wrapper[Any, Any, Any, Any]):
    seconds = 0.0

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        return self._time(self.env.reset, seed=seed, options=options)

    def step(self, action: Any) -> Any:
        return self._time(self.env.step, action)

    def _time(self, method: Any, *arguments: Any, **keywords: Any) -> Any:
        started = time.perf_counter()
        result = method(*arguments, **keywords)
        self.seconds += time.perf_counter() - started
        return result


def seed_of(seed: int, index: int) -> int:
    return int(np.random.default_rng([seed, index]).integers(2**31))


def run_life(trial: Trial, task: Task, contender: Contender, index: int) -> Life:
    seed = seed_of(trial.seed, index)
    env: Env = task.make(seed)
    with contextlib.closing(_Timed(env)) as timed:
        started = time.perf_counter()
        if task.by_episode:
            steps = played_out(contender.live, timed, seed, trial.lifetime)
        else:
            steps = contender.live(timed, seed, trial.lifetime)
        seconds = time.perf_counter() - started - timed.seconds
    traces = gymnasium_loop.tally(lambda _: steps, task.score, trial.lifetime, 1)
    if not np.isfinite([step.reward for step in steps]).all():
        raise SymlaError(f"{trial.task} paid a NaN or an infinite reward to {trial.agent}.")
    life = Life(
        index=index,
        score=float(traces.scores.sum()),
        scores=_rounded(traces.scores[0]),
        reward=float(traces.reward[0]),
        episodes=int(traces.episodes[0]),
        late_episodes=sum(step.done for step in steps[: trial.lifetime][-LATE_STEPS:]),
        seconds=round(seconds * trial.lifetime / max(len(steps), trial.lifetime), 4),
    )
    if not task.by_episode:
        return life
    returns, lengths = np.array(gymnasium_loop.episodes_of(steps)).T
    current = np.searchsorted(lengths.cumsum(), bin_ends(trial.lifetime))
    curve = returns.take(current, mode="clip")
    return life._replace(score=float(returns.mean()), returns=_rounded(curve))


class Record:
    """A results file, with its lives. Under other settings, the file gets another name."""

    def __init__(self, trial: Trial, task: Task, contender: Contender, folder: Path) -> None:
        self.trial, self.task, self.contender = trial, task, contender
        own = {name: x for name, x in trial._asdict().items() if name != "lifetimes"}
        if task.by_episode:
            own["plays_out"] = True  # Lives without it dropped an episode, and ignored masks.
        self.settings = json.loads(json.dumps(own | contender.identity))
        self.path = folder / trial.file_name
        if None in self.settings.values():
            self._fill_in_from_stored()
        if self.path.exists() and read_results(self.path)[1].get("settings") != self.settings:
            digest = hashlib.sha256(json.dumps(self.settings).encode()).hexdigest()[:8]
            self.path = self.path.with_stem(f"{self.path.stem}-{digest}")
        try:
            stored = read_results(self.path)[1]["lives"] if self.path.exists() else []
            self._lives = {life["index"]: Life(**life) for life in stored}
        except (KeyError, TypeError) as error:
            raise SymlaError(
                f"The lives in {self.path} are damaged ({error!r}). Remove it."
            ) from None

    def _fill_in_from_stored(self) -> None:
        """The version of a package that is not installed is that of the lives at hand."""
        for path in sorted(self.path.parent.glob(f"{self.path.stem}*.json"), reverse=True):
            stored = read_results(path)[1].get("settings") or {}
            found = {name: stored.get(name) for name, x in self.settings.items() if x is None}
            if stored == self.settings | found:
                self.settings = stored
                self.contender = self.contender._replace(identity=self.contender.identity | found)
                return

    @property
    def lives(self) -> list[Life]:
        """Those that were asked for. The file may have more."""
        return [self._lives[i] for i in range(self.trial.lifetimes) if i in self._lives]

    @property
    def missing(self) -> list[int]:
        return [index for index in range(self.trial.lifetimes) if index not in self._lives]

    @property
    def scores(self) -> np.ndarray:
        return np.array([life.score for life in self.lives])

    @property
    def seconds_per_step(self) -> float:
        """Of the median life, since a worker's first one also compiles."""
        return float(np.median([life.seconds for life in self.lives])) / self.trial.lifetime

    @property
    def result(self) -> Result:
        return self._summarise(self.lives)

    def start_again(self) -> None:
        storage.supersede(self.path)
        self._lives = {}

    def add(self, life: Life) -> None:
        self._lives[life.index] = life
        lives = sorted(self._lives.values())
        write_results(
            self.path,
            [self._summarise(lives)],
            settings=self.settings,
            late_episodes=Estimate.of([life.late_episodes for life in lives])._asdict(),
            seconds=round(sum(life.seconds for life in lives), 1),
            hardware=machine.processor(),
            lives=[life._asdict() for life in lives],
        )

    def _summarise(self, lives: list[Life]) -> Result:
        _, totals, scores, rewards, episodes, _, _, returns = zip(*lives, strict=True)
        result = summarise(
            Traces(scores, rewards, episodes, None),
            self.trial.lifetime,
            environment=self.trial.task,
            agent=self.trial.agent,
            score_name="reward" if self.task.by_episode else self.task.score_name,
        )
        if not self.task.by_episode:
            return result
        curve = [Estimate.of(column) for column in np.transpose(returns)]
        return dataclasses.replace(result, episode_return=Estimate.of(totals), return_curve=curve)


def measure(
    trial: Trial, task: Task, contender: Contender, folder: Path, recompute: bool = False
) -> Result:
    """Lives what is not stored yet, in this process."""
    record = Record(trial, task, contender, folder)
    if recompute:
        record.start_again()
    for index in record.missing:
        record.add(run_life(trial, task, contender, index))
    return record.result


def _rounded(values: np.ndarray) -> list[float]:
    return [int(x) if x.is_integer() else float(f"{x:.6g}") for x in values.tolist()]
