"""Titled tables as text, HTML, Markdown, LaTeX and CSV, with users' labels escaped for each."""

from __future__ import annotations

import csv
import html
import io
import math
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field

import pandas as pd

from countmix.report import latex

WIDTH = 80
_HEADER_LINES = 2


@dataclass(frozen=True)
class Table:
    """`cells` is `frame` as text, with the labels first. Without a `header` it lists facts."""

    title: str
    frame: pd.DataFrame
    header: Sequence[str]
    cells: Sequence[Sequence[str]]
    notes: Sequence[str] = field(default_factory=list)
    tight: bool = False  # Whether plain text leaves no margin around the header's words.


def number(value: float, digits: int = 3) -> str:
    """Fixed decimals where those show enough, and otherwise significant digits."""
    if math.isnan(value):
        return ""
    size = abs(value)
    if size == 0 or 5 * 10.0**-digits <= size < 1e5:
        return f"{value:.{max(digits - max(len(f'{size:.0f}') - 2, 0), 0)}f}"
    return f"{value:.{digits + 1}f}" if 5 * 10.0 ** -(digits + 1) <= size < 1 else f"{value:.1e}"


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", text)


def _latex(text: str) -> str:
    return latex.escape(_one_line(text))


def _html_row(row: Sequence[str], tag: str, is_numbers: bool) -> str:
    """Each cell states its alignment, as a notebook's style would put labels on the right."""
    others = "text-align: right; white-space: nowrap" if is_numbers else "text-align: left"
    cells = (
        f'<{tag} style="{others if k else "text-align: left"}">'
        f"{html.escape(_one_line(cell))}</{tag}>"
        for k, cell in enumerate(row)
    )
    return f"<tr>{''.join(cells)}</tr>"


def _html_table(table: Table) -> str:
    lines = ['<table style="margin-left: 0; table-layout: auto">']
    if table.title:
        style = "caption-side: top; text-align: left; font-weight: bold"
        lines.append(f'<caption style="{style}">{html.escape(table.title)}</caption>')
    if table.header:
        lines.append(f"<thead>{_html_row(table.header, 'th', True)}</thead>")
    rows = (_html_row(row, "td", bool(table.header)) for row in table.cells)
    return "\n".join([*lines, "<tbody>", *rows, "</tbody>", "</table>"])


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]|$~#])", r"\\\1", html.escape(_one_line(text), quote=False))


def _spreadsheet(text: str) -> str:
    """A leading quote keeps a spreadsheet from reading text as a formula."""
    is_number = re.fullmatch(r"-?[\d.]+(e[+-]\d+)?", text)
    return "'" + text if text.lstrip()[:1] in ("=", "+", "-", "@") and not is_number else text


def _tabulate(
    table: Table, style: str, cells: Sequence[Sequence[str]], header: Sequence[str]
) -> str:
    from tabulate import tabulate

    align = ["left"] + ["right" if table.header else "left"] * (len(cells[0]) - 1)
    return tabulate(cells, header, style, disable_numparse=True, colalign=align)


def _words(text: str, width: int) -> list[str]:
    """What lines may break between. A name stays whole with all that its brackets hold, if it fits."""
    words: list[str] = []
    depth = 0
    for piece in _one_line(text).split(" "):
        if depth > 0:
            words[-1] += f" {piece}"
        else:
            words.append(piece)
        depth = max(depth + sum(map(piece.count, "([")) - sum(map(piece.count, ")]")), 0)
    return [
        part
        for word in words
        for part in ([word] if len(word) <= width else textwrap.wrap(word, width))
    ]


def _wrap(text: str, width: int = WIDTH) -> list[str]:
    """Only a name that is longer than a whole line is broken."""
    lines = [""]
    for word in _words(text, width):
        if lines[-1] and len(lines[-1]) + 1 + len(word) > width:
            lines.append("")
        lines[-1] += f" {word}" if lines[-1] else word
    return lines


def _text(table: Table) -> list[str]:
    columns = list(zip(*([table.header] if table.header else []), *table.cells, strict=True))
    widths = [max(map(len, column)) for column in columns]
    margin = 0 if table.tight else 2
    padded = [
        max(width, len(name) + margin) for width, name in zip(widths, table.header, strict=False)
    ] or widths
    # A label that leaves no room for its numbers goes above them; in a list of facts, facts wrap.
    wrapped = 0 if table.header else 1
    room = max(WIDTH - sum(padded) + padded[wrapped] - 2 * (len(widths) - 1), 12)
    cells = [[*map(_one_line, row)] for row in table.cells]
    above = {}
    for k, row in enumerate(cells):
        if not table.header:
            row[1] = "\n".join(_wrap(row[1], room))
        elif len(row[0]) > room:
            above[k] = _wrap(row[0])
            row[0] = ""
    header = [*map(_one_line, table.header)]
    if table.tight:  # tabulate gives any header a margin, so this one goes in as rows.
        widths[0] = max(len(row[0]) for row in [header, *cells])
        body = _tabulate(table, "plain", [header, ["-" * width for width in widths], *cells], [])
    else:
        body = _tabulate(table, "simple" if header else "plain", cells, header)
    lines = body.splitlines()
    for k in reversed(above):
        lines[k + _HEADER_LINES : k + _HEADER_LINES] = above[k]
    return [
        *(_wrap(table.title) if table.title else []),
        *lines,
        *(line for note in table.notes for line in _wrap(note)),
    ]


class Summary:
    """Tables that print as text, show as HTML in notebooks, and export."""

    def __init__(self, title: str, tables: Sequence[Table], notes: Sequence[str] = ()) -> None:
        self._title = title
        self._tables = [table for table in tables if table.cells]
        self._notes = list(notes)

    @property
    def tables(self) -> list[pd.DataFrame]:
        """The tables as frames, unrounded, each with its title in `attrs["title"]`."""
        frames = [table.frame.copy() for table in self._tables]
        for frame, table in zip(frames, self._tables, strict=True):
            frame.attrs["title"] = table.title
        return frames

    def as_text(self) -> str:
        """Plain text, 80 columns wide."""
        parts = ["\n".join(line.rstrip() for line in _text(table)) for table in self._tables]
        parts += ["\n".join(_wrap(note)) for note in self._notes]
        body = "\n\n".join(parts)
        if not self._title:
            return body
        rule = "=" * WIDTH
        return "\n".join([self._title.center(WIDTH).rstrip(), rule, body, rule])

    def __repr__(self) -> str:
        return self.as_text()

    def as_html(self) -> str:
        """HTML tables."""
        parts = [f"<h4>{html.escape(self._title)}</h4>"] if self._title else []
        for table in self._tables:
            parts.append(_html_table(table))
            if table.notes:
                parts.append(f"<p><small>{'<br>'.join(map(html.escape, table.notes))}</small></p>")
        parts += [f"<p>{html.escape(note)}</p>" for note in self._notes]
        # These classes keep a notebook from reading text between two $ as mathematics.
        return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])

    def _repr_html_(self) -> str:
        return self.as_html()

    def as_markdown(self) -> str:
        """Markdown with pipe tables."""
        parts = [f"### {_markdown(self._title)}"] if self._title else []
        for table in self._tables:
            cells = [[*map(_markdown, row)] for row in table.cells]
            header = [*map(_markdown, table.header)]
            if table.title:
                parts.append(f"**{_markdown(table.title)}**")
            parts += [
                _tabulate(table, "pipe", cells, header or ["", ""]),
                *map(_markdown, table.notes),
            ]
        return "\n\n".join([*parts, *map(_markdown, self._notes)]) + "\n"

    def as_latex(self) -> str:
        """LaTeX `tabular` environments, which need no package."""
        parts = [rf"\noindent\textbf{{{_latex(self._title)}}}"] if self._title else []
        for table in self._tables:
            cells = [[*map(_one_line, row)] for row in table.cells]
            body = latex.tabular([*map(_one_line, table.header)], cells)
            # One box, so that no page ends between a table and its title or notes.
            lines = [r"\medskip\noindent\begin{minipage}{\linewidth}"]
            if table.title:
                lines.append(rf"\textbf{{{_latex(table.title)}}}\par\smallskip")
            lines.append(body)
            if table.notes:
                notes = " ".join(map(_latex, table.notes))
                lines.append(rf"\par\smallskip{{\footnotesize\raggedright {notes}\par}}")
            parts.append("\n".join([*lines, r"\end{minipage}"]))
        parts += [rf"\medskip{{\raggedright {_latex(note)}\par}}" for note in self._notes]
        return "\n\n".join(parts) + "\n"

    def as_csv(self) -> str:
        """The tables one after another, with an empty line between them."""
        out = io.StringIO()
        writer = csv.writer(out, lineterminator="\n")
        for table in self._tables:
            rows: list[Sequence[str]] = [[table.title]] if table.title else []
            if table.header:
                rows.append(table.header)
            rows += [*table.cells, *([note] for note in table.notes), []]
            writer.writerows([_spreadsheet(_one_line(cell)) for cell in row] for row in rows)
        writer.writerows([_spreadsheet(_one_line(note))] for note in self._notes)
        return out.getvalue()
