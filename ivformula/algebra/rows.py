"""Rows in blocks. Every pass over the data is a `scan`, whoever supplies the blocks."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ivformula.errors import UndefinedError

Array = NDArray[Any]
T = TypeVar("T")

_CACHED_VALUES = 2**17


@dataclass(frozen=True, eq=False)
class Labels:
    """A grouping of the rows. `codes` index `levels`; rows outside memory are coded by `columns` instead."""

    name: str
    levels: Any
    codes: Array | None = None
    columns: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.levels)

    @property
    def row_codes(self) -> Array:
        if self.codes is None:
            raise UndefinedError(f"This needs the labels of {self.name} for every row, which are not in memory.")
        return self.codes


@dataclass(frozen=True, eq=False)
class Block:
    """Some consecutive rows. `dense` has one variable to a row and is overwritten by the next block."""

    rows: slice
    dense: Array
    sparse: Any
    weights: Array | None
    counts: Array | None
    effects: list[Array]
    groups: list[Array]

    @property
    def size(self) -> int:
        return self.dense.shape[1]

    @property
    def mass(self) -> Array:
        """Each row's weight times its frequency."""
        return self.weigh(np.ones(self.size))

    def weigh(self, values: Array) -> Array:
        return times(times(values, self.weights), self.counts)

    def whiten(self, values: Array) -> Array:
        return values if self.weights is None and self.counts is None else values * np.sqrt(self.mass)


# Variables on the rows of a block, one variable to a row.
Variables = Callable[[Block], Array]


class Rows(Protocol):
    """A source of blocks. Dense columns arrive less their `shift`; sparse ones are numbered after them."""

    @property
    def shift(self) -> Array: ...
    @property
    def n_sparse(self) -> int: ...
    @property
    def effects(self) -> tuple[Labels, ...]: ...
    @property
    def prefers_one_pass(self) -> bool: ...

    def scan(
        self,
        visit: Callable[[Iterator[Block]], T],
        merge: Callable[[T, T], T] = operator.add,
        *,
        groups: Sequence[Labels] = (),
        width: int = 0,
    ) -> T:
        """Apply `visit` to runs of blocks and `merge` what it returns; `width` counts the variables it makes."""

    def in_memory(self, purpose: str) -> MemoryRows:
        """These rows as arrays, or an error that names the purpose."""


@dataclass(frozen=True, eq=False)
class MemoryRows:
    """Columns in memory, which are read in place and never written."""

    dense: tuple[Array, ...]
    shift: Array
    size: int
    sparse: Any = None
    weights: Array | None = None
    counts: Array | None = None
    effects: tuple[Labels, ...] = ()

    @property
    def n_sparse(self) -> int:
        return 0 if self.sparse is None else self.sparse.shape[1]

    @property
    def prefers_one_pass(self) -> bool:
        return self.size * len(self.dense) <= _CACHED_VALUES

    @property
    def mass(self) -> Array:
        return times(times(np.ones(self.size), self.weights), self.counts)

    def scan(
        self,
        visit: Callable[[Iterator[Block]], T],
        merge: Callable[[T, T], T] = operator.add,
        *,
        groups: Sequence[Labels] = (),
        width: int = 0,
    ) -> T:
        return visit(self.blocks(groups, width))

    def in_memory(self, purpose: str) -> MemoryRows:
        return self

    def blocks(self, groups: Sequence[Labels] = (), width: int = 0) -> Iterator[Block]:
        step = min(max(_CACHED_VALUES // max(width, len(self.dense)), 1024), 65536)
        buffer = np.empty((len(self.dense), min(step, self.size)))
        for start in range(0, self.size, step):
            stop = min(start + step, self.size)
            yield self.block(slice(start, stop), groups, buffer[:, : stop - start])

    def block(self, rows: Any, groups: Sequence[Labels] = (), buffer: Array | None = None) -> Block:
        """The rows at a slice or at some positions."""
        dense = np.empty((len(self.dense), len(self.dense[0][rows]))) if buffer is None else buffer
        for column, shift, out in zip(self.dense, self.shift, dense, strict=True):
            np.subtract(column[rows], shift, out=out)
        return Block(
            rows,
            dense,
            None if self.sparse is None else self.sparse[rows],
            None if self.weights is None else self.weights[rows],
            None if self.counts is None else self.counts[rows],
            [effect.row_codes[rows] for effect in self.effects],
            [group.row_codes[rows] for group in groups],
        )

    def gather(self, variables: Variables) -> Array:
        """Variables on all rows, one variable to a row."""
        return np.concatenate([np.array(variables(block)) for block in self.blocks()], axis=-1)

    def recounted(self, counts: Array) -> MemoryRows:
        """The same rows at other frequencies; zero leaves a row out."""
        return replace(self, counts=counts)


def times(values: Array, factor: Array | None) -> Array:
    return values if factor is None else values * factor


def precomputed(values: Array) -> Variables:
    """Variables that were computed for all rows beforehand."""
    return lambda block: np.atleast_2d(values)[:, block.rows]


def add_each(left: Sequence[Any], right: Sequence[Any]) -> list[Any]:
    """Merge scans that return several sums."""
    return [a + b for a, b in zip(left, right, strict=True)]


def add_by_group(totals: Array, codes: Array, values: Array) -> None:
    """Add each variable to its row of `totals`, at a cost that does not grow with the number of groups."""
    for total, variable in zip(totals, values, strict=True):
        np.add.at(total, codes, variable)


def indicators(codes: Array, count: int, values: Array | None = None) -> Any:
    """Sparse dummies, a row for each code, holding `values` in place of ones."""
    data = np.ones(len(codes)) if values is None else values
    return sparse.csr_matrix((data, codes, np.arange(len(codes) + 1)), shape=(len(codes), count))


def members(labels: Labels) -> list[Array]:
    """The positions of each group's rows."""
    ends = np.bincount(labels.row_codes, minlength=len(labels)).cumsum()
    return np.split(np.argsort(labels.row_codes, kind="stable"), ends[:-1])


def is_nested(effect: Labels, groups: Labels) -> bool:
    """Whether each level of an effect lies within one group."""
    group_of = np.empty(len(effect), dtype=groups.row_codes.dtype)
    group_of[effect.row_codes] = groups.row_codes
    return bool(np.array_equal(group_of[effect.row_codes], groups.row_codes))
