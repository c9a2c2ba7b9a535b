"""statsmodels' `model.data`, with the arrays made only when something asks for them."""

from functools import cached_property, lru_cache
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.data import ModelData, PandasData

from ivformula.algebra.rows import Array
from ivformula.design.design import Design


class Data(PandasData):
    def __init__(self, design: Design, names: list[str]) -> None:
        self._design, self._names = design, names

    @cached_property
    def xnames(self) -> list[str]:
        return list(self._names)

    @cached_property
    def ynames(self) -> str:
        return self._design.outcome

    @property
    def const_idx(self) -> int | None:
        has_intercept = self._design.system.intercept and self._reported[np.argmin(self._design.order)]
        return int(np.argmin(self._design.order)) if has_intercept else None

    @property
    def _reported(self) -> Array:
        """Which regressors have a coefficient: all, unless a local effect is reported alone.

        This cannot go by their names, which the user may have changed.
        """
        design = self._design
        return (design.order >= design.system.n_controls) | (len(self._names) >= len(design.order))

    @property
    def row_labels(self) -> pd.Index | None:
        return getattr(self._design.sample, "index", None) if self._design.labelled else None

    @property
    def frame(self) -> Any:
        table = getattr(getattr(self._design.sample, "frame", None), "table", None)
        return table.copy(deep=False) if isinstance(table, pd.DataFrame) else table

    @property
    def endog(self) -> Array | None:
        columns = self.columns(np.array([-1]), "endog")
        return None if columns is None else columns[:, 0]

    @property
    def exog(self) -> Array | None:
        design = self._design
        return self.columns(design.system.regressors[design.order][self._reported], "exog")

    @property
    def orig_endog(self) -> pd.Series | None:
        return None if self._design.sample is None else pd.Series(self.endog, self.row_labels, name=self.ynames)

    @property
    def orig_exog(self) -> pd.DataFrame | None:
        names = list(compress(self._design.regressors, self._reported))
        return None if self._design.sample is None else pd.DataFrame(self.exog, self.row_labels, names)

    def columns(self, columns: Array, purpose: str) -> Array | None:
        system = self._design.system
        return None if system.data is None else system.observed(columns, purpose).T

    def wrap_output(self, obj: Array | None, how: str = "columns", names: list[str] | None = None) -> Any:
        if obj is None or not self._design.labelled:
            return obj
        if how == "columns" and obj.ndim == 1:
            return pd.Series(obj, _index(tuple(self.param_names)).view(), copy=True)
        return ModelData.wrap_output(self, obj, how, names)


@lru_cache(maxsize=64)
def _index(names: tuple[str, ...]) -> pd.Index:
    """Building an index of strings takes a tenth as long as a small fit."""
    return pd.Index(names)
