"""Tables as text, Markdown and CSV."""

import csv
import io
import math
import re
import textwrap
from collections.abc import Iterable
from dataclasses import replace
from itertools import zip_longest

from ivformula.report.layout import Layout, in_characters
from ivformula.report.math import pieces
from ivformula.report.table import Number, Row, Span, Table, spans

_MARKDOWN_SYMBOLS = re.compile(r"[\\`*_\[\]|~$#^]")
_FORMULA_START = ("=", "+", "-", "@")
_GAP = 2


def text_width(table: Table) -> int:
    return round(_layout(table, None).total)


def as_text(table: Table, width: int = 0, *, closed: bool = True, wrap_at: int | None = None) -> str:
    """Spread the table to at least `width`. If not `closed`, whatever follows supplies the last rule."""
    layout = _layout(table, wrap_at)
    width, (label, *columns) = max(width, round(layout.total)), layout.widths
    gap, spare = divmod(width - round(sum(layout.widths)), max(len(columns), 1))
    layout = replace(layout, gap=gap, widths=[label + spare, *columns])

    def lines(row: Row, is_heading: bool = False) -> list[str]:
        cells = [(span, _cell_lines(layout, span)) for span in spans(row)]
        # Headings and labels grow upward from the row's line, and other cells downward.
        above = [len(text) - 1 if is_heading or not span.start else 0 for span, text in cells]
        stacks = [[""] * (max(above) - up) + text for up, (_, text) in zip(above, cells, strict=True)]
        levels = [*zip_longest(*stacks, fillvalue="")]
        if rules := table.underlined(row):
            levels.append(tuple("-" * round(layout.room(span)) * (span in rules) for span, _ in cells))
        return [(" " * gap).join(map(pad, spans(row), level)).rstrip() for level in levels]

    def pad(span: Span, text: str) -> str:
        spare = round(layout.room(span) - in_characters(text))
        left = {"l": 0, "c": spare // 2, "r": spare}[table.align[span.start]]
        return " " * left + text + " " * (spare - left)

    blocks = [[line for row in table.header for line in lines(row, is_heading=True)]]
    for section in table.sections:
        title = [_one_line(section.title)] if section.title else []
        blocks.append([*title, *(line for row in section.rows for line in lines(row))])
    body = f"\n{'-' * width}\n".join("\n".join(block) for block in blocks if block)
    caption = [table.caption.center(width).rstrip()] if table.caption else []
    return "\n".join([*caption, "=" * width, body, *["=" * width] * closed, *wrapped(table.notes, max(width, 60))])


def wrapped(notes: Iterable[str], width: int) -> list[str]:
    return [textwrap.fill(note, width, subsequent_indent="  ", break_on_hyphens=False) for note in notes]


def as_markdown(table: Table) -> str:
    def line(row: Row) -> str:
        # Markdown joins no cells. A blank heading stands for the one on its left, unless it could also mean none.
        once = row in table.header and all(row[1:])
        cells = [
            "" if once and i > span.start else span.cell for span in spans(row) for i in range(span.start, span.stop)
        ]
        return f"| {' | '.join(map(escape_markdown, cells))} |"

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
    return "".join(_markdown_formula(s) if is_math else _markdown_words(s) for s, is_math in pieces(text))


def _markdown_formula(source: str) -> str:
    for sign, name in (("\\|", r"\Vert "), ("|", r"\vert "), ("<", r"\lt "), (">", r"\gt ")):
        source = source.replace(sign, name)
    return f"${source.strip()}$"


def _markdown_words(text: str) -> str:
    escaped = _MARKDOWN_SYMBOLS.sub(r"\\\g<0>", _one_line(text))
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def as_csv(table: Table) -> str:
    rows: list[Row] = [*([[table.caption]] if table.caption else []), *table.header]
    for section in table.sections:
        rows += [*([[section.title]] if section.title else []), *section.rows]
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    for row in [*rows, *([note] for note in table.notes)]:
        writer.writerow([*map(escape_csv, row), *[""] * (len(table.align) - len(row))])
    return out.getvalue()


def escape_csv(text: str) -> str:
    """A spreadsheet would run text that opens like a formula; an apostrophe marks it as text."""
    runs = _one_line(text).lstrip().startswith(_FORMULA_START) and not isinstance(text, Number)
    return "'" * runs + _one_line(text)


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]", " ", text)


def _layout(table: Table, wrap_at: int | None) -> Layout:
    room = wrap_at or math.inf
    layout = Layout.fit(table, room, in_characters, _GAP).filling(room - len(table.align))
    return replace(layout, widths=[math.ceil(width - 1e-6) for width in layout.widths])


def _cell_lines(layout: Layout, span: Span) -> list[str]:
    if number := layout.decimal(span):
        # Padded so that its stars and its sign hang outside, and the points line up.
        lean = len(number.stars) - len(number.sign)
        return [" " * (number.before + max(lean, 0)) + span.cell + " " * (number.after + max(-lean, 0))]
    first, *more = map(_one_line, layout.lines(span))
    return [first, *("  " * (not span.start) + line for line in more)]
