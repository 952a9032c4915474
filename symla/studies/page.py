"""One HTML page that needs no other file. Everything that came from data is escaped."""

import base64
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

from symla.evaluation.results import Table
from symla.runtime import storage
from symla.studies.sections import Section
from symla.studies.verdicts import Verdict

_UNFOLDED_ROWS = 12  # In all the tables of a section.

_HEAD = """<!doctype html>
<html lang="en"><meta charset="utf-8"><title>TITLE</title>
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
img { max-width: 100% }
table { border-collapse: collapse; margin: 1rem 0; display: block; overflow-x: auto;
  font-variant-numeric: tabular-nums }
caption { text-align: left; font-weight: 600 }
th, td { padding: .2rem .7rem; border-bottom: 1px solid #ddd; text-align: left }
td { white-space: nowrap }
pre { background: #f5f5f5; padding: .7rem; overflow-x: auto }
details details { margin-left: 1rem }
summary { cursor: pointer }
li { margin-bottom: .8rem }
small { display: block; color: #555 }
.holds { color: #17692c }
.open { color: #a3261b }
</style>
<h1>TITLE</h1>
"""


def write(
    sections: Sequence[Section],
    folder: Path,
    title: str = "symla report",
    verdicts: Sequence[Verdict] = (),
) -> Path:
    for section in sections:
        storage.write_atomically(folder / f"{section.name}.png", section.figure)
    path = folder / "report.html"
    head = _HEAD.replace("TITLE", escape(title))
    if verdicts:
        head += f"<h2>The paper's claims</h2>\n<ol>\n{''.join(map(_verdict, verdicts))}</ol>\n"
    if findings := "".join(
        _item(outcome, statement, f"Test: {verdict.test}.")
        for verdict in verdicts
        for statement, outcome in verdict.findings
    ):
        head += f"<h2>Findings of ours, which the paper does not claim</h2>\n<ul>{findings}</ul>\n"
    storage.write_atomically(path, head + "".join(map(_section, sections)) + "</html>\n")
    return path


def _verdict(verdict: Verdict) -> str:
    failures = f" It fails after training on: {', '.join(verdict.failures)}."
    note = f"Test: {verdict.test}." + failures * bool(verdict.failures)
    return _item(verdict.outcome, verdict.study.claim, note)


def _item(outcome: str, statement: str, note: str) -> str:
    style = "holds" if outcome == "holds" else "open"
    return (
        f'<li><strong class="{style}">{escape(outcome.capitalize())}.</strong> '
        f"{escape(statement)} <small>{escape(note)}</small>\n"
    )


def _section(section: Section) -> str:
    image = base64.b64encode(section.figure).decode()
    configs = "".join(
        f"<details><summary>{escape(caption)}</summary><pre>{escape(text)}</pre></details>\n"
        for caption, text in section.configs.items()
    )
    tables = "".join(map(_table, section.tables))
    if sum(len(table.rows) for table in section.tables) > _UNFOLDED_ROWS:
        tables = f"<details><summary>Tables</summary>\n{tables}</details>\n"
    return (
        f"<h2>{escape(section.title)}</h2>\n<p>{escape(section.text)}</p>\n"
        f'<img alt="{escape(section.title)}" src="data:image/png;base64,{image}">\n'
        f"{tables}<details><summary>Configs and costs</summary>\n{configs}</details>\n"
    )


def _table(table: Table) -> str:
    def row(tag: str, cells: Iterable[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>\n"

    body = row("th", table.header) + "".join(row("td", cells) for cells in table.rows)
    return f"<table><caption>{escape(table.title)}</caption>\n{body}</table>\n"
