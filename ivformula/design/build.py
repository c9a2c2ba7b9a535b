"""From a formula and a table in memory to a `Design`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ivformula.algebra.columns import Columns
from ivformula.algebra.rows import Array, Labels, MemoryRows
from ivformula.algebra.system import System
from ivformula.data import values as read
from ivformula.data.evaluate import Inputs
from ivformula.data.frame import Frame
from ivformula.data.sample import EXACTLY_FITTED, SINGLETON, Sample, no_rows, singleton_rows, subset_of
from ivformula.data.variables import Binder
from ivformula.design import identification
from ivformula.design.design import Design
from ivformula.design.recipe import Options, Recipe, encode
from ivformula.formula.dialects import IVFormula


def build(
    text: str | None,
    formula: IVFormula,
    data: Any,
    scope: Mapping[str, Any],
    options: Options,
    first_names: Sequence[str] = (),
) -> Design:
    """`first_names` replace those of the first stored columns."""
    binder = Binder(Frame.of(data), scope, options.panel)
    recipe = Recipe.bind(text, formula, binder, options)
    sample, inputs = recipe.complete(subset_of(binder.frame, options.subset))
    if not len(sample):
        raise no_rows(sample.dropped, list(inputs.missing))
    effects = recipe.effects(inputs)
    if options.singletons == "drop":
        sample, inputs, effects = _without_singletons(sample, inputs, effects, effects, SINGLETON)
    evaluated = recipe.evaluate(inputs, sample.counts)
    if options.drop_lone_levels and formula.endogenous:
        groupings = [*effects, *recipe.saturated_cells(evaluated)]
        sample, inputs, effects = _without_singletons(sample, inputs, effects, groupings, EXACTLY_FITTED)
        evaluated = recipe.evaluate(inputs, sample.counts)

    coding = recipe.plan(evaluated, sample.nobs, len(sample))
    dense, thin = coding.build(encode(coding, evaluated), len(sample))
    rows = MemoryRows(dense, recipe.shift(dense), len(sample), thin, sample.weights, sample.counts, effects)
    return recipe.design(coding, rows, sample, first_names)


def _without_singletons(
    sample: Sample, inputs: Inputs, effects: tuple[Labels, ...], groupings: Sequence[Labels], reason: str
) -> tuple[Sample, Inputs, tuple[Labels, ...]]:
    alone = singleton_rows(groupings, sample.counts) if groupings else None
    if alone is None:
        return sample, inputs, effects
    sample, keep = sample.without(alone, reason)
    if not len(sample):
        raise no_rows(sample.dropped)
    return sample, inputs.select(keep), tuple(read.select_labels(effect, keep) for effect in effects)


def without_rows(design: Design, unwanted: Array, reason: str) -> Design:
    """The same columns on fewer rows. Those that become collinear are dropped and listed."""
    system = design.system
    rows = system.memory("Dropping rows")
    sample, keep = design.rows.without(unwanted, reason)
    if not len(sample):
        raise no_rows(sample.dropped)
    fewer = MemoryRows(
        tuple(column[keep] for column in rows.dense),
        rows.shift,
        len(keep),
        None if rows.sparse is None else rows.sparse[keep],
        sample.weights,
        sample.counts,
        tuple(read.select_labels(effect, keep) for effect in rows.effects),
    )
    controls, instruments, outcomes = (system.stored[part].tolist() for part in (system.w, system.z, system.xy))
    smaller = System.build(Columns(fewer), controls, instruments, outcomes, sample.nobs, system.intercept)
    lost = tuple(design.names[column] for column in np.setdiff1d(system.stored, smaller.stored))
    effects = tuple(replace(e, n_levels=len(labels)) for e, labels in zip(design.effects, fewer.effects, strict=True))
    dropped = {**design.dropped_rows, reason: sample.dropped[reason]}
    design = replace(design, system=smaller, sample=sample, effects=effects, dropped_rows=dropped)
    identification.check_identified(replace(design, dropped_columns=lost))
    return replace(design, dropped_columns=design.dropped_columns + lost)
