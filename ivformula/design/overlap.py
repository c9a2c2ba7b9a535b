"""Which factors of each term lose a level, so that no term repeats what earlier ones span.

The rule is patsy's, and the columns and their order are formulaic's. A product of full factors spans the products of
every subset of them in reduced coding. A term takes the subsets that are new, and joins them again where it can.
"""

from __future__ import annotations

import itertools
from collections.abc import Container, Iterator

from ivformula.formula.dialects import IVFormula
from ivformula.formula.terms import Factor, Term

# A product of factors, each with whether it is in reduced coding.
Product = tuple[tuple[Factor, bool], ...]


def products(formula: IVFormula, reducible: Container[Factor]) -> Iterator[tuple[str, Term, list[Product]]]:
    """Each term's role and the products that code it, given the controls and the terms of lower degree."""
    controls: set[frozenset[Factor]] = {frozenset()} if formula.intercept or formula.absorbed else set()
    parts = {"control": formula.controls, "instrument": formula.instruments, "endogenous": formula.endogenous}
    repeated = set(formula.controls)
    for role, terms in parts.items():
        spanned = controls if role == "control" else set(controls)
        for term in sorted(terms, key=lambda term: len(term.factors)):
            if role == "control" or term not in repeated:
                yield role, term, _joined(_new_products(term, reducible, spanned))


def _new_products(term: Term, reducible: Container[Factor], spanned: set[frozenset[Factor]]) -> list[Product]:
    choices = [(factor, None) if factor in reducible else (factor,) for factor in term.factors]
    new = []
    for chosen in itertools.product(*choices):
        if (key := frozenset(filter(None, chosen))) not in spanned:
            spanned.add(key)
            new.append(tuple((factor, factor in reducible) for factor in chosen if factor))
    return sorted(new, key=len)


def _joined(new: list[Product]) -> list[Product]:
    """A product and the same times a reduced factor are together that product times the full factor."""
    places: dict[Product, int] = {}
    for place, product in enumerate(new):
        while partners := [
            (places[rest], rest, i)
            for i, (_, reduced) in enumerate(product)
            if reduced and (rest := product[:i] + product[i + 1 :]) in places
        ]:
            _, rest, i = min(partners)
            del places[rest]
            product = (*product[:i], (product[i][0], False), *product[i + 1 :])
        places[product] = place
    return list(places)
