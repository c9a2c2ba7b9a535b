"""The fitted model's regressors and absorbed levels on new rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ivformula.algebra.rows import Array, Labels
from ivformula.data.evaluate import Inputs, evaluate
from ivformula.data.frame import Frame, library_of
from ivformula.design.design import Design
from ivformula.errors import DataError, UndefinedError, counted, listing


@dataclass(frozen=True, eq=False)
class NewRows:
    """`regressors`, in the order of the results, and `effects` cover the rows that `complete` marks."""

    regressors: Any
    effects: list[Labels]
    complete: Array
    index: pd.Index | None

    def spread(self, values: Array) -> Array:
        """Values for all rows, NaN on the incomplete ones."""
        spread = np.full(len(self.complete), np.nan)
        spread[self.complete] = values
        return spread


def from_table(design: Design, data: Any) -> NewRows:
    """Code new rows as the sample was coded. Only the columns that the regressors use need be there."""
    if library_of(data) == "dask":
        raise UndefinedError("predict does not take a Dask DataFrame. Use data.map_partitions(results.predict).")
    if isinstance(data, np.ndarray | list) and not getattr(getattr(data, "dtype", None), "names", None):
        raise DataError("A formula predicts from a table. For the regressors' own columns, pass transform=False.")
    frame = Frame.of(data.to_frame().T.infer_objects() if _is_one_row(design, data) else _as_table(data))
    coding, wanted = design.coding, design.system.stored[design.system.regressors[design.order]]
    needed = set(wanted.tolist())
    pieces = [piece for piece in coding.pieces if needed.intersection(piece.columns)]
    encodings = {i: coding.encodings[i] for piece in pieces for i, _ in piece.factors}
    variables = [e.variable for e in encodings.values()] + [v for effect in design.effects for v in effect.variables]
    inputs = Inputs.load(frame, variables)
    complete = ~np.logical_or.reduce([np.zeros(len(frame), dtype=bool), *inputs.missing.values()])
    if not complete.any():
        return NewRows(sparse.csr_matrix((0, len(wanted))), [], complete, frame.index)
    inputs = inputs.select(None if complete.all() else np.flatnonzero(complete))

    encoded = {i: encoding.encode(evaluate(encoding.variable, inputs)) for i, encoding in encodings.items()}
    matrix = sparse.hstack([coding.sparse(piece, encoded, inputs.size) for piece in pieces], format="csr")
    place = {column: i for i, column in enumerate(column for piece in pieces for column in piece.columns)}
    effects = [effect.labels(inputs) for effect in design.effects]
    return NewRows(matrix[:, [place[column] for column in wanted]], effects, complete, frame.index)


def from_matrix(design: Design, exog: Any) -> NewRows:
    """Take regressors that are numbers already: a frame by its names where it has them, else by position."""
    names, index = design.regressors, getattr(exog, "index", None)
    if isinstance(exog, pd.DataFrame) and set(names) <= set(map(str, exog.columns)):
        exog = exog.rename(columns=str)[names]
    elif isinstance(exog, pd.DataFrame) and design.labelled and set(names) & set(map(str, exog.columns)):
        raise DataError(f"exog lacks the columns {listing(name for name in names if name not in exog.columns)}.")
    matrix = np.asarray(exog, dtype=float)
    if matrix.ndim < 2:
        matrix = matrix.reshape(-1, 1) if len(names) == 1 else matrix.reshape(1, -1)
    if design.given_exog and matrix.shape[1] == len(design.given_exog) != len(names):
        matrix = matrix[:, np.isin(design.given_exog, design.system.stored)]
    if matrix.shape[1] != len(names):
        raise DataError(f"exog has {counted(matrix.shape[1], 'column')}, but the model has {listing(names)}.")
    if design.effects:
        raise DataError("A model with absorbed effects predicts from a table that holds them, with transform=True.")
    is_labelled = isinstance(index, pd.Index) and len(index) == len(matrix)
    return NewRows(matrix, [], np.ones(len(matrix), dtype=bool), index if is_labelled else None)


def _is_one_row(design: Design, data: Any) -> bool:
    columns = {name for encoding in design.coding.encodings for name in encoding.variable.columns}
    return isinstance(data, pd.Series) and data.name not in columns


def _as_table(data: Any) -> Any:
    return data.to_frame() if isinstance(data, pd.Series) else data
