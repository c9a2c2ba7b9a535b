"""The wild cluster bootstrap, with the null imposed.

"wre" is the wild restricted efficient bootstrap of the t ratio (Davidson and MacKinnon 2010), with the
symmetric p value. "ar" resamples the Anderson-Rubin statistic (Finlay and Magnusson 2019). For OLS both are
the restricted bootstrap of Cameron, Gelbach and Miller (2008). Each draw is reduced once to a few
cross-products, from which its statistic follows at any value of the coefficient.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ivformula.algebra.linalg import check_memory
from ivformula.algebra.rows import Array
from ivformula.algebra.system import System
from ivformula.covariance.base import CovSpec
from ivformula.design.design import Design
from ivformula.errors import OptionError, UndefinedError, check_alpha, check_choice, check_count, listing
from ivformula.estimators.base import Estimator
from ivformula.estimators.gmm import GMM
from ivformula.estimators.kclass import KClass
from ivformula.inference.confidence_set import ConfidenceSet
from ivformula.inference.hypothesis import HypothesisTest
from ivformula.inference.reduced_form import ReducedForm
from ivformula.inference.weak import inversion
from ivformula.inference.weak.methods import Values, hypothesis
from ivformula.inference.weak.resampling import WEIGHTS, ClusterSums, by_chunks, draw_weights

# From a direction of the reduced form to the statistic in each draw, the sample's own first.
Statistics = Callable[[Array], Array]


@dataclass(frozen=True, repr=False)
class BootstrapTest(HypothesisTest):
    """A test whose p value comes from `draws` wild cluster samples."""

    draws: int = 0
    _invert: Callable[[], ConfidenceSet] | None = field(default=None, compare=False)

    @cached_property
    def conf_set(self) -> ConfidenceSet:
        """The values that the same draws do not reject."""
        if self._invert is None:
            raise UndefinedError("The bootstrap gives a confidence set for one coefficient only.")
        return self._invert()

    def __repr__(self) -> str:
        return f"{super().__repr__()} ({self.draws:,} draws)" + (f"\n  {self.conf_set!r}" if self._invert else "")


def bootstrap_test(
    design: Design,
    spec: CovSpec,
    estimator: Estimator,
    value: Values,
    *,
    param: str | None,
    method: str,
    draws: int,
    weights: str,
    alpha: float,
    seed: int | np.random.Generator | None,
) -> BootstrapTest:
    """Test the endogenous coefficients or, in OLS, any. The statistics have plain clustered errors under every type."""
    check_choice("method", method, ("wre", "ar"))
    check_choice("weights", weights, WEIGHTS)
    check_count("draws", draws, 1)
    check_alpha(alpha)
    if not (spec.is_clustered and spec.has_independent_units):
        raise UndefinedError(
            "The wild bootstrap needs a fit with one cluster variable and cov_type='cluster', 'CR2' or 'cluster-crv3'."
        )
    system, names, is_ols = design.system, design.endogenous, not design.system.n_instruments
    if is_ols:
        regressors = design.named(system.regressors)
        names = _tested(regressors, value, param)
        system = _self_instrumented(system, [regressors.index(name) for name in names])
    form = ReducedForm(system, spec.plain())
    tested, values, null = hypothesis(names, value, param)
    if len(names) > 1 and not is_ols and (method == "wre" or len(tested) < len(names)):
        raise UndefinedError("With several endogenous regressors, only the joint method='ar' has a valid bootstrap.")
    form.check_errors()
    [clusters], size = form.spec.groupings, form.n_instruments
    sums, signs = ClusterSums.of(form, clusters), draw_weights(len(clusters), draws, weights, seed)
    factor = len(clusters) / (len(clusters) - 1) if form.spec.correction else 1
    direction = form.unit_direction(values)
    if method == "ar" or is_ols:
        # Called for its refusal where the clusters are too few for the statistic.
        form.wald(direction)
        statistics, title = (
            _anderson_rubin(form, sums, signs),
            "Wild cluster bootstrap" if is_ols else "Wild bootstrap Anderson-Rubin",
        )
        factor *= form.factor * size
    else:
        statistics, title = _t_ratios(form, estimator, sums, signs), "Wild restricted efficient bootstrap"
        factor = np.sqrt(factor * form.spec.factor(form.system.nobs, form.system.n_regressors))

    def pvalue(observed: Array) -> float:
        # Ties count, and rounding must not break those with the sample's own mirror image.
        return float(np.mean(~(np.abs(observed) < np.abs(observed[0]) * (1 - 1e-7))))

    def invert() -> ConfidenceSet:
        def margin(angles: Array) -> Array:
            return np.array([pvalue(statistics(b)) for b in inversion.directions_at(angles)]) - alpha - 1e-12

        angles = inversion.covering_angles(form, 45)
        tolerance = 1e-5 * np.min(np.abs(angles[np.abs(angles) > 1e-12]))
        found = inversion.accepted_set(margin, angles, smooth=False, tolerance=tolerance, edge=1e-3)
        return ConfidenceSet(inversion.to_coefficients(form, found), alpha, title[0].lower() + title[1:], names[0])

    observed = statistics(direction)
    statistic, df = float(observed[0] / factor), size if method == "ar" or is_ols else 1
    if is_ols and size == 1:
        statistic = float(np.copysign(np.sqrt(statistic), form.estimate[0] - values[0]))
    inverter = invert if len(names) == 1 else None
    return BootstrapTest(
        f"{title} test", null, statistic, pvalue(observed), "bootstrap", df, None, len(signs) - 1, inverter
    )


def _tested(regressors: list[str], value: Values, param: str | None) -> list[str]:
    """The OLS coefficients that are meant: those named, or else the only one beside the intercept."""
    if param is None and isinstance(value, Mapping | pd.Series):
        names = [str(name) for name, _ in value.items()]
    else:
        slopes = [name for name in regressors if name != "Intercept"] or regressors
        names = [param] if param is not None else slopes * (len(slopes) == 1)
    if not names:
        raise OptionError(f"Name the coefficient to test with param=: one of {listing(regressors)}.")
    for name in names:
        check_choice("coefficient", name, regressors)
    return names


def _self_instrumented(system: System, tested: list[int]) -> System:
    """OLS as IV, with some regressors as their own instruments. Its Anderson-Rubin statistic is their Wald F."""
    others = np.delete(np.arange(system.n_controls), tested)
    columns = np.array([*others, *tested, *tested, len(system.r) - 1])
    combinations = system.unit(columns)
    if system.intercept and 0 in tested:
        # The intercept is that of the columns as they were given.
        combinations[0] += system.shift[columns] * (columns > 0)
    mixed = system.mixed_regression(combinations)
    return replace(mixed, n_controls=len(others), n_instruments=len(tested), intercept=False)


def _anderson_rubin(form: ReducedForm, sums: ClusterSums, signs: Array) -> Statistics:
    count = form.n_endogenous + 1
    check_memory(2 * len(signs) * (count * form.n_instruments) ** 2, "The bootstrap", "Use fewer draws.")

    def reduce(chunk: Array) -> list[Array]:
        moments = sums.moments(chunk, slice(count))
        totals = moments.sum(axis=3)
        return [totals, _cluster_products(moments - np.tensordot(totals, sums.instruments.T, 1))]

    totals, products = by_chunks(signs, reduce)

    def statistics(direction: Array) -> Array:
        moments = np.tensordot(totals, direction, (1, 0))
        return np.sum(moments * _solve(_contract(products, direction, direction), moments), axis=1)

    return statistics


def _t_ratios(form: ReducedForm, estimator: Estimator, sums: ClusterSums, signs: Array) -> Statistics:
    """Four sources span every draw: each column Y times the weights, and its fit F times one less them."""
    if form.n_instruments == 1 and isinstance(estimator, GMM):
        estimator = KClass()
    is_two_step = isinstance(estimator, GMM) and estimator.is_plain_two_step
    if not (is_two_step or isinstance(estimator, KClass)):
        raise UndefinedError("method='wre' covers the k-class and plain two-step GMM. Use method='ar'.")
    if is_two_step:
        check_memory(2 * len(signs) * (4 * form.n_instruments) ** 2, "The bootstrap", "Use fewer draws.")

    def reduce(chunk: Array) -> list[Array]:
        moments = np.concatenate([sums.moments(chunk, slice(2)), sums.moments(1 - chunk, slice(2, 4))], axis=1)
        totals = moments.sum(axis=3)
        if is_two_step:
            return [totals, _cluster_products(moments)]
        scores = (totals[:, None] @ moments).reshape(len(chunk), 16, -1)
        explained = totals @ totals.transpose(0, 2, 1)
        unexplained = np.zeros((len(chunk), 0))
        if isinstance(estimator, KClass) and estimator.kappa != 1:
            unexplained = sums.products(np.stack([chunk, chunk, 1 - chunk, 1 - chunk], axis=1)) - explained
        return [totals, scores @ scores.transpose(0, 2, 1), explained, unexplained]

    totals, products, *kclass_products = by_chunks(signs, reduce)

    def statistics(direction: Array) -> Array:
        # The efficient first stage holds the structural error fixed, which takes its share out of the fit.
        covariances = form.error_variance @ direction
        fit = np.array([1.0, 0.0]) - direction * covariances[0] / (direction @ covariances)
        x, u = np.array([1.0, 0.0, *fit]), np.array([*direction, 0.0, 0.0])
        if isinstance(estimator, KClass):
            return _kclass_ratios(form, estimator, np.column_stack([x, u]), products, *kclass_products)
        return _gmm_ratios(x, u, totals, products)

    return statistics


def _kclass_ratios(
    form: ReducedForm, estimator: KClass, xu: Array, products: Array, explained: Array, unexplained: Array
) -> Array:
    def among_xu(matrices: Array) -> Array:
        return np.kron(xu, xu).T[[0, 1, 3]] @ matrices.reshape(len(matrices), -1).T

    xx, xy, yy = among_xu(explained)
    if unexplained.size:
        mxx, mxy, myy = among_xu(unexplained)
        if estimator.kappa is None:
            a, b, c = mxx * myy - mxy**2, xx * myy + yy * mxx - 2 * xy * mxy, xx * yy - xy**2
            excess = 2 * c / (b + np.sqrt((b * b - 4 * a * c).clip(0))) - estimator.fuller / form.system.df_first_stage
        else:
            excess = np.asarray(estimator.kappa - 1)
        xx, xy = xx - excess * mxx, xy - excess * mxy
    x, u = xu.T
    pairs = np.column_stack([np.kron(u, x), np.kron(x, x)])
    uu, ux, own = np.kron(pairs, pairs).T[[0, 1, 3]] @ products.reshape(len(products), -1).T
    change = xy / xx
    return change * np.abs(xx) / np.sqrt((uu - 2 * change * ux + change**2 * own).clip(1e-300))


def _gmm_ratios(x: Array, u: Array, totals: Array, products: Array) -> Array:
    zx, zu = np.tensordot(totals, x, (1, 0)), np.tensordot(totals, u, (1, 0))
    change = (np.sum(zx * zu, axis=1) / np.sum(zx * zx, axis=1))[:, None, None]
    mixed = _contract(products, u, x)
    variance = (
        _contract(products, u, u) - change * (mixed + mixed.transpose(0, 2, 1)) + change**2 * _contract(products, x, x)
    )
    weighted = _solve(variance, zx)
    return np.sum(weighted * zu, axis=1) / np.sqrt(np.sum(weighted * zx, axis=1).clip(1e-300))


def _cluster_products(moments: Array) -> Array:
    """Sums over clusters of products of moments: indexed by draw, two instruments and two sources."""
    draws, sources, size, _ = moments.shape
    flat = moments.reshape(draws, sources * size, -1)
    return (flat @ flat.transpose(0, 2, 1)).reshape(draws, sources, size, sources, size).transpose(0, 2, 4, 1, 3).copy()


def _contract(products: Array, left: Array, right: Array) -> Array:
    return (products.reshape(-1, len(left) * len(right)) @ np.kron(left, right)).reshape(products.shape[:3])


def _solve(matrices: Array, vectors: Array) -> Array:
    if vectors.shape[1] == 1:
        return vectors / matrices[:, 0]
    return np.linalg.solve(matrices, vectors[:, :, None])[:, :, 0]
