"""Everything that a fit found, as one immutable value."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ivformula.algebra.rows import Array
from ivformula.covariance.base import CovSpec
from ivformula.covariance.sandwich import Covariance
from ivformula.design.design import Design
from ivformula.estimators.base import Estimate, Estimator


@dataclass(frozen=True, eq=False)
class Fit:
    """`names`, `params` and `covariance` are in the order of the results; `estimate` is in the system's."""

    design: Design
    estimator: Estimator
    spec: CovSpec
    use_t: bool
    estimate: Estimate
    names: tuple[str, ...]
    params: Array
    covariance: Covariance
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, design: Design, estimator: Estimator, spec: CovSpec, use_t: bool, added: tuple[str, ...] = ()) -> Fit:
        """Estimate. `added` names the coefficients that an estimator has beyond the regressors'."""
        system = design.system
        estimate, k = estimator.fit(system, spec), system.n_regressors
        params = np.append(system.unshifted(estimate.coefficients[:k]), estimate.coefficients[k:])
        covariance = estimate.covariance
        if design.given_exog is not None:
            order = np.append(design.order, np.arange(k, len(params)))
            params, covariance = params[order], covariance.reordered(order)
        return cls(design, estimator, spec, use_t, estimate, (*design.regressors, *added), params, covariance)

    @property
    def errors(self) -> Array:
        return np.sqrt(np.diag(self.covariance.matrix))

    @property
    def ratios(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.params / self.errors

    @property
    def slopes(self) -> Array:
        """The endogenous regressors' coefficients."""
        system = self.design.system
        return self.estimate.coefficients[system.n_controls : system.n_regressors]

    @property
    def residual(self) -> Array:
        system = self.design.system
        return system.residual(self.estimate.coefficients[: system.n_regressors])

    def without_data(self) -> Fit:
        return replace(self, design=self.design.without_data(), spec=self.spec.without_rows())
