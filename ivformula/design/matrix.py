"""Terms to columns. Factors are coded across the parts of the formula, and many dummies stay sparse."""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ivformula.algebra.linalg import check_memory
from ivformula.algebra.rows import Array
from ivformula.data.evaluate import check_finite
from ivformula.design.contrasts import MAX_COLUMNS, Contrast, Encoding
from ivformula.errors import TooLargeError
from ivformula.formula.dialects import IVFormula
from ivformula.formula.terms import Factor, Term

# Dummies turn sparse from this many columns and cells on.
SPARSE_COLUMNS = 32
SPARSE_CELLS = 1_000_000

_REMEDY = "Absorb factors with many levels, as in `y ~ w | a^b | x ~ z`, and enter continuous variables as numbers."

Encoded = Mapping[int, Array | list[Array]]


@dataclass(frozen=True, eq=False)
class Piece:
    """Adjacent stored columns from one term: the products of its factors, each in full or reduced coding."""

    role: str
    term: str
    factors: tuple[tuple[int, bool], ...]
    width: int
    start: int = 0
    is_sparse: bool = False

    @property
    def columns(self) -> range:
        return range(self.start, self.start + self.width)


@dataclass(frozen=True, eq=False)
class Coding:
    """Everything that turns rows into the model's columns. `pieces` stand in formula order."""

    encodings: tuple[Encoding, ...]
    pieces: tuple[Piece, ...]

    @classmethod
    def plan(cls, formula: IVFormula, encodings: Mapping[Factor, Encoding], n_rows: int) -> Coding:
        """Lay out the columns, or refuse them before any is made. `n_rows` counts those in memory at once."""
        number = {factor: i for i, factor in enumerate(encodings)}
        coding = cls(tuple(encodings.values()), ())
        pieces = [Piece("control", "Intercept", (), 1)] if formula.intercept and not formula.absorbed else []
        for role, term, factors in _structure(formula, encodings):
            numbered = tuple((number[factor], reduced) for factor, reduced in factors)
            width = math.prod(len(coding.encodings[i].contrast(reduced).names) for i, reduced in numbered)
            pieces.append(Piece(role, str(term), numbered, width))
        pieces.append(Piece("outcome", formula.outcome.text, ((number[formula.outcome], False),), 1))

        widest, total = max(pieces, key=lambda piece: piece.width), sum(piece.width for piece in pieces)
        if total > MAX_COLUMNS:
            raise TooLargeError(
                f"The formula makes {total:,} columns, {widest.width:,} of them from {widest.term}; "
                f"the limit is {MAX_COLUMNS:,}. {_REMEDY}"
            )
        dummies = [piece for piece in pieces if piece.role != "endogenous" and coding.has_levels(piece)]
        n_dummies = sum(piece.width for piece in dummies)
        if n_dummies >= SPARSE_COLUMNS and n_dummies * n_rows >= SPARSE_CELLS:
            pieces = [replace(piece, is_sparse=True) if piece in dummies else piece for piece in pieces]
        made = sum(map(coding._values_per_row, pieces))
        check_memory(n_rows * made + 5 * total**2, f"The design, with {widest.term},", _REMEDY)

        next_column = {False: 0, True: sum(piece.width for piece in pieces if not piece.is_sparse)}
        for i, piece in enumerate(pieces):
            pieces[i] = Piece(
                piece.role, piece.term, piece.factors, piece.width, next_column[piece.is_sparse], piece.is_sparse
            )
            next_column[piece.is_sparse] += piece.width
        return cls(coding.encodings, tuple(pieces))

    def stored(self, role: str) -> list[int]:
        return [column for piece in self.pieces if piece.role == role for column in piece.columns]

    @functools.cached_property
    def names(self) -> list[str]:
        """The name of each stored column."""
        pieces = sorted(self.pieces, key=lambda piece: piece.start)
        return [name for piece in pieces for name in self._names(piece)]

    def has_levels(self, piece: Piece) -> bool:
        return bool(self._factors) and any(i in self._factors for i, _ in piece.factors)

    @functools.cached_property
    def _factors(self) -> set[int]:
        return {i for i, encoding in enumerate(self.encodings) if encoding.levels is not None}

    def build(self, encoded: Encoded, size: int) -> tuple[tuple[Array, ...], Any]:
        """The dense columns, and the sparse ones as one matrix or None."""
        dense = [c for piece in self.pieces if not piece.is_sparse for c in self.dense(piece, encoded, size)]
        thin = [self.sparse(piece, encoded, size) for piece in self.pieces if piece.is_sparse and piece.width]
        return tuple(dense), sparse.hstack(thin, format="csr") if thin else None

    def dense(self, piece: Piece, encoded: Encoded, size: int) -> Sequence[Array]:
        if not piece.factors:
            return [np.broadcast_to(1.0, size)]
        if not self.has_levels(piece):
            if len(piece.factors) == 1:
                return list(encoded[piece.factors[0][0]])
            combinations = itertools.product(*(encoded[i] for i, _ in reversed(piece.factors)))
            return [self._product(piece, columns) for columns in combinations]
        table = self._table(piece).toarray().T
        cells = self._cells(piece, encoded)
        return list(functools.reduce(operator.add, (table.take(cell, axis=1) * value for cell, value in cells)))

    def sparse(self, piece: Piece, encoded: Encoded, size: int) -> Any:
        if not self.has_levels(piece):
            return sparse.csr_matrix(np.array(self.dense(piece, encoded, size)).T)
        table, parts = self._table(piece), []
        for cell, value in self._cells(piece, encoded):
            parts.append(table[cell])
            if np.ndim(value):
                parts[-1].data *= np.repeat(value, np.diff(parts[-1].indptr))
        return functools.reduce(operator.add, parts)

    def _contrasts(self, piece: Piece) -> list[Contrast]:
        return [self.encodings[i].contrast(reduced) for i, reduced in piece.factors]

    def _names(self, piece: Piece) -> list[str]:
        """As in formulaic, the first factor varies fastest."""
        combinations = itertools.product(*(contrast.names for contrast in reversed(self._contrasts(piece))))
        names = [":".join(reversed(parts)) for parts in combinations]
        return ["`Intercept`" if name == "Intercept" else name or piece.term for name in names]

    def _table(self, piece: Piece) -> Any:
        """The piece's columns for each combination of levels and numeric columns."""
        parts = [sparse.identity(len(c.names)) if c.matrix is None else c.matrix for c in self._contrasts(piece)]
        return sparse.csr_matrix(functools.reduce(lambda left, right: sparse.kron(right, left, "csr"), parts))

    def _cells(self, piece: Piece, encoded: Encoded) -> Iterator[tuple[Array, Any]]:
        """Each row's line in the table and its multiplier, for each combination of numeric columns."""
        cell: Any = 0
        stride, numeric = 1, []
        for (i, _), contrast in zip(piece.factors, self._contrasts(piece), strict=True):
            if contrast.matrix is None:
                numeric.append([(stride * j, column) for j, column in enumerate(encoded[i])])
            else:
                cell = cell + stride * encoded[i]
            stride *= len(contrast.names) if contrast.matrix is None else contrast.matrix.shape[0]
        for chosen in itertools.product(*numeric):
            columns = [column for _, column in chosen]
            yield cell + sum(step for step, _ in chosen), self._product(piece, columns) if columns else 1.0

    def _product(self, piece: Piece, columns: Sequence[Array]) -> Array:
        if len(columns) == 1:
            return columns[0]
        with np.errstate(over="ignore"):
            product = functools.reduce(operator.mul, columns)
        check_finite(piece.term, product)
        return product

    def _values_per_row(self, piece: Piece) -> float:
        if not piece.is_sparse:
            return 0 if len(piece.factors) < 2 and not self.has_levels(piece) else 2 * piece.width
        contrasts = self._contrasts(piece)
        return 4 * math.prod(len(c.names) if c.matrix is None else c.matrix.nnz / c.matrix.shape[0] for c in contrasts)


def _structure(
    formula: IVFormula, encodings: Mapping[Factor, Encoding]
) -> Iterator[tuple[str, Term, Iterable[tuple[Factor, bool]]]]:
    """Which factors of each term lose a level, given the controls and the terms of lower degree."""
    parts = {"control": formula.controls, "instrument": formula.instruments, "endogenous": formula.endogenous}
    factors = list(encodings)
    number = {factor: i for i, factor in enumerate(factors)}
    kinds = tuple(encoding.levels is not None for encoding in encodings.values())
    has_constant = formula.intercept or bool(formula.absorbed)
    for role, terms in parts.items():
        new = [term for term in terms if role == "control" or term not in formula.controls]
        if not any(kinds):
            yield from ((role, term, [(factor, False) for factor in term.factors]) for term in new)
            continue
        ordered = _by_degree(new) if role == "control" else _by_degree(formula.controls) + _by_degree(new)
        numbered = tuple(tuple(number[factor] for factor in term.factors) for term in ordered)
        scopes = dict(zip(ordered, _scopes(numbered, kinds, has_constant), strict=True))
        for term in new:
            yield from ((role, term, [(factors[i], reduced) for i, reduced in scope]) for scope in scopes[term])


def _by_degree(terms: Iterable[Term]) -> list[Term]:
    return sorted(terms, key=lambda term: len(term.factors))


@functools.lru_cache(maxsize=256)
def _scopes(
    terms: tuple[tuple[int, ...], ...], is_factor: tuple[bool, ...], intercept: bool
) -> list[list[list[tuple[int, bool]]]]:
    """Ask formulaic, on two stand-in rows, for the products of full and reduced factors that code each term."""
    from formulaic import Formula

    if not terms:
        return []
    text = " + ".join([str(int(intercept)), *(":".join(f"v{i}" for i in term) for term in terms)])
    used = {i for term in terms for i in term}
    rows = pd.DataFrame({f"v{i}": pd.Categorical([0, 1]) if is_factor[i] else [0.0, 1.0] for i in used})
    structure = Formula(text, _ordering="none").get_model_matrix(rows, output="numpy").model_spec.structure
    return [
        [[(int(part.factor.expr[1:]), part.reduced) for part in scope.factors] for scope in entry.scoped_terms]
        for entry in structure[intercept:]
    ]
