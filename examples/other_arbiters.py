"""Saves `hybrid` with each designed arbiter in place of its learned one, for `symla compare`.

python -m examples.other_arbiters
"""

from pathlib import Path

import symla
from symla.agents.hybrid import FixedChoice, TurnTaking

if __name__ == "__main__":
    Path("runs").mkdir(exist_ok=True)
    for name, arbiter in {"turns": TurnTaking(), "fixed": FixedChoice()}.items():
        symla.load().replace(arbiter=arbiter).save(f"runs/{name}.npz")
