"""The jackknife's instrument Gx, which predicts each row or cluster from the others, and its scores.

With M and H as in `algebra.own_blocks`, G is H - DM, where the block-diagonal D takes out each unit's own
share of its fit. All methods but "ujive" then remove the controls from it.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import sparse

from ivformula.algebra.own_blocks import OwnBlocks, within_units, without_lone
from ivformula.algebra.rows import Array, Labels
from ivformula.algebra.stacked_blocks import PURPOSE
from ivformula.algebra.system import System
from ivformula.errors import IdentificationError, UndefinedError

Method = Literal["ujive-partial", "ujive", "jive1", "ijive"]


@dataclass(frozen=True, eq=False)
class Jackknife:
    """Variables on all rows, one to a row: Gx, Mx, and the `columns` [x, y] as the instruments meet them.

    `returned` is D' times those columns, if it was asked for.
    """

    system: System
    instruments: Array
    unexplained: Array
    columns: Array
    returned: Array

    @classmethod
    def of(
        cls,
        system: System,
        clusters: Labels | None,
        method: Method,
        *,
        with_scores: bool = False,
        sets_aside: bool = False,
    ) -> Jackknife:
        """An instrument that only one unit has is an error, unless `sets_aside` makes it a control."""
        k, m, xy = system.n_controls, system.n_endogenous, system.unit(system.xy)
        combinations = np.hstack([system.net_of(system.n_exogenous, xy[:, :m]), system.net_of(k, xy)])
        values = system.values(combinations, PURPOSE)
        unexplained, fitted = values[:m], values[m:-1] - values[:m]
        if method == "ujive":
            # This instrument is not orthogonal to the controls, and by definition meets the columns as given.
            values[m:] = system.observed(system.xy, PURPOSE)

        def own_shares(blocks: OwnBlocks, part: Array) -> Array:
            if method in ("jive1", "ijive"):
                return blocks.inflated(part) - part
            own = blocks.explained(blocks.inflated(part[:m]))
            return np.concatenate([own, blocks.inflated(blocks.explained(part[m:]))]) if with_scores else own

        given = values if with_scores else unexplained
        shares, lone = within_units(system, clusters, given, own_shares, instruments_only=method == "ijive")
        if lone.shape[0]:
            if not sets_aside or (smaller := without_lone(system, lone)).n_instruments < m:
                raise _lone_instrument(lone, clusters)
            return cls.of(smaller, clusters, method, with_scores=with_scores)
        instruments = fitted - shares[:m]
        if method != "ujive":
            instruments += system.project(shares[:m], k, PURPOSE)
        return cls(system, instruments, unexplained, values[m:], shares[m:])

    @cached_property
    def products(self) -> Array:
        """The instruments' moments with the columns."""
        return (self.instruments * self.system.memory(PURPOSE).mass) @ self.columns.T

    @property
    def slopes(self) -> Array:
        products = self.products
        try:
            return np.linalg.solve(products[:, :-1], products[:, -1])
        except np.linalg.LinAlgError:
            raise IdentificationError("The jackknife instruments do not predict the regressors.") from None

    def scores(self, directions: Array) -> Array:
        """Gx M_W u + G'u Mx for u = [x, y] times each direction, indexed by direction, regressor and row.

        The second term is the row's part in the other rows' instruments (Evdokimov and Kolesar 2018).
        """
        system = self.system
        u = system.unit(system.xy) @ directions
        net = system.net_of(system.n_controls, u)
        errors, explained = np.split(
            system.values(np.hstack([net, net - system.net_of(system.n_exogenous, u)]), PURPOSE), 2
        )
        returned = directions.T @ self.returned
        explained += system.project(returned, system.n_exogenous, PURPOSE) - returned
        return errors[:, None] * self.instruments + explained[:, None] * self.unexplained


def _lone_instrument(lone: sparse.csr_matrix, clusters: Labels | None) -> UndefinedError:
    if clusters is None:
        return UndefinedError("The instruments fit some row exactly, so no other row can predict its first stage.")
    label = clusters.levels[int(clusters.row_codes[lone.indices].min())]
    return UndefinedError(
        f"An instrument varies only within cluster {label} of {clusters.name}, so the other clusters "
        "cannot predict its first stage. Cluster at a level that the instruments cut across."
    )
