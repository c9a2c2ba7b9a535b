"""The regression table of a paper."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest

from ivformula.comparison import statistics
from ivformula.comparison.cells import Style, Uncertainty
from ivformula.comparison.columns import Column, Grid, Panel
from ivformula.comparison.controls import Controls
from ivformula.comparison.headings import Heading, Headings, Spanners, in_common
from ivformula.comparison.selection import chosen, lines, listed
from ivformula.comparison.statistics import Statistic, Statistics
from ivformula.errors import Names, OptionError, check_choice
from ivformula.report.comparison import Comparison
from ivformula.report.labels import Labeller, LabelMap
from ivformula.report.math import as_label, joined
from ivformula.report.table import Row, Section, Table


def compare(
    results: object,
    *,
    keep: Names | None = None,
    drop: Names | None = None,
    order: Names | None = None,
    labels: LabelMap | None = None,
    rename: LabelMap | None = None,
    headings: Heading | Sequence[Heading] | None = None,
    spanners: Spanners | Sequence[Spanners] | None = None,
    indicate: Mapping[str, Names] | None = None,
    rows: Mapping[str, object] | None = None,
    stats: Names | None = None,
    uncertainty: Uncertainty | Sequence[Uncertainty] = "se",
    alpha: float = 0.05,
    stars: bool | Sequence[float] = False,
    digits: int = 3,
    first_stage: bool = False,
    reduced_form: bool = False,
    caption: str | None = None,
    label: str | None = None,
    notes: str | Sequence[str] = (),
    default_notes: bool = True,
) -> Comparison:
    """The regression table of a paper: a column for each fit, with estimates over standard errors.

    Parameters
    ----------
    results : list or dict of results
        Ours or plain statsmodels ones. A dict's keys head the columns. A list or dict of such lists or dicts
        stacks them as panels, and None leaves a column of a panel blank.
    keep, drop, order : names, optional
        The coefficients to show (in this order), to hide, and to put first. A term such as "C(region)"
        stands for all its columns, and `*` and `?` are wildcards.
    labels : dict, optional
        Labels for variables, coefficients, estimators and the rows of statistics. Levels, interactions and lags
        get theirs from their variables'. Keys may go unused. Coefficients with one label share a row.
    rename : dict, optional
        Labels for whole names only. A key that matches nothing is an error.
    headings : sequence of {"outcome", "estimator", "name", "number"}, optional
        The rows over the columns. By default "outcome" and "name" for a dict, and all but "name" for a list.
    spanners : dict or list of dicts, optional
        Headings of your own, each with the positions (from 0) or the keys of the columns that it covers.
    indicate : dict, optional
        Groups of controls to hide behind a row of Yes, No or Some: each row's label, with their names.
    rows : dict, optional
        Rows of your own: each label with a value for each column, or with a function of the results. A value is
        text, a number, a bool, None, an interval's two ends, a confidence set, a test or a `delta_method` result.
    stats : sequence of str, optional
        The rows under the estimates, from "effects", "nobs", "r2", "within_r2", "covariance", "clusters",
        "first_stage_f", "overid" and "robust_set", which are the default, and "outcome_mean", "adj_r2", "rmse",
        "effective_f", "endog" and "ar". A row that no fit has is left out. The rows of `indicate` and `rows`
        come first, unless their labels are given a place here.
    uncertainty : {"se", "ci", "t", "p"} or a sequence of them
        What stands under each estimate.
    alpha : float
        The level of intervals and sets.
    stars : bool or sequence of float
        Mark p values below 0.1, 0.05 and 0.01, or below the given levels.
    digits : int
    first_stage, reduced_form : bool
        Add panels with the excluded instruments' coefficients.
    caption, label : str, optional
    notes : str or sequence of str
        Added after the notes on standard errors and stars, which `default_notes=False` leaves out.
    default_notes : bool
    """
    style = Style.of(digits, stars, listed(uncertainty), alpha)
    grid = Grid.of(results)
    labeller = grid.labeller(labels, rename)
    if (first_stage or reduced_form) and not any(column.instrumented for column in grid.columns):
        raise OptionError("No fit has a first stage or a reduced form to show.")
    if not isinstance(rows, Mapping | None):
        raise OptionError(f'rows maps labels to values or functions, as in {{"Sample": ["Men", "All"]}}; got {rows!r}.')
    controls = Controls(grid.columns, indicate)
    shown = [name for name in chosen(grid.columns, keep, drop, order) if name not in controls.indicated]
    heads = Headings.of(grid, None if headings is None else listed(headings), spanners, labeller)
    body = _Body(grid, heads, labeller, style, shown, first_stage, reduced_form)
    source = Statistics(grid, controls, set(shown), labeller, style)
    names = _usual_statistics(rename) if stats is None else listed(stats)
    below = _statistics(source, names, rows or {})

    # In print, errors that all fits share are told in the note, unless the user asked for their row.
    errors = _shared_errors(grid, labeller) if default_notes and (stats is None or "covariance" not in names) else ""
    repeated = source.named("covariance") if errors else []
    remarks = [*(_notes(grid, names, errors, style) if default_notes else []), *map(as_label, listed(notes))]
    table = Table(
        "l" + "c" * grid.width,
        body.sections([statistic for statistic in below if statistic not in repeated]),
        heads.above,
        remarks,
        None if caption is None else as_label(caption),
        label,
    )
    labeller.check_rename()
    flat_header = [["", *(grid.keys or grid.numbers)], *heads.flat]
    return Comparison(table, replace(table, sections=body.sections(below), header=flat_header))


@dataclass(frozen=True)
class _Body:
    grid: Grid
    headings: Headings
    label: Labeller
    style: Style
    shown: Sequence[str]
    first_stage: bool
    reduced_form: bool

    def sections(self, below: Sequence[Statistic]) -> list[Section]:
        """A statistic that all panels agree on stands once, at the foot; any other closes its panel."""
        sections: list[Section] = []
        common = [(statistic, in_common(statistic.cells)) for statistic in below]
        for i, (*first, last) in enumerate(self._panels):
            own = [row for (title, cells), shared in common if shared is None for row in _rows(title, cells[i])]
            sections += [*first, replace(last, rows=[*last.rows, *own])]
        sections.append(Section([row for (title, _), shared in common if shared for row in _rows(title, shared)]))
        return [section for section in sections if section.rows]

    @cached_property
    def _panels(self) -> list[list[Section]]:
        """The estimates and the stages of each panel. The panels get the letters, or else a lone panel's parts do."""
        found = []
        for i, panel in enumerate(self.grid.panels):
            rows, stages = [*self.headings.within[i], *self._estimates(panel.columns, self.shown)], self._stages(panel)
            if len(self.grid.panels) == 1 and stages:
                parts = [(panel.title or self.label.title("Estimates"), rows), *stages]
                found.append([Section(rows, _lettered(j, title)) for j, (title, rows) in enumerate(parts)])
            else:
                title = _lettered(i, panel.title) if len(self.grid.panels) > 1 else panel.title
                found.append([Section(rows, title or None), *(Section(rows, title) for title, rows in stages)])
        return found

    def _estimates(self, columns: Sequence[Column | None], shown: Sequence[str]) -> list[Row]:
        fits = [column for column in columns if column]
        numbers = {c: c.numbers(self.style.alpha if "ci" in self.style.uncertainty else None) for c in fits}

        def cell(column: Column, name: str) -> list[str]:
            estimate, error, pvalue, *interval = numbers[column][name]
            return self.style.estimate(estimate, error, pvalue, interval)

        return [
            row
            for line in lines(fits, shown, self.label)
            for row in _rows(line.label, [cell(c, line.names[c]) if c and c in line.names else None for c in columns])
        ]

    def _stages(self, panel: Panel) -> list[tuple[str, list[Row]]]:
        fits = [column for column in panel.columns if column and column.instrumented]
        stages: list[tuple[str, dict[Column, object]]] = []
        if self.first_stage:
            endogenous = list(dict.fromkeys(name for column in fits for name in column.instrumented))
            for line in lines(fits, endogenous, self.label):
                found = {c: c.results.first_stage[name] for c, name in line.names.items() if name in c.instrumented}
                stages.append((self.label.title("First stage") + ": " + line.label, found))
        if self.reduced_form:
            stages.append((self.label.title("Reduced form"), {column: column.results.reduced_form for column in fits}))
        return [(title, self._on_instruments(panel, regressions)) for title, regressions in stages if regressions]

    def _on_instruments(self, panel: Panel, regressions: Mapping[Column, object]) -> list[Row]:
        """Each fit's own excluded instruments, although one of them may be a control in another fit."""
        columns = [
            Column(regressions[c], c.fit.design.instruments) if c and c.fit and c in regressions else None
            for c in panel.columns
        ]
        return self._estimates(columns, list(dict.fromkeys(name for c in columns if c for name in c.estimates.index)))


def _usual_statistics(rename: LabelMap | None) -> list[str]:
    """Whoever renames the AR set's row means that set."""
    names_ar = rename is not None and "95% AR set" in rename
    return ["ar" if name == "robust_set" and names_ar else name for name in statistics.USUAL]


def _statistics(source: Statistics, stats: Sequence[str], rows: Mapping[str, object]) -> list[Statistic]:
    own = [(title, source.group(title)) for title in source.controls.groups]
    own += [(title, source.users(title, given)) for title, given in rows.items()]
    found = [statistic for title, statistic in own if title not in stats or title in statistics.NAMES]
    for name in dict.fromkeys(stats):
        check_choice("statistic", name, [*statistics.NAMES, *(title for title, _ in own)])
        if name in statistics.NAMES:
            # "ar" and "robust_set" can be one and the same.
            found += [statistic for statistic in source.named(name) if statistic not in found]
        else:
            found += [statistic for title, statistic in own if title == name]
    return found


def _rows(title: str, cells: Sequence[Sequence[str] | None]) -> list[Row]:
    """A row for each line of the cells, or none if they are all blank."""
    levels = [list(level) for level in zip_longest(*(cell or () for cell in cells), fillvalue="")]
    if not any(map(any, levels)):
        return []
    return [["" if i else title, *level] for i, level in enumerate(levels)]


def _lettered(place: int, title: str) -> str:
    if re.match(r"Panel \w\b", title):
        return title
    letter = chr(ord("A") + place) if place < 26 else place + 1
    return f"Panel {letter}. " + title if title else f"Panel {letter}"


def _notes(grid: Grid, stats: Sequence[str], errors: str, style: Style) -> list[str]:
    key = ", ".join(style.key)
    key = key if re.match("[tp] ", key) else key[:1].upper() + key[1:]
    if errors and style.uncertainty == ["se"]:
        notes = [key + ": " + errors + "."]
    else:
        notes = [key + "."] * bool(key) + ["Standard errors: " + errors + "."] * bool(errors)
    if style.levels:
        notes.append(", ".join(f"{'*' * (i + 1)} p < {level:g}" for i, level in enumerate(style.levels)) + ".")
    if "first_stage_f" in stats and any(len(column.instrumented) > 1 for column in grid.columns):
        notes.append("With several endogenous regressors, the F is Kleibergen and Paap's.")
    return notes


def _shared_errors(grid: Grid, label: Labeller) -> str:
    """The words for the fits' covariance, if they have but one."""

    def described(column: Column) -> str:
        if not column.fit:
            return ""
        names = {re.escape(name) for name, _ in column.clusters} or {"(?!)"}
        parts = re.split(rf"({'|'.join(names)}) \([\d,]+ clusters?\)", column.fit.spec.description)
        return joined("", (label.grouping(part) if i % 2 else part for i, part in enumerate(parts)))

    descriptions = set(map(described, grid.columns))
    return descriptions.pop() if len(descriptions) == 1 else ""
