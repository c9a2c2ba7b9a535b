"""Coefficients across fits, as a plot."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ivformula.comparison.columns import Renamer, chosen_terms, columns_of, terms_of
from ivformula.errors import check_alpha
from ivformula.report import drawings


def plot_coefficients(
    results: Any,
    keep: str | Sequence[str] | None = None,
    *,
    rename: Mapping[str, str] | None = None,
    alpha: float = 0.05,
    ax: Any = None,
) -> Any:
    """Plot coefficients and their Wald intervals across fits, and return the figure.

    Parameters
    ----------
    results : list or dict of results
    keep : names, optional
        By default the endogenous regressors, or without any, all but the intercept.
    rename : dict, optional
    alpha : float
    ax : matplotlib Axes, optional
    """
    check_alpha(alpha)
    columns, label = columns_of(results), Renamer(rename or {})
    everything = terms_of([column.estimates for column in columns])
    endogenous = [name for column in columns if column.fit for name in column.fit.design.endogenous]
    terms = chosen_terms(
        columns, keep or endogenous or [t for t in everything if t not in ("Intercept", "const")] or None
    )
    frames = {}
    for column in columns:
        low, high = np.asarray(column.results.conf_int(alpha)).T
        frame = column.estimates.assign(conf_low=low, conf_high=high)
        name = column.name if isinstance(results, Mapping) else f"{column.name} {column.estimator}"
        frames[name] = frame.loc[[term for term in terms if term in frame.index]].rename(index=label)
    label.check_all_used(everything)
    return drawings.coefficients(frames, alpha, ax)
