"""How one variable becomes columns: its levels and contrasts, fixed on the sample for use on any rows."""

from __future__ import annotations

import inspect
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ivformula.algebra.rows import Array, Labels
from ivformula.data.evaluate import Categories, Numbers
from ivformula.data.variables import Variable
from ivformula.errors import DataError, FormulaError, TooLargeError, listing

MAX_COLUMNS = 12_000
MAX_CONTRAST_LEVELS = 1_000


@dataclass(frozen=True, eq=False)
class Contrast:
    """Column names, and a sparse matrix with a row for each level, or for each column of a number."""

    names: tuple[str, ...]
    matrix: Any = None


@dataclass(frozen=True, eq=False)
class Encoding:
    """A factor has `levels`, and a `reduced` coding for where its constant is spanned already."""

    variable: Variable
    full: Contrast
    reduced: Contrast | None = None
    levels: pd.Index | None = None

    @classmethod
    def of(cls, variable: Variable, values: Numbers | Categories, nobs: float) -> Encoding:
        if isinstance(values, Numbers):
            return cls(variable, Contrast(tuple(values.columns)))
        if variable.code is None:
            # Once a factor, always a factor, even where new rows hold only levels that look like numbers.
            variable = replace(variable, inputs={"": (variable.inputs[""][0], "labels")})
        levels = values.labels.levels
        if len(levels) > MAX_COLUMNS or len(levels) > max(0.9 * nobs, 200):
            raise TooLargeError(
                f"{variable.label} has {len(levels):,} levels in {nobs:,.0f} rows; the limit is {MAX_COLUMNS:,}, "
                "and nine tenths of the rows. If it is continuous, enter it as a number; if not, absorb it: "
                "`y ~ w | effect | x ~ z`."
            )
        if values.order is not None:
            order = pd.Index(list(values.order))
            if len(unlisted := levels[order.get_indexer(levels) < 0]):
                raise DataError(f"{variable.label} does not list these levels of the data: {listing(unlisted)}.")
            levels = order[levels.get_indexer(order) >= 0]
        full, reduced = (_contrast(variable.label, values.contrasts, levels, flag) for flag in (False, True))
        return cls(variable, full, reduced, levels)

    def contrast(self, reduced: bool) -> Contrast:
        return self.reduced if reduced and self.reduced else self.full

    def encode(self, values: Numbers | Categories) -> Array | list[Array]:
        """A factor's codes in terms of `levels`, or a number's columns."""
        if isinstance(values, Numbers) != (self.levels is None):
            was, now = ("numeric", "text") if self.levels is None else ("a factor", "numeric")
            raise DataError(f"{self.variable.label} is {was} in the fitted rows but {now} in others. Give it one type.")
        if isinstance(values, Numbers):
            return list(values.columns.values())
        return recode(values.labels, self.levels)


def recode(labels: Labels, levels: pd.Index) -> Array:
    """Codes in terms of the fitted levels."""
    if labels.levels is levels:
        return labels.row_codes
    place = levels.get_indexer(labels.levels)
    if np.any(place < 0):
        unseen = listing(map(repr, labels.levels[place < 0].tolist()))
        raise DataError(f"{labels.name} has levels that the fit did not see: {unseen}. Drop or recode those rows.")
    return place[labels.row_codes]


def _contrast(label: str, scheme: Any, levels: pd.Index, reduced: bool) -> Contrast:
    from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

    listed = levels.tolist()
    if reduced and len(listed) == 1:
        return Contrast((), sparse.csr_matrix((1, 0)))
    if len(listed) > MAX_CONTRAST_LEVELS and not (scheme is None or isinstance(scheme, TreatmentContrasts)):
        raise TooLargeError(
            f"{label} has over {MAX_CONTRAST_LEVELS:,} levels, too many for contrasts. Use the default."
        )
    try:
        if scheme is None:
            scheme = TreatmentContrasts()
        elif inspect.isclass(scheme):
            scheme = scheme()
        elif not isinstance(scheme, Contrasts):
            scheme = CustomContrasts(scheme)
        matrix = sparse.csr_matrix(scheme.get_coding_matrix(listed, reduced_rank=reduced, sparse=True), dtype=float)
        fields = scheme.get_coding_column_names(listed, reduced_rank=reduced)
        if matrix.shape != (len(listed), len(fields)):
            raise ValueError("they need a row for each level")
    except (ValueError, TypeError, IndexError) as error:
        raise FormulaError(f"The contrasts of {label} do not fit its levels ({listing(listed)}): {error}") from None
    pattern = scheme.get_factor_format(listed, reduced_rank=reduced)
    return Contrast(tuple(pattern.format(name=label, field=field) for field in fields), matrix)
