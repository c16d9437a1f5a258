"""Wording of errors, and delivery of warnings to the user and to the summary."""

import difflib
import inspect
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np

from skmrt._typing import Array
from skmrt.exceptions import SkmrtWarning

T = TypeVar("T")
ErrorT = TypeVar("ErrorT", bound=Exception)
_FEWEST_ROWS = 50  # a halving search starts from about 10 rows, and then takes 30
TOO_FEW_ROWS = (
    "Check the filter or the file that it came from. If a halving search drew them, set its "
    "min_resources to some thousands of rows, or make a learner's parameter its resource."
)

# Context variables, because `warnings.catch_warnings` is not safe in the threads of a cluster.
_logs: ContextVar[tuple[list[str], ...]] = ContextVar("logs", default=())
_muted: ContextVar[tuple[type[SkmrtWarning], ...]] = ContextVar("muted", default=())
_notes: ContextVar[list[str] | None] = ContextVar("notes", default=None)


def add_to_logs(messages: Iterable[str]) -> None:
    """Add warnings that have been issued already to every open log."""
    for log in _logs.get():
        log.extend(messages)


def warn(message: str, category: type[SkmrtWarning]) -> None:
    """Warn at the first frame outside skmrt, and add the message to every open log."""
    add_to_logs([message])
    if issubclass(category, _muted.get()):
        return
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("skmrt."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def muting(*categories: type[SkmrtWarning]) -> Iterator[None]:
    """Log some kinds of warning without issuing them."""
    muted = _muted.set((*_muted.get(), *categories))
    try:
        yield
    finally:
        _muted.reset(muted)


@contextmanager
def logged_warnings(mute: bool = False) -> Iterator[list[str]]:
    """Collect the messages of skmrt's warnings; with `mute`, do not also issue them."""
    log: list[str] = []
    logs = _logs.set((*_logs.get(), log))
    try:
        with muting(SkmrtWarning) if mute else nullcontext():
            yield log
    finally:
        _logs.reset(logs)


def remembered(cache: dict[Any, Any], key: Hashable, make: Callable[[], T]) -> T:
    """Make something once. Each later fit that shares it logs its warnings too."""
    if key in cache:
        add_to_logs(cache[key][1])
    else:
        with logged_warnings() as log:
            cache[key] = (make(), log)
    return cache[key][0]


def note(sentence: str) -> None:
    """Tell the summary something that is worth knowing, but is no cause for a warning."""
    if (notes := _notes.get()) is not None and sentence not in notes:
        notes.append(sentence)


@contextmanager
def logged_notes() -> Iterator[list[str]]:
    """Collect the notes of one fit."""
    notes: list[str] = []
    earlier = _notes.set(notes)
    try:
        yield notes
    finally:
        _notes.reset(earlier)


@contextmanager
def unlogged() -> Iterator[None]:
    """Keep warnings out of the open logs, as those of a search's other candidates."""
    logs = _logs.set(())
    try:
        yield
    finally:
        _logs.reset(logs)


@contextmanager
def silenced() -> Iterator[None]:
    """Discard what a side calculation says, which is not about the user's analysis."""
    with unlogged(), muting(SkmrtWarning), logged_notes():
        yield


def plain(value: Any) -> Any:
    """Turn a numpy scalar into the Python one, which prints as the user typed it."""
    is_date = isinstance(value, np.datetime64 | np.timedelta64)
    return value.item() if isinstance(value, np.generic) and not is_date else value


def listing(values: Iterable[Any], most: int = 8) -> str:
    """Quote the first few values."""
    items = list(values)
    shown = ", ".join(repr(plain(item)) for item in items[:most])
    return shown + (f" and {len(items) - most:,} more" if len(items) > most else "")


def suggestion(typed: Any, choices: Iterable[Any]) -> str:
    """Return " Did you mean ...?" for the nearest choice, or nothing if none is near."""
    by_text = {str(choice).casefold(): choice for choice in choices}
    near = difflib.get_close_matches(str(typed).casefold(), by_text, n=1, cutoff=0.5)
    return f" Did you mean {plain(by_text[near[0]])!r}?" if near else ""


def unless_tiny(n_rows: int, fix: str) -> str:
    """Return the usual fix for a study or an arm with no rows, unless X has hardly any."""
    return fix if n_rows >= _FEWEST_ROWS else f"X has only {n_rows} rows. {TOO_FEW_ROWS}"


def counted(n: int, noun: str) -> str:
    """Write a number with its noun."""
    return f"1 {noun}" if n == 1 else f"{n:,} {noun}s"


def count_rows(positions: Array) -> str:
    """Say how many rows are meant and where the first one is."""
    if len(positions) == 1:
        return f"1 row (at position {positions[0]})"
    return f"{len(positions):,} rows (the first at position {positions.min()})"


def about_columns(error: ErrorT, columns: Iterable[Any]) -> ErrorT:
    """Record which columns, of X or of a design, an error is about."""
    vars(error)["columns"] = tuple(columns)
    return error


def columns_of(error: BaseException) -> tuple[str, ...]:
    """Return what `about_columns` recorded."""
    return vars(error).get("columns", ())


@contextmanager
def reading_column(name: str) -> Iterator[None]:
    """Record that any complaint about the input is about this column."""
    try:
        yield
    except (TypeError, ValueError) as error:
        about_columns(error, [name])
        raise
