"""One part of a formula to its terms. The variables are read here; formulaic does the algebra."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from ivformula.formula.code import normalise
from ivformula.formula.scanner import Span

MAX_TERMS = 5_000
MAX_INTERACTION = 10

_OPERATOR = re.compile(r"\*\*|%in%|[-+*/:^()]")
_WORD = re.compile(r"[\w.\u0300-\u036f]+|\0+")
_SUFFIX = re.compile(r"\s*[(\[]|\.\w+")
_NUMBER = re.compile(r"\d+\.?\d*|\.\d+")


class Factor(NamedTuple):
    """A column's name, or Python code that computes a variable."""

    text: str
    is_code: bool = False


_DOT = Factor(".", is_code=True)


@dataclass(frozen=True, eq=False)
class Term:
    """A product of factors. Their order names the columns but does not tell terms apart."""

    factors: tuple[Factor, ...]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Term) and set(self.factors) == set(other.factors)

    def __hash__(self) -> int:
        return hash(frozenset(self.factors))

    def __str__(self) -> str:
        return ":".join(factor.text for factor in self.factors)


@dataclass(frozen=True)
class Part:
    """The terms of one part, and whether it leaves the intercept in."""

    terms: tuple[Term, ...]
    intercept: bool


def parse_part(span: Span, *, effects: bool = False, dot: tuple[Term, ...] = ()) -> Part:
    """Expand a part. Among `effects`, `^` joins variables; `dot` is what a lone `.` stands for."""
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    aliases: dict[Factor, str] = {}

    def alias(factor: Factor) -> str:
        return aliases.setdefault(factor, f"v{len(aliases)}")

    words = []
    tokens = list(_tokens(span))
    _check_grammar(span, tokens, effects)
    for at, token in tokens:
        if token == _DOT:
            if not dot:
                raise span.error("A dot stands for the regressors in `y ~ x + w | . - x + z` only.", at)
            words.append(f"({' + '.join(':'.join(map(alias, term.factors)) for term in dot)})")
        elif isinstance(token, Factor):
            words.append(alias(token))
        else:
            words.append(":" if effects and token == "^" else token)

    parser, algebra = DefaultFormulaParser(), " ".join(words)
    try:
        if _most_terms(parser.get_ast(algebra)) > MAX_TERMS:
            raise span.error(f"This part expands past the limit of {MAX_TERMS:,} terms.")
        expanded = [[factor.expr for factor in term.factors] for term in parser.get_terms(algebra)]
    except (FormulaicError, TypeError, StopIteration) as error:
        raise span.error("These operators do not form terms.") from error
    factors = {name: factor for factor, name in aliases.items()}
    terms = [Term(tuple(factors[name] for name in names if name != "1")) for names in expanded]
    if any(len(term.factors) > MAX_INTERACTION for term in terms):
        raise span.error(f"An interaction here passes the limit of {MAX_INTERACTION} variables.")
    return Part(tuple(term for term in terms if term.factors), intercept=["1"] in expanded)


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
    if text[0] in "'\"":
        raise span.error(f"Quote a column's name with backticks: `{text[1:-1]}`.", start)
    while suffix := _SUFFIX.match(span.mask, stop, span.stop):
        stop = span.closer.get(suffix.end() - 1, suffix.end() - 1) + 1
    return (Factor(text.strip("`")) if stop == word.end() else _code(span, start, stop)), stop


def _code(span: Span, start: int, stop: int) -> Factor:
    try:
        return Factor(normalise(span.formula[start:stop]), is_code=True)
    except (SyntaxError, ValueError) as error:
        # The offset counts the parenthesis that parse_code adds.
        offset = (getattr(error, "offset", None) or 2) - 2
        reason = getattr(error, "msg", error)
        raise span.error(f"This term is not valid: {reason}.", min(start + max(offset, 0), stop)) from None


def _check_grammar(span: Span, tokens: list[tuple[int, str | Factor]], effects: bool) -> None:
    """Find the faults that formulaic would misread, or report without their place."""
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
            _check_power(span, tokens[:i], tokens[i + 1 : i + 2], at)
        wants_term, previous = not (isinstance(token, Factor) or is_number or token == ")"), token
    if wants_term:
        raise span.error("A term is missing here.", span.stop)


def _check_power(span: Span, before: list[tuple[int, Any]], after: list[tuple[int, Any]], at: int) -> None:
    """Refuse `x^2`, which as an interaction of x with itself is just x."""
    base, depth = [], 0
    for _, token in reversed(before):
        base.append(token)
        depth += (token == ")") - (token == "(")
        if not depth:
            break
    factors = [token.text for token in reversed(base) if isinstance(token, Factor)]
    if not {"+", "*", "/"} & set(base) and factors != ["."]:
        power = after[0][1] if after and isinstance(after[0][1], str) else 2
        name = factors[0] if len(factors) == 1 else f"({' * '.join(factors)})"
        raise span.error(f"In a formula {name}^{power} means {name} itself. Write I({name}^{power}).", at)


def _most_terms(tree: Any) -> float:
    """Bound the terms of formulaic's tree before it expands them. A long sum is too deep for recursion."""
    nodes = [tree]
    for node in nodes:
        nodes.extend(getattr(node, "args", ()))
    size: dict[int, float] = {}
    for node in reversed(nodes):
        sizes = [size[id(argument)] for argument in getattr(node, "args", ())]
        symbol = node.operator.symbol if sizes else None
        if symbol in ("^", "**"):
            # formulaic walks every ordered tuple, so the work outgrows the terms that result.
            count = sizes[0] ** int(str(node.args[1])) / 20 + sizes[0]
        else:
            product = math.prod(sizes)
            count = {None: 1, ":": product, "*": product + sum(sizes)}.get(symbol, sum(sizes))
        size[id(node)] = min(count, 1e9)
    return size[id(tree)]
