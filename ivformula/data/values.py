"""A column of any dtype to float64 numbers or to labels. Text is converted only where it is unambiguous."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Sequence
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types

from ivformula.algebra.rows import Array, Labels
from ivformula.errors import DataError, warn

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_PADDED_CODE = re.compile(r"0\d+")
# Digits dressed with separators, signs, currencies, per cent or a spreadsheet's quotes.
_DRESSED_NUMBER = re.compile(
    r"""[-+(\u2212$\u20ac\u00a3\u00a5<>='"\s]*[.,]?\d[\d.,'\u2019_\s]*([eE][+-]?\d+)?[-%)$\u20ac\u00a3"\s]*"""
)

# A column as the formula will use it.
Values: TypeAlias = Array | Labels | pd.Series


def is_numeric(series: pd.Series) -> bool:
    dtype = series.dtype
    if isinstance(dtype, np.dtype):
        return dtype.kind in "biuf"
    return (types.is_numeric_dtype(dtype) or types.is_bool_dtype(dtype)) and dtype.kind != "c"


def numbers_or_labels(series: pd.Series, name: str) -> Array | Labels:
    """Read a bare term: numbers stay numbers, and text and categoricals are factors."""
    if is_numeric(series):
        return _floats(series)
    check_usable(series, name)
    labels = _factorise(series, name)
    if isinstance(series.dtype, pd.CategoricalDtype) or "dictionary" in str(series.dtype):
        return _checked(labels)
    converted = _convert_text(compact(labels))
    return _checked(labels) if converted is None else converted


def check_usable(series: pd.Series, name: str) -> None:
    """Refuse dates and complex numbers as bare terms."""
    if series.dtype.kind in "mMc" or isinstance(series.dtype, pd.PeriodDtype):
        raise DataError(f"{name} has dtype {series.dtype}. Convert it to real numbers, or write C({name}).")


def spells_numbers(levels: pd.Index, name: str) -> bool:
    """Whether distinct values are all numbers; an error if that is in doubt."""
    return all(map(_is_plain_number, levels)) or _convert_text(Labels(name, levels, np.arange(len(levels)))) is not None


def try_numbers(series: pd.Series, name: str) -> Array | None:
    """Read a column that arithmetic is done on; None if it holds anything but numbers."""
    if is_numeric(series):
        return _floats(series)
    return None if series.dtype.kind in "mMc" else _convert_text(compact(_factorise(series, name)))


def as_numbers(series: pd.Series, name: str) -> Array:
    values = try_numbers(series, name)
    if values is None:
        raise DataError(f"{name} must hold numbers, but holds values such as {series.dropna().iloc[0]!r}.")
    return values


def as_labels(series: pd.Series, name: str) -> Labels:
    """Read a grouping. Levels are sorted, or in a categorical's order; a missing row has the code -1."""
    return _checked(_factorise(series, name))


def missing_rows(values: Values) -> Array | None:
    """Which rows are missing, or None if none is."""
    if isinstance(values, Labels):
        return values.row_codes < 0 if values.row_codes.min(initial=0) < 0 else None
    missing = np.asarray(pd.isna(values))
    return missing if missing.any() else None


def all_finite(values: Array) -> bool:
    # One read of the column settles the common case.
    return math.isfinite(np.vdot(values, values)) or bool(np.isfinite(values).all())


def select(values: Values, keep: Array | None) -> Values:
    """Some rows, without the levels that only other rows have."""
    if isinstance(values, Labels):
        return select_labels(values, keep)
    if keep is None:
        return values
    return values.iloc[keep] if isinstance(values, pd.Series) else values[keep]


def select_labels(labels: Labels, keep: Array | None) -> Labels:
    return compact(labels if keep is None else Labels(labels.name, labels.levels, labels.row_codes[keep]))


def compact(labels: Labels) -> Labels:
    """Drop unused levels."""
    used = np.zeros(len(labels) + 1, dtype=bool)
    used[labels.row_codes] = True
    if used[:-1].all():
        return labels
    recode = np.append(np.cumsum(used[:-1]) - 1, -1)
    return Labels(labels.name, labels.levels[used[:-1]], recode[labels.row_codes])


def cross(parts: Sequence[Labels], name: str) -> Labels:
    """The combinations of several groupings that occur."""
    if len(parts) == 1:
        return Labels(name, parts[0].levels, parts[0].codes)
    codes = np.zeros(len(parts[0].row_codes), dtype=np.int64)
    for part in parts:
        codes = compact(_factorise(pd.Series(codes * len(part) + part.row_codes), name)).row_codes
    example = np.empty(codes.max(initial=-1) + 1, dtype=int)
    example[codes] = np.arange(len(codes))
    levels = pd.MultiIndex(
        [part.levels for part in parts],
        [part.row_codes[example] for part in parts],
        names=[part.name for part in parts],
        verify_integrity=False,
    )
    return Labels(name, levels, codes)


def _floats(series: pd.Series) -> Array:
    if isinstance(series.dtype, np.dtype):
        return np.asarray(series.values, dtype=float)
    return series.to_numpy(dtype=float, na_value=np.nan)


def _factorise(series: pd.Series, name: str) -> Labels:
    if "dictionary" in str(series.dtype):
        series = series.array.__arrow_array__().to_pandas()
    if isinstance(series.dtype, pd.CategoricalDtype):
        return Labels(name, series.cat.categories, series.cat.codes.to_numpy(dtype=np.intp))
    if isinstance(series.dtype, np.dtype) and series.dtype.kind == "i" and len(series):
        integers = series.to_numpy()
        low, high = int(integers.min()), int(integers.max())
        if high - low <= 2 * len(integers):
            return compact(Labels(name, pd.Index(np.arange(low, high + 1)), np.subtract(integers, low, dtype=np.intp)))
    if series.dtype == np.float16:
        series = series.astype(float)
    try:
        codes, levels = pd.factorize(series, sort=True)
    except TypeError as error:
        raise DataError(f"{name} holds values that cannot be ordered as levels: {error}.") from None
    if levels.dtype.kind == "f" and levels.dtype != np.float64:
        # A nullable or Arrow column may hold NaN beside its own missing value.
        return _without(Labels(name, levels, codes), np.isnan(levels.to_numpy(dtype=float)))
    return Labels(name, levels, codes)


def _without(labels: Labels, unwanted: Array) -> Labels:
    """Treat some levels as missing."""
    codes = np.where(np.append(unwanted, True)[labels.row_codes], -1, labels.row_codes)
    return compact(Labels(labels.name, labels.levels, codes))


def _checked(labels: Labels) -> Labels:
    """Blank text is missing; levels that look the same but are not are refused."""
    if labels.levels.dtype.kind not in "OU":
        return labels
    levels = labels.levels.tolist()
    if any(isinstance(level, str) and not level.strip() for level in levels):
        labels = _without(labels, np.array([not str(level).strip() for level in levels]))
        levels = labels.levels.tolist()
    seen: dict[str, Any] = {}
    for level in levels:
        if (twin := seen.setdefault(str(level).strip(), level)) is not level:
            raise DataError(
                f"{labels.name} holds both {twin!r} and {level!r}. If they are one level, clean the column "
                "with .astype(str).str.strip()."
            )
    return labels


def _convert_text(labels: Labels) -> Array | None:
    """The numbers that the levels spell, None if they are words, and an error if that is in doubt."""
    levels = [level.strip() if isinstance(level, str) else level for level in labels.levels.tolist()]
    is_text = [isinstance(level, str) for level in levels]
    plain = np.array([_is_plain_number(level) for level in levels], dtype=bool)
    if plain.all():
        if any(level for level, text in zip(levels, is_text, strict=True) if text):
            warn(f"{labels.name} is text and was read as numbers. For a factor, write C({labels.name}).")
        return np.array([*(np.nan if level == "" else float(level) for level in levels), np.nan])[labels.row_codes]
    numeric = np.array(
        [bool(level != "" and (ok or _is_dressed(level))) for level, ok in zip(levels, plain, strict=True)]
    )
    rows = np.bincount(labels.row_codes[labels.row_codes >= 0], minlength=len(levels))
    if 2 * numeric.sum() >= len(levels) or 2 * rows[numeric].sum() >= rows.sum():
        raise DataError(
            f"{labels.name} looks numeric but holds the text {levels[int(np.argmin(plain))]!r}. Read the file "
            f"with na_values, thousands or decimal, or use pd.to_numeric; for a factor, write C({labels.name})."
        )
    return None


def _is_plain_number(level: Any) -> bool:
    if isinstance(level, str):
        return not level or bool(_NUMBER.fullmatch(level) and not _PADDED_CODE.fullmatch(level))
    return isinstance(level, numbers.Real | Decimal | np.bool_)


def _is_dressed(level: Any) -> bool:
    return isinstance(level, str) and bool(_DRESSED_NUMBER.fullmatch(level))
