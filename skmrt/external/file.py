"""The fields of an ExternalEffect, their checks, and the JSON file that holds them."""

import json
import os
import re
import reprlib
from collections import Counter
from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from skmrt._files import write_atomically
from skmrt._messages import listing
from skmrt._typing import Array
from skmrt.formulas.limits import check_width
from skmrt.inference.scales import SCALES
from skmrt.inputs.options import check_choice

FORMAT, FORMAT_VERSION = "skmrt.ExternalEffect", 2
FIELDS = (
    "name", "scale", "outcome", "n_participants", "n_rows", "arms", "columns", "levels", "coef",
    "stderr", "cov", "H", "M",
)  # fmt: skip
NOISE_FACTOR = "noise_factor"  # the field that version 2 adds; a summary may lack it
_MOST_BYTES = 50_000_000
_MOST_COUNT = 10**12
# Each number, list or text takes many times its length in memory. No summary has more than this.
_MOST_MARKS = {b",": 6_000_000, b"[": 500_000, b"{": 100_000, b'"': 2_000_000}
_SURROGATE = re.compile("[\ud800-\udfff]")


def read_numbers(field: str, value: Any, shape: tuple[int, ...]) -> Array:
    """Require finite numbers in this shape."""
    # The length comes first, so that a huge list is not copied.
    is_too_long = isinstance(value, list) and len(value) > shape[0]
    entries = np.array(None if is_too_long else value, dtype=object)
    if entries.shape != shape:
        size = (len(value),) if is_too_long else entries.shape
        raise ValueError(
            f"{field} has the size {size}, but the coefficients call for {shape}. Give one entry, "
            "or one row and column, for each coefficient."
        )
    for entry in entries.flat:
        if isinstance(entry, str):
            raise ValueError(
                f"{field} holds {entry!r:.40}, which is text and not a finite number. Type it "
                "without quotes, and with a plain - for minus."
            )
        is_number = type(entry) is float or (isinstance(entry, Real) and type(entry) is not bool)
        if not is_number or not abs(entry) < 1e150:
            shown = reprlib.repr(entry)
            raise ValueError(f"{field} holds {shown}, which is not a finite number. Correct it.")
    return entries.astype(float)


def check_symmetric(field: str, matrix: Array, definite: bool = True) -> Array:
    """Require a symmetric matrix that is positive definite, or at least semidefinite."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scaled = matrix / np.outer(*[np.where(scale > 0, scale, 1)] * 2)
    if not np.abs(scaled - scaled.T).max() <= 1e-6:
        raise ValueError(f"{field} is not symmetric. Give the whole matrix, not one triangle.")
    if not np.linalg.eigvalsh(scaled)[0] > (1e-13 if definite else -1e-9):
        raise ValueError(
            f"{field} is not positive {'definite' if definite else 'semidefinite'}. Check its "
            "entries, and give more digits if they were rounded."
        )
    return (matrix + matrix.T) / 2


def _text(field: str, value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError(f"{field} is {value!r:.40}, but must be text that is not blank.")
    if _SURROGATE.search(value):
        raise ValueError(f"{field} is {value!r:.40}, which is not valid Unicode. Correct it.")
    return str(value)


def _labels(field: str, value: Any, least: int) -> list[str]:
    if not isinstance(value, list) or len(value) < least:
        raise ValueError(f"{field} must be a list of {least} or more names.")
    check_width(len(value), field)
    labels = [_text(f"An entry of {field}", label) for label in value]
    if repeated := [label for label, count in Counter(labels).items() if count > 1]:
        raise ValueError(f"{field} has {listing(repeated)} more than once. Give each name once.")
    return labels


def _count(field: str, value: Any, least: int) -> int:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not is_number or not least <= value <= _MOST_COUNT or value != int(value):
        raise ValueError(
            f"{field}={value!r:.40} is not valid. Use a whole number of {least:,} or more."
        )
    return int(value)


def check_fields(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the fields as plain lists, numbers and text, or raise."""
    columns = _labels("columns", given["columns"], 1)
    size, levels = len(columns), given["levels"]
    if not isinstance(levels, Mapping):
        raise ValueError("levels must map the name of each category to the list of its levels.")
    n_participants = _count("n_participants", given["n_participants"], 2)
    arms = None if given["arms"] is None else _labels("arms", given["arms"], 2)
    fields = {
        **dict.fromkeys(FIELDS),
        "name": _text("name", given["name"]),
        "scale": check_choice("scale", given["scale"], list(SCALES)),
        "outcome": None if given["outcome"] is None else _text("outcome", given["outcome"]),
        "n_participants": n_participants,
        "n_rows": _count("n_rows", given["n_rows"], n_participants),
        "arms": arms,
        "columns": columns,
        "levels": {
            _text("A key of levels", k): _labels(f"levels[{k!r}]", v, 1) for k, v in levels.items()
        },
        "coef": read_numbers("coef", given["coef"], (size,)).tolist(),
    }
    if (given["cov"] is None) == (given["stderr"] is None):
        raise ValueError("Exactly one of cov and stderr must be given. Leave the other out.")
    if given["cov"] is not None:
        fields["cov"] = check_symmetric(
            "cov", read_numbers("cov", given["cov"], (size, size))
        ).tolist()
    else:
        fields["stderr"] = read_numbers("stderr", given["stderr"], (size,)).tolist()
        if min(fields["stderr"]) <= 0:
            raise ValueError("stderr holds a number that is not above 0. Correct it.")
    if given["H"] is not None or given["M"] is not None:
        if arms is None:
            raise ValueError("H and M need arms, which is null. Save the file again.")
        fields["H"] = check_symmetric("H", read_numbers("H", given["H"], (size, size))).tolist()
        by_arm = read_numbers("M", given["M"], (len(arms) - 1, size, size))
        fields["M"] = [check_symmetric("M", matrix, definite=False).tolist() for matrix in by_arm]
    if given.get(NOISE_FACTOR) is not None:
        fields[NOISE_FACTOR] = read_numbers(NOISE_FACTOR, [given[NOISE_FACTOR]], (1,)).item()
        if fields[NOISE_FACTOR] <= 0 or fields["H"] is None:
            raise ValueError(f"{NOISE_FACTOR} must be above 0, and needs H. Save the file again.")
    return fields


def as_json(fields: Mapping[str, Any]) -> str:
    """Write out the file, with one field or one row of a matrix on each line."""

    def write(value: Any, indent: str) -> str:
        if isinstance(value, list) and isinstance(value[0], list):
            rows = ",\n".join(f"{indent}  {write(row, indent + '  ')}" for row in value)
            return f"[\n{rows}\n{indent}]"
        return json.dumps(value, ensure_ascii=False, allow_nan=False)

    version = FORMAT_VERSION if NOISE_FACTOR in fields else 1  # the oldest that can hold it
    every = {"format": FORMAT, "version": version, **fields}
    return "{\n" + ",\n".join(f'  "{k}": {write(v, "  ")}' for k, v in every.items()) + "\n}\n"


def write_file(fields: Mapping[str, Any], path: str | os.PathLike[str]) -> None:
    """Write the file, if it is one that can be read again."""
    content = as_json(fields).encode()
    if len(content) > _MOST_BYTES or _has_too_many_entries(content):
        raise ValueError(
            "The file would be over 50 MB or 6 million entries, the limits. Use fewer moderators."
        )
    write_atomically(content, path)


def _has_too_many_entries(content: bytes) -> bool:
    return any(content.count(mark) > most for mark, most in _MOST_MARKS.items())


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise ValueError(f"It has the field {key!r:.40} twice. Keep one.")
        found[key] = value
    return found


def _parse(content: bytes) -> dict[str, Any]:
    if len(content) > _MOST_BYTES:
        raise ValueError("It is over 50 MB, far more than any summary takes. Check the path.")
    if _has_too_many_entries(content):
        raise ValueError(
            "It has millions of entries, more than the size of any summary's coef, cov and levels "
            "calls for. Ask for the file as it was saved."
        )
    try:  # from bytes, json itself reads a byte-order mark
        found = json.loads(content, object_pairs_hook=_without_repeats)
    except (json.JSONDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise ValueError(
            f"It is not complete JSON in UTF-8 ({error}), so it is truncated or of another kind. "
            "Ask for the file that ExternalEffect.save wrote."
        ) from None
    if not isinstance(found, dict) or found.pop("format", None) != FORMAT:
        raise ValueError(
            f'It is not a skmrt file: it lacks "format": "{FORMAT}". For a published table, use '
            "ExternalEffect.from_table."
        )
    if (version := _count("version", found.pop("version", None), 1)) > FORMAT_VERSION:
        raise ValueError(
            f"It has format version {version}, newer than the {FORMAT_VERSION} that this skmrt "
            "reads. Upgrade skmrt."
        )
    expected = FIELDS if version == 1 else (*FIELDS, NOISE_FACTOR)
    if lacking := [field for field in expected if field not in found]:
        raise ValueError(
            f"It lacks the field {listing(lacking)}. Ask for the file as it was saved."
        )
    if unknown := [field for field in found if field not in expected]:
        raise ValueError(
            f"It has the unknown field {listing(unknown)}. Ask for the file as it was saved."
        )
    return check_fields(found)


def read_file(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read and check a file. Nothing in it is evaluated."""
    with Path(path).expanduser().open("rb") as file:
        content = file.read(_MOST_BYTES + 1)
    try:
        return _parse(content)
    except ValueError as error:
        raise ValueError(f"{str(path)!r} cannot be read as an ExternalEffect. {error}") from None
