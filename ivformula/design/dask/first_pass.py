"""The first pass over partitions: what must be known of all rows before any can be coded."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ivformula.algebra.rows import Array, Labels
from ivformula.data import values as read
from ivformula.data.evaluate import Categories, Inputs, Numbers, evaluate
from ivformula.data.frame import Frame
from ivformula.data.sample import Sample
from ivformula.data.variables import Variable
from ivformula.design.contrasts import MAX_COLUMNS
from ivformula.design.recipe import Recipe
from ivformula.errors import DataError, IVError, TooLargeError, UndefinedError

_MAX_PROBE_ROWS = 2_000


@dataclass(frozen=True, eq=False)
class Survey:
    """By variable, `levels` holds a factor's levels and `orders` a categorical's order of them.

    `probe` keeps a few rows of every partition, and `probed` what each computed variable came to on them.
    """

    dropped: Counter[str]
    n_rows: int = 0
    largest: int = 0
    nobs: float = 0
    levels: tuple[pd.Index | None, ...] = ()
    orders: tuple[pd.Index | None, ...] = ()
    effect_counts: pd.Series | None = None
    probe: pd.DataFrame = field(default_factory=pd.DataFrame)
    probed: tuple[Array, ...] = ()

    @classmethod
    def of(cls, recipe: Recipe, sample: Sample, inputs: Inputs, effects: tuple[Labels, ...]) -> Survey:
        if not len(sample):
            return cls(Counter(sample.dropped))
        evaluated = recipe.evaluate(inputs, None)
        levels = tuple(values.labels.levels if isinstance(values, Categories) else None for values in evaluated)
        counts = pd.Series(np.bincount(effects[0].row_codes, sample.counts), effects[0].levels) if effects else None
        numeric = [values for values in inputs.values.values() if isinstance(values, np.ndarray)] * bool(
            computed(recipe)
        )
        extremes = [end for values in numeric for end in (values.argmin(), values.argmax())]
        picks = np.unique([*np.linspace(0, len(sample) - 1, 8).astype(int), *extremes])
        known = dict(zip(recipe.variables.values(), evaluated, strict=True))
        return cls(
            Counter(sample.dropped),
            len(sample),
            len(sample),
            sample.nobs,
            levels,
            tuple(_order(variable, inputs) for variable in recipe.variables.values()),
            counts,
            sample.frame.table.iloc[picks if sample.positions is None else sample.positions[picks]].copy(),
            tuple(_on_rows(known.get(v) or evaluate(v, inputs), picks) for v in computed(recipe)),
        )

    def merge(self, other: Survey) -> Survey:
        dropped = Counter(
            {reason: self.dropped[reason] + other.dropped[reason] for reason in (*self.dropped, *other.dropped)}
        )
        if not (self.n_rows and other.n_rows):
            return replace(self if self.n_rows else other, dropped=dropped)
        probe = pd.concat([self.probe, other.probe])
        thinned = slice(None, None, 1 + (len(probe) > _MAX_PROBE_ROWS))
        counts = self.effect_counts
        if counts is not None:
            counts = pd.concat([counts, other.effect_counts])
            counts = counts.groupby(level=list(range(counts.index.nlevels))).sum()
        return Survey(
            dropped,
            self.n_rows + other.n_rows,
            max(self.largest, other.largest),
            self.nobs + other.nobs,
            tuple(map(_union, self.levels, other.levels)),
            tuple(map(_union, self.orders, other.orders)),
            counts,
            probe.iloc[thinned],
            tuple(np.concatenate(pair)[thinned] for pair in zip(self.probed, other.probed, strict=True)),
        )

    def variables(self, recipe: Recipe) -> tuple[list[Numbers | Categories], list[Numbers | Categories]]:
        """Each variable on the probe's rows: with the levels of all the data, and with the probe's own."""
        inputs = Inputs.load(Frame.of(self.probe), recipe.all_variables).select(None)
        for variable, expected in zip(computed(recipe), self.probed, strict=True):
            _check_row_by_row(variable, inputs, expected)
        on_probe, widened = recipe.evaluate(inputs, None), []
        for variable, values, levels, order in zip(
            recipe.variables.values(), on_probe, self.levels, self.orders, strict=True
        ):
            if isinstance(values, Categories) and levels is not None:
                if len(levels) > MAX_COLUMNS:
                    raise TooLargeError(
                        f"{variable.label} has more than {MAX_COLUMNS:,} levels. Absorb it, or enter it as a number."
                    )
                if order is None:
                    ordered = read.as_labels(levels.to_series(), variable.label).levels
                else:
                    ordered = order[levels.get_indexer(order) >= 0]
                if variable.code is None and order is None and read.spells_numbers(ordered, variable.label):
                    raise text_as_numbers(variable.label)
                values = replace(values, labels=Labels(variable.label, ordered))
            widened.append(values)
        return widened, on_probe


def computed(recipe: Recipe) -> list[Variable]:
    return [variable for variable in recipe.all_variables if variable.code is not None]


def text_as_numbers(name: str) -> DataError:
    return DataError(
        f"{name} is text. On a Dask DataFrame, convert it with dd.to_numeric; for a factor, write C({name})."
    )


def _order(variable: Variable, inputs: Inputs) -> pd.Index | None:
    """The order of levels, where the variable is a categorical column taken as it is."""
    (name, reading), *others = variable.inputs.values()
    dtype = inputs.dtypes[name]
    return dtype.categories if not others and reading == "labels" and isinstance(dtype, pd.CategoricalDtype) else None


def _union(left: pd.Index | None, right: pd.Index | None) -> pd.Index | None:
    if left is None or right is None:
        return None
    return left.append(right).unique()[: 4 * MAX_COLUMNS]


def _on_rows(values: Numbers | Categories, rows: Array | slice) -> Array:
    if isinstance(values, Categories):
        return values.labels.levels.to_numpy(dtype=object)[values.labels.row_codes[rows], None]
    return np.column_stack([column[rows] for column in values.columns.values()])


def _check_row_by_row(variable: Variable, inputs: Inputs, expected: Array) -> None:
    """A term that looks at other rows, as `x - x.mean()` does, would be computed partition by partition."""
    singly = np.unique(np.linspace(0, inputs.size - 1, 12).astype(int))
    for rows in (np.arange(inputs.size), *singly[:, None]):
        try:
            found = _on_rows(evaluate(variable, inputs.select(rows)), slice(None))
        except IVError:
            found = np.zeros(0)
        same = np.array_equal if object in (found.dtype, expected.dtype) else _nearly_equal
        if found.shape != expected[rows].shape or not same(found, expected[rows]):
            raise needs_all_rows(variable)


def _nearly_equal(left: Array, right: Array) -> bool:
    return np.allclose(left, right, rtol=1e-12, atol=0)


def needs_all_rows(variable: Variable) -> UndefinedError:
    return UndefinedError(
        f"{variable.label} depends on other rows than its own, so it cannot be computed partition by partition. "
        "Make it a column of the Dask DataFrame first."
    )
