import csv
import io
import shutil
import subprocess
import sys
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.formula.api as smf

import ivformula as ivf
from ivformula.errors import OptionError
from tests.samples import EXACT, ONE, TWO, close, fit, sample

NAMES = {"w1": "=1+a_b%&^~<b>", "w2": "[0,5) {β\\$#", "x": 'é--|Δ,"ę中*'}
NOTE = "-50% of <i>a_b</i> & $x$"


@pytest.fixture
def awkward(df):
    df = df.rename(columns=NAMES | {"g": "g_<1>", "y": "@y_%"})
    formula = "`@y_%` ~ `{w1}` + `{w2}` | `{x}` ~ z1 + z2".format(**NAMES)
    return ivf.iv2sls(formula, df).fit(cluster="g_<1>")


@pytest.fixture
def fits(df):
    return [
        smf.ols("y ~ w1 + a + x", df).fit(),
        fit("2sls", ONE, df),
        fit("liml", "y ~ w1 | g | x ~ z1 + z2", df, "cluster"),
    ]


def outputs(results):
    table = ivf.compare({NOTE: results}, caption=NOTE, notes=NOTE, stars=True, first_stage=True, label="tab:a_b")
    return [results.summary(title=NOTE), table, results.summary2(title=NOTE)]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(awkward, fits, tmp_path):
    weak = fit("2sls", "y ~ I(w1 * 1e12) + C(g) + C(t) | x ~ z3", sample())
    late = ivf.LATE.from_formula("nettfa ~ marr | p401k ~ e401k", ivf.datasets.k401()).fit(method="saturated")
    parts = [
        *outputs(awkward),
        weak.summary(),
        late.summary(),
        ivf.compare([*fits, weak], keep=["x", "I(w1 * 1000000000000.0)"]),
    ]
    body = "\n\\clearpage\n".join(part.as_latex() for part in parts)
    document = f"\\documentclass{{article}}\\usepackage{{booktabs}}\\begin{{document}}\n{body}\\end{{document}}"
    (tmp_path / "paper.tex").write_text(document, encoding="utf-8")
    run = subprocess.run(
        ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"], cwd=tmp_path, capture_output=True
    )
    assert run.returncode == 0, run.stdout.decode(errors="replace")[-1500:]
    assert b"Overfull \\vbox" not in run.stdout
    assert r"=1+a\_b\%\&\textasciicircum{}\textasciitilde{}\textless{}b\textgreater{}" in body


def test_names_stay_text_in_html(awkward):
    for output in outputs(awkward):
        parser, tags, text = HTMLParser(), set(), []
        parser.handle_starttag, parser.handle_data = (lambda tag, _, tags=tags: tags.add(tag)), text.append
        parser.feed(output._repr_html_())
        assert "b" not in tags
        assert all(name in "".join(text) for name in [*NAMES.values(), NOTE, "g_<1>"])


def test_names_stay_text_in_csv(awkward):
    for output in outputs(awkward)[:2]:
        cells = [cell for row in csv.reader(io.StringIO(output.as_csv())) for cell in row]
        assert {"'" + NAMES["w1"], NAMES["w2"], NAMES["x"], "'" + NOTE, "'@y_%"} <= set(cells)
        assert not any(cell.startswith(("=", "+", "@")) for cell in cells)
        assert any(cell.startswith("-0.") for cell in cells)


def test_names_stay_text_in_markdown(awkward):
    lines = [line for line in outputs(awkward)[1].as_markdown().splitlines() if line.startswith("|")]
    assert {line.replace("\\\\", "").replace("\\|", "").count("|") for line in lines} == {3}
    assert not any("<" in line for line in lines)


def test_the_summary_shows_the_numbers(df):
    results = fit("liml", ONE, df.assign(w1=df.w1 * 1e9), "cluster", weights="wt")
    summary = results.summary(yname="wage", xname=list("abcd"), alpha=0.1)
    [row] = [line.split() for line in str(summary).splitlines() if line.startswith("d ")]
    close(np.array(row[1:], float), results.tidy(0.1).iloc[-1, 1:], 0, 6e-4)
    close(float(summary.tables[1].data[2][1]), results.params["w1"], 1e-2, 0)
    for words in (
        "wage",
        "Instrumented: x",
        "instruments: z1, z2, z3",
        "by g (24 clusters)",
        "Weights: wt",
        "Kappa",
        "90%",
    ):
        assert words in str(summary)
    close(results.summary2().tables[1]["Coef."], results.params)
    assert "Instrumented: x" in str(results.summary2())


def test_the_comparison(fits):
    table = ivf.compare(fits, stars=True, digits=2).as_frame()
    ols, tsls, liml = fits
    assert list(table.index[:4]) == ["", "Outcome", "x", ""]
    assert list(table.iloc[0]) == ["OLS", "2SLS", "LIML"]
    assert list(table.iloc[2]) == [f"{r.params['x']:.2f}***" for r in fits]
    assert list(table.iloc[3]) == [f"({r.bse['x']:.2f})" for r in fits]
    expected = {
        "w2": ["", f"{tsls.params['w2']:.2f}***", ""],
        "g effects": ["No", "No", "Yes"],
        "Observations": ["480"] * 3,
        "R-squared": [f"{r.rsquared:.2f}" for r in fits],
        "Covariance": ["nonrobust", "HC1", "cluster (g)"],
        "Clusters": ["", "", "24"],
        "First-stage F": ["", *(f"{r.strength().table.loc['x', 'f']:.2f}" for r in (tsls, liml))],
        "Overidentification p": ["", *(f"{r.overid_test().pvalue:.2f}" for r in (tsls, liml))],
        "95% small-sample AR set": ["", *(f"{r.weak_iv_conf_set('auto'):.2f}" for r in (tsls, liml))],
    }
    assert {label: list(table.loc[label]) for label in expected} == expected
    assert "*" not in ivf.compare(fits).as_text()
    assert "First-stage F" not in ivf.compare([ols]).as_text()


def test_choosing_rows(fits):
    def rows(**options):
        return [label for label in ivf.compare(fits, stats=[], **options).as_frame().index[2:] if label]

    assert rows() == ["x", "a[T.q]", "a[T.r]", "w1", "w2", "Intercept"]
    assert rows(keep=["w1", "a"]) == ["w1", "a[T.q]", "a[T.r]"]
    assert rows(drop=["a", "Intercept"], order="w2", rename={"x": "Schooling"}) == ["w2", "Schooling", "w1"]
    for options in ({"keep": "xx"}, {"rename": {"xx": "a"}}, {"stars": [5]}, {"digits": -1}):
        with pytest.raises(OptionError):
            rows(**options)
    with pytest.raises(OptionError, match=r"\.fit\(\)"):
        ivf.compare([fits[1].model])


def test_panels(fits):
    table = ivf.compare(dict(zip("abc", fits, strict=True)), keep="x", first_stage=True, reduced_form=True).as_frame()
    stages = [fits[2].first_stage["x"], fits[2].reduced_form]
    assert list(table.loc["z1", "c"]) == [f"{stage.params['z1']:.3f}" for stage in stages]
    assert {"Panel B. First stage: x", "Panel C. Reduced form"} <= set(table.index)


def test_every_kind_of_results_can_be_compared(df):
    late = ivf.LATE.from_formula("y ~ b | I(x > 2.5) ~ I(z1 > 0)", df)
    clustered = smf.ols("y ~ x", df).fit(cov_type="cluster", cov_kwds={"groups": df.g})
    arrays = ivf.IV2SLS(df.y.to_numpy(), df.x.to_numpy(), df.z1.to_numpy()).fit()
    fits = [
        late.fit(),
        late.fit(method="saturated"),
        ivf.ControlFunction.from_formula(ONE, df).fit(),
        clustered,
        arrays,
    ]
    table = ivf.compare([*fits, ivf.iv2sls(TWO, df).fit(), ivf.ivjive(ONE, df).fit()], first_stage=True).as_frame()
    assert table.loc["Clusters", "(4)"] == "24"
    assert table.filter(like="set: x2", axis=0)["(6)"].item().startswith("[")


def test_latex_keeps_straight_quotes_for_code_only(fits):
    text = ivf.compare(fits, notes="Card's data, the compliers' mean, C(a, Treatment('s'))").as_latex()
    assert "Card\u2019s data, the compliers\u2019 mean" in text
    assert r"Treatment(\textquotesingle{}s\textquotesingle{})" in text


def test_saving_by_extension(fits, tmp_path):
    table = ivf.compare(fits, caption="é")
    for extension, text in {
        "tex": table.as_latex(),
        "html": table.as_html(),
        "md": table.as_markdown(),
        "txt": str(table),
        "csv": table.as_csv(),
    }.items():
        table.save(tmp_path / f"table.{extension}")
        assert text in (tmp_path / f"table.{extension}").read_text(encoding="utf-8")
    with pytest.raises(OptionError, match="extension"):
        table.save(tmp_path / "table.pdf")


@pytest.fixture
def ax():
    plt.switch_backend("agg")
    yield plt.subplots()[1]
    plt.close("all")


def test_the_coefficient_plot(fits, ax):
    assert ivf.plot_coefficients(fits, ax=ax) is ax.figure
    for container, results in zip(ax.containers, fits, strict=True):
        close(container[2][0].get_segments()[0][:, 0], results.conf_int().loc["x"])
    assert len(ivf.plot_coefficients(fits, ["w1", "a"]).axes[0].get_yticklabels()) == 3


def test_the_stage_plots(ax):
    results = fit("2sls", EXACT, sample(units=100), weights="wt")
    results.plot_first_stage(ax=ax)
    results.plot_reduced_form(ax=ax, bins=0)
    slopes = [line.get_ydata()[0] / line.get_xdata()[0] for line in ax.lines]
    close(slopes, [results.first_stage["x"].params["z1"], results.reduced_form.params["z1"]])
    assert [len(points.get_offsets()) for points in ax.collections] == [30, 2000]
    line = fit("2sls", ONE, sample()).plot_reduced_form().axes[0].lines[0]
    close(line.get_ydata()[0] / line.get_xdata()[0], fit("2sls", ONE, sample()).params["x"])


def test_the_p_value_plot(df, ax):
    results = fit("2sls", ONE, df)
    results.plot_pvalues(ax=ax)
    curves = {line.get_label(): line for line in ax.lines}
    for method in ("AR", "K", "CLR"):
        values, pvalues = curves[method].get_data()
        close(pvalues[100], results.weak_iv_test(values[100], method.lower()).pvalue)
    assert any(
        np.allclose(line.get_xdata(), results.weak_iv_conf_set().intervals[0])
        for line in ax.lines
        if len(line.get_xdata()) == 2
    )


def test_the_influence_plot(awkward, ax):
    awkward.plot_influence(cluster="g_<1>", ax=ax)
    close(ax.collections[1].get_offsets()[:, 1], awkward.get_influence("g_<1>").dfbeta[NAMES["x"]])


def test_a_missing_extra_is_named(df, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"ivformula\[plot\]"):
        fit("2sls", ONE, df).plot_first_stage()
