"""Cut a report's table into panels that fit a page, in any format."""

import re
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import pandas as pd

from skmrt.reports.estimates import BEFORE_PVALUE

WIDTH = 80  # of a page, in characters
GAP = 2  # between columns
_LEAST_LABEL, _LONGEST_WORD, _LONGEST_TITLE = 14, 30, 24
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")


@dataclass(frozen=True)
class Panel:
    """Some columns of the table. A row starts with its label; a lone cell heads a block of rows."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    widths: Sequence[int]

    def folded(self, row: Sequence[str]) -> list[list[str]]:
        """Give a row's cells their lines: the estimate, with its interval if that fits, and p."""
        label, *cells = row
        lines = [[label]]
        for cell, width in zip(cells, self.widths[1:], strict=False):
            estimate, _, pvalue = cell.partition(BEFORE_PVALUE)
            above = [estimate] if len(estimate) <= width else re.split(r" (?=\()", estimate)
            lines.append([*above, pvalue] if pvalue else above)
        return lines

    def wrapped(self, row: Sequence[str]) -> list[list[str]]:
        """Also wrap each line to the width of its column."""
        cells = [[text] for text in row] if row is self.header else self.folded(row)
        widths = self.widths if len(row) > 1 else [WIDTH]
        return [
            [part for line in cell for part in textwrap.wrap(line, width, break_on_hyphens=False)]
            for cell, width in zip(cells, widths, strict=True)
        ]


@dataclass(frozen=True)
class Content:
    """A report as plain strings."""

    caption: str
    panels: Sequence[Panel]
    note: str
    methods: Sequence[str]  # the paragraphs
    references: Sequence[str]

    def map(self, escape: Callable[[str], str]) -> "Content":
        """Escape every string, with a space for any line break or control character."""

        def clean(*texts: str) -> list[str]:
            return [escape(_UNPRINTABLE.sub(" ", text)) for text in texts]

        panels = [
            Panel(clean(*panel.header), [clean(*row) for row in panel.rows], panel.widths)
            for panel in self.panels
        ]
        caption, note = clean(self.caption, self.note)
        return Content(caption, panels, note, clean(*self.methods), clean(*self.references))


def word_room(text: str) -> int:
    """Return the width of the widest word, in digits. In print a wide letter takes half more."""
    halves = (2 * len(word) + sum(c.isupper() or c in "mw" for c in word) for word in text.split())
    return (max(halves, default=1) + 1) // 2


def _widths(header: Sequence[str], rows: Sequence[Sequence[str]]) -> tuple[list[int], list[int]]:
    """Return the least width of each column that splits no word or interval, and its full width."""
    labels, *columns = zip(*(row for row in rows if len(row) > 1), strict=True)
    word = min(word_room(" ".join(labels)), _LONGEST_WORD)
    full = [max(word, *map(len, labels))]
    least = [max(min(full[0], _LEAST_LABEL), word)]
    for title, cells in zip(header[1:], columns, strict=True):
        estimates = [line for cell in cells for line in cell.split(BEFORE_PVALUE)]
        parts = [part for line in estimates for part in re.split(r" (?=\()", line)]
        least.append(max(min(word_room(title), _LONGEST_WORD), *map(len, parts)))
        full.append(max(least[-1], min(len(title), _LONGEST_TITLE), *map(len, estimates)))
    return least, full


def _spare(widths: Sequence[int]) -> int:
    return WIDTH - sum(widths) - GAP * (len(widths) - 1)


def _panel(header: Sequence[str], rows: Sequence[Sequence[str]]) -> Panel:
    widths, full = _widths(header, rows)
    # Spare room goes to the labels, and then to all of the cells or to none.
    widths[0] = max(min(full[0], widths[0] + _spare(widths)), 1)
    return Panel(header, rows, full if _spare(full) >= 0 else widths)


def make_panels(table: pd.DataFrame) -> list[Panel]:
    """Keep as many fits side by side as a page holds, each panel with the rows that it uses."""
    titles, lines = list(map(str, table.columns)), list(table.itertuples(name=None))
    if table.index.nlevels > 1:
        rows: list[Sequence[str]] = []
        for j, ((fit, term), *cells) in enumerate(lines):
            if not j or fit != lines[j - 1][0][0]:
                rows.append([str(fit)])
            rows.append([str(term), *map(str, cells)])
        return [_panel(["", *titles], rows)]

    def part(start: int, stop: int) -> tuple[list[str], list[list[str]]]:
        own = [[str(label), *map(str, cells[start:stop])] for label, *cells in lines]
        return ["", *titles[start:stop]], [row for row in own if any(row[1:])] or own

    panels, start = [], 0
    for stop in range(1, len(titles) + 1):
        if stop == len(titles) or _spare(_widths(*part(start, stop + 1))[0]) < 0:
            panels.append(_panel(*part(start, stop)))
            start = stop
    return panels
