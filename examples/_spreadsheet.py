"""Read a CSV file as a spreadsheet may have saved it, or stop and say what is wrong with it."""

import codecs
import csv
import io
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

import numpy as np
import pandas as pd

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_BLANK = ["", "na", "n/a", "#n/a", "nan", "null", "."]
_YES_NO = {"true": "1", "yes": "1", "false": "0", "no": "0"}


def stop(path: str | Path, problem: str) -> NoReturn:
    """End the program with a message."""
    raise SystemExit(f"{path}: {problem}")


def _text(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        stop(path, f"{error.strerror}. Check the path.")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        stop(path, "this is a workbook or an archive, not text. Save or unpack it as CSV.")
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:100]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    # The columns that are read hold only ASCII, which every code page spells alike.
    return data.decode(encoding, errors="replace").rstrip("\x1a")


def _cells(path: Path, wanted: Sequence[str]) -> pd.DataFrame:
    """Find the header and the separator. Return the wanted columns as text, by line number."""
    lines = io.StringIO(_text(path), newline=None).readlines()
    keys = [name.casefold() for name in wanted]
    candidates = [
        (
            [cell.strip().casefold() for cell in next(csv.reader([line], delimiter=separator), [])],
            start,
            separator,
        )
        for start, line in enumerate(lines[:30], 1)
        for separator in ",;\t|"
    ]
    if not candidates:
        stop(path, "the file is empty.")
    header, start, separator = max(candidates, key=lambda found: len(set(found[0]) & set(keys)))
    if wrong := [name for name, key in zip(wanted, keys, strict=True) if header.count(key) != 1]:
        stop(path, f"the header must name each of these columns exactly once: {', '.join(wrong)}.")
    places, rows = [header.index(key) for key in keys], {}
    reader = csv.reader(lines[start:], delimiter=separator, skipinitialspace=True)
    for row in reader:
        line, cells = start + reader.line_num, [cell.strip().casefold() for cell in row]
        if not any(cells) or cells == header:
            continue
        if any(cells[len(header) :]) or len(cells) < len(header) - header[::-1].count("") - 1:
            stop(
                path,
                f"line {line} has {len(cells)} cells but the header has {len(header)}. Remove "
                "notes and totals, and quote any value that holds the separator.",
            )
        rows[line] = [cells[place] if place < len(cells) else "" for place in places]
    if not rows:
        stop(path, "there are no rows below the header.")
    return pd.DataFrame.from_dict(rows, orient="index", columns=list(wanted))


def read_table(
    path: str | Path,
    numbers: Sequence[str],
    labels: Sequence[str] = (),
    optional: Sequence[str] = (),
) -> pd.DataFrame:
    """Read these columns, indexed by line number. Only those in `optional` may have blanks.

    Labels are trimmed and put in lower case; yes/no and true/false are read as 1/0.
    """
    cells = _cells(Path(path), [*numbers, *labels])
    blank, values = cells.isin(_BLANK), cells[list(numbers)].replace(_YES_NO)
    # A comma is a decimal mark only if no number has a point, and some number cannot be 1,234.
    every = values.mask(blank, "").stack()
    commas = every[every.str.contains(",")]
    if (
        not every.str.contains(".", regex=False).any()
        and not commas.str.fullmatch(r"-?[1-9]\d{0,2},\d{3}").all()
    ):
        values = values.replace(",", ".", regex=True)
    table = cells.mask(blank)
    for name in numbers:
        table[name] = pd.to_numeric(values[name].str.replace("−", "-"), errors="coerce")
        if (wrong := ~np.isfinite(table[name]) & ~blank[name]).any():
            line = wrong.idxmax()
            stop(
                path,
                f"line {line} has {cells.loc[line, name]!r} in column {name}, which is not a "
                "number. Use one decimal mark throughout, and no thousands separator, unit or "
                "totals row.",
            )
    for name in cells.columns.difference(optional):
        if blank[name].any():
            stop(path, f"line {blank[name].idxmax()} has no value in column {name}. Fill it in.")
    return table
