import numpy as np
import pandas as pd
import pytest

from ivformula.algebra import group_totals
from tests import textbook
from tests.covariance.dense import check_2sls
from tests.samples import ONE, close, fit, quietly


@pytest.mark.parametrize("spread", [3, 500, 100_000])
def test_totals_of_many_groups_with_few_or_many_repeats(spread):
    rng, totals = np.random.default_rng(0), group_totals.GroupTotals(5, 100_000)
    codes, values = rng.integers(spread, size=(3, 400)), rng.normal(size=(3, 5, 400))
    for block in zip(codes, values, strict=True):
        totals.add(*block)
    close(totals.sums, [np.bincount(codes.ravel(), variable, 100_000) for variable in np.hstack(values)])


def test_two_way_clusters_with_many_cells(df, monkeypatch):
    monkeypatch.setattr(group_totals, "FEW_GROUPS", 30)
    df = df.assign(t=df.t // 2).sample(frac=0.8, random_state=0)
    check_2sls(fit("2sls", ONE, df, "two-way"), df, textbook.kernel(df, "two-way", 4)[0], 1)


@pytest.mark.parametrize("kind", ["two-way", "panel", "groupsum"])
def test_many_dummies_give_what_their_numbers_give(df, kind):
    df = df.assign(k=np.arange(len(df)) % 31, t=df.t // (2 if kind == "two-way" else 1))
    df = df.join(pd.get_dummies(df.k, prefix="k", dtype=float))
    controls = "C(k)", " + ".join(f"k_{level}" for level in range(1, 31))
    with quietly():
        fits = [fit("2sls", f"y ~ {part} | x ~ z1 + z2", df, kind, freq_weights="fw") for part in controls]
    close(fits[0].bse, fits[1].bse, 1e-7)
