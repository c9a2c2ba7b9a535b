import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import ivformula as ivf
from ivformula import errors, progress
from ivformula.design.dask import partitions
from tests.samples import ESTIMATORS, ONE, TWO, close, diagnostics, fit, quietly, same_fit, sample

FACTORS = "y ~ np.exp(w1) + a + I(w2 > 0) | x ~ C(b) + z1:a + z2"


@pytest.fixture(autouse=True)
def _one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture
def df():
    """Sorted so that levels differ between partitions, with gaps, zero weights and a singleton."""
    df = sample().sort_values(["a", "b"], ascending=False, ignore_index=True)
    df.loc[[3, 200], "y"], df.loc[300, "z1"], df.loc[7, "wt"], df.loc[8, "judge"] = np.nan, np.nan, 0, 99
    return df


def compare(estimator, formula, df, kind, **options):
    with quietly():
        found, expected = (
            fit(estimator, formula, data, kind, **options) for data in (dd.from_pandas(df, npartitions=3), df)
        )
        assert list(found.params.index) == list(expected.params.index)
        same_fit(found, expected)
        close(diagnostics(found), diagnostics(expected), 1e-6)
    assert str(found.summary()) == str(expected.summary())
    return found, expected


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("kind", ["nonrobust", "HC1", "cluster"])
def test_estimators(df, estimator, kind):
    compare(estimator, TWO, df, kind, weights="wt")


@pytest.mark.parametrize(
    "formula",
    [
        FACTORS,
        "y ~ 0 + a | x ~ z1 + z2",
        "y ~ w1 | judge | x ~ z1 + z2",
        "y ~ a | g | x ~ z1 + z2",
        "y ~ 1 | a^b | x ~ z1 + z2",
    ],
)
@pytest.mark.parametrize(("estimator", "kind"), [("liml", "HC3"), ("two-step", "HC1"), ("two-step", "cluster")])
def test_factors_and_effects(df, formula, estimator, kind):
    found, expected = compare(estimator, formula, df, kind, weights="wt", freq_weights="fw")
    close(found.predict(df.tail()), expected.predict(df.tail()))


def test_two_way_clusters(df):
    compare("2sls", "y ~ 1 | x ~ z1 + z2", df, "two-way")


def test_sparse_instruments(df, always_sparse):
    compare("2sls", "y ~ w1 | b | x ~ C(judge) + z1", df, "cluster")


def test_a_categoricals_order_and_empty_partitions(df):
    df["a"] = pd.Categorical(df.a, ["r", "s", "p", "q"])
    data = dd.from_pandas(df, npartitions=6)
    found = ivf.iv2sls(FACTORS, data[data.a != "q"], subset=data[data.a != "q"].t > 2).fit()
    same_fit(found, ivf.iv2sls(FACTORS, df[df.a != "q"], subset=df.t > 2).fit())
    assert "outside the subset" in str(found.summary(diagnostics=False))


@pytest.mark.parametrize(
    ("formula", "options", "passes"),
    [
        (ONE, {}, 2),
        (ONE, {"cov_type": "HC1"}, 3),
        (ONE, {"cluster": "g"}, 4),
        ("y ~ w1 | t | x ~ z1", {"cluster": "g"}, 6),
    ],
)
def test_the_number_of_passes(df, monkeypatch, formula, options, passes):
    calls, original = [], partitions.reduce_partitions
    monkeypatch.setattr(partitions, "reduce_partitions", lambda *args: calls.append(1) or original(*args))
    ivf.iv2sls(formula, dd.from_pandas(df, npartitions=2)).fit(**options).tidy()
    assert len(calls) == passes


@pytest.mark.parametrize(
    "term",
    [
        "center(w1)",
        "bs(w1, df=4)",
        "I(w1 - w1.mean())",
        "I(w1 > w1.median())",
        "w1.rank()",
        "I(b - b.mean())",
        "np.clip(w1, None, w1.quantile(0.99))",
    ],
)
def test_terms_that_need_all_rows_are_refused(df, term):
    with pytest.raises(errors.UndefinedError, match="other rows"):
        ivf.iv2sls(f"y ~ {term} | x ~ z1", dd.from_pandas(df, npartitions=4))


def test_a_users_function(df):
    def cube(values):
        return values**3

    same_fit(
        ivf.iv2sls("y ~ cube(w1) | x ~ z1", dd.from_pandas(df, npartitions=2)).fit(),
        ivf.iv2sls("y ~ cube(w1) | x ~ z1", df).fit(),
    )


def test_what_is_not_covered_is_refused_by_name(df):
    data = dd.from_pandas(df.assign(text=df.w1.astype(str), gappy=df.g.where(df.g > 0)), npartitions=2)
    model = ivf.ivgmm(ONE, data)
    results = model.fit(cluster="g")
    for call, name in [
        (lambda: ivf.ivjive(ONE, data), "IVJIVE"),
        (lambda: ivf.LATE.from_formula(ONE, data), "LATE"),
        (lambda: ivf.iv2sls("y ~ w1 | g + t | x ~ z1", data), "one effect"),
        (lambda: ivf.iv2sls("y ~ text", data), "text is text"),
        (lambda: ivf.iv2sls("text ~ w1", data), "text is text"),
        (lambda: ivf.iv2sls(ONE, data, weights=df.wt), "weights"),
        (lambda: ivf.iv2sls(ONE, data, missing="raise"), "missing"),
        (lambda: model.fit(method="cue"), "cue"),
        (lambda: model.fit("HAC", {"maxlags": 1}), "HAC"),
        (lambda: model.fit("cluster-crv3", cluster="g"), "cluster-crv3"),
        (lambda: model.fit(cluster=df.g), "names"),
        (lambda: model.fit(cluster="gappy"), "gappy is missing"),
        (lambda: results.resid, "resid"),
        (lambda: model.exog, "exog"),
        (results.get_influence, "get_influence"),
        (results.wild_bootstrap, "bootstrap"),
    ]:
        with pytest.raises(errors.IVError, match=name):
            call()


def test_saved_results_hold_no_rows(df):
    results = fit("2sls", ONE, dd.from_pandas(df, npartitions=2), "cluster")
    assert str(pickle.loads(pickle.dumps(results)).summary()) == str(results.summary())


def test_progress_shows_on_long_work(df, monkeypatch, capsys):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    ivf.iv2sls(ONE, dd.from_pandas(df, npartitions=2))
    fit("2sls", ONE, df, "cluster").wild_bootstrap()
    shown = capsys.readouterr().err
    assert "Reading partitions" in shown
    assert "The wild bootstrap" in shown


def test_on_a_cluster_from_parquet(df, tmp_path):
    dd.from_pandas(df, npartitions=12).to_parquet(tmp_path)
    formula = "y ~ np.exp(w1) + a | judge | x ~ z1 + z2"
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster):
        found = fit("two-step", formula, dd.read_parquet(tmp_path), "cluster")
        with pytest.raises(errors.DataError, match="log"):
            ivf.iv2sls("y ~ log(t)", dd.read_parquet(tmp_path))
    same_fit(found, fit("two-step", formula, df, "cluster"))
