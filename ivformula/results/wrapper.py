"""The object that `fit` returns: results with pandas labels on their arrays."""

from typing import Any, ClassVar

from statsmodels.base.model import LikelihoodResultsWrapper

from ivformula.results import overview


class Wrapper(LikelihoodResultsWrapper):
    """One wrapper serves every kind of results."""

    _wrap_attrs: ClassVar[dict[str, str]] = {
        **dict.fromkeys(("params", "bse", "tvalues", "pvalues"), "columns"),
        **dict.fromkeys(("resid", "wresid", "fittedvalues"), "rows"),
        "normalized_cov_params": "cov",
    }

    def conf_int(self, alpha: float = 0.05) -> Any:
        return self.model.data.wrap_output(self._results.conf_int(alpha), "columns")

    def cov_params(
        self, r_matrix: Any = None, column: Any = None, scale: Any = None, cov_p: Any = None, other: Any = None
    ) -> Any:
        matrix = self._results.cov_params(r_matrix, column, scale, cov_p, other)
        return self.model.data.wrap_output(matrix, "cov") if r_matrix is None and column is None else matrix

    def save(self, fname: Any, remove_data: bool = False) -> None:
        self._results.save(fname, remove_data)

    def __setattr__(self, name: str, value: Any) -> None:
        # Set on the wrapper alone, use_t would show as changed and change nothing.
        if name == "use_t":
            self._results.use_t = value
        else:
            super().__setattr__(name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        from ivformula.saving import reduce_results

        return reduce_results(self._results, wrapped=True)

    def __repr__(self) -> str:
        fit = self._results._fit
        return f"<{overview.title_of(fit)} results for {fit.design.outcome}; see .summary()>"
