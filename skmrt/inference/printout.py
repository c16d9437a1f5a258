"""A printout of facts, tables and notes, as text and as HTML."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from skmrt._frames import HoldsFrames
from skmrt._storage import stored
from skmrt.inference.rounding import decimals_for, pvalue_text, rounded, rounded_limit
from skmrt.inference.scales import SCALES

_WIDTH = 80
# The keys of `facts` and the columns of tables are for programs. Readers get these words.
WORDS = {
    "p_h": "Probability of treatment",
    "p_r": "Centring probability",
    "p_s": "Centring, shared effect",
    "Max discrepancy": "Bound on the discrepancy",
    "stderr": "std. error",
    "pvalue": "p-value",
    "max_bias": "worst bias",
}
_AS_PRECISE_AS_STDERR = ("estimate", "stderr", "lower", "upper", "max_bias", "relative risk")


def _cell(column: Any, value: Any, decimals: int | None, null: float) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if not isinstance(value, float):
        return str(value)
    if column == "pvalue":
        return pvalue_text(value)
    if column == "statistic":
        return rounded(value, 2)
    if column in ("lower", "upper"):
        return rounded_limit(value, decimals, null)
    return rounded(value, decimals if column in _AS_PRECISE_AS_STDERR else None)


def _grid(frame: pd.DataFrame, words: Mapping[str, str]) -> list[list[str]]:
    """Write out a frame, header first. Labels in the index are shown as typed."""
    labels = frame.index.to_frame().astype(object).map(str).to_numpy().tolist()
    grid = [[*map(str, frame.index.names), *(words.get(c, str(c)) for c in frame.columns)]]
    null = next((scale.null for scale in SCALES.values() if scale.back_name in frame.columns), 0)
    for left, values in zip(labels, frame.astype(object).to_numpy().tolist(), strict=True):
        row = dict(zip(frame.columns, values, strict=True))
        # An interval is about four standard errors long.
        stderr = row.get("stderr", (row.get("upper", np.nan) - row.get("lower", np.nan)) / 4)
        grid.append(left + [_cell(*item, decimals_for(stderr), null) for item in row.items()])
    return grid


def _table_as_text(caption: str, frame: pd.DataFrame, words: Mapping[str, str]) -> str:
    grid = _grid(frame, words)
    widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
    pads = [str.ljust if j < frame.index.nlevels else str.rjust for j in range(len(widths))]
    lines = (
        "  ".join(pad(cell, width) for pad, cell, width in zip(pads, row, widths, strict=True))
        for row in grid
    )
    return "\n".join([words.get(caption, caption), *lines])


def _row_as_html(cells: Sequence[str], tag: str, align: str = "right") -> str:
    inner = "".join(f'<{tag} style="text-align:{align}">{escape(cell)}</{tag}>' for cell in cells)
    return f"<tr>{inner}</tr>"


def _table_as_html(caption: str, frame: pd.DataFrame, words: Mapping[str, str]) -> str:
    header, *rows = _grid(frame, words)
    body = "".join(_row_as_html(row, "td") for row in rows)
    return (
        f"<table><caption>{escape(words.get(caption, caption))}</caption>"
        f"<thead>{_row_as_html(header, 'th')}</thead><tbody>{body}</tbody></table>"
    )


@stored("Summary")
@dataclass(frozen=True, eq=False, repr=False)
class Printout(HoldsFrames):
    """A report that prints as text and shows as HTML in a notebook.

    Attributes
    ----------
    title : str
        What is reported.
    table : pandas.DataFrame
        The main results, unrounded.
    facts : dict of str to str
        How they were obtained.
    tables : dict of str to pandas.DataFrame
        Every table shown, by caption.
    notes : list of str
        Assumptions and warnings.
    """

    title: str
    table: pd.DataFrame
    facts: Mapping[str, str] = field(default_factory=dict)
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    notes: Sequence[str] = ()
    _rewording: Mapping[str, str] | None = field(default=None, kw_only=True)  # beyond WORDS

    @property
    def _words(self) -> dict[str, str]:
        return {**WORDS, **(self._rewording or {})}

    @property
    def _worded_facts(self) -> dict[str, str]:
        return {self._words.get(name, name): value for name, value in self.facts.items()}

    def as_text(self) -> str:
        """Return the report as plain text."""
        indent = max(map(len, self._worded_facts), default=0) + 2
        facts = [_wrap(name.ljust(indent), value) for name, value in self._worded_facts.items()]
        sections = [
            "\n".join([self.title, "=" * min(len(self.title), _WIDTH), *facts]),
            *(_table_as_text(*item, self._words) for item in self.tables.items()),
            "\n".join(_wrap("- ", note) for note in self.notes),
        ]
        return "\n\n".join(filter(None, sections))

    def as_html(self) -> str:
        """Return the report as an HTML fragment."""
        facts = "".join(_row_as_html(fact, "td", "left") for fact in self._worded_facts.items())
        tables = "".join(_table_as_html(*item, self._words) for item in self.tables.items())
        notes = "".join(f"<li>{escape(note)}</li>" for note in self.notes)
        # The classes stop a notebook from typesetting a name such as $a_b$.
        return (
            f'<div class="skmrt tex2jax_ignore mathjax_ignore"><h4>{escape(self.title)}</h4>'
            f"<table>{facts}</table>{tables}<ul>{notes}</ul></div>"
        )

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


class Printable(HoldsFrames):
    """Makes a result print as text, and show as HTML in a notebook, through its `_printout`."""

    def _printout(self) -> Printout:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._printout().as_text()

    __str__ = __repr__

    def _repr_html_(self) -> str:
        return self._printout().as_html()


def _wrap(lead: str, text: str) -> str:
    wrapper = textwrap.TextWrapper(_WIDTH, break_long_words=False, break_on_hyphens=False)
    wrapper.initial_indent, wrapper.subsequent_indent = lead, " " * len(lead)
    return wrapper.fill(text)
