"""A folder of trained runs as agents of a comparison: one for the seeds of each variant."""

import logging
from pathlib import Path

from symla.core import registry
from symla.core.errors import SymlaError
from symla.live.learner import LEARNER_FILE, bundled_learners


def variants_in(source: str) -> list[str]:
    """A source for each agent. Anything but a folder of runs stays as it is."""
    groups, notes = _groups_in(source)
    for note in notes:
        logging.getLogger("symla").warning(note)
    if notes and not groups:
        raise SymlaError(
            f"No run in {source} has finished. Run the command that trains them again."
        )
    sources: list[str] = []
    for runs in groups:
        parent = str(runs[0].parent)
        sources += [parent] if seeds_in(parent) == runs else map(str, runs)
    return sources or [source]


def seeds_in(source: str) -> list[Path]:
    """The finished runs of a folder in which they differ only in their seeds, or else none."""
    groups, _ = _groups_in(source)
    return groups[0] if len(groups) == 1 else []


def _groups_in(source: str) -> tuple[list[list[Path]], list[str]]:
    folder = Path(source).expanduser()
    is_a_name = source.lower() in bundled_learners() or registry.find(source)
    if is_a_name or not folder.is_dir() or (folder / LEARNER_FILE).exists():
        return [], []
    from symla.studies._folder_report import find_runs, read_groups  # It loads matplotlib.

    groups, notes = read_groups(folder, find_runs(folder))
    return [[folder / run.name for run in group] for group in groups], notes
