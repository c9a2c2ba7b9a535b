"""Tests that the instruments are uncorrelated with the error."""

from collections.abc import Sequence
from typing import Literal, get_args

import numpy as np

from ivformula.algebra.rows import Array
from ivformula.errors import UndefinedError, check_choice, counted, listing
from ivformula.inference.hypothesis import HypothesisTest, chi2_test
from ivformula.inference.reduced_form import ReducedForm

Method = Literal["sargan", "basmann", "hansen"]

_NULL = "all instruments are uncorrelated with the error"


def overid_test(form: ReducedForm, method: Method | None, slopes: Array, gmm_j: float | None) -> HypothesisTest:
    """Test the overidentifying restrictions at the residuals of `slopes`; `gmm_j` is efficient GMM's own J.

    Sargan (1958) is n times the residuals' R2 on the instruments, Basmann (1960) its Wald form, and Hansen's
    (1982) J the efficient GMM objective. Each is chi2(instruments - regressors).
    """
    method = ("sargan" if form.is_classical else "hansen") if method is None else method
    check_choice("method", method, get_args(Method))
    df = form.n_instruments - form.n_endogenous
    if not df:
        raise UndefinedError("The model is exactly identified (just-identified), so there is nothing to test.")
    if method != "hansen" and not form.is_classical:
        raise UndefinedError(
            f"{method.title()}'s test assumes homoskedastic, independent errors, and this fit has cov_type="
            f"{form.spec.kind!r}. Use method='hansen', or with_covariance('nonrobust') first."
        )
    form.check_errors()
    direction = form.direction(slopes)
    if method == "basmann":
        ratio = np.sum((form.coefficients @ direction) ** 2) / np.sum((form.residual_root @ direction) ** 2)
        return chi2_test("Basmann test", _NULL, ratio * form.system.df_first_stage, df)
    if form.is_classical:
        name = "Sargan test" if method == "sargan" else "Hansen J test"
        return chi2_test(name, _NULL, form.wald(direction, restricted=True), df)
    if gmm_j is None or form.spec.is_clustered:
        whitener = form.whitener(form.variance(direction, restricted=True))
        gmm_j = minimised_j(whitener @ form.coefficients) if gmm_j is None else gmm_j
    return chi2_test("Hansen J test", _NULL, gmm_j, df)


def orthogonality_test(form: ReducedForm, suspects: Sequence[int], names: Sequence[str]) -> HypothesisTest:
    """Test that some instruments are valid, given that the rest are (Eichenbaum, Hansen and Singleton 1988).

    The statistic is the difference of two J values that share the larger set's S, chi2(tested instruments).
    """
    system = form.system
    trusted = np.delete(system.r[system.z, system.z], list(suspects), axis=1)
    basis = np.linalg.qr(trusted)[0]
    if np.linalg.matrix_rank(basis.T @ form.coefficients[:, :-1], tol=1e-11) < form.n_endogenous:
        raise UndefinedError(
            f"Without {listing(names)}, {counted(trusted.shape[1], 'instrument')} cannot identify "
            f"{counted(form.n_endogenous, 'endogenous regressor')}, so there is nothing to test against."
        )
    form.check_errors()
    variance = form.variance(form.direction(form.estimate), restricted=True)
    statistic = difference_in_j(form, form.coefficients, variance, basis)
    null = f"{listing(names)}: uncorrelated with the error, given that the other instruments are"
    return chi2_test("Difference-in-J test", null, statistic, len(suspects))


def difference_in_j(form: ReducedForm, moments: Array, variance: Array, trusted: Array) -> float:
    """J on all moments, less J on the `trusted` combinations of them."""
    larger = minimised_j(form.whitener(variance) @ moments)
    smaller = minimised_j(form.whitener(trusted.T @ variance @ trusted) @ trusted.T @ moments)
    return max(larger - smaller, 0.0)


def minimised_j(whitened: Array) -> float:
    """The least that the slopes can make of the whitened moments of [X, e]."""
    basis = np.linalg.qr(whitened[:, :-1])[0]
    return float(np.sum((whitened[:, -1] - basis @ (basis.T @ whitened[:, -1])) ** 2))
