"""The one table model behind every output format."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field


class Number(str):
    """A cell that this package wrote: digits, signs, brackets, "inf" and stars. Any other cell is a user's text."""


Row = Sequence[str]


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


def fixed(value: float, digits: int) -> Number:
    """A number to fixed decimals. One that would show as zero gets up to three more, and then an exponent."""
    if math.isnan(value):
        return Number("nan")
    for decimals in range(digits, digits + 4):
        if not value or 0.5 * 10.0**-decimals <= abs(value) < 1e9:
            return Number(f"{value + 0.0:.{decimals}f}")
    return Number(f"{value:.2e}")


def probability(value: float, digits: int = 3) -> Number:
    return Number(f"{value:.{digits}f}")


def whole(value: float) -> Number:
    return Number(f"{value:,.0f}")
