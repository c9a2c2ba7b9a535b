"""The part of a formula that names absorbed effects."""

from ivformula.formula.scanner import Span
from ivformula.formula.terms import Term, parse_part


def parse_effects(span: Span) -> tuple[Term, ...]:
    if slopes := span.find("["):
        raise span.error("Varying slopes are not absorbed. Put C(group):x among the controls.", slopes[0])
    return parse_part(span, effects=True).terms
