"""The limit on the width of a design."""

from skmrt._messages import about_columns

MOST_COLUMNS = 2000


class TooWide(ValueError):
    """A design would not fit in memory, or would take minutes to build."""


def check_width(n_columns: int, what: str, detail: str = "", widest: str | None = None) -> None:
    """Refuse a design too wide to build."""
    if n_columns > MOST_COLUMNS:
        error = TooWide(
            f"{what} would have {n_columns:,} columns, more than the limit of {MOST_COLUMNS:,}."
            f"{detail} Use fewer terms or levels, and leave out ids and free text."
        )
        raise about_columns(error, [] if widest is None else [widest])
