"""What a formula needs of the data. `skmrt.inputs` supplies both."""

from typing import Any, Protocol

from skmrt._typing import Array


class ColumnNames(Protocol):
    """The names that a formula may use."""

    names: list[str]

    def require(self, name: str, argument: str) -> None:
        """Raise unless exactly one column has this name."""

    def is_boolean(self, name: str) -> bool:
        """Tell whether a column holds true and false."""


class Features(Protocol):
    """The columns' values on some rows."""

    weight: Array | None

    def get(self, name: str, as_category: bool = False) -> Any:
        """Return floats or a Categorical."""

    def is_unmeasured(self, name: str) -> bool:
        """Tell whether a column is missing on all the rows of some study."""

    def __len__(self) -> int: ...
