"""The outcome's total sums of squares, and whether the regressors span a constant."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ivformula.algebra import linalg
from ivformula.algebra.rows import Array, Block
from ivformula.algebra.system import System


@dataclass(frozen=True, eq=False)
class Totals:
    """`constant` holds the regressors' coefficients that make a column of ones, where no effect is absorbed."""

    centered: float
    uncentered: float
    constant: Array | None


def totals(system: System) -> Totals:
    r, k = system.r, system.n_regressors
    if system.intercept:
        centered = float(r[1:, -1] @ r[1:, -1])
        return Totals(centered, centered + float(r[0, -1] + r[0, 0] * system.shift[-1]) ** 2, np.eye(k)[0])

    rows, outcome = system.columns.rows, system.stored[-1]

    def sums(blocks: Iterator[Block]) -> Array:
        total = np.zeros(1 + len(rows.shift) + rows.n_sparse)
        for block in blocks:
            mass = block.mass
            total += np.concatenate(
                [[mass.sum()], block.dense @ mass, [] if block.sparse is None else block.sparse.T @ mass]
            )
        return total

    mass, *column_sums = rows.scan(sums)
    mean = column_sums[outcome] / mass
    centered = rows.scan(lambda blocks: sum(block.mass @ (block.dense[outcome] - mean) ** 2 for block in blocks))
    uncentered = float(centered + mass * (mean + system.shift[-1]) ** 2)
    if rows.effects:
        return Totals(float(centered), uncentered, None)

    root = linalg.triangle(r[:, system.regressors])
    coordinates = linalg.solve_upper(root, np.array(column_sums)[system.stored[system.regressors]], transposed=True)
    constant: Array | None = None
    if coordinates @ coordinates > mass * (1 - 1e-6):
        constant = linalg.solve_upper(root, coordinates)
        ones = system.variables(system.unit(system.regressors) @ constant)
        if rows.scan(lambda blocks: sum(block.mass @ (ones(block)[0] - 1) ** 2 for block in blocks)) > 1e-22 * mass:
            constant = None
    return Totals(float(centered), uncentered, constant)
