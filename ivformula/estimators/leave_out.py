"""How an estimator moves as each cluster is left out, and the cluster jackknife built on that."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ivformula.algebra import linalg
from ivformula.algebra.downdating import subsamples
from ivformula.algebra.rows import Array, Labels
from ivformula.algebra.second_stage import SecondStage
from ivformula.algebra.system import System
from ivformula.covariance.base import CovSpec
from ivformula.covariance.sandwich import Covariance
from ivformula.errors import IdentificationError, UndefinedError, warn


def leave_out_changes(
    system: System,
    groups: Labels,
    coefficients: Array,
    estimator: Callable[[System], Array],
    *,
    needs_rows: bool,
    one_copy: bool = False,
) -> tuple[Array, Array]:
    """How the coefficients change as each group is left out, and which of them that leaves unidentified."""
    changes = np.zeros((len(groups), len(coefficients)))
    unidentified = np.zeros(changes.shape, dtype=bool)
    lengths = linalg.norms(system.r)[system.regressors]
    strength = _weakest_prediction(system, system)
    for i, part in enumerate(subsamples(system, groups, needs_rows=needs_rows, one_copy=one_copy)):
        if _weakest_prediction(part.system, system) < 1e-6 * strength:
            unidentified[i] = True
            continue
        estimated = np.ones(len(coefficients), dtype=bool)
        estimated[: system.n_controls] = np.isin(np.arange(system.n_controls), part.kept)
        try:
            changes[i, estimated] = estimator(part.system)
        except (IdentificationError, UndefinedError):
            unidentified[i] = True
            continue
        changes[i] -= coefficients
        if lost := system.n_controls - part.system.n_controls:
            aliases = part.aliases[system.regressors, :lost]
            shares = np.abs(system.unshifted(aliases, is_change=True)) * lengths[:, None]
            involved = shares > 1e-6 * np.max(np.abs(aliases) * lengths[:, None], axis=0)
            unidentified[i, : system.n_regressors] = involved.any(axis=1)
    return changes, unidentified


def _weakest_prediction(system: System, full: System) -> float:
    """The smallest singular value of the first stage, in the full sample's units."""
    if system.n_instruments < system.n_endogenous:
        return 0.0
    scale = linalg.norms(full.r[full.z, full.x])
    return float(np.linalg.svd(system.r[system.z, system.x] / scale, compute_uv=False).min(initial=1.0))


def cluster_jackknife(system: System, spec: CovSpec, changes: Array, unidentified: Array) -> Covariance:
    """CRV3: the spread of the whole estimator, first stage included, as each cluster is left out.

    Coefficients past the regressors', as a control function has, keep their own units.
    """
    [groups] = spec.groupings
    undefined, note = np.asarray(unidentified.any(axis=0)), None
    if undefined.any():
        label = groups.levels[int(np.argmax(unidentified.sum(axis=1)))]
        if undefined.all():
            raise IdentificationError(
                f"Without cluster {label} of {groups.name} the model cannot be fitted, so the cluster "
                "jackknife is not defined. Use cov_type='cluster'."
            )
        note = (
            f"Some coefficients are not identified without cluster {label} of {groups.name}, so the cluster "
            "jackknife gives them no standard error."
        )
        warn(note)
    stage, k = SecondStage.of(system), system.n_regressors
    changes[:, :k] = changes[:, :k] @ stage.t.T
    scale = linalg.nonzero(linalg.norms(changes))
    scale[:k] = scale[:k].max()
    loading = np.diag(scale)
    loading[:k, :k] = stage.loading * scale[0]
    meat = (changes / scale).T @ (changes / scale) * spec.factor(system.nobs, k)
    return Covariance(loading, meat, undefined if note else None, note)
