"""What the adapters for other libraries' environments share."""

from typing import Any, Literal

from symla.environments.base import Environment
from symla.settings import Options


class External(Environment):
    name: str
    options: Options = ()
    # Where every step pays the same, a lifetime's reward is a constant: count terminations.
    terminations: Literal["ignored", "failure", "success"] = "ignored"

    @property
    def reaches_outside(self) -> bool:
        return True

    @property
    def score_name(self) -> str:
        return {"ignored": "reward", "failure": "-failures", "success": "goals"}[self.terminations]

    def score(self, reward: Any, terminated: Any) -> Any:
        if self.terminations == "ignored":
            return reward
        return terminated * (1.0 if self.terminations == "success" else -1.0)
