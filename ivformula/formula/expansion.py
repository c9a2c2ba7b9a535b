"""The algebra of terms: sums, differences, products, nesting and powers, within limits that are met exactly.

Terms come out as formulaic gives them. Its own expansion cannot be stopped at a limit, and its work outgrows the
terms that result.
"""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterable, Sequence
from typing import Generic, TypeAlias, TypeVar

from ivformula.formula.scanner import Span

MAX_TERMS = 5_000
MAX_INTERACTION = 10

V = TypeVar("V", bound=Hashable)

# Products of variables, each under the set of them, in the order and the spelling in which they first came up.
# The empty product is the intercept.
Products: TypeAlias = dict[frozenset[V], tuple[V, ...]]


class Expansion(Generic[V]):
    """Reads tokens whose grammar has been checked: operators and numbers as text, and sums of products as lists."""

    def __init__(self, span: Span, tokens: Sequence[str | list[tuple[V, ...]]]) -> None:
        self.span, self.tokens = span, list(reversed(tokens))

    def products(self) -> list[tuple[V, ...]]:
        return list(self._sum({frozenset(): ()}).values())

    def _take(self, *symbols: str) -> str | None:
        token = self.tokens[-1] if self.tokens else None
        if isinstance(token, str) and token in symbols:
            self.tokens.pop()
            return token
        return None

    def _sum(self, total: Products[V]) -> Products[V]:
        while self.tokens and not self._take(")"):
            adds = True
            while sign := self._take("+", "-"):
                adds ^= sign == "-"
            adds ^= self.tokens[-1] == "0"
            for key, product in self._crossing().items():
                if adds:
                    self._add(total, key, product)
                else:
                    total.pop(key, None)
        return total

    def _crossing(self) -> Products[V]:
        left = self._interaction()
        while operator := self._take("*", "/", "%in%"):
            right = self._interaction()
            if operator == "%in%":
                left, right = right, left
            if operator == "*":
                new = [*right.items(), *self._times(left, right).items()]
            else:
                parent = tuple(dict.fromkeys(itertools.chain.from_iterable(left.values())))
                new = list(self._times({frozenset(parent): parent}, right).items())
            for key, product in new:
                self._add(left, key, product)
        return left

    def _interaction(self) -> Products[V]:
        left = self._power()
        while self._take(":"):
            left = self._times(left, self._power())
        return left

    def _power(self) -> Products[V]:
        base = result = self._operand()
        if self._take("^", "**"):
            for _ in range(int(str(self.tokens.pop())) - 1):
                result = self._times(result, base)
            if self._take("^", "**"):
                raise self.span.error("A power of terms is one whole number.")
        return result

    def _operand(self) -> Products[V]:
        token = self.tokens.pop()
        if token == "(":
            return self._sum({})
        products: Iterable[tuple[V, ...]] = [()] if isinstance(token, str) else token
        return {frozenset(product): product for product in products}

    def _times(self, left: Products[V], right: Products[V]) -> Products[V]:
        result: Products[V] = {}
        for (left_key, first), (right_key, second) in itertools.product(left.items(), right.items()):
            if (key := left_key | right_key) not in result:
                self._add(result, key, tuple(dict.fromkeys(first + second)))
        return result

    def _add(self, products: Products[V], key: frozenset[V], product: tuple[V, ...]) -> None:
        products.setdefault(key, product)
        if len(key) > MAX_INTERACTION:
            raise self.span.error(f"An interaction here passes the limit of {MAX_INTERACTION} variables.")
        if len(products) - (frozenset() in products) > MAX_TERMS:
            raise self.span.error(f"This part expands past the limit of {MAX_TERMS:,} terms.")
