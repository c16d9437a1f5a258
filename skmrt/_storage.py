"""Pickles name internals by a tag, so that those are free to move.

A tag is part of the stored format: never change or reuse one. A field that is added to a stored
class needs a default on the class, which older pickles then fall back on.
"""

import re
from collections.abc import Callable
from functools import update_wrapper
from typing import Any, TypeVar

from skmrt._messages import warn
from skmrt.exceptions import VersionWarning

VERSION = "0.5.0"
TAGGED: dict[str, Any] = {}
T = TypeVar("T")


def restore(tag: str) -> Any:
    """Return a stored function, or an empty instance of a stored class. Pickles name this."""
    if tag not in TAGGED:
        raise ValueError(f"The pickle holds a {tag!r}, from a later skmrt. Upgrade to open it.")
    found = TAGGED[tag]
    return object.__new__(found) if isinstance(found, type) else found


class _Function:
    """A function that pickles as its tag."""

    def __init__(self, function: Callable[..., Any], tag: str) -> None:
        update_wrapper(self, function)
        self._function, self._tag = function, tag

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._function(*args, **kwargs)

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (self._tag,)


def stored(tag: str) -> Callable[[T], T]:
    """Mark a class or function that fitted estimators hold."""

    def register(value: Any) -> Any:
        assert tag not in TAGGED, tag
        if isinstance(value, type):

            def reduce(self: Any, protocol: int) -> Any:
                if type(self) is not value:  # a subclass is not covered by the tag
                    return object.__reduce_ex__(self, protocol)
                return restore, (tag,), self.__getstate__()

            value.__reduce_ex__ = reduce  # type: ignore[assignment, method-assign]
        TAGGED[tag] = value if isinstance(value, type) else _Function(value, tag)
        return TAGGED[tag]

    return register


def check_version(written_by: str | None) -> None:
    """Warn of a pickle from a later version. The first release recorded none."""
    ours, theirs = ([int(n) for n in re.findall(r"\d+", v or "")] for v in (VERSION, written_by))
    if theirs > ours:
        warn(
            f"This estimator was pickled by skmrt {written_by}, and {VERSION} may misread it. "
            "Upgrade skmrt, or fit it again.",
            VersionWarning,
        )
