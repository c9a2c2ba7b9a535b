"""Lags, leads and differences equal those made by hand."""

import copy

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest

import ivformula as ivf
from ivformula import errors
from tests.samples import close, sample

PANEL = ("g", "t")


@pytest.fixture
def df():
    """A shuffled panel with gaps, missing values and repeated index labels."""
    rows = sample(units=30, periods=12).sample(frac=0.9, random_state=1)
    rows.loc[rows.index[:8], "w1"] = np.nan
    return rows.set_axis(np.arange(len(rows)) // 2)


def lag(df, values, k=1):
    by_pair = pd.Series(np.asarray(values), pd.MultiIndex.from_arrays([df.g, df.t + k]))
    return by_pair.reindex(pd.MultiIndex.from_arrays([df.g, df.t])).to_numpy()


def change(df, values, k=1):
    return np.asarray(values) - lag(df, values, k)


def same_numbers(found, expected):
    assert found.nobs == expected.nobs
    close([found.params, found.bse], [expected.params, expected.bse])


@pytest.mark.parametrize(
    ("spellings", "name", "by_hand"),
    [
        (["l(w1)", "L.w1", "l.w1", "L1.w1", "l(w1, k=1)", "f(w1, -1)", "L2F.w1"], "l(w1, 1)", lambda d: lag(d, d.w1)),
        (["L2.w1", "LL.w1", "L.L.w1", "l(w1, two)", "L2.(w1)"], "l(w1, 2)", lambda d: lag(d, d.w1, 2)),
        (["f(w1)", "F.w1", "l(w1, -1)"], "f(w1, 1)", lambda d: lag(d, d.w1, -1)),
        (["d(w1)", "D.w1", "S.w1"], "d(w1, 1)", lambda d: change(d, d.w1)),
        (["d(w1, 3)", "S3.w1"], "d(w1, 3)", lambda d: change(d, d.w1, 3)),
        (["d(d(w1))", "D2.w1"], "d(d(w1, 1), 1)", lambda d: change(d, change(d, d.w1))),
        (["l(d(w1))", "LD.w1", "DL.w1", "L.D.w1"], "l(d(w1, 1), 1)", lambda d: lag(d, change(d, d.w1))),
        (["l(l(w1))"], "l(l(w1, 1), 1)", lambda d: lag(d, lag(d, d.w1))),
        (["l(w1, 0)", "L0.w1"], "w1", lambda d: d.w1),
        (["d(log(wt))", "D.log(wt)"], "d(log(wt), 1)", lambda d: change(d, np.log(d.wt))),
        (["log(l(wt))", "log(L.wt)"], "log(l(wt, 1))", lambda d: lag(d, np.log(d.wt))),
        (["I(L.w1^2)"], "I(l(w1, 1) ** 2)", lambda d: lag(d, d.w1**2)),
        (["l(w1 * w2)"], "l(w1 * w2, 1)", lambda d: lag(d, d.w1 * d.w2)),
        (["L.w1:w2"], "l(w1, 1):w2", lambda d: lag(d, d.w1) * d.w2),
        (["d(center(w1))"], "d(center(w1), 1)", lambda d: change(d, d.w1)),
        (["d(w2 > 0)"], "d(w2 > 0, 1)", lambda d: change(d, 1.0 * (d.w2 > 0))),
        (["l(w1).fillna(0)"], "l(w1, 1).fillna(0)", lambda d: np.nan_to_num(lag(d, d.w1))),
        (["l(w1.fillna(0))"], "l(w1.fillna(0), 1)", lambda d: lag(d, d.w1.fillna(0))),
        (["d(b).isna()"], "d(b, 1).isna()", lambda d: np.isnan(change(d, d.b))),
        (["l(y)"], "l(y, 1)", lambda d: lag(d, d.y)),
        (["l(x)"], "l(x, 1)", lambda d: lag(d, d.x)),
    ],
)
def test_each_spelling_equals_the_column_made_by_hand(df, spellings, name, by_hand):
    expected = ivf.iv2sls("y ~ v | x ~ z1", df.assign(v=by_hand(df))).fit()
    for term in spellings:
        found = ivf.iv2sls(f"y ~ {term} | x ~ z1", df, panel=PANEL, eval_env={"two": 2}).fit()
        assert found.model.exog_names[1] == name
        same_numbers(found, expected)


@pytest.mark.parametrize(
    ("term", "names"),
    [
        ("l(w1, 0:2)", "w1 + l(w1, 1) + l(w1, 2)"),
        ("L(0/2).w1 - L.w1", "w1 + l(w1, 2)"),
        ("l(w1, -1:1) + L.w1", "f(w1, 1) + w1 + l(w1, 1)"),
        ("l(w1, c(1, 3)) + f(w2, range(1, 3))", "l(w1, 1) + l(w1, 3) + f(w2, 1) + f(w2, 2)"),
        ("L(1 3).(w1 w2)", "l(w1, 1) + l(w1, 3) + l(w2, 1) + l(w2, 3)"),
        ("L(1/2)D.w1", "l(d(w1, 1), 1) + l(d(w1, 1), 2)"),
        ("d(l(w1, 0:1))", "d(w1, 1) + d(l(w1, 1), 1)"),
        ("l(w1, 0:1):w2", "w1:w2 + l(w1, 1):w2"),
        ("l(w1 + w2, 0:1)", "I(w1 + w2) + l(w1 + w2, 1)"),
    ],
)
def test_a_range_is_a_sum_of_terms(df, term, names):
    assert " + ".join(ivf.iv2sls(f"y ~ 0 + {term}", df, panel=PANEL).exog_names) == names


@pytest.mark.parametrize(
    "formula",
    [
        "d(y) ~ l(w1) | l(b) | D.x ~ l(x, 1:2)",
        "D.y ~ L.w1 + [d(x) ~ L(1/2).x] | L.b",
        "d(y) ~ l(w1) | l(b) | (d(x) ~ L.x + L2.x) | 0",
    ],
)
def test_every_role(df, formula):
    made = {"dy": change(df, df.y), "dx": change(df, df.x), "x1": lag(df, df.x), "x2": lag(df, df.x, 2)}
    by_hand = df.assign(**made, v=lag(df, df.w1), e=lag(df, df.b))
    model = ivf.iv2sls(formula, df, panel=PANEL)
    same_numbers(model.fit(cluster="g"), ivf.iv2sls("dy ~ v | e | dx ~ x1 + x2", by_hand).fit(cluster="g"))
    assert model.formula == formula


def test_overlapping_ranges_in_two_parts(df):
    model = ivf.iv2sls("y ~ l(x, 0:1) | l(x, 1:2) + z1", df, panel=PANEL)
    same_numbers(model.fit(), ivf.iv2sls("y ~ L.x | x ~ L2.x + z1", df, panel=PANEL).fit())


def test_factors_keep_their_levels(df):
    df["kind"] = pd.Categorical(df.a, ["r", "q", "p"])
    expected = ivf.iv2sls("y ~ v", df.assign(v=pd.Categorical(lag(df, df.a), ["r", "q", "p"]))).fit()
    for term in ("L.kind", "l(C(kind))", "C(l(a), levels=['r', 'q', 'p'])"):
        same_numbers(ivf.iv2sls(f"y ~ {term}", df, panel=PANEL).fit(), expected)
    assert ivf.iv2sls("y ~ C(L.b)", df, panel=PANEL).exog_names[1] == "C(l(b, 1))[T.1]"


def test_lags_are_taken_before_subset_and_missing_rows(df):
    df["y"] = df.y.where(df.t != 6)
    df["wt"] = df.wt.where(df.t > 1, 0)
    with np.errstate(divide="ignore"):
        expected = ivf.iv2sls("y ~ v", df.assign(v=lag(df, np.log(df.wt)))[df.t > 2], weights="fw").fit()
    same_numbers(ivf.iv2sls("y ~ l(log(wt))", df, df.t > 2, weights="fw", panel=PANEL).fit(), expected)
    with pytest.raises(errors.DataError, match=r"l\(log\(w2\), 1\) is nan"):
        ivf.iv2sls("y ~ l(log(w2))", df, panel=PANEL)


@pytest.mark.parametrize(
    "recoded",
    [
        lambda df: df.assign(t=1950 + 5 * df.t, g=df.g.map("firm {}".format)),
        lambda df: df.assign(t=pd.date_range("2000-09", periods=12, freq="MS")[df.t], g=df.g + 10**17),
        lambda df: df.assign(t=pd.period_range("2000", periods=12, freq="Q")[df.t]).set_index(["g", "t"]),
        lambda df: df.assign(t=df.t + 1000 * df.g),
        lambda df: pd.concat([df, df.head(3).assign(t=np.nan), df.head(3).assign(g=np.nan)]),
        pl.from_pandas,
    ],
)
def test_kinds_of_unit_and_time(df, recoded):
    expected = ivf.iv2sls("y ~ u + v", df.assign(u=lag(df, df.w1), v=lag(df, df.w2, -2))).fit()
    same_numbers(ivf.iv2sls("y ~ L.w1 + F2.w2", recoded(df), panel=PANEL).fit(), expected)


def test_one_series(df):
    one = df.assign(t=df.t + 12 * df.g, g=0)
    same_numbers(ivf.iv2sls("y ~ L.y", one, panel="t").fit(), ivf.iv2sls("y ~ v", one.assign(v=lag(one, one.y))).fit())


def test_columns_and_own_functions_keep_their_meaning(df):
    data = df.assign(**{"L.w1": df.z1, "d": df.z2, "L": df.z3, "odd name": df.w2})
    formula = "y ~ L.w1 + f(w2) + F.w2 + d(d) + L.abs() + L.`odd name`"
    found = ivf.iv2sls(formula, data, panel=PANEL, eval_env={"f": np.exp}).fit()
    by_hand = df.assign(u=lag(df, df.w2, -1), v=change(df, df.z2), w=lag(df, df.w2))
    same_numbers(found, ivf.iv2sls("y ~ z1 + exp(w2) + u + v + abs(z3) + w", by_hand).fit())


def test_predict_on_a_new_panel_keeps_the_fitted_step(df):
    results = ivf.iv2sls("y ~ l(w2 - w2.mean()) | x ~ L.z1", df.assign(t=1900 + 2 * df.t), panel=PANEL).fit()
    results.remove_data()
    constant, slope, effect = results.params
    for times, sources in [([10, 12, 16], [None, 0, None]), ([10, 14], [None, None]), ([10, 11, 12], [None, None, 0])]:
        new = pd.DataFrame({"g": "new", "t": times, "w2": np.arange(len(times)) + 3.0, "x": 1.0})
        expected = [np.nan if i is None else constant + effect + slope * (new.w2[i] - df.w2.mean()) for i in sources]
        np.testing.assert_allclose(copy.deepcopy(results).predict(new), expected)


@pytest.mark.parametrize(
    ("formula", "panel", "words"),
    [
        ("y ~ w1", ("g", "b"), r"pair of g and b repeats on \d+ rows, such as g = \d+, b = \d"),
        ("y ~ L.w1", "t", r"t repeats.*panel=\(unit, 't'\)"),
        ("y ~ L.w1", ("g", "a"), "a is text"),
        ("y ~ L.w1", ("g", "tt"), "no column 'tt'"),
        ("y ~ L.w9", PANEL, "no column 'w9'"),
        ("y ~ L.w1", None, "Pass panel="),
        ("y ~ I(L.w1 * 2)", None, "Pass panel="),
        ("y ~ l(w1, 0:2)", None, "Pass panel="),
        ("y ~ l(w1, 12)", PANEL, "no unit is seen 12 periods apart"),
        ("y ~ l(w1, b)", PANEL, "b is not defined"),
        ("y ~ l(w1, 0.5)", PANEL, "whole numbers"),
        ("y ~ l(w1, 1, fill=0)", PANEL, "a variable and a number of periods"),
        ("y ~ l(w1, 1:5000)", PANEL, "limit of 1,000"),
        ("y ~ log(l(wt, 0:1))", PANEL, "cannot be inside a function"),
        ("y ~ l(poly(w2, 2))", PANEL, r"poly\(l\(x, 1\), 2\)"),
        ("y ~ d(a)", PANEL, "needs numbers"),
        ("y ~ d(w1, 0)", PANEL, "always 0"),
        ("y ~ l(y, 0:1)", PANEL, "outcome y is also on the right"),
        ("y ~ 1 | x ~ l(x, 0:1)", PANEL, "its own instrument"),
    ],
)
def test_faults_are_named(df, formula, panel, words):
    with pytest.raises(errors.IVError, match=words):
        ivf.iv2sls(formula, df, panel=panel)


def test_dask_is_refused_by_name(df):
    table = dd.from_pandas(df, 2)
    results = ivf.iv2sls("y ~ L.w1", df, panel=PANEL).fit()
    for call in (lambda: ivf.iv2sls("y ~ L.w1", table, panel=PANEL), lambda: table.map_partitions(results.predict)):
        with pytest.raises(ValueError, match="not available for a Dask DataFrame"):
            call()
