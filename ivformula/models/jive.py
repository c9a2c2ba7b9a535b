"""Jackknife instrumental variables."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ivformula.algebra.leverage import EXACT_FIT, row_leverage
from ivformula.covariance.base import CovType
from ivformula.covariance.clustered import Clusters
from ivformula.data.sample import EXACTLY_FITTED
from ivformula.design.build import without_rows
from ivformula.design.design import Design
from ivformula.errors import counted, warn
from ivformula.estimators.jackknife_instrument import Method
from ivformula.estimators.jive import JIVE
from ivformula.models.base import IVModel
from ivformula.results.iv import IVResults


class IVJIVE(IVModel):
    """Jackknife IV, which stays consistent with many instruments under heteroskedasticity.

    Each row's first stage is predicted from the other rows or, under clustering, the other clusters. Rows
    that the instruments fit exactly have no such prediction, and are dropped with a warning.
    """

    _default_cov_type = "HC0"
    _takes_dask = False
    # Most rows with leverage 1 are found this way, before their dummies enlarge the factorisation.
    _drops_lone_levels = True

    def fit(
        self,
        cov_type: CovType | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        *,
        cluster: Clusters | None = None,
        method: Method = "ujive-partial",
    ) -> IVResults:
        """Estimate the model and return `IVResults`.

        Parameters
        ----------
        cov_type, cov_kwds, use_t, cluster
            As in `IV2SLS.fit`, with "HC0" the default and without serial or multiway types; also
            `cov_type="cshnw"`, for many instruments. `{"heterogeneous": True}` allows for unequal effects too.
        method : {"ujive-partial", "ujive", "jive1", "ijive"}
            Kolesar's (2013) UJIVE with the controls removed from its instrument, and as he defines it, which
            moves with the outcome's origin; Angrist, Imbens and Krueger (1999); Ackerberg and Devereux (2009).
        """
        return self._fit_with(JIVE(method), cov_type, cov_kwds, use_t, cluster)

    @classmethod
    def _prepare(cls, design: Design) -> Design:
        system = design.system
        if not system.n_endogenous:
            return design
        leverage = row_leverage(system, system.n_exogenous)
        exact = leverage > 1 - EXACT_FIT
        if exact.any():
            design = without_rows(design, exact, EXACTLY_FITTED)
            # Such rows stand apart from the rest, whose leverage therefore stays as it was.
            design.system.leverages[design.system.n_exogenous] = leverage[~exact]
        if count := design.dropped_rows.get(EXACTLY_FITTED):
            warn(f"Dropped {counted(count, 'row')} with leverage 1, whose first stage no other row can predict.")
        return design
