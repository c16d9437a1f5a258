"""The words that a report prints for terms and columns."""

import re
from collections.abc import Mapping
from typing import Any

from skmrt._messages import listing, suggestion, warn
from skmrt.exceptions import LabelWarning


class Labels:
    """Looks names up, and remembers which of the user's labels were of use."""

    def __init__(self, labels: Any) -> None:
        if labels is not None and not isinstance(labels, Mapping):
            raise TypeError(
                f"labels={labels!r:.80} is not a mapping. Write it like {{'day': 'Day of study'}}."
            )
        self._words = {str(name): str(words) for name, words in (labels or {}).items()}
        self._asked: set[str] = set()

    def __call__(self, name: Any) -> str:
        """Return the words for a column, an arm or a study."""
        self._asked.add(name := str(name))
        return self._words.get(name, name)

    def term(self, name: str) -> str:
        """Return the words for a coefficient or a term: its own, or else those of its factors."""
        if self(name) != name or name in self._words:
            return self(name)
        factors = re.split(r":(?![^\[(]*[])])", name)  # a colon in brackets is part of a name
        words = [self._factor(factor) for factor in factors]
        return name if words == factors else " × ".join(words)

    def _factor(self, factor: str) -> str:
        level = re.fullmatch(r"(?:(?:C|factor)\((.+)\)|(.+?))\[(?:T\.)?(.*)\]", factor)
        if self(factor) == factor and level and self(column := level[1] or level[2]) != column:
            return f"{self(column)}: {self(level[3])}"
        return self(factor)

    def formula(self, text: str) -> str:
        """List a formula's terms."""
        terms = re.split(r" \+ (?![^(]*\))", text)
        without_intercept = terms[0] == "0"
        listed = in_a_list([self.term(term) for term in terms[without_intercept:]])
        return listed + ", with no intercept" * without_intercept

    def warn_of_unused(self) -> None:
        """Warn of labels that name nothing in the report."""
        if unused := [name for name in self._words if name not in self._asked]:
            warn(
                f"labels names {listing(unused)}, which is no term or column of the report."
                f"{suggestion(unused[0], sorted(self._asked))} Correct it, or leave it out.",
                LabelWarning,
            )


def in_a_list(items: list[str]) -> str:
    """Join with commas and a last "and"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
