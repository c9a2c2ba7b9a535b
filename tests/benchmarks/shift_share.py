"""A seeded simulation of shift-share designs with random shocks. The test suite runs it with fewer replications.

python -m tests.benchmarks.shift_share
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import ivformula as ivf

REGIONS, STATES, KINDS = 400, 40, 60


@dataclass(frozen=True)
class Economy:
    """The sector of rank r has a size of r to the power of minus `skew`. Shocks are correlated within a `family`."""

    sectors: int
    skew: float = 0.0
    family: int = 1
    clustered: bool = False
    strength: float = 1.0

    def shares(self, rng):
        """Regions of one kind specialise alike, whichever state they lie in."""
        sizes = np.arange(1, self.sectors + 1) ** -self.skew
        kinds = rng.lognormal(0, 1.5, (KINDS, self.sectors))[rng.integers(0, KINDS, REGIONS)]
        employment = sizes * kinds * rng.lognormal(0, 1, kinds.shape)
        return employment / employment.sum(axis=1, keepdims=True)

    def exposure(self, rng, shares):
        """The regions' exposure to new shocks, with a variance of about one."""
        shocks = rng.standard_normal(self.sectors)
        shocks += (self.family > 1) * rng.standard_normal(self.sectors)[np.arange(self.sectors) // self.family]
        return shares @ shocks / np.sqrt(shares.var(axis=0).sum() * (1 + (self.family > 1)))

    def draw(self, rng, shares):
        """The true coefficient is 0. Half of the error's variance comes from unobserved shocks to the same sectors."""
        z, w = self.exposure(rng, shares), rng.standard_normal(REGIONS)
        u = (self.exposure(rng, shares) + rng.standard_normal(REGIONS)) / 2**0.5
        x = self.strength * z + 0.8 * u + 0.6 * rng.standard_normal(REGIONS)
        return {"y": w + u, "x": x, "z": z, "w": w, "state": np.arange(REGIONS) % STATES}


ECONOMIES = {
    "200 sectors": Economy(200),
    "50 sectors": Economy(50),
    "20 sectors": Economy(20),
    "10 sectors": Economy(10),
    "200 sectors, concentrated": Economy(200, skew=1.0),
    "200 sectors, one dominant": Economy(200, skew=1.5),
    "380 sectors": Economy(380),
    "200 sectors, weak instrument": Economy(200, strength=0.05),
    "200 sectors in 40 families, with `groups`": Economy(200, family=5, clustered=True),
    "the same without `groups`": Economy(200, family=5),
}


def coverage(replications=1_000, names=tuple(ECONOMIES)):
    """In per cent: how often each 95% set covers, and how often AKM0's is bounded and rejects a value 0.5 too low."""
    table = {}
    for name in names:
        economy, rng, draws = ECONOMIES[name], np.random.default_rng(2019), []
        shares = economy.shares(rng)
        keywords = {
            "shares": shares,
            "groups": np.arange(economy.sectors) // economy.family if economy.clustered else None,
        }
        for _ in range(replications):
            model = ivf.iv2sls("y ~ w | x ~ z", economy.draw(rng, shares))
            akm = model.fit("shift-share", keywords)
            akm0 = akm.weak_iv_conf_set("auto")
            fits = {"HC1": model.fit("HC1"), "By state": model.fit(cluster="state", use_t=True), "AKM": akm}
            draw = {method: results.pvalues["x"] > 0.05 for method, results in fits.items()}
            draws.append({**draw, "AKM0": 0 in akm0, "Bounded": akm0.is_bounded, "Power": -0.5 not in akm0})
        table[name] = {"Effective shocks": akm._fit.spec.n_effective, **(100 * pd.DataFrame(draws).mean())}
    return pd.DataFrame(table).T


if __name__ == "__main__":
    print(coverage().round(1).to_string())
