"""What a live agent and a batch of them share: their state, and one safe step of it."""

import contextlib
import copy
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol, Self

import gymnasium
import jax
import numpy as np

from symla.agents.base import Agent
from symla.core.errors import SymlaError
from symla.core.spaces import PyTree, Spaces
from symla.live import _columns, _history, conversion, program
from symla.live.action_groups import MOST_ACTIONS, ActionGroups, groups_of
from symla.live.numbers import as_flags, as_numbers
from symla.live.program import DETERMINISTIC, DONE, OBSERVATION, OVERRIDDEN, REWARD, TRUNCATED
from symla.live.specialists import Specialty
from symla.runtime import forks


class Source(Protocol):
    """What lives need of their learner."""

    @property
    def architecture(self) -> Agent: ...
    @property
    def weights(self) -> PyTree: ...
    @property
    def specialty(self) -> Specialty | None: ...
    def check_spaces(self, spaces: Spaces) -> None: ...
    def contents(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]: ...


class Snapshot(NamedTuple):
    """All that changes in life. A step replaces it as a whole, so a failed one changes nothing."""

    buffer: Any  # The packed state.
    inputs: np.ndarray | None = None  # Of the last step.
    outputs: np.ndarray | None = None
    # Inputs that a log or an ending left for the next step. They count where `is_pending`.
    pending: np.ndarray | None = None
    is_pending: Any = False
    before: Any = None  # The packed state that the last step began with.
    history: np.ndarray | None = None  # Of a recurrent agent's rewards.
    columns: dict[str, _columns.Names | None] = {}  # noqa: RUF012  Never changed in place.


class Lives:
    """One lifetime, or with `count` so many."""

    def __init__(
        self,
        learner: Source,
        observation_space: gymnasium.Space[Any],
        action_space: gymnasium.Space[Any],
        seed: int,
        count: int | None = None,
    ) -> None:
        _check_seed(seed)
        forks.refuse_if_inherited()
        groups = groups_of(observation_space, action_space)
        for spaces, _ in groups:
            learner.check_spaces(spaces)
        with jax.core.eval_context():  # Also when called under `jax.jit`, keep no tracer.
            self._program = program.program_for(learner.architecture, groups, count)
            if max(spaces.outputs for spaces, _ in groups) > MOST_ACTIONS:
                raise SymlaError(
                    f"One choice can have at most {MOST_ACTIONS:,} actions. Use a MultiDiscrete."
                )
            self._batch, self._weights = self._program.batch, learner.weights
            self._now = Snapshot(self._newborn(seed))
        self.learner, self.spaces = learner, groups[0][0]
        self.observation_space, self.action_space = observation_space, action_space
        self._encode = conversion.encoder(observation_space, batch=self._batch)
        self._actions = ActionGroups(self.spaces.inputs, action_space)
        self._lock, self._is_busy = threading.RLock(), False
        self._frozen_at: Snapshot | None = None  # What a frozen policy goes back to.
        self._specialty = learner.specialty  # Until it has warned.

    @property
    def probabilities(self) -> Any:
        """Of each action at the last step, after the mask; None before the first.

        A `Discrete` gives an array, a `MultiDiscrete` a tuple of them, a `MultiBinary` the
        probability of each 1, and a `Box` None. `Tuple` and `Dict` nest these.
        """
        outputs = self._now.outputs
        if outputs is None:
            return None
        return self._actions.probabilities(outputs[..., -self._program.outputs :])

    @property
    def state(self) -> Any:
        """A copy of the learner's state in this life, its last action and its random stream."""
        forks.refuse_if_inherited()
        return self._program.unpack(np.asarray(self._now.buffer))

    def frozen(self, seed: int | None = None) -> Self:
        """A copy for evaluation, which starts every episode from what this one knows now.

        Without a `seed`, every such copy goes on with the same random numbers.
        """
        twin = copy.copy(self)
        if twin._frozen_at is None:
            twin.interrupt()
            twin._frozen_at = twin._now._replace(before=None)
        if seed is not None:
            _check_seed(seed)
            buffer = self._program.restart(self._newborn(seed), twin._now.buffer, True)
            twin._now = twin._now._replace(buffer=buffer)
        return twin

    def interrupt(self) -> None:
        """Says that the next observation starts an episode, and that no reward is to come."""
        with self._exclusively():
            self._interrupt()
            self._end_pending()

    def finish(self, reward: Any, terminated: Any = False) -> None:
        """Gives the last action's reward. The next observation will start an episode."""
        inputs = self._new_inputs()
        inputs[..., REWARD] = as_numbers(reward, self._batch, "reward")
        inputs[..., DONE] = 1
        inputs[..., TRUNCATED] = ~as_flags(terminated, self._batch, "terminated flag")
        if not np.isfinite(inputs).all():
            self._refuse(inputs)
        with self._exclusively():
            self._remember(inputs)
            self._hold(inputs)

    def __copy__(self) -> Self:
        forks.refuse_if_inherited()
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _lock=threading.RLock(), _is_busy=False)
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """The learner is shared, since it never changes."""
        twin = memo[id(self)] = copy.copy(self)
        own = {k: v for k, v in vars(self).items() if k not in _MADE_AT_BIRTH and k != "learner"}
        vars(twin).update(copy.deepcopy(own, memo))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        forks.refuse_if_inherited()
        state = {k: v for k, v in vars(self).items() if k not in _MADE_AT_BIRTH}
        return state | {name: _on_host(state[name]) for name in ("_now", "_frozen_at")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        spaces, count = (state["observation_space"], state["action_space"]), state["_batch"]
        Lives.__init__(self, state["learner"], *spaces, 0, *count)
        vars(self).update(state)

    def _newborn(self, seed: int) -> jax.Array:
        seeds = int(seed) + np.arange(np.prod(self._batch, dtype=int)).reshape(self._batch)
        return self._program.birth(self._weights, seeds.astype(np.uint32))

    def _by_name(self, kind: str, value: Any, what: str, batch: tuple[int, ...]) -> Any:
        """Call it within `_exclusively`, so that the names of a refused call are not kept."""
        known = self._now.columns
        space = self.observation_space if kind == "observations" else self.action_space
        value, names = _columns.align(space, value, known.get(kind), what, batch)
        if names is not known.get(kind):
            self._now = self._now._replace(columns=known | {kind: names})
        return value

    def _new_inputs(self) -> np.ndarray:
        return np.zeros((*self._batch, self._program.input_size), np.float32)

    def _read(self, observation: Any, reward: Any, done: Any, truncated: Any) -> np.ndarray:
        # Each NumPy call here costs about as much as the agent's own arithmetic, so there are few.
        inputs, batch = self._new_inputs(), self._batch
        observation = self._by_name("observations", observation, "observation", batch)
        inputs[..., OBSERVATION : self._program.forbidden_start] = self._encode(observation)
        if reward is not None:
            is_plain = type(reward) in (float, int) and abs(reward) < 1e38
            inputs[..., REWARD] = reward if is_plain else as_numbers(reward, batch, "reward")
        if done is not False:
            inputs[..., DONE] = as_flags(done, batch, "done flag")
        if truncated is not False:
            inputs[..., TRUNCATED] = as_flags(truncated, batch, "truncated flag")
            inputs[..., DONE] = np.maximum(inputs[..., DONE], inputs[..., TRUNCATED])
        return inputs

    def _read_options(
        self, inputs: np.ndarray, mask: Any, taken: Any, deterministic: Any, acts: Any = True
    ) -> None:
        start, middle = self._program.forbidden_start, self._program.taken_start
        if mask is not None:
            inputs[..., start:middle] = self._actions.forbidden(mask, self._batch, acts)
        if taken is not None:
            taken = self._by_name("actions", taken, "taken action", self._batch)
            inputs[..., middle:] = self._actions.encode(taken, "taken action", self._batch)
            inputs[..., OVERRIDDEN] = 1
        if deterministic is not False:
            inputs[..., DETERMINISTIC] = as_flags(deterministic, self._batch, "deterministic flag")

    @contextlib.contextmanager
    def _exclusively(self) -> Iterator[None]:
        """Threads take turns. Whatever goes wrong inside, the life is left as it was."""
        forks.refuse_if_inherited()  # First, since the lock may have been held at the fork.
        with self._lock:
            if self._is_busy:
                raise SymlaError("This agent was called from within one of its own calls.")
            before = self._now
            try:
                self._is_busy = True
                yield
            except BaseException:
                self._now = before
                raise
            finally:
                self._is_busy = False

    def _interrupt(self) -> None:
        """Voids the last action of each life that has acted, unless its outcome is known."""
        where = ~np.asarray(self._now.is_pending)
        self._take_back(where)
        self._end_pending(where)

    def _take_back(self, where: Any) -> None:
        """Undoes the last step. The outcome that it was told of waits for the next observation."""
        now = self._now
        if now.inputs is None or not np.any(where):
            return
        inputs = now.inputs
        if now.before is None:  # In a file of an earlier release. No action gets the credit.
            inputs = self._new_inputs()
            inputs[..., REWARD] = now.inputs[..., REWARD]  # Zero may be far outside its range.
            inputs[..., [DONE, TRUNCATED, OVERRIDDEN]] = 1
        else:
            self._now = now._replace(buffer=self._program.restart(now.buffer, now.before, where))
        self._hold(inputs, where)

    def _end_pending(self, where: Any = True) -> None:
        """Where no episode has ended with the pending outcome, a time limit ends it."""
        if (pending := self._now.pending) is not None:
            pending = pending.copy()
            is_cut = where & (pending[..., DONE] == 0)
            pending[..., [DONE, TRUNCATED]] = _choose(is_cut, 1, pending[..., [DONE, TRUNCATED]])
            self._now = self._now._replace(pending=pending)

    def _do_without_reward(self, inputs: np.ndarray) -> Any:
        """Takes the last step back, except in the lives that it returns: they need its sights."""
        now, seen = self._now, slice(OBSERVATION, self._program.forbidden_start)
        if now.inputs is None:
            return False
        is_open, is_done = ~np.asarray(now.is_pending), inputs[..., DONE] > 0
        has_moved = (inputs[..., seen] != now.inputs[..., seen]).any(-1)
        goes_on = is_open & ~is_done & has_moved & self._program.agent.is_recurrent
        self._take_back(is_open & ~goes_on)
        self._end_pending(is_open & is_done)
        if now.history is not None:
            inputs[..., REWARD] = _history.typical_reward(now.history)
        return goes_on

    def _hold(self, inputs: np.ndarray, where: Any = True) -> None:
        """Keeps the outcome of the last action for the next step, in place of what that is told."""
        now = self._now
        pending = inputs if now.pending is None else _choose(where, inputs, now.pending)
        self._now = now._replace(pending=pending, is_pending=np.logical_or(now.is_pending, where))

    def _advance(
        self, inputs: np.ndarray, acts: np.ndarray | None = None, has_reward: bool = True
    ) -> np.ndarray:
        """Steps the lives that `acts` marks, by default all, and returns the flat actions."""
        if self._specialty is not None:
            self._check_specialty(self._specialty, inputs)
        holds: Any = False
        if not has_reward:
            holds = self._do_without_reward(inputs)
        elif self._now.inputs is not None:
            self._remember(
                inputs, self._now.pending is None or np.logical_not(self._now.is_pending)
            )
        now, buffer = self._now, self._now.buffer
        if now.pending is not None:
            inputs = self._recall(inputs, now)
        if self._frozen_at is not None and inputs[..., DONE].any():
            is_due = inputs[..., DONE] > 0
            buffer = self._program.restart(buffer, self._frozen_at.buffer, is_due)
            inputs = self._recall(inputs, self._frozen_at, is_due)
        history, probe = now.history, []
        if history is not None and self._program.needs_probing and now.inputs is not None:
            # Without noise in the last action, its outcome would only erode what is known.
            holds = holds | (now.inputs[..., DETERMINISTIC] > 0) & (inputs[..., OVERRIDDEN] == 0)
            holds = holds & (inputs[..., DONE] == 0)
            if inputs[..., DETERMINISTIC].any():
                probe = [_history.probe(history, self._program.outputs)]
        before = buffer
        buffer, result = self._program.step(self._weights, buffer, inputs, *probe)
        if isinstance(result, jax.core.Tracer):
            raise SymlaError(
                "A live agent cannot step under jax.jit or its like. There, call the pure "
                "functions of `learner.architecture`."
            )
        outputs = np.asarray(result)
        if not (outputs[:, 0].all() if self._batch else outputs[0]):
            self._refuse(inputs)
        if holds is not False and holds.any():
            buffer = self._program.hold(before, buffer, holds)
        if probe:
            inputs = inputs.copy()  # JAX may share its memory.
            inputs[..., DETERMINISTIC] *= ~probe[0].any(-1)
        pending, is_pending = None, False
        if acts is not None and not acts.all():
            buffer = _keep_idle(acts, buffer, now.buffer)
            outputs = outputs if now.outputs is None else _choose(acts, outputs, now.outputs)
            pending, is_pending = inputs, ~acts
        self._now = Snapshot(
            buffer, inputs, outputs, pending, is_pending, before, history, now.columns
        )
        return outputs[..., 1 : -self._program.outputs]

    def _remember(self, inputs: np.ndarray, where: Any = True) -> None:
        if self._program.agent.is_recurrent:
            old = _history.empty(self._batch) if self._now.history is None else self._now.history
            new = _history.extend(old, inputs[..., REWARD])
            history = new if where is True else _choose(where, new, old)
            self._now = self._now._replace(history=history)

    def _refuse(self, inputs: np.ndarray) -> None:
        if np.isfinite(inputs).all():
            raise SymlaError("These inputs overflow the agent's state. Scale them down.")
        culprit, where = "reward", ""
        if np.isfinite(inputs[..., REWARD]).all():
            culprit, where = "observation", self._first_fault(inputs[..., OBSERVATION:])
        raise SymlaError(f"The {culprit} is NaN, infinite or too large for float32{where}.")

    def _first_fault(self, seen: np.ndarray) -> str:
        index = int(np.argwhere(~np.isfinite(seen))[0, -1])
        names = self._now.columns.get("observations")
        return _columns.describe(self.observation_space, names, index)

    def _recall(self, inputs: np.ndarray, source: Snapshot, replaces: Any = None) -> np.ndarray:
        """Puts in the outcome that `source` holds. Where `replaces`, nothing of theirs is kept."""
        held = self._new_inputs() if source.pending is None else source.pending
        merged, taken = inputs.copy(), slice(self._program.taken_start, None)
        merged[..., [REWARD, TRUNCATED, OVERRIDDEN]] = held[..., [REWARD, TRUNCATED, OVERRIDDEN]]
        merged[..., taken] = held[..., taken]
        if replaces is not None:
            merged[..., DONE] = held[..., DONE]
            return _choose(replaces, merged, inputs)
        merged[..., DONE] = np.maximum(held[..., DONE], inputs[..., DONE])
        merged[..., TRUNCATED] = np.where(
            held[..., DONE], held[..., TRUNCATED], inputs[..., TRUNCATED]
        )
        return _choose(source.is_pending, merged, inputs)

    def _check_specialty(self, specialty: Specialty, inputs: np.ndarray) -> None:
        seen, before = slice(OBSERVATION, self._program.forbidden_start), self._now.inputs
        fault = specialty.fault_of_step(
            inputs[..., REWARD].ravel().tolist(),
            inputs[..., seen],
            None if before is None else before[..., seen],
        )
        if before is None:
            faults = (specialty.fault_of_spaces(spaces) for spaces, _ in self._program.groups)
            fault = fault or next(filter(None, faults), None)
        if fault and np.isfinite(inputs).all():
            self._specialty = None
            specialty.warn(fault)


_MADE_AT_BIRTH = ("_program", "_weights", "_encode", "_actions", "_lock", "_is_busy")


def _check_seed(seed: Any) -> None:
    if not hasattr(seed, "__index__") or not 0 <= int(seed) < 2**32:
        raise SymlaError(f"The seed must be a whole number from 0 to 2**32 - 1, not {seed!r}.")


def _choose(where: Any, first: Any, second: np.ndarray) -> np.ndarray:
    return np.where(np.expand_dims(where, -1), first, second)


def _on_host(snapshot: Snapshot | None) -> Snapshot | None:
    if snapshot is None:
        return None
    buffer, before = jax.device_get((snapshot.buffer, snapshot.before))
    return snapshot._replace(buffer=buffer, before=before)


@jax.jit
def _keep_idle(acts: jax.Array, after: jax.Array, before: jax.Array) -> jax.Array:
    return jax.numpy.where(acts[:, None], after, before)
