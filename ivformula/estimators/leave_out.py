"""Systems without one cluster, by downdating the factor, and the cluster jackknife built on them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ivformula.algebra import linalg
from ivformula.algebra.columns import Columns
from ivformula.algebra.rows import Array, Labels, is_nested, members
from ivformula.algebra.system import System
from ivformula.covariance.base import CovSpec
from ivformula.covariance.sandwich import Covariance
from ivformula.errors import IdentificationError, UndefinedError, warn
from ivformula.estimators.kclass import SecondStage
from ivformula.progress import tracked

_PURPOSE = "Leaving out each cluster"


@dataclass(frozen=True, eq=False)
class Subsample:
    """The system without one group. `kept` lists the columns that remain independent.

    The columns of `aliases` are the combinations of the full system's columns that vanish here.
    """

    label: object
    system: System
    kept: Array
    aliases: Array


def subsamples(system: System, groups: Labels, *, needs_rows: bool, one_copy: bool = False) -> Iterator[Subsample]:
    """Leave out each group in turn, or `one_copy` of its rows. The systems carry rows only if `needs_rows`."""
    rows, size = system.memory(_PURPOSE), system.n_exogenous
    counts = np.ones(rows.size) if rows.counts is None else rows.counts
    # Products are taken between Q and the first-stage residuals, where a subtraction loses least.
    frame = system.r.copy()
    frame[size:, size:] = np.eye(len(frame) - size)
    basis = linalg.invert_upper(frame)
    variables, total = system.variables(basis), (system.r @ basis).T @ (system.r @ basis)
    effects_stay = not (one_copy and rows.effects) and all(is_nested(e, groups) for e in rows.effects)
    level_counts = [np.bincount(effect.row_codes, counts) for effect in rows.effects]

    for label, positions in tracked(zip(groups.levels, members(groups), strict=True), len(groups), _PURPOSE):
        removed = np.ones(len(positions)) if one_copy else counts[positions]
        data = None
        if needs_rows or not effects_stay:
            remaining = counts.copy()
            remaining[positions] -= removed
            data = Columns(rows.recounted(remaining))
        if data is None or effects_stay:
            block = replace(rows.block(positions), counts=removed)
            values = block.whiten(variables(block))
            gram = total - values @ values.T
        else:
            gram = data.products(replace(system, data=data).variables(basis), lambda block: block.mass)[0]
        emptied = 0
        for effect, level_count in zip(rows.effects, level_counts, strict=True):
            levels, local = np.unique(effect.row_codes[positions], return_inverse=True)
            emptied += int(np.sum(np.bincount(local, removed) == level_count[levels]))
        smaller = replace(system, data=data, nobs=system.nobs - removed.sum(), n_absorbed=system.n_absorbed - emptied)
        yield _refactor(smaller, gram, frame, label)


def _refactor(system: System, gram: Array, frame: Array, label: object) -> Subsample:
    size = system.n_exogenous
    exogenous, top = linalg.cholesky_skipping(gram, np.full(size, 1e-9))
    residuals = linalg.square_root(gram[size:, size:] - top[:, size:].T @ top[:, size:])
    top = top @ frame
    kept = np.append(exogenous, np.arange(size, len(gram)))
    r = linalg.close_triangle(top[:, kept], residuals)
    dropped = np.setdiff1d(np.arange(size), exogenous) if len(exogenous) < size else exogenous[:0]
    aliases = np.zeros((len(gram), len(dropped)))
    aliases[dropped, np.arange(len(dropped))] = 1
    aliases[exogenous] = -linalg.solve_upper(r[: len(top), : len(top)], top[:, dropped])
    n_controls = int(np.sum(exogenous < system.n_controls))
    smaller = replace(system.keeping(kept), r=r, n_controls=n_controls, n_instruments=len(top) - n_controls)
    return Subsample(label, smaller, kept, aliases)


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


def cluster_jackknife(
    system: System, spec: CovSpec, coefficients: Array, estimator: Callable[[System], Array], *, needs_rows: bool
) -> Covariance:
    """CRV3: the spread of the whole estimator, first stage included, as each cluster is left out.

    MacKinnon, Nielsen and Webb (2023), "Fast and reliable jackknife and bootstrap methods for cluster-robust
    inference". Coefficients past the regressors', as a control function has, keep their own units.
    """
    [groups] = spec.groupings
    changes, unidentified = leave_out_changes(system, groups, coefficients, estimator, needs_rows=needs_rows)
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
    meat = (changes / scale).T @ (changes / scale) * jackknife_factor(spec)
    return Covariance(loading, meat, undefined if note else None, note)


def jackknife_factor(spec: CovSpec) -> float:
    return 1 - 1 / spec.n_groups[0] if spec.correction else 1.0
