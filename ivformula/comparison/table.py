"""The regression table of a paper."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ivformula.comparison.columns import Column, Renamer, chosen_terms, columns_of, listed, terms_of
from ivformula.errors import OptionError, check_choice, check_count
from ivformula.report.comparison import Comparison
from ivformula.report.table import Number, Row, Section, Table, fixed, probability, whole
from ivformula.results.diagnostics import set_cell

STATISTICS = ("effects", "nobs", "r2", "within_r2", "covariance", "clusters", "first_stage_f", "overid", "ar")
_USUAL_STARS = (0.1, 0.05, 0.01)


def compare(
    results: Any,
    *,
    keep: str | Sequence[str] | None = None,
    drop: str | Sequence[str] | None = None,
    order: str | Sequence[str] | None = None,
    rename: Mapping[str, str] | None = None,
    stars: bool | Sequence[float] = False,
    digits: int = 3,
    stats: Sequence[str] = STATISTICS,
    first_stage: bool = False,
    reduced_form: bool = False,
    caption: str | None = None,
    label: str | None = None,
    notes: str | Sequence[str] = (),
) -> Comparison:
    """The regression table of a paper: a column for each fit, with estimates over standard errors.

    Parameters
    ----------
    results : list or dict of results
        Ours or plain statsmodels ones. A dict's keys head the columns.
    keep, drop, order : names, optional
        The coefficients to show (in this order), to hide, and to put first. A term such as "C(region)"
        stands for all its columns.
    rename : dict, optional
        Labels for coefficients, outcomes, effects, clusters and the rows of statistics.
    stars : bool or sequence of float
        Mark p values below 0.1, 0.05 and 0.01, or below the given levels.
    digits : int
    stats : sequence of str
        The rows under the estimates, from "effects", "nobs", "r2", "within_r2", "covariance", "clusters",
        "first_stage_f", "overid" and "ar". A row that no fit has is left out.
    first_stage, reduced_form : bool
        Add panels with the excluded instruments' coefficients.
    caption, label : str, optional
    notes : str or sequence of str
        Added after the note on standard errors.
    """
    check_count("digits", digits, 0)
    stats = listed(stats)
    for name in stats:
        check_choice("statistic", name, STATISTICS)
    columns = columns_of(results)
    layout = _Layout(columns, Renamer(rename or {}), _levels(stars), digits)

    estimates = [column.estimates for column in columns]
    panels = [("", estimates, chosen_terms(columns, keep, drop, order))]
    if first_stage:
        for name in dict.fromkeys(name for column in columns for name in column.endogenous):
            stages = [c.on_instruments(c.results.first_stage[name]) if name in c.endogenous else None for c in columns]
            panels.append((f"First stage: {layout.label(name)}", stages, terms_of(stages)))
    if reduced_form:
        forms = [c.on_instruments(c.results.reduced_form) if c.endogenous else None for c in columns]
        panels.append(("Reduced form", forms, terms_of(forms)))
    if (first_stage or reduced_form) and not any(column.endogenous for column in columns):
        raise OptionError("No fit has a first stage or a reduced form to show.")
    sections = [
        Section(
            layout.estimates(frames, terms), f"Panel {chr(65 + i)}. {title or 'Estimates'}" if len(panels) > 1 else None
        )
        for i, (title, frames, terms) in enumerate(panels)
    ]
    sections.append(Section([row for name in stats for row in layout.statistic(name) if any(row[1:])]))
    header = layout.header(numbered=not isinstance(results, Mapping))
    layout.label.check_all_used([*terms_of(estimates)])
    all_notes = [*layout.notes(sections[-1]), *listed(notes)]
    return Comparison(
        Table("l" + "c" * len(columns), [s for s in sections if s.rows], header, all_notes, caption, label)
    )


@dataclass(frozen=True)
class _Layout:
    columns: Sequence[Column]
    label: Renamer
    levels: Sequence[float]
    digits: int

    def header(self, numbered: bool) -> list[Row]:
        rows: list[Row] = [["", *(column.name for column in self.columns)]]
        if numbered:
            rows.append(["", *(column.estimator for column in self.columns)])
        return [*rows, [self.label("Outcome"), *(self.label(str(c.results.model.endog_names)) for c in self.columns)]]

    def estimates(self, frames: Sequence[pd.DataFrame | None], terms: Sequence[str]) -> list[Row]:
        rows: list[Row] = []
        for term in terms:
            cells = [
                ("", "") if frame is None or term not in frame.index else self._pair(*frame.loc[term])
                for frame in frames
            ]
            rows += [[self.label(term), *(top for top, _ in cells)], ["", *(bottom for _, bottom in cells)]]
        return rows

    def statistic(self, name: str) -> list[Row]:
        if name == "effects":
            absorbed = [[e.name for e in column.fit.design.effects] if column.fit else [] for column in self.columns]
            effects = dict.fromkeys(effect for names in absorbed for effect in names)
            return [
                [f"{self.label(e)} effects", *("Yes" if e in names else "No" for names in absorbed)] for e in effects
            ]
        if name == "ar":
            sets = [{found.param: found for found in column.checkup.sets} for column in self.columns]
            params = dict.fromkeys(param for found in sets for param in found)
            title = self.label("95% AR set")
            return [
                [
                    f"{title}: {self.label(param)}" if len(params) > 1 else title,
                    *(set_cell(found[param], f".{self.digits}f") if param in found else "" for found in sets),
                ]
                for param in params
            ]
        title, cell = self._rows()[name]
        return [[self.label(title), *map(cell, self.columns)]]

    def notes(self, statistics: Section) -> list[str]:
        notes = ["Standard errors in parentheses."]
        if self.levels:
            notes.append(", ".join(f"{'*' * (i + 1)} p < {level:g}" for i, level in enumerate(self.levels)) + ".")
        shows_f = any(row[0] == self.label("First-stage F") for row in statistics.rows)
        if shows_f and any(len(column.endogenous) > 1 for column in self.columns):
            notes.append("With several endogenous regressors, the F is Kleibergen and Paap's.")
        return notes

    def _rows(self) -> dict[str, tuple[str, Callable[[Column], str]]]:
        def shown(value: float, digits: int = self.digits) -> str:
            return "" if np.isnan(value) else probability(value, digits)

        return {
            "nobs": ("Observations", lambda c: whole(c.results.nobs)),
            "r2": ("R-squared", lambda c: shown(getattr(c.results, "rsquared", np.nan))),
            "within_r2": ("Within R-squared", lambda c: shown(getattr(c.results, "rsquared_within", np.nan))),
            "covariance": ("Covariance", self._covariance),
            "clusters": ("Clusters", lambda c: Number(", ".join(whole(count) for _, count in c.clusters)) or ""),
            "first_stage_f": ("First-stage F", lambda c: shown(c.checkup.first_stage_f, min(self.digits, 2))),
            "overid": ("Overidentification p", lambda c: shown(c.checkup.overid_pvalue)),
        }

    def _covariance(self, column: Column) -> str:
        names = ", ".join(self.label(name) for name, _ in column.clusters if name)
        return str(getattr(column.results, "cov_type", "")) + f" ({names})" * bool(names)

    def _pair(self, estimate: float, error: float, pvalue: float) -> tuple[str, str]:
        stars = "*" * sum(pvalue < level for level in self.levels)
        return Number(fixed(estimate, self.digits) + stars), Number(f"({fixed(error, self.digits)})")


def _levels(stars: bool | Sequence[float]) -> list[float]:
    levels = list(_USUAL_STARS * bool(stars) if isinstance(stars, bool) else np.ravel(stars))
    if not all(isinstance(level, float) and 0 < level < 1 for level in levels):
        raise OptionError(f"stars must be True, False or levels between 0 and 1; got {stars!r}.")
    return sorted(levels, reverse=True)
