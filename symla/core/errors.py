"""Errors that a user can fix, which the command line prints without a traceback."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType


class SymlaError(ValueError):
    """The message names the cause and the fix."""


class SettingError(SymlaError):
    """One setting has a bad value; the config loader adds where it was written."""

    def __init__(self, owner: str, field: str, problem: str) -> None:
        super().__init__(f"{owner}.{field} {problem}")
        self.owner, self.field = owner, field


def unknown(kind: str, name: str, choices: Iterable[str]) -> SymlaError:
    by_lower_case = {choice.lower(): choice for choice in sorted(choices)}
    close = difflib.get_close_matches(name.lower(), by_lower_case, n=1)
    hint = f" Did you mean {by_lower_case[close[0]]!r}?" if close else ""
    listing = ", ".join(by_lower_case.values()) or "none"
    if len(listing) > 700:
        nearest = difflib.get_close_matches(name.lower(), by_lower_case, n=12, cutoff=0)
        listing = ", ".join(by_lower_case[choice] for choice in nearest)
        listing += f", and {len(by_lower_case) - len(nearest)} that are less alike"
    return SymlaError(f"Unknown {kind} {name!r}.{hint} Valid choices: {listing}.")


def install_advice(extra: str) -> str:
    # On the public index, the name symla is not ours.
    return f"Run `pip install '.[{extra}]'` in your checkout of symla."


def import_extra(module: str, extra: str) -> ModuleType:
    """Imports an optional dependency, or says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise SymlaError(
            f"This needs {module}, which cannot be imported ({error}). {install_advice(extra)}"
        ) from None
