"""Numbers, sets and the user's own values as a table's cells."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from ivformula.errors import OptionError, check_alpha, check_choice, check_count
from ivformula.inference.confidence_set import ConfidenceSet
from ivformula.inference.delta import DeltaEstimate
from ivformula.inference.hypothesis import HypothesisTest
from ivformula.report.math import as_label
from ivformula.report.table import Number, fixed, probability, whole

Uncertainty = Literal["se", "ci", "t", "p"]

_USUAL_STARS = (0.1, 0.05, 0.01)
_UNDEFINED = "n/a"


@dataclass(frozen=True)
class Style:
    """`levels` earn a star each, and `uncertainty` has an entry for each line under an estimate."""

    digits: int
    levels: Sequence[float]
    uncertainty: Sequence[str]
    alpha: float

    @classmethod
    def of(cls, digits: int, stars: bool | Sequence[float], uncertainty: Sequence[str], alpha: float) -> Style:
        check_count("digits", digits, 0)
        check_alpha(alpha)
        for kind in uncertainty:
            check_choice("uncertainty", kind, get_args(Uncertainty))
        levels = list(_USUAL_STARS * bool(stars) if isinstance(stars, bool) else np.ravel(stars))
        if not all(isinstance(level, float) and 0 < level < 1 for level in levels):
            raise OptionError(f"stars must be True, False or levels between 0 and 1; got {stars!r}.")
        return cls(digits, sorted(levels, reverse=True), list(dict.fromkeys(uncertainty)), alpha)

    @property
    def percent(self) -> str:
        return f"{100 * (1 - self.alpha):g}%"

    @property
    def key(self) -> list[str]:
        """What stands under each estimate."""
        words = {"se": "standard errors", "ci": f"{self.percent} Wald intervals", "t": "t statistics", "p": "p values"}
        shapes = {"()": "parentheses", "[]": "brackets"}
        return [f"{words[kind]} in {shapes[self._brackets(kind)]}" for kind in self.uncertainty]

    def estimate(
        self, value: float, error: float, pvalue: float, interval: Sequence[float], null: float = 0
    ) -> list[str]:
        """The estimate, and the lines under it."""
        is_defined = not math.isnan(error)
        stars = "*" * sum(is_defined and pvalue < level for level in self.levels)
        cells: list[str] = [Number(fixed(value, self.digits) + stars, value)]
        for kind in self.uncertainty:
            opening, closing = self._brackets(kind)[0], self._brackets(kind)[1]
            number = {"t": (value - null) / error if error else math.nan, "p": pvalue}.get(kind, error)
            if not is_defined or math.isnan(number):
                cells.append(opening + _UNDEFINED + closing)
            elif kind == "ci":
                cells.append(self._interval(*interval))
            else:
                text = {"se": fixed(number, self.digits), "t": self.statistic(number), "p": self.pvalue(number)}[kind]
                cells.append(Number(opening + text + closing, number))
        return cells

    def number(self, value: float) -> str:
        return "" if math.isnan(value) else fixed(value, self.digits)

    def share(self, value: float) -> str:
        return "" if math.isnan(value) else _rounded(value, self.digits)

    def pvalue(self, value: float) -> str:
        return "" if math.isnan(value) else probability(value, max(self.digits, 2))

    def statistic(self, value: float) -> str:
        if abs(value) >= 1e9:
            return fixed(value, 2)
        return "" if math.isnan(value) else _rounded(value, min(self.digits, 2))

    def set(self, found: ConfidenceSet) -> str:
        return "empty" if found.is_empty else Number(" U ".join(self._interval(*ends) for ends in found.intervals))

    def anything(self, value: object) -> list[str]:
        """A value of the user's, as one line or more."""
        match value:
            case str():
                return [as_label(value)]
            case bool() | np.bool_():
                return ["Yes" if value else "No"]
            case numbers.Integral():
                return [whole(int(value))]
            case numbers.Real():
                return [self.number(float(value))]
            case ConfidenceSet():
                return [self.set(value)]
            case HypothesisTest() | ContrastResults() if np.size(value.pvalue) == 1:
                statistic, pvalue = (float(np.squeeze(number)) for number in (value.statistic, value.pvalue))
                return [
                    self.statistic(statistic),
                    "" if math.isnan(pvalue) else Number(f"[{self.pvalue(pvalue)}]", pvalue),
                ]
            case DeltaEstimate():
                return self.estimate(value.estimate, value.se, value.pvalue, value.conf_int(self.alpha), value.value)
            case np.ndarray() | pd.Series() | list() | tuple():
                return self._several(np.asarray(value, dtype=object).ravel().tolist())
        return ["" if value is None or value is pd.NA else str(value)]

    def _several(self, values: list[object]) -> list[str]:
        match values:
            case [only]:
                return self.anything(only)
            case [numbers.Real() as low, numbers.Real() as high] if not float(low) > float(high):
                return [self._interval(float(low), float(high))]
        raise OptionError(f"A cell holds one value, or the low and high end of an interval; got {values!r}.")

    def _interval(self, low: float, high: float) -> Number:
        ends = ", ".join(fixed(end, self.digits) for end in (low, high))
        return Number(f"{'(' if math.isinf(low) else '['}{ends}{')' if math.isinf(high) else ']'}")

    def _brackets(self, kind: str) -> str:
        """The first single number goes in parentheses, and all else in brackets."""
        return "()" if kind == next((other for other in self.uncertainty if other != "ci"), None) else "[]"


def _rounded(value: float, digits: int) -> Number:
    """With no sign on a zero."""
    return Number(f"{round(value, digits) + 0.0:.{digits}f}", value)
