"""Variances that stay right when the number of instruments grows with the sample."""

import itertools

import numpy as np

from ivformula.algebra import linalg
from ivformula.algebra.leverage import row_leverage
from ivformula.algebra.rows import Array, precomputed, times
from ivformula.algebra.system import System
from ivformula.covariance.base import CovSpec
from ivformula.covariance.sandwich import Covariance
from ivformula.estimators.kclass import SecondStage


def bekker(system: System, spec: CovSpec, coefficients: Array) -> Covariance:
    """Bekker's (1994) variance of LIML and Fuller, in the form of Hansen, Hausman and Newey (2008).

    It assumes homoskedastic errors.
    """
    stage, k, size = SecondStage.of(system), system.n_controls, system.n_instruments
    residual = system.r[k:] @ system.residual(coefficients)
    ssr = residual @ residual
    share = residual[:size] @ residual[:size] / ssr
    x = linalg.solve_upper(stage.t[k:, k:], system.r[k:, system.x].T, transposed=True).T
    curvature = x[:size].T @ x[:size] - share * x.T @ x
    net = x - np.outer(residual, residual @ x / ssr)
    middle = (1 - share) ** 2 * net[:size].T @ net[:size] + share**2 * net[size:].T @ net[size:]
    meat = np.eye(system.n_regressors)
    meat[k:, k:] = np.linalg.solve(curvature, np.linalg.solve(curvature, middle).T)
    return Covariance(stage.loading, meat * ssr / system.nobs * spec.factor(system.nobs, system.n_regressors))


def cshnw_term(system: System, residual: Array) -> Array:
    """The sum over i != j of P_ij^2 a_i a_j', with a_i = x_i e_i / (1 - P_ii), all net of the controls.

    Chao, Swanson, Hausman, Newey and Woutersen (2012) add it to the jackknife's sandwich.
    """
    purpose = "The many-instrument variance"
    rows = system.memory(purpose)
    leverage = row_leverage(system, system.n_exogenous) - row_leverage(system, system.n_controls)
    x = system.values(system.net_of(system.n_controls, system.unit(system.x)), purpose)
    terms = times(x * system.values(residual, purpose), rows.weights) / (1 - leverage)
    instruments = system.variables(system.orthonormal(system.z))
    products = system.columns.products(instruments, precomputed(terms * rows.mass), len(terms))
    pairs = [np.vdot(*pair) for pair in itertools.product(products, repeat=2)]
    own = terms * leverage
    return np.reshape(pairs, (len(terms),) * 2) - times(own, rows.counts) @ own.T
