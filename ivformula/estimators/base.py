"""Each estimator with its options, as a value that can be applied to any system and any covariance."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ivformula.algebra.rows import Array
from ivformula.algebra.system import System
from ivformula.covariance.base import CovSpec
from ivformula.covariance.sandwich import Estimate
from ivformula.errors import OptionError
from ivformula.estimators.control import control_function, control_regression
from ivformula.estimators.cue import cue
from ivformula.estimators.gmm import gmm
from ivformula.estimators.jive import jive, jive_coefficients
from ivformula.estimators.kclass import kclass, kclass_coefficients, liml_kappa
from ivformula.estimators.leave_out import cluster_jackknife
from ivformula.estimators.many import bekker

_MANY_INSTRUMENT_USES = {"bekker": "IVLIML without kappa=", "cshnw": "IVJIVE"}


class Estimator:
    """`needs_rows` is False where the coefficients follow from the triangular factor alone."""

    needs_rows: ClassVar[bool] = True

    @property
    def title(self) -> str:
        raise NotImplementedError

    @property
    def many_instrument_type(self) -> str | None:
        return None

    def fit(self, system: System, spec: CovSpec) -> Estimate:
        if spec.kind in _MANY_INSTRUMENT_USES and spec.kind != self.many_instrument_type:
            raise OptionError(
                f"cov_type={spec.kind!r} is not valid for {self.title}. Use {_MANY_INSTRUMENT_USES[spec.kind]}."
            )
        if spec.kind != "cluster-crv3":
            return self._fit(system, spec)
        plain = replace(spec, kind="cluster")
        estimate = self._fit(system, plain)
        covariance = cluster_jackknife(
            system, spec, estimate.coefficients, lambda part: self.coefficients(part, plain), needs_rows=self.needs_rows
        )
        return replace(estimate, covariance=covariance)

    def coefficients(self, system: System, spec: CovSpec) -> Array:
        return self._fit(system, spec).coefficients

    def _fit(self, system: System, spec: CovSpec) -> Estimate:
        raise NotImplementedError


@dataclass(frozen=True)
class KClass(Estimator):
    """A fixed `kappa`, or with None LIML's, less Fuller's adjustment."""

    kappa: float | None = 1.0
    fuller: float = 0.0
    needs_rows: ClassVar[bool] = False

    @property
    def title(self) -> str:
        if self.kappa is None:
            return f"Fuller({self.fuller:g})" if self.fuller else "LIML"
        return "2SLS" if self.kappa == 1 else "k-class"

    @property
    def many_instrument_type(self) -> str | None:
        return "bekker" if self.kappa is None else None

    def kappa_for(self, system: System) -> float:
        return liml_kappa(system, self.fuller) if self.kappa is None else self.kappa

    def coefficients(self, system: System, spec: CovSpec) -> Array:
        return kclass_coefficients(system, self.kappa_for(system))

    def _fit(self, system: System, spec: CovSpec) -> Estimate:
        kappa = self.kappa_for(system)
        estimate = replace(kclass(system, spec.conventional(), kappa), details={"kappa": kappa})
        if spec.kind == "bekker":
            return replace(estimate, covariance=bekker(system, spec, estimate.coefficients))
        return estimate


@dataclass(frozen=True)
class LocalEffect(KClass):
    """How `LATE` treats covariates: "wald" and "saturated" are 2SLS, while "kappa" reweights the rows."""

    method: str = "wald"

    @property
    def title(self) -> str:
        return f"LATE ({'Wald' if self.method == 'wald' else self.method})"


@dataclass(frozen=True, eq=False)
class GMM(Estimator):
    """`weight_root` is a square root of the user's weight, in the order of the system's exogenous columns."""

    method: str
    center: bool
    maxiter: int
    tol: float
    weight_root: Array | None = None

    @property
    def title(self) -> str:
        return "GMM (CUE)" if self.method == "cue" else f"GMM ({self.method})"

    @property
    def is_plain_two_step(self) -> bool:
        return self.method == "two-step" and not self.center and self.weight_root is None

    def _fit(self, system: System, spec: CovSpec) -> Estimate:
        if self.center and spec.kind == "nonrobust":
            raise OptionError("center=True has no effect on the nonrobust weight. Drop it, or use a robust type.")
        if system.n_instruments == system.n_endogenous:
            # Exactly identified: the moments are zero under any weight.
            return replace(kclass(system, spec), details={"iterations": 0, "converged": True})
        if self.method == "cue":
            return cue(system, spec, maxiter=self.maxiter, tol=self.tol, center=self.center)
        if self.weight_root is not None and len(self.weight_root) != system.n_exogenous:
            raise OptionError("Leaving rows out makes an instrument collinear, so weight_matrix no longer applies.")
        steps, tol = {"one-step": (0, None), "two-step": (1, None)}.get(self.method, (self.maxiter, self.tol))
        return gmm(system, spec, steps=steps, tol=tol, center=self.center, weight_root=self.weight_root)


@dataclass(frozen=True)
class JIVE(Estimator):
    method: str

    @property
    def title(self) -> str:
        return self.method.upper()

    @property
    def many_instrument_type(self) -> str | None:
        return "cshnw"

    def coefficients(self, system: System, spec: CovSpec) -> Array:
        return jive_coefficients(system, spec, self.method).coefficients

    def _fit(self, system: System, spec: CovSpec) -> Estimate:
        if len(spec.groupings) > 1 or spec.kernel is not None:
            raise OptionError(
                "The jackknife leaves out rows or one-way clusters. Under serial or multiway dependence a row's "
                "neighbours would bring the bias back; cluster by one variable, or use IVLIML."
            )
        return jive(system, spec, self.method) if system.n_endogenous else kclass(system, spec.conventional())


@dataclass(frozen=True)
class TwoStep(Estimator):
    """The control function."""

    heterogeneous: bool

    @property
    def title(self) -> str:
        return "Control function"

    def coefficients(self, system: System, spec: CovSpec) -> Array:
        return kclass_coefficients(control_regression(system, self.heterogeneous)[0])

    def _fit(self, system: System, spec: CovSpec) -> Estimate:
        return control_function(system, spec, self.heterogeneous)


def least_squares_wald(system: System, spec: CovSpec, n_tested: int) -> float | None:
    """The chi-squared form that the last coefficients of an OLS system are zero."""
    estimate = KClass().fit(system, spec)
    contrasts = np.eye(n_tested, system.n_regressors, system.n_regressors - n_tested)
    return estimate.covariance.wald(contrasts, estimate.coefficients[-n_tested:])
