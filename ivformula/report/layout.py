"""How wide a table's columns are, where its text wraps, and how its numbers line up: the same for every format."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from ivformula.errors import counted, listing, warn
from ivformula.report.math import pieces, spelled_out
from ivformula.report.table import Number, Span, Table, spans

SMALLEST_POINTS = 8
POINTS_PER_INCH = 72

# A table laid out for type of this size on 6.5 inches also fits LaTeX's default 4.8 at the smallest size.
_USUAL_POINTS = 11.5
# The lines allowed to a heading, a label and any other cell, from the handsomest table to the narrowest.
_STEPS = ((1, 1, 1), (2, 1, 1), (2, 2, 1), (3, 2, 1), (3, 2, 2), (4, 3, 2), (6, 4, 4))
_SHORT_LABEL = "Overidentification p"
_DECIMAL = re.compile(r"([(\[]?)(-?)(\d+)\.(\d+)([)\]]?)(\**)")
# Computer Modern, which is a little wider than Times.
_EMS = {
    **dict.fromkeys("ilj.,:;'!|[]", 0.28),
    **dict.fromkeys(" \u00a0f-", 0.33),
    **dict.fromkeys("trsI()", 0.39),
    **dict.fromkeys("cez", 0.45),
    **dict.fromkeys("ago0123456789/*$", 0.5),
    **dict.fromkeys("w=+<>&\u00d7\u2212", 0.78),
    **dict.fromkeys("m%M#\u0394", 0.87),
    "W": 1.03,
}


def in_characters(text: str) -> float:
    if text.isascii():
        return len(text)
    return sum((not unicodedata.combining(c)) * (1 + (unicodedata.east_asian_width(c) in "WF")) for c in text)


def in_ems(text: str) -> float:
    """About how wide text is in a serif font."""
    if isinstance(text, Number):
        text = text.replace("-", "\u2212").replace("*", "t")
    return 1.02 * sum(_EMS.get(c, 0.73 if c.isupper() else 0.55 * in_characters(c)) for c in text)


class Decimal(NamedTuple):
    """A number's parts, and the digits' room that it needs on each side to have its point under the others'."""

    opening: str
    sign: str
    digits: str
    closing: str
    stars: str
    before: int
    after: int


@dataclass(frozen=True)
class Layout:
    """The first column holds the labels. `gap` lies between columns, in the units of `measure` as the widths are."""

    table: Table
    measure: Callable[[str], float]
    gap: float
    widths: Sequence[float] = ()

    @classmethod
    def fit(cls, table: Table, room: float, measure: Callable[[str], float], gap: float) -> Layout:
        """Wrap as little as lets the table fit, or else as much as is of use."""
        blank = cls(table, measure, gap)
        for step in _STEPS:
            layout = cls(table, measure, gap, blank._least_widths(*step))
            if layout.total <= room:
                break
        return layout

    @classmethod
    def on_page(cls, table: Table, inches: float) -> Layout:
        """In ems, for text of this width. Room to spare makes the columns equal, and then a little wider."""
        room = inches * POINTS_PER_INCH / _USUAL_POINTS
        layout = cls.fit(table, room, in_ems, gap=0.6)
        label, *columns = layout.widths
        share = (0.9 * room - layout.longest_label) / len(columns) - layout.gap
        if share < max(columns):
            return layout
        return replace(layout, widths=[label, *[min(share, max(columns) + 1)] * len(columns)])

    def filling(self, room: float) -> Layout:
        """With what room is left given to labels that wrap."""
        label, *columns = self.widths
        return replace(self, widths=[min(self.longest_label, label + max(room - self.total, 0)), *columns])

    @property
    def total(self) -> float:
        return sum(self.widths) + self.gap * (len(self.widths) - 1)

    @cached_property
    def longest_label(self) -> float:
        return max((self.measure(row[0]) for row in self.table.rows), default=0)

    def room(self, span: Span) -> float:
        return sum(self.widths[span.start : span.stop]) + self.gap * (span.width - 1)

    def wraps(self, span: Span) -> bool:
        return len(self.lines(span)) > 1

    def lines(self, span: Span) -> list[str]:
        """The cell's text in lines of even length, as few as fit."""
        count = len(self._wrap(span.cell, self.room(span), hanging=not span.start))
        if count == 1:
            return [span.cell]
        lines = self._wrap(span.cell, self._narrowest(span.cell, count, not span.start), not span.start)
        return [Number(line) if isinstance(span.cell, Number) else line for line in lines]

    def decimal(self, span: Span) -> Decimal | None:
        """The cell as a number to line up, if it is one."""
        if span.width > 1 or self.table.align[span.start] != "c" or not (parts := _decimal(span.cell)):
            return None
        return _padded(parts, self._offsets[span.start])

    def point(self, column: int) -> float:
        """How far a column's decimal points are from its left edge."""
        return (self.widths[column] - self._offsets[column] * self.measure("0") - self.measure(".")) / 2

    def points_on(self, inches: float) -> float:
        """The size of type at which the table is just this wide."""
        return inches * POINTS_PER_INCH / (self.total + self.gap)

    def warn_unless_fits(self, inches: float, remedy: str = "") -> None:
        """Say what to drop from a table that is too wide at the smallest size."""
        spare = inches * POINTS_PER_INCH / SMALLEST_POINTS - self.total - self.gap
        if spare >= 0:
            return
        count = len(self.widths) - 1
        drop = min(int(-spare / ((self.total - self.widths[0]) / count)) + 1, count)
        widest: dict[str, float] = {}
        for row in self.table.rows:
            need = sum(self._need(span, _STEPS[-1][2]) for span in spans(row)[1:])
            widest[row[0]] = max(widest.get(row[0], 0), need)
        typical = sorted(widest.values())[len(widest) // 2]
        rows = [repr(str(name)) for name, need in widest.items() if name and need > 1.15 * typical]
        needed = inches - spare * SMALLEST_POINTS / POINTS_PER_INCH
        warn(
            f"At {SMALLEST_POINTS} pt, the smallest size used, the table is {needed:.1f} "
            f"inches wide, and the text {inches:g}. Drop about {drop} of the {counted(count, 'column')} or stack them "
            f"as panels{f', drop the wide rows {listing(rows, 4)}' * bool(rows)}, or use fewer digits or shorter "
            f"labels. {remedy}".strip()
        )

    @cached_property
    def _offsets(self) -> list[int]:
        """By column, how many more digits' room there is after the point than before it: what makes it narrowest."""
        offsets = []
        for column in zip(*self.table.rows, strict=True):
            shapes = {re.sub(r"\d", "0", cell): parts for cell in column if (parts := _decimal(cell))}.values()
            own = [len(parts[4]) - len(parts[3]) for parts in shapes] or [0]
            widths = {
                offset: max((self._width(_padded(parts, offset)) for parts in shapes), default=0)
                for offset in range(max(own), min(own) - 1, -1)
            }
            offsets.append(min(widths, key=widths.__getitem__))
        return offsets

    def _least_widths(self, heading_lines: int, label_lines: int, cell_lines: int) -> list[float]:
        widths = [min(self.longest_label, self.measure(_SHORT_LABEL)), *[0.0] * (len(self.table.align) - 1)]
        needs = [
            (span, self._need(span, label_lines if not span.start else lines))
            for i, row in enumerate(self.table.rows)
            for span in spans(row)
            for lines in [heading_lines if i < len(self.table.header) or span.width > 1 else cell_lines]
        ]
        for span, need in sorted(needs, key=lambda pair: pair[0].width):
            short = need - sum(widths[span.start : span.stop]) - self.gap * (span.width - 1)
            for column in range(span.start, span.stop):
                widths[column] += max(short, 0) / span.width
        return widths

    def _need(self, span: Span, lines: int) -> float:
        number = self.decimal(span)
        return self._width(number) if number else self._narrowest(span.cell, lines, hanging=not span.start)

    def _width(self, number: Decimal) -> float:
        # The sign and the stars hang outside a centred number, and in print may take half the gap.
        hanging = max(self.measure(Number(number.sign)), self.measure(Number(number.stars)))
        padded = number.opening + "0" * (number.before + number.after) + number.digits + number.closing
        return self.measure(padded) + max(2 * hanging - self.gap * (self.measure is in_ems), 0)

    def _narrowest(self, text: str, lines: int, hanging: bool) -> float:
        """The least width that holds the text in so many lines."""
        high, low = self.measure(text), 0.0
        if lines == 1 or " " not in text:
            return high
        for _ in range(12):
            middle = (low + high) / 2
            low, high = (low, middle) if len(self._wrap(text, middle, hanging)) <= lines else (middle, high)
        return max(
            self._length(text, line, hanging and i > 0) for i, line in enumerate(self._wrap(text, high, hanging))
        )

    def _wrap(self, text: str, width: float, hanging: bool) -> list[str]:
        unbroken = (spelled_out(s).replace(" ", "\u00a0") if is_math else s for s, is_math in pieces(text))
        first, *words = "".join(unbroken).split(" ")
        lines = [first]
        for word in words:
            if self._length(text, f"{lines[-1]} {word}", hanging and len(lines) > 1) <= width + 1e-6:
                lines[-1] += f" {word}"
            else:
                lines.append(word)
        return lines

    def _length(self, cell: str, line: str, indented: bool) -> float:
        return self.measure(Number(line) if isinstance(cell, Number) else line) + indented * self.measure("00")


def _padded(parts: re.Match[str], offset: int) -> Decimal:
    shift = len(parts[4]) - len(parts[3]) - offset
    return Decimal(parts[1], parts[2], f"{parts[3]}.{parts[4]}", parts[5], parts[6], max(shift, 0), max(-shift, 0))


def _decimal(cell: str) -> re.Match[str] | None:
    return _DECIMAL.fullmatch(cell) if isinstance(cell, Number) else None
