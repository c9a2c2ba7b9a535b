"""Running sums of variables by group."""

from __future__ import annotations

import numpy as np

from ivformula.algebra.rows import Array, add_by_group

# Up to so many groups, the totals of one variable stay in the cache.
FEW_GROUPS = 2**15


class GroupTotals:
    """`sums` has a variable to a row. Where groups are many, it is stored by group, to reach a group's in one go."""

    def __init__(self, n_variables: int, n_groups: int) -> None:
        self._by_group = n_groups > FEW_GROUPS and n_variables > 2
        # The untouched pages of np.zeros would be mapped twice, to read and then to write.
        self.sums = np.full((n_variables, n_groups), 0.0, order="F" if self._by_group else "C")
        self._last_row = np.empty(n_groups * self._by_group, dtype=np.int32)

    def add(self, codes: Array, values: Array) -> None:
        if not self._by_group:
            add_by_group(self.sums, codes, values)
            return
        totals, rows = self.sums.T, np.arange(len(codes), dtype=np.int32)
        # Of several rows of a group, one write stands.
        self._last_row.put(codes, rows)
        overwritten = np.flatnonzero(self._last_row.take(codes) != rows)
        if 2 * len(overwritten) > len(codes):
            add_by_group(self.sums, codes, values)
            return
        updated = totals.take(codes, axis=0)
        updated += values.T
        whole_row = np.dtype((np.void, totals.strides[0]))
        totals.view(whole_row).put(codes, updated.view(whole_row))
        if len(overwritten):
            add_by_group(self.sums, codes[overwritten], values.take(overwritten, axis=1))
