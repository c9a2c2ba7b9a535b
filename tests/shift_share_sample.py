"""A small seeded shift-share design."""

import numpy as np
import pandas as pd

FORMULA = "y ~ w | x ~ z"


def regions(size=150, sectors=24, seed=7):
    """The regions' table, their shares, which sum to one, and the sectors' shocks."""
    rng, index = np.random.default_rng(seed), [f"r{i}" for i in range(size)]
    shares = pd.DataFrame(rng.dirichlet(np.full(sectors, 0.3), size), index, [f"s{i}" for i in range(sectors)])
    shocks = pd.Series(rng.normal(size=sectors), shares.columns)
    df = pd.DataFrame({"z": shares @ shocks, "w": rng.normal(size=size), "state": rng.integers(0, 6, size)})
    df["wt"], df["fw"] = rng.uniform(0.5, 3, size), rng.integers(1, 4, size)
    u = shares @ rng.normal(size=sectors) + 0.3 * rng.normal(size=size)
    df["x"] = 2 * df.z + 0.3 * df.w + 0.5 * u + 0.3 * rng.normal(size=size)
    df["y"] = 1 + 0.5 * df.x - df.w + u
    return df, shares, shocks


def net(values, controls, weights):
    root = np.sqrt(weights)
    return values - controls @ np.linalg.lstsq(controls * root[:, None], values * root, rcond=None)[0]
