"""Tables as LaTeX. They need booktabs and no other package."""

import re
import unicodedata

from ivformula.errors import OptionError
from ivformula.report.table import Number, Row, Table

_SYMBOLS = {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
    '"': r"\texttt{\char34}",
    **{symbol: "\\" + symbol for symbol in "&%$#_{}"},
    "\u2212": "$-$",
    "\u2264": r"$\leq$",
    "\u2265": r"$\geq$",
    "\u2260": r"$\neq$",
    "\u2248": r"$\approx$",
    "\u221e": r"$\infty$",
    "\u00b2": "$^2$",
    "\u00b3": "$^3$",
    "\u00b5": r"$\mu$",
    "\u00d7": r"$\times$",
    "\u2206": r"$\Delta$",
    "\u03c2": r"$\varsigma$",
}
_GREEK_CAPITALS = {"Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Upsilon", "Phi", "Psi", "Omega"}
_LATIN_TWINS = {"Eta": "H", "Rho": "P", "Chi": "X"}
# What pdflatex sets by itself in its default font encoding: these signs, and letters with these accents.
_SIGNS = (
    "\u00a0\u00a1\u00a3\u00a5\u00a7\u00a9\u00b0\u00b1\u00b7\u00bf\u00c6\u00d8\u00df\u00e6\u00f8"
    "\u0131\u0141\u0142\u0152\u0153\u2013\u2014\u2018\u2019\u201c\u201d\u2026\u20ac"
)
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0326\u0327",
        "`'^~=u.\"rHvdcc",
        strict=True,
    )
)

# Letters that only the T1 font encoding has.
_T1 = "\u00ab\u00bb\u00d0\u00de\u00f0\u00fe\u0104\u0105\u0110\u0111\u0118\u0119\u012e\u012f\u0172\u0173"
_SHRINK_TO_FIT = r"\ifdefined\resizebox\ifdim\wd0>\linewidth\sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi\fi"


def as_latex(table: Table) -> str:
    """A floating table, with its notes set to the width of its rows. With graphicx, a wide one shrinks to fit."""
    lines = [r"\begin{table}[htbp]", r"\centering"]
    if table.caption:
        lines.append(rf"\caption{{{escape_latex(table.caption)}}}")
    if table.label:
        lines.append(label_command(table.label))
    lines += [r"\smallskip\small\sbox0{%", tabular(table) + "}%", _SHRINK_TO_FIT]
    lines += [r"\makebox[\linewidth]{\begin{minipage}{\wd0}", r"\usebox0\par\smallskip\footnotesize\sloppy"]
    return "\n".join([*lines, *map(escape_latex, table.notes), r"\end{minipage}}", r"\end{table}"]) + "\n"


def label_command(label: str) -> str:
    if not re.fullmatch(r"[\w:./+ -]+", label, re.ASCII):
        raise OptionError(f"The label {label!r} is not a LaTeX key. Use letters, digits and : . - _")
    return rf"\label{{{label}}}"


def tabular(table: Table, *, full_width: bool = False) -> str:
    def line(row: Row) -> str:
        text = " & ".join(_cell(cell, side) for cell, side in zip(row, table.align, strict=True))
        # After a line break or a rule, [ and * would be read as part of that command.
        return "{}" * text.lstrip().startswith(("[", "*")) + text + r" \\"

    blocks = [[line(row) for row in table.header]] if table.header else []
    for section in table.sections:
        title = rf"\multicolumn{{{len(table.align)}}}{{l}}{{\textit{{{escape_latex(section.title or '')}}}}} \\"
        blocks.append([*[title] * bool(section.title), *map(line, section.rows)])
    body = "\n\\midrule\n".join("\n".join(block) for block in blocks if block)
    # Stars hang outside a centred number, so its column needs room on the right.
    columns = table.align.replace("c", r"c@{\hspace{1.5em}}")
    name, start = ("tabular*", r"{\linewidth}{@{\extracolsep{\fill}}") if full_width else ("tabular", "{")
    return f"\\begin{{{name}}}{start}{columns}}}\n\\toprule\n{body}\n\\bottomrule\n\\end{{{name}}}"


def escape_latex(text: str) -> str:
    """Text that prints as itself. A character that pdflatex has no glyph for prints as its code point."""
    # The straight quote comes from a symbol font, which suits code but not the apostrophe of a word.
    text = re.sub(r"(?<=\w)'(?=\w)|(?<=s)'(?= )", "\u2019", unicodedata.normalize("NFC", text))
    return re.sub("-(?=-)", "-{}", "".join(map(_character, text)))


def _character(char: str) -> str:
    if char in _SYMBOLS:
        return _SYMBOLS[char]
    if char.isascii() or char in _SIGNS:
        return char if char.isprintable() else " "
    if char in _T1:
        return rf"{{\fontencoding{{T1}}\selectfont {char}}}"
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(char, "")):
        name = greek[2].replace("LAMDA", "LAMBDA").title()
        if "\u03b1" <= char <= "\u03c9":
            return "$o$" if name == "Omicron" else f"$\\{name.lower()}$"
        if "\u0391" <= char <= "\u03a9":
            return f"$\\{name}$" if name in _GREEK_CAPITALS else _LATIN_TWINS.get(name, name[0])
    base, *marks = list(unicodedata.normalize("NFD", char))
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return char if char <= "\u00ff" else f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    if (plain := unicodedata.normalize("NFKC", char)) != char:
        return "".join(map(_character, plain))
    return f"\\textless{{}}U+{ord(char):04X}\\textgreater{{}}"


def _cell(cell: str, side: str) -> str:
    if not isinstance(cell, Number) or cell == "nan":
        return escape_latex(cell)
    digits = cell.rstrip("*")
    math = re.sub(r"e([+-]\d+)", lambda power: rf" \times 10^{{{int(power[1])}}}", re.sub(r",(?=\d)", "{,}", digits))
    math = math.replace("inf", r"\infty").replace(" U ", r" \cup ").replace("nan", r"\mathrm{nan}")
    sign = ""
    if side == "c" and math.startswith("-"):
        sign, math = r"\llap{$-$}", math[1:]
    return f"{sign}${math}$" + (rf"\rlap{{$^{{{cell[len(digits) :]}}}$}}" if digits != cell else "")
