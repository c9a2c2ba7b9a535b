import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import sparse

import ivformula as ivf
from ivformula.errors import DataError, IVWarning, UndefinedError
from tests.samples import close
from tests.shift_share_sample import FORMULA, regions


@pytest.mark.parametrize(("controls", "weights"), [("w", None), ("w | state", "wt")])
def test_each_sector_has_its_own_iv_estimate_and_they_add_up(controls, weights):
    df, shares, shocks = regions()
    results = ivf.iv2sls(f"y ~ {controls} | x ~ z", df, weights=weights).fit("HC1")
    found = results.rotemberg_weights(shares[::-1], shocks[::-1])
    table = found.table
    for sector in table.index[[0, 9, -1]]:
        alone = ivf.iv2sls(f"y ~ {controls} | x ~ {sector}", df.join(shares), weights=weights).fit()
        close(table.estimate[sector], alone.params["x"])
        # A weight is the part of the first stage that the sector's shock brings.
        rest = df.assign(part=shares[sector] * shocks[sector])
        part = ivf.iv2sls(f"part ~ {controls} | z ~ x", rest, weights=weights).fit()
        close(table.weight[sector], part.params["z"])
    close([table.weight.sum(), found.estimate], [1, results.params["x"]])
    assert table.weight.is_monotonic_decreasing
    negative = -table.weight[table.weight < 0].sum()
    close(found.negative_share, negative / (1 + 2 * negative))
    assert table.index[0] in repr(found)


def test_arrays_give_sectors_by_position_or_by_the_shocks_labels():
    df, shares, shocks = regions()
    df.loc[df.index[:5], "y"] = np.nan
    results = ivf.iv2sls(FORMULA, df).fit()
    expected = results.rotemberg_weights(shares, shocks.to_dict()).table
    close(
        results.rotemberg_weights(sparse.csr_array(shares), list(shocks)).table.sort_index(), expected.loc[shocks.index]
    )
    assert results.rotemberg_weights(shares.to_numpy(), shocks).table.index.equals(expected.index)


def test_a_share_without_a_first_stage_has_no_estimate():
    df, shares, shocks = regions()
    results = ivf.iv2sls("y ~ w + s0 | x ~ z", df.join(shares)).fit()
    found = results.rotemberg_weights(shares.assign(idle=0), [*shocks, 1])
    close(found.table.loc[["s0", "idle"], ["weight", "estimate"]], [[0, np.nan]] * 2)
    close(found.estimate, results.params["x"])


def test_shocks_that_do_not_give_the_instrument_are_reported():
    df, shares, shocks = regions()
    results = ivf.iv2sls(FORMULA, df).fit()
    close(results.rotemberg_weights(shares, 5 - 3 * shocks).estimate, results.params["x"])
    for wrong in (shocks.to_numpy()[::-1], 0 * shocks, 0 * shocks + 1):
        with pytest.raises(DataError, match="not the shares times the shocks"):
            results.rotemberg_weights(shares, wrong)
    with pytest.warns(IVWarning, match="The weights are those of that product"):
        results.rotemberg_weights(shares, shocks.round())
    with pytest.raises(DataError, match="not finite for sector s2"):
        results.rotemberg_weights(shares, shocks.mask(shocks.index == "s2", np.inf))
    with pytest.raises(UndefinedError, match="one instrument"):
        ivf.iv2sls("y ~ 1 | x ~ z + w", df).fit().rotemberg_weights(shares, shocks)


def test_the_plot_has_every_sector_and_names_the_heaviest():
    df, shares, shocks = regions()
    found = ivf.iv2sls(FORMULA, df).fit().rotemberg_weights(shares, shocks)
    plt.switch_backend("agg")
    [ax] = found.plot(labels=3).axes
    assert [text.get_text() for text in ax.texts] == list(found.table.weight.abs().nlargest(3).index)
    close(np.sort(np.concatenate([line.get_xdata() for line in ax.lines[:-1]])), np.sort(found.table.weight.abs()))
    plt.close("all")
