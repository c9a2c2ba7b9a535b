"""LIML, with the rest of the k-class."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ivformula.covariance.base import CovType
from ivformula.covariance.clustered import Clusters
from ivformula.estimators.kclass import KClass
from ivformula.models.base import IVModel
from ivformula.results.iv import IVResults


class IVLIML(IVModel):
    """Limited-information maximum likelihood, Fuller's modification of it, or any k-class estimator."""

    def fit(
        self,
        cov_type: CovType | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        *,
        cluster: Clusters | None = None,
        fuller: float = 0,
        kappa: float | None = None,
    ) -> IVResults:
        """Estimate the model and return `IVResults`, whose `kappa` is the one used.

        Parameters
        ----------
        cov_type, cov_kwds, use_t, cluster
            As in `IV2SLS.fit`; also `cov_type="bekker"`, for many instruments.
        fuller : float
            Lower LIML's kappa by `fuller / (n - L)`, with L all instruments. 1 and 4 are usual.
        kappa : float, optional
            Use this kappa instead: 0 is OLS and 1 is 2SLS.
        """
        return self._fit_with(KClass.of(kappa, fuller), cov_type, cov_kwds, use_t, cluster)
