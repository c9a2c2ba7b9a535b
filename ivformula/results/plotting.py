"""The numbers behind the plots of one fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ivformula.errors import OptionError, check_choice, check_count
from ivformula.inference.reduced_form import ReducedForm
from ivformula.inference.weak.methods import chosen
from ivformula.report import drawings
from ivformula.results.fit import Fit

_TITLES = {"wald": "Wald", "ar": "AR", "k": "K", "clr": "CLR"}


def stage(fit: Fit, form: ReducedForm, param: str | None, bins: int | None, ax: Any, *, outcome: bool) -> Any:
    design, system = fit.design, form.system
    name = chosen(design.endogenous, param)
    column = system.n_exogenous + design.endogenous.index(name)
    mass = system.memory("This plot").mass
    bins = 30 * (len(mass) > 1_000) if bins is None else bins
    check_count("bins", bins, 0)
    if system.n_instruments == 1:
        across, label = system.net_of(system.n_controls, system.unit(system.z))[:, 0], design.instruments[0]
    else:
        across, label = system.orthonormal(system.z) @ system.r[system.z, column], f"Predicted {name}"
    up = system.net_of(system.n_controls, system.unit(np.array([-1 if outcome else column])))
    x, y = system.values(np.column_stack([across, up]), "This plot")
    title, shown = ("Reduced form", design.outcome) if outcome else ("First stage", name)
    return drawings.partial_regression(
        x, y, mass, bins, (title, f"{label}, net of controls", f"{shown}, net of controls"), ax
    )


def pvalues(
    results: Any, fit: Fit, methods: Sequence[str] | None, alpha: float, param: str | None, limits: Any, ax: Any
) -> Any:
    names = fit.design.endogenous
    if methods is None:
        methods = list(_TITLES) if len(names) == 1 else ["wald", "ar"]
    methods = [methods] if isinstance(methods, str) else methods
    for method in methods:
        check_choice("method", method, _TITLES)
    name = chosen(names, param)
    place = fit.names.index(name)
    estimate, error = results.params[place], results.bse[place]
    sets = {
        method: [tuple(results.conf_int(alpha)[place])]
        if method == "wald"
        else results.weak_iv_conf_set(method, alpha, param=name).intervals
        for method in methods
    }
    ends = [end for intervals in sets.values() for interval in intervals for end in interval]
    if limits is None:
        shown = [estimate - 3 * error, estimate + 3 * error, *(end for end in ends if abs(end - estimate) < 25 * error)]
        limits = min(shown) - 0.1 * np.ptp(shown), max(shown) + 0.1 * np.ptp(shown)
    if not limits[0] < limits[1]:
        raise OptionError(f"limits must be a lower and a higher value; got {limits!r}.")
    marks = [value for value in (estimate, *ends) if limits[0] < value < limits[1]]
    grid = np.unique([*np.linspace(limits[0], limits[1], 301 if len(names) == 1 else 61), *marks])
    normal = stats.t(results.df_resid_inference) if results.use_t else stats.norm
    curves = {
        _TITLES[method]: 2 * normal.sf(np.abs(grid - estimate) / error)
        if method == "wald"
        else [results.weak_iv_test(value, method, param=name).pvalue for value in grid]
        for method in methods
    }
    return drawings.pvalue_curves(pd.DataFrame(curves, grid), {_TITLES[m]: sets[m] for m in methods}, alpha, name, ax)


def influence(results: Any, fit: Fit, param: str | None, cluster: Any, labels: int, ax: Any) -> Any:
    check_count("labels", labels, 0)
    param = chosen(fit.design.endogenous or fit.names, None) if param is None else param
    check_choice("coefficient", param, fit.names)
    changes = results.get_influence(cluster).dfbeta[param]
    return drawings.influence(changes, "Rows" if cluster is None else f"Clusters of {changes.index.name}", labels, ax)
