"""One part of a formula to its terms: the variables are read and the grammar is checked here."""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ivformula.formula.code import normalise
from ivformula.formula.expansion import MAX_INTERACTION, Expansion
from ivformula.formula.scanner import Span

# fixest's functions that stand for several models.
SEVERAL_MODELS = frozenset({"sw", "sw0", "csw", "csw0", "mvsw", "c", "cbind"})

_OPERATOR = re.compile(r"\*\*|%in%|[-+*/:^()]")
_WORD = re.compile(r"[\w.\u0300-\u036f]+|\0+")
_SUFFIX = re.compile(r"\s*[(\[]|\.\w+")
_NUMBER = re.compile(r"\d+\.?\d*|\.\d+")


class Dummies(NamedTuple):
    """How `i()` codes a factor: a column `name::level` for each level in `keep` and not in `ref`.

    Levels are spelt by `level_text`. Unless `is_fixed`, the reference is left out only where other terms span it.
    """

    name: str
    ref: tuple[str, ...] = ()
    keep: tuple[str, ...] | None = None
    is_fixed: bool = True


class Factor(NamedTuple):
    """A column's name, or Python code that computes a variable."""

    text: str
    is_code: bool = False
    dummies: Dummies | None = None


_DOT = Factor(".", is_code=True)


@dataclass(frozen=True, eq=False)
class Term:
    """A product of factors. Their order names the columns but does not tell terms apart.

    `label` is the term as it was written, where that was a shorthand for these factors.
    """

    factors: tuple[Factor, ...]
    label: str = field(default="", kw_only=True)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Term) and self._members == other._members

    def __hash__(self) -> int:
        return hash(self._members)

    def __str__(self) -> str:
        return self.label or ":".join(factor.text for factor in self.factors)

    @cached_property
    def _members(self) -> frozenset[Factor]:
        return frozenset(self.factors)


@dataclass(frozen=True)
class Part:
    """The terms of one part, and whether it leaves the intercept in."""

    terms: tuple[Term, ...]
    intercept: bool


def parse_part(span: Span, *, effects: bool = False, dot: tuple[Term, ...] = ()) -> Part:
    """Expand a part. Among `effects`, `^` joins variables; `dot` is what a lone `.` stands for."""
    tokens = list(_tokens(span))
    _check_grammar(span, tokens, effects)
    regressors = [term.factors for term in dot]
    words: list[str | list[tuple[Factor, ...]]] = []
    for at, token in tokens:
        if token == _DOT and not dot:
            raise span.error("A dot stands for the regressors in `y ~ x + w | . - x + z` only.", at)
        if isinstance(token, Factor):
            words.append(regressors if token == _DOT else [(token,)])
        else:
            words.append(":" if effects and token == "^" else token)
    products = Expansion(span, words).products()
    return Part(tuple(Term(product) for product in products if product), intercept=() in products)


def level_text(level: object) -> str:
    """A level as `i()` spells it: whole numbers without a decimal point, and dates without midnight."""
    if isinstance(level, float | np.floating) and float(level).is_integer() and abs(int(level)) < 10**16:
        return str(int(level))
    if isinstance(level, bytes):
        return level.decode(errors="replace")
    return str(level).removesuffix(" 00:00:00") if isinstance(level, datetime.datetime) else str(level)


def several_models(shorthand: str) -> str:
    """What to write in place of a shorthand for several models."""
    example = "f'y ~ {w} | x ~ z', data).fit() for w in ['a', 'a + b']"
    if not shorthand.partition("(")[0].removesuffix("0").endswith("sw"):
        example = "f'{y} ~ w | x ~ z', data).fit() for y in ['y1', 'y2']"
    return (
        f"{shorthand} stands for several models, but a formula is one. Fit them in a list comprehension, "
        f"as in [iv2sls({example}], and pass the list to compare."
    )


def _tokens(span: Span) -> Iterator[tuple[int, str | Factor]]:
    """Operators and numbers as text, variables as factors, each with its position."""
    at = span.start
    while at < span.stop:
        if span.mask[at].isspace():
            at += 1
        elif operator := _OPERATOR.match(span.mask, at, span.stop):
            yield at, operator[0]
            at = operator.end()
        else:
            token, stop = _variable(span, at)
            yield at, token
            at = stop


def _variable(span: Span, start: int) -> tuple[str | Factor, int]:
    if span.mask[start] == "{":
        stop = span.closer[start] + 1
        return _code(span, start + 1, stop - 1), stop
    word = _WORD.match(span.mask, start, span.stop)
    if span.mask[start] == "#":
        raise span.error("Unexpected '#'. Stata's a#b is a:b here, and a##b is a*b.", start)
    if span.mask[start] == "$":
        raise span.error("Unexpected '$'. Write a column's bare name, without the table.", start)
    if not word:
        raise span.error(
            f"Unexpected {span.formula[start]!r}. Put arithmetic in I(...), and odd names in backticks.", start
        )
    stop = word.end()
    text = span.formula[start:stop]
    if _NUMBER.fullmatch(text):
        return text, stop
    if text == ".":
        return _DOT, stop
    if span.mask.startswith("::", stop):
        raise span.error(f"Write R's functions without their package: leave out {text}::.", start)
    if text[0] in "'\"":
        raise span.error(f"Quote a column's name with backticks: `{text[1:-1]}`.", start)
    while suffix := _SUFFIX.match(span.mask, stop, span.stop):
        stop = span.closer.get(suffix.end() - 1, suffix.end() - 1) + 1
    return (Factor(text.strip("`")) if stop == word.end() else _code(span, start, stop)), stop


def _code(span: Span, start: int, stop: int) -> Factor:
    try:
        return Factor(normalise(span.formula[start:stop]), is_code=True)
    except (SyntaxError, ValueError) as error:
        if span.formula[start:stop].partition("(")[0] in SEVERAL_MODELS:
            raise span.error(several_models(span.formula[start:stop]), start) from None
        # The offset counts the parenthesis that parse_code adds.
        offset = (getattr(error, "offset", None) or 2) - 2
        reason = getattr(error, "msg", error)
        raise span.error(f"This term is not valid: {reason}.", min(start + max(offset, 0), stop)) from None


def _check_grammar(span: Span, tokens: list[tuple[int, str | Factor]], effects: bool) -> None:
    """Find the faults of grammar, each with its place."""
    wants_term, previous = True, None
    for i, (at, token) in enumerate(tokens):
        is_number = isinstance(token, str) and bool(_NUMBER.fullmatch(token))
        opens_term = isinstance(token, Factor) or is_number or token == "("
        if opens_term and not wants_term:
            raise span.error("An operator is missing here. A name with spaces needs backticks.", at)
        if wants_term and not opens_term and not (token in ("+", "-") and previous in (None, "(", "+")):
            raise span.error("A term is missing here.", at)
        if previous == "**" or (previous == "^" and not effects):
            if not (isinstance(token, str) and token.isdigit() and 0 < int(token[:9]) <= MAX_INTERACTION):
                raise span.error(f"A power of terms is a whole number from 1 to {MAX_INTERACTION}.", at)
        elif is_number:
            following = tokens[i + 1][1] if i + 1 < len(tokens) else None
            if token not in ("0", "1") or not {previous, following} <= {None, "+", "-", "(", ")"}:
                raise span.error("A number is not a term. Put arithmetic in I(...), as in I(2 * x).", at)
        if token == "**" or (token == "^" and not effects):
            _check_power(span, tokens, i)
        wants_term, previous = not (isinstance(token, Factor) or is_number or token == ")"), token
    if wants_term:
        raise span.error("A term is missing here.", span.stop)


def _check_power(span: Span, tokens: list[tuple[int, str | Factor]], place: int) -> None:
    """Refuse `x^2`, which as an interaction of x with itself is just x, and `a^b` outside the effects."""
    base, depth = [], 0
    for i in range(place - 1, -1, -1):
        base.append(tokens[i][1])
        depth += (base[-1] == ")") - (base[-1] == "(")
        if not depth:
            break
    factors = [token.text for token in reversed(base) if isinstance(token, Factor)]
    if not {"+", "*", "/"} & set(base) and factors != ["."]:
        at, power = tokens[place][0], tokens[place + 1][1] if place + 1 < len(tokens) else "2"
        name = factors[0] if len(factors) == 1 else f"({' * '.join(factors)})"
        if isinstance(power, Factor):
            raise span.error(
                f"{name}^{power.text} is an effect, and belongs in the middle part: `y ~ w | {name}^{power.text} | 0` "
                f"for OLS. For a power, write I({name}^{power.text}).",
                at,
            )
        raise span.error(f"In a formula {name}^{power} means {name} itself. Write I({name}^{power}).", at)
