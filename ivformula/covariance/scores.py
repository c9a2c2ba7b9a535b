"""Pass two: the covariance of scores, for coefficients, GMM weights and diagnostics alike."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from ivformula.algebra.columns import Columns, Combination
from ivformula.algebra.leverage import EXACT_FIT
from ivformula.algebra.linalg import check_memory
from ivformula.algebra.rows import Array, Block, Variables, add_by_group, add_each, indicators, times
from ivformula.algebra.system import System
from ivformula.covariance.base import CovSpec


@dataclass(frozen=True, eq=False)
class Scores:
    """Each residual times each basis variable, weighted, less `mean`; the residual varies slowest."""

    basis: Variables
    residuals: Variables
    n_basis: int
    n_residuals: int = 1
    leverage: Variables | None = None
    mean: Array | None = None

    def __len__(self) -> int:
        return self.n_basis * self.n_residuals

    @property
    def wide_basis(self) -> Combination | None:
        return self.basis if isinstance(self.basis, Combination) and self.basis.wide and self.mean is None else None

    def on_dense_columns(self, count: int) -> Scores:
        return replace(self, basis=lambda block: block.dense, n_basis=count)

    def weighted_residuals(self, block: Block, spec: CovSpec) -> tuple[Array, Array | None]:
        """The residuals as they enter the scores, and which rows are fitted exactly, where that matters."""
        residuals = times(self.residuals(block), block.weights)
        if not spec.leverage_power:
            return residuals, None
        assert self.leverage is not None
        room = 1 - self.leverage(block)
        exact = room < EXACT_FIT
        return residuals / np.where(exact, np.inf, room) ** spec.leverage_power, exact

    def product(self, basis: Array, residuals: Array) -> Array:
        values = (residuals[:, None] * basis).reshape(len(self), -1)
        return values if self.mean is None else values - self.mean[:, None]

    def on(self, block: Block, spec: CovSpec) -> Array:
        return self.product(self.basis(block), self.weighted_residuals(block, spec)[0])


@dataclass(frozen=True, eq=False)
class Meat:
    """A covariance of summed scores: `plain`, and `adjusted` by each grouping's G/(G - 1).

    `blind` spans the basis directions that load on exactly fitted rows, whose variance HC2 and HC3 cannot see.
    """

    plain: Array
    adjusted: Array
    blind: Array | None = None

    def transformed(self, matrix: Array) -> Meat:
        """The covariance with `matrix` times the basis in place of the basis."""
        each = np.kron(np.eye(len(self.plain) // matrix.shape[1]), matrix)
        blind = None if self.blind is None else matrix @ self.blind @ matrix.T
        return Meat(each @ self.plain @ each.T, each @ self.adjusted @ each.T, blind)


def moment_covariance(
    system: System, spec: CovSpec, basis: Array, residuals: Array, leverage: Variables | None = None
) -> Meat:
    """The covariance of scores made of two sets of the system's combinations."""
    residuals = residuals.reshape(len(system.r), -1)
    if spec.kind == "nonrobust":
        errors, coordinates = system.r @ residuals, system.r @ basis
        variance = np.kron(errors.T @ errors / system.nobs, coordinates.T @ coordinates)
        return Meat(variance, variance)
    left, right = system.variables(basis), system.variables(residuals)
    return score_covariance(system.columns, spec, Scores(left, right, len(left), len(right), leverage))


def score_covariance(columns: Columns, spec: CovSpec, scores: Scores) -> Meat:
    """The covariance of the summed scores under any robust type."""
    remedy = "Use fewer instruments or controls, or another covariance type."
    check_memory(4 * len(scores) ** 2, "The covariance of the scores", remedy)
    if isinstance(scores.basis, Combination) and scores.basis.nearly_all_dense and scores.mean is None:
        transform = scores.basis.dense.T
        meat = score_covariance(columns, spec, scores.on_dense_columns(transform.shape[1]))
        return meat.transformed(transform)
    if not spec.groupings:
        variance, blind = (_independent_wide if scores.wide_basis else _independent)(columns, spec, scores)
        return Meat(variance, variance, blind if blind.any() else None)

    check_memory(2 * len(scores) * sum(map(len, spec.groupings)), "The scores by group", remedy)
    plain, adjusted = np.zeros((2, len(scores), len(scores)))
    for sign, grouping, sums in zip(spec.signs, spec.groupings, group_sums(columns, spec, scores), strict=True):
        variance = sign * (sums @ _over_time(spec, sums).T)
        count = spec.n_groups[0] if spec.kind == "hac-panel" else len(grouping)
        plain += variance
        adjusted += variance * (count / (count - 1) if spec.correction == "cluster" else 1)
    return Meat((plain + plain.T) / 2, (adjusted + adjusted.T) / 2)


def group_sums(columns: Columns, spec: CovSpec, scores: Scores) -> list[Array]:
    """For each grouping, the scores summed within its groups, a score to a row."""
    if basis := scores.wide_basis:
        return _group_sums_wide(columns, spec, scores, basis)

    def visit(blocks: Iterator[Block]) -> list[Array]:
        totals = [np.zeros((len(scores), len(grouping))) for grouping in spec.groupings]
        for block in blocks:
            values = times(scores.on(block, spec), _copies(block, spec))
            for total, codes in zip(totals, block.groups, strict=True):
                add_by_group(total, codes, values)
        return totals

    return columns.rows.scan(visit, add_each, groups=spec.groupings, width=len(scores))


def correlated_sum(columns: Columns, spec: CovSpec, score: Scores) -> Variables:
    """For each row, one score summed over the rows that the covariance type ties to it, and all their copies.

    The blocks must carry the codes of `spec.groupings`.
    """
    if not spec.groupings:
        return lambda block: times(score.on(block, spec), block.counts)
    pairs = zip(spec.signs, group_sums(columns, spec, score), strict=True)
    totals = [sign * _over_time(spec, sums) for sign, sums in pairs]

    def tied(block: Block) -> Array:
        parts = [total[:, codes] for total, codes in zip(totals, block.groups, strict=True)]
        return times(np.sum(parts, axis=0), _copies(block, spec))

    return tied


def _copies(block: Block, spec: CovSpec) -> Array | None:
    """The frequencies, unless the timeline repeats the rows itself."""
    return None if spec.kind in ("HAC", "hac-panel") else block.counts


def _over_time(spec: CovSpec, sums: Array) -> Array:
    """Each group's sum blended with its neighbours' in time."""
    if spec.timeline is None or spec.kernel is None:
        return sums
    present = spec.timeline >= 0
    both_ways = np.concatenate([spec.kernel[:0:-1], spec.kernel])
    blended = np.empty(sums.shape)
    for out, series in zip(blended, sums, strict=True):
        smooth = ndimage.convolve1d(series[spec.timeline] * present, both_ways, mode="constant")
        out[:] = np.bincount(spec.timeline[present], smooth[present], minlength=len(out))
    return blended


def _independent(columns: Columns, spec: CovSpec, scores: Scores) -> list[Array]:
    def visit(blocks: Iterator[Block]) -> list[Array]:
        variance, blind = np.zeros((len(scores),) * 2), np.zeros((scores.n_basis,) * 2)
        for block in blocks:
            basis, (residuals, exact) = scores.basis(block), scores.weighted_residuals(block, spec)
            values = scores.product(basis, residuals)
            values = values if block.counts is None else values * np.sqrt(block.counts)
            variance += values @ values.T
            if exact is not None and exact.any():
                blind += (basis * block.mass)[:, exact] @ basis[:, exact].T
        return [variance, blind]

    return columns.rows.scan(visit, add_each, width=len(scores))


def _independent_wide(columns: Columns, spec: CovSpec, scores: Scores) -> list[Array]:
    pairs = list(itertools.combinations_with_replacement(range(scores.n_residuals), 2))

    def weights(block: Block) -> Array:
        residuals, exact = scores.weighted_residuals(block, spec)
        squares = [times(residuals[i] * residuals[j], block.counts) for i, j in pairs]
        return np.array(squares if exact is None else [*squares, exact * block.mass])

    assert scores.wide_basis is not None
    products = columns.products(scores.wide_basis, weights, len(pairs) + bool(spec.leverage_power))
    by_pair = dict(zip(pairs, products, strict=False))
    order = range(scores.n_residuals)
    variance = np.block([[by_pair[min(i, j), max(i, j)] for j in order] for i in order])
    return [variance, products[-1] if spec.leverage_power else np.zeros(1)]


def _group_sums_wide(columns: Columns, spec: CovSpec, scores: Scores, basis: Combination) -> list[Array]:
    """Sum the sparse columns by group first, and combine them afterwards."""
    untransformed = scores.on_dense_columns(len(basis.dense))

    def visit(blocks: Iterator[Block]) -> list[Any]:
        totals: list[Any] = [0] * (len(spec.groupings) * scores.n_residuals)
        for block in blocks:
            thin = basis.sparse_part(block)
            residuals = times(scores.weighted_residuals(block, spec)[0], _copies(block, spec))
            cases = itertools.product(zip(block.groups, spec.groupings, strict=True), residuals)
            pieces = [indicators(codes, len(labels), row).T.tocsr() @ thin for (codes, labels), row in cases]
            totals = add_each(totals, pieces)
        return totals

    by_group = columns.rows.scan(visit, add_each, groups=spec.groupings)
    thin_sums, on_dummies = iter(by_group), basis.on_dummies
    return [
        np.vstack([basis.dense.T @ part + (next(thin_sums) @ on_dummies).T for part in parts])
        for parts in (np.split(sums, scores.n_residuals) for sums in group_sums(columns, spec, untransformed))
    ]
