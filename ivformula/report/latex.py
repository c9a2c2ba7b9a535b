"""Tables as LaTeX. They need booktabs, and graphicx to shrink; only the `longtable` needs its package."""

import re

from ivformula.errors import OptionError
from ivformula.report.latex_text import escape_latex
from ivformula.report.layout import SMALLEST_POINTS, Layout
from ivformula.report.table import Number, Row, Section, Span, Table, spans, tied

_SMALLEST = rf"\fontsize{{{SMALLEST_POINTS}}}{{{1.2 * SMALLEST_POINTS:g}}}\selectfont"
# Box 0 holds the rows. Only the document knows its width and its type, so TeX works out how far they may shrink.
_SHRINK_TO_FIT = rf"""\dimen2=\csname f@size\endcsname pt \dimen0={SMALLEST_POINTS}.01bp
\dimen0=\dimexpr\wd0*\dimen0/\dimen2\relax
\footnotesize\ifdefined\resizebox\ifdim\wd0>\linewidth\ifdim\wd0>\dimen0
\ifdim\dimen0>\linewidth\PackageWarning{{ivformula}}{{Table too wide at {SMALLEST_POINTS} pt}}\else\dimen0=\linewidth\fi
\sbox0{{\resizebox{{\dimen0}}{{!}}{{\usebox0}}}}{_SMALLEST}\fi\fi\fi"""


def as_float(layout: Layout) -> str:
    """A floating table, with its notes set to the width of its rows."""
    table = layout.table
    lines = [r"\begin{table}[htbp]", r"\centering", *_caption(table)]
    lines += [r"\smallskip" + _type(layout), r"\sbox0{%", as_tabular(layout) + "}%", _SHRINK_TO_FIT]
    lines += [r"\makebox[\linewidth]{\begin{minipage}{\wd0}", r"\usebox0\par\smallskip\sloppy"]
    return "\n".join([*lines, *_notes(table), r"\end{minipage}}", r"\end{table}"]) + "\n"


def as_tabular(layout: Layout) -> str:
    rows = _Rows(layout)
    return "\n".join([rf"\begin{{tabular}}{{{rows.columns}}}", *rows.head, *rows.body, r"\end{tabular}"])


def as_longtable(layout: Layout) -> str:
    """A table that repeats its headings on every page. It cannot be scaled, so a narrow page gets smaller type."""
    table, rows = layout.table, _Rows(layout, breakable=True)
    too_wide = rf"\ifdim\linewidth<{layout.total + layout.gap:.1f}em"
    lines = [r"\begingroup" + _type(layout), rf"{too_wide}\footnotesize\fi{too_wide}{_SMALLEST}\fi"]
    lines += [r"\setlength{\LTleft}{0pt plus 1fill minus 1fill}\setlength{\LTright}{\LTleft}"]
    lines += [r"\setlength{\LTcapwidth}{\linewidth}"]
    lines += [rf"\begin{{longtable}}{{{rows.columns}}}"]
    if table.caption or table.label:
        lines.append("".join(_caption(table)) + r"\\" * bool(table.caption))
    across = rf"\multicolumn{{{len(table.align)}}}"
    lines += [*rows.head, r"\endfirsthead", rf"{across}{{l}}{{\textit{{Continued}}}} \\", *rows.head, r"\endhead"]
    lines += [rf"{across}{{r}}{{\textit{{Continued on the next page}}}} \\", r"\endfoot", r"\bottomrule"]
    if table.notes:
        lines.append(rf"{across}{{p{{{rows.width}}}}}{{\sloppy {' '.join(_notes(table))}}} \\")
    return "\n".join([*lines, r"\endlastfoot", *rows.body[:-1], r"\end{longtable}", r"\endgroup"]) + "\n"


def tabular(table: Table, *, full_width: bool = False) -> str:
    """One table of a summary, in which nothing wraps."""
    blocks = [table.header, *(section.rows for section in table.sections)]
    body = "\n\\midrule\n".join("\n".join(_line([*map(_cell, row)]) for row in rows) for rows in blocks if rows)
    name, start = ("tabular*", r"{\linewidth}{@{\extracolsep{\fill}}") if full_width else ("tabular", "{")
    return f"\\begin{{{name}}}{start}{table.align}}}\n\\toprule\n{body}\n\\bottomrule\n\\end{{{name}}}"


def label_command(label: str) -> str:
    if not re.fullmatch(r"[\w:./+ -]+", label, re.ASCII):
        raise OptionError(f"The label {label!r} is not a LaTeX key. Use letters, digits and : . - _")
    return rf"\label{{{label}}}"


class _Rows:
    """The lines inside a `tabular` or a `longtable`."""

    def __init__(self, layout: Layout, breakable: bool = False) -> None:
        self._layout, self._table, self._breakable = layout, layout.table, breakable
        self._label_wraps = layout.widths[0] < layout.longest_label
        # The slimmest row props the columns open, so that headings are centred and stars have room.
        whole_rows = [row for row in self._table.rows if len(spans(row)) == len(row)]
        self._prop = min(whole_rows, key=lambda row: max(map(layout.measure, row[1:])), default=None)

    @property
    def columns(self) -> str:
        return (f"p{{{self._label_width}}}" if self._label_wraps else "l") + self._table.align[1:]

    @property
    def width(self) -> str:
        label = self._label_width if self._label_wraps else f"{self._layout.widths[0]:.1f}em"
        return rf"\dimexpr{label}+{sum(self._layout.widths[1:]):.1f}em+{2 * len(self._table.align) - 2}\tabcolsep\relax"

    @property
    def head(self) -> list[str]:
        lines = [line for row in self._table.header for line in self._row(row)]
        return [r"\toprule", *lines, *[r"\midrule"] * bool(lines)]

    @property
    def body(self) -> list[str]:
        lines = [line for section in self._table.sections for line in [*self._section(section), r"\midrule"]]
        return [*lines[:-1], r"\bottomrule"]

    @property
    def _label_width(self) -> str:
        """What the other columns leave of the line, but no less than planned and no more than is needed."""
        layout, gaps = self._layout, 2 * len(self._table.align)
        left = rf"\dimexpr\linewidth-{sum(layout.widths[1:]) + 0.3:.1f}em-{gaps}\tabcolsep\relax"
        least, most = f"{layout.widths[0] + 0.2:.1f}em", f"{layout.longest_label + 0.3:.1f}em"
        return rf"\dimexpr\ifdim{left}<{least}{least}\else\ifdim{left}>{most}{most}\else{left}\fi\fi\relax"

    def _section(self, section: Section) -> list[str]:
        lines = []
        if section.title:
            side = f"p{{{self.width}}}" if self._layout.measure(section.title) > 0.95 * self._layout.total else "l"
            title = rf"\multicolumn{{{len(self._table.align)}}}{{{side}}}{{\textit{{{escape_latex(section.title)}}}}}"
            lines.append(_line([title], keep_with_next=self._breakable))
        for i, row in enumerate(section.rows):
            goes_on = i + 1 < len(section.rows) and not section.rows[i + 1][0]
            lines += [r"\addlinespace[0.3em]"] * bool(row[0] and (not section.rows[i - 1][0] if i else section.title))
            lines += self._row(row, keep_with_next=goes_on and self._breakable)
        return lines

    def _row(self, row: Row, keep_with_next: bool = False) -> list[str]:
        cells = [self._span(span, row) if span.start else self._label(span) for span in spans(row)]
        rules = "".join(rf"\cmidrule(lr){{{span.start + 1}-{span.stop}}}" for span in self._table.underlined(row))
        return [_line(cells, keep_with_next), *[rules] * bool(rules)]

    def _label(self, span: Span) -> str:
        """A label of several lines ends level with its estimate, so that the standard error stays next to it."""
        if self._label_wraps and self._layout.measure(span.cell) > 0.85 * self._layout.widths[0]:
            return rf"\parbox[b]{{\hsize}}{{\raggedright\hangindent1em\strut {_cell(span.cell)}}}"
        return _cell(span.cell)

    def _span(self, span: Span, row: Row) -> str:
        layout = self._layout
        width = f"{layout.room(span):.2f}em"
        if number := layout.decimal(span):
            text = f"${number.opening}{number.digits}{number.closing}$"
            if number.sign:
                text = rf"\llap{{${number.opening}-$}}${number.digits}$" + rf"\rlap{{${number.closing}$}}" * bool(
                    number.closing
                )
            text = _room_of(number.before) + text + _stars(number.stars) + _room_of(number.after)
        elif layout.wraps(span):
            lines = layout.lines(span) if isinstance(span.cell, Number) else [span.cell]
            level = "b" if self._table.is_heading(row) else "t"
            inside = r"\\ ".join(map(_cell, lines))
            text = rf"\parbox[{level}]{{{width}}}{{\centering\strut\hspace{{0pt}}{inside}\strut}}"
        else:
            text = _cell(span.cell)
        if span.width > 1:
            return rf"\multicolumn{{{span.width}}}{{c}}{{{text}}}"
        return rf"\makebox[{width}]{{{text}}}" if row is self._prop else text


def _type(layout: Layout) -> str:
    return rf"\small\setlength{{\tabcolsep}}{{{layout.gap / 2:g}em}}%"


def _caption(table: Table) -> list[str]:
    caption = [rf"\caption{{{escape_latex(table.caption)}}}"] if table.caption else []
    return caption + ([label_command(table.label)] if table.label else [])


def _notes(table: Table) -> list[str]:
    return [escape_latex(tied(note)) for note in table.notes]


def _line(cells: list[str], keep_with_next: bool = False) -> str:
    text = " & ".join(cells)
    # After a line break or a rule, (, [ and * would be read as part of that command.
    return "{}" * text.lstrip().startswith(("(", "[", "*")) + text + r" \\" + "*" * keep_with_next


def _cell(cell: str) -> str:
    if not isinstance(cell, Number) or cell == "nan":
        return escape_latex(cell)
    digits = cell.rstrip("*")
    math = re.sub(r"e([+-]\d+)", lambda power: rf" \times 10^{{{int(power[1])}}}", re.sub(r",(?=\d)", "{,}", digits))
    math = math.replace("inf", r"\infty").replace("U", r"\cup").replace("nan", r"\mathrm{nan}")
    return f"${math}${_stars(cell[len(digits) :])}"


def _stars(stars: str) -> str:
    return rf"\rlap{{$^{{{stars}}}$}}" if stars else ""


def _room_of(digits: int) -> str:
    return rf"\hphantom{{{'0' * digits}}}" if digits else ""
