"""The short list of diagnostics that summaries and tables show, and the sentences that they call for."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from ivformula.errors import IVWarning
from ivformula.inference.confidence_set import ConfidenceSet
from ivformula.inference.hypothesis import HypothesisTest, f_test
from ivformula.inference.strength import Strength
from ivformula.report.table import Number, Section, Table, fixed, probability
from ivformula.results.fit import Fit

T = TypeVar("T")

# Past these numbers of instruments, robust sets and then robust tests take too long to run unasked.
_QUICK_SETS = 250
_QUICK_TESTS = 1_500
_MANY = 10
_RULE_OF_THUMB = 10.0


@dataclass
class Checkup:
    """`measures` are statistics without a p value: a label, the value, and the threshold of weakness."""

    first_stage_f: float = np.nan
    overid_pvalue: float = np.nan
    tests: list[tuple[str, HypothesisTest]] = field(default_factory=list)
    measures: list[tuple[str, float, float]] = field(default_factory=list)
    sets: list[ConfidenceSet] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def tables(self) -> list[Table]:
        rows = [[label, fixed(value, 3), f"threshold {critical:.1f}", ""] for label, value, critical in self.measures]
        rows += [
            [label, fixed(round(t.statistic, 3), 3), t.reference, probability(t.pvalue)] for label, t in self.tests
        ]
        sets = [[f"{100 * (1 - s.alpha):g}% {s.method} set for {s.param}:", set_cell(s, ".4g")] for s in self.sets]
        header = [["Diagnostics", "statistic", "distribution", "p value"]]
        return [Table("lrrr", [Section(rows)], header)] * bool(rows) + [Table("lr", [Section(sets)])] * bool(sets)


def set_cell(found: ConfidenceSet, spec: str) -> str:
    return "empty" if found.is_empty else Number(format(found, spec))


def examine(results: Any, fit: Fit, family: str | None, alpha: float) -> Checkup:
    """Run the diagnostics. One that cannot be had leaves a note in its place."""
    found, names, size = Checkup(), fit.design.endogenous, fit.design.system.n_instruments
    is_classical = fit.spec.is_classical
    if size > _QUICK_TESTS and not is_classical:
        found.notes.append(
            f"With {size:,} instruments the robust diagnostics are slow: ask for them by name, as strength()."
        )
        return found
    reasons: dict[str, list[str]] = {}

    def attempt(what: str, compute: Callable[[], T]) -> T | None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", IVWarning)
            try:
                return compute()
            except (ValueError, ArithmeticError, RuntimeError, MemoryError) as error:
                reasons.setdefault(str(error), []).append(what)
                return None

    strength = attempt("strength", results.strength)
    for note in strength.notes if strength else ():
        reasons.setdefault(note, []).append("strength")
    if strength and not np.isnan(strength.kleibergen_paap_f):
        attempt("critical value", lambda: _add_strength(found, strength, is_classical, family))
    overid = attempt("overidentification", results.overid_test) if size > len(names) else None
    if overid:
        found.overid_pvalue = overid.pvalue
        found.tests.append((f"Overidentification ({overid.name.removesuffix(' test')})", overid))
        if overid.pvalue < 0.05:
            found.notes.append(
                "The overidentifying restrictions are rejected at 5%: an instrument is invalid, or the "
                "instruments identify different effects."
            )
    elif size == len(names):
        found.notes.append("The model is just-identified, so there are no overidentifying restrictions to test.")
    if endogeneity := attempt("endogeneity", results.endog_test):
        found.tests.append(("Endogeneity (Wu-Hausman)", endogeneity))
    if ar := attempt("Anderson-Rubin", results.weak_iv_test):
        found.tests.append((f"Anderson-Rubin ({ar.null if len(names) == 1 else 'all zero'})", ar))
        if is_classical or (len(names) == 1 and size <= _QUICK_SETS):
            sets = attempt("sets", lambda: [results.weak_iv_conf_set("ar", alpha, param=name) for name in names])
            found.sets += sets or []
        else:
            param = f"param={names[0]!r}" if len(names) > 1 else ""
            found.notes.append(f"For the Anderson-Rubin set, call weak_iv_conf_set({param}).")
    found.notes += [f"Not available ({', '.join(what)}). {reason}" for reason, what in reasons.items()]
    return found


def _add_strength(found: Checkup, strength: Strength, is_classical: bool, family: str | None) -> None:
    count, df = len(strength.table), strength.df - len(strength.table) + 1
    found.first_stage_f = strength.kleibergen_paap_f
    for name, value in strength.table["sw_f"].items():
        label = "First-stage F" if count == 1 else f"Sanderson-Windmeijer F: {name}"
        found.tests.append((label, f_test(label, f"{name} is not identified", value * df, df, strength.df_denom)))

    critical = _RULE_OF_THUMB
    if count == 1:
        label, value = "Effective F", strength.effective_f
        if strength.df <= _QUICK_SETS:
            critical = strength.effective_f_critical.get(0.1, critical)
    else:
        label, value = "Cragg-Donald F" if is_classical else "Kleibergen-Paap F", strength.kleibergen_paap_f
        tabulated = strength.stock_yogo[strength.stock_yogo["level"] == 0.1].sort_values("criterion")
        critical = next(iter(tabulated["critical_value"]), critical)
    # With two instruments the bias vanishes and its critical value with it, yet Wald intervals still fail.
    critical = max(critical, _RULE_OF_THUMB)
    found.measures.append((label, value, critical))
    if value < critical and strength.df >= _MANY and family == "2sls":
        found.notes.append(
            "The instruments are many and weak, so this estimate is biased toward OLS: use IVJIVE (the "
            "jackknife, with cov_type='cshnw') or IVLIML (LIML, with cov_type='bekker')."
        )
    elif value < critical:
        found.notes.append(
            "The instruments are weak, so the intervals above may mislead: report the Anderson-Rubin set."
        )
