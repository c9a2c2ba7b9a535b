"""A variance of zero is never certainty: find the scores that vanish by construction."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ivformula.algebra import linalg
from ivformula.algebra.rows import Array, Labels
from ivformula.algebra.second_stage import SecondStage
from ivformula.algebra.system import System
from ivformula.covariance.base import CovSpec
from ivformula.covariance.clustered import Clustered
from ivformula.covariance.sandwich import Covariance
from ivformula.errors import warn

# A robust variance below this share of the classical one is rounding error.
ROUNDING = 1e-13
# Clusters are looked into where a variance is below the first share of the classical one. They are blind where,
# under the classical assumptions, they would see less than the second share of it.
_SUSPECT = 0.25
_BLIND = 0.05
_PROBES = 16


def reason(spec: CovSpec) -> str:
    if not spec.is_clustered:
        return f"The model fits the sums behind {spec.kind} exactly, so they vanish by construction."
    return (
        f"The model fits each cluster of {' or '.join(spec.names)} by itself, so the scores vanish by construction. "
        "Cluster at a level that leaves several clusters behind each coefficient."
    )


def vanishes(system: System, spec: CovSpec, hat: Array, directions: Array, share: float) -> bool:
    """Whether a variance that is this `share` of the classical one is what fitting `hat` leaves of the scores.

    `hat` is orthonormal, and spans the `directions` that the variance is of. A judge's dummy takes up the sum of
    that judge's cluster. Controls leave a little of it over, which is no measure of the variance either.
    """
    if share < ROUNDING:
        return True
    if share > _SUSPECT or not spec.is_clustered or spec.refits:
        return False
    typical = directions @ np.random.default_rng(0).choice([-1.0, 1.0], directions.shape[1])
    typical /= np.linalg.norm(system.r @ typical)
    return any(_fitted_share(system, way, hat, typical) > 1 - _BLIND for way in spec.groupings[: len(spec.names)])


def _fitted_share(system: System, clusters: Labels, hat: Array, direction: Array) -> float:
    """How much of a unit combination, cut into its clusters, `hat` and the absorbed effects fit."""
    share = np.trace(Clustered("cluster", groupings=(clusters,)).moment_covariance(system, hat, direction).plain)
    if system.columns.rows.effects:
        # Random signs let a few sums of the pieces stand for many pieces.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, len(clusters))) / np.sqrt(_PROBES)
        signs, values = np.eye(len(clusters)) if len(clusters) <= _PROBES else signs, system.variables(direction)
        sums, sizes = system.columns.sums_by_level(
            lambda block: block.weigh(values(block)) * signs[:, block.groups[0]], len(signs), [clusters]
        )
        share += np.sum(sums * system.columns.absorber.solve(sums, sizes))
    return float(share)


def without_vanishing(
    covariance: Covariance, system: System, spec: CovSpec, error_variance: float, watched: Sequence[Array]
) -> Covariance:
    """Mark the variances that are rounding error, and those of any `watched` set of coefficients that vanishes."""
    covariance = replace(covariance, floor=ROUNDING * error_variance)
    classical = error_variance * np.einsum("ij,ij->i", covariance.loading, covariance.loading)
    shares = covariance.matrix.diagonal() / classical
    unseen = shares < ROUNDING
    for places in watched:
        if (share := shares[places].mean()) <= _SUSPECT:
            stage = SecondStage.of(system)
            loadings = stage.loading[places].T
            unseen[places] |= vanishes(
                system, spec, stage.basis, stage.basis @ loadings / linalg.norms(loadings), share
            )
    if not unseen.any():
        return covariance
    note = f"{'No coefficient has a' if unseen.all() else 'Some coefficients have no'} standard error. {reason(spec)}"
    warn(note)
    return covariance.without(unseen, note)
