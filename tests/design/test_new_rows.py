"""`predict` computes each term as the fit did, or refuses."""

import copy

import dask.dataframe as dd
import formulaic
import numpy as np
import pandas as pd
import patsy
import polars as pl
import pyarrow as pa
import pytest
from scipy import stats

import ivformula as ivf
from ivformula import errors
from tests.samples import close

SCOPE = {
    "pd": pd,
    "patsy": patsy,
    "formulaic": formulaic,
    "stats": stats,
    "standardize": patsy.builtins.standardize,
    "demean": lambda v: v - v.mean(),
    "high": lambda v: v > v.median(),
    "trimmed": lambda v: v.clip(upper=v.quantile(0.99)),
    "squash": lambda v: np.tanh(v),
}


def fitted(df, term):
    return ivf.iv2sls(f"y ~ {term} | x ~ z1", df, eval_env=SCOPE).fit()


@pytest.mark.parametrize(
    "term",
    [
        "I((w1 - w1.mean()) / w1.std())",
        "I(w1 / max(w1) + len(w1) * w2)",
        "I(w1 > np.median(w1))",
        "I((w1 - mean(w1, na.rm=TRUE)) / sd(w1))",
        "I(w1 - w1[b == 1].mean())",
        "w1.clip(*w1.quantile([0.1, 0.9]))",
        "I(w1 - g.map(w1.groupby(g).mean()))",
        "C(np.digitize(w1, np.quantile(w1, [0.3, 0.6])))",
        "center(w1 / w1.max())",
        "w2 | I(w1 > w1.median())",
        "ns(w1, df=3)",
        "standardize(w1)",
        "patsy.bs(w1, df=4)",
        "formulaic.transforms.scale(w1)",
        "squash(w1)",
        "C(pd.cut(w1, [-9, 0, 1, 9]))",
    ],
)
def test_the_samples_constants_serve_new_rows(df, term):
    results = fitted(df, term)
    expected, saved = results.fittedvalues, copy.deepcopy(results)
    saved.remove_data()
    for rows in ([7], [300, 2, 41]):
        close(saved.predict(df.iloc[rows]), expected.iloc[rows])


@pytest.mark.parametrize(
    "term",
    [
        "w1.rank()",
        "rank(w1)",
        "w1.cumsum()",
        "I(w1 - w1.iloc[0])",
        "w1.groupby(g).transform('mean')",
        "w1.shift(fill_value=0)",
        "b.duplicated()",
        "C(pd.qcut(w1, 3, labels=False))",
        "pd.cut(w1, 3, labels=False)",
        "I(a.astype('category').cat.codes)",
        "stats.zscore(w1)",
        "demean(w1)",
        "high(w1)",
        "trimmed(w1)",
    ],
)
def test_other_terms_that_look_at_other_rows_serve_only_the_fitted_table(df, term):
    results = fitted(df, term)
    with pytest.raises(errors.UndefinedError, match="depends on other rows"):
        results.predict(df.iloc[:100])
    close(results.predict(df.copy()), results.fittedvalues)


def test_a_term_saved_without_its_constants_is_refused(df):
    results = fitted(df, "I(w1 - w1.mean()) + squash(w2)")
    for encoding in results.model._design.coding.encodings:
        encoding.variable.state.clear()
    with pytest.raises(errors.UndefinedError, match=r"w1.mean\(\)\) depends on other rows"):
        results.predict(df.head(1))


ROW = {"x": 2.0, "unused": 9.0, "w1": -1.0}
AS_TABLES = [
    pd.DataFrame([ROW]),
    pl.DataFrame([ROW]),
    pa.Table.from_pylist([ROW]),
    pd.DataFrame([ROW]).to_records(index=False),
    pd.DataFrame([ROW]).convert_dtypes(),
    pd.Series(ROW),
    ROW,
]


@pytest.mark.parametrize("new", AS_TABLES, ids=lambda new: type(new).__name__)
def test_new_rows_are_matched_by_name(df, new):
    from_arrays = ivf.IV2SLS(df.y, df[["w1", "x"]], df[["w1", "z1"]]).fit()
    from_formula = ivf.iv2sls("y ~ 0 + w1 | x ~ z1", df).fit()
    found = [from_arrays.predict(new), from_formula.predict(new), from_formula.predict(new, transform=False)]
    close(found, np.full((3, 1), from_arrays.params @ [-1, 2]))


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.DataFrame, pa.table, dict])
def test_an_absent_regressor_is_named(df, convert):
    results = ivf.IV2SLS(df.y, df[["w1", "x"]], df[["w1", "z1"]]).fit()
    with pytest.raises(errors.DataError, match="lacks the columns w1"):
        results.predict(convert({"x": [1.0], "w": [0.0]}))


def test_map_partitions(df):
    df = df.assign(g=df.g + 100, wt=df.wt + 1)
    results = ivf.iv2sls("y ~ a + log(wt - 1) + bs(wt, df=4) | g | x ~ z1", df).fit()
    close(dd.from_pandas(df, 3).map_partitions(results.predict).compute(), results.fittedvalues)
