"""Dependence over time: in one series (Newey and West 1987), within units, or among all (Driscoll and Kraay 1998)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from scipy import ndimage

from ivformula.algebra.linalg import check_memory
from ivformula.algebra.rows import Array, Block, Labels
from ivformula.covariance.base import Correction, CovType
from ivformula.covariance.grouped import Grouped
from ivformula.covariance.setting import Setting, check_several, flag, name_of
from ivformula.errors import DataError, OptionError, check_choice, check_count, counted

if TYPE_CHECKING:
    from typing_extensions import Self

_LAGS = ("maxlags", "kernel", "weights_func")
_TITLES = {"HAC": "HAC", "hac-panel": "panel HAC", "hac-groupsum": "Driscoll-Kraay HAC"}


@dataclass(frozen=True, eq=False)
class Serial(Grouped):
    """The sums of the one grouping are laid along `timeline`, where -1 is a gap, and each lag weighed by `kernel`."""

    timeline: Array = field(default_factory=lambda: np.zeros(0, dtype=int))
    kernel: Array = field(default_factory=lambda: np.ones(1))

    types: ClassVar[dict[CovType, Correction | None]] = {
        "HAC": None,
        "hac-panel": "residual",
        "hac-groupsum": "cluster",
    }

    @classmethod
    def keywords_of(cls, kind: CovType) -> tuple[str, ...]:
        own = {"hac-panel": ("groups", "time", "df_correction"), "hac-groupsum": ("time", "df_correction")}
        return (*_LAGS, *own.get(kind, ()), "use_correction")

    @classmethod
    def read_correction(cls, kind: CovType, asked: Any) -> Correction | None:
        if kind == "HAC":
            return "residual" if flag("use_correction", asked, False) else None
        if isinstance(asked, str):
            check_choice("use_correction", asked, ("hac", "cluster", "clu", "c"))
            return "residual" if asked == "hac" else "cluster"
        if flag("use_correction", asked, False):
            raise OptionError(f"For {kind}, use_correction is 'hac', 'cluster' or False.")
        return super().read_correction(kind, asked)

    def on(self, setting: Setting) -> Self:
        system, kwds = setting.system, self.given
        rows = system.memory(f"cov_type={self.kind!r}")
        if "maxlags" not in kwds:
            raise OptionError(f"cov_type={self.kind!r} needs cov_kwds={{'maxlags': ...}}.")
        maxlags = kwds["maxlags"]
        if maxlags is None and self.kind == "HAC":
            maxlags = int(4 * (system.nobs / 100) ** (2 / 9))
        check_count("maxlags", maxlags, 0)
        if maxlags >= system.nobs:
            raise OptionError(f"maxlags={maxlags} is not below the number of rows, {system.nobs:,.0f}.")
        given = {key: kwds[key] for key in ("groups", "time") if kwds.get(key) is not None}
        if "time" in given:
            _check_ordered(setting.rows.column(given["time"], "time"), name_of(given["time"], "time"))
        labels = {key: setting.rows.groupings([[(name_of(value, key), value)]])[0] for key, value in given.items()}
        spec = replace(self, kernel=_kernel(kwds, maxlags), names=tuple(x.name for x in labels.values()))
        if self.kind == "hac-groupsum":
            return spec._by_period(labels.get("time"))

        order, starts = np.arange(rows.size), np.zeros(0, dtype=int)
        if self.kind == "hac-panel":
            order, starts = _panel_runs(labels.get("groups"), labels.get("time"))
            spec = replace(spec, n_groups=(len(starts) + 1,), df_inference=len(starts))
        check_memory(4 * (system.nobs + len(starts) * maxlags), "The series of scores", "Use clusters.")
        if rows.counts is not None:
            copies = rows.counts[order].astype(int)
            order, starts = np.repeat(order, copies), np.cumsum(copies)[starts - 1]
        each_row = Labels("row", range(rows.size), np.arange(rows.size))
        return replace(spec, groupings=(each_row,), timeline=np.insert(order, np.repeat(starts, maxlags), -1))

    def _by_period(self, time: Labels | None) -> Self:
        if time is None:
            raise OptionError("cov_type='hac-groupsum' needs cov_kwds={'time': ...}.")
        check_several(time, "period")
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
            self, groupings=(time,), timeline=timeline, n_groups=(len(time),), df_inference=restarts or len(time) - 1
        )

    def without_rows(self) -> Self:
        return replace(super().without_rows(), timeline=self.timeline[:0].copy())

    @property
    def arguments(self) -> dict[str, Any]:
        arguments = {**super().arguments, "maxlags": len(self.kernel) - 1}
        if self.correction and self.kind != "HAC":
            arguments["use_correction"] = "hac" if self.correction == "residual" else "cluster"
        return arguments

    @property
    def description(self) -> str:
        return self.title + ", without a small-sample factor" * (self.correction is None)

    @property
    def title(self) -> str:
        is_bartlett = np.allclose(self.kernel, 1 - np.arange(len(self.kernel)) / len(self.kernel))
        kernel = "Bartlett" if is_bartlett else "uniform" if np.all(self.kernel == 1) else "custom"
        over = f", by {' and '.join(self.names)}" if self.names else ""
        return f"{_TITLES[self.kind]}, {kernel} kernel, {counted(len(self.kernel) - 1, 'lag')}{over}"

    @property
    def may_be_indefinite(self) -> bool:
        return True

    def blend(self, sums: Array) -> Array:
        present = self.timeline >= 0
        both_ways = np.concatenate([self.kernel[:0:-1], self.kernel])
        blended = np.empty(sums.shape)
        for out, series in zip(blended, sums, strict=True):
            smooth = ndimage.convolve1d(series[self.timeline] * present, both_ways, mode="constant")
            out[:] = np.bincount(self.timeline[present], smooth[present], minlength=len(out))
        return blended

    def copies(self, block: Block) -> Array | None:
        # Along the rows, the timeline repeats each of them itself.
        return block.counts if self.kind == "hac-groupsum" else None

    def count(self, grouping: Labels) -> int:
        return self.n_groups[0] if self.n_groups else len(grouping)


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
    check_several(units, "unit")
    order = np.lexsort([labels.row_codes for labels in (time, units) if labels is not None])
    new_unit = np.diff(units.row_codes[order]) != 0
    if time is not None and np.any((np.diff(time.row_codes[order]) == 0) & ~new_unit):
        raise DataError(f"{time.name} repeats within a unit of {units.name}, so the rows have no order in time.")
    return order, np.flatnonzero(new_unit) + 1
