"""What the results say when the instruments may not be quite valid."""

from ivformula.results.linear import LinearResults


class ValidityResults(LinearResults):
    """How far the estimate rests on the instruments' validity."""
