"""Tables as HTML, styled inline so that they look the same in a notebook and on a page of their own."""

import html

from ivformula.report.table import Number, Row, Table

_STYLES = {
    "l": "text-align:left;padding:0.1em 0.6em;white-space:nowrap",
    "c": "text-align:center;padding:0.1em 1.4em;white-space:nowrap",
    "r": "text-align:right;padding:0.1em 0.6em;white-space:nowrap",
}
_RULE = "1px solid currentColor"


def as_html(table: Table, *, full_width: bool = False) -> str:
    def line(row: Row, tag: str) -> str:
        cells = zip(row, table.align, strict=True)
        return _row("".join(f'<{tag} style="{_STYLES[side]}">{_cell(cell, side)}</{tag}>' for cell, side in cells))

    def across(content: str, style: str) -> str:
        return _row(f'<td colspan="{len(table.align)}" style="text-align:left;{style}">{content}</td>')

    name = f' id="{html.escape(table.label)}"' if table.label else ""
    style = (
        "border-collapse:collapse;border-top:2px solid currentColor;margin-bottom:0.8em" + ";width:100%" * full_width
    )
    lines = [f'<table{name} style="{style}">']
    if table.caption:
        lines.append(f'<caption style="caption-side:top;padding:0.4em">{escape_html(table.caption)}</caption>')
    if table.header:
        lines += [f'<thead style="border-bottom:{_RULE}">', *(line(row, "th") for row in table.header), "</thead>"]
    for section in table.sections:
        title = [across(f"<i>{escape_html(section.title)}</i>", "padding:0.2em 0.6em")] if section.title else []
        lines += [
            f'<tbody style="border-bottom:{_RULE}">',
            *title,
            *(line(row, "td") for row in section.rows),
            "</tbody>",
        ]
    if table.notes:
        # With no width of their own, the notes wrap to the table and do not widen it.
        notes = across(" ".join(map(escape_html, table.notes)), "font-size:85%;max-width:0;padding:0.3em 0.6em")
        lines.append(f"<tfoot>{notes}</tfoot>")
    return "\n".join([*lines, "</table>"])


def escape_html(text: str) -> str:
    """Jupyter would typeset what stands between dollar signs, unless each is in an element of its own."""
    return html.escape(text).replace("$", "<span>$</span>")


def _row(cells: str) -> str:
    return f'<tr style="background:none">{cells}</tr>'


def _cell(cell: str, side: str) -> str:
    if not isinstance(cell, Number) or side != "c":
        return escape_html(cell)
    digits = cell.rstrip("*")
    stars = f'<sup style="display:inline-block;width:0">{cell[len(digits) :]}</sup>' if digits != cell else ""
    return escape_html(digits).replace("-", "&minus;").replace("inf", "&infin;").replace("U", "&cup;") + stars
