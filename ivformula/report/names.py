"""Read a coefficient's or a term's name, however it was typed, as variables and levels."""

from __future__ import annotations

import re
from functools import lru_cache
from typing import NamedTuple

from ivformula.formula.code import normalise
from ivformula.formula.lags import LONG_PREFIX, OPERATORS, spell_lags
from ivformula.formula.scanner import mask_quotes

# The level of a factor that is named as a whole, as in C(region).
ANY_LEVEL = "\0"

_FACTOR_FUNCTIONS = ("C", "factor", "as.factor", "relevel", "i")


class Part(NamedTuple):
    """One variable of a product: a number, or the dummy of a `level`."""

    variable: str
    level: str | None = None


class Call(NamedTuple):
    function: str
    arguments: list[str]


@lru_cache(maxsize=4096)
def parts_of(name: str) -> tuple[Part, ...]:
    """`C(a)[T.p]:x` and `a::p:x` are both the level p of a, times x."""
    return tuple(map(_part, split(name, r"(?<!:):(?!:)")))


def identity(parts: tuple[Part, ...]) -> frozenset[Part]:
    """What all spellings of one product have in common."""
    return frozenset(Part(spelling(part.variable), part.level) for part in parts)


@lru_cache(maxsize=4096)
def spelling(variable: str) -> str:
    """One spelling of a variable, without regard to spaces, quotes, `^` for `**` or the dialect of a lag."""
    variable = unquoted(variable.strip())
    if variable.isidentifier():
        return variable
    try:
        variable = spell_lags(variable, (), {}, _periods)[0]
        return normalise(variable).replace("`", "") if "(" in variable else variable
    except (SyntaxError, ValueError):
        return re.sub(r"\s", "", variable)


def shift_of(variable: str) -> tuple[str, int, int] | None:
    """The operand of a lag, lead or difference, with the periods that it is lagged by and differenced over."""
    call = call_of(variable.removeprefix(LONG_PREFIX))
    if not call or call.function not in OPERATORS or not re.fullmatch(r"-?\d+", "".join(call.arguments[1:])):
        return None
    steps = int(call.arguments[1])
    return call.arguments[0], {"l": steps, "f": -steps}.get(call.function, 0), steps * (call.function == "d")


def call_of(text: str) -> Call | None:
    found = re.fullmatch(r"([\w.]+)\((\0*)\)", _outline(text))
    return Call(found[1], split(text[found.start(2) : -1], ",")) if found else None


def split(text: str, separator: str) -> list[str]:
    """Cut at a pattern, but not inside brackets or quotes."""
    cuts = [0, *(place for found in re.finditer(separator, _outline(text)) for place in found.span()), len(text)]
    return [text[start:stop].strip() for start, stop in zip(cuts[::2], cuts[1::2], strict=True)]


def unquoted(variable: str) -> str:
    quoted = re.fullmatch(r"`([^`]*)`|Q\((['\"])(.*)\2\)", variable)
    return (quoted[1] or quoted[3] or "") if quoted else variable


def _periods(text: str) -> object:
    """A number of periods, `0:2` or `c(1, 3)`. Unlike a formula, a name runs no code."""
    if ends := re.fullmatch(r"\s*(-?\d{1,3})\s*:\s*(-?\d{1,3})\s*", text):
        low, high = sorted(map(int, ends.groups()))
        return list(range(low, high + 1))
    return [int(count) for count in text.strip().removeprefix("c").strip("()[]").split(",")]


def _part(text: str) -> Part:
    if len(pair := split(text, "::")) == 2:
        return Part(unquoted(pair[0]), pair[1])
    coded = re.fullmatch(r"([^\[]+)\[.*\]", _outline(text))
    base, level = (text[: coded.end(1)], text[coded.end(1) + 1 : -1]) if coded else (text, ANY_LEVEL)
    call = call_of(base)
    if call and call.function in _FACTOR_FUNCTIONS:
        # Other contrasts than treatment coding have columns that are no level's dummy.
        is_dummy = not coded or level.startswith("T.") or len(call.arguments) == 1 or "reatment" in base
        return Part(unquoted(call.arguments[0]), _level(level)) if is_dummy else Part(text)
    if coded and (level.startswith("T.") or not call):
        return Part(unquoted(base), _level(level))
    return Part(unquoted(text))


def _level(field: str) -> str:
    return re.sub(r"^(-?\d+)\.0$", r"\1", field.removeprefix("T."))


def _outline(text: str) -> str:
    """The text with all that stands inside brackets or quotes overwritten."""
    depth, kept = 0, []
    for char in mask_quotes(text):
        depth -= char in ")]" and depth > 0
        kept.append("\0" if depth else char)
        depth += char in "(["
    return "".join(kept)
