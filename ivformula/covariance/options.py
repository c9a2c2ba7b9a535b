"""statsmodels' covariance names and keywords to a `CovSpec` for one sample. No keyword goes unused."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ivformula.algebra.absorb import effects_rank
from ivformula.algebra.linalg import check_memory
from ivformula.algebra.rows import Array, Labels
from ivformula.covariance.base import CLUSTERED, CovSpec
from ivformula.design.design import Design
from ivformula.errors import DataError, OptionError, check_choice, check_count, listing, suggestion

MAX_CLUSTER_WAYS = 6

_LAGS = ("maxlags", "kernel", "weights_func")
# For each type: its default correction, and its keywords beside use_correction.
_TYPES: dict[str, tuple[str | None, tuple[str, ...]]] = {
    "nonrobust": ("residual", ()),
    "HC0": (None, ()),
    "HC1": ("residual", ()),
    "HC2": (None, ()),
    "HC3": (None, ()),
    "cluster": ("cluster", ("groups", "df_correction")),
    "cluster-crv3": ("cluster", ("groups", "df_correction")),
    "HAC": (None, _LAGS),
    "hac-panel": ("residual", (*_LAGS, "groups", "time", "df_correction")),
    "hac-groupsum": ("cluster", (*_LAGS, "time", "df_correction")),
    "bekker": ("residual", ()),
    "cshnw": (None, ()),
}
_SPELLINGS = {name.lower(): name for name in _TYPES} | {"nw-panel": "hac-panel", "nw-groupsum": "hac-groupsum"}
# By spelling alone, the name nearest to "robust" would be "nonrobust".
_OTHER_PACKAGES = {
    **dict.fromkeys(("robust", "hetero", "heteroskedastic", "white"), "'HC0', or 'HC1' for the small-sample factor"),
    **dict.fromkeys(("unadjusted", "homoskedastic", "iid", "classical"), "'nonrobust'"),
    **dict.fromkeys(("kernel", "newey-west", "nw"), "'HAC'"),
}


def resolve(
    design: Design, cov_type: str | None, cov_kwds: Mapping[str, Any] | None, cluster: Any, default: str
) -> CovSpec:
    """Without a `cov_type`, clusters imply "cluster", and otherwise the estimator's default applies."""
    if cov_kwds is not None and not isinstance(cov_kwds, Mapping):
        raise OptionError(f"cov_kwds must be a dict, such as {{'groups': 'firm'}}; got {cov_kwds!r}.")
    kwds = dict(cov_kwds or {})
    if cov_type is None:
        cov_type = "cluster" if cluster is not None or design.clusters else default
    kind = _SPELLINGS.get(str(cov_type).lower())
    if kind is None:
        ours = _OTHER_PACKAGES.get(str(cov_type).lower())
        hint = f"Here it is {ours}." if ours else suggestion(cov_type, _TYPES)
        raise OptionError(f"Unknown cov_type {cov_type!r}. {hint}")
    allowed = (*_TYPES[kind][1], "use_correction")
    for key in kwds:
        if key not in allowed:
            users = [repr(name) for name, (_, keywords) in _TYPES.items() if key in keywords]
            hint = f"It belongs to cov_type {listing(users)}." if users else suggestion(key, allowed)
            raise OptionError(f"cov_type={kind!r} does not use {key!r}. {hint}")
    if cluster is not None:
        if kind not in CLUSTERED or "groups" in kwds:
            other = "cov_kwds['groups']" if kind in CLUSTERED else f"cov_type={kind!r}"
            raise OptionError(f"cluster= conflicts with {other}. Give one or the other.")
        kwds["groups"] = cluster

    spec = CovSpec(kind, _correction(kind, kwds.get("use_correction")), design.system.n_absorbed)
    if kind in CLUSTERED:
        spec = _clustered(spec, design, kwds.get("groups", list(design.clusters) or None))
    elif "maxlags" in allowed:
        spec = _serial(spec, design, kwds)
    if not _flag("df_correction", kwds.get("df_correction"), True):
        spec = replace(spec, df_inference=None)
    return spec


def _flag(name: str, value: Any, default: bool) -> bool:
    if value is not None and (not isinstance(value, int | np.bool_) or value not in (0, 1)):
        raise OptionError(f"{name} must be True or False; got {value!r}.")
    return default if value is None else bool(value)


def _correction(kind: str, asked: Any) -> str | None:
    default = _TYPES[kind][0]
    if kind.startswith("hac-") and isinstance(asked, str):
        check_choice("use_correction", asked, ("hac", "cluster", "clu", "c"))
        return "residual" if asked == "hac" else "cluster"
    if not _flag("use_correction", asked, default is not None):
        return None
    if kind.startswith("hac-") and asked is not None:
        raise OptionError(f"For {kind}, use_correction is 'hac', 'cluster' or False.")
    if default is None and kind != "HAC":
        raise OptionError(f"{kind} has no small-sample factor to turn on. HC1 is HC0 times n/(n - k).")
    return default or "residual"


def cluster_variables(design: Design, groups: Any) -> list[tuple[str, Any]]:
    """Each cluster variable's name, with its column's name or its values."""
    if isinstance(groups, pd.DataFrame):
        groups = [series for _, series in groups.items()]
    elif not isinstance(groups, list | tuple):
        groups = list(np.asarray(groups).T) if len(getattr(groups, "shape", ())) == 2 else [groups]
    elif design.rows.is_values(groups):
        groups = [list(groups)]
    if not 0 < len(groups) <= MAX_CLUSTER_WAYS:
        raise OptionError(f"Give between 1 and {MAX_CLUSTER_WAYS} cluster variables; got {len(groups):,}.")
    names = [_name(given, "groups") for given in groups]
    if len(set(names)) < len(names):
        if all(isinstance(given, str) for given in groups):
            raise OptionError(f"A cluster variable is given twice: {listing(names)}.")
        names = [f"{name}[{i}]" for i, name in enumerate(names)]
    return list(zip(names, groups, strict=True))


def _name(given: Any, default: str) -> str:
    return given if isinstance(given, str) else str(getattr(given, "name", None) or default)


def _clustered(spec: CovSpec, design: Design, groups: Any) -> CovSpec:
    if groups is None:
        raise OptionError(
            f"cov_type={spec.kind!r} needs clusters: pass cluster='column' or cov_kwds={{'groups': ...}}."
        )
    variables = cluster_variables(design, groups)
    if spec.kind == "cluster-crv3" and len(variables) > 1:
        raise OptionError("The cluster jackknife is defined for one cluster variable. Use cov_type='cluster'.")
    if spec.kind == "cluster-crv3":
        design.system.memory("cov_type='cluster-crv3'")
    sets = [chosen for n in range(len(variables)) for chosen in itertools.combinations(variables, n + 1)]
    groupings = design.rows.groupings(sets)
    ways = groupings[: len(variables)]
    for way in ways:
        _check_several(way, "cluster")
    spec = replace(
        spec,
        groupings=tuple(groupings),
        signs=tuple((-1) ** (len(chosen) + 1) for chosen in sets),
        names=tuple(way.name for way in ways),
        n_groups=tuple(map(len, ways)),
        df_inference=min(map(len, ways)) - 1,
    )
    return with_effects(spec, design)


def with_effects(spec: CovSpec, design: Design) -> CovSpec:
    """Count a design's absorbed levels: effects nested in a cluster variable count only as the constant."""
    effects = design.system.columns.rows.effects
    ways = spec.groupings[: len(spec.names)] if spec.is_clustered else ()
    nested = tuple(any(design.rows.is_nested(effect, way) for way in ways) for effect in effects)
    crossed = [effect for effect, inside in zip(effects, nested, strict=True) if not inside]
    n_absorbed = max(effects_rank(crossed), 1) if any(nested) else design.system.n_absorbed
    return replace(spec, nested=nested, n_absorbed=n_absorbed)


def _check_several(labels: Labels, noun: str) -> None:
    if len(labels) < 2:
        raise DataError(f"{labels.name} has only one {noun} on the used rows, and this covariance needs at least two.")


def _serial(spec: CovSpec, design: Design, kwds: Mapping[str, Any]) -> CovSpec:
    rows = design.system.memory(f"cov_type={spec.kind!r}")
    if "maxlags" not in kwds:
        raise OptionError(f"cov_type={spec.kind!r} needs cov_kwds={{'maxlags': ...}}.")
    maxlags = kwds["maxlags"]
    if maxlags is None and spec.kind == "HAC":
        maxlags = int(4 * (design.system.nobs / 100) ** (2 / 9))
    check_count("maxlags", maxlags, 0)
    if maxlags >= design.system.nobs:
        raise OptionError(f"maxlags={maxlags} is not below the number of rows, {design.system.nobs:,.0f}.")
    given = {key: kwds[key] for key in ("groups", "time") if kwds.get(key) is not None}
    if "time" in given:
        _check_ordered(design.rows.column(given["time"], "time"), _name(given["time"], "time"))
    labels = {key: design.rows.groupings([[(_name(value, key), value)]])[0] for key, value in given.items()}
    spec = replace(spec, kernel=_kernel(kwds, maxlags), signs=(1,), names=tuple(x.name for x in labels.values()))
    if spec.kind == "hac-groupsum":
        return _by_period(spec, labels.get("time"))

    order, starts = np.arange(rows.size), np.zeros(0, dtype=int)
    if spec.kind == "hac-panel":
        order, starts = _panel_runs(labels.get("groups"), labels.get("time"))
        spec = replace(spec, n_groups=(len(starts) + 1,), df_inference=len(starts))
    check_memory(4 * (design.system.nobs + len(starts) * maxlags), "The series of scores", "Use clusters.")
    if rows.counts is not None:
        copies = rows.counts[order].astype(int)
        order, starts = np.repeat(order, copies), np.cumsum(copies)[starts - 1]
    each_row = Labels("row", range(rows.size), np.arange(rows.size))
    return replace(spec, groupings=(each_row,), timeline=np.insert(order, np.repeat(starts, maxlags), -1))


def _check_ordered(time: pd.Series, name: str) -> None:
    """Text sorts "10" before "9" and "Feb" before "Jan"."""
    is_categorical = isinstance(time.dtype, pd.CategoricalDtype)
    kind = pd.api.types.infer_dtype(time.cat.categories if is_categorical else time)
    if kind in ("string", "mixed", "mixed-integer") and not (is_categorical and time.cat.ordered):
        raise DataError(
            f"{name} is text, which has no order in time. Make it numbers, dates or an ordered categorical."
        )


def _kernel(kwds: Mapping[str, Any], maxlags: int) -> Array:
    if "kernel" in kwds and "weights_func" in kwds:
        raise OptionError("kernel and weights_func are two names for one option. Give one.")
    kernel = kwds.get("kernel", kwds.get("weights_func", "bartlett"))
    if not callable(kernel):
        check_choice("kernel", kernel, ("bartlett", "uniform"))
        return 1 - np.arange(maxlags + 1) / (maxlags + 1) * (kernel == "bartlett")
    weights = np.asarray(kernel(maxlags), dtype=float)
    if weights.shape != (maxlags + 1,) or not np.isfinite(weights).all():
        raise OptionError(f"The kernel must return {maxlags + 1} finite weights, for the lags 0 to maxlags.")
    return weights


def _panel_runs(units: Labels | None, time: Labels | None) -> tuple[Array, Array]:
    """The rows in order of unit and time, and where each unit after the first begins."""
    if units is None:
        if time is None:
            raise OptionError("cov_type='hac-panel' needs cov_kwds 'groups', 'time' or both.")
        steps = np.diff(time.row_codes)
        if np.any(steps == 0) or not np.any(steps < 0):
            raise DataError(f"The rows are not in order of unit, then {time.name}. Give cov_kwds 'groups' as well.")
        return np.arange(len(time.row_codes)), np.flatnonzero(steps < 0) + 1
    _check_several(units, "unit")
    order = np.lexsort([labels.row_codes for labels in (time, units) if labels is not None])
    new_unit = np.diff(units.row_codes[order]) != 0
    if time is not None and np.any((np.diff(time.row_codes[order]) == 0) & ~new_unit):
        raise DataError(f"{time.name} repeats within a unit of {units.name}, so the rows have no order in time.")
    return order, np.flatnonzero(new_unit) + 1


def _by_period(spec: CovSpec, time: Labels | None) -> CovSpec:
    if time is None:
        raise OptionError("cov_type='hac-groupsum' needs cov_kwds={'time': ...}.")
    _check_several(time, "period")
    timeline = np.arange(len(time))
    # As in statsmodels, whole numbers count periods, so that a skipped one is a gap.
    if time.levels.dtype.kind in "iuf" and not np.any((periods := time.levels.to_numpy(dtype=float)) % 1):
        slots = periods - periods.min()
        if slots.max() <= 2 * len(time.row_codes):
            timeline = np.full(int(slots.max()) + 1, -1)
            timeline[slots.astype(int)] = np.arange(len(time))
    # statsmodels takes the degrees of freedom from the units, which it counts by the restarts of time.
    restarts = int(np.sum(np.diff(time.row_codes) < 0))
    return replace(
        spec, groupings=(time,), timeline=timeline, n_groups=(len(time),), df_inference=restarts or len(time) - 1
    )
