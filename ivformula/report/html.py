"""Tables as HTML, styled inline so that they look the same in a notebook and on a page of their own."""

import html
import math

from ivformula.report.layout import POINTS_PER_INCH, Layout, in_ems
from ivformula.report.math import runs
from ivformula.report.table import Number, Row, Span, Table, spans

_SIDES = {"l": "left", "c": "center", "r": "right"}
_RULE = "1px solid currentColor"
# A subscript must not push its line off the row's baseline.
_FLAT = ' style="line-height:0"'
# Browsers' fonts run wider than the one that the layout measures.
_WIDER = 1.12
_POINTS = 12


def as_html(table: Table, *, full_width: bool = False, inches: float | None = None) -> str:
    """With `inches`, long headings and labels wrap so that the table is about that wide."""
    if inches:
        layout = Layout.on_page(table, inches).filling(inches * POINTS_PER_INCH / _POINTS)
    else:
        layout = Layout.fit(table, math.inf, in_ems, gap=0)

    def line(row: Row, tag: str) -> str:
        rules = table.underlined(row)
        return _row("".join(_cell(layout, span, tag, span in rules) for span in spans(row)))

    def across(content: str, style: str) -> str:
        # With no width of their own, titles and notes wrap to the table and do not widen it.
        return _row(f'<td colspan="{len(table.align)}" style="text-align:left;max-width:0;{style}">{content}</td>')

    name = f' id="{html.escape(table.label)}"' if table.label else ""
    style = "border-collapse:collapse;border-top:2px solid currentColor;margin-bottom:0.8em"
    lines = [f'<table{name} style="{style};font-variant-numeric:tabular-nums{";width:100%" * full_width}">']
    if table.caption:
        lines.append(f'<caption style="caption-side:top;padding:0.4em">{escape_html(table.caption)}</caption>')
    if table.header:
        lines += [f'<thead style="border-bottom:{_RULE}">', *(line(row, "th") for row in table.header), "</thead>"]
    for section in table.sections:
        title = [across(f"<i>{escape_html(section.title)}</i>", "padding:0.2em 0.6em")] if section.title else []
        rows = [line(row, "td") for row in section.rows]
        lines += [f'<tbody style="border-bottom:{_RULE}">', *title, *rows, "</tbody>"]
    if table.notes:
        notes = across(" ".join(map(escape_html, table.notes)), "font-size:85%;padding:0.3em 0.6em")
        lines.append(f"<tfoot>{notes}</tfoot>")
    return "\n".join([*lines, "</table>"])


def escape_html(text: str) -> str:
    parts = []
    for run in runs(text):
        # Jupyter would typeset what stands between dollar signs, unless each is in an element of its own.
        part = html.escape(run.text).replace("$", "<span>$</span>")
        for tag in filter(None, ["i" * run.italic, run.script]):
            part = f"<{tag}{_FLAT * (tag != 'i')}>{part}</{tag}>"
        parts.append(part)
    return "".join(parts)


def _row(cells: str) -> str:
    return f'<tr style="background:none">{cells}</tr>'


def _cell(layout: Layout, span: Span, tag: str, underlined: bool) -> str:
    side = layout.table.align[span.start]
    content, room = _content(layout, span), f"{layout.room(span) * _WIDER:.1f}em"
    style = f"text-align:{_SIDES[side]};vertical-align:bottom;padding:0.1em 0.6em"
    if "c" in layout.table.align:
        style += ";font-weight:normal" + f";min-width:{room}" * bool(span.start)
    if not layout.wraps(span):
        style += ";white-space:nowrap"
    elif span.start:
        content = f'<div style="max-width:{room};margin:auto">{content}</div>'
    else:
        content = f'<div style="max-width:{room};padding-left:1em;text-indent:-1em">{content}</div>'
    if underlined:
        content = f'<div style="border-bottom:{_RULE};padding-bottom:0.1em">{content}</div>'
    columns = f' colspan="{span.width}"' if span.width > 1 else ""
    return f'<{tag}{columns} style="{style}">{content}</{tag}>'


def _content(layout: Layout, span: Span) -> str:
    cell = span.cell
    if not isinstance(cell, Number) or layout.table.align[span.start] != "c":
        return escape_html(cell)
    digits = cell.rstrip("*")
    stars = f'<sup style="display:inline-block;width:0;line-height:0">{cell[len(digits) :]}</sup>' * (digits != cell)
    if not (number := layout.decimal(span)):
        lines = " <br>".join(map(escape_html, layout.lines(span._replace(cell=Number(digits)))))
        return lines.replace("-", "&minus;").replace("inf", "&infin;").replace("U", "&cup;") + stars
    sign = '<span style="display:inline-block;width:0.7em">&minus;</span>' * bool(number.sign)
    text = f"{number.opening}{sign}{number.digits}{number.closing}{stars}"
    if not (sign or number.before or number.after):
        return text
    style = f"padding:0 {number.after}ch 0 {number.before}ch" + ";margin-left:-0.7em" * bool(sign)
    return f'<span style="{style}">{text}</span>'
