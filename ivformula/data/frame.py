"""One view of pandas, polars and pyarrow tables and of dicts, safe from later edits by the caller."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ivformula.algebra.rows import Array
from ivformula.errors import DataError, counted, suggestion

_PANDAS_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def library_of(data: Any) -> str:
    return type(data).__module__.partition(".")[0]


@dataclass(frozen=True, eq=False)
class Frame:
    """A table's columns by name. `added` holds arrays that a formula took from the caller's scope."""

    table: Any
    added: dict[str, pd.Series] = field(default_factory=dict)

    @classmethod
    def of(cls, data: Any) -> Frame:
        if isinstance(data, pd.DataFrame):
            # While this shallow copy lives, pandas 3 copies a column before the caller writes to it.
            return cls(data.copy(deep=False))
        if library_of(data) == "polars" and hasattr(data, "get_column"):
            return cls(data.clone())
        if library_of(data) == "pyarrow" and hasattr(data, "column_names"):
            return cls(data)
        if isinstance(data, np.ndarray) and data.dtype.names:
            data = {name: data[name] for name in data.dtype.names}
        if not isinstance(data, Mapping):
            raise DataError(
                "The data must be a pandas, polars or pyarrow table, or a dict of arrays; "
                f"got {type(data).__name__}. A lazy table must be collected first."
            )
        return cls(_from_mapping(data))

    def __len__(self) -> int:
        return len(self.table)

    @property
    def index(self) -> pd.Index:
        return self.table.index if isinstance(self.table, pd.DataFrame) else pd.RangeIndex(len(self))

    @cached_property
    def keys(self) -> dict[str, Any]:
        """The table's own key for each name. Named index levels count as columns."""
        levels = [name for name in self.index.names if name is not None]
        return {str(key): key for key in (*levels, *self._own, *self.added)}

    @cached_property
    def _own(self) -> list[Any]:
        return self.table.column_names if library_of(self.table) == "pyarrow" else _listed(self.table.columns)

    def check(self, name: str) -> None:
        if name not in self.keys:
            raise DataError(f"There is no column {name!r}. {_hint(name, self.keys)}")

    def column(self, name: str) -> pd.Series:
        self.check(name)
        key, own = self.keys[name], self._own
        if name in self.added:
            return self.added[name]
        if own.count(key) > 1:
            raise DataError(f"{own.count(key)} columns are named {name!r}. Rename or drop all but one.")
        if key not in own:
            return pd.Series(self.index.get_level_values(key))
        if isinstance(self.table, pd.DataFrame):
            return self.table[key] if _PANDAS_COPIES_ON_WRITE else self.table[key].copy()
        if library_of(self.table) == "pyarrow":
            return self.table.column(key).to_pandas().copy()
        column = self.table.get_column(key)
        if type(column.dtype).__name__ == "Enum":
            return pd.Series(pd.Categorical(column.to_list(), categories=column.dtype.categories.to_list()))
        return pd.Series(column.to_numpy(), copy=True)

    def with_column(self, name: str, values: Any) -> Frame:
        return replace(self, added={**self.added, name: self.line_up(values, name, None, absent_ok=True)})

    def line_up(
        self, values: Any, what: str, positions: Array | None, subset: Array | None = None, absent_ok: bool = False
    ) -> pd.Series:
        """A column's name or given values, on the rows at `positions`.

        A Series is matched by its index. Other values have one entry for each row of the table, of its
        `subset`, or of those at `positions`.
        """
        if isinstance(values, str):
            return take(self.column(values), positions)
        if isinstance(values, pd.Series) and isinstance(self.table, pd.DataFrame):
            return self._by_index(values, what, positions, absent_ok).copy()
        if library_of(values) in ("polars", "pyarrow"):
            values = np.asarray(values)
        if np.ndim(values) != 1:
            raise DataError(f"{what} must be a column's name or one value for each row.")
        series = pd.Series(values, copy=True)
        if len(series) == len(self):
            return take(series, positions)
        if positions is not None and len(series) == len(positions):
            return series
        if positions is not None and subset is not None and len(series) == len(subset):
            place = np.empty(len(self), dtype=int)
            place[subset] = np.arange(len(subset))
            return take(series, place[positions])
        used = "" if positions is None else f", of which {len(positions):,} are used"
        raise DataError(f"{what} has {counted(len(series), 'value')}, but the data have {len(self):,} rows{used}.")

    def _by_index(self, values: pd.Series, what: str, positions: Array | None, absent_ok: bool) -> pd.Series:
        if values.index.equals(self.index):
            return take(values, positions)
        wanted = self.index if positions is None else self.index[positions]
        if values.index.equals(wanted):
            return values
        if not (values.index.is_unique and self.index.is_unique):
            raise DataError(f"{what} cannot be matched to the rows, as index labels repeat. Pass an array.")
        found = values.index.get_indexer(wanted)
        if (absent := int(np.sum(found < 0))) and not (absent_ok and absent < len(wanted)):
            raise DataError(
                f"{what} is matched by its index, which lacks {counted(absent, 'used row')}, such as "
                f"{wanted[found < 0][0]!r}. To match by position, pass an array."
            )
        return values.reindex(wanted)

    def to_pandas(self) -> pd.DataFrame:
        if isinstance(self.table, pd.DataFrame):
            return self.table
        return pd.DataFrame({name: self.column(name) for name in self.keys if name not in self.added})


def _listed(names: Any) -> list[Any]:
    return names.tolist() if isinstance(names, pd.Index) else list(names)


def take(series: pd.Series, positions: Array | None) -> pd.Series:
    return series if positions is None else series.iloc[positions]


def _from_mapping(data: Mapping[Any, Any]) -> pd.DataFrame:
    lengths = {name: len(values) for name, values in data.items() if np.ndim(values)}
    for name, length in lengths.items():
        if np.ndim(data[name]) > 1:
            raise DataError(f"{name!r} has more than one dimension. Give each of its columns a name.")
        if length != (expected := next(iter(lengths.values()))):
            raise DataError(f"{name!r} has {counted(length, 'value')}, but the first column has {expected:,}.")
    return pd.DataFrame(dict(data), index=None if lengths else [0], copy=True)


def _hint(name: str, names: Mapping[str, Any]) -> str:
    """Say what is near; a file read with the wrong options has telltale names."""
    for header in names:
        for separator in ";\t|,":
            if name in (part.strip(" \"'") for part in header.split(separator)) and separator in header:
                return f"The columns seem to have been read as one: read the file with sep={separator!r}."
    hint = suggestion(name, names)
    if hint.startswith("Choose") and (len(names) == 1 or any(n.startswith("Unnamed: ") for n in names)):
        hint += " If lines stand above the file's header, read it with skiprows; check its encoding too."
    return hint
