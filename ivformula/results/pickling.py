"""The hook by which models and results are pickled. `saving`, which knows them all, registers their forms."""

from functools import singledispatch
from typing import Any


@singledispatch
def reduced(value: object) -> tuple[Any, ...]:
    raise TypeError(f"{type(value).__name__} has no saved form.")
