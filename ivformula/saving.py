"""The saved form of models and results: a format version, and a tree of built-in values and numpy arrays.

No class of ours, of pandas or of scipy is pickled by its path or its private state, so modules can move and
libraries can change. Files name `restore`, which must stay here. When a field of a class in `_RECORDS`
changes, raise `FORMAT_VERSION` and add a step to `_MIGRATIONS`.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.iolib.smpickle import load_pickle

from ivformula.algebra import columns, rows, sums_of_squares, system
from ivformula.covariance import sandwich
from ivformula.covariance.base import FAMILIES, CovSpec
from ivformula.data import frame, sample, variables
from ivformula.data.scope import SavedScope
from ivformula.design import contrasts, design, matrix
from ivformula.errors import IVError, UndefinedError
from ivformula.estimators.base import Estimate
from ivformula.estimators.control import TwoStep
from ivformula.estimators.gmm import GMM
from ivformula.estimators.jive import JIVE
from ivformula.estimators.kclass import KClass
from ivformula.estimators.late import LocalEffect
from ivformula.inference.confidence_set import ConfidenceSet
from ivformula.inference.hypothesis import HypothesisTest
from ivformula.models.base import IV2SLS, IVModel
from ivformula.models.control import ControlFunction
from ivformula.models.gmm import IVGMM
from ivformula.models.jive import IVJIVE
from ivformula.models.late import LATE
from ivformula.models.liml import IVLIML
from ivformula.results import diagnostics, fit, iv, late, prediction
from ivformula.results.coefficients import CoefficientResults
from ivformula.results.pickling import reduced
from ivformula.version import __version__

FORMAT_VERSION = 1

# By version: the function that turns its state into that of the next.
_MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}

_RECORDS: dict[str, Any] = {
    record.__name__: record
    for record in (
        *(columns.Columns, sandwich.Covariance, Estimate, rows.Labels, rows.MemoryRows),
        *(GMM, JIVE, KClass, LocalEffect, TwoStep),
        *(system.System, sums_of_squares.Totals, matrix.Coding, matrix.Piece, design.Design, design.Effect),
        *(contrasts.Contrast, contrasts.Encoding, frame.Frame, sample.Sample, variables.Variable, SavedScope),
        *(ConfidenceSet, HypothesisTest, diagnostics.Checkup, fit.Fit, prediction.EstimatedEffect),
    )
}
_MODELS = {kind.__name__: kind for kind in (IV2SLS, IVLIML, IVGMM, IVJIVE, ControlFunction, LATE)}
_RESULTS = {kind.__name__: kind for kind in (iv.IVResults, late.ComplierResults, late.LATEResults)}
_COLLECTIONS = {"list": list, "tuple": tuple, "frozenset": frozenset}


def load(path: Any) -> Any:
    """Read results that `save` wrote. The file is a pickle, so load only what you trust."""
    return load_pickle(path)


@reduced.register
def reduce_results(results: CoefficientResults) -> tuple[Any, ...]:
    if not _is_in_memory(results.model):
        results = results._without_data()
    contents = {"fit": dataclasses.replace(results._fit, use_t=results.use_t), "memory": results._memory}
    return _reduce(results.model, results=type(results).__name__, wrapped=results._has_labels, **contents)


@reduced.register
def reduce_model(model: IVModel) -> tuple[Any, ...]:
    if not _is_in_memory(model):
        raise UndefinedError("A model on a Dask DataFrame cannot be saved. Save its results.")
    return _reduce(model)


def restore(state: dict[str, Any]) -> Any:
    if state["format_version"] > FORMAT_VERSION:
        raise IVError(f"This file was saved by ivformula {state['saved_by']} in a newer format. Upgrade to load it.")
    for version in range(state["format_version"], FORMAT_VERSION):
        state = _MIGRATIONS[version](state)
    saved = _decode(state["contents"], {})
    kind = _MODELS[saved["model"]] if isinstance(saved["model"], str) else saved["model"]
    model = kind._of(saved["design"], saved["names"])
    if "results" not in saved:
        return model
    results = _RESULTS[saved["results"]](model, saved["fit"], saved["memory"])
    return results if saved["wrapped"] else results._results


def _is_in_memory(model: Any) -> bool:
    return model._design.sample is None or isinstance(model._design.sample, sample.Sample)


def _reduce(model: Any, **contents: Any) -> tuple[Any, ...]:
    kind = type(model)
    is_ours = _MODELS.get(kind.__name__) is kind
    contents |= {"model": kind.__name__ if is_ours else kind, "design": model._design, "names": model.exog_names}
    state = {"format_version": FORMAT_VERSION, "saved_by": __version__, "contents": _encode(contents, {})}
    return restore, (state,)


def _encode(value: Any, seen: dict[int, tuple[Any, Any]]) -> Any:
    """Anything but a leaf becomes a tuple of its kind and its parts. What was shared stays shared."""
    if id(value) not in seen:
        found = _take_apart(value)
        seen[id(value)] = (value, value if found is None else (found[0], *(_encode(part, seen) for part in found[1:])))
    return seen[id(value)][1]


def _take_apart(value: Any) -> tuple[Any, ...] | None:
    name = type(value).__name__
    if isinstance(value, CovSpec):
        return "record", "CovSpec", {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if _RECORDS.get(name) is type(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        if isinstance(value, frame.Frame):
            fields["table"] = value.to_pandas()
        elif isinstance(value, variables.Variable):
            fields["scope"] = SavedScope.of(value.label, value.scope)
        return "record", name, fields
    if isinstance(value, dict):
        return "dict", *(part for pair in value.items() for part in pair)
    if isinstance(value, list | tuple | frozenset):
        return next(name for name, kind in _COLLECTIONS.items() if isinstance(value, kind)), *value
    if sparse.issparse(value):
        return "sparse", value.data, value.indices, value.indptr, value.shape
    if isinstance(value, pd.DataFrame):
        return "frame", value.index, value.columns, *(_array_parts(column) for _, column in value.items())
    if isinstance(value, pd.Series):
        return "series", value.index, value.name, _array_parts(value)
    if isinstance(value, pd.MultiIndex):
        return "multi-index", list(value.levels), [np.array(codes) for codes in value.codes], list(value.names)
    if isinstance(value, pd.RangeIndex):
        return "range index", range(value.start, value.stop, value.step), value.name
    return ("index", _array_parts(value), value.name) if isinstance(value, pd.Index) else None


def _array_parts(values: pd.Series | pd.Index) -> tuple[Any, ...]:
    if isinstance(values.dtype, np.dtype):
        return "numpy", values.to_numpy()
    if isinstance(values.dtype, pd.CategoricalDtype):
        return "categorical", np.array(values.array.codes), values.dtype.categories, values.dtype.ordered
    if "dictionary" in str(values.dtype):
        return _array_parts(values.array.__arrow_array__().to_pandas())
    objects = np.where(pd.isna(values), None, values.to_numpy(dtype=object))
    return "objects", objects, pd.api.types.is_string_dtype(values.dtype)


def _array(kind: str, values: Any, *details: Any) -> Any:
    if kind == "categorical":
        return pd.Categorical.from_codes(values, *details)
    return pd.array(values) if kind == "objects" and len(values) and not details[0] else values


def _covariance_type(fields: dict[str, Any]) -> CovSpec:
    family = FAMILIES[fields["kind"]]
    own = {field.name for field in dataclasses.fields(family)}
    return family(**{name: value for name, value in fields.items() if name in own and value is not None})


def _decode(node: Any, seen: dict[int, Any]) -> Any:
    if not isinstance(node, tuple):
        return node
    if id(node) not in seen:
        seen[id(node)] = _put_together(node[0], [_decode(part, seen) for part in node[1:]])
    return seen[id(node)]


def _put_together(kind: str, parts: list[Any]) -> Any:
    if kind in _COLLECTIONS:
        return _COLLECTIONS[kind](parts)
    if kind == "dict":
        return dict(zip(parts[::2], parts[1::2], strict=True))
    if kind == "frame":
        table = pd.DataFrame({i: _array(*column) for i, column in enumerate(parts[2:])}, range(len(parts[0])))
        return table.set_axis(parts[0]).set_axis(parts[1], axis=1)
    builders: dict[str, Callable[..., Any]] = {
        "record": lambda name, fields: _covariance_type(fields) if name == "CovSpec" else _RECORDS[name](**fields),
        "sparse": lambda data, indices, pointers, shape: sparse.csr_matrix((data, indices, pointers), shape),
        "series": lambda index, name, values: pd.Series(_array(*values), index, name=name),
        "multi-index": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
        "range index": lambda numbers, name: pd.RangeIndex(numbers, name=name),
        "index": lambda values, name: pd.Index(_array(*values), name=name, tupleize_cols=False),
    }
    return builders[kind](*parts)
