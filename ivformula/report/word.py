"""Tables as Word documents, through python-docx."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from ivformula.errors import require
from ivformula.report.layout import POINTS_PER_INCH, SMALLEST_POINTS, Layout
from ivformula.report.math import Run, runs
from ivformula.report.table import Number, Row, Span, Table, spans, storable, tied

if TYPE_CHECKING:
    from docx.oxml.xmlchemy import BaseOxmlElement
    from docx.table import _Cell, _Row
    from docx.text.paragraph import Paragraph

# Letter paper with margins of an inch, which also fits on A4.
_UPRIGHT_INCHES, _SIDEWAYS_INCHES = 6.5, 9.0
_LARGEST_POINTS = 10
# Word breaks a number that overflows its cell, so there is room for a wider font than Times.
_WIDER = 1.15
_THIN, _THICK = 4, 8


def save(table: Table, path: str) -> None:
    """The page lies on its side if the table needs that."""
    document = require("docx", "office").Document()
    from docx.enum.section import WD_ORIENT
    from docx.enum.table import WD_TABLE_ALIGNMENT
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.shared import Inches, Pt

    page, inches = document.sections[0], _UPRIGHT_INCHES
    page.left_margin = page.right_margin = Inches(1)
    if (layout := Layout.on_page(table, inches)).points_on(inches) < SMALLEST_POINTS:
        layout = Layout.on_page(table, inches := _SIDEWAYS_INCHES)
        page.orientation, page.page_width, page.page_height = WD_ORIENT.LANDSCAPE, page.page_height, page.page_width
        layout.warn_unless_fits(inches)
    wider = min(max(layout.points_on(inches) / SMALLEST_POINTS, 1), _WIDER)
    layout = replace(layout, widths=[wider * width for width in layout.widths])
    points = min(max(int(2 * layout.points_on(inches)) / 2, SMALLEST_POINTS), _LARGEST_POINTS)
    layout = layout.filling(inches * POINTS_PER_INCH / points - layout.gap)

    normal = document.styles["Normal"]
    normal.font.name, normal.font.size = "Times New Roman", Pt(points)
    normal.paragraph_format.space_after, normal.paragraph_format.line_spacing = Pt(1), Pt(1.2 * points)
    document.core_properties.author = document.core_properties.comments = ""
    if table.caption:
        caption = document.add_paragraph()
        _write(caption, runs(table.caption), points=points + 1)
        caption.alignment = WD_ALIGN_PARAGRAPH.CENTER
        caption.paragraph_format.keep_with_next, caption.paragraph_format.space_after = True, Pt(6)

    grid = document.add_table(rows=0, cols=len(table.align))
    grid.alignment, grid.autofit = WD_TABLE_ALIGNMENT.CENTER, False
    for column, width in zip(grid.columns, layout.widths, strict=True):
        column.width = Pt((width + layout.gap) * points)
    writer = _Writer(layout, points)
    blocks = [[writer.row(grid.add_row(), row, is_heading=True) for row in table.header]]
    for section in table.sections:
        title = [writer.title(grid.add_row(), section.title)] if section.title else []
        blocks.append([*title, *(writer.row(grid.add_row(), row) for row in section.rows)])
    if blocks := [block for block in blocks if block]:
        writer.rule(blocks[0][0], "top", _THICK)
        for block in blocks:
            writer.rule(block[-1], "bottom", _THICK if block is blocks[-1] else _THIN)
    writer.finish()

    if table.notes:
        notes, margin = document.add_paragraph(), (inches * POINTS_PER_INCH - (layout.total + layout.gap) * points) / 2
        note_runs = [run for note in table.notes for run in (Run(" "), *runs(tied(note)))][1:]
        _write(notes, note_runs, points=max(points - 1, SMALLEST_POINTS))
        style = notes.paragraph_format
        style.left_indent = style.right_indent = Pt(max(margin, 0))
        style.space_before, notes.alignment = Pt(4), WD_ALIGN_PARAGRAPH.JUSTIFY
    document.save(path)


class _Writer:
    """Fills rows, and gathers their rules: Word's schema wants those before a cell's other settings."""

    def __init__(self, layout: Layout, points: float) -> None:
        self._layout, self._points = layout, points
        self._rules: dict[_Cell, dict[str, int]] = {}

    def title(self, line: _Row, title: str) -> list[_Cell]:
        from docx.shared import Pt

        cell = self._cell(line, Span(title, 0, len(self._layout.widths)))
        _write(cell.paragraphs[0], [run._replace(italic=True) for run in runs(title)])
        style = cell.paragraphs[0].paragraph_format
        style.keep_with_next, style.space_before = True, Pt(3)
        return [cell]

    def row(self, line: _Row, row: Row, is_heading: bool = False) -> list[_Cell]:
        from docx.enum.text import WD_ALIGN_PARAGRAPH, WD_TAB_ALIGNMENT
        from docx.shared import Pt

        settings = line._tr.get_or_add_trPr()
        settings.extend(_element(name) for name in ["cantSplit", *["tblHeader"] * is_heading])
        cells, layout, underlined = [], self._layout, self._layout.table.underlined(row)
        for span in spans(row):
            cells.append(cell := self._cell(line, span))
            paragraph = cell.paragraphs[0]
            style = paragraph.paragraph_format
            style.space_before = Pt(2 * bool(row[0] or is_heading))
            _write(paragraph, _number(layout, span) if isinstance(span.cell, Number) else runs(span.cell))
            if not span.start:
                style.left_indent, style.first_line_indent = Pt(self._points), Pt(-self._points)
            elif layout.decimal(span):
                # In a table's cell, text moves to a decimal tab stop with no tab typed.
                place = (layout.point(span.start) + layout.gap / 2) * self._points
                style.tab_stops.add_tab_stop(Pt(place), WD_TAB_ALIGNMENT.DECIMAL)
            else:
                paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER
            if span in underlined:
                self._underline(paragraph)
        return cells

    def rule(self, cells: list[_Cell], edge: str, eighths: int) -> None:
        for cell in cells:
            self._rules[cell][edge] = eighths

    def finish(self) -> None:
        from docx.enum.table import WD_CELL_VERTICAL_ALIGNMENT

        for cell, rules in self._rules.items():
            borders, margins = _element("tcBorders"), _element("tcMar")
            borders.extend(_element(edge, val="single", sz=size, color="auto") for edge, size in rules.items())
            margins.extend(_element(side, w=0, type="dxa") for side in ("left", "right"))
            cell._tc.get_or_add_tcPr().extend([borders, margins])
            cell.vertical_alignment = WD_CELL_VERTICAL_ALIGNMENT.BOTTOM

    def _cell(self, line: _Row, span: Span) -> _Cell:
        cell = line.cells[span.start]
        if span.width > 1:
            cell = cell.merge(line.cells[span.stop - 1])
        self._rules[cell] = {}
        return cell

    def _underline(self, paragraph: Paragraph) -> None:
        """The paragraph's rule and not the cell's, so that neighbouring rules do not run together."""
        from docx.shared import Pt

        border = _element("pBdr")
        border.append(_element("bottom", val="single", sz=_THIN, space=1, color="auto"))
        paragraph._p.get_or_add_pPr().insert(0, border)
        style = paragraph.paragraph_format
        style.left_indent = style.right_indent = Pt(self._layout.gap * self._points / 2)


def _number(layout: Layout, span: Span) -> list[Run]:
    digits = span.cell.rstrip("*")
    text = "\n".join(layout.lines(span)).rstrip("*")
    text = text.replace("-", "\u2212").replace("inf", "\u221e").replace("U", "\u222a")
    return [Run(text), Run(span.cell[len(digits) :], script="sup")]


def _write(paragraph: Paragraph, parts: list[Run], points: float | None = None) -> None:
    from docx.shared import Pt

    for part in parts:
        if part.text:
            font = paragraph.add_run(storable(part.text)).font
            font.italic, font.size = part.italic or None, Pt(points) if points else None
            if part.script:
                font.subscript, font.superscript = part.script == "sub", part.script == "sup"


def _element(name: str, **attributes: object) -> BaseOxmlElement:
    from docx.oxml.ns import qn
    from docx.oxml.parser import OxmlElement

    return OxmlElement(f"w:{name}", {qn(f"w:{key}"): str(value) for key, value in attributes.items()})
