import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

import ivformula as ivf
from ivformula.errors import OptionError, UndefinedError
from tests.samples import EXACT, ONE, close, sample

CARD = "lwage ~ exper + expersq + black + south + smsa + smsa66 + C(region) | educ ~ nearc4"


def ols(outcome, *regressors):
    return sm.OLS(np.asarray(outcome), np.column_stack([np.ones(len(outcome)), *regressors]).astype(float)).fit()


def partial_r2(outcome, regressors, *given):
    return 1 - ols(outcome, regressors, *given).ssr / ols(outcome, *given).ssr


def least_t(df, outcome, r2_instrument, r2_outcome):
    """The instrument's t ratio once a variable of that strength, built to do harm, joins the controls."""
    fits = ols(df.z1, df.w1, df.w2), ols(outcome, df.z1, df.w1, df.w2), ols(df.wt, outcome, df.z1, df.w1, df.w2)
    z, error, noise = (fit.resid / fit.ssr**0.5 for fit in fits)
    sign, rest = np.sign(fits[1].params[1]), np.sqrt(r2_outcome) * error + np.sqrt(1 - r2_outcome) * noise
    omitted = sign * np.sqrt(r2_instrument) * z + np.sqrt(1 - r2_instrument) * rest
    return sign * ols(outcome, df.z1, df.w1, df.w2, omitted).tvalues[1]


def test_cards_figures_are_those_of_iv_sensemakr():
    found = ivf.iv2sls(CARD, ivf.datasets.card()).fit().sensitivity(["black", "smsa"])
    close([found.robustness_value, found.extreme_robustness_value], [0.0066664, 0.00052324], 1e-4)
    close(found.bounds[["low", "high"]], [[-0.021216, 0.401912], [-0.019231, 0.395751]], 1e-4)
    for words in ("set for educ to 0", "0.667%", "0.0523%", "as strong as smsa makes the set [-0.0192, 0.396]"):
        assert words in found.sentence


@pytest.mark.parametrize("q", [1, 0.6])
def test_a_variable_at_the_robustness_value_just_overturns_the_result(df, q):
    results = ivf.iv2sls(EXACT, df).fit()
    found, outcome = results.sensitivity(q=q, alpha=0.1), df.y - (1 - q) * results.params["x"] * df.x
    critical = stats.t(len(df) - 5).ppf(0.95)
    close(least_t(df, outcome, found.robustness_value, found.robustness_value), critical)
    worst = optimize.minimize_scalar(
        lambda share: least_t(df, outcome, found.extreme_robustness_value, share),
        bounds=(0, 1),
        method="bounded",
        options={"xatol": 1e-3},
    )
    close(worst.fun, critical, 1e-4)
    assert found.bounds.empty


def test_the_first_stage_can_be_what_gives_way():
    df = sample(strength=0.3)
    df["y"] += 3 * df.z1
    found = ivf.iv2sls(EXACT, df).fit().sensitivity()
    close(least_t(df, df.x, found.robustness_value, found.robustness_value), stats.t(len(df) - 5).ppf(0.975))
    assert "unbounded" in found.sentence


def test_the_bounds_are_where_the_worst_variable_leaves_the_test_critical(df):
    df["z1"] += 0.1 * df.w2
    bound = ivf.iv2sls(EXACT, df).fit().sensitivity("w2", kz=2, ky=0.5).bounds.loc["w2"]
    a = partial_r2(df.z1, df.w2, df.w1)
    close(bound.r2_instrument, 2 * a / (1 - a))
    for end in (bound.low, bound.high):
        close(least_t(df, df.y - end * df.x, bound.r2_instrument, bound.r2_outcome), stats.t(len(df) - 5).ppf(0.975))


def test_a_factor_is_one_benchmark(df):
    bound = ivf.iv2sls("y ~ w1 + C(b) | x ~ z1", df).fit().sensitivity("C(b)").bounds.iloc[0]
    dummies = np.eye(4)[df.b][:, 1:]
    a = partial_r2(df.z1, dummies, df.w1)

    def unexplained(angle):
        return -partial_r2(np.cos(angle) * df.y + np.sin(angle) * df.x, dummies, df.w1, df.z1)

    r, s = -optimize.minimize_scalar(unexplained, bounds=(-1.5, 1.5), method="bounded").fun, (a / (1 - a)) ** 2
    close(bound[["r2_instrument", "r2_outcome"]], [a / (1 - a), (1 + s**0.5) ** 2 * r / (1 - s) / (1 - r)], 1e-6)


def test_absorbed_effects_units_and_weights_change_nothing(df):
    expected = ivf.iv2sls("y ~ w1 + w2 + C(g) | x ~ z1", df.loc[df.index.repeat(df.fw)]).fit().sensitivity("w2")
    moved = df.assign(w2=1e9 * df.w2, z1=1e-9 * df.z1, x=df.x + 1e4)
    found = ivf.iv2sls("y ~ w1 + w2 | g | x ~ z1", moved, freq_weights="fw").fit().sensitivity("w2")
    close(found.bounds, expected.bounds)
    close(found.robustness_value, expected.robustness_value)


def test_a_weak_instrument_has_no_robustness():
    found = ivf.iv2sls(EXACT, sample(strength=0)).fit().sensitivity("w1")
    assert found.robustness_value == found.extreme_robustness_value == 0
    assert list(found.bounds.loc["w1", ["low", "high"]]) == [-np.inf, np.inf]
    assert "it takes no omitted variable" in found.sentence


def test_perfect_compliance_leaves_the_reduced_form_to_decide(df):
    with pytest.warns(ivf.errors.IVWarning, match="OLS"):
        found = ivf.iv2sls(EXACT, df.assign(x=df.z1)).fit().sensitivity("w2")
    close(least_t(df, df.y, found.robustness_value, found.robustness_value), stats.t(len(df) - 5).ppf(0.975))
    r, a = partial_r2(df.y, df.w2, df.w1, df.z1), partial_r2(df.z1, df.w2, df.w1)
    s = a / (1 - a)
    close(found.bounds.r2_outcome, [(1 + s) / (1 - s) * r / (1 - r)])


def test_it_refuses_where_it_has_no_theory(df):
    refused = {
        "no theory under HC1": ivf.iv2sls(EXACT, df).fit("HC1"),
        "no theory under cluster": ivf.iv2sls(EXACT, df).fit(cluster="g"),
        "one instrument": ivf.iv2sls(ONE, df).fit(),
        "none for Fuller": ivf.ivliml(EXACT, df).fit(fuller=1),
    }
    for words, results in refused.items():
        with pytest.raises(UndefinedError, match=words):
            results.sensitivity("w1")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"benchmarks": "w3"}, "Unknown control"),
        ({"benchmarks": "z1"}, "Unknown control"),
        ({"benchmarks": "g"}, "absorbed"),
        ({"benchmarks": "w1", "kz": 1e6}, "Keep kz below"),
        ({"benchmarks": "w1", "ky": -1}, "above 0"),
        ({"kz": 2}, "Name a control"),
        ({"q": 0}, "above 0"),
    ],
)
def test_bad_arguments_are_named(df, arguments, words):
    with pytest.raises(OptionError, match=words):
        ivf.iv2sls("y ~ w1 + w2 | g | x ~ z1", df).fit().sensitivity(**arguments)
