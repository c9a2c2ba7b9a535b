"""The estimated absorbed effects, and predictions on new rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ivformula.algebra.absorb import components
from ivformula.algebra.rows import Array
from ivformula.design import new_rows
from ivformula.design.contrasts import recode
from ivformula.errors import DataError, counted
from ivformula.results.fit import Fit


@dataclass(frozen=True, eq=False)
class EstimatedEffect:
    """An effect's values by level. `sets` numbers, for the first effect's levels and for these, what connects them."""

    values: pd.Series
    sets: tuple[Array, Array] | None


def estimated_effects(fit: Fit) -> list[EstimatedEffect]:
    """The first effect takes the constant; each other one is zero at its first level in each connected set."""
    system = fit.design.system
    if not fit.design.effects:
        return []
    first, *others = labels = system.columns.rows.effects
    main, *rest = (-part[:, 0] for part in system.variables(fit.residual, fit.estimate.offsets).effects)
    main += system.shift @ fit.residual
    links: list[tuple[Array, Array] | None] = [None]
    for effect, values in zip(others, rest, strict=True):
        main_sets, own_sets = components(first, effect)
        reference = values[np.unique(own_sets, return_index=True)[1]]
        values -= reference[own_sets]
        main += reference[main_sets]
        links.append((main_sets, own_sets))
    series = (pd.Series(values, e.levels, name=e.name) for values, e in zip((main, *rest), labels, strict=True))
    return [EstimatedEffect(*pair) for pair in zip(series, links, strict=True)]


def rows_of(fit: Fit, exog: Any, transform: bool) -> new_rows.NewRows:
    from_formula = transform and fit.design.given_exog is None
    return (new_rows.from_table if from_formula else new_rows.from_matrix)(fit.design, exog)


def predict(fit: Fit, rows: new_rows.NewRows, effects: list[EstimatedEffect]) -> Array:
    values = rows.regressors @ fit.params[: rows.regressors.shape[1]]
    codes = [recode(labels, effect.values.index) for labels, effect in zip(rows.effects, effects, strict=False)]
    for code, effect in zip(codes, effects, strict=False):
        if effect.sets and (apart := np.sum(effect.sets[0][codes[0]] != effect.sets[1][code])):
            raise DataError(
                f"On {counted(apart, 'row')}, the levels of {effects[0].values.name} and {effect.values.name} are "
                "not connected in the fitted data, so the sum of their effects is not identified."
            )
        values += effect.values.to_numpy()[code]
    return rows.spread(values)
