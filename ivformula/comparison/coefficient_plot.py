"""Coefficients across fits, as a plot."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ivformula.comparison.columns import Coefficient, Column, Grid
from ivformula.comparison.selection import INTERCEPTS, chosen, lines
from ivformula.comparison.statistics import short_method
from ivformula.errors import Names, OptionError, check_alpha
from ivformula.formula.terms import level_text
from ivformula.report import estimate_drawings
from ivformula.report.estimate_drawings import Estimate
from ivformula.report.labels import Labeller, LabelMap
from ivformula.report.math import joined
from ivformula.report.names import Part

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_coefficients(
    results: object,
    keep: Names | None = None,
    *,
    labels: LabelMap | None = None,
    rename: LabelMap | None = None,
    robust_set: bool = False,
    alpha: float = 0.05,
    ax: Axes | None = None,
) -> Figure:
    """Plot coefficients and their Wald intervals across fits, and return the figure.

    The coefficients of an `i()` term are drawn along its levels, with the reference marked.

    Parameters
    ----------
    results : list or dict of results
    keep : names, optional
        By default the endogenous regressors; without any, the `i()` term, or else all but the intercept.
    labels, rename : dict, optional
        As in `compare`.
    robust_set : bool
        Draw the "auto" set, which holds under weak instruments, beside each endogenous regressor's interval.
    alpha : float
    ax : matplotlib Axes, optional
    """
    check_alpha(alpha)
    grid = Grid.of(results)
    label = grid.labeller(labels, rename)
    shown = chosen(grid.columns, keep) if keep else _usual(grid.columns)
    if robust_set and not any(name in column.instrumented for column in grid.columns for name in shown):
        raise OptionError("robust_set is for endogenous regressors, and none is shown.")
    plot = _Plot(_fits(grid, label), shown, label, robust_set, alpha)
    coefficients = [c for column in grid.columns for c in column.coefficients if c.name in shown]
    draw = plot.along_levels if _is_one_factor(coefficients) else plot.in_rows
    return draw(ax)


@dataclass(frozen=True)
class _Plot:
    fits: dict[Column, str]
    shown: Sequence[str]
    label: Labeller
    robust_set: bool
    alpha: float

    def in_rows(self, ax: Axes | None) -> Figure:
        """A row for each coefficient or, with just one, for each fit."""
        rows = lines(list(self.fits), self.shown, self.label)
        self.label.check_rename()
        series = [
            (
                name,
                self._points(
                    column,
                    {row.names[column]: j if rows[1:] else i for j, row in enumerate(rows) if column in row.names},
                ),
            )
            for i, (column, name) in enumerate(self.fits.items())
        ]
        if len(rows) == 1:
            return estimate_drawings.coefficients(
                series, list(self.fits.values()), "Coefficient of " + rows[0].label, self.alpha, ax
            )
        return estimate_drawings.coefficients(series, [row.label for row in rows], "Coefficient", self.alpha, ax)

    def along_levels(self, ax: Axes | None) -> Figure:
        """A series for each fit, and in it for each variable that the dummies multiply."""
        groups: dict[tuple[Column, tuple[Part, ...]], list[Coefficient]] = {}
        for column in self.fits:
            for c in column.coefficients:
                if c.name in self.shown:
                    groups.setdefault((column, c.parts[1:]), []).append(c)
        factors = [coefficients[0].ingredients[0] for coefficients in groups.values()]
        places = _places([factor.levels for factor in factors])
        slopes = {
            parts: self.label(":".join(p.variable + f"::{p.level}" * bool(p.level) for p in parts), parts)
            for _, parts in groups
        }

        series, references = [], []
        for ((column, parts), coefficients), factor in zip(groups.items(), factors, strict=True):
            name = [self.fits[column]] * (len(self.fits) > 1) + [slopes[parts]] * (len(slopes) > 1 and bool(parts))
            levels = {c.name: places[c.ingredients[0].level] for c in coefficients}
            series.append((joined(": ", name) or "Estimate", self._points(column, levels)))
            references.append([places[level] for level in factor.references if places[level] not in levels.values()])
        used = {point.place for _, points in series for point in points}.union(*references)
        variable = factors[0].variable
        ticks = {
            place: self.label.given(f"{variable}::{level_text(level)}") or level_text(level)
            for level, place in places.items()
            if place in used
        }
        slope = next(iter(slopes.values())) if len(slopes) == 1 else ""
        titles = self.label(variable), "Coefficient of " + slope if slope else "Coefficient"
        self.label.check_rename()
        return estimate_drawings.along_levels(series, ticks, references, titles, self.alpha, ax)

    def _points(self, column: Column, places: dict[str, float]) -> list[Estimate]:
        numbers, points = column.numbers(self.alpha), []
        for name, place in places.items():
            estimate, _, _, low, high = numbers[name]
            point = Estimate(place, estimate, low, high)
            if self.robust_set and name in column.instrumented:
                remembered = (found for found in column.checkup(self.alpha).sets if found.param == name)
                found = next(remembered, None) or column.results.weak_iv_conf_set("auto", self.alpha, param=name)
                point = point._replace(robust_set=found.intervals, test=short_method(found))
            points.append(point)
        return points


def _fits(grid: Grid, label: Labeller) -> dict[Column, str]:
    """What the axis or the legend calls each fit."""
    found = {}
    for panel in grid.panels:
        for i, column in enumerate(panel.columns):
            if column:
                name = grid.keys[i] if grid.keys else f"({i + 1}) " + label.title(column.estimator)
                found[column] = panel.title + ": " + name if panel.title else name
    return found


def _usual(columns: Sequence[Column]) -> list[str]:
    everything = chosen(columns)
    dummies = [c for column in columns for c in column.coefficients if _is_one_factor([c])]
    wanted = (
        {name for column in columns for name in column.endogenous}
        or ({c.name for c in dummies} if _is_one_factor(dummies) else set())
        or set(everything) - set(INTERCEPTS)
    )
    return [name for name in everything if name in wanted] or everything


def _is_one_factor(coefficients: Sequence[Coefficient]) -> bool:
    """Whether they are all columns of `i()` over one variable."""
    made_by_i = all(c.ingredients and c.name.startswith(f"{c.parts[0].variable}::") for c in coefficients)
    return made_by_i and len({c.parts[0].variable for c in coefficients}) == 1


def _places(levels: Sequence[Sequence[object]]) -> dict[object, float]:
    """Numbers stand at their values, and other levels in their order, one step apart."""
    every = list(dict.fromkeys(level for own in levels for level in own))
    values: dict[object, float] = {level: float(level) for level in every if isinstance(level, numbers.Real)}
    if len(values) == len(every):
        return values
    if all(list(own) == sorted(own, key=str) for own in levels):
        every.sort(key=str)
    return {level: float(place) for place, level in enumerate(every)}
