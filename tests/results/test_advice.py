"""Each note appears where its danger is, and not elsewhere. What following it achieves is in tests/benchmarks."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import ivformula as ivf
from tests.samples import EXACT, ONE, quietly, sample


def words(results):
    return " ".join(str(results.summary()).split())


def judges(count=80, spread=0.6, cases=40):
    rng, judge = np.random.default_rng(3), np.repeat(np.arange(count), cases)
    v, e = rng.normal(size=(2, len(judge)))
    x = spread * rng.normal(size=count)[judge] + v
    return pd.DataFrame({"y": x + 0.9 * v + 0.4 * e, "x": x, "judge": judge, "day": rng.integers(300, size=len(x))})


@pytest.mark.parametrize("options", [{"cov_type": "HC1"}, {"cluster": "g"}])
def test_a_sound_fit_gets_no_advice(options):
    assert not {"use", "report", "mislead"} & set(words(ivf.iv2sls(ONE, sample(units=200)).fit(**options)).split())


def test_unequal_clusters_are_counted():
    """With an instrument of plus or minus one, a cluster's share of the variance is its share of the rows."""
    df = sample(units=60).assign(big=lambda df: df.g.clip(upper=30), z1=lambda df: (-1.0) ** df.t)
    shares = df.big.value_counts(normalize=True)
    for formula in ("y ~ 1 | x ~ z1", "y ~ z1"):
        model = ivf.iv2sls(formula, df)
        assert f"31 clusters of big act like about {1 / np.sum(shares**2):.0f} equal" in words(model.fit(cluster="big"))
        assert "cov_type='CR2' on the same clusters" in words(model.fit(cluster="big"))
        assert "act like" not in words(model.fit("CR2", cluster="big"))
    assert "IV2SLS with cov_type='CR2'" in words(ivf.ivgmm("y ~ 1 | x ~ z1", df).fit(cluster="big"))


def test_rows_with_high_leverage(df):
    assert "480 rows act like about" in words(ivf.iv2sls(EXACT, df.assign(z1=np.exp(2 * df.z1))).fit("HC1"))


def test_classical_errors_that_robust_ones_contradict():
    z, u, v = np.random.default_rng(0).normal(size=(3, 2000))
    for formula in ("y ~ 1 | x ~ z", "y ~ z"):
        assert "use cov_type='HC1'" in words(ivf.iv2sls(formula, {"y": u * z, "x": z + v, "z": z}).fit())
        assert "HC1" not in words(ivf.iv2sls(formula, {"y": u, "x": z + v, "z": z}).fit())


def test_many_instrument_bias_above_the_threshold_of_weakness():
    model = ivf.iv2sls("y ~ 1 | x ~ C(judge)", judges())
    results = model.fit("HC1")
    assert results.strength().effective_f > results.strength().effective_f_critical[0.1]
    assert "biased toward OLS, by about" in words(results)
    assert "report the jackknife score set" in words(results)
    assert "biased" not in words(ivf.iv2sls("y ~ 1 | x ~ C(judge)", judges(12, 3, 400)).fit("HC1"))
    assert "biased" not in words(ivf.ivjive("y ~ 1 | x ~ C(judge)", judges()).fit())


def test_a_clustered_fit_is_never_sent_to_unclustered_errors():
    model = ivf.iv2sls("y ~ 1 | x ~ C(judge)", judges(40, 0.2).assign(week=lambda df: df.index % 97))
    with quietly():
        one, two = words(model.fit(cluster="day")), words(model.fit(cluster=["day", "week"]))
    assert "IVJIVE with the same clusters" in one
    assert "IVLIML with the same covariance" in two
    assert not any(name in one + two for name in ("cshnw", "bekker", "HC0", "HC1"))


def test_saturated_late_gets_no_test_of_one_effect():
    rng = np.random.default_rng(0)
    site, z = rng.integers(4, size=2000), rng.integers(2, size=2000)
    d = rng.random(2000) < 0.2 + 0.5 * z
    data = {"y": d + rng.normal(size=2000), "d": d, "z": z, "site": site}
    text = words(ivf.LATE.from_formula("y ~ C(site) | d ~ z", data).fit(method="saturated"))
    assert "jackknife score set" in text
    assert not any(name in text for name in ("Anderson", "AR (", "Overidentif", "overidentif", "Hausman"))


def test_the_limits_of_the_set_under_serial_errors(df):
    assert "Anderson-Rubin test needs many independent" in words(ivf.iv2sls(ONE, df).fit("HAC", {"maxlags": 2}))


def test_summaries_in_threads_leave_the_warning_filters_alone(df):
    def summarise(_):
        return words(ivf.iv2sls(ONE, df).fit("HC1"))

    expected, before = summarise(0), list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(summarise, range(12))) == {expected}
    assert warnings.filters == before
