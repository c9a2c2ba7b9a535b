"""fixest's and Stata's shorthands for terms. They yield to the caller's own functions and columns of the same name."""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Container, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import NoReturn

import numpy as np

from ivformula.errors import FormulaError
from ivformula.formula.code import parse_code, spell
from ivformula.formula.dialects import IVFormula
from ivformula.formula.terms import SEVERAL_MODELS, Dummies, Factor, Term, level_text, several_models

_STATA_FACTOR = re.compile(r"i(?:b(\d+))?\.(.+)")
_SLOPES = re.compile(r"([\w.]+)\[\[?[^\W\d][\w., ]*\]?\]")
_NAME = re.compile(r"[\w.]+|`[^`]*`")
_FACTOR_FUNCTIONS = ("C", "factor", "as.factor", "relevel")
_ARGUMENTS = ("factor_var", "var", "ref", "keep", "bin", "ref2", "keep2", "bin2")
# What the levels in ref= and keep= can be written with, besides the caller's names.
_VALUES = {"TRUE": True, "FALSE": False, "NULL": None, "Inf": math.inf, "inf": math.inf, "np": np}
_FUNCTIONS: dict[str, object] = {"c": lambda *values: values, "_range_": lambda a, b: range(min(a, b), max(a, b) + 1)}


def resolve(formula: IVFormula, scope: Mapping[str, object], columns: Container[str]) -> IVFormula:
    """Refuse shorthands that have no place here, and rewrite each `i(f, v)` as the product of f's dummies and v."""
    meanings: dict[Factor, tuple[Factor, ...]] = {}
    for factor in (formula.outcome, *(f for term in (*formula.terms, *formula.absorbed) for f in term.factors)):
        if factor.is_code:
            function = factor.text.partition("(")[0]
            if function in SEVERAL_MODELS and not callable(scope.get(function)):
                raise FormulaError(several_models(factor.text))
            if (sloped := _SLOPES.fullmatch(factor.text)) and sloped[1] in columns:
                raise FormulaError(
                    f"{factor.text} is a varying slope, and belongs among the effects: "
                    f"`y ~ w | {factor.text} | x ~ z`, or `y ~ w | {factor.text} | 0` for OLS."
                )
            if function == "i" and not callable(scope.get(function)):
                meanings[factor] = _Call(factor.text, scope, columns).factors()
        elif "." in factor.text and (stata := _STATA_FACTOR.fullmatch(factor.text)) and factor.text not in columns:
            dummies = Dummies(stata[2], (stata[1],), is_fixed=False) if stata[1] else Dummies(stata[2], is_fixed=False)
            meanings[factor] = (Factor(f"C({stata[2]})", True, dummies),)
    if not meanings:
        return formula

    def rewritten(terms: tuple[Term, ...]) -> tuple[Term, ...]:
        found = []
        for term in terms:
            factors = dict.fromkeys(part for factor in term.factors for part in meanings.get(factor, (factor,)))
            found.append(Term(tuple(factors), label=str(term)))
        return tuple(dict.fromkeys(found))

    def grouping(factor: Factor) -> Factor:
        """Among the effects, a plain `i(f)` is f."""
        if factor not in meanings:
            return factor
        coded = meanings[factor][0]
        if coded.dummies is None or coded.dummies.is_fixed:
            raise FormulaError(
                f"{factor.text} cannot be absorbed. Write f for a factor, and f[[x]] for its slopes in x."
            )
        return Factor(coded.dummies.name) if coded.dummies.name in columns else Factor(coded.text, is_code=True)

    absorbed = (
        replace(
            term,
            factors=tuple(map(grouping, term.factors)),
            undecided=tuple(f for f in term.undecided if f not in meanings),
        )
        for term in formula.absorbed
    )
    return replace(
        formula,
        absorbed=tuple(absorbed),
        controls=rewritten(formula.controls),
        endogenous=rewritten(formula.endogenous),
        instruments=rewritten(formula.instruments),
    )


def factor_argument(code: str) -> str | None:
    """The f of `C(f, ...)`, or of another spelling of it."""
    if code.partition("(")[0] not in _FACTOR_FUNCTIONS:
        return None
    tree, quoted = parse_code(code)
    call = tree.body
    if isinstance(call, ast.Call) and isinstance(call.func, ast.Name) and call.args:
        return _bare(spell(call.args[0], quoted))
    return None


def _bare(source: str) -> str:
    return source.strip("`") if _NAME.fullmatch(source) else source


class _Call:
    """A call of `i`, with fixest's arguments."""

    def __init__(self, text: str, scope: Mapping[str, object], columns: Container[str]) -> None:
        self.text, self.scope, self.columns = text, scope, columns
        tree, self.quoted = parse_code(text)
        call = tree.body
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
            self._refuse("i(...) is a whole term, and nothing can be computed from it")
        named = {word.arg or "**": word.value for word in call.keywords}
        if unknown := [name for name in named if name not in _ARGUMENTS]:
            self._refuse(f"There is no argument {unknown[0]}")
        free = [name for name in _ARGUMENTS if name not in named]
        self.arguments = named | dict(zip(free, call.args, strict=False))
        if "factor_var" not in self.arguments:
            self._refuse("The factor is missing")
        if {"bin", "bin2"} & set(self.arguments):
            self._refuse("Levels cannot be binned here; recode the factor, as in i(year.clip(2000, 2010))")
        if "var" in self.arguments and "ref" not in self.arguments and _is_value(self.arguments["var"]):
            self.arguments["ref"] = self.arguments.pop("var")

    def factors(self) -> tuple[Factor, ...]:
        first = self._dummies(spell(self.arguments["factor_var"], self.quoted), "ref", "keep")
        selects_second = bool({"ref2", "keep2"} & set(self.arguments))
        if "var" not in self.arguments:
            if selects_second:
                self._refuse("ref2 and keep2 need a second factor")
            return (first,)
        source = spell(self.arguments["var"], self.quoted)
        if source.startswith("i.") and source not in self.columns:
            return first, self._dummies(source[2:], "ref2", "keep2")
        if selects_second:
            return first, self._dummies(source, "ref2", "keep2")
        # A number stays one; text and categoricals get a column for each level.
        return first, Factor(_bare(source), not _NAME.fullmatch(source), Dummies(_bare(source)))

    def _dummies(self, source: str, ref: str, keep: str) -> Factor:
        dummies = Dummies(_bare(source), self._levels(ref) or (), self._levels(keep), len(self.arguments) > 1)
        return Factor(source if factor_argument(source) else f"C({source})", True, dummies)

    def _levels(self, argument: str) -> tuple[str, ...] | None:
        if argument not in self.arguments:
            return None
        node = self.arguments[argument]
        called = {ast.unparse(call.func) for call in ast.walk(node) if isinstance(call, ast.Call)}
        used = {name.id for name in ast.walk(node) if isinstance(name, ast.Name)}
        names = _VALUES | {name: self.scope[name] for name in used if name in self.scope}
        try:
            value = eval(ast.unparse(node), names | {name: _FUNCTIONS[name] for name in called & set(_FUNCTIONS)})
        except Exception as error:
            self._refuse(f"{argument} takes levels, such as 2000, 'north' or c(-1, 0), but {error}")
        return None if value is None else tuple(map(level_text, _flattened(value)))

    def _refuse(self, reason: str) -> NoReturn:
        raise FormulaError(
            f"{self.text} cannot be read. {reason}. Write i(factor), i(factor, variable) or i(factor, i.other), "
            "with ref= or keep= for the levels."
        ) from None


def _is_value(node: ast.expr) -> bool:
    if isinstance(node, ast.Call):
        return ast.unparse(node.func) in ("c", "range", "_range_")
    return isinstance(node.operand if isinstance(node, ast.UnaryOp) else node, ast.Constant | ast.List | ast.Tuple)


def _flattened(value: object) -> Iterator[object]:
    if isinstance(value, Iterable) and not isinstance(value, str | bytes):
        for item in value:
            yield from _flattened(item)
    else:
        yield value
