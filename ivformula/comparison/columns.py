"""Read any results as a column of coefficients, and choose and label the rows."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ivformula.errors import OptionError, check_choice
from ivformula.results.diagnostics import Checkup
from ivformula.results.fit import Fit
from ivformula.results.overview import title_of


@dataclass(frozen=True)
class Column:
    """One fit, read through statsmodels' names and, if it is ours, through its `Fit`."""

    name: str
    results: Any

    @property
    def fit(self) -> Fit | None:
        fit = getattr(self.results, "_fit", None)
        return fit if isinstance(fit, Fit) else None

    @property
    def endogenous(self) -> list[str]:
        """Those with a first-stage regression."""
        return self.fit.design.endogenous if self.fit and hasattr(self.results, "_checkup") else []

    @property
    def estimator(self) -> str:
        return title_of(self.fit) if self.fit else type(self.results.model).__name__

    @cached_property
    def estimates(self) -> pd.DataFrame:
        results = self.results
        names = results.params.index if isinstance(results.params, pd.Series) else results.model.exog_names
        values = np.column_stack([results.params, results.bse, results.pvalues])
        return pd.DataFrame(values, list(map(str, names)), ["estimate", "se", "pvalue"])

    @property
    def checkup(self) -> Checkup:
        return self.results._checkup() if self.endogenous else Checkup()

    @property
    def clusters(self) -> list[tuple[str, int]]:
        if self.fit:
            return list(zip(self.fit.spec.names, self.fit.spec.n_groups, strict=False)) * self.fit.spec.is_clustered
        if not str(getattr(self.results, "cov_type", "")).startswith("cluster"):
            return []
        groups = pd.DataFrame(np.asarray(self.results.cov_kwds["groups"]))
        return [("", int(count)) for count in groups.nunique()]

    def on_instruments(self, regression: Any) -> pd.DataFrame:
        assert self.fit is not None
        return Column("", regression).estimates.loc[self.fit.design.instruments]


class Renamer:
    """Applies the user's labels, and refuses any that matched nothing."""

    def __init__(self, rename: Mapping[str, str]) -> None:
        self.rename, self.seen = rename, set[str]()

    def __call__(self, name: str) -> str:
        self.seen.add(name)
        return str(self.rename.get(name, name))

    def check_all_used(self, hidden: Sequence[str]) -> None:
        for name in self.rename:
            check_choice("name in rename", name, sorted({*self.seen, *hidden}))


def columns_of(results: Any) -> list[Column]:
    if isinstance(results, Mapping):
        named = [(str(name), fit) for name, fit in results.items()]
    else:
        fits = [results] if hasattr(results, "params") or hasattr(results, "fit") else list(results)
        named = [(f"({i})", fit) for i, fit in enumerate(fits, start=1)]
    if not named:
        raise OptionError("There are no results to compare.")
    for name, fit in named:
        if (
            not all(hasattr(fit, member) for member in ("params", "bse", "pvalues", "model"))
            or np.ndim(fit.params) != 1
        ):
            raise OptionError(f"{name} is a {type(fit).__name__}, not the results of one equation. Is .fit() missing?")
    return [Column(*pair) for pair in named]


def listed(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def terms_of(frames: Sequence[pd.DataFrame | None]) -> list[str]:
    return list(dict.fromkeys(term for frame in frames if frame is not None for term in frame.index))


def chosen_terms(columns: Sequence[Column], keep: Any = None, drop: Any = None, order: Any = None) -> list[str]:
    """The rows to show. Unless ordered otherwise, endogenous regressors lead and the intercept comes last."""
    endogenous = {name for column in columns if column.fit for name in column.fit.design.endogenous}
    everything = terms_of([column.estimates for column in columns])
    everything.sort(key=lambda term: (term not in endogenous, term in ("Intercept", "const")))
    groups = {term: [term] for term in everything}
    for term in everything:
        whole_term = re.sub(r"\[.*?\](?=:|$)", "", term)
        if whole_term != term:
            groups.setdefault(whole_term, []).append(term)

    def expand(names: Any) -> list[str]:
        for name in listed(names):
            check_choice("coefficient", name, groups)
        return [term for name in listed(names) for term in groups[name]]

    shown = everything if keep is None else expand(keep)
    hidden = expand(drop or ())
    return [term for term in dict.fromkeys([*expand(order or ()), *shown]) if term in shown and term not in hidden]
