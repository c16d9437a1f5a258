"""Any number of fits stays on the page."""

import re
import shutil
import subprocess

import docx
import pytest

from skmrt import report
from skmrt.reports.tex_text import escape, unsupported

MODERATORS = ["1", "day", "location", "day*location", "bs(day, df=3)", "relevel(location, 'other')"]
NAME = "CO₂ ≈ Miesiąc Ημέρα μελέτης"


@pytest.fixture
def reports(steps):
    models = [steps(moderators) for moderators in MODERATORS] * 2
    fits = {f"A_long_title_without_any_space_{j}": model for j, model in enumerate(models)}
    chosen = (dict(list(fits.items())[:n]) for n in (1, 3, 12))
    return [
        report(some, layout=layout, labels={"send": NAME}, caption="50% of {it}")
        for some in chosen
        for layout in ("columns", "rows")
    ]


def compile_latex(body, folder):
    if shutil.which("pdflatex") is None:
        pytest.skip("pdflatex is not installed")
    source = rf"\documentclass[12pt]{{article}}\begin{{document}}{body}\end{{document}}"
    (folder / "paper.tex").write_text(source, "utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-draftmode", "paper.tex"]
    subprocess.run(command, cwd=folder, capture_output=True, check=False)
    log = (folder / "paper.log").read_text("latin-1")
    assert re.findall(r"^!.*|Overfull.*|Float too large.*|Missing character.*", log, re.M) == []


def test_latex_compiles_with_nothing_off_the_page(reports, tmp_path):
    compile_latex("\\clearpage\n".join(found.as_latex() for found in reports), tmp_path)
    assert all(found.as_latex().count(r"\caption{50\% of \{it\}}") == 1 for found in reports)


def test_a_character_compiles_or_the_file_says_what_it_needs(steps, tmp_path):
    every = "".join(map(chr, [*range(0x21, 0x7F), *range(0xA0, 0x530), *range(0x1E00, 0x2300)]))
    lacking = set(unsupported(" ".join(every)))
    assert not lacking & set(NAME + "éñőřșłßðåΩϊ²°±µ–€")
    supported = (escape(c, 20) for c in every if not unsupported(c))
    compile_latex(r"\raggedright " + " ".join(supported), tmp_path)
    assert "XeLaTeX" not in report(steps(), labels={"send": NAME}).as_latex()
    first, second, *_ = report(steps(), labels={"send": "День"}).as_latex().splitlines()
    assert first.endswith("Д е н ь")
    assert second.startswith("% Compile with XeLaTeX")


def test_text_and_word_fit_the_page_and_lose_no_cell(reports, tmp_path):
    for found in reports:
        assert max(map(len, found.as_text().splitlines())) <= 80
        assert found.as_text().startswith(found.caption)
        found.save(tmp_path / "paper.docx")
        document = docx.Document(tmp_path / "paper.docx")
        page = document.sections[0]
        room = page.page_width - page.left_margin - page.right_margin
        assert all(sum(c.width for c in table.columns) <= room for table in document.tables)
        assert document.paragraphs[0].text == found.caption
        cells = [c.text for table in document.tables for row in table.rows for c in row.cells]
        text = " ".join(" ".join(cells).replace("−", "-").split())
        written = [cell.replace(";", "") for cell in found.table.to_numpy().ravel() if cell]
        assert all(text.count(cell) >= written.count(cell) for cell in written)


def test_tex_joins_no_two_characters_into_a_third(tmp_path):
    for pair in ("--", "–-", "?‘", "!‘", "‘‘", "''", "’’"):
        assert escape(pair, 20) == f"{pair[0]}{{}}{pair[1]}"
    quoted = escape('"q" why?“r”', 20)
    assert not set("`'") & set(quoted)
    compile_latex(quoted, tmp_path)
