"""Fitted learners are pickled inside the pickle, so that the results open even where they do not.

A tree that one scikit-learn fitted cannot always be read by the next.
"""

import io
import pickle
from dataclasses import dataclass
from types import FunctionType
from typing import Any, Self

from skmrt._messages import warn
from skmrt._storage import stored
from skmrt.exceptions import VersionWarning

REOPEN = "Open the pickle under the scikit-learn that stored it, or fit again."


class _Sealer(pickle.Pickler):
    """Leave our names, and code that cannot be imported, to the outer pickler.

    That may be cloudpickle, which stores such code itself.
    """

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, protocol=5)
        self.outside: dict[Any, int] = {}

    def persistent_id(self, value: Any) -> int | None:
        if not isinstance(value, type | FunctionType):
            return None
        is_ours = str(value.__module__).partition(".")[0] == "skmrt"
        is_users_own = value.__module__ == "__main__" or "<" in value.__qualname__
        if is_ours or is_users_own:
            return self.outside.setdefault(value, len(self.outside))
        return None


class _Opener(pickle.Unpickler):
    def __init__(self, sealed: "Sealed") -> None:
        super().__init__(io.BytesIO(sealed.pickled))
        self._outside = sealed.outside

    def persistent_load(self, place: int) -> Any:
        return self._outside[place]


@stored("Sealed")
@dataclass(frozen=True, eq=False, repr=False)
class Sealed:
    """Some attributes of an estimator, as a pickle of their own."""

    pickled: bytes
    outside: list[Any]

    @classmethod
    def of(cls, attributes: dict[str, Any]) -> Self:
        """Seal the attributes."""
        sealer = _Sealer(file := io.BytesIO())
        sealer.dump(attributes)
        return cls(file.getvalue(), list(sealer.outside))

    def open(self) -> dict[str, Any]:
        """Return the attributes."""
        return _Opener(self).load()

    def __repr__(self) -> str:
        return "<a stored learner that did not open>"


def _sealed(attributes: dict[str, Any]) -> Sealed | None:
    try:
        return Sealed.of(attributes)
    except Exception:  # a learner's own code may raise anything, and cloudpickle may still manage
        return None


def seal_learners(state: dict[str, Any]) -> dict[str, Any]:
    """Seal an estimator's fitted learners with the scorer that holds them, and each one given."""
    state = dict(state)
    fitted = [name for name in state if name.endswith("_model_")]
    if fitted and (sealed := _sealed({name: state[name] for name in (*fitted, "_scorer")})):
        state = {name: state[name] for name in state if name not in (*fitted, "_scorer")}
        state["_sealed"] = sealed
    # A parameter may be fitted too, as a frozen learner is. Each is sealed alone and in its own
    # place, so that one which does not open is never mistaken for the default.
    for name, value in state.items():
        if name.endswith("_model") and hasattr(value, "fit"):
            state[name] = _sealed({name: value}) or value
    return state


def open_learners(state: dict[str, Any], estimator: str) -> dict[str, Any]:
    """Undo `seal_learners`. Warn of whatever does not open, and leave it sealed."""
    opened: dict[str, Any] = {}
    errors = []
    for name, value in state.items():
        try:
            opened |= value.open() if isinstance(value, Sealed) else {name: value}
        except Exception as error:  # a learner's own code may raise anything
            opened[name] = value
            errors.append(error)
    if errors:
        warn(
            f"The fitted learners of this {estimator} did not open ({errors[0]!r}). Any results "
            "and predictions are whole, but it may lack its score, its attributes that end in "
            f"_model_, and a fitted learner that it was given. {REOPEN}",
            VersionWarning,
        )
    return opened
