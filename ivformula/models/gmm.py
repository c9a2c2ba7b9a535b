"""The generalised method of moments."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ivformula.algebra.rows import Array
from ivformula.covariance.base import CovType
from ivformula.covariance.clustered import Clusters
from ivformula.errors import OptionError, listing
from ivformula.estimators.gmm import GMM, Method
from ivformula.models.base import IVModel
from ivformula.results.iv import IVResults


class IVGMM(IVModel):
    """Linear GMM, whose efficient weight follows the covariance type."""

    _default_cov_type = "HC0"

    def fit(
        self,
        cov_type: CovType | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        *,
        cluster: Clusters | None = None,
        method: Method | None = None,
        center: bool = False,
        weight_matrix: ArrayLike | None = None,
        maxiter: int | None = None,
        tol: float | None = None,
    ) -> IVResults:
        """Estimate the model and return `IVResults`.

        Parameters
        ----------
        cov_type, cov_kwds, use_t, cluster
            As in `IV2SLS.fit`, with "HC0" the default.
        method : {"two-step", "iterated", "cue", "one-step"}, optional
            "two-step" by default, and "one-step" if there is a `weight_matrix`.
        center : bool
            Subtract the moments' mean in their covariance.
        weight_matrix : array_like, optional
            The weight of the first step, in place of that of 2SLS, in the order of `instrument_names`.
        maxiter, tol : optional
            For "iterated" and "cue": at most 500 iterations, to 1e-8 standard errors.
        """
        root = None if weight_matrix is None else self._weight_root(weight_matrix)
        estimator = GMM.of(method, center, root, maxiter, tol)
        return self._fit_with(estimator, cov_type, cov_kwds, use_t, cluster)

    def _weight_root(self, given: ArrayLike) -> Array:
        names = self.instrument_names
        if isinstance(given, pd.DataFrame) and not isinstance(given.columns, pd.RangeIndex):
            given = given.reindex(index=names, columns=names) if given.shape == (len(names),) * 2 else given
        weight = np.asarray(given, dtype=float)
        if weight.shape != (len(names),) * 2 or not np.isfinite(weight).all():
            raise OptionError(
                f"weight_matrix must be finite, with a row and a column for each of {listing(names, 20)}."
            )
        scale = np.sqrt(np.abs(np.diag(weight)))
        try:
            if np.any(np.abs(weight - weight.T) > 1e-6 * np.outer(scale, scale)):
                raise np.linalg.LinAlgError
            root = np.linalg.cholesky((weight + weight.T) / 2).T
        except np.linalg.LinAlgError:
            raise OptionError("weight_matrix must be symmetric and positive definite.") from None
        return root[:, np.argsort(self._design.instrument_order)]
