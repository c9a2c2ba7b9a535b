"""The regression table of a paper, in every format."""

from __future__ import annotations

import os
from pathlib import Path

import pandas as pd

from ivformula.errors import check_choice
from ivformula.report import html, latex, plain
from ivformula.report.table import Table


class Comparison:
    """Several models side by side, as `compare` returns them."""

    def __init__(self, table: Table) -> None:
        self._table = table

    def as_text(self) -> str:
        return plain.as_text(self._table)

    def as_latex(self) -> str:
        r"""A `table` environment. The document needs `\usepackage{booktabs}`."""
        return latex.as_latex(self._table)

    def as_html(self) -> str:
        return html.as_html(self._table)

    def as_markdown(self) -> str:
        return plain.as_markdown(self._table)

    def as_csv(self) -> str:
        return plain.as_csv(self._table)

    def as_frame(self) -> pd.DataFrame:
        """The cells as text. For the numbers, see each result's `tidy()`."""
        columns, *more = self._table.header
        rows = list(more)
        for section in self._table.sections:
            rows += [[section.title, *[""] * (len(columns) - 1)]] if section.title else []
            rows += section.rows
        cells = [[str(cell) for cell in row] for row in rows]
        return pd.DataFrame([row[1:] for row in cells], [row[0] for row in cells], columns[1:])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table in UTF-8, in the format that the extension names: .tex, .html, .md, .csv or .txt."""
        formats = {
            ".tex": self.as_latex,
            ".html": lambda: f'<!DOCTYPE html>\n<meta charset="utf-8">\n{self.as_html()}\n',
            ".md": self.as_markdown,
            ".csv": self.as_csv,
            ".txt": lambda: self.as_text() + "\n",
        }
        extension = Path(path).suffix.lower()
        check_choice("file extension", extension, formats)
        Path(path).write_text(formats[extension](), encoding="utf-8")

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
