"""Jackknife IV by leverage: JIVE1 (Angrist, Imbens and Krueger 1999), IJIVE (Ackerberg and Devereux 2009)
and UJIVE (Kolesar 2013), leaving out rows or, as in Frandsen, Leslie and McIntyre (2025), clusters."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np

from ivformula.algebra import linalg
from ivformula.algebra.leverage import EXACT_FIT, row_leverage
from ivformula.algebra.rows import Array, Labels, members, precomputed, times
from ivformula.algebra.second_stage import SecondStage
from ivformula.algebra.system import System, stacked
from ivformula.covariance.base import CovSpec
from ivformula.covariance.many_instruments import ManyRobust
from ivformula.covariance.sandwich import sandwich
from ivformula.covariance.scores import Meat, Scores
from ivformula.errors import IdentificationError, OptionError, UndefinedError, check_choice, warn
from ivformula.estimators.base import Estimate, Estimator
from ivformula.estimators.kclass import kclass
from ivformula.progress import tracked

_PURPOSE = "The jackknife estimator"
_ORIGIN_MATTERS = (
    "UJIVE depends on the levels of the outcome and the regressors, here by over half a standard error. "
    "Subtract their means, or their fit on the controls, or use method='ijive'."
)


Method = Literal["ujive", "jive1", "ijive"]


@dataclass(frozen=True)
class JIVE(Estimator):
    method: Method

    def __post_init__(self) -> None:
        check_choice("method", self.method, get_args(Method))

    @property
    def title(self) -> str:
        return self.method.upper()

    def takes(self, spec: CovSpec) -> bool:
        return isinstance(spec, ManyRobust)

    def coefficients(self, system: System, spec: CovSpec) -> Array:
        return jive_coefficients(system, spec, self.method).coefficients

    def estimate(self, system: System, spec: CovSpec) -> Estimate:
        if not spec.has_independent_units:
            raise OptionError(
                "The jackknife leaves out rows or one-way clusters. Under serial or multiway dependence a row's "
                "neighbours would bring the bias back; cluster by one variable, or use IVLIML."
            )
        return jive(system, spec, self.method) if system.n_endogenous else kclass(system, spec.conventional())


@dataclass(frozen=True, eq=False)
class Jackknife:
    """The constructed instruments, one to a row, and the coefficients that they give."""

    instruments: Array
    products: Array
    coefficients: Array


def jive_coefficients(system: System, spec: CovSpec, method: str) -> Jackknife:
    rows, k, x = system.memory(_PURPOSE), system.n_controls, system.unit(system.x)
    partialled = system.values(system.net_of(k, x), _PURPOSE)
    unexplained = system.values(system.net_of(system.n_exogenous, x), _PURPOSE)
    if spec.is_clustered:
        own_share = _own_cluster(system, method, unexplained, spec.groupings[0])
    else:
        own_share = _own_row(system, method, unexplained)
    instruments = partialled - unexplained - own_share
    if method == "ujive":
        # This instrument is not orthogonal to the controls, and by definition meets the columns as given.
        columns = system.observed(system.xy, _PURPOSE)
    else:
        instruments += system.project(own_share, k, _PURPOSE)
        columns = system.values(system.net_of(k, system.unit(system.xy)), _PURPOSE)
    products = (instruments * rows.mass) @ columns.T
    try:
        slopes = np.linalg.solve(products[:, :-1], products[:, -1])
    except np.linalg.LinAlgError:
        raise IdentificationError("The jackknife instruments do not predict the regressors.") from None
    controls = linalg.solve_upper(system.r[:k, :k], system.r[:k, system.xy] @ np.append(-slopes, 1))
    return Jackknife(instruments, products[:, :-1], np.append(controls, slopes))


def jive(system: System, spec: CovSpec, method: str) -> Estimate:
    """Fit just-identified IV with the constructed instruments, and its sandwich."""
    rows, k = system.memory(_PURPOSE), system.n_controls
    found = jive_coefficients(system, spec, method)
    root = linalg.triangle((found.instruments * np.sqrt(rows.mass)).T)
    instruments = linalg.solve_upper(root, found.instruments, transposed=True)
    controls = system.variables(system.orthonormal(system.w))
    basis = stacked(controls, precomputed(instruments))
    jacobian = np.zeros((system.n_regressors,) * 2)
    jacobian[:k] = system.r[:k, system.regressors]
    jacobian[k:, k:] = linalg.solve_upper(root, found.products, transposed=True)
    residual = system.residual(found.coefficients)

    if spec.is_classical:
        products = sum(block.weigh(values := basis(block)) @ values.T for block in rows.blocks())
        variance = products * np.sum((system.r @ residual) ** 2) / system.nobs
        meat = Meat(variance, variance)
    else:
        errors = system.variables(residual)
        scores = Scores(basis, errors, system.n_regressors, 1, spec.inflation(system, SecondStage.of(system).basis))
        meat = spec.score_covariance(system.columns, scores)
    if isinstance(spec, ManyRobust):
        term = cshnw_term(system, residual)
        inverse = linalg.invert_upper(root)
        meat.adjusted[k:, k:] += inverse.T @ term @ inverse
    rotation, scale = np.linalg.qr(jacobian)
    loading = system.unshifted(linalg.solve_upper(scale, rotation.T), is_change=True)
    factor = spec.factor(system.nobs, system.n_regressors)
    covariance = sandwich(loading, meat, spec, factor)
    if method == "ujive":
        # The instruments' moments with the partialled residual would be zero if origins did not matter.
        moments = (found.instruments * rows.mass) @ system.values(residual, _PURPOSE)[0]
        if np.any(np.linalg.solve(found.products, moments) ** 2 > np.diag(covariance.matrix)[k:] / 4):
            warn(_ORIGIN_MATTERS)
            covariance = replace(covariance, note=f"{covariance.note or ''} {_ORIGIN_MATTERS}".strip())
    return Estimate(found.coefficients, covariance)


def _own_row(system: System, method: str, unexplained: Array) -> Array:
    """What each row's own value adds to its first-stage fit."""
    leverage = row_leverage(system, system.n_exogenous)
    own = leverage if method == "jive1" else leverage - row_leverage(system, system.n_controls)
    present = system.memory(_PURPOSE).mass > 0
    if np.any(leverage[present] > 1 - EXACT_FIT):
        raise UndefinedError("The instruments fit some row exactly, so no other row can predict its first stage.")
    return unexplained * own / np.where(present, 1 - (own if method == "ijive" else leverage), np.inf)


def _own_cluster(system: System, method: str, unexplained: Array, clusters: Labels) -> Array:
    """The same with each cluster's block of the projection in place of a leverage."""
    rows, k = system.memory(_PURPOSE), system.n_controls
    exogenous, own_share = system.variables(system.orthonormal(slice(None))), np.zeros(unexplained.shape)
    groups = zip(clusters.levels, members(clusters), strict=True)
    for label, positions in tracked(groups, len(clusters), _PURPOSE):
        linalg.check_memory(4 * len(positions) * len(exogenous), f"Cluster {label}", "Use smaller clusters.")
        block = rows.block(positions)
        root_mass, basis = np.sqrt(block.mass), block.whiten(exogenous(block)).T
        excluded = basis[:, k:]
        if rows.effects:
            basis = np.hstack([basis, root_mass[:, None] * system.columns.absorber.basis(block)])
        residuals = (unexplained[:, positions] * root_mass).T
        inflated, exact = _inflate(excluded if method == "ijive" else basis, residuals)
        # Rows that only the controls fit exactly are harmless; an instrument seen nowhere else is not.
        if np.abs(exact.T @ excluded).max(initial=0) > 1e-6:
            raise UndefinedError(
                f"An instrument varies only within cluster {label} of {clusters.name}, so the other clusters "
                "cannot predict its first stage. Cluster at a level that the instruments cut across."
            )
        share = excluded @ (excluded.T @ inflated) if method == "ujive" else inflated - residuals
        own_share[:, positions] = share.T / linalg.nonzero(root_mass)
    return own_share


def _inflate(basis: Array, residuals: Array) -> tuple[Array, Array]:
    """Apply the pseudo-inverse of I - FF', and return with the result the directions where it is singular."""
    if basis.shape[0] <= basis.shape[1]:
        leverages, directions = np.linalg.eigh(basis @ basis.T)
    else:
        leverages, rotation = np.linalg.eigh(basis.T @ basis)
        directions = basis @ rotation / np.sqrt(leverages.clip(1e-14))
    exact = leverages > 1 - EXACT_FIT
    gain = leverages / np.where(exact, np.inf, 1 - leverages)
    return residuals + directions @ (gain[:, None] * (directions.T @ residuals)), directions[:, exact]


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
