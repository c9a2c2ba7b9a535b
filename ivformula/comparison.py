"""Several fits side by side, ours and statsmodels': as a table and as a plot."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ivformula.errors import OptionError, check_alpha, check_choice, check_count
from ivformula.report import plots
from ivformula.report.comparison import Comparison
from ivformula.report.table import Number, Row, Section, Table, fixed, probability, whole
from ivformula.results.checkup import Checkup, set_cell
from ivformula.results.fit import Fit
from ivformula.results.overview import title_of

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
    stats = _listed(stats)
    for name in stats:
        check_choice("statistic", name, STATISTICS)
    columns = _columns(results)
    layout = _Layout(columns, _Labels(rename or {}), _levels(stars), digits)

    estimates = [column.estimates for column in columns]
    panels = [("", estimates, _chosen(columns, keep, drop, order))]
    if first_stage:
        for name in dict.fromkeys(name for column in columns for name in column.endogenous):
            stages = [c.on_instruments(c.results.first_stage[name]) if name in c.endogenous else None for c in columns]
            panels.append((f"First stage: {layout.label(name)}", stages, _terms(stages)))
    if reduced_form:
        forms = [c.on_instruments(c.results.reduced_form) if c.endogenous else None for c in columns]
        panels.append(("Reduced form", forms, _terms(forms)))
    if (first_stage or reduced_form) and not any(column.endogenous for column in columns):
        raise OptionError("No fit has a first stage or a reduced form to show.")
    sections = [
        Section(
            layout.estimates(frames, terms),
            f"Panel {chr(65 + i)}. {title or 'Estimates'}" if len(panels) > 1 else None,
        )
        for i, (title, frames, terms) in enumerate(panels)
    ]
    sections.append(Section([row for name in stats for row in layout.statistic(name) if any(row[1:])]))
    header = layout.header(numbered=not isinstance(results, Mapping))
    layout.label.check_all_used([*_terms(estimates)])
    all_notes = [*layout.notes(sections[-1]), *_listed(notes)]
    return Comparison(
        Table("l" + "c" * len(columns), [s for s in sections if s.rows], header, all_notes, caption, label)
    )


def plot_coefficients(
    results: Any,
    keep: str | Sequence[str] | None = None,
    *,
    rename: Mapping[str, str] | None = None,
    alpha: float = 0.05,
    ax: Any = None,
) -> Any:
    """Plot coefficients and their Wald intervals across fits, and return the figure.

    Parameters
    ----------
    results : list or dict of results
    keep : names, optional
        By default the endogenous regressors, or without any, all but the intercept.
    rename : dict, optional
    alpha : float
    ax : matplotlib Axes, optional
    """
    check_alpha(alpha)
    columns, label = _columns(results), _Labels(rename or {})
    everything = _terms([column.estimates for column in columns])
    endogenous = [name for column in columns if column.fit for name in column.fit.design.endogenous]
    terms = _chosen(columns, keep or endogenous or [t for t in everything if t not in ("Intercept", "const")] or None)
    frames = {}
    for column in columns:
        low, high = np.asarray(column.results.conf_int(alpha)).T
        frame = column.estimates.assign(conf_low=low, conf_high=high)
        name = column.name if isinstance(results, Mapping) else f"{column.name} {column.estimator}"
        frames[name] = frame.loc[[term for term in terms if term in frame.index]].rename(index=label)
    label.check_all_used(everything)
    return plots.coefficients(frames, alpha, ax)


@dataclass(frozen=True)
class _Column:
    """One fit, read through statsmodels' names and, if it is ours, through its `Fit`."""

    name: str
    results: Any

    @property
    def fit(self) -> Fit | None:
        fit = getattr(self.results, "_fit", None)
        return fit if isinstance(fit, Fit) else None

    @property
    def endogenous(self) -> list[str]:
        """Those with a first-stage regression."""
        return self.fit.design.endogenous if self.fit and hasattr(self.results, "_checkup") else []

    @property
    def estimator(self) -> str:
        return title_of(self.fit) if self.fit else type(self.results.model).__name__

    @cached_property
    def estimates(self) -> pd.DataFrame:
        results = self.results
        names = results.params.index if isinstance(results.params, pd.Series) else results.model.exog_names
        values = np.column_stack([results.params, results.bse, results.pvalues])
        return pd.DataFrame(values, list(map(str, names)), ["estimate", "se", "pvalue"])

    @property
    def checkup(self) -> Checkup:
        return self.results._checkup() if self.endogenous else Checkup()

    @property
    def clusters(self) -> list[tuple[str, int]]:
        if self.fit:
            return list(zip(self.fit.spec.names, self.fit.spec.n_groups, strict=False)) * self.fit.spec.is_clustered
        if not str(getattr(self.results, "cov_type", "")).startswith("cluster"):
            return []
        groups = pd.DataFrame(np.asarray(self.results.cov_kwds["groups"]))
        return [("", int(count)) for count in groups.nunique()]

    def on_instruments(self, regression: Any) -> pd.DataFrame:
        assert self.fit is not None
        return _Column("", regression).estimates.loc[self.fit.design.instruments]


class _Labels:
    """Applies the user's labels, and refuses any that matched nothing."""

    def __init__(self, rename: Mapping[str, str]) -> None:
        self.rename, self.seen = rename, set[str]()

    def __call__(self, name: str) -> str:
        self.seen.add(name)
        return str(self.rename.get(name, name))

    def check_all_used(self, hidden: Sequence[str]) -> None:
        for name in self.rename:
            check_choice("name in rename", name, sorted({*self.seen, *hidden}))


@dataclass(frozen=True)
class _Layout:
    columns: Sequence[_Column]
    label: _Labels
    levels: Sequence[float]
    digits: int

    def header(self, numbered: bool) -> list[Row]:
        rows: list[Row] = [["", *(column.name for column in self.columns)]]
        if numbered:
            rows.append(["", *(column.estimator for column in self.columns)])
        return [
            *rows,
            [self.label("Outcome"), *(self.label(str(c.results.model.endog_names)) for c in self.columns)],
        ]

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

    def _rows(self) -> dict[str, tuple[str, Callable[[_Column], str]]]:
        def shown(value: float, digits: int = self.digits) -> str:
            return "" if np.isnan(value) else probability(value, digits)

        return {
            "nobs": ("Observations", lambda c: whole(c.results.nobs)),
            "r2": ("R-squared", lambda c: shown(getattr(c.results, "rsquared", np.nan))),
            "within_r2": ("Within R-squared", lambda c: shown(getattr(c.results, "rsquared_within", np.nan))),
            "covariance": ("Covariance", self._covariance),
            "clusters": (
                "Clusters",
                lambda c: Number(", ".join(whole(count) for _, count in c.clusters)) or "",
            ),
            "first_stage_f": ("First-stage F", lambda c: shown(c.checkup.first_stage_f, min(self.digits, 2))),
            "overid": ("Overidentification p", lambda c: shown(c.checkup.overid_pvalue)),
        }

    def _covariance(self, column: _Column) -> str:
        names = ", ".join(self.label(name) for name, _ in column.clusters if name)
        return str(getattr(column.results, "cov_type", "")) + f" ({names})" * bool(names)

    def _pair(self, estimate: float, error: float, pvalue: float) -> tuple[str, str]:
        stars = "*" * sum(pvalue < level for level in self.levels)
        return Number(fixed(estimate, self.digits) + stars), Number(f"({fixed(error, self.digits)})")


def _columns(results: Any) -> list[_Column]:
    if isinstance(results, Mapping):
        named = [(str(name), fit) for name, fit in results.items()]
    else:
        fits = [results] if hasattr(results, "params") or hasattr(results, "fit") else list(results)
        named = [(f"({i})", fit) for i, fit in enumerate(fits, start=1)]
    if not named:
        raise OptionError("There are no results to compare.")
    for name, fit in named:
        if (
            not all(hasattr(fit, member) for member in ("params", "bse", "pvalues", "model"))
            or np.ndim(fit.params) != 1
        ):
            raise OptionError(f"{name} is a {type(fit).__name__}, not the results of one equation. Is .fit() missing?")
    return [_Column(*pair) for pair in named]


def _listed(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _levels(stars: bool | Sequence[float]) -> list[float]:
    levels = list(_USUAL_STARS * bool(stars) if isinstance(stars, bool) else np.ravel(stars))
    if not all(isinstance(level, float) and 0 < level < 1 for level in levels):
        raise OptionError(f"stars must be True, False or levels between 0 and 1; got {stars!r}.")
    return sorted(levels, reverse=True)


def _terms(frames: Sequence[pd.DataFrame | None]) -> list[str]:
    return list(dict.fromkeys(term for frame in frames if frame is not None for term in frame.index))


def _chosen(columns: Sequence[_Column], keep: Any = None, drop: Any = None, order: Any = None) -> list[str]:
    """The rows to show. Unless ordered otherwise, endogenous regressors lead and the intercept comes last."""
    endogenous = {name for column in columns if column.fit for name in column.fit.design.endogenous}
    everything = _terms([column.estimates for column in columns])
    everything.sort(key=lambda term: (term not in endogenous, term in ("Intercept", "const")))
    groups = {term: [term] for term in everything}
    for term in everything:
        whole_term = re.sub(r"\[.*?\](?=:|$)", "", term)
        if whole_term != term:
            groups.setdefault(whole_term, []).append(term)

    def expand(names: Any) -> list[str]:
        for name in _listed(names):
            check_choice("coefficient", name, groups)
        return [term for name in _listed(names) for term in groups[name]]

    shown = everything if keep is None else expand(keep)
    hidden = expand(drop or ())
    return [term for term in dict.fromkeys([*expand(order or ()), *shown]) if term in shown and term not in hidden]
