import statsmodels.formula.api as smf

from tests.samples import ONE, fit


def three_fits(df):
    return [
        smf.ols("y ~ w1 + a + x", df).fit(),
        fit("2sls", ONE, df),
        fit("liml", "y ~ w1 | g | x ~ z1 + z2", df, "cluster"),
    ]
