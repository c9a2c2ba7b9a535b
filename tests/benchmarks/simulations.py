"""Seeded simulations of coverage, size and bias. The test suite runs each with fewer replications.

python -m tests.benchmarks.simulations [weak] [bootstrap] [many] [effects]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import special

import ivformula as ivf

JACKKNIVES = ("ujive-partial", "ujive", "ijive", "jive1")


def covers(results, name, truth):
    return abs(results.params[name] - truth) <= special.ndtri(0.975) * results.bse[name]


def weak_design(rng, errors, size, concentration, n=2_000, cluster_rows=4):
    """Stock, Wright and Yogo's (2002) design: a true coefficient of 0, and errors with correlation 0.99."""
    groups = np.arange(n) // cluster_rows

    def normal(count):
        own = rng.standard_normal((count, n))
        return (
            (own + rng.standard_normal((count, n // cluster_rows))[:, groups]) / 2**0.5
            if errors == "clustered"
            else own
        )

    z, (u, v) = normal(size), normal(2)
    spread = np.sqrt((1 + z[0] ** 2) / 2) if errors == "heteroskedastic" else 1
    x = z.sum(axis=0) * np.sqrt(concentration / (n * size)) + spread * (0.99 * u + np.sqrt(1 - 0.99**2) * v)
    data = {"y": spread * u, "x": x, "g": groups, **{f"z{j}": column for j, column in enumerate(z)}}
    return f"y ~ 1 | x ~ {' + '.join(f'z{j}' for j in range(size))}", data


def weak(replications=10_000, concentrations=(0, 10, 100)):
    """Coverage of the 95% sets, in per cent."""
    fits = {"homoskedastic": {}, "heteroskedastic": {"cov_type": "HC1"}, "clustered": {"cluster": "g"}}
    rng, table = np.random.default_rng(2002), {}
    for errors, options in fits.items():
        for size in (1, 4):
            for concentration in concentrations:
                draws = []
                for _ in range(replications):
                    results = ivf.iv2sls(*weak_design(rng, errors, size, concentration)).fit(**options)
                    # A set holds the truth exactly when its test accepts it, and the test is far quicker.
                    draw = {name: results.weak_iv_test(0, name.lower()).pvalue > 0.05 for name in ("AR", "K", "CLR")}
                    draw["tF"] = 0 in results.weak_iv_conf_set("tf") if size == 1 else np.nan
                    draws.append({"Wald": covers(results, "x", 0), **draw})
                table[errors, size, concentration] = 100 * pd.DataFrame(draws).mean()
    return pd.DataFrame(table).T.rename_axis(["Errors", "Instruments", "Concentration"])


def bootstrap(replications=4_000):
    """Rejections of a true null at 5%, in per cent, with 10 clusters of 40 rows and 2 instruments."""
    rng, table = np.random.default_rng(2010), {}
    for concentration in (20, 1_000):
        draws = []
        for _ in range(replications):
            results = ivf.iv2sls(*weak_design(rng, "clustered", 2, concentration, 400, 40)).fit(cluster="g")
            tests = {"AR": results.weak_iv_test()}
            tests |= {
                f"Bootstrap {m.upper()}": results.wild_bootstrap(0, m, draws=399, seed=rng) for m in ("wre", "ar")
            }
            draws.append({"Wald": not covers(results, "x", 0), **{name: t.pvalue <= 0.05 for name, t in tests.items()}})
        table[concentration] = 100 * pd.DataFrame(draws).mean()
    return pd.DataFrame(table).T.rename_axis("Concentration")


def many(replications=2_000, sizes=(1_000, 2_000)):
    """Judges with ten cases each, so that the instruments are a tenth of n. The true coefficient is 0."""
    rng, table = np.random.default_rng(1994), {}
    for n in sizes:
        draws, judge = [], np.arange(n) // 10
        leniency = 0.3 * np.sqrt(2) * np.sin(2.4 * judge)
        for _ in range(replications):
            u, v = rng.standard_normal((2, n))
            data = {"y": u, "x": leniency + 0.6 * u + 0.8 * v, "judge": judge, "court": judge // 25}
            liml, jive = (model("y ~ 1 | court | x ~ C(judge)", data) for model in (ivf.ivliml, ivf.ivjive))
            fits = {
                "OLS": (liml.fit(kappa=0), None),
                "2SLS": (liml.fit(kappa=1), None),
                "LIML": (liml.fit(), liml.fit("bekker")),
                "Fuller(1)": (liml.fit(fuller=1), liml.fit("bekker", fuller=1)),
                **{m: (jive.fit(method=m), jive.fit("cshnw", method=m)) for m in JACKKNIVES},
            }
            draws.append(
                [(a.params["x"], covers(a, "x", 0), covers(b, "x", 0) if b else np.nan) for a, b in fits.values()]
            )
        for name, values in zip(fits, np.transpose(draws, (1, 2, 0)), strict=True):
            table[n, name] = [np.median(values[0]), 100 * values[1].mean(), 100 * values[2].mean()]
    columns = ["Median bias", "Usual coverage", "Many-instrument coverage"]
    return pd.DataFrame(table, columns).T.rename_axis(["n", "Estimator"])


def potential_outcomes(rng, n):
    """Three cells, in which both the instrument and the types vary. Effects differ by type and by cell."""
    k = rng.integers(3, size=n)
    latent = rng.random(n)
    always, complier = latent < 0.2, (latent >= 0.2) & (latent < 0.6 + 0.1 * k)
    age = 30 + 5 * k + 10 * latent + rng.standard_normal(n)
    z = rng.random(n) < special.expit(0.7 * (k - 1))
    d = always | (complier & z)
    y = k + latent + d * np.where(complier, 1 + k, 5) + rng.standard_normal(n)
    return {"y": y, "d": d, "z": z, "k": k, "age": age}


def effects(replications=2_000, n=3_000):
    """Estimates against the truth, which follows from the design above."""
    rng, k = np.random.default_rng(1995), np.arange(3)
    share, chance = 0.4 + 0.1 * k, special.expit(0.7 * (k - 1))
    middle = 0.2 + share / 2
    truth = {
        "Wald, within one cell": 2.0,
        "LATE, kappa": np.average(1 + k, weights=share),
        "LATE, saturated": np.average(1 + k, weights=share**2 * chance * (1 - chance)),
        "Share of compliers": share.mean(),
        "Share of always-takers": 0.2,
        "Compliers' mean age": np.average(30 + 5 * k + 10 * middle, weights=share),
        "Compliers' untreated outcome": np.average(k + middle, weights=share),
        "Average effect, control function": 1.0,
    }
    draws = []
    for _ in range(replications):
        data = potential_outcomes(rng, n)
        wald = ivf.LATE.from_formula("y ~ 1 | d ~ z", data, subset=data["k"] == 1).fit()
        kappa, saturated = (ivf.LATE.from_formula("y ~ k | d ~ z", data).fit(method=m) for m in ("kappa", "saturated"))
        # The slope varies with the first-stage error, and 2SLS is off because that error's spread varies with z.
        z, v, e = rng.standard_normal((3, n))
        v *= np.sqrt(1 + 0.8 * np.tanh(z))
        random_slope = {"y": (1 + 0.5 * v) * (z + v) + v + e, "x": z + v, "z": z}
        control = ivf.ControlFunction.from_formula("y ~ 1 | x ~ z", random_slope).fit(heterogeneous=True)
        draws.append(
            [
                *((results.params["d"], results.bse["d"]) for results in (wald, kappa, saturated)),
                *kappa.shares.to_numpy()[:2],
                kappa.complier_means("age").loc["age", ["compliers", "compliers_se"]].to_numpy(),
                kappa.complier_outcomes.loc["untreated"].to_numpy(),
                (control.params["x"], control.bse["x"]),
            ]
        )
    estimates, errors = np.transpose(draws, (2, 0, 1))
    table = pd.DataFrame({"Truth": truth, "Mean estimate": dict(zip(truth, estimates.mean(axis=0), strict=True))})
    covered = np.abs(estimates - table["Truth"].to_numpy()) <= special.ndtri(0.975) * errors
    return table.assign(Coverage=100 * covered.mean(axis=0)).rename_axis("Estimand")


def as_markdown(table):
    def cell(name, value):
        if not isinstance(value, float):
            return str(value)
        return "" if np.isnan(value) else f"{value:.{3 if name in ('Truth', 'Mean estimate', 'Median bias') else 1}f}"

    table = table.reset_index()
    rows = [[cell(*pair) for pair in row.items()] for row in table.to_dict("records")]
    return "\n".join(f"| {' | '.join(row)} |" for row in [list(table), ["---"] * table.shape[1], *rows])


if __name__ == "__main__":
    warnings.simplefilter("ignore", ivf.errors.IVWarning)
    for simulation in (weak, bootstrap, many, effects):
        if simulation.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            print(simulation.__doc__, as_markdown(simulation()), sep="\n\n", end="\n\n", flush=True)
