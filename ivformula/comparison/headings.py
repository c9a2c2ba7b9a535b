"""The rows over the columns."""

from __future__ import annotations

import numbers
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, TypeVar, get_args

from ivformula.comparison.columns import Grid, Panel
from ivformula.errors import OptionError, check_choice
from ivformula.report.labels import Labeller
from ivformula.report.math import as_label
from ivformula.report.table import Continued, Row, spans

T = TypeVar("T")

Heading = Literal["outcome", "estimator", "name", "number"]
Spanners = Mapping[str, int | str | Iterable[int | str]]


@dataclass(frozen=True)
class Headings:
    """`above` heads the table. What differs between panels is `within` each. `flat` is `above` for use as data."""

    above: list[Row]
    within: list[list[Row]]
    flat: list[Row]

    @classmethod
    def of(
        cls, grid: Grid, wanted: Sequence[str] | None, spanners: Spanners | Sequence[Spanners] | None, label: Labeller
    ) -> Headings:
        if wanted is None:
            wanted = ["outcome", "name"] if grid.keys else ["outcome", "estimator", "number"]
        for name in wanted:
            check_choice("heading", name, get_args(Heading))
        if "name" in wanted and not grid.keys:
            raise OptionError('The heading "name" holds the keys of a dict of results, but these are a list.')
        levels = [] if spanners is None else list(spanners) if isinstance(spanners, list | tuple) else [spanners]
        own = [_joined("", _spanned(level, grid)) for level in levels]
        breaks = {span.start for row in own for span in spans(row)}

        shared: list[Row] = []
        within: list[list[Row]] = [[] for _ in grid.panels]
        titles = {"outcome": label.title("Outcome"), "estimator": label.title("Estimator")}
        for name, title in titles.items():
            texts = [
                [
                    (label(c.outcome) if name == "outcome" else label.title(c.estimator)) if c else None
                    for c in panel.columns
                ]
                for panel in grid.panels
            ]
            if name not in wanted:
                continue
            if (common := in_common(texts)) is not None:
                shared.append(_joined(title if name == "outcome" else "", common, breaks))
                continue
            for rows, panel, row in zip(within, grid.panels, texts, strict=True):
                rows += [] if _title_says(panel, row) else [_joined(title, row, breaks)]

        single = {"name": grid.keys or (), "number": grid.numbers}
        last: list[Row] = [["", *cells] for name, cells in single.items() if name in wanted]
        # An outcome of the whole table stands over the user's spanners, and any other under them.
        first = [row for row in shared[:1] if row[0] and len(spans(row)) == 2]
        above = [*first, *own, *shared[len(first) :], *last]
        return cls(above, within, [*last[1:], *reversed(shared), *reversed(own)])


def in_common(rows: Sequence[Sequence[T | None]]) -> list[T | None] | None:
    """The one row that all panels agree on, where None agrees with anything."""
    common = [next((cell for cell in column if cell is not None), None) for column in zip(*rows, strict=True)]
    agree = all(cell in (None, shared) for row in rows for cell, shared in zip(row, common, strict=True))
    return common if agree else None


def _title_says(panel: Panel, texts: Sequence[str | None]) -> bool:
    distinct = {text for text in texts if text}
    return len(distinct) == 1 and bool(re.search(rf"(?<!\w){re.escape(distinct.pop())}(?!\w)", panel.title))


def _joined(title: str, texts: Sequence[str | None], breaks: Collection[int] = ()) -> Row:
    """Equal neighbours as one cell. Unless the whole row is one, cells end where the user's spanners do."""
    breaks = breaks if len(set(texts)) > 1 else ()
    row = [title]
    for place, text in enumerate(texts, start=1):
        row.append(Continued(text) if text and place > 1 and text == row[-1] and place not in breaks else text or "")
    return row


def _spanned(spanners: object, grid: Grid) -> list[str | None]:
    if not isinstance(spanners, Mapping):
        raise OptionError(f'spanners maps headings to columns, as in {{"Men": [0, 1]}}; got {spanners!r}.')
    texts: list[str | None] = [None] * grid.width
    for heading, given in spanners.items():
        columns = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        if not columns:
            raise OptionError(f"The spanner {heading!r} covers no column.")
        for column in columns:
            place = _place(heading, column, grid)
            if texts[place] is not None:
                raise OptionError(
                    f"The spanners {texts[place]!r} and {heading!r} both cover column {column!r}. "
                    "For several rows of spanners, pass a list of dicts."
                )
            texts[place] = as_label(heading)
    return texts


def _place(heading: str, column: object, grid: Grid) -> int:
    if isinstance(column, str) and grid.keys and column in grid.keys:
        return grid.keys.index(column)
    if isinstance(column, numbers.Integral) and not isinstance(column, bool) and 0 <= int(column) < grid.width:
        return int(column)
    keys = ", or by their keys" if grid.keys else ""
    raise OptionError(f"The spanner {heading!r} names column {column!r}. Columns go from 0 to {grid.width - 1}{keys}.")
