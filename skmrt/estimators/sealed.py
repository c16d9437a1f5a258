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


def seal_learners(state: dict[str, Any]) -> dict[str, Any]:
    """Move an estimator's fitted learners, and the scorer that holds them, to `_sealed`."""
    names = [name for name in state if name.endswith("_model_")]
    if not names:
        return state
    inside = {name: state[name] for name in (*names, "_scorer")}
    try:
        sealed = Sealed.of(inside)
    except (pickle.PicklingError, TypeError):  # cloudpickle or deepcopy may still manage
        return state
    return {name: state[name] for name in state if name not in inside} | {"_sealed": sealed}


def open_learners(state: dict[str, Any], estimator: str) -> dict[str, Any]:
    """Undo `seal_learners`, or warn and leave the learners sealed."""
    if "_sealed" not in state:
        return state
    try:
        inside = state["_sealed"].open()
    except Exception as error:  # a learner's own code may raise anything
        warn(
            f"The fitted learners of this {estimator} did not open ({error!r}). Its results and "
            "predictions are whole, but it has no score and no attribute that ends in _model_. "
            f"{REOPEN}",
            VersionWarning,
        )
        return state
    return {name: state[name] for name in state if name != "_sealed"} | inside
