"""Turn a formula as an R user types it into the Python that formulaic reads, or say why not."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

QUOTED = r"""`[^`]*`|'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_NAME = r"[^\W\d]\w*(?:\.\w+)*"
_TOKEN = re.compile(
    rf"{QUOTED}|{_NAME}|[\d.]+(?:[eE][-+]?\d+)?|%(?:in|/|)%|[<>=!]=|&&|\|\||::|\s+|."
)
_COMPARISONS = {"<", ">", "<=", ">=", "==", "!="}
# Python binds & and | more tightly than a comparison, and R less. The others end an operand too.
_CONNECTIVES = {"&", "|"}
_SEPARATORS = {",", "=", ":", "if", "else", "for", "and", "or", "not"}
_CLOSING = {"(": ")", "[": "]", "{": "}"}

_OPERATOR_ADVICE = {
    "%in%": "Write x.isin([1, 2]) for x %in% c(1, 2).",
    "%%": "Write % for the remainder.",
    "%/%": "Write // for whole division.",
    "!": "Write ~ for not, as in I(~(day > 10)).",
    "&&": "Write & between conditions.",
    "||": "Write | between conditions.",
    "::": "Leave the package out: write ns(day, df=3) for splines::ns(day, df=3).",
}
_CALL_ADVICE = {
    "seq": "Write the numbers out, as in c(10, 20, 30).",
    "rep": "Write the numbers out, as in c(10, 10, 10).",
    "is.na": "A formula sees no missing values: make the column first, with df[column].isna().",
    "interaction": "Write a*b for every combination of a and b, or 0 + a:b for a column each.",
    "ordered": "Write C(x, contr.poly) for R's polynomial contrasts.",
}
_WORD_ADVICE = {
    "T": "Write TRUE.",
    "F": "Write FALSE.",
    "NA": "A formula may give no missing value.",
}


class Misread(ValueError):
    """The formula does not mean what it seems to."""


@dataclass
class _Group:
    """What stands between a pair of brackets, cut into operands and the words between them."""

    opening: str
    function: str | None  # that the brackets belong to
    is_python: bool  # inside a call or braces, where the formula's own operators do not apply
    pieces: list[list[str]] = field(default_factory=lambda: [[]])

    def add(self, token: str) -> None:
        if self.is_python and token in _CONNECTIVES | _SEPARATORS:
            self.pieces += [[token], []]
        else:
            self.pieces[-1].append(token)

    def text(self) -> str:
        """Write it out, with brackets around each comparison that stands beside & or |."""
        texts = ["".join(piece) for piece in self.pieces]
        for j in range(0, len(texts), 2):
            neighbours = {*texts[max(j - 1, 0) : j], *texts[j + 1 : j + 2]}
            if neighbours & _CONNECTIVES and _COMPARISONS.intersection(self.pieces[j]):
                texts[j] = f" ({texts[j].strip()}) "
        return self.opening + "".join(texts)


def _with_neighbours(text: str) -> Iterator[tuple[str, str, str]]:
    """Yield each token between the nearest ones that are not blank."""
    tokens = _TOKEN.findall(text)
    following, nearest = [], ""
    for token in reversed(tokens):
        following.append(nearest)
        nearest = nearest if token.isspace() else token
    before = ""
    for token, after in zip(tokens, reversed(following), strict=True):
        yield before, token, after
        before = before if token.isspace() else token


def _advice(
    before: str, token: str, after: str, group: _Group, columns: Collection[str]
) -> str | None:
    """Give our spelling of something that only R has."""
    if token == "%in%" and not group.is_python and after != "c":
        return None  # the formula's own operator, which nests one term in another
    if token in _OPERATOR_ADVICE:
        return _OPERATOR_ADVICE[token]
    if after == "(" and before != ".":
        return _CALL_ADVICE.get(token)
    if not group.is_python:
        return None
    if token == ":" and group.opening == "(" and before.isdigit():
        return "Write the numbers out, as in c(1, 2, 3) for 1:3."
    if token == "labels" and after == "=" and group.function == "factor":
        return "Leave labels out, or rename the levels with x.map({1: 'low', 2: 'high'})."
    return None if token in columns or before == "." or after == "=" else _WORD_ADVICE.get(token)


def _respelt(token: str, after: str, columns: Collection[str]) -> str:
    """Respell a name that R allows and Python does not."""
    if token == "`1`":
        return "Q('1')"
    if "." not in token or not re.fullmatch(_NAME, token):
        return token
    if token in columns and after != "(":
        return f"`{token}`"
    is_rs = token.startswith("as.") or token in ("Boundary.knots", "include.lowest")
    return token.replace(".", "_").lower() if is_rs else token


def in_python(text: str, columns: Collection[str]) -> str:
    """Translate a formula. `columns` must have every column that `is_awkward`."""
    groups = [_Group("", None, False)]
    for before, token, after in _with_neighbours(text):
        group = groups[-1]
        if advice := _advice(before, token, after, group, columns):
            raise Misread(f"R's {token!r} is not understood here. {advice}")
        if token in _COMPARISONS and not group.is_python:
            raise Misread(f"{token!r} must stand inside I(...), as in I(day > 10) * place.")
        if token in _CLOSING:
            function = before if re.fullmatch(_NAME, before) else None
            is_python = group.is_python or function is not None or token == "{"
            groups.append(_Group(token, function, is_python))
        elif token == _CLOSING.get(group.opening):
            groups.pop()
            groups[-1].add(group.text() + token)
        else:
            group.add(token if before == "." else _respelt(token, after, columns))
    return "".join(group.text() for group in groups)


def refuse_r_formula(argument: str, value: object) -> None:
    """Refuse an unquoted formula, which reticulate passes as a capsule that Python cannot read."""
    if type(value).__name__ == "PyCapsule":
        raise TypeError(f'{argument} is an R formula. Put it in quotes, as in "~day".')


def is_awkward(column: str) -> bool:
    """Tell whether a column's name changes how a formula is translated."""
    return "." in column or column in _WORD_ADVICE
