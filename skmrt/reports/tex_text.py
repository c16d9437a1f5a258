"""Turn text into LaTeX that pdflatex sets with no package."""

import re
import unicodedata


def _pairs(characters: str, names: str, form: str) -> dict[str, str]:
    return {c: form.replace("?", name) for c, name in zip(characters, names.split(), strict=True)}


_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho varsigma "
    "sigma tau upsilon varphi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi "
    "Omega"
)
_MATH = {
    **_pairs("αβγδεζηθικλμνξπρςστυφχψωΓΔΘΛΞΠΣΥΦΨΩ", _GREEK, "\\?"),
    # TeX names no Greek letter that looks like a Latin one.
    **_pairs("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "A B E Z H I K M N O P T X", r"\mathrm{?}"),
    **_pairs(
        "×≤≥≈≠∞→←↔↑↓",
        "times leq geq approx neq infty to gets leftrightarrow uparrow downarrow",
        "\\?",
    ),
    **_pairs("∆∑√∼≡∈⋅∂", "Delta Sigma surd sim equiv in cdot partial", "\\?"),
    **_pairs("ο−′", "o - '", "{?}"),
}
_TEXT = {
    **_pairs("&%$#_{}", "& % $ # _ { }", "\\?"),
    **_pairs(
        "\\~^<>|`", "backslash asciitilde asciicircum less greater bar asciigrave", r"\text?{}"
    ),
    **_pairs("[]*", "[ ] *", "{?}"),
    **_pairs("“”", "left right", r"\textquotedbl?{}"),
    # These are only in the font encoding T1, which every LaTeX has but does not start in.
    **_pairs("ðÐþÞđĐŋŊ", "dh DH th TH dj DJ ng NG", r"\UseTextSymbol{T1}{\?}"),
    **_pairs(
        '«»„"', "guillemotleft guillemotright quotedblbase textquotedbl", r"\UseTextSymbol{T1}{\?}"
    ),
}
_NATIVE = "ßæÆœŒøØłŁıåÅ–—‘’…°±µ§¶£€¥©®™·•†‡‰½¼¾÷¡¿\xa0"  # LaTeX itself reads these
_MARKS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030c"
_MATH_ACCENTS = _pairs(_MARKS, "grave acute hat tilde bar breve dot ddot check", "\\?")
_ACCENTS = {
    **_pairs(_MARKS + "\u030a\u030b\u0323\u0327\u0331", "` ' ^ ~ = u . \" v r H d c b", "\\?"),
    "\u0326": r"\textcommabelow",
    "\u0328": r"\UseTextAccent{T1}{\k}",
}
# Between these, TeX would join two characters into a third, such as a dash or ¿.
_LIGATURES = re.compile("(?<=[-–])(?=-)|(?<=[?!‘])(?=‘)|(?<=['’])(?=['’])")
_SCRIPTS = {"<sub>": r"\textsubscript", "<super>": r"\textsuperscript"}


def _character(character: str) -> str | None:
    """Return None for one that pdflatex cannot set."""
    if character in _TEXT or character in _MATH:
        return _TEXT.get(character) or f"${_MATH[character]}$"
    if character.isascii() or character in _NATIVE:
        return character
    kind = unicodedata.decomposition(character).partition(" ")[0]
    if kind.startswith("<"):  # a subscript, a ligature, a variant of a letter or a narrow space
        parts = [_character(part) for part in unicodedata.normalize("NFKC", character)]
        return None if None in parts else f"{_SCRIPTS.get(kind, '')}{{{''.join(map(str, parts))}}}"
    base, *marks = list(unicodedata.normalize("NFD", character))
    is_math = base in _MATH
    accents, text = (_MATH_ACCENTS, _MATH[base]) if is_math else (_ACCENTS, base)
    if not (is_math or base.isascii()) or not accents.keys() >= set(marks):
        return None
    for mark in marks:
        text = f"{accents[mark]}{{{text}}}"
    return f"${text}$" if is_math else text


def unsupported(text: str) -> list[str]:
    """List the characters that need another engine."""
    return [c for c in dict.fromkeys(unicodedata.normalize("NFC", text)) if _character(c) is None]


def escape(text: str, longest_word: int) -> str:
    """Write text as typed. A word that is longer than `longest_word` may break between lines."""
    words = []
    for word in unicodedata.normalize("NFC", text).split(" "):
        parts = [word]
        if len(word) > longest_word:  # after punctuation if it can, as in a_b:c
            parts = re.findall(rf"[^_:,(\[]{{1,{longest_word}}}[_:,(\[]?|.", word)
        written = ("".join(_character(c) or c for c in part) for part in parts)
        words.append(r"\allowbreak{}".join(written))
    escaped = " ".join(words).replace("$$", "${}$")
    # A hyphen before a number is a minus.
    return re.sub(r"(?<![\w-])-(?=\d)", "$-$", _LIGATURES.sub("{}", escaped))
