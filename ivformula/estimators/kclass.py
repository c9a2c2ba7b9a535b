"""The k-class: OLS, 2SLS, LIML and Fuller's estimator (Theil 1958; Anderson and Rubin 1949; Fuller 1977)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ivformula.algebra import linalg
from ivformula.algebra.leverage import leverage_of
from ivformula.algebra.rows import Array, Variables
from ivformula.algebra.system import System
from ivformula.covariance.base import CovSpec
from ivformula.covariance.sandwich import Covariance, Estimate, sandwich
from ivformula.covariance.scores import Meat, moment_covariance
from ivformula.errors import IdentificationError, UndefinedError, warn


@dataclass(frozen=True, eq=False)
class SecondStage:
    """The fitted regressors as U t, with U orthonormal: Q's control columns, then `directions` among the rest."""

    system: System
    directions: Array
    t: Array

    @classmethod
    def of(cls, system: System) -> SecondStage:
        r, k = system.r, system.n_controls
        t = np.zeros((system.n_regressors,) * 2)
        t[:k] = r[:k, system.regressors]
        directions = np.zeros((system.n_instruments, 0))
        if system.n_endogenous == 1:
            t[k, k] = np.linalg.norm(r[system.z, system.x])
            directions = r[system.z, system.x] / (t[k, k] or 1)
        elif system.n_endogenous:
            directions, t[k:, k:] = np.linalg.qr(r[system.z, system.x])
        return cls(system, directions, t)

    @property
    def coordinates(self) -> Array:
        """U in terms of Q."""
        k = self.system.n_controls
        coordinates = np.eye(self.system.n_exogenous, self.system.n_regressors)
        coordinates[k:, k:] = self.directions
        return coordinates

    @property
    def basis(self) -> Array:
        return self.system.span(self.coordinates)

    @property
    def loading(self) -> Array:
        """How the coefficients of the columns as given move with U'e."""
        return self.system.unshifted(linalg.invert_upper(self.t), is_change=True)

    def leverage(self, spec: CovSpec) -> Variables | None:
        return leverage_of(self.system, self.basis) if spec.leverage_power else None


def canonical_directions(system: System, columns: slice) -> tuple[Array, Array, Array]:
    """Rank combinations of some of [X, y] by how well the instruments predict them, best first.

    Returns the cosines and sines of the canonical angles, and the combinations, which have unit length net
    of the controls. Nothing here inverts the first-stage residuals' products, which may be singular.
    """
    partialled = system.r[system.n_controls :, columns]
    if partialled.shape[1] == 1:
        parts = np.array(
            [[np.linalg.norm(part)] for part in (system.r[system.z, columns], system.r[system.xy, columns])]
        )
        length = np.hypot(*parts)
        return parts[0] / length, parts[1] / length, 1 / length[None]
    basis, scale = np.linalg.qr(partialled)
    count = basis.shape[1]
    padded = np.vstack([basis[: system.n_instruments], np.zeros((count, count))])
    _, cosines, rotation = np.linalg.svd(padded, full_matrices=False)
    sines = linalg.norms(basis[system.n_instruments :] @ rotation.T)
    return cosines, sines, linalg.solve_upper(scale, rotation.T)


def fits_exactly(system: System) -> bool:
    """Whether the outcome is a combination of the regressors, up to rounding."""
    r = linalg.triangle(system.r[system.n_controls :, system.xy])
    return len(linalg.independent_columns(r, system.noise[system.xy], len(r))[0]) < len(r)


def liml_kappa(system: System, fuller: float = 0) -> float:
    kappa = 1.0
    if system.n_instruments > system.n_endogenous and not fits_exactly(system):
        cosines, sines, _ = canonical_directions(system, system.xy)
        if sines[-1] < 1e-10:
            raise UndefinedError("The instruments predict the outcome exactly, so LIML is not defined.")
        kappa += float(cosines[-1] / sines[-1]) ** 2
    return kappa - fuller / system.df_first_stage


def kclass_coefficients(system: System, kappa: float = 1) -> Array:
    return _solve(SecondStage.of(system), kappa)[0]


def kclass(system: System, spec: CovSpec, kappa: float = 1) -> Estimate:
    """Fit the k-class. Its bread is its own; the scores are those of 2SLS, at its own residuals."""
    stage = SecondStage.of(system)
    coefficients, curvature = _solve(stage, kappa)
    loading, residual = stage.loading, system.residual(coefficients)
    if kappa != 1:
        loading = np.linalg.solve(curvature, loading.T).T
    factor = spec.factor(system.nobs, system.n_regressors)
    if spec.kind != "nonrobust":
        meat = moment_covariance(system, spec, stage.basis, residual, stage.leverage(spec))
    elif kappa <= 1 or np.linalg.eigvalsh(curvature)[0] > 0:
        variance = curvature * (np.sum((system.r @ residual) ** 2) / system.nobs)
        meat = Meat(variance, variance)
    else:
        note = f"kappa = {kappa:.6g} is so large that the k-class has no nonrobust covariance. Lower it."
        warn(note)
        return Estimate(coefficients, Covariance(loading, curvature, np.ones(len(loading), bool), note))
    return Estimate(coefficients, sandwich(loading, meat, spec, factor), curvature)


def _solve(stage: SecondStage, kappa: float) -> tuple[Array, Array]:
    """The coefficients, and C such that X'(I - kappa M)X = t'Ct."""
    system, k = stage.system, stage.system.n_controls
    target = np.concatenate([system.r[:k, -1], stage.directions.T @ system.r[system.z, -1]])
    curvature = np.eye(system.n_regressors)
    if not np.all(np.diag(stage.t)):
        raise IdentificationError("The instruments do not predict the endogenous regressors.")
    if kappa != 1 and system.n_endogenous:
        unexplained = linalg.solve_upper(stage.t[k:, k:], system.r[system.xy, system.x].T, transposed=True)
        curvature[k:, k:] += (1 - kappa) * unexplained @ unexplained.T
        target[k:] += (1 - kappa) * unexplained @ system.r[system.xy, -1]
        target[k:] = np.linalg.solve(curvature[k:, k:], target[k:])
    return linalg.solve_upper(stage.t, target), curvature
