"""The local average treatment effect, from the means under each value (or arm) of a binary instrument."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np

from ivformula.algebra.columns import Columns
from ivformula.algebra.linalg import nonzero, range_basis
from ivformula.algebra.rows import Array, Labels, precomputed
from ivformula.covariance.base import CovSpec
from ivformula.covariance.scores import Scores
from ivformula.estimators.kclass import KClass
from ivformula.progress import tracked


@dataclass(frozen=True)
class LocalEffect(KClass):
    """How `LATE` treats covariates: "wald" and "saturated" are 2SLS, while "kappa" reweights the rows."""

    method: Literal["wald", "kappa", "saturated"] = "wald"

    @property
    def title(self) -> str:
        return f"LATE ({'Wald' if self.method == 'wald' else self.method})"


@dataclass(frozen=True, eq=False)
class Statistic:
    """A value, and how it moves with a unit of weight on each row. Arithmetic follows the delta method."""

    value: float
    influence: Array

    def __sub__(self, other: Statistic) -> Statistic:
        return Statistic(self.value - other.value, self.influence - other.influence)

    def __truediv__(self, other: Statistic) -> Statistic:
        if not other.value:
            return Statistic(np.nan, np.zeros(len(self.influence)))
        ratio = self.value / other.value
        return Statistic(ratio, (self.influence - ratio * other.influence) / other.value)

    def variance(self, columns: Columns, spec: CovSpec, factor: float) -> float:
        if np.isnan(self.value):
            return np.nan
        scores = Scores(precomputed(self.influence), precomputed(np.ones(len(self.influence))), 1)
        variance = spec.score_covariance(columns, scores).adjusted.item() * factor
        return variance if variance >= 0 else np.nan


class Arms(Protocol):
    """`z` marks the rows of arm 1; `mass` is each row's weight, zero outside the population."""

    @property
    def z(self) -> Array: ...
    @property
    def mass(self) -> Array: ...

    def mean(self, values: Array, arm: int) -> Statistic:
        """The mean that the population would have if all of it were in one arm."""


def contrast(arms: Arms, values: Array) -> Statistic:
    return arms.mean(values, 1) - arms.mean(values, 0)


def overall_mean(arms: Arms, values: Array) -> Statistic:
    mean = np.average(values, weights=arms.mass)
    return Statistic(mean, (values - mean) * (arms.mass > 0) / arms.mass.sum())


@dataclass(frozen=True, eq=False)
class CellArms:
    """Means within cells, averaged by the cells' sizes."""

    z: Array
    mass: Array
    cells: Array

    def cell_means(self, values: Array, arm: int) -> tuple[Array, Array]:
        """Each cell's mean in one arm, and the weight behind it."""
        mass = self.mass * (self.z == arm)
        totals = np.bincount(self.cells, mass)
        return np.bincount(self.cells, mass * values) / nonzero(totals), totals

    def mean(self, values: Array, arm: int) -> Statistic:
        means, totals = self.cell_means(values, arm)
        inverse_share = np.bincount(self.cells, self.mass) / nonzero(totals)
        expected = means[self.cells]
        return overall_mean(self, expected + (self.z == arm) * inverse_share[self.cells] * (values - expected))


@dataclass(frozen=True, eq=False)
class LogitArms:
    """Normalised inverse-probability means, with a logit `score` on the columns of `covariates`."""

    z: Array
    mass: Array
    covariates: Array
    coefficients: Array
    score: Array

    @classmethod
    def fit(cls, z: Array, mass: Array, covariates: Array) -> LogitArms:
        from statsmodels.genmod import families
        from statsmodels.genmod.generalized_linear_model import GLM

        # Separation shows as scores at 0 or 1, which the caller checks.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model = GLM(z * 1.0, covariates, families.Binomial(), var_weights=mass / mass.mean(), hasconst=True)
            fit = model.fit(tol=1e-11)
            return cls(z, mass, covariates, fit.params, fit.mu)

    def leave_out_ratios(self, clusters: Labels, top: Array, bottom: Array) -> Array:
        """The ratio of two contrasts without each cluster, the logit refitted."""
        ratios = np.empty(len(clusters))
        for label in tracked(range(len(clusters)), len(clusters), "Leaving out each cluster"):
            keep = clusters.row_codes != label
            rest = self.fit(self.z[keep], self.mass[keep], range_basis(self.covariates[keep] / len(keep) ** 0.5, 1e-7))
            ratios[label] = (contrast(rest, top[keep]) / contrast(rest, bottom[keep])).value
        return ratios

    def mean(self, values: Array, arm: int) -> Statistic:
        chance = self.score if arm else 1 - self.score
        weights = (self.z == arm) / chance
        weights /= weights @ self.mass
        mean = (weights * self.mass) @ values
        direct = weights * (values - mean)
        gradient = (self.mass * direct * (self.score - arm)) @ self.covariates
        information = (self.covariates.T * (self.mass * self.score * (1 - self.score))) @ self.covariates
        return Statistic(
            mean, direct + self.covariates @ np.linalg.solve(information, gradient) * (self.z - self.score)
        )
