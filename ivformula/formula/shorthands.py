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
from ivformula.formula.code import parse_code
from ivformula.formula.dialects import IVFormula
from ivformula.formula.terms import FACTOR_FUNCTIONS, SEVERAL_MODELS, Dummies, Factor, Term, level_text, several_models

_STATA_FACTOR = re.compile(r"i(?:b(\d+))?\.(.+)")
_ARGUMENTS = ("factor_var", "var", "ref", "keep", "bin", "ref2", "keep2", "bin2")


def resolve(formula: IVFormula, scope: Mapping[str, object], columns: Container[str]) -> IVFormula:
    """Refuse shorthands for several models, and rewrite each `i(f, v)` as the product of f's dummies and v."""
    meanings: dict[Factor, tuple[Factor, ...]] = {}
    for factor in (formula.outcome, *(f for term in (*formula.terms, *formula.absorbed) for f in term.factors)):
        if factor.is_code:
            function = factor.text.partition("(")[0]
            if function in SEVERAL_MODELS and not callable(scope.get(function)):
                raise FormulaError(several_models(factor.text))
            if function == "i" and not callable(scope.get(function)):
                meanings[factor] = _Call(factor.text, scope, columns).factors()
        elif "." in factor.text and (stata := _STATA_FACTOR.fullmatch(factor.text)) and factor.text not in columns:
            dummies = Dummies(stata[2], (stata[1],), is_fixed=False) if stata[1] else Dummies(stata[2], is_fixed=False)
            meanings[factor] = (Factor(f"C({stata[2]})", True, dummies),)
    if not meanings:
        return formula

    def rewritten(terms: tuple[Term, ...]) -> tuple[Term, ...]:
        return tuple(
            Term(tuple(dict.fromkeys(part for f in term.factors for part in meanings.get(f, (f,)))), label=str(term))
            for term in terms
        )

    return replace(
        formula,
        controls=rewritten(formula.controls),
        endogenous=rewritten(formula.endogenous),
        instruments=rewritten(formula.instruments),
    )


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
        first, second = self.arguments["factor_var"], self.arguments.get("var")
        selects_second = bool({"ref2", "keep2"} & set(self.arguments))
        if second is None:
            if selects_second:
                self._refuse("ref2 and keep2 need a second factor")
            return (self._dummies(first, "ref", "keep"),)
        source = self._source(second)
        if source.startswith("i.") and source not in self.columns:
            tree, quoted = parse_code(source[2:])
            other = self._dummies(tree.body, "ref2", "keep2", quoted)
        elif selects_second:
            other = self._dummies(second, "ref2", "keep2")
        else:
            name = self._name(second)
            other = Factor(name or source, name is None, Dummies(name or source))
        return self._dummies(first, "ref", "keep"), other

    def _dummies(self, node: ast.expr, ref: str, keep: str, quoted: Mapping[str, str] | None = None) -> Factor:
        source = self._source(node, quoted)
        name = self._name(node, quoted) or source
        dummies = Dummies(name, self._levels(ref) or (), self._levels(keep), is_fixed=len(self.arguments) > 1)
        is_factor = isinstance(node, ast.Call) and source.partition("(")[0] in FACTOR_FUNCTIONS
        return Factor(source if is_factor else f"C({source})", True, dummies)

    def _source(self, node: ast.expr, quoted: Mapping[str, str] | None = None) -> str:
        names = self.quoted if quoted is None else quoted
        return re.sub(r"\w+", lambda word: f"`{names[word[0]]}`" if word[0] in names else word[0], ast.unparse(node))

    def _name(self, node: ast.expr, quoted: Mapping[str, str] | None = None) -> str | None:
        """The column that an argument names, if it is no more than a name."""
        source = self._source(node, quoted)
        return source.strip("`") if re.fullmatch(r"[\w.]+|`[^`]*`", source) else None

    def _levels(self, argument: str) -> tuple[str, ...] | None:
        if argument not in self.arguments:
            return None
        node = self.arguments[argument]
        spellings = {"TRUE": True, "FALSE": False, "NULL": None, "Inf": math.inf, "inf": math.inf, "np": np}
        try:
            used = {name.id for name in ast.walk(node) if isinstance(name, ast.Name)}
            names = spellings | {name: self.scope[name] for name in used if name in self.scope}
            if any(isinstance(call, ast.Call) and ast.unparse(call.func) == "c" for call in ast.walk(node)):
                names["c"] = lambda *values: values
            value = eval(ast.unparse(node), names)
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
        return ast.unparse(node.func) in ("c", "range")
    return isinstance(node.operand if isinstance(node, ast.UnaryOp) else node, ast.Constant | ast.List | ast.Tuple)


def _flattened(value: object) -> Iterator[object]:
    if isinstance(value, Iterable) and not isinstance(value, str | bytes):
        for item in value:
            yield from _flattened(item)
    else:
        yield value
