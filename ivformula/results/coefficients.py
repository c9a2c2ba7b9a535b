"""What every result has: coefficients, their covariance, tests on them, a summary, and saving."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.iolib.smpickle import save_pickle

from ivformula.algebra.rows import Array
from ivformula.covariance import options
from ivformula.errors import OptionError, check_alpha
from ivformula.report.summary import Summary, Summary2
from ivformula.results import constraints, overview
from ivformula.results.fit import Fit
from ivformula.results.wrapper import Wrapper

T = TypeVar("T")


class CoefficientResults(LikelihoodModelResults):
    """Estimates and inference on them, under statsmodels' names."""

    def __init__(self, model: Any, fit: Fit, memory: Mapping[str, Any] | None = None) -> None:
        # statsmodels' initialiser would set attributes that are computed on demand here.
        self.model, self.params, self._fit, self._use_t = model, fit.params.copy(), fit, fit.use_t
        self._memory = dict(memory or {})

    @property
    def nobs(self) -> float:
        """The number of rows used; with frequency weights, their sum."""
        return self._fit.design.system.nobs

    @property
    def df_resid(self) -> float:
        return self._fit.design.system.df_resid

    @property
    def df_resid_inference(self) -> float:
        """The degrees of freedom of t and F: under clustering, one less than the fewest clusters."""
        return self._fit.spec.df_inference or self.df_resid

    @property
    def cov_type(self) -> str:
        return self._fit.spec.kind

    @property
    def cov_kwds(self) -> dict[str, Any]:
        spec = self._fit.spec
        lags = {} if spec.kernel is None else {"maxlags": len(spec.kernel) - 1}
        described = f"Standard errors: {overview.describe_covariance(spec)}."
        return {"description": described, "use_t": self.use_t, "use_correction": bool(spec.correction), **lags}

    @property
    def n_groups(self) -> int | tuple[int, ...]:
        """The number of clusters, or one for each cluster variable."""
        counts = self._fit.spec.n_groups
        if not counts:
            raise AttributeError(f"cov_type={self.cov_type!r} has no groups.")
        return counts[0] if len(counts) == 1 else counts

    @property
    def cov_params_default(self) -> Array:
        return self._fit.covariance.matrix.copy()

    @property
    def normalized_cov_params(self) -> Array | None:
        """(X'(I - kappa M)X)^-1 for the k-class, and otherwise None."""
        bread, loading = self._fit.estimate.bread, self._fit.covariance.loading
        return None if bread is None or self.cov_type in ("bekker", "cluster-crv3") else loading @ bread @ loading.T

    @property
    def bse(self) -> Array:
        return np.sqrt(np.diag(self._fit.covariance.matrix))

    @property
    def tvalues(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.params / self.bse

    @property
    def pvalues(self) -> Array:
        tails = -np.abs(self.tvalues)
        return 2 * (special.stdtr(self.df_resid_inference, tails) if self.use_t else special.ndtr(tails))

    @property
    def llf(self) -> float:
        raise AttributeError("An instrumental-variables fit has no log-likelihood.")

    @property
    def predict(self) -> Any:
        raise AttributeError("These results estimate an effect and have no model of the outcome to predict with.")

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Wald intervals. They can fail badly under weak instruments: see `weak_iv_conf_set`."""
        check_alpha(alpha)
        return super().conf_int(alpha)

    def cov_params(
        self, r_matrix: Any = None, column: Any = None, scale: float | None = None, cov_p: Any = None, other: Any = None
    ) -> Array:
        """The covariance of the coefficients, or of the combinations `r_matrix` of them."""
        if scale is not None:
            if self.cov_type != "nonrobust" or self.normalized_cov_params is None or cov_p is not None:
                raise OptionError("scale applies to the nonrobust covariance of the k-class only.")
            cov_p = self.normalized_cov_params * scale
        return super().cov_params(r_matrix, column, None, cov_p, other)

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test each linear constraint by itself, as in `t_test("educ = 0.1")`."""
        covariance = self._fit.covariance if cov_p is None else constraints.given_covariance(cov_p)
        r, q = constraints.constraints(r_matrix, self.model.exog_names)
        return constraints.t_test(
            self.params, covariance, r, q, self.use_t if use_t is None else use_t, self.df_resid_inference
        )

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test linear constraints jointly: F if `use_f` or, by default, `use_t`; otherwise chi-squared."""
        r, q = constraints.constraints(r_matrix, self.model.exog_names)
        if invcov is None:
            covariance = self._fit.covariance if cov_p is None else constraints.given_covariance(cov_p)
            wald, count = constraints.wald_form(self.params, covariance, r, q, self._fit)
        else:
            gaps = r @ self.params - q
            wald, count = float(gaps @ np.asarray(invcov) @ gaps), len(r)
        use_f = self.use_t if use_f is None else use_f
        return constraints.wald_results(wald, df_constraints or count, use_f, self.df_resid_inference, scalar)

    def wald_test_terms(
        self, skip_single: bool = False, extra_constraints: Any = None, combine_terms: Any = None, scalar: bool = True
    ) -> Any:
        """Test that each term's coefficients are all zero."""
        return constraints.wald_test_terms(
            self, self._fit, skip_single, extra_constraints or [], combine_terms or [], scalar
        )

    def t_test_pairwise(
        self, term_name: str, method: Any = "hs", alpha: float = 0.05, factor_labels: Any = None
    ) -> Any:
        """Compare every pair of a factor's levels, with p values adjusted for their number."""
        return constraints.t_test_pairwise(self, self._fit, term_name, method, alpha, factor_labels)

    def with_covariance(
        self,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        *,
        cluster: Any = None,
    ) -> Any:
        """New results, equal to those of `fit` with these arguments and the same estimator.

        The estimates change where they depend on the covariance: GMM's weight, and what the jackknife leaves out.
        """
        return self.model._fit_with(self._fit.estimator, cov_type, cov_kwds, use_t, cluster)

    def get_robustcov_results(self, cov_type: str = "HC1", use_t: bool | None = None, **kwds: Any) -> Any:
        """`with_covariance` under statsmodels' name, where `use_t` stays as it is unless given."""
        return self.with_covariance(cov_type, kwds, self.use_t if use_t is None else use_t)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """The columns `term`, `estimate`, `std_error`, `statistic`, `p_value`, `conf_low`, `conf_high`."""
        columns = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
        values = np.column_stack([self.params, self.bse, self.tvalues, self.pvalues, self.conf_int(alpha)])
        return pd.DataFrame(values, pd.Index(self.model.exog_names, name="term"), columns).reset_index()

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        diagnostics: bool = True,
    ) -> Summary:
        """The fit as text, with `as_latex()`, `as_html()` and `as_csv()`.

        `diagnostics=False` leaves out the block on the instruments, and the passes over the data that it costs.
        """
        page = self._page(alpha, diagnostics)
        return Summary(page.tables(self, self._fit, yname, xname, title, alpha), page.notes)

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
        *,
        diagnostics: bool = True,
    ) -> Summary2:
        """The summary with its tables as DataFrames."""
        page = self._page(alpha, diagnostics)
        tables = page.tables(self, self._fit, yname, xname, title, alpha)
        return Summary2(tables, overview.coefficient_frame(self, xname, alpha), page.notes, float_format)

    def remove_data(self) -> None:
        """Let go of everything with a value for each row. Tests, `summary()` and `predict` on new rows remain.

        Other results of the same model keep their data.
        """
        stripped = self._without_data()
        self.__dict__.clear()
        self.__dict__.update(stripped.__dict__)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Pickle the results to a path or an open file. They stay as they are, even with `remove_data`."""
        save_pickle(Wrapper(self._without_data() if remove_data else self), fname)

    def __reduce__(self) -> tuple[Any, ...]:
        from ivformula.saving import reduce_results

        return reduce_results(self, wrapped=False)

    def _get_robustcov_results(self, *args: Any, **kwargs: Any) -> None:
        raise NotImplementedError("statsmodels' generic covariances do not hold for IV. Use with_covariance.")

    def _page(self, alpha: float, diagnostics: bool) -> overview.Page:
        check_alpha(alpha)
        return overview.Page.of(self._fit)

    def _remember(self, key: str, compute: Callable[[], T]) -> T:
        """A small value that needs the rows, kept so that it outlives them."""
        if key not in self._memory:
            self._memory[key] = compute()
        return self._memory[key]

    def _remember_all(self) -> None:
        self._page(0.05, diagnostics=True)

    def _without_data(self) -> CoefficientResults:
        self._remember_all()
        stripped = type(self)(self.model._without_data(), self._fit.without_data(), self._memory)
        stripped.use_t = self.use_t
        return stripped

    def _cluster_labels(self, cluster: Any) -> Any:
        variables = options.cluster_variables(self._fit.design, cluster)
        if len(variables) > 1:
            raise OptionError("Give one cluster variable.")
        return self._fit.design.rows.groupings([variables])[0]
