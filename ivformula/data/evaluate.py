"""Read the columns that variables use, and compute the variables on complete rows."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ivformula.algebra.rows import Array, Labels
from ivformula.data import values as read
from ivformula.data.frame import Frame, take
from ivformula.data.scope import Categorised, transforms
from ivformula.data.variables import Input, Variable
from ivformula.errors import DataError, FormulaError, IVError, TooLargeError, counted

MAX_REPEATED_ROWS = 20_000_000


@dataclass(frozen=True, eq=False)
class Numbers:
    """A numeric variable: its columns by name."""

    columns: dict[str, Array]


@dataclass(frozen=True, eq=False)
class Categories:
    """A factor, with the contrasts and the order of levels that the formula asks for, if any."""

    labels: Labels
    contrasts: Any = None
    order: Any = None


@dataclass(frozen=True, eq=False)
class Inputs:
    """The columns that some variables use, on some rows.

    `missing` marks each incomplete column's gaps among the rows first loaded.
    """

    values: dict[Input, read.Values]
    dtypes: dict[str, Any]
    size: int
    finite: frozenset[Input]
    missing: dict[str, Array]

    @classmethod
    def load(cls, frame: Frame, variables: Iterable[Variable], positions: Array | None = None) -> Inputs:
        wanted = dict.fromkeys(key for variable in variables for key in variable.inputs.values())
        held = {name: take(frame.column(name), positions) for name in dict.fromkeys(name for name, _ in wanted)}
        values = {(name, reading): _read(held[name], name, reading) for name, reading in wanted}
        finite = frozenset(key for key, v in values.items() if isinstance(v, np.ndarray) and read.all_finite(v))
        masks = ((key[0], read.missing_rows(column)) for key, column in values.items() if key not in finite)
        missing = {name: mask for name, mask in masks if mask is not None}
        dtypes = {name: series.dtype for name, series in held.items()}
        return cls(values, dtypes, len(frame) if positions is None else len(positions), finite, missing)

    def select(self, keep: Array | None) -> Inputs:
        values = {key: read.select(column, keep) for key, column in self.values.items()}
        return Inputs(values, self.dtypes, self.size if keep is None else len(keep), self.finite, self.missing)


def _read(series: pd.Series, name: str, reading: str) -> read.Values:
    if reading == "term":
        return read.numbers_or_labels(series, name)
    if reading == "labels":
        return read.as_labels(series, name)
    numbers = read.try_numbers(series, name) if reading == "number" or read.is_numeric(series) else None
    return series if numbers is None else numbers


def evaluate(variable: Variable, inputs: Inputs, counts: Array | None = None) -> Numbers | Categories:
    """Compute a variable. A transform that has yet to learn its state sees each row `counts` times."""
    if variable.code is None:
        column = inputs.values[variable.inputs[""]]
        if isinstance(column, pd.Series):
            column = read.as_labels(column, variable.label)
        elif isinstance(column, np.ndarray) and variable.inputs[""] not in inputs.finite:
            check_finite(variable.label, column)
        return Categories(column) if isinstance(column, Labels) else Numbers({variable.label: column})
    if counts is not None and variable.is_stateful and not variable.state:
        if counts.sum() > MAX_REPEATED_ROWS:
            raise TooLargeError(f"{variable.label} would need {counts.sum():,.0f} repeated rows. Make it a column.")
        _run(variable, inputs.select(np.repeat(np.arange(inputs.size), counts.astype(int))))
    result = _run(variable, inputs)
    if not isinstance(result, Categorised):
        interpreted = _interpret(result, variable.label, inputs.size)
        for name, column in interpreted.columns.items() if isinstance(interpreted, Numbers) else ():
            check_finite(name, column)
        return interpreted
    labels = result.data
    if not isinstance(labels, Labels):
        series = _one_column(_unwrapped(labels), variable.label, inputs.size)
        from_integers = all(inputs.dtypes[name].kind in "iub" for name in variable.columns)
        if from_integers and series.dtype.kind == "f" and np.all(series % 1 == 0):
            series = series.astype(np.int64)
        labels = _complete(read.compact(read.as_labels(series, variable.label)))
    return Categories(labels, result.contrasts, result.levels)


def evaluate_labels(variable: Variable, inputs: Inputs) -> Labels:
    """Compute a variable as a grouping, whatever its type."""
    result = evaluate(variable, inputs)
    if isinstance(result, Categories):
        return result.labels
    if len(result.columns) != 1:
        raise FormulaError(f"{variable.label} has several columns, so it cannot be absorbed.")
    return read.as_labels(pd.Series(next(iter(result.columns.values()))), variable.label)


def check_finite(name: str, values: Array) -> None:
    if not read.all_finite(values):
        bad = values[~np.isfinite(values)]
        raise DataError(
            f"{name} is {bad[0]} on {counted(len(bad), 'row')}. Leave those rows out with subset, or make "
            "it a column with NaN on them."
        )


def _run(variable: Variable, inputs: Inputs) -> Any:
    from formulaic.utils.stateful_transforms import stateful_eval

    names = {**transforms(), **variable.scope}
    for identifier, key in variable.inputs.items():
        values = inputs.values[key]
        # A copy, because the caller's function may write to its argument.
        if isinstance(values, pd.Series):
            names[identifier] = values.reset_index(drop=True).copy()
        else:
            names[identifier] = values if isinstance(values, Labels) else pd.Series(values, copy=True)
    try:
        with np.errstate(all="ignore"):
            return _unwrapped(stateful_eval(variable.code, names, None, variable.state, None))
    except IVError:
        raise
    except Exception as error:
        raise FormulaError(f"{variable.label} cannot be computed. {type(error).__name__}: {error}") from error


def _unwrapped(result: Any) -> Any:
    """Take formulaic's wrapper off a transform's result, keeping the names of its columns."""
    metadata = getattr(result, "__formulaic_metadata__", None)
    if metadata is None:
        return result
    if metadata.column_names and np.ndim(result.__wrapped__) == 2:
        return dict(zip(metadata.column_names, np.asarray(result.__wrapped__).T, strict=True))
    return result.__wrapped__


def _interpret(result: Any, label: str, size: int) -> Numbers | Categories:
    if isinstance(result, np.ndarray) and result.ndim == 2:
        result = dict(enumerate(result.T))
    if isinstance(result, Mapping | pd.DataFrame):
        named = {f"{label}[{key}]": column for key, column in result.items() if not str(key).startswith("__")}
        return Numbers({name: read.as_numbers(_one_column(c, name, size), name) for name, c in named.items()})
    values = read.numbers_or_labels(_one_column(result, label, size), label)
    return Categories(_complete(read.compact(values))) if isinstance(values, Labels) else Numbers({label: values})


def _one_column(result: Any, label: str, size: int) -> pd.Series:
    if np.shape(result) != (size,):
        raise FormulaError(f"{label} must give one value for each of the {size:,} used rows.")
    series = pd.Series(result)
    if not series.index.equals(pd.RangeIndex(size)):
        raise FormulaError(f"{label} returns rows in another order or with other labels. Make it a column first.")
    return series


def _complete(labels: Labels) -> Labels:
    if (missing := read.missing_rows(labels)) is not None:
        raise DataError(f"{labels.name} is missing on {counted(missing.sum(), 'row')}. Make it a column first.")
    return labels
