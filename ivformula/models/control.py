"""The control-function estimator."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ivformula.covariance.base import CovSpec, CovType
from ivformula.covariance.clustered import Clusters
from ivformula.errors import FormulaError, check_switch
from ivformula.estimators.base import Estimator
from ivformula.estimators.control import TwoStep
from ivformula.models.base import IVModel
from ivformula.results.fit import Fit
from ivformula.results.iv import IVResults


class ControlFunction(IVModel):
    """OLS with the first-stage residuals as regressors, and standard errors that allow for their estimation.

    The regressors' coefficients are those of 2SLS, and that of `resid(x)` tests whether x is endogenous.
    Residuals, R2 and predictions are those of the structural equation, without the added terms.
    """

    _default_cov_type = "HC0"
    _takes_dask = False

    def fit(
        self,
        cov_type: CovType | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        *,
        cluster: Clusters | None = None,
        heterogeneous: bool = False,
    ) -> IVResults:
        """Estimate the model and return `IVResults`.

        Parameters
        ----------
        cov_type, cov_kwds, use_t, cluster
            As in `IV2SLS.fit`, with "HC0" the default.
        heterogeneous : bool
            Also add `resid(x):x`, so that the coefficient of x is its average effect when the effect is
            correlated with the first-stage error (Garen 1984; Wooldridge 2015).
        """
        return self._fit_with(TwoStep(check_switch("heterogeneous", heterogeneous)), cov_type, cov_kwds, use_t, cluster)

    def _results(self, estimator: Estimator, spec: CovSpec, use_t: bool) -> IVResults:
        assert isinstance(estimator, TwoStep)
        endogenous = self._design.endogenous
        if not endogenous:
            raise FormulaError("A control function needs an endogenous regressor: `y ~ w | x ~ z`.")
        added = [f"resid({name})" for name in endogenous]
        added += [f"resid({name}):{name}" for name in endogenous if estimator.heterogeneous]
        note = "The standard errors allow for the estimated first stage."
        fit = replace(Fit.of(self._design, estimator, spec, use_t, tuple(added)), notes=(note,))
        return IVResults(self._of(self._design, list(fit.names)), fit)
