"""From fitted estimators to the pages of a manuscript."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from skmrt._files import write_atomically
from skmrt._frames import HoldsFrames
from skmrt._messages import listing
from skmrt._storage import stored
from skmrt.inputs.options import check_alpha, check_count
from skmrt.reports import formats
from skmrt.reports.labels import Labels
from skmrt.reports.methods import write_methods
from skmrt.reports.table import make_note, make_table
from skmrt.results.reporting import final_estimator

_TEXT_FORMATS = {
    ".txt": formats.as_text, ".html": formats.as_html, ".htm": formats.as_html,
    ".md": formats.as_markdown, ".tex": formats.as_latex,
}  # fmt: skip


@stored("Report")
@dataclass(frozen=True, eq=False, repr=False)
class Report(HoldsFrames):
    """The result of `report`. Each format holds all of its parts.

    Attributes
    ----------
    table : pandas.DataFrame
        The cells as text, by term and fit, and then the numbers of participants and decision
        points. For unrounded numbers, use `compare`.
    note : str
        How to read the table.
    methods : str
        A paragraph on what was fitted, with every warning that the fits raised.
    references : list of str
        What the paragraph cites.
    """

    table: pd.DataFrame
    note: str
    methods: str
    references: list[str]

    @property
    def _content(self) -> formats.Content:
        rows = [["", *self.table.columns], *self.table.itertuples(name=None)]
        grid = [list(map(str, row)) for row in rows]
        return formats.Content(grid, self.note, self.methods, self.references)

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
        return formats.as_latex(self._content)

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
    labels: Mapping[str, str] | None = None,
) -> Report:
    """Make the table, the methods paragraph and the references of a paper.

    Parameters
    ----------
    fits : fitted estimator, or a mapping from a column's title to one
        A fitted search or pipeline, or pooled imputations, may stand for an estimator.
    alpha : float, default=0.05
        The intervals have level ``1 - alpha``.
    digits : int, optional
        The decimals of every estimate. The default shows two digits of its standard error.
    labels : mapping of str to str, optional
        The words to print for terms, columns, levels, arms and studies.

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
    results = {title: final_estimator(fit)._fitted() for title, fit in titled.items()}
    alpha, words = check_alpha(alpha), Labels(labels)
    digits = None if digits is None else check_count("digits", digits, 0)
    table = make_table(results, alpha, digits, words)
    methods, references = write_methods(titled, alpha, words)
    words.warn_of_unused()
    return Report(table, make_note(results, alpha), methods, references)
