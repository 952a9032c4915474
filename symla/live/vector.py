"""Many separate lives in one call, for Gymnasium's vector environments."""

from typing import Any

import gymnasium
from gymnasium.vector import AutoresetMode

from symla.core.errors import SymlaError, unknown
from symla.live.lives import Lives, Source
from symla.live.program import DONE


class LiveAgents(Lives):
    """`count` lifetimes of a learner. Life i is that of a single agent with the seed `seed + i`.

    `autoreset_mode` is the vector environment's. Under `NEXT_STEP` an observation that comes with
    `done` is the old episode's last; under the other two it is the new episode's first.
    """

    def __init__(
        self,
        learner: Source,
        observation_space: gymnasium.Space[Any],
        action_space: gymnasium.Space[Any],
        count: int,
        seed: int = 0,
        autoreset_mode: AutoresetMode | str = AutoresetMode.SAME_STEP,
        guard: bool = True,
    ) -> None:
        if not hasattr(count, "__index__") or count < 1:
            raise SymlaError(f"The count must be a whole number of at least 1, not {count!r}.")
        try:
            self.count, self.autoreset_mode = int(count), AutoresetMode(autoreset_mode)
        except ValueError:
            modes = [mode.value for mode in AutoresetMode]
            raise unknown("autoreset mode", str(autoreset_mode), modes) from None
        super().__init__(learner, observation_space, action_space, seed, self.count, guard)

    def __len__(self) -> int:
        return self.count

    def step(
        self,
        observations: Any,
        rewards: Any = None,
        dones: Any = False,
        truncated: Any = False,
        mask: Any = None,
        taken: Any = None,
        deterministic: Any = False,
        advice: Any = None,
    ) -> Any:
        """`LiveAgent.step` for every life. Each argument has a first axis over the lives."""
        with self._exclusively():
            inputs = self._read(observations, rewards, dones, truncated)
            # A life whose next action the environment will ignore waits for its new episode.
            acts = (inputs[:, DONE] == 0) | (self.autoreset_mode != AutoresetMode.NEXT_STEP)
            self._read_options(inputs, mask, taken, deterministic, acts)
            self._read_advice(inputs, advice)
            return self._actions.decode(self._advance(inputs, acts, rewards is not None))
