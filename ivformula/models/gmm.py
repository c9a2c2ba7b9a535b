"""The generalised method of moments."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ivformula.algebra.rows import Array
from ivformula.errors import OptionError, check_choice, check_count, listing
from ivformula.estimators.base import GMM
from ivformula.models.base import IVModel, check_number, check_switch


class IVGMM(IVModel):
    """Linear GMM, whose efficient weight follows the covariance type."""

    _default_cov_type = "HC0"

    def fit(
        self,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        *,
        cluster: Any = None,
        method: str | None = None,
        center: bool = False,
        weight_matrix: Any = None,
        maxiter: int | None = None,
        tol: float | None = None,
    ) -> Any:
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
        method = ("two-step" if weight_matrix is None else "one-step") if method is None else method
        check_choice("method", method, ("two-step", "iterated", "cue", "one-step"))
        if method not in ("iterated", "cue") and (maxiter is not None or tol is not None):
            raise OptionError(f"maxiter and tol have no effect on method={method!r}. Use 'iterated' or 'cue'.")
        if method == "cue" and weight_matrix is not None:
            raise OptionError("method='cue' has no first step, so it cannot use a weight_matrix.")
        maxiter, tol = 500 if maxiter is None else maxiter, 1e-8 if tol is None else check_number("tol", tol)
        check_count("maxiter", maxiter, 1)
        if tol <= 0:
            raise OptionError(f"tol must be above 0; got {tol}.")
        root = None if weight_matrix is None else self._weight_root(weight_matrix)
        estimator = GMM(method, check_switch("center", center), int(maxiter), tol, root)
        return self._fit_with(estimator, cov_type, cov_kwds, use_t, cluster)

    def _weight_root(self, given: Any) -> Array:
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
