"""What all models share: the two constructors, statsmodels' attributes, and the way to results."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, TypeVar

import numpy as np
from statsmodels.base.model import Model

from ivformula.algebra.rows import Array
from ivformula.algebra.sums_of_squares import totals
from ivformula.covariance.base import CovSpec
from ivformula.covariance.options import resolve
from ivformula.data import scope
from ivformula.data.frame import library_of
from ivformula.data.panel import Panel
from ivformula.design.arrays import from_arrays
from ivformula.design.build import build
from ivformula.design.design import Design
from ivformula.design.recipe import Options
from ivformula.errors import OptionError, UndefinedError
from ivformula.estimators.base import Estimator, KClass
from ivformula.formula.dialects import parse
from ivformula.models.data import Data
from ivformula.results.coefficients import CoefficientResults
from ivformula.results.fit import Fit
from ivformula.results.iv import IVResults
from ivformula.results.wrapper import Wrapper

M = TypeVar("M", bound="IVModel")


class IVModel(Model):
    """A linear equation with instruments.

    Parameters
    ----------
    endog : array_like
        The outcome.
    exog : array_like
        All regressors, with a column of ones for an intercept.
    instrument : array_like
        All instruments. A regressor that also stands here is exogenous.
    weights, freq_weights : array_like, optional
        As in `from_formula`.
    missing : {"raise", "drop"}
    """

    _init_keys = ()
    _default_cov_type: ClassVar[str] = "nonrobust"
    _takes_dask: ClassVar[bool] = True
    _drops_lone_levels: ClassVar[bool] = False

    def __init__(
        self,
        endog: Any,
        exog: Any,
        instrument: Any = None,
        *,
        weights: Any = None,
        freq_weights: Any = None,
        missing: str = "raise",
    ) -> None:
        options = Options(weights=weights, freq_weights=freq_weights, missing=missing)
        self._adopt(self._prepare(from_arrays(endog, exog, instrument, options)))

    @classmethod
    def from_formula(
        cls: type[M],
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        weights: Any = None,
        freq_weights: Any = None,
        missing: str = "drop",
        singletons: str = "drop",
        panel: str | Sequence[str] | None = None,
        eval_env: Any = 0,
    ) -> M:
        """Build the model from a formula such as `y ~ w1 + w2 | x ~ z`.

        Parameters
        ----------
        formula : str
        data : table
            A pandas, polars, pyarrow or Dask table, or a dict of arrays. It is never changed.
        subset : boolean mask or index labels, optional
        weights : str or array_like, optional
            Analytic weights, as in `WLS`: a column's name, or values.
        freq_weights : str or array_like, optional
            How many times each row is repeated.
        missing : {"drop", "raise"}
            What to do with rows that lack a used value. Dropped rows are counted in the summary.
        singletons : {"drop", "keep"}
            What to do with rows that are alone in a level of an absorbed effect.
        panel : (str, str) or str, optional
            The columns of unit and time, or of time alone for one series. It enables lags, leads and differences.
        eval_env : int or mapping
            Where the formula's other names come from: so many frames above the caller's, or a mapping.
        """
        parsed, names = parse(formula), scope.capture(eval_env, depth=1)
        options = Options(subset, weights, freq_weights, missing, singletons, cls._drops_lone_levels, Panel.of(panel))
        if library_of(data) not in ("dask", "dask_expr"):
            return cls._of(cls._prepare(build(formula, parsed, data, names, options)))
        if not cls._takes_dask:
            raise UndefinedError(f"{cls.__name__} needs the rows in memory and does not take a Dask DataFrame.")
        from ivformula.design.dask.partitions import build_partitioned

        return cls._of(build_partitioned(formula, parsed, data, names, options))

    @property
    def formula(self) -> str:
        if self._design.formula is None:
            raise AttributeError("This model was built from arrays and has no formula.")
        return self._design.formula

    @property
    def endog(self) -> Array | None:
        return self.data.endog

    @property
    def exog(self) -> Array | None:
        return self.data.exog

    @property
    def instrument(self) -> Array | None:
        """All instruments, the controls among them."""
        return self.data.columns(self._design.instrument_order, "instrument")

    @property
    def instrument_names(self) -> list[str]:
        return self._design.named(self._design.instrument_order)

    @property
    def weights(self) -> Array | float:
        """The analytic weights of the used rows; 1.0 without any, as in `WLS`."""
        if "weights" not in self._design.weight_names:
            return 1.0
        return np.array(self._design.system.memory("weights").weights)

    @property
    def nobs(self) -> float:
        return self._design.system.nobs

    @property
    def df_resid(self) -> float:
        return self._design.system.df_resid

    @property
    def k_constant(self) -> int:
        system = self._design.system
        return int(system.intercept or bool(system.n_absorbed) or totals(system).constant is not None)

    def predict(self, params: Any, exog: Any = None) -> Array:
        """The regressors' columns times `params`. For tables and absorbed effects, use the results' `predict`."""
        if self._design.effects:
            raise UndefinedError("The coefficients alone leave out the absorbed effects. Use the results' predict.")
        return np.asarray(self.exog if exog is None else exog) @ np.asarray(params)

    def __reduce__(self) -> tuple[Any, ...]:
        from ivformula.saving import reduce_model

        return reduce_model(self)

    @classmethod
    def _prepare(cls, design: Design) -> Design:
        """A model's own demands on the design."""
        return design

    @classmethod
    def _of(cls: type[M], design: Design, names: list[str] | None = None) -> M:
        model = cls.__new__(cls)
        model._adopt(design, names)
        return model

    def _adopt(self, design: Design, names: list[str] | None = None) -> None:
        # statsmodels' initialiser would copy the columns into one matrix and search it for a constant.
        self._design, self.data = design, Data(design, names or design.regressors)

    def _without_data(self: M) -> M:
        return self._of(self._design.without_data(), self.exog_names)

    def _fit_with(
        self,
        estimator: Estimator,
        cov_type: str | None,
        cov_kwds: Mapping[str, Any] | None,
        use_t: bool | None,
        cluster: Any,
    ) -> Any:
        spec = resolve(self._design, cov_type, cov_kwds, cluster, self._default_cov_type)
        return Wrapper(
            self._results(estimator, spec, spec.kind == "nonrobust" if use_t is None else check_switch("use_t", use_t))
        )

    def _results(self, estimator: Estimator, spec: CovSpec, use_t: bool) -> CoefficientResults:
        return IVResults(self, Fit.of(self._design, estimator, spec, use_t))

    @staticmethod
    def _least_squares(design: Design, spec: CovSpec, use_t: bool) -> Any:
        from ivformula.models.kclass import IV2SLS

        return Wrapper(IV2SLS._of(design)._results(KClass(), spec, use_t))


def check_number(option: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float | np.number) or not np.isfinite(value):
        raise OptionError(f"{option} must be a finite number; got {value!r}.")
    return float(value)


def check_switch(option: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise OptionError(f"{option} must be True or False; got {value!r}.")
    return bool(value)
