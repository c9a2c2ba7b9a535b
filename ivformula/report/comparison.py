"""The regression table of a paper, in every format."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Callable
from pathlib import Path
from typing import Literal

import pandas as pd

from ivformula.errors import OptionError, check_choice
from ivformula.report import excel, html, latex, plain, word
from ivformula.report.layout import Layout
from ivformula.report.table import Table

_TEXT_CHARACTERS = 110
_SCREEN_INCHES = 8.5


class Comparison:
    """Several models side by side, as `compare` returns them."""

    def __init__(self, table: Table, flat: Table) -> None:
        """`flat` is for the formats that are read as data: its first row names the columns."""
        self._table, self._flat = table, flat

    def as_text(self) -> str:
        return plain.as_text(self._table, wrap_at=_TEXT_CHARACTERS)

    def as_latex(self, environment: Literal["table", "tabular", "longtable"] = "table", *, width: float = 6.5) -> str:
        r"""LaTeX for a document that loads booktabs and graphicx.

        Parameters
        ----------
        environment : {"table", "tabular", "longtable"}
            A float, which shrinks to fit but not below 8 pt; the bare rows, without caption or notes; or a
            table that runs over pages, for a document that also loads longtable.
        width : float
            The width of the text in inches, which decides what wraps. A table that passes it at 8 pt gives a warning.
        """
        writers = {"table": latex.as_float, "tabular": latex.as_tabular, "longtable": latex.as_longtable}
        check_choice("environment", environment, writers)
        if not isinstance(width, numbers.Real) or not 1 <= float(width) < math.inf:
            raise OptionError(f"width is that of the text in inches, such as 6.5; got {width!r}.")
        layout = Layout.on_page(self._table, width)
        layout.warn_unless_fits(width, "For a page on its side, pass width=9." * (width < 9))
        return writers[environment](layout)

    def as_html(self) -> str:
        return html.as_html(self._table, inches=_SCREEN_INCHES)

    def as_markdown(self) -> str:
        return plain.as_markdown(self._flat)

    def as_csv(self) -> str:
        return plain.as_csv(self._flat)

    def as_frame(self) -> pd.DataFrame:
        """The cells as text. For the numbers, see each result's `tidy()`."""
        names, *rows = self._flat.header
        for section in self._flat.sections:
            rows += [[section.title, *[""] * (len(names) - 1)]] if section.title else []
            rows += section.rows
        cells = [[str(cell) for cell in row] for row in rows]
        return pd.DataFrame([row[1:] for row in cells], [row[0] for row in cells], [str(name) for name in names[1:]])

    def save(
        self,
        path: str | os.PathLike[str],
        environment: Literal["table", "tabular", "longtable"] = "table",
        *,
        width: float = 6.5,
    ) -> None:
        """Write the table in the format that the extension names: .tex, .html, .md, .csv, .txt, .docx or .xlsx.

        Text is in UTF-8. Word and Excel need the `office` extra. The other arguments are those of `as_latex`.
        """
        texts: dict[str, Callable[[], str]] = {
            ".tex": lambda: self.as_latex(environment, width=width),
            ".html": lambda: f'<!DOCTYPE html>\n<meta charset="utf-8">\n{self.as_html()}\n',
            ".md": self.as_markdown,
            ".csv": self.as_csv,
            ".txt": lambda: self.as_text() + "\n",
        }
        office = {".docx": word.save, ".xlsx": excel.save}
        extension = Path(path).suffix.lower()
        check_choice("file extension", extension, [*texts, *office])
        if extension != ".tex" and (environment, width) != ("table", 6.5):
            raise OptionError(f"environment and width apply to .tex files, not to {extension}.")
        if extension in office:
            office[extension](self._table, os.fspath(path))
        else:
            Path(path).write_text(texts[extension](), encoding="utf-8")

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
