"""A confidence set on the real line, which need not be an interval."""

import math
from dataclasses import dataclass


@dataclass(frozen=True, repr=False)
class ConfidenceSet:
    """The values of a coefficient that a test does not reject. `value in set` tells whether one belongs.

    Attributes
    ----------
    intervals : list of (float, float)
        Sorted and disjoint; the list may be empty and the ends infinite.
    alpha : float
    method, param : str
        The test, and the coefficient's name.
    """

    intervals: list[tuple[float, float]]
    alpha: float
    method: str
    param: str

    @property
    def is_empty(self) -> bool:
        return not self.intervals

    @property
    def is_bounded(self) -> bool:
        return all(math.isfinite(end) for interval in self.intervals for end in interval)

    def __contains__(self, value: float) -> bool:
        return any(low <= value <= high for low, high in self.intervals)

    def __format__(self, spec: str) -> str:
        """The intervals alone, with their ends in a float format."""
        spec = spec or ".4g"
        pieces = [
            f"{'(' if math.isinf(low) else '['}{low:{spec}}, {high:{spec}}{')' if math.isinf(high) else ']'}"
            for low, high in self.intervals
        ]
        return " U ".join(pieces) or "empty"

    def __repr__(self) -> str:
        remark = "" if self.is_bounded else " (unbounded)"
        return f"{100 * (1 - self.alpha):g}% {self.method} set for {self.param}: {self:.6g}{remark}"
