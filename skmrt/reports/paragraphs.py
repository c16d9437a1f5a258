"""Join what is true of each fit into paragraphs that say everything once."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from skmrt.results.wording import in_a_list

_MOST_WORDS = 100  # of a paragraph, unless one sentence is longer
Part = tuple[str, ...]  # a fit's title, then the names that lead to one of its members
Scope = tuple[Part, ...]


class Varying(NamedTuple):
    """A sentence whose ending, such as the list of controls, may differ between the fits."""

    start: str
    ending: str
    noun: str = ""  # follows the first ending only


Statement = str | Varying


class Paragraphs:
    """Writes about these parts. Every statement must make sense whatever comes before it."""

    def __init__(self, parts: Iterable[Part]) -> None:
        self._all: Scope = tuple(parts)
        self._titles = list(dict.fromkeys(part[0] for part in self._all))

    def _name(self, scope: Scope) -> str:
        names = []
        for title in self._titles:
            own = [part for part in scope if part[0] == title]
            of_title = f" of “{title}”" if len(self._titles) > 1 else ""
            if own == [part for part in self._all if part[0] == title]:
                names.append(f"“{title}”")
            elif own:
                members = in_a_list(f"“{', '.join(part[1:])}”" for part in own)
                names.append(f"the member{'s' if len(own) > 1 else ''} {members}{of_title}")
        return in_a_list(names)

    def by_scope(self, statements: Mapping[Part, Iterable[Statement]]) -> dict[Scope, list[str]]:
        """Group the statements by the parts of which they are true, in the order that they come."""
        found: dict[tuple[str, str], dict[str, dict[Part, None]]] = {}
        for part, own in statements.items():
            for statement in own:
                start, ending, noun = (
                    Varying(statement, "") if isinstance(statement, str) else statement
                )
                found.setdefault((start, noun), {}).setdefault(ending, {})[part] = None
        grouped: dict[Scope, list[str]] = {}
        for (start, noun), endings in found.items():
            scopes = [tuple(parts) for parts in endings.values()]
            first, *others = endings
            scope, ending = scopes[0], first + noun
            if others:  # the sentence then names its own fits, and needs no lead
                pairs = zip([ending, *others], map(self._name, scopes), strict=True)
                scope, ending = (), in_a_list((f"{end} in {fits}" for end, fits in pairs), "; ")
            grouped.setdefault(scope, []).append(f"{start} {ending}." if ending else start)
        return grouped

    def write(self, grouped: Mapping[Scope, Sequence[str]]) -> Iterator[str]:
        """Yield paragraphs in which it is always clear which fits a sentence is about."""
        paragraph: list[str] = []
        current = self._all
        for scope, sentences in grouped.items():
            for sentence in sentences:
                if paragraph and len(" ".join([*paragraph, sentence]).split()) > _MOST_WORDS:
                    yield " ".join(paragraph)
                    paragraph, current = [], self._all
                lead = ""
                if scope and scope != self._all and scope != current:
                    lead = f"For {self._name(scope)}, "
                elif scope == self._all and scope != current:
                    lead = "In every fit, " if len(self._titles) > 1 else "In every member, "
                if scope or current != self._all:
                    current = scope
                paragraph.append(lead + sentence[0].lower() + sentence[1:] if lead else sentence)
        if paragraph:
            yield " ".join(paragraph)
