"""The test of Anderson and Rubin (1949): at the true coefficients, the instruments do not predict y - Xb.

The statistic is the F of that regression under the fit's covariance, whatever the instruments' strength. Under
CR2 it is the HTZ test, which rejects nothing where the clusters are too few for the instruments.
"""

import numpy as np
from scipy import linalg, optimize, special

from ivformula.algebra.linalg import triangle
from ivformula.algebra.rows import Array
from ivformula.inference.hypothesis import HypothesisTest, f_test
from ivformula.inference.reduced_form import ReducedForm
from ivformula.inference.weak import inversion

_MAX_EIGENPROBLEM = 250


def ar_test(form: ReducedForm, values: Array, null: str) -> HypothesisTest:
    """The joint test of all endogenous coefficients, F(instruments, df)."""
    form.check_errors()
    direction = form.unit_direction(values)
    if not form.f_scale > 0:
        return _powerless("Anderson-Rubin test", null, form)
    if form.spec.may_be_indefinite:
        variance = np.einsum("i,iajb,j->ab", direction, form.semidefinite_joint, direction)
        wald = float(np.sum((form.whitener(variance) @ form.coefficients @ direction) ** 2))
    else:
        wald = form.wald(direction)
    return f_test("Anderson-Rubin test", null, wald * form.f_scale, form.n_instruments, form.df_denom)


def subvector_test(form: ReducedForm, j: int, value: float, null: str) -> HypothesisTest:
    """Test one coefficient by the least AR statistic over the others.

    If nonrobust, it is bounded by F(instruments - regressors + 1, df) (Guggenberger, Kleibergen, Mavroeidis
    and Chen 2012). That fails under general heteroskedasticity, where the joint test's F(instruments, df) is
    kept: the projection method (Dufour and Taamouti 2005), which is conservative.
    """
    form.check_errors()
    angle = inversion.angle_of(form, value, j)
    name = "Subvector Anderson-Rubin test" if form.is_classical else "Projected Anderson-Rubin test"
    if not form.f_scale > 0:
        return _powerless(name, null, form)
    return f_test(name, null, _least_wald(form, j, angle) * form.f_scale, _df(form), form.df_denom)


def ar_set(form: ReducedForm, alpha: float, j: int) -> inversion.Intervals:
    """The values of coefficient j that the test, or its subvector form, accepts."""
    form.check_errors()
    if not form.f_scale > 0:
        return [inversion.EVERYTHING]
    critical = _df(form) / form.f_scale * float(special.fdtri(_df(form), form.df_denom, 1 - alpha))
    if form.is_classical:
        found = _classical_set(form, critical, j)
    elif form.n_endogenous > 1:
        found = inversion.accepted_set(
            lambda angles: critical - np.array([_least_wald(form, j, angle) for angle in angles]),
            inversion.covering_angles(form, 45, j),
            tolerance=1e-12,
        )
    else:
        found = inversion.accepted_set(
            lambda angles: critical - walds_at(form, angles), boundary_angles(form, critical), smooth=False
        )
    return inversion.to_coefficients(form, found, j)


def walds_at(form: ReducedForm, angles: Array) -> Array:
    joint, walds = form.semidefinite_joint, np.empty(len(angles))
    for i, direction in enumerate(inversion.directions_at(angles)):
        walds[i] = _wald_and_gradient(direction, form.coefficients, joint)[0]
    return walds


def boundary_angles(form: ReducedForm, critical: float) -> Array:
    """Angles that separate all points where the AR form equals `critical`.

    Those make c V(t) - g(t) g(t)' singular, a quadratic eigenvalue problem.
    """
    size = form.n_instruments
    if size > _MAX_EIGENPROBLEM:
        return inversion.covering_angles(form, 90)
    blocks = critical * form.semidefinite_joint - np.multiply.outer(form.coefficients.T, form.coefficients.T)
    blocks /= np.abs(blocks).max()
    zero, identity = np.zeros((size, size)), np.eye(size)
    left = np.block([[zero, identity], [-blocks[1, :, 1], blocks[0, :, 1] + blocks[1, :, 0]]])
    values = linalg.eigvals(left, np.block([[identity, zero], [zero, blocks[0, :, 0]]]))
    angles = np.unique([0, -np.pi / 2, np.pi / 2, *np.arctan(values[np.isfinite(values)].real)])
    return (angles[1:] + angles[:-1]) / 2


def _powerless(name: str, null: str, form: ReducedForm) -> HypothesisTest:
    return HypothesisTest(name, null, 0.0, 1.0, "F", form.n_instruments, 0.0)


def _df(form: ReducedForm) -> int:
    return form.n_instruments - (form.n_endogenous - 1) * form.is_classical


def _classical_set(form: ReducedForm, critical: float, j: int) -> inversion.Intervals:
    matrix = form.coefficients.T @ form.coefficients - critical * form.error_variance
    own, others = np.array([j, form.n_endogenous]), np.delete(np.arange(form.n_endogenous), j)
    nuisance, mixed = matrix[np.ix_(others, others)], matrix[np.ix_(others, own)]
    if np.linalg.eigvalsh(nuisance).min(initial=1) <= 0:
        return [inversion.EVERYTHING]
    return inversion.quadratic_set(matrix[np.ix_(own, own)] - mixed.T @ np.linalg.solve(nuisance, mixed))


def _least_wald(form: ReducedForm, j: int, angle: float) -> float:
    """Minimise over the other coefficients: exactly if nonrobust, else from several starting points."""
    span = np.eye(form.n_endogenous + 1, form.n_endogenous)
    span[[j, -1], j] = inversion.directions_at(np.array(angle))
    span = span @ linalg.inv(triangle(np.vstack([form.coefficients, form.residual_root]) @ span))
    coefficients = form.coefficients @ span
    axes = np.linalg.svd(coefficients, full_matrices=False)[2]
    if form.is_classical:
        return form.wald(span @ axes[-1])
    joint = np.einsum("ik,iajb,jl->kalb", span, form.semidefinite_joint, span, optimize=True)
    trials = np.vstack([axes, np.random.default_rng(0).normal(size=(12 * len(axes), len(axes))) @ axes])
    starts = sorted(trials, key=lambda trial: _wald_and_gradient(trial, coefficients, joint)[0])[:3]
    return min(
        optimize.minimize(_wald_and_gradient, x / np.linalg.norm(x), (coefficients, joint), "BFGS", jac=True).fun
        for x in (axes[-1], *starts)
    )


def _wald_and_gradient(direction: Array, coefficients: Array, joint: Array) -> tuple[float, Array]:
    mixed = np.tensordot(joint, direction, (2, 0))
    variance, moments = np.tensordot(direction, mixed, 1), coefficients @ direction
    # A direction that the instruments predict exactly has no variance; the ridge keeps it finite and huge.
    variance[np.diag_indices(len(variance))] += 1e-15 * np.abs(joint[-1, 0, -1, 0]) * (direction @ direction)
    weighted = np.linalg.solve(variance, moments)
    return float(moments @ weighted), 2 * (weighted @ coefficients - mixed @ weighted @ weighted)
