"""Processor time and peak memory of formulas near each stated limit: models below it, refusals past it.

python -m tests.benchmarks.limits [CASE ...]
"""

import argparse
import sys
import time
import tracemalloc
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

import ivformula as ivf
from ivformula.errors import DataError, FormulaError, TooLargeError


class Case(NamedTuple):
    """The controls and later parts of a formula; a table of numbers v0, v1, ... and factors f0, f1, ...; the budget."""

    right: str
    rows: int
    numbers: int = 0
    factors: int = 0
    levels: int = 2
    refusal: type[Exception] | None = None
    seconds: float = 3
    megabytes: float = 200


def joined(count, pattern="v{}", operator="+"):
    return operator.join(pattern.format(i) for i in range(count))


CASES = {
    "ten interacted factors": Case(joined(10, "f{}", ":"), 20_000, factors=10),
    "ten crossed factors": Case(joined(10, "f{}", "*"), 20_000, factors=10, seconds=10, megabytes=400),
    "500 factors": Case(joined(500, "C(f{})"), 2_000, factors=500, seconds=5),
    "1,023 products": Case(f"({joined(10)})^10", 2_000, numbers=10),
    "2,000 controls, two parts": Case(
        f"x+{joined(2_000)} | z+{joined(2_000)}", 3_000, 2_000, seconds=10, megabytes=400
    ),
    "2,000 computed controls": Case(joined(2_000, "I(v{})"), 3_000, 2_000, seconds=10, megabytes=400),
    "2,000 controls, one collinear": Case(f"I(v0+v1)+{joined(2_000)}", 3_000, 2_000, seconds=10, megabytes=400),
    "1,000 polynomial contrasts": Case("C(f0, contr.poly)", 5_000, factors=1, levels=1_000),
    "1,000 Helmert contrasts": Case("C(f0, contr.helmert)", 5_000, factors=1, levels=1_000),
    "few of 10,000 levels, twice": Case("i(f0, i.f1, keep=0:4, keep2=0:4)", 100_000, factors=2, levels=10_000),
    "4,000 controls, no such columns": Case(f"x+{joined(4_000)} | z+{joined(4_000)}", 400, refusal=DataError),
    "4,000 controls, too few rows": Case(f"x+{joined(4_000)} | .-x+z", 50, 4_000, refusal=DataError, megabytes=800),
    "45,150 terms": Case(f"({joined(300)})^2", 400, refusal=FormulaError, seconds=0.5),
    "2^40 terms": Case(joined(40, operator="*"), 400, refusal=FormulaError, seconds=0.5),
    "10^10 columns": Case(joined(10, "f{}", ":"), 5_000, factors=10, levels=10, refusal=TooLargeError, seconds=0.5),
    "4,000 terms of factors": Case(
        f"({joined(12, 'f{}')})^10", 5_000, factors=12, levels=3, refusal=TooLargeError, seconds=1
    ),
    "a basis of 20,000": Case("cr(x, df=20000)", 400, refusal=TooLargeError, seconds=0.5),
}


def table(case):
    rng = np.random.default_rng(0)
    columns = {name: rng.normal(size=case.rows) for name in ("y", "x", "z", *(f"v{i}" for i in range(case.numbers)))}
    for i in range(case.factors):
        columns[f"f{i}"] = pd.Categorical(rng.permutation(case.rows) % case.levels)
    return pd.DataFrame(columns)


def outcome(formula, df):
    try:
        return len(ivf.iv2sls(formula, df).exog_names)
    except ivf.errors.IVError as error:
        return error


def measure(name):
    """Print one row, and return whether its limits hold."""
    case = CASES[name]
    df, start = table(case), time.process_time()
    found = outcome(f"y ~ {case.right}", df)
    seconds = time.process_time() - start
    tracemalloc.start()
    # Spelt differently, as parsed formulas are remembered.
    outcome(f"y~{case.right}", df)
    megabytes = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    holds = isinstance(found, case.refusal or int) and seconds <= case.seconds and megabytes <= case.megabytes
    result = f"{found:,} columns" if isinstance(found, int) else type(found).__name__
    cells = [name, result, f"{seconds:.2f} / {case.seconds} s", f"{megabytes:,.0f} / {case.megabytes} MB"]
    print("|", " | ".join(cells), "|" + " MISSED" * (not holds), flush=True)
    return holds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CASES), metavar="CASE")
    names = parser.parse_args().names
    warnings.simplefilter("ignore")
    outcome("y ~ C(x > 0)", table(Case("", 50)))  # so that no case pays for imports
    print("| Case | Result | Time / limit | Memory / limit |\n" + "|---" * 4 + "|")
    return not all([measure(name) for name in names])  # noqa: C419


if __name__ == "__main__":
    sys.exit(main())
