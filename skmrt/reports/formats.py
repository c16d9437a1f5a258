"""Lay a report out. Every name in it is the user's text, and must stay text."""

import html
import io
import itertools
import re
import textwrap
from collections.abc import Sequence
from typing import Any

from skmrt.reports.panels import GAP, WIDTH, Content, Panel

_WORD_STYLE = "Table Text"
_CELL_STYLE = 'style="text-align:left;padding:0.2em 0.6em;overflow-wrap:anywhere"'


def _wrap(text: str, indent: str = "") -> str:
    return textwrap.fill(
        text, WIDTH, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )


def _text_panel(panel: Panel) -> str:
    def lines(row: Sequence[str]) -> str:
        across = itertools.zip_longest(*panel.wrapped(row), fillvalue="")
        padded = ((" " * GAP).join(map(str.ljust, line, panel.widths)) for line in across)
        return "\n".join(line.rstrip() for line in padded)

    rule = "-" * (sum(panel.widths) + GAP * (len(panel.widths) - 1))
    body = [lines(row) if len(row) > 1 else f"{rule}\n{lines(row)}" for row in panel.rows]
    return "\n".join([lines(panel.header), rule, "\n".join(body).removeprefix(f"{rule}\n"), rule])


def as_text(content: Content) -> str:
    """Align the table in columns."""
    content = content.map(str)
    table = "\n\n".join(map(_text_panel, content.panels))
    methods = "\n\n".join(map(_wrap, content.methods))
    references = "\n".join(_wrap(reference, "  ") for reference in content.references)
    caption = f"{_wrap(content.caption)}\n\n" if content.caption else ""
    note = _wrap(content.note)
    return f"{caption}{table}\n{note}\n\nMethods\n{methods}\n\nReferences\n{references}\n"


def _html_panel(panel: Panel, caption: str) -> str:
    head = "".join(f'<th scope="col" {_CELL_STYLE}>{title}</th>' for title in panel.header)
    body = ""
    for label, *cells in panel.rows:
        scope = 'scope="row"' if cells else f'scope="rowgroup" colspan="{len(panel.header)}"'
        text = label if cells else f"<em>{label}</em>"
        data = "".join(f"<td {_CELL_STYLE}>{cell}</td>" for cell in cells)
        body += f"<tr><th {scope} {_CELL_STYLE}>{text}</th>{data}</tr>\n"
    caption = f"<caption>{caption}</caption>\n" if caption else ""
    return f"<table>\n{caption}<thead><tr>{head}</tr></thead>\n<tbody>\n{body}</tbody>\n</table>\n"


def as_html(content: Content) -> str:
    """Write a fragment in ASCII, which reads the same under any encoding."""
    content = content.map(
        lambda text: html.escape(text).encode("ascii", "xmlcharrefreplace").decode()
    )
    tables = "".join(
        _html_panel(panel, "" if j else content.caption) for j, panel in enumerate(content.panels)
    )
    methods = "".join(f"<p>{paragraph}</p>\n" for paragraph in content.methods)
    references = "".join(f"<li>{reference}</li>\n" for reference in content.references)
    # The classes stop a notebook from typesetting a name such as $a_b$.
    return (
        f'<div class="skmrt tex2jax_ignore mathjax_ignore">\n{tables}'
        f"<p><small>{content.note}</small></p>\n<h3>Methods</h3>\n{methods}"
        f"<h3>References</h3>\n<ul>\n{references}</ul>\n</div>\n"
    )


def _markdown_panel(panel: Panel) -> str:
    blank = [""] * (len(panel.header) - 1)
    rows = [row if len(row) > 1 else [f"**{row[0].strip()}**", *blank] for row in panel.rows]
    header, *body = (f"| {' | '.join(row)} |" for row in [panel.header, *rows])
    return "\n".join([header, "|" + "---|" * len(panel.header), *body])


def as_markdown(content: Content) -> str:
    """Write pipe tables, as GitHub and Pandoc read them."""
    content = content.map(lambda text: re.sub(r"[][\\`*_>|#~&$^@]|<(?! )", r"\\\g<0>", text))
    caption = [f"Table: {content.caption}"] if content.caption else []
    references = "\n".join(f"- {reference}" for reference in content.references)
    table = [*caption, *map(_markdown_panel, content.panels), content.note]
    return "\n\n".join([*table, "## Methods", *content.methods, "## References", references]) + "\n"


def _add_word_panel(docx: Any, document: Any, panel: Panel) -> None:
    section = document.sections[0]
    room = section.page_width - section.left_margin - section.right_margin
    character = room // (WIDTH + GAP + 1)  # one to spare, since Word rounds each width
    table = document.add_table(len(panel.rows) + 1, len(panel.header), "Light Shading")
    table.autofit = False
    widths = [character * (width + GAP) for width in panel.widths]
    for column, width in zip(table.columns, widths, strict=True):
        column.width = width
    for j, (row, texts) in enumerate(zip(table.rows, [panel.header, *panel.rows], strict=True)):
        cells, is_heading = row.cells, j == 0 or len(texts) == 1
        # The header is repeated on each page, and no row is split between two.
        for flag in ("w:cantSplit",) if j else ("w:cantSplit", "w:tblHeader"):
            row._tr.get_or_add_trPr().append(docx.oxml.OxmlElement(flag))
        for cell, width in zip(cells, widths, strict=True):
            cell.width, cell.paragraphs[0].style = width, _WORD_STYLE
        if len(texts) == 1:
            cells[0].merge(cells[-1])
        elif j:
            # Word may end a line on a hyphen, and so part a number from its sign.
            numbers = ("\n".join(lines).replace("-", "−") for lines in panel.folded(texts)[1:])
            texts = [texts[0], *numbers]
        for cell, text in zip(cells, texts, strict=False):
            cell.paragraphs[0].add_run(text).bold = is_heading
            cell.paragraphs[0].paragraph_format.keep_with_next = is_heading


def as_word(content: Content) -> bytes:
    """Write a .docx file."""
    try:
        import docx
        from docx.enum.style import WD_STYLE_TYPE
    except ImportError as error:
        raise ImportError(
            "A Word file needs python-docx. Install the extra: pip install 'skmrt[word]'."
        ) from error
    content, document = content.map(str), docx.Document()
    document.core_properties.author = document.core_properties.comments = ""
    small = document.styles.add_style(_WORD_STYLE, WD_STYLE_TYPE.PARAGRAPH)
    small.font.size = docx.shared.Pt(8)
    if content.caption:
        document.add_paragraph(content.caption, "Caption").paragraph_format.keep_with_next = True
    for j, panel in enumerate(content.panels):
        if j:  # or Word would join the tables
            document.add_paragraph()
        _add_word_panel(docx, document, panel)
    document.add_paragraph(content.note, _WORD_STYLE)
    for heading, paragraphs in (("Methods", content.methods), ("References", content.references)):
        document.add_heading(heading, 2)
        for paragraph in paragraphs:
            document.add_paragraph(paragraph)
    document.save(file := io.BytesIO())
    return file.getvalue()
