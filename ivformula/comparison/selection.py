"""Which coefficients the user's names stand for, and which of them share a row."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ivformula.comparison.columns import Coefficient, Column
from ivformula.errors import Names, OptionError, suggestion
from ivformula.report import names
from ivformula.report.labels import Labeller

INTERCEPTS = ("Intercept", "const")


class Line(NamedTuple):
    """A row's label, and the name of its coefficient in each fit that has one."""

    label: str
    names: dict[Column, str]


def listed(given: Names) -> list[str]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def matching(typed: str, coefficients: Sequence[Coefficient]) -> list[str]:
    """The coefficients of one fit that a name stands for: itself, a term, a factor's levels or a pattern."""
    if not isinstance(typed, str):
        raise OptionError(f"Coefficients are chosen by name; got {typed!r}.")
    if found := [c.name for c in coefficients if typed in (c.name, c.term, re.sub(r"\[.*?\](?=:|$)", "", c.name))]:
        return found
    parts, term = names.parts_of(typed), _spelled_term(typed)
    if found := [
        c.name
        for c in coefficients
        if names.identity(c.parts) == names.identity(parts) or _spelled_term(c.term) == term
    ]:
        return found
    if found := [c.name for c in coefficients if _has_variables(c, parts)]:
        return found
    if len(terms := _terms_of_shorthand(typed)) > 1 and all(each := [matching(term, coefficients) for term in terms]):
        return list(itertools.chain(*each))
    pattern = re.compile(re.escape(typed).replace(r"\*", ".*").replace(r"\?", "."), re.DOTALL)
    return [c.name for c in coefficients if pattern.fullmatch(c.name)]


def chosen(
    columns: Sequence[Column], keep: Names | None = None, drop: Names | None = None, order: Names | None = None
) -> list[str]:
    """The coefficients to show. Unless ordered otherwise, endogenous regressors lead and the intercept comes last."""
    endogenous = {name for column in columns for name in column.endogenous}
    everything = list(dict.fromkeys(name for column in columns for name in column.estimates.index))
    everything.sort(key=lambda name: (name not in endogenous, name in INTERCEPTS))

    def expand(given: Names | None) -> list[str]:
        found = []
        for typed in [] if given is None else listed(given):
            if not (more := [name for column in columns for name in matching(typed, column.coefficients)]):
                known = [*everything, *(c.term for column in columns for c in column.coefficients)]
                raise OptionError(f"Unknown coefficient {typed!r}. {suggestion(typed, known)}")
            found += more
        return found

    kept = everything if keep is None else expand(keep)
    shown = set(kept) - set(expand(drop))
    return [name for name in dict.fromkeys([*expand(order), *kept]) if name in shown]


def lines(columns: Sequence[Column], shown: Sequence[str], label: Labeller) -> list[Line]:
    """Coefficients with one label share a row, unless they are of one fit. So do `a:b` and `b:a`."""
    rows: dict[tuple[str, int], Line] = {}
    labels: dict[object, str] = {}
    taken: Counter[tuple[Column, str]] = Counter()
    for name in shown:
        for column in columns:
            if name in column.estimates.index:
                parts = column.coefficient(name).parts
                product = names.identity(parts), frozenset(name.split(":"))
                text = labels.setdefault(product, label(name, parts))
                taken[column, text] += 1
                rows.setdefault((text, taken[column, text]), Line(text, {})).names[column] = name
    return list(rows.values())


def _spelled_term(term: str) -> frozenset[str]:
    return frozenset(map(names.spelling, names.split(term, ":")))


def _has_variables(coefficient: Coefficient, typed: tuple[names.Part, ...]) -> bool:
    """Whether it is a product of just these variables, at whatever levels are left open."""
    levels = dict(names.identity(coefficient.parts))
    return levels.keys() == dict(names.identity(typed)).keys() and all(
        level in (None, levels[variable]) or (level == names.ANY_LEVEL and levels[variable] is not None)
        for variable, level in names.identity(typed)
    )


def _terms_of_shorthand(typed: str) -> list[str]:
    """The terms that `a + b`, `a * b` and `l(w, 0:2)` stand for."""
    for text in (typed, names.spelling(typed)):
        if len(summands := names.split(text, r"\+")) > 1:
            return summands
    factors = names.split(typed, r"\*")
    if not all(factors) or len(factors) > 6:
        return []
    return [":".join(some) for size in range(len(factors)) for some in itertools.combinations(factors, size + 1)]
