"""Tables with named columns, from any library or file."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, cast

import pandas as pd

from pmcore._data.cells import show, show_some
from pmcore._data.labels import plain
from pmcore._data.stores import MISSING

if TYPE_CHECKING:
    import polars


@dataclass(frozen=True)
class Table:
    """Named columns, fetched one at a time so that no table is ever converted whole."""

    names: pd.Index
    column: Callable[[int], pd.Series]
    index: pd.Index
    from_file: bool = False
    unlabelled: bool = False

    @classmethod
    def from_pandas(cls, frame: pd.DataFrame, *, from_file: bool = False) -> "Table":
        """Wrap a pandas DataFrame."""
        return cls(plain(frame.columns), lambda j: frame.iloc[:, j], frame.index, from_file)

    @classmethod
    def from_polars(cls, frame: "polars.DataFrame") -> "Table":
        """Wrap a polars DataFrame, without needing pyarrow."""

        def column(position: int) -> pd.Series:
            values = frame.to_series(position)
            if str(values.dtype) == "UInt8":
                values = values.fill_null(MISSING)
            if str(values.dtype).startswith("Enum"):
                labels = cast("polars.Enum", values.dtype).categories.to_list()
                codes = values.to_physical().cast(int).fill_null(-1).to_numpy()
                return pd.Series(pd.Categorical.from_codes(codes, labels, ordered=True))
            return pd.Series(values.to_numpy(), copy=False)

        return cls(pd.Index(frame.columns), column, pd.RangeIndex(frame.height))

    def matches(self, name: Hashable) -> list[int]:
        """Return the positions of a name, ignoring case and spaces if that is the only way."""
        if name in self.names:
            return self.names.get_indexer_for([name]).tolist()
        wanted = str(name).strip().casefold()
        return [j for j, n in enumerate(self.names) if str(n).strip().casefold() == wanted]

    def find(self, name: Hashable, option: str) -> int:
        """Return the position of the one column that an option names."""
        found = self.matches(name)
        if len(found) != 1:
            raise ValueError(
                f"{option}= needs one column named {show(name)}, but there are {len(found)}. "
                f"The columns are {show_some(self.names, 12)}."
            )
        return found[0]
