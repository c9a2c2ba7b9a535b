"""Linear GMM: one-step, two-step and iterated (Hansen 1982).

The controls' moments are exactly identified, so only the excluded instruments' block of S is inverted.
That gives the textbook estimator wherever it exists, and keeps it where the whole S is singular.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ivformula.algebra import linalg
from ivformula.algebra.rows import Array, Block, Variables
from ivformula.algebra.system import System
from ivformula.covariance.base import CovSpec
from ivformula.covariance.sandwich import Estimate, sandwich
from ivformula.covariance.scores import Meat, Scores, correlated_sum, moment_covariance, score_covariance
from ivformula.errors import ConvergenceWarning, UndefinedError, counted, warn
from ivformula.estimators.kclass import SecondStage, kclass_coefficients


@dataclass(frozen=True, eq=False)
class Moments:
    """The moment conditions Q'e of one system under one covariance type."""

    stage: SecondStage
    spec: CovSpec
    center: bool
    leverage: Variables | None

    @classmethod
    def of(cls, system: System, spec: CovSpec, center: bool) -> Moments:
        stage = SecondStage.of(system)
        return cls(stage, spec, center, stage.leverage(spec))

    @property
    def system(self) -> System:
        return self.stage.system

    def scores(self, basis: Array, residuals: Array, offsets: Array | None = None) -> Scores:
        system = self.system
        basis, residuals = basis.reshape(len(system.r), -1), residuals.reshape(len(system.r), -1)
        mean = ((system.r @ residuals).T @ (system.r @ basis)).ravel() / system.nobs if self.center else None
        variables = system.variables(basis), system.variables(residuals, offsets)
        return Scores(*variables, len(variables[0]), len(variables[1]), self.leverage, mean)

    def covariance(self, residuals: Array, offsets: Array | None = None, basis: Array | None = None) -> Meat:
        basis = self.system.orthonormal(slice(None)) if basis is None else basis
        if self.spec.kind == "nonrobust":
            return moment_covariance(self.system, self.spec, basis, residuals)
        return score_covariance(self.system.columns, self.spec, self.scores(basis, residuals, offsets))

    def whitener(self, variance: Array) -> Array:
        whitener = linalg.whitener(variance)
        if whitener is None:
            groups = f" and {counted(min(self.spec.n_groups), 'group')}" if self.spec.n_groups else ""
            raise UndefinedError(
                f"The covariance of the moments has no inverse, with {counted(len(variance), 'moment')}{groups}, "
                "so GMM has no efficient weight. Use fewer instruments, another covariance type, or IV2SLS."
            )
        return whitener

    def efficient(self, meat: Meat) -> tuple[Array, Array]:
        """The map from Q'y to the coefficients under the weight S^-1, and the whitener of the excluded block."""
        system, variance = self.system, meat.plain
        w, z, k = system.w, system.z, system.n_controls
        whitener = self.whitener(variance[z, z])
        basis, scale = np.linalg.qr(whitener @ system.r[z, system.x])
        solver = np.eye(system.n_regressors, system.n_exogenous)
        solver[k:, z] = linalg.solve_upper(scale, basis.T @ whitener)
        unexplained = whitener - basis @ (basis.T @ whitener)
        solver[w, z] = -system.r[w, system.x] @ solver[k:, z] - variance[w, z] @ whitener.T @ unexplained
        solver[w] = linalg.solve_upper(system.r[w, w], solver[w])
        return solver, whitener

    def finish(self, coefficients: Array, solver: Array, meat: Meat, offsets: Array | None = None) -> Estimate:
        factor = self.spec.factor(self.system.nobs, self.system.n_regressors)
        meat = meat.transformed(self.stage.t @ solver)
        return Estimate(coefficients, sandwich(self.stage.loading, meat, self.spec, factor), offsets=offsets)


def gmm(
    system: System,
    spec: CovSpec,
    *,
    steps: int,
    tol: float | None = None,
    center: bool = False,
    weight_root: Array | None = None,
) -> Estimate:
    """Reweight `steps` times, or until no coefficient moves `tol` standard errors, from 2SLS or a given weight.

    `weight_root` is a square root of that weight, for the instruments as they were given.
    """
    moments, target = Moments.of(system, spec, center), system.r[: system.n_exogenous, -1]
    solver = _first_solver(moments, weight_root)
    coefficients = kclass_coefficients(system) if weight_root is None else solver @ target
    if not steps:
        return moments.finish(coefficients, solver, moments.covariance(system.residual(coefficients)))

    offsets, change, step = None, np.inf, 0
    while step < steps and change > (tol or 0):
        residual = system.residual(coefficients)
        meat = moments.covariance(residual, offsets)
        solver, whitener = moments.efficient(meat)
        previous, coefficients = coefficients, solver @ target
        whitened = whitener @ system.r[system.z] @ system.residual(coefficients)
        offsets = _effect_offsets(moments, residual, offsets, whitener.T @ whitened)
        change = np.max(np.abs(moments.stage.t @ (coefficients - previous))) / np.sqrt(np.diag(meat.plain).max())
        step += 1
    converged = tol is None or change <= tol
    if not converged:
        message = f"Iterated GMM did not converge in {counted(steps, 'iteration')}. Raise maxiter, or use two-step."
        warn(message, ConvergenceWarning)
    details = {"j": float(whitened @ whitened), "iterations": step, "converged": converged}
    return replace(moments.finish(coefficients, solver, meat, offsets), details=details)


def _first_solver(moments: Moments, weight_root: Array | None) -> Array:
    system, size = moments.system, moments.system.n_exogenous
    if weight_root is None:
        return linalg.solve_upper(moments.stage.t, moments.stage.coordinates.T)
    as_given = system.r[:size, :size].copy()
    if system.intercept:
        as_given[0] += system.r[0, 0] * system.shift[:size]
    root = weight_root @ as_given.T
    basis, scale = np.linalg.qr(root @ system.r[:size, system.regressors])
    return linalg.solve_upper(scale, basis.T @ root)


def _effect_offsets(moments: Moments, residual: Array, offsets: Array | None, multipliers: Array) -> Array | None:
    """What the weighting leaves of the absorbed effects in the new residuals, as it would of their dummies.

    The dummies' moments D'e equal S_dz S_zz^-1 Z'e at the estimate, not zero.
    """
    system, spec = moments.system, moments.spec
    columns = system.columns if spec.kind != "nonrobust" else None
    if columns is None or not columns.rows.effects or (len(spec.groupings) == 1 and all(spec.nested or [False])):
        return None
    score = moments.scores(system.orthonormal(system.z) @ multipliers, residual, offsets)
    tied = correlated_sum(columns, spec, score)

    # Centring takes the dummies' own mean moments, times the sum of the tied scores, out of S_dz.
    share = 0.0
    if moments.center:
        share = (
            columns.rows.scan(lambda blocks: sum(tied(b).sum() for b in blocks), groups=spec.groupings) / system.nobs
        )

    def products(block: Block) -> Array:
        return score.weighted_residuals(block, spec)[0] * tied(block) - share * block.weigh(score.residuals(block))

    return columns.effects_of(products, 1, spec.groupings)
