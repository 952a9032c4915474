"""The optional packages and data that a task or a peer needs, so that all are named at once."""

import importlib.util
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from symla.core.errors import SymlaError, install_advice


class Package(NamedTuple):
    module: str
    extra: str = "compare"

    @property
    def is_met(self) -> bool:
        return importlib.util.find_spec(self.module) is not None  # Importing can take seconds.


class Data(NamedTuple):
    path: Path
    debian_package: str
    flag: str

    @property
    def is_met(self) -> bool:
        return self.path.is_file()


Need = Package | Data


def require(needs: Iterable[Need]) -> None:
    unmet = [need for need in dict.fromkeys(needs) if not need.is_met]
    lines = []
    if packages := [need for need in unmet if isinstance(need, Package)]:
        modules = ", ".join(package.module for package in packages)
        extras = ",".join(sorted({package.extra for package in packages}))
        lines.append(f"Missing Python packages: {modules}. {install_advice(extras)}")
    files: dict[tuple[Path, str, str], list[str]] = {}
    for path, source, flag in (need for need in unmet if isinstance(need, Data)):
        files.setdefault((path.parent, source, flag), []).append(path.name)
    for (folder, source, flag), names in files.items():
        lines.append(
            f"Missing from {folder}: {', '.join(names)}. Install Debian's {source}, or give the "
            f"folder of its files as --{flag}."
        )
    if lines:
        raise SymlaError("\n".join(lines))
