"""Lags, leads and differences, from fixest's and Stata's spellings to one: `l(w, 1)`, `f(w, 1)` and `d(w, 1)`.

The text is rewritten before it is parsed, so that a range such as `l(w, 0:2)` is a sum of terms in every dialect.
"""

from __future__ import annotations

import numbers
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ivformula.formula.scanner import Span, scan

MAX_LAGS = 1_000
OPERATORS = ("l", "f", "d")
# The operators are `panel.l` and so on where the caller has a function of the short name.
LONG_PREFIX = "panel."

_START = re.compile(r"(?<![\w.])[^\W\d][\w.]*|[(\[{]")
_CALL = re.compile(r"((?:panel\.)?)([lfd])\s*\(")
_STATA = re.compile(r"([LFDS])(\d*)(\([-\d\s/,]+\))?(\.?)", re.IGNORECASE)
_VARIABLE = re.compile(r"[^\W\d][\w.\u0300-\u036f]*|\0+")
_KEYWORD = re.compile(r"(\w+)\s*=(?!=)")


def is_stata_operator(name: str) -> bool:
    """Whether a name reads like `L2.x`."""
    return bool(re.match(r"([LFDS]\d*)+\.", name, re.IGNORECASE))


def spell_lags(
    formula: str, columns: Collection[str], scope: Mapping[str, object], constant: Callable[[str], object]
) -> tuple[str, bool]:
    """The formula with each operator in its one spelling, and whether it has any.

    `constant` computes a number of periods from its text.
    """
    speller = _Speller(scan(formula), columns, scope, constant)
    return speller.text(0, len(formula), in_code=False), speller.has_operators


@dataclass
class _Speller:
    whole: Span
    columns: Collection[str]
    scope: Mapping[str, object]
    constant: Callable[[str], object]
    has_operators: bool = False

    def text(self, start: int, stop: int, in_code: bool) -> str:
        formula, mask = self.whole.formula, self.whole.mask
        pieces = []
        while match := _START.search(mask, start, stop):
            at, end = match.span()
            pieces.append(formula[start:at])
            if at in self.whole.closer:
                end = self.whole.closer[at]
                is_code = in_code or match[0] == "{" or bool(re.search(r"[\w)\]\0]\s*$", mask[max(at - 9, 0) : at]))
                pieces.append(match[0] + self.text(at + 1, end, is_code))
            elif found := self._operator(at, stop, in_code):
                terms, end = found
                if in_code and len(terms) > 1:
                    raise self.whole.error("Several lags are several terms, so they cannot be inside a function.", at)
                pieces.append(terms[0] if len(terms) == 1 else f"({' + '.join(terms)})")
            else:
                pieces.append(formula[at:end])
            start = end
        return "".join([*pieces, formula[start:stop]])

    def _operator(self, at: int, stop: int, in_code: bool) -> tuple[list[str], int] | None:
        """The terms of the operator that starts here, if one does, and where it ends."""
        if found := self._stata(at, stop, in_code):
            return found
        call = _CALL.match(self.whole.mask, at, stop)
        if not call or (callable(self.scope.get(call[2])) and not call[1]):
            return None
        end = self.whole.closer[call.end() - 1]
        return self._fixest(call[2], self.whole.between(call.end(), end)), end + 1

    def _fixest(self, operator: str, arguments: Span) -> list[str]:
        variable, *others = arguments.split(",")
        keyword = _KEYWORD.match(others[0].text) if others else None
        if not variable.text or len(others) > 1 or (keyword and keyword[1] not in ("k", "lag", "lead")):
            raise arguments.error(f"{operator} takes a variable and a number of periods, as in {operator}(x, 1).")
        given = self.constant(others[0].text[keyword.end() if keyword else 0 :]) if others else 1
        counts = np.ravel(np.array(given, dtype=object)).tolist()
        if not counts or not all(isinstance(k, numbers.Real) and float(k).is_integer() for k in counts):
            raise others[0].error(f"The periods are whole numbers, as in {operator}(x, 2) or {operator}(x, 0:2).")
        return self._applied(operator, [int(k) for k in counts], self._operands(variable), arguments.start)

    def _stata(self, start: int, stop: int, in_code: bool) -> tuple[list[str], int] | None:
        mask, at, steps = self.whole.mask, start, []
        operand = None
        while step := _STATA.match(mask, at, stop):
            steps.append(step)
            at = step.end()
            if step[4]:
                operand = at, len(steps)
                if (name := _VARIABLE.match(mask, at, stop)) and name[0] in self.columns:
                    break
        if operand is None or self._is_taken(start, stop, in_code):
            return None
        at, count = operand
        if (found := self._stata_variables(at, stop)) is None:
            return None
        terms, end = found
        lags = [0]
        for step in steps[:count]:
            letter, counts = step[1].lower(), self._numbers(step)
            if letter in "lf":
                lags = [lag + (k if letter == "l" else -k) for lag in lags for k in counts][: MAX_LAGS + 1]
            elif letter == "s":
                terms = self._applied("d", counts, terms, start)
            else:
                terms = [self._differenced(term, order, start) for term in terms for order in counts]
        return self._applied("l", lags, terms, start), end

    def _is_taken(self, start: int, stop: int, in_code: bool) -> bool:
        """Whether `L.w` is a column, or an attribute of a column or of an object of the caller's."""
        word = _VARIABLE.match(self.whole.mask, start, stop)
        owner, *attributes = word[0].split(".") if word else [""]
        if any(".".join([owner, *attributes[: i + 1]]) in self.columns for i in range(len(attributes))):
            return True
        if not (word and attributes and (in_code or self.whole.mask[word.end() : stop].lstrip().startswith("("))):
            return False
        holder = pd.Series if owner in self.columns else self.scope.get(owner)
        return holder is not None and hasattr(holder, attributes[0])

    def _stata_variables(self, at: int, stop: int) -> tuple[list[str], int] | None:
        """What follows the dot: a variable, or some in parentheses."""
        mask, formula = self.whole.mask, self.whole.formula
        if name := _VARIABLE.match(mask, at, stop):
            end = self.whole.closer[name.end()] + 1 if mask[name.end() : stop].startswith("(") else name.end()
            return [formula[at : name.end()] + self.text(name.end(), end, in_code=True)], end
        if not mask[at:stop].startswith("("):
            return None
        end = self.whole.closer[at]
        if _VARIABLE.sub("", mask[at + 1 : end]).strip("+ ") or not mask[at + 1 : end].strip("+ "):
            raise self.whole.error("These parentheses list variables, as in L.(x w). Lag arithmetic as l(x * w).", at)
        spans = [self.whole.between(*name.span()) for name in _VARIABLE.finditer(mask, at, end)]
        return [term for span in spans for term in self._operands(span)], end + 1

    def _numbers(self, step: re.Match[str]) -> list[int]:
        """Stata's list of numbers, as in `L2`, `L(0/2)` or `L(1 3)`."""
        if not step[3]:
            return [int(step[2][:9] or 1)]
        counts: list[int] = []
        for item in re.sub(r"\s*/\s*", "/", step[3][1:-1]).replace(",", " ").split() or [""]:
            if step[2] or not (ends := re.fullmatch(r"(-?\d{1,9})(?:/(-?\d{1,9}))?", item)):
                raise self.whole.error("Write the periods as in L2.x, L(0/2).x or L(1 3).x.", step.start())
            first, last = int(ends[1]), int(ends[2] or ends[1])
            direction = 1 if first <= last else -1
            counts += range(first, last + direction, direction)[: MAX_LAGS + 1]
        return counts

    def _operands(self, span: Span) -> list[str]:
        found = self._operator(span.start, span.stop, in_code=True)
        return found[0] if found and found[1] == span.stop else [self.text(span.start, span.stop, in_code=True)]

    def _differenced(self, term: str, order: int, at: int) -> str:
        if not 0 <= order <= 9:
            raise self.whole.error("The order of a difference runs from 0 to 9. Over 12 periods it is d(x, 12).", at)
        return self._one("d", self._differenced(term, order - 1, at), 1) if order else term

    def _applied(self, operator: str, counts: list[int], terms: list[str], at: int) -> list[str]:
        if len(counts) * len(terms) > MAX_LAGS:
            raise self.whole.error(f"This passes the limit of {MAX_LAGS:,} lags in one term.", at)
        if operator == "d" and 0 in counts:
            raise self.whole.error("A difference over 0 periods is always 0.", at)
        return [self._one(operator, term, count) for term in terms for count in counts]

    def _one(self, operator: str, term: str, count: int) -> str:
        if count == 0:
            return term if _is_one_variable(term) else f"I({term})"
        self.has_operators = True
        if count < 0 and operator != "d":
            operator, count = "f" if operator == "l" else "l", -count
        return f"{LONG_PREFIX * callable(self.scope.get(operator))}{operator}({term}, {count})"


def _is_one_variable(text: str) -> bool:
    span = scan(text)
    name = _VARIABLE.match(span.mask)
    return name is not None and span.closer.get(name.end(), name.end() - 1) == len(text) - 1
