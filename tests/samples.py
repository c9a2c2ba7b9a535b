"""Seeded data, and the models and covariances that many tests run through."""

import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd

import ivformula as ivf

ONE = "y ~ w1 + w2 | x ~ z1 + z2 + z3"
TWO = "y ~ w1 + w2 | x + x2 ~ z1 + z2 + z3"
EXACT = "y ~ w1 + w2 | x ~ z1"

COVARIANCES = {
    "nonrobust": {"cov_type": "nonrobust"},
    **{kind: {"cov_type": kind} for kind in ("HC0", "HC1", "HC2", "HC3")},
    "cluster": {"cluster": "g"},
    "two-way": {"cluster": ["g", "t"]},
    "crv3": {"cov_type": "cluster-crv3", "cluster": "g"},
    "HAC": {"cov_type": "HAC", "cov_kwds": {"maxlags": 3}},
    "panel": {"cov_type": "hac-panel", "cov_kwds": {"maxlags": 2, "groups": "g"}},
    "groupsum": {"cov_type": "hac-groupsum", "cov_kwds": {"maxlags": 2, "time": "t"}},
}
ESTIMATORS = {
    "2sls": (ivf.IV2SLS, {}),
    "liml": (ivf.IVLIML, {}),
    "fuller": (ivf.IVLIML, {"fuller": 1}),
    "two-step": (ivf.IVGMM, {}),
    "iterated": (ivf.IVGMM, {"method": "iterated", "tol": 1e-11}),
}


def sample(units=24, periods=20, seed=4, strength=1.0):
    """A panel in order of unit and time, with heteroskedastic errors and two endogenous regressors."""
    rng, n = np.random.default_rng(seed), units * periods
    df = pd.DataFrame(rng.normal(size=(n, 5)), columns=["w1", "w2", "z1", "z2", "z3"])
    df["g"], df["t"] = np.repeat(np.arange(units), periods), np.tile(np.arange(periods), units)
    df["a"], df["b"] = rng.choice(list("pqr"), n), rng.integers(0, 4, n)
    df["judge"] = rng.integers(0, 12, n)
    df["wt"], df["fw"] = rng.uniform(0.5, 3, n), rng.integers(1, 4, n)
    df["z1"] += 0.5 * rng.normal(size=units)[df.g] + 0.5 * rng.normal(size=periods)[df.t]
    u = rng.normal(size=n) + 0.5 * rng.normal(size=units)[df.g] + 0.5 * rng.normal(size=periods)[df.t]
    signal = 0.6 * df.z1 + 0.3 * df.z2 + 0.08 * df.judge
    df["x"] = strength * signal + 0.3 * df.w1 + 0.6 * u + rng.normal(size=n) + 2
    df["x2"] = strength * (0.7 * df.z3 - 0.3 * df.z2) - 0.4 * u + rng.normal(size=n)
    df["y"] = 1 + 0.5 * df.x + df.w1 - 0.5 * df.w2 + 0.2 * df.b + u * (0.7 + 0.4 * df.z1.abs())
    return df


def fit(estimator, formula, data, covariance="HC1", **options):
    model, arguments = ESTIMATORS[estimator]
    return model.from_formula(formula, data, **options).fit(**COVARIANCES[covariance], **arguments)


def close(found, expected, rtol=1e-8, atol=1e-11):
    found, expected = np.asarray(found, dtype=float), np.asarray(expected, dtype=float)
    assert not np.isnan(expected).all()
    np.testing.assert_allclose(found, expected, rtol=rtol, atol=atol)


def same_fit(found, expected, names=None, rtol=1e-8):
    names = found.params.index if names is None else names
    close(found.params[names], expected.params[names], rtol)
    close(found.bse[names], expected.bse[names], rtol)


def diagnostics(results):
    """One vector of the diagnostics that any overidentified model has."""
    strength = results.strength()
    tests = [strength.underidentification, results.overid_test(), results.endog_test(), results.endog_test("c")]
    tests += [results.weak_iv_test(0.2), results.weak_iv_test(0.2, "k")]
    values = [*strength.table.to_numpy().ravel(), strength.cragg_donald_f, strength.kleibergen_paap_f]
    if len(strength.table) == 1:
        values += [strength.effective_f, strength.effective_f_critical[0.1]]
        for method in ("ar", "clr"):
            values += np.ravel(results.weak_iv_conf_set(method).intervals).tolist()
    return np.array([*values, *(number for test in tests for number in (test.statistic, test.pvalue, test.df))])


@contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ivf.errors.IVWarning)
        yield
