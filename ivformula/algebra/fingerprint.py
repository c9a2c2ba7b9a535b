"""Columns are read in place, so every pass over them checks that they still are what the first pass saw.

A column's fingerprint is its sum under weights that vary by row, which tells a reordering too. It is taken while
a block is in the cache, and costs a twentieth of the pass.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cache
from itertools import accumulate
from typing import Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from ivformula.errors import DataError

# The weights repeat after a prime number of rows, so that no block length or panel shares their period.
_PERIOD = 8191
# Passes in blocks of other lengths round differently, by far less than this.
_ROUNDING = 1e-10


class _Block(Protocol):
    @property
    def rows(self) -> slice: ...
    @property
    def dense(self) -> NDArray[np.float64]: ...


B = TypeVar("B", bound=_Block)


def watched(blocks: Iterable[B], fingerprint: list[NDArray[np.float64]]) -> Iterator[B]:
    """Pass the blocks on. The first whole pass fills `fingerprint`, and a later one that differs ends in an error.

    Columns that were appended since the first pass are not compared.
    """
    sums = sizes = np.zeros(1)
    for block in blocks:
        start, length = block.rows.start % _PERIOD, block.dense.shape[1]
        part = block.dense @ _weights(length // _PERIOD + 2)[start : start + length]
        sums, sizes = sums + part, sizes + np.abs(part) + np.abs(block.dense[:, 0])
        yield block
    if not fingerprint:
        fingerprint[:] = sums, sizes
    elif differs(sums[: len(fingerprint[0])], *fingerprint):
        raise DataError(
            "The model reads its table in place, and the table has since been edited through an array that shares "
            "its memory. Build the model again; to keep it apart from later edits, give it data.copy()."
        )


def differs(sums: NDArray[np.float64], expected: NDArray[np.float64], sizes: NDArray[np.float64]) -> bool:
    """Whether sums of terms of these sizes differ by more than rounding. Those that overflowed tell nothing."""
    return not ((np.abs(sums - expected) <= _ROUNDING * sizes) | ~np.isfinite(sizes)).all()


@cache
def _weights(periods: int) -> NDArray[np.float64]:
    """Numbers between 1/2 and 1 in no simple order, the same on every machine: the powers of a primitive root."""
    powers = list(accumulate(range(1, _PERIOD), lambda power, _: power * 3004 % _PERIOD, initial=1))
    return np.tile(0.5 + np.array(powers) / (2 * _PERIOD), periods)
