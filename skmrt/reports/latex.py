"""Lay a report out as LaTeX that needs no package, and so no table that spans pages."""

import math
import re
from collections.abc import Iterator, Sequence

from skmrt.reports.panels import GAP, WIDTH, Content, Panel, word_room
from skmrt.reports.tex_text import escape, unsupported

_PAGE_LINES = 42  # of small type; an article in 12 pt has room for 45, and a caption
_LONGEST_WORD = 20  # of running text, before it may be broken


def _row(panel: Panel, row: Sequence[str]) -> str:
    if len(row) == 1:
        title = rf"\raggedright\itshape {escape(row[0], _LONGEST_WORD)}"
        room = rf"p{{{sum(panel.widths) / WIDTH:.3f}\linewidth}}"
        across = rf"\multicolumn{{{len(panel.header)}}}{{@{{}}{room}@{{}}}}"
        return rf"\hline{across}{{{title}}}\tabularnewline"
    cells = [[text] for text in row] if row is panel.header else panel.folded(row)
    # Only a word that its column cannot hold may break, in parts short enough for wide letters.
    texts = (
        r"\par ".join(escape(t, WIDTH if word_room(t) <= w else max(w * 3 // 4, 4)) for t in cell)
        for cell, w in zip(cells, panel.widths, strict=True)
    )
    return " & ".join(rf"\raggedright {text}\strut" for text in texts) + r"\tabularnewline"


def _tabular(panel: Panel, rows: Sequence[Sequence[str]]) -> str:
    gap = rf"@{{\hspace{{{GAP / WIDTH:.3f}\linewidth}}}}"
    # Rounding down keeps a full panel within the line.
    columns = gap.join(rf"p{{{w * 1000 // WIDTH / 1000:.3f}\linewidth}}" for w in panel.widths)
    head = [rf"\begin{{tabular}}{{@{{}}{columns}@{{}}}}", r"\hline", _row(panel, panel.header)]
    body = "\n".join(_row(panel, row) for row in rows).removeprefix(r"\hline")
    return "\n".join([*head, r"\hline", body, r"\hline", r"\end{tabular}\par\medskip"])


def _blocks(panel: Panel, page_lines: int) -> Iterator[tuple[str, int]]:
    """Yield a panel in pieces that a page holds, each with its number of lines."""

    def height(rows: Sequence[Sequence[str]]) -> int:
        return 1 + sum(max(map(len, panel.wrapped(row))) for row in [panel.header, *rows])

    # A fit's block of rows stays together where a page can hold it.
    groups: list[list[Sequence[str]]] = []
    is_headed = len(panel.rows[0]) == 1
    for row in panel.rows:
        if is_headed and len(row) > 1 and height([*groups[-1], row]) <= page_lines:
            groups[-1].append(row)
        else:
            groups.append([row])
    rows: list[Sequence[str]] = []
    for group in groups:
        if rows and height([*rows, *group]) > page_lines:
            yield _tabular(panel, rows), height(rows)
            rows = []
        rows += group
    yield _tabular(panel, rows), height(rows)


def _floats(content: Content) -> Iterator[str]:
    """Yield as many tables as the panels and the note need, all under one number."""
    note = rf"\parbox{{\linewidth}}{{\raggedright {escape(content.note, _LONGEST_WORD)}}}"
    # Each page leaves room for the note, so that it can stand under the last rows.
    note_lines = math.ceil(len(content.note) / WIDTH)
    page_lines = max(_PAGE_LINES - note_lines, _PAGE_LINES // 2)
    pages: list[list[str]] = []
    used = page_lines
    for text, height in (block for panel in content.panels for block in _blocks(panel, page_lines)):
        if used + height > page_lines:
            pages.append([])
            used = 0
        pages[-1].append(text)
        used += height
    if used + note_lines > _PAGE_LINES:
        pages.append([])
    pages[-1].append(note)
    name = "-".join(re.findall("[a-z0-9]+", content.caption.lower())) or "effects"
    first = rf"\caption{{{escape(content.caption, _LONGEST_WORD)}}}\label{{tab:{name}}}"
    for j, page in enumerate(pages):
        caption = content.caption and (r"Table~\thetable, continued.\par" if j else first)
        opening = [r"\begin{table}[!htbp]", r"\centering", caption, r"\smallskip\footnotesize"]
        yield "\n".join([*filter(None, opening), *page, r"\end{table}"])


def as_latex(content: Content) -> str:
    """Write a fragment that needs no package, or says at its top what it needs."""
    content, needs = content.map(str), []
    cells = [
        text for panel in content.panels for row in (panel.header, *panel.rows) for text in row
    ]
    if foreign := unsupported("".join([content.caption, *cells, content.note, *content.methods])):
        needs.append(
            f"% pdflatex cannot set these characters: {' '.join(foreign)}\n"
            "% Compile with XeLaTeX or LuaLaTeX, and choose a font that has them with fontspec."
        )
    methods = [escape(paragraph, _LONGEST_WORD) for paragraph in content.methods]
    references = [rf"\noindent {escape(work, _LONGEST_WORD)}" for work in content.references]
    sections = [r"\subsection*{Methods}", *methods, r"\subsection*{References}", *references]
    # Names cannot be split, even at their own hyphens, so the spaces between words must give.
    text = [r"\begin{sloppypar}\exhyphenpenalty=10000", *sections, r"\end{sloppypar}"]
    return "\n\n".join([*needs, *_floats(content), *text]) + "\n"
