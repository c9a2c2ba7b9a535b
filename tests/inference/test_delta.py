import math

import numpy as np
import pytest
from scipy import stats

import ivformula as ivf
from ivformula.errors import OptionError, UndefinedError
from tests.samples import ONE, close, fit, quietly


def error_of(results, gradient):
    names, slopes = list(gradient), np.array(list(gradient.values()))
    return math.sqrt(slopes @ results.cov_params().loc[names, names] @ slopes)


@pytest.mark.parametrize("scale", [1, 1e-9, 1e9])
def test_a_ratio_has_the_textbook_error(df, scale):
    results = fit("2sls", ONE, df.assign(w1=df.w1 * scale), "cluster")
    a, b = results.params[["x", "w1"]]
    for function in ("x / w1", lambda params: params["x"] / params["w1"]):
        found = results.delta_method(function)
        close([found.estimate, found.se], [a / b, error_of(results, {"x": 1 / b, "w1": -a / b**2})], 1e-10, 0)


@pytest.mark.parametrize(
    ("text", "function", "slope"),
    [
        ("100 * (exp(w2) - 1)", lambda b: 100 * (math.exp(b) - 1), lambda b: 100 * math.exp(b)),
        ("-w2^2", lambda b: -(b**2), lambda b: -2 * b),
        ("w2 ** 101", lambda b: b**101, lambda b: 101 * b**100),
        ("np.log(abs(w2))", lambda b: math.log(abs(b)), lambda b: 1 / b),
        ("sqrt(-w2)", lambda b: math.sqrt(-b), lambda b: -0.5 / math.sqrt(-b)),
        ("log1p(w2)", math.log1p, lambda b: 1 / (1 + b)),
        ("normal(w2)", stats.norm.cdf, stats.norm.pdf),
    ],
)
def test_derivatives(df, text, function, slope):
    results = fit("2sls", ONE, df)
    b = results.params["w2"]
    for given in (text, lambda params: function(params["w2"])):
        found = results.delta_method(given)
        close([found.estimate, found.se], [function(b), abs(slope(b)) * results.bse["w2"]], 1e-8, 0)


@pytest.mark.parametrize("gap", [1e-3, 1e-6])
def test_a_function_close_to_its_pole_or_its_edge(df, gap):
    results = fit("2sls", ONE, df)
    edge = results.params["x"] + gap
    close(results.delta_method(lambda b: 1 / (edge - b["x"])).se, results.bse["x"] / gap**2, 1e-7)
    close(results.delta_method(lambda b: math.log(edge - b["x"])).se, results.bse["x"] / gap, 1e-7)


@pytest.mark.parametrize("options", [{}, {"cov_type": "HC1"}, {"cluster": "g"}, {"cov_type": "CR2", "cluster": "b"}])
def test_a_linear_function_is_the_t_test(df, options):
    results = ivf.iv2sls(ONE, df).fit(**options)
    found, expected = results.delta_method("2 * x - w1", value=0.1), results.t_test("2 * x - w1 = 0.1")
    close([found.statistic, found.pvalue], [np.squeeze(expected.tvalue), np.squeeze(expected.pvalue)])
    close(found.conf_int(0.1), np.squeeze(expected.conf_int(0.1)))


def test_odd_names(df):
    df = df.assign(**{"exp": df.z2, "net pay": df.z3, "a-b": df.wt, "2": df.fw})
    formula = "y ~ exp + `net pay` + `a-b` + `2` + I(w2^2) + C(a) + i(b, w1, ref=0) + L.w1 + w1 + w1:w2 | x ~ z1"
    results = ivf.iv2sls(formula, df, panel=("g", "t")).fit()
    b = results.params
    for text, expected in {
        "exp(exp) * net pay": math.exp(b["exp"]) * b["net pay"],
        "a-b / `2` * 2": b["a-b"] / b["2"] * 2,
        "-w1 / (2*I(w2^2))": -b["w1"] / (2 * b["I(w2 ** 2)"]),
        "C(a)[T.q]-C(a)[T.r]": b["C(a)[T.q]"] - b["C(a)[T.r]"],
        "b::1:w1/w1:w2 + l(w1,1)": b["b::1:w1"] / b["w1:w2"] + b["l(w1, 1)"],
        "L.w1 / (1 - w2:w1)": b["l(w1, 1)"] / (1 - b["w1:w2"]),
    }.items():
        close(results.delta_method(text).estimate, expected)


@pytest.mark.parametrize(
    ("given", "error", "words"),
    [
        ("x / ww1", OptionError, "'ww1'.*Did you mean 'w1'"),
        ("x:w1 + 1", OptionError, "not a coefficient"),
        ("x / w1 = 1", OptionError, "value="),
        ("x +", OptionError, "not an arithmetic"),
        ("print(x)", OptionError, "not a coefficient"),
        ("x.real", OptionError, "not a coefficient"),
        ("[x for x in (1,)]", OptionError, "not a coefficient"),
        ("x * 9**9**9**9", UndefinedError, "finite"),
        ("log(w2)", UndefinedError, "finite"),
        ("w2 ^ 0.5", UndefinedError, "finite"),
        ("x - x", UndefinedError, "does not vary"),
        (lambda b: b, OptionError, "one number"),
        (["x", "w1"], OptionError, "one expression"),
    ],
)
def test_what_cannot_be_estimated_is_refused(df, given, error, words):
    with pytest.raises(error, match=words):
        fit("2sls", ONE, df).delta_method(given)


def test_only_the_coefficients_used_need_an_error(df):
    with quietly():
        results = fit("2sls", "y ~ one + w1 | x ~ z1", df.assign(one=1.0 * (df.index == 0)), "HC3")
    results.remove_data()
    close(results.delta_method(lambda b: b["x"] * b["w1"]).se, results.delta_method("x * w1").se)
    assert math.isnan(results.delta_method("x * one").pvalue)
