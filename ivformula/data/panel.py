"""Units observed over time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ivformula.errors import OptionError


@dataclass(frozen=True)
class Panel:
    """The names of the columns of unit and time. One series has no `unit`."""

    unit: str | None
    time: str

    @classmethod
    def of(cls, given: str | Sequence[str] | None) -> Panel | None:
        if given is None:
            return None
        names = list(given) if isinstance(given, tuple | list) else [given]
        if len(names) not in (1, 2) or not all(isinstance(name, str) for name in names):
            raise OptionError("panel names the columns of unit and time, as in ('firm', 'year'), or of time alone.")
        return cls(str(names[0]) if len(names) == 2 else None, str(names[-1]))
