"""Two-stage least squares, and LIML with the rest of the k-class."""

from collections.abc import Mapping
from typing import Any

from ivformula.errors import OptionError
from ivformula.estimators.base import KClass
from ivformula.models.base import IVModel, check_number


class IV2SLS(IVModel):
    """Two-stage least squares; without an endogenous regressor, OLS.

    Build it with `from_formula`, or as `IV2SLS(endog, exog, instrument)` from the outcome, all regressors
    and all instruments.
    """

    def fit(
        self,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        *,
        cluster: Any = None,
    ) -> Any:
        """Estimate the model and return `IVResults`.

        Parameters
        ----------
        cov_type : str, optional
            "nonrobust" (the default), "HC0" to "HC3", "cluster", "cluster-crv3", "HAC", "hac-panel" or
            "hac-groupsum".
        cov_kwds : dict, optional
            statsmodels' keywords for that type. `{"use_correction": False}` removes the small-sample factor.
        use_t : bool, optional
            Use t and F distributions; by default only when nonrobust.
        cluster : str, array_like or a list of them, optional
            The cluster variables; it implies `cov_type="cluster"`.
        """
        return self._fit_with(KClass(), cov_type, cov_kwds, use_t, cluster)


class IVLIML(IVModel):
    """Limited-information maximum likelihood, Fuller's modification of it, or any k-class estimator."""

    def fit(
        self,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        *,
        cluster: Any = None,
        fuller: float = 0,
        kappa: float | None = None,
    ) -> Any:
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
        if check_number("fuller", fuller) < 0:
            raise OptionError(f"fuller must be 0 or more; got {fuller}.")
        if kappa is not None and fuller:
            raise OptionError("fuller adjusts LIML's kappa, so it cannot be combined with kappa=. Give one.")
        estimator = KClass(None if kappa is None else check_number("kappa", kappa), float(fuller))
        return self._fit_with(estimator, cov_type, cov_kwds, use_t, cluster)
