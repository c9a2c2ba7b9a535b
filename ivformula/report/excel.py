"""Tables as Excel workbooks, through openpyxl. Numbers keep all their digits, and text is never a formula."""

from __future__ import annotations

import math
import re
from typing import TYPE_CHECKING

from ivformula.errors import require
from ivformula.report.layout import Layout, in_characters
from ivformula.report.table import Number, Span, Table, spans, storable

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

_CHARACTERS = 130
_LINE_POINTS = 15


def save(table: Table, path: str) -> None:
    book = require("openpyxl", "office").Workbook()
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    sheet, layout = book.active, Layout.fit(table, _CHARACTERS, in_characters, gap=2).filling(_CHARACTERS)
    sheet.title, sheet.sheet_view.showGridLines, book.properties.creator = "Table", False, None
    for column, width in enumerate(layout.widths, start=1):
        sheet.column_dimensions[get_column_letter(column)].width = width + layout.gap

    writer = _Writer(sheet, layout)
    if table.caption:
        writer.across(table.caption)
        sheet.cell(writer.line, 1).font = Font(name="Calibri", bold=True)
    blocks = [(None, table.header), *((section.title, section.rows) for section in table.sections)]
    first = writer.line + 1
    for title, rows in blocks:
        if title:
            writer.across(title)
            sheet.cell(writer.line, 1).font = Font(name="Calibri", italic=True)
        for row in rows:
            writer.row(spans(row))
            for span in table.underlined(row):
                writer.rule(writer.line, range(span.start, span.stop), "bottom")
        if rows:
            writer.rule(writer.line, range(len(table.align)), "bottom")
    writer.rule(first, range(len(table.align)), "top")
    for note in table.notes:
        writer.across(note)
    book.save(path)


class _Writer:
    def __init__(self, sheet: Worksheet, layout: Layout) -> None:
        self._sheet, self._layout, self.line = sheet, layout, 0

    def across(self, text: str) -> None:
        self.row([Span(text, 0, len(self._layout.widths))])

    def row(self, cells: list[Span]) -> None:
        from openpyxl.styles import Alignment

        self.line += 1
        for span in cells:
            cell = self._sheet.cell(self.line, span.start + 1)
            value = span.cell.value if isinstance(span.cell, Number) else None
            if value is not None and math.isfinite(value):
                cell.value, cell.number_format = float(value), self._number_format(span)
            elif span.cell:
                cell.value = storable(span.cell)
                # The prefix keeps it text when someone edits the cell.
                cell.data_type, cell.quotePrefix = "s", True
            cell.alignment = Alignment("center" if span.start else "left", "bottom", wrap_text=True)
            if span.width > 1:
                self._sheet.merge_cells(None, self.line, span.start + 1, self.line, span.stop)
        # Excel does not fit a row's height to merged cells.
        self._sheet.row_dimensions[self.line].height = _LINE_POINTS * max(len(self._layout.lines(s)) for s in cells)

    def rule(self, line: int, columns: range, edge: str) -> None:
        from openpyxl.styles import Border, Side

        for column in columns:
            cell = self._sheet.cell(line, column + 1)
            cell.border = Border(**{"top": cell.border.top, "bottom": cell.border.bottom, edge: Side("thin")})

    def _number_format(self, span: Span) -> str:
        """The brackets and stars are the cell's format. An underscore leaves the room of the sign after it."""
        opening, digits, closing = re.split(r"(-?\d(?:[\d,.e+-]*\d)?)", span.cell, maxsplit=1)
        decimals = len(re.findall(r"\d", digits.partition("e")[0].partition(".")[2]))
        pattern = ("#,##0" if "," in digits else "0") + "." * bool(decimals) + "0" * decimals + "E+00" * ("e" in digits)
        number = self._layout.decimal(span)
        before = "_*" * closing.count("*") + "_0" * (number.before if number else 0)
        after = "_0" * (number.after if number else 0)
        opening, closing = (f'"{text}"' if text else "" for text in (opening, closing))
        return f"{before}{opening}{pattern}{closing}{after};{before}{opening}-{pattern}{closing}{after}_-"
