"""Lay a report out. Every name in it is the user's text, and must stay text."""

import html
import io
import re
import textwrap
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from skmrt.reports.table import BEFORE_PVALUE

_WIDTH = 80
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")
_LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\textasciigrave{}",
    "[": "{[}", "]": "{]}", "*": "{*}", '"': "''", "“": "``", "”": "''", "−": "$-$",
    "×": r"$\times$", "²": "$^2$", "≤": r"$\leq$", "≥": r"$\geq$",
}  # fmt: skip
_GREEK_CAPITALS = "ΓΔΘΛΞΠΣΥΦΨΩ"  # TeX names no others, since they look like Latin ones


@dataclass(frozen=True)
class Content:
    """A report as plain strings. Each row of `grid` starts with its label."""

    grid: Sequence[Sequence[str]]  # the header first
    note: str
    methods: str
    references: Sequence[str]

    def map(self, escape: Callable[[str], str]) -> "Content":
        """Escape every string, with a space for any line break or control character."""

        def clean(text: str) -> str:
            return escape(_UNPRINTABLE.sub(" ", text))

        grid = [list(map(clean, row)) for row in self.grid]
        return Content(
            grid, clean(self.note), clean(self.methods), list(map(clean, self.references))
        )

    def lines(self) -> list[list[str]]:
        """Return the grid with each p-value on a line of its own, which keeps it narrow."""
        lines = [list(self.grid[0])]
        for label, *cells in self.grid[1:]:
            above, _, below = zip(*(cell.partition(BEFORE_PVALUE) for cell in cells), strict=True)
            lines += [[label, *above], *([["", *below]] if any(below) else [])]
        return lines


def as_text(content: Content) -> str:
    """Align the table in columns."""
    content = content.map(str)
    lines = content.lines()
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    header, *rows = ("   ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
    rule = "-" * (sum(widths) + 3 * (len(widths) - 1))

    def wrap(text: str, indent: str = "") -> str:
        return textwrap.fill(
            text, _WIDTH, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
        )

    return "\n".join([
        header, rule, *rows, rule, wrap(content.note), "", "Methods", wrap(content.methods), "",
        "References", *(wrap(reference, "  ") for reference in content.references), "",
    ])  # fmt: skip


def as_html(content: Content) -> str:
    """Write a fragment in ASCII, which reads the same under any encoding."""
    content = content.map(
        lambda text: html.escape(text).encode("ascii", "xmlcharrefreplace").decode()
    )
    header, *rows = content.grid
    style = 'style="text-align:left;padding:0.2em 0.6em"'
    head = "".join(f'<th scope="col" {style}>{title}</th>' for title in header)
    body = "".join(
        f'<tr><th scope="row" {style}>{label}</th>'
        + "".join(f"<td {style}>{cell}</td>" for cell in cells)
        + "</tr>\n"
        for label, *cells in rows
    )
    references = "".join(f"<li>{reference}</li>\n" for reference in content.references)
    # The classes stop a notebook from typesetting a name such as $a_b$.
    return (
        '<div class="skmrt tex2jax_ignore mathjax_ignore">\n'
        f"<table>\n<thead><tr>{head}</tr></thead>\n<tbody>\n{body}</tbody>\n</table>\n"
        f"<p><small>{content.note}</small></p>\n<h3>Methods</h3>\n<p>{content.methods}</p>\n"
        f"<h3>References</h3>\n<ul>\n{references}</ul>\n</div>\n"
    )


def as_markdown(content: Content) -> str:
    """Write a pipe table, as GitHub and Pandoc read it."""
    content = content.map(lambda text: re.sub(r"[][\\`*_>|#~&$^@]|<(?! )", r"\\\g<0>", text))
    header, *rows = (f"| {' | '.join(row)} |" for row in content.grid)
    return "\n".join([
        header, "|" + "---|" * len(content.grid[0]), *rows, "", content.note, "", "## Methods", "",
        content.methods, "", "## References", "", *(f"- {r}" for r in content.references), "",
    ])  # fmt: skip


def _latex_character(character: str) -> str:
    if character in _LATEX:
        return _LATEX[character]
    if character in _GREEK_CAPITALS or ("α" <= character <= "ω" and character not in "ος"):
        name = unicodedata.name(character).split()[-1].replace("LAMDA", "LAMBDA")
        return f"$\\{name.title() if character.isupper() else name.lower()}$"
    return character


def _latex(text: str) -> str:
    escaped = "".join(map(_latex_character, text)).replace("$$", "${}$")
    return re.sub(r"(?<![\w-])-(?=\d)", "$-$", re.sub("-(?=-)", "-{}", escaped))


def as_latex(content: Content) -> str:
    """Write a fragment that needs no package."""
    content = content.map(_latex)
    header, *rows = (" & ".join(line) + r" \\" for line in content.lines())
    return "\n".join([
        r"\begin{table}[htbp]", r"\centering\small",
        rf"\begin{{tabular}}{{{'l' * len(content.grid[0])}}}", r"\hline", header, r"\hline", *rows,
        r"\hline", r"\end{tabular}", "",
        rf"\smallskip\parbox{{0.9\linewidth}}{{\footnotesize {content.note}}}",
        r"\end{table}", "", r"\subsection*{Methods}", content.methods, "",
        r"\subsection*{References}", *(f"\\noindent {r}\n" for r in content.references),
    ])  # fmt: skip


def as_word(content: Content) -> bytes:
    """Write a .docx file."""
    try:
        import docx
    except ImportError as error:
        raise ImportError(
            "A Word file needs python-docx. Install the extra: pip install 'skmrt[word]'."
        ) from error
    content, document = content.map(str), docx.Document()
    document.core_properties.author = document.core_properties.comments = ""
    header, *rows = content.grid
    # Word may end a line on a hyphen, and so part a number from its sign.
    rows = [
        [label, *(cell.replace("-", "−").replace(BEFORE_PVALUE, "\n") for cell in cells)]
        for label, *cells in rows
    ]
    table = document.add_table(len(content.grid), len(header), "Light Shading")
    for row, texts in zip(table.rows, [header, *rows], strict=True):
        for cell, text in zip(row.cells, texts, strict=True):
            cell.paragraphs[0].add_run(text).font.size = docx.shared.Pt(9)
    document.add_paragraph().add_run(content.note).font.size = docx.shared.Pt(9)
    for heading, paragraphs in (("Methods", [content.methods]), ("References", content.references)):
        document.add_heading(heading, 2)
        for paragraph in paragraphs:
            document.add_paragraph(paragraph)
    document.save(file := io.BytesIO())
    return file.getvalue()
