"""From fitted estimators to the pages of a manuscript."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from skmrt._files import write_atomically
from skmrt._frames import HoldsFrames
from skmrt._messages import listing
from skmrt._storage import stored
from skmrt.inputs.options import check_alpha, check_choice, check_count, check_flag
from skmrt.reports import formats
from skmrt.reports.checks import write_checks
from skmrt.reports.estimates import make_caption, make_note, make_table
from skmrt.reports.labels import Labels
from skmrt.reports.latex import as_latex
from skmrt.reports.methods import write_methods
from skmrt.reports.panels import Content, make_panels
from skmrt.reports.rows import match_rows
from skmrt.results.reporting import result_of

_TEXT_FORMATS = {
    ".txt": formats.as_text,
    ".html": formats.as_html,
    ".htm": formats.as_html,
    ".md": formats.as_markdown,
    ".tex": as_latex,
}


@stored("Report")
@dataclass(frozen=True, eq=False, repr=False)
class Report(HoldsFrames):
    """The result of `report`. Each format holds all of its parts.

    Attributes
    ----------
    table : pandas.DataFrame
        The cells as text: the terms, any means, and then the sizes. There is a column for each fit,
        or with ``layout="rows"`` an outer level of the index. For unrounded numbers, use `compare`.
    note : str
        How to read the table.
    methods : str
        Short paragraphs on what was fitted, with every warning that the fits raised.
    references : list of str
        What the methods cite.
    caption : str
        The table's caption.
    """

    table: pd.DataFrame
    note: str
    methods: str
    references: list[str]
    caption: str = field(default="", kw_only=True)

    @property
    def _content(self) -> Content:
        paragraphs = self.methods.split("\n\n")
        return Content(
            self.caption, make_panels(self.table), self.note, paragraphs, self.references
        )

    def as_text(self) -> str:
        """Return the report as plain text."""
        return formats.as_text(self._content)

    def as_html(self) -> str:
        """Return the report as an HTML fragment."""
        return formats.as_html(self._content)

    def as_markdown(self) -> str:
        """Return the report as Markdown."""
        return formats.as_markdown(self._content)

    def as_latex(self) -> str:
        """Return the report as a LaTeX fragment, which needs no package."""
        return as_latex(self._content)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file, replacing any that is there all at once.

        Parameters
        ----------
        path : str or path
            Its suffix chooses the format: .txt, .html, .md, .tex, or .docx with the extra
            ``skmrt[word]``.
        """
        suffix = Path(path).suffix.lower()
        if suffix == ".docx":
            write_atomically(formats.as_word(self._content), path)
        elif suffix in _TEXT_FORMATS:
            write_atomically(_TEXT_FORMATS[suffix](self._content).encode(), path)
        else:
            raise ValueError(
                f"path={str(path)!r} has no suffix that names a format. Use one of "
                f"{listing([*_TEXT_FORMATS, '.docx'])}."
            )

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def report(
    fits: Any,
    *,
    alpha: float = 0.05,
    digits: int | None = None,
    labels: Mapping[Any, str] | None = None,
    layout: str = "columns",
    means: bool = False,
    unit: str = "participant",
    caption: str | None = None,
    cells: str = "interval",
    checks: Sequence[Any] = (),
) -> Report:
    """Make the table, the methods and the references of a paper.

    Parameters
    ----------
    fits : fitted estimator, or a mapping from a column's title to one
        A fitted search or pipeline, or pooled imputations, may stand for an estimator.
    alpha : float, default=0.05
        The intervals have level ``1 - alpha``.
    digits : int, optional
        The decimals of every estimate. The default shows two digits of its standard error. A cell
        gets more where a limit would otherwise round to no effect.
    labels : mapping, optional
        The words to print for terms and columns, and for levels, arms and studies. The key of a
        value is ``(column, value)``, or the value alone where nothing else has that name.
    layout : {"columns", "rows"}, default="columns"
        A column for each fit, or a block of rows, which suits one moderator at a time.
    means : bool, default=False
        Whether to add each arm's mean outcome, as a percentage for a yes/no outcome.
    unit : str, default="participant"
        What `groups` counts, in the singular, such as "site".
    caption : str, optional
        The table's caption. The default names the treatment and the outcome.
    cells : {"interval", "stderr"}, default="interval"
        What follows an estimate: its interval and p-value, or its standard error and an asterisk
        where the interval excludes the null. Only the standard error omits a bound's bias.
    checks : list, optional
        Results of `shared_effects_test` and `breakdown` on the fits' data. Each adds a sentence.

    Returns
    -------
    Report
        It has `table`, `methods` and `references`, and goes to text, HTML, Markdown, LaTeX and
        Word. Relative risks appear as ratios.

    Examples
    --------
    >>> from skmrt import WCLS, report
    >>> from skmrt.datasets import make_mrt
    >>> model = WCLS("x1").fit(**make_mrt(random_state=0).arguments)
    >>> report(model, labels={"x1": "Stress"}).table.index.tolist()
    ['Intercept', 'Stress', 'Participants', 'Decision points']
    """
    if isinstance(fits, list | tuple) or (isinstance(fits, Mapping) and not fits):
        raise ValueError("fits must be one fitted estimator, or a dict such as {'Our trial': own}.")
    given = fits if isinstance(fits, Mapping) else {"Effect": fits}
    titled = {str(title): fit for title, fit in given.items()}
    if len(titled) < len(given):
        raise ValueError("fits has two titles that print alike. Give each fit its own.")
    results = {title: result_of(fit) for title, fit in titled.items()}
    alpha, means = check_alpha(alpha), check_flag("means", means)
    layout = check_choice("layout", layout, ("columns", "rows"))
    cells = check_choice("cells", cells, ("interval", "stderr"))
    digits = None if digits is None else check_count("digits", digits, 0)
    if not isinstance(unit, str) or not unit.strip():
        raise ValueError(f"unit={unit!r} is not a noun. Give one in the singular, such as 'site'.")
    if not isinstance(caption, str | None):
        raise TypeError(f"caption={caption!r:.80} is not text. Give a sentence, or leave it out.")
    words = Labels(labels, results.values(), unit)
    rows = match_rows(results, words, spell_out=layout == "rows")
    kind = "starred" if (cells, layout) == ("stderr", "columns") else cells  # rows have room for p
    table = make_table(results, rows, words, alpha, digits, layout, means, kind)
    note = make_note(results, rows, alpha, layout, means, kind)
    caption = make_caption(results, words) if caption is None else caption
    methods, references = write_methods(titled, results, words)
    methods = "\n\n".join([methods, *write_checks(checks, results, rows, words, alpha)])
    return Report(table, note, methods, references, caption=caption)
