"""A data frame that prints all of its columns."""

from typing import Any

import pandas as pd


class WideFrame(pd.DataFrame):
    """Wraps where pandas would put "..." in place of the intervals.

    What is derived or unpickled from it is a plain frame, but for its rounded copy.
    """

    def __repr__(self) -> str:
        rows = {name: pd.get_option(f"display.{name}") for name in ("max_rows", "min_rows")}
        style = pd.get_option("display.float_format") or "{:.4g}".format
        return self.to_string(line_width=pd.get_option("display.width"), float_format=style, **rows)

    def round(self, *args: Any, **kwargs: Any) -> "WideFrame":
        """Round, as pandas does."""
        return WideFrame(super().round(*args, **kwargs))

    def __reduce_ex__(self, protocol: Any) -> Any:
        return pd.DataFrame, (), self.__getstate__()
