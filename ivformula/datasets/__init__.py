"""A few classic data sets, each returned as a new DataFrame.

They are the versions that accompany Wooldridge's "Introductory Econometrics", cut to the columns listed.
"""

from importlib import resources

import pandas as pd

__all__ = ["card", "fish", "k401", "mroz"]


def card() -> pd.DataFrame:
    """Schooling and the 1976 wages of 3,010 young men.

    David Card (1995), "Using geographic variation in college proximity to estimate the return to schooling".

    `lwage` (log hourly wage), `educ`, `exper`, `expersq`, `age`; `nearc2` and `nearc4` (grew up near a
    two-year or four-year college); `black`, `south`, `smsa` (in a metropolitan area), `smsa66`, `region`
    (1 to 9, in 1966); `fatheduc`, `motheduc`, `IQ` (all three with missing values); `weight` (for sampling).
    """
    return _read("card")


def mroz() -> pd.DataFrame:
    """The 1975 work and wages of 753 married women, 428 of whom had a wage.

    Thomas Mroz (1987), "The sensitivity of an empirical model of married women's hours of work to economic
    and statistical assumptions", Econometrica 55.

    `inlf` (in the labour force), `hours`, `lwage` (log hourly wage), `educ`, `exper`, `expersq`, `age`,
    `kidslt6`, `kidsge6`, `city`; `motheduc`, `fatheduc`, `huseduc`; `faminc`, `nwifeinc` (others' income).
    """
    return _read("mroz")


def k401() -> pd.DataFrame:
    """401(k) plans and the savings of 9,275 households in 1991.

    Alberto Abadie (2003), "Semiparametric instrumental variable estimation of treatment response models",
    Journal of Econometrics 113.

    `nettfa` (net financial assets) and `inc`, both in thousands of dollars; `e401k` (eligible), `p401k`
    (takes part), `pira` (has an IRA); `age`, `marr`, `male`, `fsize`.
    """
    return _read("k401")


def fish() -> pd.DataFrame:
    """97 days of whiting sales at the Fulton fish market, in order of time.

    Kathryn Graddy (1995), "Testing for imperfect competition at the Fulton fish market", RAND Journal of
    Economics 26.

    `ltotqty` (log pounds sold), `lavgprc` (log average price); `wave2` and `wave3` (wave heights over the last
    two days and the two before), `speed2` and `speed3` (wind speeds); `mon`, `tues`, `wed`, `thurs`; `t`.
    """
    return _read("fish")


def _read(name: str) -> pd.DataFrame:
    with resources.files(__name__).joinpath(f"{name}.csv").open() as file:
        return pd.read_csv(file)
