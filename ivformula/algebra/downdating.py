"""Systems without one group of rows, by downdating the factor."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ivformula.algebra import linalg
from ivformula.algebra.absorb import effects_rank
from ivformula.algebra.columns import Columns
from ivformula.algebra.rank import on_rows
from ivformula.algebra.rows import Array, Labels, is_nested, members
from ivformula.algebra.system import System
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
        if data is not None and rows.effects:
            n_absorbed = data.absorber.rank
        else:
            n_absorbed = system.n_absorbed - effects_rank([on_rows(effect, positions) for effect in rows.effects])
        smaller = replace(system, data=data, nobs=system.nobs - removed.sum(), n_absorbed=n_absorbed)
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
