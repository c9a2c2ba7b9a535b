import itertools
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import ivformula as ivf
from ivformula.errors import OptionError, TooLargeError, UndefinedError
from tests.samples import COVARIANCES, EXACT, ONE, TWO, close, quietly, sample
from tests.shift_share_sample import FORMULA, regions

FITS = {
    **COVARIANCES,
    "CR2": {"cov_type": "CR2", "cluster": "g"},
    "unequal effects": {"cov_type": "HC1", "cov_kwds": {"heterogeneous": True}},
    "t": {"cluster": "g", "use_t": True},
}


def by_hand(formula, df, effects, options, param="x", alpha=0.05, **model):
    moved = df.assign(y=df.y - sum(effect * df[name] for name, effect in effects.items()))
    return ivf.iv2sls(formula, moved, **model).fit(**options).conf_int(alpha).loc[param].to_numpy()


@pytest.mark.parametrize("covariance", FITS)
def test_the_set_is_the_union_of_the_refitted_intervals(df, covariance):
    support, options = {"z1": (-0.05, 0.1), "z3": (0.0, 0.2)}, FITS[covariance]
    with quietly():
        found = ivf.iv2sls(ONE, df).fit(**options).plausibly_exogenous(support, alpha=0.1)
        points = [*itertools.product(*support.values()), (0.02, 0.1)]
        ends = [by_hand(ONE, df, dict(zip(support, point, strict=True)), options, alpha=0.1) for point in points]
    assert isinstance(found, ivf.ConfidenceSet)
    close(found.intervals, [[np.min(ends), np.max(ends)]])


@pytest.mark.parametrize("covariance", ["HC3", "crv3", "CR2"])
def test_effects_weights_and_several_regressors(df, covariance):
    formula, options = "y ~ w1 | b | x + x2 ~ z1 + z2 + z3", FITS[covariance]
    df["z3"] += 100
    results = ivf.iv2sls(formula, df, weights="wt").fit(**options)
    found = results.plausibly_exogenous({"z3": (0.1, 0.1)}, param="x2")
    close(found.intervals, [by_hand(formula, df, {"z3": 0.1}, options, "x2", weights="wt")])


def test_shift_share_errors_serve_too():
    df, shares, _ = regions()
    options = {"cov_type": "shift-share", "cov_kwds": {"shares": shares}}
    found = ivf.iv2sls(FORMULA, df).fit(**options).plausibly_exogenous({"z": (0.2, 0.2)})
    close(found.intervals, [by_hand(FORMULA, df, {"z": 0.2}, options)])


def test_a_term_stands_for_each_of_its_columns(df):
    results = ivf.iv2sls("y ~ w1 | x ~ z1 + a", df).fit("HC1")
    columns = dict.fromkeys(["a[T.q]", "a[T.r]"], (0, 0.1))
    close(results.plausibly_exogenous({"a": (0, 0.1)}).intervals, results.plausibly_exogenous(columns).intervals)
    with pytest.raises(OptionError, match="twice"):
        results.plausibly_exogenous({"a": (0, 1), **columns})


def test_a_prior_moves_the_estimate_and_adds_to_its_variance(df):
    results = ivf.iv2sls(TWO, df).fit(cluster="g", use_t=True)
    a1, a3 = (ivf.iv2sls(TWO, df.assign(y=df[name])).fit().params["x2"] for name in ("z1", "z3"))
    reach = stats.t(23).ppf(0.975) * np.sqrt(results.bse["x2"] ** 2 + (0.2 * a1) ** 2 + (0.1 * a3) ** 2)
    found = results.plausibly_exogenous(mean={"z3": -0.3}, sd={"z1": 0.2, "z3": 0.1}, param="x2")
    close(found.intervals, results.params["x2"] + 0.3 * a3 + reach * np.array([[-1, 1]]))
    close(results.plausibly_exogenous(sd={"z1": 0}, param="x").intervals, [results.conf_int().loc["x"]])


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("covariance", ["nonrobust", "CR2"])
def test_at_the_breakdown_the_interval_ends_at_zero(df, covariance, sign):
    df["y"] *= sign
    results = ivf.iv2sls(EXACT, df).fit(**FITS[covariance])
    found = results.plausibly_exogenous({"z1": (0, 0.05)})
    close(by_hand(EXACT, df, {"z1": found.breakdown}, FITS[covariance])[int(sign < 0)], 0, atol=1e-9)
    close(found.breakdown_share, found.breakdown / results.reduced_form.params["z1"])
    assert 0 < found.breakdown_share < 1
    assert f"{found.breakdown_share:.1%} of the reduced form" in repr(pickle.loads(pickle.dumps(found)))


def test_an_interval_that_holds_zero_has_broken_down(df):
    found = ivf.iv2sls(EXACT, df.assign(y=df.y - 0.5 * df.x)).fit().plausibly_exogenous(sd={"z1": 0.1})
    assert (found.breakdown, found.breakdown_share) == (0, 0)
    assert "without any direct effect" in repr(found)


def test_a_weak_instrument_can_break_down_on_the_other_side():
    df = sample(strength=0.1)
    first = ivf.iv2sls(EXACT, df).fit().first_stage["x"]
    df["x"] -= (first.params["z1"] - first.bse["z1"]) * df.z1
    df["y"] = df.x + 0.01 * df.y + 0.6 * first.bse["z1"] * df.z1
    found = ivf.iv2sls(EXACT, df).fit().plausibly_exogenous({"z1": (0, 0)})
    assert found.breakdown_share < 0
    close(by_hand(EXACT, df, {"z1": found.breakdown}, {})[0], 0, atol=1e-8)
    assert by_hand(EXACT, df, {"z1": -found.breakdown}, {})[0] > 0


def test_the_plot_draws_the_refitted_intervals(df):
    found = ivf.iv2sls(EXACT, df).fit("HC1").plausibly_exogenous({"z1": (-0.1, 0.1)})
    plt.switch_backend("agg")
    [ax] = found.plot().axes
    effect, estimate = ax.lines[0].get_xydata()[30]
    band, expected = ax.collections[0].get_paths()[0].vertices, by_hand(EXACT, df, {"z1": effect}, FITS["HC1"])
    close([estimate, *np.sort(band[band[:, 0] == effect, 1])], [expected.mean(), *expected])
    assert ax.get_xlim()[0] < -0.1 < found.breakdown < ax.get_xlim()[1]
    plt.close("all")
    with pytest.raises(UndefinedError, match="one instrument"):
        ivf.iv2sls(ONE, df).fit().plausibly_exogenous({"z1": (0, 1)}).plot()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({}, "Give either"),
        ({"support": {"z1": (0, 1)}, "sd": {"z1": 1}}, "Give either"),
        ({"support": (0, 1)}, "dict by instrument"),
        ({"support": {}}, "dict by instrument"),
        ({"support": {"w1": (0, 1)}}, "Unknown excluded instrument"),
        ({"support": {"z1": 0.1}}, "lowest and the highest"),
        ({"support": {"z1": (1, 0)}}, "lower end first"),
        ({"support": {"z1": (0, np.inf)}}, "finite"),
        ({"mean": {"z1": "1"}}, "finite"),
        ({"sd": {"z1": -1}}, "0 or more"),
        ({"sd": {"z1": 1}, "alpha": 95}, "alpha"),
    ],
)
def test_bad_arguments_are_named(df, arguments, words):
    with pytest.raises(OptionError, match=words):
        ivf.iv2sls(ONE, df).fit().plausibly_exogenous(**arguments)


def test_only_2sls_and_its_equals_have_the_theory(df):
    support = {"z1": (0, 0.1)}
    expected = ivf.iv2sls(EXACT, df).fit("HC1").plausibly_exogenous(support)
    for model in (ivf.ivliml, ivf.ivgmm):
        close(model(EXACT, df).fit("HC1").plausibly_exogenous(support).intervals, expected.intervals)
        with pytest.raises(UndefinedError, match="Use IV2SLS"):
            model(ONE, df).fit("HC1").plausibly_exogenous(support)
    with pytest.raises(UndefinedError, match="no endogenous regressor"):
        ivf.iv2sls(EXACT, df).fit().ols.plausibly_exogenous(support)
    with pytest.raises(TooLargeError, match="23 instruments"):
        ivf.iv2sls("y ~ 1 | x ~ C(g)", df).fit().plausibly_exogenous({"C(g)": (0, 1)})
