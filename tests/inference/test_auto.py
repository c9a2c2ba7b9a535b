"""The rule behind "auto". Its coverage is in tests/benchmarks."""

import dask.dataframe as dd
import numpy as np
import pytest

import ivformula as ivf
from ivformula.errors import UndefinedError
from ivformula.inference.weak import auto
from tests.samples import COVARIANCES, EXACT, ONE, TWO, close, quietly, sample

SMALL, PLAIN, JACKKNIFE = "small-sample Anderson-Rubin", "Anderson-Rubin", "jackknife score"


@pytest.mark.parametrize(
    ("kind", "title"),
    [
        ("nonrobust", PLAIN),
        *((kind, SMALL) for kind in ("HC0", "HC1", "HC3", "cluster", "crv3")),
        *((kind, PLAIN) for kind in ("two-way", "HAC", "panel", "groupsum")),
    ],
)
def test_few_instruments_that_agree(df, kind, title):
    with quietly():
        results = ivf.iv2sls("y ~ w1 | b | x ~ z1 + z2", df).fit(**COVARIANCES[kind])
        found = results.weak_iv_conf_set("auto")
        same = results.with_covariance("CR2", cluster=COVARIANCES[kind].get("cluster")) if title == SMALL else results
        assert found.method == title
        close(found.intervals, same.weak_iv_conf_set("ar").intervals)
        for end in np.ravel(found.intervals):
            close(results.weak_iv_test(end, "auto").pvalue, 0.05, 1e-6)


@pytest.mark.parametrize("kind", ["nonrobust", "HC1", "cluster"])
def test_many_instruments_or_ones_that_disagree(df, kind):
    for formula, data in (("y ~ w1 | x ~ C(judge)", df), (ONE, df.assign(y=df.y + df.z3))):
        results = ivf.iv2sls(formula, data).fit(**COVARIANCES[kind])
        assert results.weak_iv_conf_set("auto") == results.weak_iv_conf_set("jackknife")
        assert results.weak_iv_conf_set("auto").method == JACKKNIFE


def test_the_set_does_not_depend_on_the_estimator(df):
    sets = [
        make(ONE, df).fit("HC0").weak_iv_conf_set("auto") for make in (ivf.iv2sls, ivf.ivliml, ivf.ivgmm, ivf.ivjive)
    ]
    assert sets[1:] == sets[:-1]


def test_errors_for_unequal_effects_get_a_set_for_them(df):
    assert ivf.iv2sls(ONE, df).fit("HC1", {"heterogeneous": True}).weak_iv_conf_set("auto").method == JACKKNIFE


def test_several_regressors(df):
    results = ivf.iv2sls(TWO, df).fit("HC1")
    assert results.weak_iv_test(0, "auto") == results.weak_iv_test(0, "ar")
    assert results.weak_iv_conf_set("auto", param="x") == results.weak_iv_conf_set("ar", param="x")


@pytest.mark.parametrize("cluster", [None, "g"])
def test_large_balanced_data_skip_the_adjustment(cluster):
    df = sample(units=2_000, periods=10)
    model = ivf.iv2sls(EXACT, df)
    found = model.fit(None if cluster else "HC1", cluster=cluster).weak_iv_conf_set("auto")
    assert found.method == PLAIN
    close(np.ptp(found.intervals), np.ptp(model.fit("CR2", cluster=cluster).weak_iv_conf_set().intervals), 0.005)
    df.loc[:5, "z1"] = 300
    assert (
        ivf.iv2sls(EXACT, df).fit(None if cluster else "HC1", cluster=cluster).weak_iv_conf_set("auto").method == SMALL
    )


@pytest.mark.parametrize("weights", [None, "wt"])
@pytest.mark.parametrize("cluster", ["t", "state"])
def test_the_quick_adjustment_is_close_to_the_exact_one(monkeypatch, cluster, weights):
    df = sample(units=300, periods=12).assign(state=lambda df: (df.g**0.5).astype(int))
    model = ivf.iv2sls("y ~ w1 + w2 | g + t | x ~ z2", df, weights=weights)
    exact = model.fit("CR2", cluster=cluster).weak_iv_conf_set()
    monkeypatch.setattr(auto, "_QUICK_WORK", 0)
    close(np.ptp(model.fit(cluster=cluster).weak_iv_conf_set("auto").intervals), np.ptp(exact.intervals), 0.03)


def test_dask(df):
    model = ivf.iv2sls(EXACT, dd.from_pandas(df, 2))
    expected = ivf.iv2sls(EXACT, df).fit(cluster="g").weak_iv_conf_set("auto")
    close(model.fit(cluster="g").weak_iv_conf_set("auto").intervals, expected.intervals)
    with pytest.raises(UndefinedError, match="in memory"):
        ivf.iv2sls(EXACT, dd.from_pandas(df[:200], 2)).fit("HC1").weak_iv_conf_set("auto")
