"""Tables as text, Markdown and CSV."""

import csv
import io
import re
import textwrap
import unicodedata
from collections.abc import Iterable

from ivformula.report.table import Number, Row, Table

_MARKDOWN_SYMBOLS = re.compile(r"[\\`*_\[\]|~$#^]")
_FORMULA_START = ("=", "+", "-", "@")


def text_width(table: Table) -> int:
    return sum(_widths(table)) + 2 * (len(table.align) - 1)


def as_text(table: Table, width: int = 0, *, closed: bool = True) -> str:
    """Spread the table to at least `width`. If not `closed`, whatever follows supplies the last rule."""
    widths, gaps = _widths(table), max(len(table.align) - 1, 1)
    width = max(width, text_width(table))
    gap, spare = divmod(width - sum(widths), gaps)
    widths[0] += spare

    def line(row: Row) -> str:
        cells = (
            _pad(_one_line(_balanced(cell, side)), size, side)
            for cell, size, side in zip(row, widths, table.align, strict=True)
        )
        return (" " * gap).join(cells).rstrip()

    blocks = [[line(row) for row in table.header]] if table.header else []
    for section in table.sections:
        blocks.append([*([_one_line(section.title)] if section.title else []), *map(line, section.rows)])
    body = f"\n{'-' * width}\n".join("\n".join(block) for block in blocks if block)
    caption = [table.caption.center(width).rstrip()] if table.caption else []
    return "\n".join([*caption, "=" * width, body, *["=" * width] * closed, *wrapped(table.notes, max(width, 60))])


def wrapped(notes: Iterable[str], width: int) -> list[str]:
    return [textwrap.fill(note, width, subsequent_indent="  ", break_on_hyphens=False) for note in notes]


def as_markdown(table: Table) -> str:
    def line(row: Row) -> str:
        return f"| {' | '.join(map(escape_markdown, row))} |"

    blank = [""] * (len(table.align) - 1)
    first, *more = table.header or [["", *blank]]
    rule = "|" + "|".join({"l": ":---", "c": ":---:", "r": "---:"}[side] for side in table.align) + "|"
    lines = [line(first), rule, *map(line, more)]
    for section in table.sections:
        lines += [f"| *{escape_markdown(section.title)}* {'| ' * len(blank)}|"] if section.title else []
        lines += map(line, section.rows)
    caption = [f"**{escape_markdown(table.caption)}**"] if table.caption else []
    # A note that opens like a list item would turn into one.
    notes = [re.sub(r"^(\d*)([-+.)=])", r"\1\\\2", escape_markdown(note)) for note in table.notes]
    return "\n\n".join([*caption, "\n".join(lines), *notes]) + "\n"


def escape_markdown(text: str) -> str:
    escaped = _MARKDOWN_SYMBOLS.sub(r"\\\g<0>", _one_line(text))
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def as_csv(table: Table) -> str:
    rows: list[Row] = [*([[table.caption]] if table.caption else []), *table.header]
    for section in table.sections:
        rows += [*([[section.title]] if section.title else []), *section.rows]
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerows([escape_csv(cell) for cell in row] for row in [*rows, *([note] for note in table.notes)])
    return out.getvalue()


def escape_csv(text: str) -> str:
    """A spreadsheet would run text that opens like a formula; an apostrophe marks it as text."""
    runs = _one_line(text).lstrip().startswith(_FORMULA_START) and not isinstance(text, Number)
    return "'" * runs + _one_line(text)


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]", " ", text)


def _display_width(text: str) -> int:
    if text.isascii():
        return len(text)
    return sum((not unicodedata.combining(c)) * (1 + (unicodedata.east_asian_width(c) in "WF")) for c in text)


def _widths(table: Table) -> list[int]:
    columns = zip(*table.rows, strict=True)
    return [
        max(_display_width(_balanced(cell, side)) for cell in column)
        for column, side in zip(columns, table.align, strict=False)
    ]


def _balanced(cell: str, side: str) -> str:
    """Pad a centred number so that its stars and its sign hang outside, and the digits line up."""
    if side != "c" or not isinstance(cell, Number):
        return cell
    stars = len(cell) - len(cell.rstrip("*"))
    return " " * stars + cell + " " * cell.startswith("-")


def _pad(cell: str, width: int, side: str) -> str:
    spare = width - _display_width(cell)
    left = {"l": 0, "c": spare // 2, "r": spare}[side]
    return " " * left + cell + " " * (spare - left)
