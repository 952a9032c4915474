"""An agent for a Python loop: one lifetime, a step at a time."""

import json
from typing import Any

import gymnasium
import jax
import numpy as np

from symla.core.errors import SymlaError
from symla.live import _guarding, _history, conversion
from symla.live.lives import Lives, Snapshot, Source
from symla.live.numbers import as_flags, as_numbers
from symla.live.program import DONE, OBSERVATION, OVERRIDDEN, REWARD, TRUNCATED
from symla.runtime import storage

LIVE_VERSION = 1
_VECTORS = ("inputs", "outputs", "pending", "history")


class LiveAgent(Lives):
    """One lifetime of a learner. It learns as it acts, and keeps what it learned over episodes.

    A copy, whether made by `copy`, by pickling or by `save`, continues the life exactly.
    """

    def __init__(
        self,
        learner: Source,
        observation_space: gymnasium.Space[Any],
        action_space: gymnasium.Space[Any],
        seed: int,
        guard: bool = True,
    ) -> None:
        super().__init__(learner, observation_space, action_space, seed, guard=guard)

    def step(
        self,
        observation: Any,
        reward: Any = None,
        done: Any = False,
        truncated: Any = False,
        mask: Any = None,
        taken: Any = None,
        deterministic: Any = False,
        advice: Any = None,
    ) -> Any:
        """Returns the next action. `reward` and `done` describe the step that led here.

        Without a `reward`, that step teaches nothing. `truncated` says that the episode ended at a
        time limit. `mask` marks the discrete actions that are allowed now. `taken` is what was
        really done last, if not the agent's own choice. `deterministic` acts without random
        numbers. `advice` is the action that your own controller would take now. Bad input raises
        SymlaError, a ValueError, and leaves the agent as it was.
        """
        with self._exclusively():
            inputs = self._read(observation, reward, done, truncated)
            self._read_options(inputs, mask, taken, deterministic)
            self._read_advice(inputs, advice)
            return self._actions.decode(self._advance(inputs, None, reward is not None))

    def learn(
        self,
        observations: Any,
        actions: Any,
        rewards: Any,
        dones: Any = False,
        truncated: Any = False,
    ) -> None:
        """Lives through a log, in which `rewards[t]` and `dones[t]` follow `actions[t]`.

        The next `step` takes its reward from the last row, whatever it is given.
        """
        if self._frozen_at is not None:
            raise SymlaError("A frozen policy cannot learn. Call `learn` before `frozen`.")
        if not hasattr(rewards, "__len__"):
            raise SymlaError("`learn` takes a log: a reward, and so on, for each of its rows.")
        if not (rows := len(rewards)):
            return
        batch, sizes = (rows,), self._program
        outcomes = np.zeros((rows, OBSERVATION), np.float32)
        outcomes[:, REWARD] = as_numbers(rewards, batch, "log of rewards")
        outcomes[:, TRUNCATED] = as_flags(truncated, batch, "log of truncations")
        outcomes[:, DONE] = as_flags(dones, batch, "log of dones") | (outcomes[:, TRUNCATED] > 0)
        outcomes[:, OVERRIDDEN] = 1
        with self._exclusively():
            observations = self._by_name("observations", observations, "log of observations", batch)
            encode = conversion.encoder(self.observation_space, "log of observations", batch)
            seen = encode(observations)
            actions = self._by_name("actions", actions, "log of actions", batch)
            taken = self._actions.encode(actions, "log of actions", batch)
            if not (is_finite := np.isfinite(seen).all(1) & np.isfinite(outcomes).all(1)).all():
                row = int(is_finite.argmin())
                is_seen = np.isfinite(seen[row]).all()
                where = "reward" if is_seen else f"observation{self._first_fault(seen[row])}"
                raise SymlaError(f"Row {row} of the log has a NaN or an infinite {where}.")
            self._interrupt()
            for row in range(rows):
                inputs, outcome = self._new_inputs(), self._new_inputs()
                inputs[OBSERVATION : sizes.forbidden_start] = seen[row]
                self._advance(inputs)
                outcome[:OBSERVATION], outcome[sizes.taken_start :] = outcomes[row], taken[row]
                self._remember(outcome)
                self._hold(outcome)

    def save(self, path: storage.PathLike) -> None:
        """Stores the learner, the spaces and the life so far, for `symla.load_agent`."""
        header, arrays = self.learner.contents()
        header |= storage.stamp("agent", LIVE_VERSION) | {"layout": self._layout()}
        header["guard"] = self._has_guard
        with self._exclusively():
            for kind, names in self._now.columns.items():
                arrays[f"columns/{kind}"] = np.array(names, str)
            for prefix, snapshot in (("", self._now), ("frozen/", self._frozen_at)):
                if snapshot is not None:
                    # With an outcome pending, the last step is never taken back.
                    before = None if snapshot.is_pending else snapshot.before
                    for name, buffer in (("state", snapshot.buffer), ("before", before)):
                        if buffer is not None:
                            arrays |= self._named(np.asarray(buffer), prefix, name)
                    vectors = {f"{prefix}last/{n}": getattr(snapshot, n) for n in _VECTORS}
                    arrays |= {name: x for name, x in vectors.items() if x is not None}
            storage.write_atomically(path, storage.pack_archive(header, arrays))

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        """Takes over the life in the arrays of an agent file."""
        is_frozen = any(name.startswith("frozen/") for name in arrays)
        now, frozen_at = self._restored(arrays, ""), is_frozen and self._restored(arrays, "frozen/")
        with self._exclusively():
            self._now, self._frozen_at = now, frozen_at or None

    def require_layout(self, stored: Any) -> None:
        """Raises unless these spaces lay values out, and scale them, as the stored ones did."""
        for name, own in self._layout().items():
            if not isinstance(stored, dict) or stored.get(name) != own:
                found = json.dumps(isinstance(stored, dict) and stored.get(name))[:300]
                raise SymlaError(f"Its {name} were {found}, and these are {json.dumps(own)[:300]}.")

    def _layout(self) -> dict[str, Any]:
        return {
            "observations": conversion.layout_of(self.observation_space, with_bounds=False),
            "actions": conversion.layout_of(self.action_space, with_bounds=True),
        }

    def _named(self, buffer: np.ndarray, prefix: str, name: str) -> dict[str, np.ndarray]:
        arrays = storage.name_leaves(self._program.unpack(buffer), f"{prefix}{name}")
        guard = buffer[self._program.guard_start :].view(np.float32)
        return arrays | {f"{prefix}guard/{name}": guard}

    def _packed(self, arrays: dict[str, np.ndarray], prefix: str, name: str) -> jax.Array:
        state = storage.fill_leaves(self._program.template, f"{prefix}{name}", arrays)
        size = self._program.guard_size
        blank = _guarding.for_an_old_life(self.spaces.inputs)[:size]
        guard = arrays.get(f"{prefix}guard/{name}", blank)
        if (guard.shape, guard.dtype) != (blank.shape, blank.dtype):
            raise SymlaError("Its guard has another size.")
        with jax.core.eval_context():
            return jax.jit(self._program.pack)(state, guard)

    def _restored(self, arrays: dict[str, np.ndarray], prefix: str) -> Snapshot:
        buffer, before = self._packed(arrays, prefix, "state"), None
        inputs, outputs, pending, history = (arrays.get(f"{prefix}last/{n}") for n in _VECTORS)
        if any(x is not None and x.shape != (self._program.input_size,) for x in (inputs, pending)):
            raise SymlaError("Its last inputs have another size.")
        if history is not None and history.shape != (1 + _history.LENGTH,):
            raise SymlaError("Its history of rewards has another size.")
        if any(name.startswith(f"{prefix}before") for name in arrays):
            before = self._packed(arrays, prefix, "before")
        columns: dict[str, Any] = {
            name.removeprefix("columns/"): tuple(names.tolist())
            for name, names in arrays.items()
            if name.startswith("columns/")
        }
        if inputs is None and np.any(arrays.get(f"{prefix}state/last_action", 0)):
            inputs = self._new_inputs()  # Release 0.1.0 stored the state alone.
        return Snapshot(
            buffer, inputs, outputs, pending, pending is not None, before, history, columns
        )
