"""What the command line prints: messages to stderr, tables to stdout."""

import logging
import sys
from collections.abc import Iterable, Sequence

from absl import flags
from absl import logging as absl_logging

from symla.evaluation.results import Result, tabulate


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno == logging.WARNING else ""
        # Looked up each time, because the progress bar swaps the stream while it is shown.
        print(prefix + record.getMessage(), file=sys.stderr, flush=True)


def set_up_logging(verbose: bool) -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # An ASCII locale must not turn output into a crash.
            stream.reconfigure(errors="backslashreplace")
    if not flags.FLAGS["verbosity"].present:
        absl_logging.set_verbosity(absl_logging.ERROR)  # Orbax narrates every save.
    logger = logging.getLogger("symla")
    logger.handlers, logger.propagate = [_Handler()], False
    logger.setLevel(logging.INFO if verbose else logging.ERROR)


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    from rich import box, console, table, text

    grid = table.Table(
        *map(table.Column, map(text.Text, header)), box=box.SIMPLE_HEAD, pad_edge=False
    )
    for row in rows:
        grid.add_row(*map(text.Text, row))
    output = console.Console(width=None if sys.stdout.isatty() else 200, highlight=False)
    output.print(text.Text(title, style="bold"))
    output.print(grid)


def print_results(results: Sequence[Result]) -> None:
    for table in tabulate(results):
        print_table(*table)
