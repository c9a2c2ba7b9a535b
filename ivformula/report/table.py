"""The one table model behind every output format."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple


class Number(str):
    """A cell that this package wrote: digits, signs, brackets, "inf" and stars. Any other cell is a user's text.

    `value` is the unrounded number, where the cell shows just one.
    """

    value: float | None

    def __new__(cls, text: str, value: float | None = None) -> Number:
        number = super().__new__(cls, text)
        number.value = value
        return number


class Continued(str):
    """A cell that the one on its left runs on into. It repeats that text, for the formats that cannot join cells."""


Row = Sequence[str]


class Span(NamedTuple):
    """A cell and the columns that it covers, from `start` up to but without `stop`."""

    cell: str
    start: int
    stop: int

    @property
    def width(self) -> int:
        return self.stop - self.start


def spans(row: Row) -> list[Span]:
    starts = [i for i, cell in enumerate(row) if not isinstance(cell, Continued)]
    return [Span(row[start], start, stop) for start, stop in zip(starts, [*starts[1:], len(row)], strict=True)]


@dataclass(frozen=True)
class Section:
    """Rows between two rules."""

    rows: Sequence[Row]
    title: str | None = None


@dataclass(frozen=True)
class Table:
    """`align` has one of "l", "c" and "r" for each column."""

    align: str
    sections: Sequence[Section]
    header: Sequence[Row] = ()
    notes: Sequence[str] = field(default=())
    caption: str | None = None
    label: str | None = None

    @property
    def rows(self) -> list[Row]:
        return [*self.header, *(row for section in self.sections for row in section.rows)]

    def is_heading(self, row: Row) -> bool:
        return any(row is heading for heading in self.header)

    def underlined(self, row: Row) -> list[Span]:
        """The cells of a row that need a rule beneath them to show which columns they cover."""
        cells = [span for span in spans(row)[1:] if span.cell]
        needed = row is not self.header[-1] if self.is_heading(row) else len(spans(row)) > 2
        return cells if needed and any(span.width > 1 for span in cells) else []


def fixed(value: float, digits: int) -> Number:
    """A number to fixed decimals. One that would show as zero gets up to three more, and then an exponent."""
    if math.isnan(value):
        return Number("nan")
    for decimals in range(digits, digits + 4):
        if not value or 0.5 * 10.0**-decimals <= abs(value) < 1e9:
            return Number(f"{value + 0.0:.{decimals}f}", value)
    return Number(f"{value:.2e}", value)


def probability(value: float, digits: int = 3) -> Number:
    return Number(f"{value:.{digits}f}", value)


def whole(value: float) -> Number:
    return Number(f"{value:,.0f}", value)


def storable(text: str) -> str:
    """Text without the control characters that XML, and so Word and Excel, cannot hold."""
    return re.sub("[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]", " ", text)


def tied(note: str) -> str:
    """The note with no break between stars and their level."""
    return note.replace("* p < ", "*\u00a0p\u00a0<\u00a0") if note.startswith("* p < ") else note
