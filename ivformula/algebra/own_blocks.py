"""The diagonal blocks of the first stage's projections, for independent units: rows, or clusters.

M removes the effects, the controls and the instruments, and H projects on the instruments net of the rest.
A unit g has the blocks M_gg and H_gg, which say how much it adds to its own fit.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import qr

from ivformula.algebra import linalg
from ivformula.algebra.columns import Combination
from ivformula.algebra.leverage import EXACT_FIT, row_leverage
from ivformula.algebra.rows import Array, Block, Labels, is_nested
from ivformula.algebra.system import System
from ivformula.progress import tracked

PURPOSE = "The jackknife"

_BATCH_VALUES = 2**19
_MAX_KERNEL = 4_000


class OwnBlocks(Protocol):
    """The blocks of some units. Variables run along the first axis."""

    def explained(self, values: Array) -> Array:
        """H_gg times each unit's values."""

    def inflated(self, values: Array) -> Array:
        """The pseudo-inverse of M_gg times each unit's values, which have no part that is fitted exactly."""


# From the blocks of some units, and variables on their rows, to other variables on those rows.
Work = Callable[[OwnBlocks, Array], Array]


def within_units(
    system: System, clusters: Labels | None, values: Array, work: Work, *, instruments_only: bool = False
) -> tuple[Array, sparse.csr_matrix]:
    """Apply `work` to each unit's part of some variables. With `instruments_only`, I - H stands for M.

    Also returns the lone instruments, one to a row: variables that are zero outside one unit and that the
    instruments, but not the controls alone, fit exactly. They have unit length, and are scaled by the root mass.
    """
    rows = system.memory(PURPOSE)
    if clusters is None:
        leverage = row_leverage(system, system.n_exogenous)
        share = leverage - row_leverage(system, system.n_controls)
        room = np.where(rows.mass > 0, 1 - (share if instruments_only else leverage), np.inf)
        exact = room < EXACT_FIT
        lone = np.flatnonzero(exact & (share > EXACT_FIT))
        result = work(_Diagonal(share, np.where(exact, np.inf, room)), values)
        return result, _scattered(np.ones((len(lone), 1)), lone[:, None], rows.size)

    projections, root_mass = _Projections(system, clusters, instruments_only), np.sqrt(rows.mass)
    pieces, places, lone_parts = [], [], []
    batches = list(_batches(clusters, projections.width))
    for positions, is_row in tracked(batches, len(batches), PURPOSE):
        scale = root_mass[positions] * is_row
        blocks = projections.blocks(rows.block(positions.ravel()), scale)
        pieces.append((work(blocks, values[:, positions] * scale) / linalg.nonzero(scale))[:, is_row])
        places.append(positions[is_row])
        if len(blocks.lone):
            lone_parts.append(_scattered(blocks.lone, positions[blocks.lone_units], rows.size))
    result = np.empty((len(pieces[0]), rows.size))
    result[:, np.concatenate(places)] = np.concatenate(pieces, axis=1)
    return result, sparse.csr_matrix(sparse.vstack(lone_parts) if lone_parts else (0, rows.size))


def without_lone(system: System, lone: sparse.csr_matrix) -> System:
    """The system in which the lone instruments are controls. For a row, that is the same as dropping it."""
    rows, k = system.memory(PURPOSE), system.n_controls
    instruments = system.variables(system.orthonormal(system.z))
    weighted, coordinates = (
        (lone @ sparse.diags(np.sqrt(rows.mass))).tocsc(),
        np.zeros((lone.shape[0], len(instruments))),
    )
    used = np.flatnonzero(np.diff(weighted.indptr))
    if instruments.wide:
        block, weighted = rows.block(used), weighted[:, used]
        coordinates += weighted @ block.dense.T @ instruments.dense
        coordinates += weighted @ instruments.sparse_part(block) @ instruments.on_dummies
    else:
        for part in np.array_split(used, 1 + len(used) * len(instruments) // _BATCH_VALUES):
            coordinates += weighted[:, part] @ instruments(rows.block(part)).T
    rotation, triangle, _ = qr(coordinates.T, pivoting=True)
    count = int(np.count_nonzero(np.abs(np.diag(triangle)) > 1e-6))

    mix, r = np.eye(len(system.r)), system.r.copy()
    mix[:, system.z] = system.orthonormal(system.z) @ rotation
    r[:, system.z] = np.eye(len(r))[:, system.z]
    r[system.z, system.xy] = rotation.T @ system.r[system.z, system.xy]
    turned = replace(
        system,
        mix=mix if system.mix is None else system.mix @ mix,
        shift=system.shift @ mix,
        noise=system.noise @ np.abs(mix),
        r=r,
        n_controls=k + count,
        n_instruments=system.n_instruments - count,
    )
    if system.n_exogenous in system.leverages:
        turned.leverages[system.n_exogenous] = system.leverages[system.n_exogenous]
    return turned


@dataclass(frozen=True, eq=False)
class _Diagonal:
    share: Array
    room: Array

    def explained(self, values: Array) -> Array:
        return values * self.share

    def inflated(self, values: Array) -> Array:
        return values / self.room


class _Stacked:
    """The blocks of a batch of clusters, as small matrices on an orthonormal `frame`, or on the rows themselves."""

    def __init__(self, frame: Array | None, share: Array, leverage: Array) -> None:
        self.frame, self.share = frame, share
        identity = np.eye(share.shape[1])
        # The norm bounds the eigenvalues, and spares most clusters the search for them.
        doubtful = np.einsum("gij,gij->g", leverage, leverage) > 0.99
        self.gain = np.empty(leverage.shape)
        self.gain[~doubtful] = np.linalg.inv(identity - leverage[~doubtful]) - identity
        leverages, directions = np.linalg.eigh(leverage[doubtful])
        exact = leverages > 1 - EXACT_FIT
        gains = leverages / np.where(exact, np.inf, 1 - leverages)
        self.gain[doubtful] = (directions * gains[:, None]) @ _transposed(directions)

        # What the controls alone fit exactly is harmless.
        lone = exact & (np.sum(directions * (share[doubtful] @ directions), axis=1) > EXACT_FIT)
        self.lone_units = np.flatnonzero(doubtful)[np.nonzero(lone)[0]]
        if frame is not None and lone.any():
            directions = frame[doubtful] @ directions
        self.lone = _transposed(directions)[lone]

    def explained(self, values: Array) -> Array:
        return self._times(self.share, values)

    def inflated(self, values: Array) -> Array:
        return values + self._times(self.gain, values)

    def _times(self, matrices: Array, values: Array) -> Array:
        values = np.ascontiguousarray(values.transpose(1, 2, 0))
        if self.frame is None:
            return (matrices @ values).transpose(2, 0, 1)
        return (self.frame @ (matrices @ (_transposed(self.frame) @ values))).transpose(2, 0, 1)


class _Projections:
    """A cluster's block of a projection is S A S', with S the few columns that are not zero on its rows."""

    def __init__(self, system: System, clusters: Labels, instruments_only: bool) -> None:
        self.system, effects = system, () if instruments_only else system.columns.rows.effects
        self.first = system.n_controls * instruments_only
        self.basis: Combination = system.variables(system.orthonormal(slice(self.first, system.n_exogenous)))
        self.n_controls = system.n_controls - self.first
        self.absorber = system.columns.absorber if effects else None
        # An effect that lies within the clusters is orthogonal, in each of them, to all that the blocks meet.
        self.is_crossed = self.absorber is not None and not is_nested(effects[self.absorber.largest], clusters)
        n_others = 0 if self.absorber is None else len(self.absorber.rest)
        self.width = min(len(self.basis), len(self.basis.dense) + 30) + n_others
        self.remedy = f"Use smaller clusters than those of {clusters.name}."

    def blocks(self, block: Block, scale: Array) -> _Stacked:
        """The blocks of a batch whose rows, cluster by cluster, have the root masses `scale`."""
        columns, kernels = self._exogenous(block, scale.shape)
        size = columns.shape[2]
        if self.absorber is not None:
            main, others = _effect_roots(self.absorber, block)
            crossed = [_LocalColumns(main, scale.shape).values(self.remedy)] if self.is_crossed else []
            columns = np.concatenate([columns, *crossed, others.reshape(*scale.shape, -1)], axis=2)
        frame, columns = _compressed(columns * scale[:, :, None])
        if kernels is None:
            share, rest = _outer(columns[:, :, self.n_controls : size]), _outer(columns[:, :, : self.n_controls])
        else:
            share, rest = (columns[:, :, :size] @ kernel @ _transposed(columns[:, :, :size]) for kernel in kernels)
        return _Stacked(frame, share, share + rest + _outer(columns[:, :, size:]))

    def _exogenous(self, block: Block, shape: tuple[int, ...]) -> tuple[Array, list[Array] | None]:
        """S, and A for the instruments and for the controls; None where S is the orthonormal columns."""
        if self.basis.wide:
            local, n_dense = _LocalColumns(self.basis.sparse_part(block), shape), len(block.dense)
            if n_dense + local.width < len(self.basis):
                columns = np.concatenate([block.dense.T.reshape(*shape, -1), local.values(self.remedy)], axis=2)
                used = np.hstack([np.tile(np.arange(n_dense), (shape[0], 1)), n_dense + local.numbers])
                return columns, [kernel(used) for kernel in self._kernels]
        linalg.check_memory(4 * block.size * len(self.basis), PURPOSE, self.remedy)
        return self.basis(block).T.reshape(*shape, -1), None

    @cached_property
    def _kernels(self) -> list[Callable[[Array], Array]]:
        coefficients = np.vstack([self.basis.dense, self.basis.on_dummies])
        count = len(coefficients)

        def kernel(part: Array) -> Callable[[Array], Array]:
            if count > _MAX_KERNEL or count**2 > 50 * self.system.memory(PURPOSE).size or part.shape[1] < 4:
                return lambda used: np.concatenate(
                    [_outer(part[few]) for few in np.array_split(used, 1 + len(used) // 32)]
                )
            whole = part @ part.T
            return lambda used: whole.take(used[:, :, None] * count + used[:, None])

        return [kernel(np.ascontiguousarray(part)) for part in np.hsplit(coefficients, [self.n_controls])[::-1]]


class _LocalColumns:
    """For each cluster of a batch, the sparse columns that it uses. Their `numbers` are padded with zeros."""

    def __init__(self, matrix: sparse.csr_matrix, shape: tuple[int, ...]) -> None:
        self.matrix, self.shape = matrix, shape
        self.rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        keys, entry = np.unique(self.rows // shape[1] * matrix.shape[1] + matrix.indices, return_inverse=True)
        owners, numbers = np.divmod(keys, matrix.shape[1])
        places = np.arange(len(keys)) - np.searchsorted(owners, np.arange(shape[0]))[owners]
        self.places, self.width = places[entry], int(places.max(initial=-1)) + 1
        self.numbers = np.zeros((shape[0], self.width), dtype=np.int64)
        self.numbers[owners, places] = numbers

    def values(self, remedy: str) -> Array:
        linalg.check_memory(6 * self.matrix.shape[0] * self.width, PURPOSE, remedy)
        values = np.zeros((self.matrix.shape[0], self.width))
        values[self.rows, self.places] = self.matrix.data
        return values.reshape(*self.shape, self.width)


def _compressed(columns: Array) -> tuple[Array | None, Array]:
    """An orthonormal frame for each cluster's columns, and their coordinates; no frame if the rows are no more."""
    if columns.shape[1] <= columns.shape[2]:
        return None, columns
    products = _transposed(columns) @ columns
    lengths = linalg.nonzero(np.sqrt(np.einsum("gii->gi", products)))[:, :, None]
    squares, rotation = np.linalg.eigh(products / lengths / _transposed(lengths))
    roots = np.sqrt(np.where(squares > 1e-13, squares, 0))[:, None]
    frame = columns @ (rotation / lengths * (roots > 0) / linalg.nonzero(roots))
    return frame, _transposed(rotation * lengths * roots)


def _batches(clusters: Labels, width: int) -> Iterator[tuple[Array, Array]]:
    sizes = np.bincount(clusters.row_codes, minlength=len(clusters))
    order, starts = np.argsort(clusters.row_codes, kind="stable"), sizes.cumsum() - sizes
    by_size, done = np.argsort(sizes, kind="stable"), int(np.sum(sizes == 0))
    ordered = sizes[by_size]
    while done < len(by_size):
        most = int(ordered[done] * 1.25) + 1
        stop = min(np.searchsorted(ordered, most, "right"), done + max(_BATCH_VALUES // (most * width), 1))
        chosen, steps = by_size[done:stop, None], np.arange(ordered[stop - 1])
        yield order[starts[chosen] + np.minimum(steps, sizes[chosen] - 1)], steps < sizes[chosen]
        done = stop


def _effect_roots(absorber, block):
    main, rest = absorber._columns(block.layers)
    others = (
        (rest - main @ absorber._link_means) @ absorber._schur_root if len(absorber.rest) else np.zeros((block.size, 0))
    )
    main.data *= np.sqrt(absorber.reciprocal[absorber.main])[main.indices]
    return main, others


def _scattered(values: Array, positions: Array, size: int) -> sparse.csr_matrix:
    pointers = np.arange(len(values) + 1) * values.shape[1]
    return sparse.csr_matrix((values.ravel(), positions.ravel(), pointers), shape=(len(values), size))


def _transposed(matrices: Array) -> Array:
    return matrices.transpose(0, 2, 1)


def _outer(matrices: Array) -> Array:
    return matrices @ _transposed(matrices)
