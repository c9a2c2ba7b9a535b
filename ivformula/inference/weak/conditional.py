"""Kleibergen's (2002, 2005) K test and Moreira's (2003) conditional likelihood ratio test.

The null of both is a value of the coefficient. They split the AR statistic using a first stage that is made
independent of it, and so keep their size under weak instruments without spending a degree of freedom on
each. Robust versions put the fit's covariance in place of the Kronecker one.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, special

from ivformula.algebra.linalg import complement
from ivformula.algebra.rows import Array
from ivformula.errors import UndefinedError
from ivformula.inference.hypothesis import HypothesisTest, chi2_test
from ivformula.inference.reduced_form import ReducedForm
from ivformula.inference.weak import inversion
from ivformula.inference.weak.anderson_rubin import boundary_angles

_GAUSS_LEGENDRE = np.polynomial.legendre.leggauss(10)


@dataclass(frozen=True, eq=False)
class _Split:
    """At each of some angles: the AR form, the signed root of K, and the strength of the first stage."""

    ar: Array
    score: Array
    rank: Array

    @property
    def lr(self) -> Array:
        gap = self.ar - self.rank
        root = np.sqrt(gap**2 + 4 * self.score**2 * self.rank)
        return np.where(gap >= 0, (gap + root) / 2, 2 * self.score**2 * self.rank / np.maximum(root - gap, 1e-300))


def k_test(form: ReducedForm, values: Array, null: str) -> HypothesisTest:
    """The joint test of all endogenous coefficients, chi2(regressors)."""
    form.check_errors()
    direction = form.unit_direction(values)
    others = complement(direction[:, None])
    moments = form.coefficients @ direction
    if form.is_classical:
        covariances = form.error_variance @ direction
        whitened = moments / np.sqrt(direction @ covariances)
        first_stage = (form.coefficients - np.outer(moments, covariances) / (direction @ covariances)) @ others
    else:
        mixed = np.tensordot(form.semidefinite_joint, direction, (2, 0))
        whitener = form.whitener(np.tensordot(direction, mixed, 1))
        whitened = whitener @ moments
        first_stage = whitener @ (form.coefficients - (mixed @ (whitener.T @ whitened)).T) @ others
    statistic = np.sum((np.linalg.qr(first_stage)[0].T @ whitened) ** 2)
    return chi2_test("Kleibergen K test", null, statistic, form.n_endogenous)


def clr_test(form: ReducedForm, value: float, null: str) -> HypothesisTest:
    """The p value is conditional on the first stage's strength (Andrews, Moreira and Stock 2007)."""
    split = _split(form, np.array([inversion.angle_of(form, value)]))
    pvalue = clr_pvalues(split.lr, split.rank, form.n_instruments)[0]
    return HypothesisTest(
        "Conditional likelihood ratio test", null, float(split.lr[0]), float(pvalue), "CLR", form.n_instruments
    )


def k_set(form: ReducedForm, alpha: float) -> inversion.Intervals:
    critical = float(special.chdtri(1, alpha))
    if not form.is_classical:
        return _search(form, lambda angles: critical - _split(form, angles).score ** 2, critical)
    # K = AR - low * high / (low + high - AR) vanishes at both extremes of AR, so the set has two parts.
    low, high = _extremes(form)
    total = low + high
    discriminant = (total + critical) ** 2 - 4 * (critical * total + low * high)
    if discriminant <= 0 or critical >= high:
        return [inversion.EVERYTHING]
    upper = (total + critical + np.sqrt(discriminant)) / 2
    found = inversion.quadratic_set(_level(form, (critical * total + low * high) / upper))
    if form.n_instruments > 1:
        found = inversion.union(found, inversion.quadratic_set(-_level(form, upper)))
    return inversion.to_coefficients(form, found)


def clr_set(form: ReducedForm, alpha: float) -> inversion.Intervals:
    size = form.n_instruments
    least, most = float(special.chdtri(1, alpha)), special.chdtri(size, alpha)

    def margin(angles: Array) -> Array:
        split = _split(form, angles)
        lr = split.lr
        # Between the two chi-squared critical values only the conditional p value can decide.
        pvalues = np.where(lr <= least, special.chdtrc(1, lr), special.chdtrc(size, lr))
        open_cases = (lr > least) & (lr < most)
        pvalues[open_cases] = clr_pvalues(lr[open_cases], split.rank[open_cases], size)
        return pvalues - alpha

    if not form.is_classical:
        return _search(form, margin, least)
    # The p value falls as AR rises from its least value (Mikusheva 2010).
    low, high = _extremes(form)

    def excess(lr: float) -> float:
        return clr_pvalues(np.array([lr]), np.array([high - lr]), size)[0] - alpha

    if excess(high - low) >= 0:
        return [inversion.EVERYTHING]
    lr = optimize.brentq(excess, least / 2, min(high - low, 2 * most), xtol=1e-13)
    return inversion.to_coefficients(form, inversion.quadratic_set(_level(form, low + lr)))


def clr_pvalues(lr: Array, rank: Array, n_instruments: int) -> Array:
    """P(Q1 + Q2 lr/(lr + rank) > lr), for independent Q1 ~ chi2(1) and Q2 ~ chi2(instruments - 1).

    Writing Q2 = (lr + rank) sin(a)^2 makes the integrand smooth. Its panels follow the quantiles of Q2.
    """
    if n_instruments == 1:
        return special.chdtrc(1, lr)
    df, total = n_instruments - 1, np.maximum(lr + rank, 1e-300)[:, None]
    quantiles = special.chdtri(df, special.ndtr(-np.linspace(-7, 14, 15)))
    even = np.tile(np.linspace(0, np.pi / 2, 9), (len(lr), 1))
    edges = np.sort(np.hstack([even, np.arcsin(np.sqrt(quantiles / np.maximum(total, quantiles)))]))
    nodes, weights = _GAUSS_LEGENDRE
    half = np.diff(edges)[:, :, None] / 2
    angles, total = edges[:, :-1, None] + half * (nodes + 1), total[:, :, None]
    q2 = total * np.sin(angles) ** 2
    log_density = special.xlogy((df - 1) / 2, q2 / 2) - q2 / 2 - special.gammaln(df / 2)
    tails = special.erfc(np.sqrt(lr / 2)[:, None, None] * np.cos(angles))
    integrand = np.exp(log_density) * np.sqrt(2 * total) * np.cos(angles) * tails
    return np.minimum(special.chdtrc(df, lr + rank) + np.sum(integrand * half * weights, axis=(1, 2)), 1)


def _check(form: ReducedForm) -> None:
    form.check_errors()
    if np.linalg.svd(form.residual_root, compute_uv=False)[-1] < 1e-7:
        raise UndefinedError("The instruments predict the regressor or the outcome exactly. Use method='ar'.")


def _extremes(form: ReducedForm) -> Array:
    """The least and the greatest classical AR form."""
    _check(form)
    return linalg.eigvalsh(form.coefficients.T @ form.coefficients, form.error_variance).clip(0)


def _level(form: ReducedForm, ar: float) -> Array:
    return form.coefficients.T @ form.coefficients - ar * form.error_variance


def _split(form: ReducedForm, angles: Array) -> _Split:
    _check(form)
    b = inversion.directions_at(angles)
    a = np.column_stack([b[:, 1], -b[:, 0]])
    moments, first_stage = b @ form.coefficients.T, a @ form.coefficients.T
    if form.is_classical:
        own, mixed, other = (np.sum(u @ form.error_variance * v, axis=1)[:, None] for u, v in ((b, b), (a, b), (a, a)))
        weighted = moments / own
        first_stage -= mixed * weighted
        by_own, by_rest = first_stage / own, first_stage / (other - mixed**2 / own)
    else:
        joint = form.semidefinite_joint
        if len(angles) > 1 and len(angles) * joint.size > 1e7:
            halves = [_split(form, half) for half in np.array_split(angles, 2)]
            return _Split(
                *(np.concatenate([getattr(half, name) for half in halves]) for name in ("ar", "score", "rank"))
            )
        blocks = joint.transpose(0, 2, 1, 3)
        own, mixed, other = (np.tensordot(u[:, :, None] * v[:, None], blocks, 2) for u, v in ((b, b), (a, b), (a, a)))
        inverse = np.linalg.inv(own)
        weighted = _apply(inverse, moments)
        first_stage -= _apply(mixed, weighted)
        # With under twice as many clusters as instruments, part of the first stage has no variance left.
        rest = other - mixed @ inverse @ mixed.transpose(0, 2, 1) + 1e-12 * other
        by_own, by_rest = _apply(inverse, first_stage), np.linalg.solve(rest, first_stage[:, :, None])[:, :, 0]
    ar, length = np.sum(moments * weighted, axis=1), np.sqrt(np.sum(first_stage * by_own, axis=1))
    score = np.sqrt(ar) if form.n_instruments == 1 else np.sum(moments * by_own, axis=1) / length
    return _Split(ar, score, np.sum(first_stage * by_rest, axis=1))


def _apply(matrices: Array, vectors: Array) -> Array:
    return np.einsum("nij,nj->ni", matrices, vectors)


def _search(form: ReducedForm, margin: inversion.Margin, critical: float) -> inversion.Intervals:
    """Every zero of the score is in the K set, however narrow its piece, so each becomes a node."""
    _check(form)

    def score(angles: Array) -> Array:
        return _split(form, angles).score

    angles = np.unique([-np.pi / 2, np.pi / 2, *inversion.covering_angles(form, 300), *boundary_angles(form, critical)])
    nodes = np.append(angles, inversion.roots(score, angles, score(angles)))
    return inversion.to_coefficients(form, inversion.accepted_set(margin, nodes))
