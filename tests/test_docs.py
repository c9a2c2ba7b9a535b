import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import ivformula as ivf
from tests.samples import quietly

ROOT = Path(__file__).parent.parent
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if "```python" in page.read_text("utf-8")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_example_runs_and_prints_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    ivf.datasets.card().to_csv("wages.csv", index=False)
    text, names = page.read_text("utf-8"), {}
    with quietly():
        for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
            exec(compile(code, str(page), "exec"), names)
    plt.close("all")
    printed = capsys.readouterr().out
    assert "ivf" in names
    for shown in re.findall(r"```text\n(.*?)```", text, re.DOTALL):
        assert shown in printed
